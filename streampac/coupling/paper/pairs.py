"""The paper's method on one channel: for the whole grid with a verdict each, or for one pair."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby

import numpy as np
from numpy.typing import ArrayLike

from streampac import limits
from streampac.arrays import Floats
from streampac.coupling.discriminator import discriminator, intermodulations
from streampac.coupling.paper.identify import Identifier, model_rate_hz, top_hz
from streampac.coupling.paper.model import PairModel
from streampac.coupling.surrogates import SurrogateTest
from streampac.errors import StreampacError
from streampac.messages import Pair, Verdict
from streampac.settings import Plan


class PaperMap:
    """Maps windows on the plan's grid. Its methods may run on several threads at once."""

    def __init__(self, plan: Plan) -> None:
        settings = plan.settings
        self._plan = plan
        self._fast_hz = np.array(plan.fast_hz)
        self._grid = dict.fromkeys(plan.slow_hz, plan.fast_hz)
        highest_hz = top_hz(plan.slow_hz[-1], plan.fast_hz[-1], settings.slow_bandwidth)
        self._identifier = Identifier(
            model_rate_hz(highest_hz), settings.slow_bandwidth, settings.paper_threshold
        )
        self._surrogates = SurrogateTest(settings)

    def pairs(self, samples: Floats) -> tuple[Pair, ...]:
        """The detected pairs of one raw, finite window at the plan's rate, rejected ones too."""
        signal = self._identifier.prepare(samples, self._plan.fs_hz)
        models = self._identifier.models(signal, self._plan.window_s, self._grid)
        detected = [models[place] for place in sorted(models) if models[place].within_bounds]
        rows = groupby(detected, key=lambda model: model.canonical.slow_hz)
        pairs = [pair for slow_hz, row in rows for pair in self._judge(slow_hz, list(row))]
        return self._surrogates(pairs, signal, self._strengths)

    def _judge(self, slow_hz: float, row: list[PairModel]) -> list[Pair]:
        """Intermodulations are rejected first, then harmonics among the rest."""
        places = np.searchsorted(self._fast_hz, [model.canonical.fast_hz for model in row])
        mi, carrier = np.array([(model.mi, abs(model.canonical.carrier)) for model in row]).T
        signs = np.zeros(self._fast_hz.size, np.int64)
        signs[places] = discriminator(mi, carrier, signs.size)
        is_sideband = intermodulations(slow_hz, self._fast_hz, signs)
        return [
            Pair(
                slow_hz=slow_hz,
                fast_hz=model.canonical.fast_hz,
                mi=round(model.mi, 4),
                phase_deg=round(model.phase_deg, 1),
                type=model.type,
                verdict=_verdict(model, is_sideband[place]),
                discriminator=int(signs[place]),
            )
            for model, place in zip(row, places, strict=True)
        ]

    def _strengths(self, signal: Floats, pairs: Sequence[Pair]) -> Floats:
        """The comodulogram at these pairs: the MI where a pair is detected, and 0 elsewhere."""
        grid = defaultdict(list)
        for pair in pairs:
            grid[pair.slow_hz].append(pair.fast_hz)
        models = self._identifier.models(signal, self._plan.window_s, grid)
        found = [models.get((pair.slow_hz, pair.fast_hz)) for pair in pairs]
        return np.array([model.mi if model and model.within_bounds else 0.0 for model in found])


def _verdict(model: PairModel, is_sideband: bool) -> Verdict:
    if is_sideband:
        return "intermodulation"
    return "harmonic" if model.harmonic else "coupled"


def fit_pair(
    samples: ArrayLike,
    fs_hz: float,
    slow_hz: float,
    fast_hz: float,
    *,
    slow_bandwidth_hz: float = 2.0,
    threshold: float = 1e-3,
    model_fs_hz: float | None = None,
) -> PairModel | None:
    """Identify one pair of frequencies in one channel, as the `paper` profile does.

    Parameters
    ----------
    samples
        One channel, without gaps: at least a second, and two cycles of `slow_hz`.
    fs_hz
        Its sampling rate.
    slow_hz, fast_hz
        The pair.
    slow_bandwidth_hz
        The width of the slow input's filter.
    threshold
        The linear model stops growing once PRESS moves by less. In the signal's units, squared.
    model_fs_hz
        The rate at which the model is fitted: by default the lowest multiple of 250 Hz that carries
        the pair. A map uses the lowest that carries its whole grid, so give that rate to get the
        very model behind one of its pairs.

    Returns
    -------
    PairModel or None
        None unless the model holds the slow input, the fast one and their product.
    """
    _check_positive(
        fs_hz=fs_hz,
        slow_hz=slow_hz,
        fast_hz=fast_hz,
        slow_bandwidth_hz=slow_bandwidth_hz,
        threshold=threshold,
        model_fs_hz=fs_hz if model_fs_hz is None else model_fs_hz,
    )
    window = _one_channel(samples)
    duration_s = window.size / fs_hz
    highest_hz = top_hz(slow_hz, fast_hz, slow_bandwidth_hz)
    model_fs_hz = model_fs_hz or model_rate_hz(highest_hz)
    _check_pair(slow_hz, fast_hz, highest_hz, min(fs_hz, model_fs_hz), duration_s)
    limits.check_size(1, max(fs_hz, model_fs_hz), duration_s)

    identifier = Identifier(model_fs_hz, slow_bandwidth_hz, threshold)
    models = identifier.models(identifier.prepare(window, fs_hz), duration_s, {slow_hz: [fast_hz]})
    return models.get((slow_hz, fast_hz))


def _check_positive(**values: float) -> None:
    for name, value in values.items():
        if not 0 < value < math.inf:
            raise StreampacError(f"{name} is {value:g}. Give a positive, finite number.")


def _one_channel(samples: ArrayLike) -> Floats:
    window = np.squeeze(samples)
    if window.ndim != 1 or window.dtype.kind not in "iuf":
        raise StreampacError(
            f"fit_pair takes one channel of real numbers, not {window.dtype} of shape "
            f"{window.shape}. Pass one row, such as samples[0]."
        )
    if not np.isfinite(window).all():
        raise StreampacError("The samples hold NaN or infinity. Choose a stretch without gaps.")
    return window.astype(np.float64)


def _check_pair(
    slow_hz: float, fast_hz: float, highest_hz: float, fs_hz: float, duration_s: float
) -> None:
    if slow_hz >= fast_hz:
        raise StreampacError(f"slow_hz, {slow_hz:g}, is not below fast_hz, {fast_hz:g}. Swap them.")
    if highest_hz > fs_hz / 2:
        raise StreampacError(
            f"The pair's upper sideband reaches {highest_hz:g} Hz, above the Nyquist frequency of "
            f"{fs_hz / 2:g} Hz. Choose a lower fast_hz, or a higher rate."
        )
    needed_s = max(limits.MIN_WINDOW_S, 2 / slow_hz)
    if duration_s < needed_s:
        raise StreampacError(
            f"{duration_s:g} s of samples are too few for {slow_hz:g} Hz. "
            f"Pass {needed_s:g} s or more."
        )
