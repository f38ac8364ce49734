"""The way through one hop: a window is screened, its targets are fitted, and then it is mapped.

Targets come first and maps later, so that a monitor can publish the one before it starts on the
other. Channels go through each step in blocks, which may run on a pool of threads.
"""

import logging
import math
from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from msgspec import UNSET
from msgspec.structs import replace

from streampac.arrays import Bools, Complexes
from streampac.coupling import classic
from streampac.coupling.live.pairs import LiveMap
from streampac.coupling.paper import PaperMap
from streampac.coupling.spectra import Conditioner
from streampac.coupling.targets import INVALID, TargetModel
from streampac.coupling.tracing import Tracer, Traces
from streampac.messages import SCHEMA, EvidenceMap, Pair, Target, Update
from streampac.pipeline.blocks import blocks, spread
from streampac.pipeline.evidence.gatherer import (
    Clock,
    Finding,
    Findings,
    Gatherer,
    Moment,
    Turns,
    horizon_s,
)
from streampac.pipeline.evidence.maps import MapGatherer
from streampac.pipeline.feedback import levels
from streampac.pipeline.montage import Montage, make_montage
from streampac.pipeline.quality.screening import Screen, Screened
from streampac.pipeline.windows import Window
from streampac.settings import Plan, Settings, make_plan
from streampac.stream import StreamInfo

log = logging.getLogger(__name__)

MAPS_PER_BLOCK = 8
"""More save little Python, and make a block too long to fit into the end of a hop."""
_DROWNED = 0.005
"""Noise alone gives an MI of about 1 / sqrt(seconds * Hz). Only a steady line in the fast band
brings it down to this share of that."""


@dataclass(frozen=True)
class Hop:
    """A window's updates without their maps, and what the maps will be computed from."""

    screened: Screened
    updates: list[Update]
    bins: Complexes
    """The spectrum of each row of `screened`, or zeros where that is invalid."""
    findings: Findings
    """The targets' fits, for a `Gatherer`."""
    traces: dict[int, Traces]
    """For each valid channel, the recent window that the test of waveform reads."""

    @property
    def window(self) -> Window:
        """After the montage: one row per update."""
        return self.screened.shown


