"""The way through one hop: a window is screened, its targets are fitted, and then it is mapped.

Targets come first and maps later, so that a monitor can publish the one before it starts on the
other. Channels go through each step in blocks, which may run on a pool of threads.
"""

import logging
import math
from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial

import numpy as np
from msgspec import UNSET
from msgspec.structs import replace

from streampac.arrays import Bools, Complexes
from streampac.coupling import classic
from streampac.coupling.harmonics import Traces
from streampac.coupling.live_map import LiveMap
from streampac.coupling.paper import PaperMap
from streampac.coupling.sidebands import flattening
from streampac.coupling.spectra import Conditioner, bin_range
from streampac.coupling.targets import INVALID, TargetModel
from streampac.messages import SCHEMA, EvidenceMap, Pair, Quality, Target, Update
from streampac.pipeline.evidence.gatherer import (
    ABOUT_HALF,
    Clock,
    Finding,
    Findings,
    Gatherer,
    horizon_s,
)
from streampac.pipeline.evidence.maps import MapGatherer
from streampac.pipeline.feedback import levels
from streampac.pipeline.montage import Montage, make_montage
from streampac.pipeline.quality.screening import Screen, Screened
from streampac.pipeline.windows import Window, blocks, spread
from streampac.settings import Plan, Settings, make_plan
from streampac.stream import StreamInfo

log = logging.getLogger(__name__)

