"""From one window to its updates: targets first, and maps when there is time."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import msgspec

from streampac.coupling.analyzer import Analyzer
from streampac.coupling.spectra import Spectra
from streampac.messages import INVALID_TARGET, SCHEMA, Target, Update
from streampac.pipeline.blocks import blocks, spread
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

    @property
    def window(self) -> Window:
        """After the montage: one row per update."""
        return self.screened.shown


@dataclass(frozen=True)
class _Block:
    """The findings on a few consecutive channels."""

    targets: list[dict[str, Target]]
    spectra: dict[int, tuple[Spectra, int]]


class HopAnalyzer:
    """The results are the same with or without a pool."""

    def __init__(self, plan: Plan, montage: Montage) -> None:
        self._plan = plan
        self._montage = montage
        self._screen = Screen(plan, montage)
        self._analyzer = Analyzer(plan)
        self._invalid = dict.fromkeys(plan.targets, INVALID_TARGET)

    def warm_up(self) -> None:
        self._screen.warm_up()
        self._analyzer.warm_up()

    def interrupt(self) -> None:
        """The next window does not follow on from the last."""

    def assess(self, window: Window, pool: Executor | None) -> Hop:
        channels = self._montage.channels
        screened = self._screen(window, pool)
        phase_sources = {
            name: self._analyzer.spectra(screened.signal[row : row + 1])
            for row, name in enumerate(self._montage.phase_channels, len(channels))
            if screened.qualities[row] == "ok"
        }
        slices = blocks(len(channels), self._plan.window_samples)
        found = spread(lambda rows: self._block(screened, rows, phase_sources), slices, pool)
        targets = [each for block in found for each in block.targets]
        updates = [
            Update(
                schema=SCHEMA,
                seq=window.seq,
                channel=channel,
                t=window.t,
                quality=screened.qualities[row],
                usable=round(screened.usable(row), 4),
                targets=targets[row],
                pairs=(),
                mapped=False,
            )
            for row, channel in enumerate(channels)
        ]
        spectra = {row: place for block in found for row, place in block.spectra.items()}
        return Hop(screened, updates, spectra)

    def complete(self, hop: Hop, rows: Sequence[int] | None, pool: Executor | None) -> list[Update]:
        updates = list(hop.updates)
        if not self._plan.settings.map:
            return updates

        def with_map(row: int) -> Update:
            pairs = self._analyzer.pairs(*hop.spectra[row]) if row in hop.spectra else ()
            return msgspec.structs.replace(updates[row], pairs=pairs, mapped=True)

        rows = range(len(updates)) if rows is None else rows
        for row, update in zip(rows, spread(with_map, rows, pool), strict=True):
            updates[row] = update
        return updates

    def _block(
        self, screened: Screened, rows: slice, phase_sources: Mapping[str, Spectra]
    ) -> _Block:
        samples, qualities = screened.signal[rows], screened.qualities[rows]
        targets = [dict(self._invalid) for _ in qualities]
        valid = [row for row, quality in enumerate(qualities) if quality == "ok"]
        if not valid:
            return _Block(targets, {})
        spectra = self._analyzer.spectra(samples if len(valid) == len(samples) else samples[valid])
        without_phase = {
            name: INVALID_TARGET
            for name, target in self._plan.targets.items()
            if target.phase_channel and target.phase_channel not in phase_sources
        }
        for row, found in zip(valid, self._analyzer.targets(spectra, phase_sources), strict=True):
            targets[row] = found | without_phase
        places = {rows.start + row: (spectra, index) for index, row in enumerate(valid)}
        return _Block(targets, places)
