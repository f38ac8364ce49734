"""From one window to its updates: targets first, and maps when there is time."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from msgspec import UNSET
from msgspec.structs import replace

from streampac.arrays import Bools
from streampac.coupling.analyzer import Analyzer
from streampac.coupling.spectra import Spectra
from streampac.coupling.targets import invalid_target
from streampac.messages import SCHEMA, EvidenceMap, Target, Update
from streampac.pipeline.blocks import blocks, spread
from streampac.pipeline.evidence import gatherer
from streampac.pipeline.evidence.clock import Clock, Turns
from streampac.pipeline.evidence.gatherer import Finding, Findings, Gatherer
from streampac.pipeline.mapping import HopMaps
from streampac.pipeline.montage.derivations import Montage
from streampac.pipeline.quality.screening import Screen, Screened
from streampac.pipeline.windows.window import Window
from streampac.settings import Plan


@dataclass(frozen=True)
class Hop:
    """A window's targets, and what its maps will be computed from."""

    screened: Screened
    updates: list[Update]
    spectra: dict[int, tuple[Spectra, int]]
    """For each valid row: its block's spectra, and its row there."""
    findings: Findings
    """For a `Gatherer`."""

    @property
    def window(self) -> Window:
        """After the montage: one row per update."""
        return self.screened.shown


@dataclass(frozen=True)
class _Block:
    """The findings on a few consecutive channels."""

    findings: list[Finding]
    spectra: dict[int, tuple[Spectra, int]]


class HopAnalyzer:
    """The results are the same with or without a pool."""

    def __init__(self, plan: Plan, montage: Montage) -> None:
        self._plan = plan
        self._montage = montage
        self._screen = Screen(plan, montage)
        self._analyzer = Analyzer(plan)
        n_channels = len(montage.channels)
        self._phase_rows = {name: n_channels + i for i, name in enumerate(montage.phase_channels)}
        self._invalid = invalid_target(plan)
        self._clock = Clock(plan)
        self._tracing = Turns(n_channels, plan.window_s)
        self._gatherer: Gatherer | None = None
        self._maps = HopMaps(plan, self._analyzer)
        if plan.has_newer_fields:
            self._gatherer = Gatherer(plan, n_channels, gatherer.horizon_s(plan))

    def warm_up(self) -> None:
        self._screen.warm_up()
        self._analyzer.warm_up()
        if self._gatherer:
            gatherer.warm_up()
        self._maps.warm_up()

    def interrupt(self) -> None:
        """The next window does not follow on from the last."""
        self._clock.interrupt()

    def assess(self, window: Window, pool: Executor | None) -> Hop:
        channels = self._montage.channels
        screened = self._screen(window, pool)
        moment = self._clock.advance(window)
        valid = np.array([quality == "ok" for quality in screened.qualities])
        traced = self._tracing.take(valid[: len(channels)], moment)
        phase_sources = {
            name: self._analyzer.spectra(screened.signal([row]))
            for name, row in self._phase_rows.items()
            if valid[row]
        }
        slices = blocks(len(channels), self._plan.window_samples)
        found = spread(
            lambda rows: self._block(screened, rows, phase_sources, traced), slices, pool
        )
        findings = Findings(window.t, moment, [part for block in found for part in block.findings])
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
            for row, channel in enumerate(channels)
        ]
        spectra = {row: place for block in found for row, place in block.spectra.items()}
        return Hop(screened, updates, spectra, findings)

    def complete(self, hop: Hop, rows: Sequence[int] | None, pool: Executor | None) -> list[Update]:
        return self._maps.complete(hop, rows, pool)

    def evidence_map(self, row: int) -> EvidenceMap | None:
        """From the hops that were completed for this channel, if any and if the map is `live`."""
        label = list(self._montage.channels)[row]
        return self._maps.evidence_map(row, label, self._clock.now.elapsed_s)

    def _block(
        self, screened: Screened, block: slice, phase_sources: Mapping[str, Spectra], traced: Bools
    ) -> _Block:
        valid = [row for row in range(block.start, block.stop) if screened.qualities[row] == "ok"]
        if not valid:
            return _Block([], {})
        rows, spectra = np.array(valid), self._analyzer.spectra(screened.signal(valid))
        due = traced[rows]
        findings = []
        for name, target in self._plan.targets.items():
            source = target.phase_channel
            if slow := phase_sources.get(source) if source else spectra:
                holes = _holes(screened, valid, self._phase_rows.get(source or ""))
                fit = self._analyzer.fit(name, slow, spectra, holes, due)
                findings.append(Finding(name, rows, rows[due], fit))
        return _Block(findings, {row: (spectra, index) for index, row in enumerate(valid)})

    def _targets(self, findings: Findings) -> dict[str, list[Target]]:
        """Each target on each channel, with its evidence."""
        invalid = [self._invalid] * len(self._montage.channels)
        targets = {name: list(invalid) for name in self._plan.targets}
        for part in findings.parts:
            for row, target in zip(part.rows.tolist(), part.fit.targets, strict=True):
                targets[part.target][row] = target
        if self._gatherer:
            self._gatherer.add(findings)
            for name, column in self._gatherer.evidence().items():
                both = zip(targets[name], column, strict=True)
                targets[name] = [replace(target, evidence=evidence) for target, evidence in both]
        else:
            for name, targets_of in targets.items():
                targets[name] = [replace(target, waveform=UNSET) for target in targets_of]
        return targets


def _holes(screened: Screened, rows: Sequence[int], phase_row: int | None) -> dict[int, Bools]:
    """By index in `rows`: the samples that either the channel or its phase channel lacks."""
    holes = screened.holes
    if phase_row is not None and phase_row in holes:
        return {i: holes[phase_row] | holes.get(row, False) for i, row in enumerate(rows)}
    return {index: holes[row] for index, row in enumerate(rows) if row in holes}