class HopAnalyzer:
    """Analyses one source's windows. The results are the same with or without a pool.

    `assess` must see the windows in order, one at a time. The other methods change nothing but the
    evidence map, so they may run on any thread at any time.
    """

    def __init__(self, plan: Plan, montage: Montage, *, evidence_maps: bool = True) -> None:
        self._plan = plan
        self._channels = tuple(montage.channels)
        n_channels = len(self._channels)
        self._phase_rows = {name: n_channels + i for i, name in enumerate(montage.phase_channels)}
        self._screen = Screen(plan, montage)
        self._models = {name: TargetModel(target, plan) for name, target in plan.targets.items()}
        profile = plan.settings.profile if plan.slow_hz else None
        self._live = LiveMap(plan) if profile == "live" else None
        self._paper = PaperMap(plan) if profile == "paper" else None
        parts_hz = [part.top_hz for part in (*self._models.values(), self._live) if part]
        self._conditioner = Conditioner(plan, max(*parts_hz, levels.top_hz(plan)))
        self._clock = Clock(plan)
        self._evidence_turns = Turns(n_channels, plan.window_s)
        self._tracer = Tracer(plan)
        self.evidence: Gatherer | None = None
        self._evidence_maps: MapGatherer | None = None
        if plan.has_newer_fields:
            self.evidence = Gatherer(plan, n_channels, horizon_s(plan))
            if self._live and evidence_maps:
                self._evidence_maps = MapGatherer(plan, horizon_s(plan))
        self._drowned_below = {
            name: _DROWNED / math.sqrt(plan.window_s * width_hz)
            for name, target in plan.targets.items()
            if (width_hz := target.fast.high_hz - target.fast.low_hz) > target.slow.high_hz
        }

    def assess(self, window: Window, pool: Executor | None, driving: Collection[str] = ()) -> Hop:
        """Every channel's quality, targets and evidence.

        The channels that are `driving` rewards or stimuli have their harmonics traced on every hop.
        """
        screened = self._screen(window, pool)
        moment = self._clock.advance(window)
        traced = self._evidence_turns.take(screened.valid[: len(self._channels)], moment)
        renew = traced | [channel in driving for channel in self._channels]
        bins, findings, traces = self._fit(screened, moment, traced, self._tracer, renew, pool)
        targets = self._targets(findings)
        updates = [
            Update(
                schema=SCHEMA,
                seq=window.seq,
                channel=channel,
                t=window.t,
                quality=screened.qualities[row],
                usable=screened.usable(row),
                targets={name: column[row] for name, column in targets.items()},
                pairs=(),
                mapped=False,
            )
            for row, channel in enumerate(self._channels)
        ]
        return Hop(screened, updates, bins, findings, traces)

    def refit(self, hop: Hop, screened: Screened, pool: Executor | None) -> Hop:
        """The hop with the `bins` and `findings` of another signal, such as `Screened.minus`."""
        traced = np.zeros(len(self._channels), dtype=np.bool_)
        for part in hop.findings.parts:
            traced[part.traced_rows] = True
        fitted = self._fit(screened, hop.findings.moment, traced, Tracer(self._plan), traced, pool)
        return Hop(screened, hop.updates, *fitted)

    def complete(self, hop: Hop, rows: Sequence[int] | None, pool: Executor | None) -> list[Update]:
        """Every channel's update, with maps for these rows; by default for all."""
        updates = list(hop.updates)
        if not self._plan.settings.map:
            return updates
        rows = range(len(updates)) if rows is None else rows
        size = 1 if self._paper else MAPS_PER_BLOCK
        parts = [rows[start : start + size] for start in range(0, len(rows), size)]
        for maps in spread(lambda part: self._maps(hop, part), parts, pool):
            for row, pairs in maps.items():
                updates[row] = replace(updates[row], pairs=pairs, mapped=True)
        return updates

    def gather_map(self, hop: Hop, pool: Executor | None) -> None:
        """Add a hop to every channel's evidence map, in place of `complete` and its maps."""
        rows = [row for row in range(len(self._channels)) if hop.screened.valid[row]]
        spread(lambda row: self._gather_map(hop, row), rows, pool)

    def evidence_map(self, row: int) -> EvidenceMap | None:
        """From the hops that were completed for this channel, if any and if the map is `live`."""
        maps, now_s = self._evidence_maps, self._clock.now.elapsed_s
        return maps.map(row, self._channels[row], now_s) if maps else None

    def interrupt(self) -> None:
        """The next window does not follow on from the last."""
        self._clock.interrupt()
        self._screen.interrupt()

    def _fit(
        self,
        screened: Screened,
        moment: Moment,
        traced: Bools,
        tracer: Tracer,
        renew: Bools,
        pool: Executor | None,
    ) -> tuple[Complexes, Findings, dict[int, Traces]]:
        """Every valid row's spectrum, every target on those rows, and their `Hop.traces`.

        The evidence takes the waveforms of the `traced` rows, so those must be among the ones that
        the tracer is to `renew`.
        """
        traces: dict[int, Traces] = {}
        valid = screened.valid.nonzero()[0]
        channels = valid[valid < len(self._channels)]
        bins = np.zeros((len(screened.valid), self._conditioner.n_bins), dtype=np.complex128)

        def transform(block: slice) -> None:
            bins[valid[block]] = self._conditioner(screened.signal(valid[block].tolist()))

        def fit_block(block: slice) -> list[Finding]:
            rows = channels[block]
            listed, due, fast = rows.tolist(), traced[rows], bins[rows]
            recent = tracer.advance(listed, fast, moment.signal_s, renew[rows])
            traces.update(zip(listed, recent, strict=True))
            findings = []
            for name, target in self._plan.targets.items():
                source = self._phase_rows.get(target.phase_channel or "")
                if source is None or screened.valid[source]:
                    slow = fast if source is None else bins[source : source + 1]
                    holes = _holes(screened, listed, source)
                    fit = self._models[name].fit(
                        slow, fast, holes, due, recent if source is None else ()
                    )
                    findings.append(Finding(name, rows, rows[due], fit))
                    if target.measures:
                        self._add_measures(findings[-1], screened, source, holes)
            return findings

        # Spectra are far shorter than windows, so more fit in a block, which saves Python's time.
        spread(transform, blocks(len(valid), self._plan.window_samples), pool)
        found = spread(fit_block, blocks(len(channels), 4 * bins.shape[1]), pool)
        parts = [finding for block in found for finding in block]
        return bins, Findings(screened.shown.t, moment, parts), traces

    def _add_measures(
        self, finding: Finding, screened: Screened, source: int | None, holes: Mapping[int, Bools]
    ) -> None:
        """The classic measures cannot allow for holes, so they are null where there are any."""
        target, found = self._plan.targets[finding.target], finding.fit.targets
        bands = self._plan.fs_hz, target.slow, target.fast
        for index, row in enumerate(finding.rows.tolist()):
            measures: dict[str, float | None] = dict.fromkeys(target.measures)
            if index not in holes:
                (fast,) = screened.signal([row])
                (slow,) = screened.signal([row if source is None else source])
                measures = classic.measures(target.measures, slow, fast, *bands)
            found[index] = replace(found[index], measures=measures)

    def _targets(self, findings: Findings) -> dict[str, list[Target]]:
        """Each target on each channel, with its evidence."""
        targets = {name: [INVALID] * len(self._channels) for name in self._plan.targets}
        for part in findings.parts:
            self._point_out_line(part)
            for row, target in zip(part.rows.tolist(), part.fit.targets, strict=True):
                targets[part.target][row] = target
        if not self.evidence:
            return {
                name: [replace(target, waveform=UNSET) for target in column]
                for name, column in targets.items()
            }
        self.evidence.add(findings)
        for name, column in self.evidence.evidence().items():
            both = zip(targets[name], column, strict=True)
            targets[name] = [replace(target, evidence=evidence) for target, evidence in both]
        return targets

    def _point_out_line(self, finding: Finding) -> None:
        least = self._drowned_below.get(finding.target, 0.0)
        if any(each.mi is not None and each.mi < least for each in finding.fit.targets):
            del self._drowned_below[finding.target]
            log.warning(
                "A steady line drowns the fast band of target %r, so its MI is near 0. If that is "
                "stimulation, give --stimulation-rate; otherwise move the band off the line.",
                finding.target,
            )

    def _maps(self, hop: Hop, rows: Sequence[int]) -> dict[int, tuple[Pair, ...]]:
        """By row. An invalid row's map is empty; `paper` has none for a row with holes."""
        screened = hop.screened
        maps: dict[int, tuple[Pair, ...]] = {row: () for row in rows if not screened.valid[row]}
        valid = [row for row in rows if row not in maps]
        if self._paper:
            for row in (row for row in valid if row not in screened.holes):
                maps[row] = self._paper.pairs(screened.signal([row])[0])
        elif self._live and valid:
            usable = [screened.usable(row) for row in valid]
            found = self._live.pairs(hop.bins[valid], usable, [hop.traces[row] for row in valid])
            for row, pairs in zip(valid, found, strict=True):
                self._gather_map(hop, row)
                maps[row] = self._live.tested(pairs, screened.signal([row])[0], self._conditioner)
        return maps

    def _gather_map(self, hop: Hop, row: int) -> None:
        if self._evidence_maps:
            self._evidence_maps.add(row, hop.bins[row], hop.screened.holes.get(row), hop.findings)