MAPS_PER_BLOCK = 8
"""More save little Python, and make a block too long to fit into the end of a hop."""
_DROWNED = 0.005
"""Noise alone gives an MI of about 1 / sqrt(seconds * Hz). Only a steady line in the fast band
brings it down to this share of that."""
_OLDEST_SHARE, _OLDEST_S = 0.2, 1.0
"""A window's harmonics serve until the newest is this share of a window later, or this long."""
_CHANGE = 1.1
"""Or until the power above the slow bands has moved by this factor, as when a sharp wave begins."""
_TRACED_TOGETHER = 64
"""Channels. A dense probe's further groups of this size are traced on other hops."""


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
    traced: Bools
    """The channels whose waveform joins the evidence on this hop."""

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
        self._n_rows = len(montage.derivations)
        self._screen = Screen(plan, montage)
        self._models = {name: TargetModel(target, plan) for name, target in plan.targets.items()}
        profile = plan.settings.profile if plan.slow_hz else None
        self._live = LiveMap(plan) if profile == "live" else None
        self._paper = PaperMap(plan) if profile == "paper" else None
        parts_hz = [part.top_hz for part in (*self._models.values(), self._live) if part]
        self._conditioner = Conditioner(plan, max(*parts_hz, levels.top_hz(plan)))
        self._clock = Clock(plan)
        self._tracer = _Tracer(plan, self._channels)
        self.evidence: Gatherer | None = None
        self._evidence_maps: MapGatherer | None = None
        if plan.has_newer_fields:
            self.evidence = Gatherer(plan, n_channels, horizon_s(plan))
            if self._live and evidence_maps:
                self._evidence_maps = MapGatherer(plan, n_channels, horizon_s(plan))
        self._drowned_below = {
            name: _DROWNED / math.sqrt(plan.window_s * width_hz)
            for name, target in plan.targets.items()
            if (width_hz := target.fast.high_hz - target.fast.low_hz) > target.slow.high_hz
        }

    def assess(self, window: Window, pool: Executor | None, driving: Collection[str] = ()) -> Hop:
        """Every channel's quality, targets and evidence.

        The channels that are `driving` rewards or stimuli have their harmonics traced on every hop.
        """
        bins = np.zeros((self._n_rows, self._conditioner.n_bins), dtype=np.complex128)
        screened = self._screen(window, pool, partial(self._transform, bins))
        moment = self._clock.advance(window)
        traces, traced = self._tracer.advance(screened.qualities, bins, moment.signal_s, driving)
        findings = Findings(window.t, moment, self._fit(screened, bins, traces, traced, pool))
        targets = self._targets(findings)
        updates = [
            Update(
                schema=SCHEMA,
                seq=window.seq,
                channel=channel,
                t=window.t,
                quality=screened.qualities[row],
                usable=screened.usable[row],
                targets={name: column[row] for name, column in targets.items()},
                pairs=(),
                mapped=False,
            )
            for row, channel in enumerate(self._channels)
        ]
        return Hop(screened, updates, bins, findings, traces, traced)

    def refit(self, hop: Hop, screened: Screened, pool: Executor | None) -> Hop:
        """The hop with the `bins` and `findings` of another signal, such as `Screened.minus`."""
        bins = np.zeros_like(hop.bins)
        for rows in blocks(*screened.derived.shape):
            self._transform(bins, screened, rows)
        traces = {row: Traces(bins[row], bins[row]) for row in hop.traces}
        findings = hop.findings._replace(parts=self._fit(screened, bins, traces, hop.traced, pool))
        return Hop(screened, hop.updates, bins, findings, traces, hop.traced)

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
        spread(lambda row: self._gather_map(hop, row), list(hop.traces), pool)

    def evidence_map(self, row: int) -> EvidenceMap | None:
        """From the hops that were completed for this channel, if any and if the map is `live`."""
        maps, now_s = self._evidence_maps, self._clock.now.elapsed_s
        return maps.map(row, self._channels[row], now_s) if maps else None

    def interrupt(self) -> None:
        """The next window does not follow on from the last."""
        self._clock.interrupt()
        self._screen.interrupt()

    def _transform(self, bins: Complexes, screened: Screened, rows: slice) -> None:
        valid = [row for row in range(rows.start, rows.stop) if screened.qualities[row] == "ok"]
        if valid:
            is_whole = len(valid) == rows.stop - rows.start
            bins[rows if is_whole else valid] = self._conditioner(screened.signal(valid))

    def _fit(
        self,
        screened: Screened,
        bins: Complexes,
        traces: dict[int, Traces],
        traced: Bools,
        pool: Executor | None,
    ) -> list[Finding]:
        """Every target on the channels of `traces`. The evidence takes the `traced` waveforms."""
        channels = list(traces)

        def fit_block(block: slice) -> list[Finding]:
            listed = channels[block]
            rows, recent = np.array(listed), [traces[row] for row in listed]
            due, fast = traced[rows], bins.take(rows, axis=0)
            findings = []
            for name, target in self._plan.targets.items():
                source = self._phase_rows.get(target.phase_channel or "")
                if source is None or screened.qualities[source] == "ok":
                    slow = fast if source is None else bins[source : source + 1]
                    holes = _holes(screened, listed, source)
                    fit = self._models[name].fit(
                        slow, fast, holes, due, recent if source is None else ()
                    )
                    findings.append(Finding(name, rows, fit))
                    if target.measures:
                        self._add_measures(findings[-1], screened, source, holes)
            return findings

        # Spectra are far shorter than windows, so more fit in a block, which saves Python's time.
        found = spread(fit_block, blocks(len(channels), 4 * bins.shape[1]), pool)
        return [finding for block in found for finding in block]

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
            column, least = targets[part.target], self._drowned_below.get(part.target, 0.0)
            for row, target in zip(part.rows.tolist(), part.fit.targets, strict=True):
                column[row] = target
                if target.mi is not None and target.mi < least:
                    self._point_out_line(part.target)
        if not self.evidence:
            return {
                name: [replace(target, waveform=UNSET) for target in column]
                for name, column in targets.items()
            }
        self.evidence.add(findings)
        for name, gathered in self.evidence.evidence().items():
            both = zip(targets[name], gathered, strict=True)
            targets[name] = [replace(target, evidence=evidence) for target, evidence in both]
        return targets

    def _point_out_line(self, target: str) -> None:
        if self._drowned_below.pop(target, None):
            log.warning(
                "A steady line drowns the fast band of target %r, so its MI is near 0. If that is "
                "stimulation, give --stimulation-rate; otherwise move the band off the line.",
                target,
            )

    def _maps(self, hop: Hop, rows: Sequence[int]) -> dict[int, tuple[Pair, ...]]:
        """By row. An invalid row's map is empty; `paper` has none for a row with holes."""
        screened = hop.screened
        maps: dict[int, tuple[Pair, ...]] = {row: () for row in rows if row not in hop.traces}
        valid = [row for row in rows if row in hop.traces]
        if self._paper:
            for row in (row for row in valid if row not in screened.holes):
                maps[row] = self._paper.pairs(screened.signal([row])[0])
        elif self._live and valid:
            usable = [screened.usable[row] for row in valid]
            recent = [hop.traces[row] for row in valid]
            found = self._live.pairs(hop.bins.take(valid, axis=0), usable, recent)
            for row, pairs in zip(valid, found, strict=True):
                self._gather_map(hop, row)
                maps[row] = pairs
                if self._plan.settings.surrogates:
                    (signal,) = screened.signal([row])
                    maps[row] = self._live.tested(pairs, signal, self._conditioner)
        return maps

    def _gather_map(self, hop: Hop, row: int) -> None:
        if self._evidence_maps:
            self._evidence_maps.add(row, hop.bins[row], hop.screened.holes.get(row), hop.findings)


