"""One window through the montage and the quality checks, to a signal that may be analysed."""

import functools
import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from streampac.arrays import Bools, Causes, Floats
from streampac.messages import Quality
from streampac.pipeline.blocks import blocks, spread
from streampac.pipeline.montage.derivations import AVERAGE, Derivation, Montage
from streampac.pipeline.montage.referencing import derive
from streampac.pipeline.quality.channel import ChannelScreen, Outcome
from streampac.pipeline.quality.faults import find_faults
from streampac.pipeline.quality.holes import merged
from streampac.pipeline.windows.window import Window
from streampac.settings import Plan


@dataclass(frozen=True)
class Screened:
    """Rows are the montage's channels, and then its phase channels."""

    shown: Window
    """The channels as they were recorded, faults and all."""
    derived: Floats
    """Those, and the phase channels."""
    qualities: list[Quality]
    mended: dict[int, Floats]
    """What is analysed in place of a row as it was recorded."""

    @functools.cached_property
    def valid(self) -> Bools:
        return np.array([quality == "ok" for quality in self.qualities])

    @property
    def holes(self) -> dict[int, Bools]:
        """The samples that were left out, for each row that has any."""
        return self.shown.holes

    def signal(self, rows: Sequence[int]) -> Floats:
        """For ascending rows that are `ok`. Every hole is bridged by uncoupled signal."""
        if rows[-1] - rows[0] + 1 == len(rows) and self.mended.keys().isdisjoint(rows):
            return self.derived[rows[0] : rows[-1] + 1]
        return np.array([self.mended.get(row, self.derived[row]) for row in rows])

    def minus(self, evoked: Floats) -> "Screened":
        """With the same holes and qualities, and a row of `evoked` taken from each row."""
        mended = {row: signal - evoked[row] for row, signal in self.mended.items()}
        return replace(self, derived=self.derived - evoked, mended=mended)

    def usable(self, row: int) -> float:
        if (holes := self.holes.get(row)) is None:
            return 1
        return math.floor(1e4 * (1 - int(np.count_nonzero(holes)) / holes.size)) / 1e4


class Screen:
    """Keeps nothing from one window to the next."""

    def __init__(self, plan: Plan, montage: Montage) -> None:
        self._plan = plan
        self._montage = montage
        self._derivations = [*montage.channels.values(), *montage.phase_channels.values()]
        self._channel = ChannelScreen(plan)

    def __call__(self, window: Window, pool: Executor | None) -> Screened:
        n_channels, fs_hz = len(self._montage.channels), float(self._plan.fs_hz)
        # Faults are sought before the montage, as a subtraction would hide them.
        raw = window.samples
        found = spread(lambda rows: find_faults(raw[rows], fs_hz), blocks(*raw.shape), pool)
        faults = [each for block in found for each in block]
        averaged, in_average = self._common_average(faults, window.left_out)
        derived = derive(raw, self._derivations, averaged)

        def known(derivation: Derivation) -> Causes | None:
            shared = in_average if derivation.minus == AVERAGE else None
            return merged(window.left_out, shared, *[faults[each] for each in derivation.rows])

        def screen(rows: slice) -> list[Outcome]:
            causes = list(map(known, self._derivations[rows]))
            return self._channel(derived[rows], causes, window.position)

        done = [each for block in spread(screen, blocks(*derived.shape), pool) for each in block]
        holes = {row: each.causes > 0 for row, each in enumerate(done) if each.causes is not None}
        mended = {row: each.signal for row, each in enumerate(done) if each.signal is not None}
        if not self._plan.has_newer_fields:
            holes = {}  # Windows are strict then, so only invalid ones have any.
        shown = replace(window, samples=derived[:n_channels], holes=holes)
        return Screened(shown, derived, [each.quality for each in done], mended)

    def _common_average(
        self, faults: list[Causes | None], left_out: Causes | None
    ) -> tuple[tuple[int, ...], Causes | None]:
        """The rows that make it up, and its holes.

        A fault that most rows share is a hole in it. A row with faults of its own stays out, unless
        most rows have some: then those that are mostly usable go in, with all their holes.
        """
        rows = self._montage.averaged
        spoilt = {row: causes > 0 for row in rows if (causes := faults[row]) is not None}
        if not spoilt:
            return rows, None
        shared = 2 * np.sum(list(spoilt.values()), axis=0) > len(rows)
        if left_out is not None:
            shared |= left_out > 0
        own = {row: float(np.mean(holes & ~shared)) for row, holes in spoilt.items()}
        members = tuple(row for row in rows if not own.get(row))
        if 2 * len(members) <= len(rows):
            most = 1 - self._plan.settings.min_usable
            members = tuple(row for row in rows if own.get(row, 0) <= most) or rows
        return members, merged(*(faults[row] for row in members))
