"""One window through the montage and the quality checks, to a signal that may be analysed."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from streampac.arrays import Bools, Causes, Floats
from streampac.messages import Quality
from streampac.pipeline.blocks import blocks, spread
from streampac.pipeline.montage.derivations import AVERAGE, Montage
from streampac.pipeline.montage.referencing import derive
from streampac.pipeline.quality import released
from streampac.pipeline.quality.channel import ChannelScreen
from streampac.pipeline.quality.faults import find_faults
from streampac.pipeline.quality.holes import merged
from streampac.pipeline.windows.window import Window
from streampac.settings import Plan


@dataclass(frozen=True)
class Screened:
    """Rows are the montage's channels, and then its phase channels."""

    shown: Window
    """The channels as they were recorded, faults and all."""
    signal: Floats
    """What may be analysed. In rows that are `ok`, every hole is bridged by uncoupled signal."""
    qualities: list[Quality]
    holes: dict[int, Bools]
    """The samples that were left out, for each row that has any."""

    def usable(self, row: int) -> float:
        if row not in self.holes:
            return 1
        return (
            math.floor(1e4 * (1 - int(np.count_nonzero(self.holes[row])) / self.signal.shape[1]))
            / 1e4
        )


class Screen:
    """Keeps nothing from one window to the next."""

    def __init__(self, plan: Plan, montage: Montage) -> None:
        self._plan = plan
        self._montage = montage
        self._derivations = [*montage.channels.values(), *montage.phase_channels.values()]
        self._channel = ChannelScreen(plan)

    def warm_up(self) -> None:
        self._channel.warm_up()
        if self._plan.settings.rules == 1:
            released.warm_up(float(self._plan.fs_hz))

    def __call__(self, window: Window, pool: Executor | None) -> Screened:
        n_channels, fs_hz = len(self._montage.channels), float(self._plan.fs_hz)
        if self._plan.settings.rules == 1:
            averaged, detector = self._montage.averaged, self._channel.detector
            signal, qualities = released.screen(
                window, self._derivations, averaged, fs_hz, detector
            )
            return Screened(replace(window, samples=signal[:n_channels]), signal, qualities, {})

        # Faults are sought before the montage, as a subtraction would hide them.
        raw = window.samples
        found = spread(
            lambda rows: [find_faults(samples, fs_hz) for samples in raw[rows]],
            blocks(*raw.shape),
            pool,
        )
        faults = [each for block in found for each in block]
        averaged, in_average = self._common_average(faults, window.left_out)
        derived = derive(raw, self._derivations, averaged)

        def screen_row(row: int) -> tuple[Quality, Causes | None, Floats | None]:
            derivation = self._derivations[row]
            shared = in_average if derivation.minus == AVERAGE else None
            causes = merged(window.left_out, shared, *(faults[each] for each in derivation.rows))
            return self._channel(derived[row], causes, window.position)

        done = spread(
            lambda rows: list(map(screen_row, range(rows.start, rows.stop))),
            blocks(*derived.shape),
            pool,
        )
        signal, qualities, holes = derived, [], {}
        for row, (quality, causes, mended) in enumerate(each for block in done for each in block):
            qualities.append(quality)
            if causes is not None:
                holes[row] = causes > 0
            if mended is not None:
                signal = derived.copy() if signal is derived else signal
                signal[row] = mended
        shown = replace(window, samples=derived[:n_channels], holes=holes)
        return Screened(shown, signal, qualities, holes)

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