def _holes(screened: Screened, rows: Sequence[int], phase_row: int | None) -> dict[int, Bools]:
    """By index in `rows`: the samples that either the channel or its phase channel lacks."""
    holes = screened.holes
    if phase_row is not None and phase_row in holes:
        return {i: holes[phase_row] | holes.get(row, False) for i, row in enumerate(rows)}
    return {index: holes[row] for index, row in enumerate(rows) if row in holes}


def warm_up(settings: Settings) -> None:
    """Compile or load the kernels by one made-up hop, so that the first real one is not late.

    Kernels are the same for any rate and bands. Some only run where they have something to do, so
    one channel is coupled, one has no noise at all, and one has a fault of each kind.
    """
    fs_hz = 250.0
    trial = Settings.model_validate(
        {"map": settings.map, "profile": settings.profile, "window": 4}
        | {"targets": {"trial": "7x70"}, "slow": [6, 7], "fast": [70]}
    )
    plan = make_plan(trial, fs_hz)
    times_s = np.arange(plan.window_samples) / fs_hz
    slow = np.cos(2 * np.pi * 7 * times_s)
    pure = slow + 0.3 * (1 + 0.8 * slow) * np.cos(2 * np.pi * 70 * times_s)
    coupled = pure + np.random.default_rng(0).normal(0, 0.05, pure.size)
    faulty = coupled + 20 * np.exp(-(((times_s - 2) / 0.05) ** 2))
    faulty[100:105], faulty[200:220] = np.nan, 0
    montage = make_montage(trial, StreamInfo("trial", fs_hz, ("coupled", "pure", "faulty")))
    window = Window(0, plan.window_s, np.array([coupled, pure, faulty]))
    analyzer = HopAnalyzer(plan, montage)
    analyzer.complete(analyzer.assess(window, None), None, None)
    analyzer.evidence_map(0)
