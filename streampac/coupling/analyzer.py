"""The analysis of one window of many channels, in steps so that targets can go out first."""

import logging
import math
from collections.abc import Mapping, Sequence

import numpy as np
from msgspec.structs import replace

from streampac.arrays import Bools, Floats
from streampac.coupling import classic
from streampac.coupling.discriminator import discriminator
from streampac.coupling.live.pairs import LiveMap
from streampac.coupling.paper import PaperMap
from streampac.coupling.shapes import narrowed
from streampac.coupling.spectra import Conditioner, Spectra
from streampac.coupling.surrogates import SurrogateTest
from streampac.coupling.targets import Fit, TargetModel
from streampac.messages import Pair, Target
from streampac.settings import Plan, Settings, make_plan

log = logging.getLogger(__name__)

_DROWNED = 0.005
"""Noise alone gives an MI of about 1 / sqrt(seconds * Hz). This share of that takes a line."""


class Analyzer:
    """Holds what all windows of one plan share. Its methods may run on several threads at once."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        profile = plan.settings.profile if plan.slow_hz else None
        self._models = {name: TargetModel(target, plan) for name, target in plan.targets.items()}
        self._live = LiveMap(plan) if profile == "live" else None
        self._paper = PaperMap(plan) if profile == "paper" else None
        self._surrogates = SurrogateTest(plan.settings) if self._live else None
        top_hz = max(part.top_hz for part in (*self._models.values(), self._live) if part)
        self._conditioner = Conditioner(plan, top_hz)
        self._least_mi = {
            name: _DROWNED / math.sqrt(plan.window_s * width_hz)
            for name, target in plan.targets.items()
            if (width_hz := target.fast.high_hz - target.fast.low_hz) > target.slow.high_hz
        }

    def spectra(self, windows: Floats) -> Spectra:
        """Condition finite windows of shape (channels, plan.window_samples)."""
        return self._conditioner(windows)

    def targets(
        self, spectra: Spectra, phase_sources: Mapping[str, Spectra] | None = None
    ) -> list[dict[str, Target]]:
        """Each channel's targets. `phase_sources` has one-row spectra by `phase_channel` label."""
        traced = np.zeros(len(spectra.bins), dtype=np.bool_)
        columns = [
            self.fit(
                name, (phase_sources or {}).get(t.phase_channel or "", spectra), spectra, {}, traced
            ).targets
            for name, t in self.plan.targets.items()
        ]
        return [dict(zip(self._models, row, strict=True)) for row in zip(*columns, strict=True)]

    def fit(
        self, name: str, slow: Spectra, fast: Spectra, holes: Mapping[int, Bools], traced: Bools
    ) -> Fit:
        """One target. `slow` has one row, or as many as `fast`. `holes` are those of either."""
        found = self._models[name].fit(slow.bins, fast.bins, holes, traced)
        self._point_out_line(name, found.targets)
        target = self.plan.targets[name]
        if target.measures:
            bands = self.plan.fs_hz, target.slow, target.fast
            for row, phase in enumerate(np.broadcast_to(slow.windows, fast.windows.shape)):
                measures: dict[str, float | None] = dict.fromkeys(target.measures)
                if row not in holes:
                    measures = classic.measures(target.measures, phase, fast.windows[row], *bands)
                found.targets[row] = replace(found.targets[row], measures=measures)
        return found

    def pairs(self, spectra: Spectra, row: int, usable: float = 1) -> tuple[Pair, ...]:
        """One channel's map."""
        window = spectra.windows[row]
        if self._paper:
            return self._paper.pairs(window)
        if not ((live := self._live) and self._surrogates):
            return ()

        def strengths(samples: Floats, pairs: Sequence[Pair]) -> Floats:
            return live.strengths(self.spectra(samples[None]).bins[0], pairs)

        return self._surrogates(live.pairs(spectra.bins[row], usable), window, strengths)

    def _point_out_line(self, name: str, found: Sequence[Target]) -> None:
        least = self._least_mi.get(name, 0.0)
        is_drowned = any(each.mi is not None and each.mi < least for each in found)
        if is_drowned and self._least_mi.pop(name, 0.0):
            log.warning(
                "A steady line drowns the fast band of target %r, so its MI is near 0. If that is "
                "stimulation, give --stimulation-rate; otherwise move the band off the line.",
                name,
            )

    def warm_up(self) -> None:
        """Compile or load every kernel that this plan needs."""
        _run_live_kernels(with_map=self._live is not None)
        if self._paper:
            self._paper.warm_up()
            discriminator(np.ones(1), np.ones(1), 1)


def _run_live_kernels(with_map: bool) -> None:
    """Some kernels run only once coupling is found, so give them a window that has it."""
    analyzer = Analyzer(make_plan(Settings(map=with_map), fs_hz=250))
    turns = 2 * np.pi * np.arange(analyzer.plan.window_samples) / 250
    noise = np.random.default_rng(0).normal(0, 0.01, (1, len(turns)))
    slow = np.cos(7 * turns)
    spectra = analyzer.spectra(slow + 0.2 * (1 + slow) * np.cos(65 * turns) + noise)
    analyzer.targets(spectra)
    analyzer.pairs(spectra, 0)
    narrowed(spectra.bins, np.array([[30, 41]]))