class _Tracer:
    """Says when each channel's harmonics are traced afresh, which is the costliest step of a hop.

    A wave's shape hardly changes from one window to the next, so the test of waveform reads a
    recent one. Maps have no say in which, so a map that was skipped changes no later result.
    """

    def __init__(self, plan: Plan, channels: Sequence[str]) -> None:
        window_s, targets = plan.window_s, plan.targets.values()
        self._channels, self._hop_s = channels, plan.settings.hop
        self._oldest_s = min(_OLDEST_SHARE * window_s, _OLDEST_S)
        self._apart_s = 2 * ABOUT_HALF * window_s
        # From the slowest band's second harmonic to the highest fast band's end.
        low_hz = min(2 * target.slow.low_hz for target in targets)
        start, stop = bin_range(low_hz, max(target.fast.high_hz for target in targets), window_s)
        self._watched = slice(2 * start, 2 * stop)
        self._weights = flattening(np.arange(start, stop) / window_s).repeat(2)
        self._serving: dict[int, tuple[Traces, float, float]] = {}
        """By channel: the window whose harmonics stand for it, until when, and its power."""
        self._turns_s = [-math.inf] * len(channels)
        """When each channel next has a window that does not overlap its last in the evidence."""

    def advance(
        self, qualities: Sequence[Quality], bins: Complexes, now_s: float, driving: Collection[str]
    ) -> tuple[dict[int, Traces], Bools]:
        """The window that serves each valid channel, and whose waveform joins the evidence now."""
        powers = np.vecdot(np.square(bins.view(np.float64)[:, self._watched]), self._weights)
        found, traced = {}, np.zeros(len(self._channels), dtype=np.bool_)
        for row, (channel, power) in enumerate(zip(self._channels, powers.tolist(), strict=False)):
            if qualities[row] != "ok":
                continue
            traces, until_s, was = self._serving.get(row, (None, 0.0, 0.0))
            life_s, is_alike = self._oldest_s, was / _CHANGE < power < was * _CHANGE
            if is_due := now_s >= self._turns_s[row]:
                # After a start or a stall all channels are due at once, so their turns are spread.
                is_late = now_s > self._turns_s[row] + life_s
                n_hops = is_late * (row // _TRACED_TOGETHER) % math.ceil(life_s / self._hop_s)
                traced[row], life_s = True, (n_hops - 0.5) * self._hop_s if n_hops else life_s
                self._turns_s[row] = now_s + self._apart_s + n_hops * self._hop_s
            if not traces or is_due or now_s >= until_s or channel in driving or not is_alike:
                traces = Traces(bins[row], bins[row])
                self._serving[row] = traces, now_s + life_s - 1e-6, power
            found[row] = traces
        return found, traced


def _holes(screened: Screened, rows: Sequence[int], phase_row: int | None) -> dict[int, Bools]:
    """By index in `rows`: the samples that either the channel or its phase channel lacks."""
    if not (holes := screened.holes):
        return {}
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
    analyzer.evidence_map(2)  # Of the faulty channel, as holes take a kernel of their own.
