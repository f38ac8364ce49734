"""The `paper` profile: NARX-PAC as Gunawardena and He published it (arXiv:2603.08866).

It runs on one channel: for the whole grid with a verdict each, or for one pair. Algorithm 1 scans
the grid with linear models, and Algorithm 2 fits second-order models to the pairs that it keeps.
"""

import functools
import logging
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations_with_replacement, compress, groupby

import numpy as np
from numpy.typing import ArrayLike

from streampac import limits
from streampac.arrays import Floats, Ints
from streampac.coupling.canonical import (
    FAST,
    SLOW,
    Factor,
    Input,
    PairModel,
    Term,
    canonical_form,
    cluster,
    discriminators,
    intermodulations,
    term_name,
)
from streampac.coupling.significance import SurrogateTest
from streampac.errors import StreampacError
from streampac.messages import Pair, Verdict
from streampac.narx.filters import band_pass, resample
from streampac.narx.regression import Fit, Lags, best_fit
from streampac.settings import Plan

_log = logging.getLogger(__name__)

_FAST_HALF_WIDTH_HZ = 0.5
_RATE_STEP_HZ = 250.0
_CLUSTERS = {(SLOW,), (FAST,), (SLOW, FAST)}
_MAX_LINEAR_TERMS = 8
"""The second stage's work grows with the sixth power of this. A fit threshold gives 2 to 5."""
_BLOCK_SAMPLES = 4_000_000
"""Fast inputs are filtered a block at a time, so that a long window needs little memory."""

# The threshold as a share of the signal's variance. The paper's signals have the usual share.
_LEAST_SHARE, _USUAL_SHARE, _MOST_SHARE = 2e-4, 0.007, 0.07


