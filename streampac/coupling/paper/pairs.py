"""One channel's map under the paper's profile, from its samples to a verdict for each pair."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby

import numpy as np

from streampac.arrays import Floats
from streampac.coupling.discriminator import discriminator, intermodulations
from streampac.coupling.paper.identify import Identifier, model_rate_hz, top_hz
from streampac.coupling.paper.model import PairModel
from streampac.coupling.surrogates import SurrogateTest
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
