"""One window through montage, quality and coupling, a block of channels at a time."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import TypeVar

import msgspec
import numpy as np

from streampac.arrays import Floats
from streampac.coupling.analyzer import Analyzer
from streampac.coupling.spectra import Spectra
from streampac.messages import INVALID_TARGET, SCHEMA, Quality, Target, Update
from streampac.pipeline.montage.derivations import Montage
from streampac.pipeline.montage.referencing import RawWindow
from streampac.pipeline.quality.artefacts import ArtefactDetector
from streampac.pipeline.quality.faults import find_faults
from streampac.pipeline.windows.window import Window
from streampac.settings import Plan

_BLOCK_SAMPLES = 131_072
"""A block of channels is about 1 MB, so that it stays in cache from one step to the next."""

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Hop:
    """A window's targets, and what its maps will be computed from."""

    window: Window
    """After the montage: one row per update."""
    updates: list[Update]
    spectra: dict[int, tuple[Spectra, int]]
    """For each row that can have a map: its block's spectra, and its row there."""


@dataclass(frozen=True)
class _Block:
    """The findings on a few consecutive channels."""

    qualities: list[Quality]
    targets: list[dict[str, Target]]
    spectra: dict[int, tuple[Spectra, int]]


class HopAnalyzer:
    """Keeps nothing from one window to the next. The blocks are the same with or without a pool."""

    def __init__(self, plan: Plan, montage: Montage) -> None:
        self._plan = plan
        self._montage = montage
        self._derivations = list(montage.channels.values())
        self._analyzer = Analyzer(plan)
        self._has_artefact = ArtefactDetector(plan.fs_hz)
        self._invalid = dict.fromkeys(plan.targets, INVALID_TARGET)

    def warm_up(self) -> None:
        noise = np.random.default_rng(0).standard_normal((1, self._plan.window_samples))
        self._qualities(noise, find_faults(noise, self._plan.fs_hz))
        self._analyzer.warm_up()

    def assess(self, window: Window, pool: Executor | None) -> Hop:
        n_channels = len(self._derivations)
        raw = self._raw(window, pool)
        subtracts = self._montage.subtracts
        samples = window.samples[:n_channels]
        if subtracts:
            samples = np.empty((n_channels, self._plan.window_samples))
        phase_sources = self._phase_sources(raw)

        def assess_block(rows: slice) -> _Block:
            if subtracts:
                faults = raw.derive(self._derivations[rows], samples[rows])
            else:
                faults = raw.faults[rows]
            return self._block(samples[rows], faults, rows.start, phase_sources)

        blocks = _map(assess_block, self._slices(n_channels), pool)
        found = [pair for b in blocks for pair in zip(b.qualities, b.targets, strict=True)]
        updates = [
            Update(
                schema=SCHEMA,
                seq=window.seq,
                channel=channel,
                t=window.t,
                quality=quality,
                targets=targets,
                pairs=(),
                mapped=False,
            )
            for channel, (quality, targets) in zip(self._montage.channels, found, strict=True)
        ]
        spectra = {row: place for block in blocks for row, place in block.spectra.items()}
        return Hop(replace(window, samples=samples), updates, spectra)

    def complete(self, hop: Hop, rows: Sequence[int] | None, pool: Executor | None) -> list[Update]:
        updates = list(hop.updates)
        if not self._plan.settings.map:
            return updates

        def with_map(row: int) -> Update:
            pairs = self._analyzer.pairs(*hop.spectra[row]) if row in hop.spectra else ()
            return msgspec.structs.replace(updates[row], pairs=pairs, mapped=True)

        rows = range(len(updates)) if rows is None else rows
        for row, update in zip(rows, _map(with_map, rows, pool), strict=True):
            updates[row] = update
        return updates

    def _slices(self, n_rows: int) -> list[slice]:
        size = max(1, _BLOCK_SAMPLES // self._plan.window_samples)
        return [slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size)]

    def _raw(self, window: Window, pool: Executor | None) -> RawWindow:
        """Faults are sought before the montage, as a subtraction would hide them."""
        samples = window.samples
        faults: list[Quality] = ["gap"] * len(samples)
        if not window.spans_gap:
            blocks = [samples[rows] for rows in self._slices(len(samples))]
            found = _map(lambda block: find_faults(block, self._plan.fs_hz), blocks, pool)
            faults = [fault for block in found for fault in block]
        return RawWindow(samples, faults, self._montage.averaged)

    def _phase_sources(self, raw: RawWindow) -> dict[str, Spectra]:
        """The spectra of those phase channels whose quality is `ok`."""
        channels = self._montage.phase_channels
        samples = np.empty((len(channels), self._plan.window_samples))
        qualities = self._qualities(samples, raw.derive(channels.values(), samples))
        return {
            name: self._analyzer.spectra(samples[row : row + 1])
            for row, name in enumerate(channels)
            if qualities[row] == "ok"
        }

    def _qualities(self, samples: Floats, faults: list[Quality]) -> list[Quality]:
        return [
            "artefact" if fault == "ok" and self._has_artefact(row) else fault
            for row, fault in zip(samples, faults, strict=True)
        ]

    def _block(
        self,
        samples: Floats,
        faults: list[Quality],
        first_row: int,
        phase_sources: Mapping[str, Spectra],
    ) -> _Block:
        qualities = self._qualities(samples, faults)
        targets = [dict(self._invalid) for _ in qualities]
        valid = [row for row, quality in enumerate(qualities) if quality == "ok"]
        if not valid:
            return _Block(qualities, targets, {})
        spectra = self._analyzer.spectra(samples if len(valid) == len(samples) else samples[valid])
        without_phase = {
            name: INVALID_TARGET
            for name, target in self._plan.targets.items()
            if target.phase_channel and target.phase_channel not in phase_sources
        }
        for row, found in zip(valid, self._analyzer.targets(spectra, phase_sources), strict=True):
            targets[row] = found | without_phase
        places = {first_row + row: (spectra, index) for index, row in enumerate(valid)}
        return _Block(qualities, targets, places if self._plan.settings.map else {})


def _map(
    function: Callable[[_Item], _Result], items: Sequence[_Item], pool: Executor | None
) -> list[_Result]:
    return list(pool.map(function, items) if pool and len(items) > 1 else map(function, items))