class PaperMap:
    """Maps windows on the plan's grid. Its methods may run on several threads at once."""

    def __init__(self, plan: Plan) -> None:
        settings = plan.settings
        self._plan = plan
        self._fast_hz = np.array(plan.fast_hz)
        self._grid = dict.fromkeys(plan.slow_hz, plan.fast_hz)
        highest_hz = _top_hz(plan.slow_hz[-1], plan.fast_hz[-1], settings.slow_bandwidth)
        self._identifier = _Identifier(
            _model_rate_hz(highest_hz), settings.slow_bandwidth, settings.paper_threshold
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
        mi, carrier = np.array([(model.mi, abs(model.canonical.carrier)) for model in row]).T.copy()
        signs = np.zeros(self._fast_hz.size, np.int64)
        signs[places] = discriminators(np.zeros_like(places), mi, carrier, signs.size)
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
    highest_hz = _top_hz(slow_hz, fast_hz, slow_bandwidth_hz)
    model_fs_hz = model_fs_hz or _model_rate_hz(highest_hz)
    _check_pair(slow_hz, fast_hz, highest_hz, min(fs_hz, model_fs_hz), duration_s)
    limits.check_size(1, max(fs_hz, model_fs_hz), duration_s)

    identifier = _Identifier(model_fs_hz, slow_bandwidth_hz, threshold)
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


def _top_hz(slow_hz: float, fast_hz: float, slow_bandwidth_hz: float) -> float:
    """The upper edge of the upper sideband."""
    return fast_hz + _FAST_HALF_WIDTH_HZ + slow_hz + slow_bandwidth_hz / 2


def _model_rate_hz(highest_hz: float) -> float:
    """The lowest multiple of the authors' 250 Hz that carries this frequency."""
    return _RATE_STEP_HZ * math.ceil(2 * highest_hz / _RATE_STEP_HZ)


@dataclass(frozen=True)
class _Identifier:
    """Fits models at the rate `fs_hz`. It may run on several threads at once."""

    fs_hz: float
    slow_bandwidth_hz: float
    threshold: float
    _warned: dict[str, object] = field(default_factory=dict)

    def prepare(self, samples: Floats, fs_hz: float) -> Floats:
        """The window without its mean, at the models' rate."""
        signal = resample(samples - samples.mean(), round(samples.size * self.fs_hz / fs_hz))
        variance = signal.var()
        if variance and not _LEAST_SHARE * variance <= self.threshold <= _MOST_SHARE * variance:
            self._warn_once(
                "The paper's threshold of %g is meaningless at this signal's scale: it is in "
                "squared units, and the variance is %.3g, so %s. Try --paper-threshold %.1g.",
                self.threshold,
                variance,
                "noise passes it" if self.threshold < _USUAL_SHARE * variance else "little passes",
                _USUAL_SHARE * variance,
            )
        return signal

    def models(
        self, signal: Floats, duration_s: float, grid: Mapping[float, Sequence[float]]
    ) -> dict[tuple[float, float], PairModel]:
        """A prepared signal's models with all three clusters. `grid` has fast Hz by slow Hz."""
        # This is `self.fs_hz` unless the window is not a whole number of samples at that rate.
        fs_hz = signal.size / duration_s
        all_fast_hz = sorted(set().union(*grid.values()))
        block_size = max(1, _BLOCK_SAMPLES // signal.size)
        models = {}
        for first in range(0, len(all_fast_hz), block_size):
            lags, slows, fasts = self._inputs(signal, fs_hz, grid, all_fast_hz[first:][:block_size])
            for slow in slows:
                wanted_hz = set(grid[slow.hz])
                row = [fast for fast in fasts if fast.hz > slow.hz and fast.hz in wanted_hz]
                for fast, linear in self._scan(lags, slow, row):
                    if model := self._second_order(lags, fs_hz, slow, fast, linear):
                        models[slow.hz, fast.hz] = model
        return models

    def _inputs(
        self, signal: Floats, fs_hz: float, slow_hz: Iterable[float], fast_hz: Iterable[float]
    ) -> tuple[Lags, list[Input], list[Input]]:
        """Slow lags reach a quarter of a period, and fast ones a whole one."""
        slows = [(hz, self.slow_bandwidth_hz / 2, 4 * hz) for hz in slow_hz]
        wanted = slows + [(hz, _FAST_HALF_WIDTH_HZ, hz) for hz in fast_hz]
        lags = Lags(band_pass(signal, fs_hz, [each[:2] for each in wanted]))
        amplitudes = (math.sqrt(2) * lags.rms).tolist()
        inputs = [
            Input(float(hz), band, math.ceil(self.fs_hz / reach_hz), amplitudes[band])
            for band, (hz, _, reach_hz) in enumerate(wanted, 1)
        ]
        return lags, inputs[: len(slows)], inputs[len(slows) :]

    def _scan(self, lags: Lags, slow: Input, row: list[Input]) -> Iterator[tuple[Input, Fit]]:
        """Algorithm 1: the fast inputs whose linear model may hold both inputs, with that model."""
        for _, alike in groupby(row, key=lambda fast: max(slow.n_lags, fast.n_lags)):
            fasts = list(alike)
            _, bands, n_lags, _ = zip(slow, *fasts, strict=True)
            press, mse, coefficients = lags.scan(bands, n_lags, self.threshold)
            has_slow = coefficients[:, 1 : 1 + slow.n_lags].any(axis=1)
            has_both = has_slow & coefficients[:, 1 + slow.n_lags :].any(axis=1)
            for index in (has_both | np.isnan(press)).nonzero()[0].tolist():
                fast = fasts[index]
                fit = Fit(press[index], mse[index], coefficients[index].tolist())
                if math.isnan(fit.press):
                    candidates = _linear_terms(slow.n_lags, fast.n_lags)
                    fit = best_fit(_columns(lags, candidates, slow, fast), self.threshold)
                yield fast, fit

    def _second_order(
        self, lags: Lags, fs_hz: float, slow: Input, fast: Input, before: Fit
    ) -> PairModel | None:
        """Algorithm 2: choose among the linear terms and their products, if both inputs are in."""
        linear, _ = _chosen(_linear_terms(slow.n_lags, fast.n_lags), before)
        if not set(map(cluster, linear)) >= {(SLOW,), (FAST,)}:
            return None
        if len(linear) - 1 > _MAX_LINEAR_TERMS:
            self._warn_once(
                "Pairs whose linear model has more than %d terms are left out, as they would take "
                "minutes to fit. Raise --paper-threshold.",
                _MAX_LINEAR_TERMS,
            )
            return None
        candidates = _with_products(linear)
        after = best_fit(_columns(lags, candidates, slow, fast))
        terms, coefficients = _chosen(candidates, after)
        is_better = after.mse < before.mse and after.press < before.press
        if not (is_better and set(map(cluster, terms)) >= _CLUSTERS):
            return None
        canonical = canonical_form(terms, coefficients, slow, fast, fs_hz)
        return PairModel(tuple(map(term_name, terms)), coefficients, after.press, fs_hz, canonical)

    def _warn_once(self, message: str, *values: object) -> None:
        token = object()
        if self._warned.setdefault(message, token) is token:
            _log.warning(message, *values)


@functools.lru_cache(maxsize=256)
def _linear_terms(n_slow: int, n_fast: int) -> tuple[Term, ...]:
    """In the order in which `Lags.scan` numbers them."""
    lags = [(SLOW, n_slow), (FAST, n_fast)]
    return ((), *((Factor(source, lag + 1),) for source, count in lags for lag in range(count)))


@functools.lru_cache(maxsize=4096)
def _with_products(linear: tuple[Term, ...]) -> tuple[Term, ...]:
    return (*linear, *(a + b for a, b in combinations_with_replacement(linear[1:], 2)))


def _chosen(candidates: tuple[Term, ...], fit: Fit) -> tuple[tuple[Term, ...], tuple[float, ...]]:
    """The bias and the chosen terms, and their coefficients."""
    bias, *rest = fit.coefficients
    return ((), *compress(candidates[1:], rest)), (bias, *filter(None, rest))


def _columns(lags: Lags, terms: tuple[Term, ...], slow: Input, fast: Input) -> Floats:
    """The signal, in place of the bias, and then the other terms."""
    return lags.columns([0, slow.band, fast.band], _factors(terms), max(slow.n_lags, fast.n_lags))


@functools.lru_cache(maxsize=4096)
def _factors(terms: tuple[Term, ...]) -> Ints:
    return np.array([(*term, (0, 0))[:2] for term in terms[1:]])
