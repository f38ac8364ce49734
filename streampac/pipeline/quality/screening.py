"""One window through the montage and the quality checks, to a signal that may be analysed.

Faults of the recording are found first, and then each channel's artefacts. What they spoil is left
out as holes. A channel is valid if enough remains, and then its holes are bridged.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from streampac.arrays import Bools, Causes, Floats, Ints
from streampac.messages import Quality
from streampac.pipeline.montage import AVERAGE, Montage, derive
from streampac.pipeline.quality import faults
from streampac.pipeline.quality.blinks_and_muscle import ArtefactDetector
from streampac.pipeline.quality.holes import ARTEFACT, OK, Bridger, judge, mark, runs
from streampac.pipeline.windows import Window, blocks, spread
from streampac.settings import Plan

_PULSE_MARGIN_S = 0.003
"""And half the pulse's length, for the tail that is too small to tell from signal."""
_ARTEFACT_MARGIN_S = 0.03
_MAINS_HARMONICS = 4


class Screened(NamedTuple):
    """Rows are the montage's channels, and then its phase channels."""

    shown: Window
    """The channels as they were recorded, faults and all."""
    derived: Floats
    """Those, and the phase channels."""
    qualities: list[Quality]
    usable: list[float]
    """The share of each row that is left."""
    mended: dict[int, Floats]
    """What is analysed in place of a row as it was recorded."""

    @property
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
        return self._replace(derived=self.derived - evoked, mended=mended)


class Screen:
    """Must see one source's windows in order. All that it keeps of them is their bridges."""

    def __init__(self, plan: Plan, montage: Montage) -> None:
        self._plan, self._settings, self._fs_hz = plan, plan.settings, float(plan.fs_hz)
        self._montage, self._is_plain = montage, montage.is_plain
        self._blocks = blocks(len(montage.derivations), plan.window_samples)
        slowest_hz = min(target.slow.low_hz for target in plan.targets.values())
        fastest_hz = max(target.fast.high_hz for target in plan.targets.values())
        scale = plan.settings.artefact_scale
        self._detector = ArtefactDetector(plan.fs_hz, scale, slowest_hz, fastest_hz)
        self._bridger = Bridger(plan.fs_hz, max([*plan.fast_hz, fastest_hz]))

    def __call__(
        self, window: Window, pool: Executor | None, then: Callable[[Screened, slice], None]
    ) -> Screened:
        """`then` is told of each block of rows that is finished, while that is in the cache."""
        derived, known = (window.samples, None) if self._is_plain else self._derive(window, pool)
        channels = derived[: len(self._montage.channels)]
        shown = Window(window.seq, window.t, channels, window.left_out, window.position)
        screened = Screened(shown, derived, ["ok"] * len(derived), [1] * len(derived), {})

        def screen(rows: slice) -> None:
            if known is None:
                causes = self._faults(derived[rows])
            else:  # Two electrodes that touch are sound alone, and flat as a pair.
                faults.mark_gaps_and_flats(derived[rows], self._fs_hz, causes := known[rows])
            if window.left_out is not None:
                np.maximum(causes, window.left_out, out=causes)
            self._screen_block(screened, rows, causes)
            then(screened, rows)

        spread(screen, self._blocks, pool)
        return screened

    def interrupt(self) -> None:
        """The next window does not follow on from the last."""
        self._bridger.forget()

    def _faults(self, rows: Floats) -> Causes:
        return faults.find_faults(rows, self._fs_hz)

    def _derive(self, window: Window, pool: Executor | None) -> tuple[Floats, Causes]:
        """The montage's rows and their faults, which are sought first: subtraction hides them."""
        raw, derivations = window.samples, self._montage.derivations
        own = np.concatenate(spread(self._faults, [raw[rows] for rows in blocks(*raw.shape)], pool))
        averaged = self._common_average(own, window.left_out)
        in_average = own[averaged].max(axis=0, initial=OK)
        causes = own[[each.row for each in derivations]]
        for each, out in zip(derivations, causes, strict=True):
            if each.minus is not None:
                np.maximum(out, in_average if each.minus == AVERAGE else own[each.minus], out=out)
        return derive(raw, derivations, averaged), causes

    def _common_average(self, causes: Causes, left_out: Causes | None) -> list[int]:
        """The rows that make it up.

        A fault that most rows share is a hole in it. A row with faults of its own stays out, unless
        most rows have some: then those that are mostly usable go in, with all their holes.
        """
        rows, has_faults = list(self._montage.averaged), causes.max(axis=1)
        if not (spoilt := [row for row in rows if has_faults[row]]):
            return rows
        holes = causes[spoilt] > 0
        shared = 2 * holes.sum(axis=0) > len(rows)
        if left_out is not None:
            shared |= left_out > 0
        own = np.zeros(len(causes))
        own[spoilt] = np.mean(holes & ~shared, axis=1)
        members = [row for row in rows if not own[row]]
        if 2 * len(members) <= len(rows):
            members = [row for row in rows if own[row] <= 1 - self._settings.min_usable]
        return members or rows

    def _screen_block(self, screened: Screened, rows: slice, causes: Causes) -> None:
        """Bridge the holes that are known, and then examine each row that seems to have more."""
        first, position, signals = rows.start, screened.shown.position, screened.derived[rows]
        spoilt: list[int] = []
        if np.count_nonzero(causes):
            spoilt = np.flatnonzero(causes.max(axis=1)).tolist()
            signals = _with_nan(signals, causes)
        if rate_hz := self._settings.stimulation_rate:
            both = zip(signals, causes, strict=True)
            signals = np.array([faults.without_lines(*each, self._fs_hz, rate_hz) for each in both])
            signals, spoilt = _with_nan(signals, causes), list(range(len(signals)))

        suspects = {index for index, _, _ in self._pulses(signals)}
        bridged = {}
        for index in spoilt:
            if (holes := self._judge(screened, first + index, causes[index])) is not None:
                self._bridger.bridge(first + index, signals[index], holes, position)
                bridged[index], screened.mended[first + index] = holes, signals[index]
        for index in suspects.union(self._detector.rows_with_any(signals)):
            if screened.qualities[first + index] == "ok":
                self._examine(screened, first + index, signals[index], causes[index])
                bridged.pop(index, None)
        for index, holes in bridged.items():
            self._bridger.keep(first + index, signals[index], holes, position)

    def _examine(self, screened: Screened, row: int, signal: Floats, causes: Causes) -> None:
        """Leave out pulses, then artefacts' own extents, then whole segments that stand out."""
        fs_hz, position = self._fs_hz, screened.shown.position
        # Strong mains would hide where artefacts end. It goes back in, as it is not ours to remove.
        hum: Floats | float = 0.0
        if mains_hz := self._detector.strong_mains_hz(signal):
            hum = faults.fit_lines(signal, causes == OK, fs_hz, mains_hz, _MAINS_HARMONICS)
        quiet = signal - hum
        for _, start, stop in self._pulses(_with_nan(quiet, causes)[None]):
            tail = (stop - start) // 2
            mark(causes, start, stop + tail, ARTEFACT, math.ceil(_PULSE_MARGIN_S * fs_hz))
        for attempt in ("narrow", "whole", "done"):
            if (holes := self._judge(screened, row, causes)) is None:
                return
            self._bridger.bridge(row, bridged := _with_nan(quiet, causes), holes, position)
            narrow = attempt == "narrow"
            if attempt == "done" or (found := self._detector.find(bridged, narrow=narrow)) is None:
                if len(holes):
                    self._bridger.keep(row, bridged, holes, position)
                    screened.mended[row] = bridged + hum
                return
            for start, stop in runs(found).tolist():
                mark(causes, start, stop, ARTEFACT, math.ceil(_ARTEFACT_MARGIN_S * fs_hz))

    def _pulses(self, rows: Floats) -> list[tuple[int, int, int]]:
        return faults.find_pulses(rows, self._fs_hz, float(self._settings.artefact_scale))

    def _judge(self, screened: Screened, row: int, causes: Causes) -> Ints | None:
        """Note the row's quality and what is left out. If it is valid, give its holes' edges."""
        n_left_out = int(np.count_nonzero(holes := causes.astype(np.bool_)))
        screened.qualities[row] = quality = judge(causes, n_left_out, self._plan)
        # Without the newer fields windows are strict, so only invalid ones have holes.
        if n_left_out and self._plan.has_newer_fields:
            screened.holes[row] = holes
            screened.usable[row] = math.floor(1e4 * (1 - n_left_out / holes.size)) / 1e4
        return runs(holes) if quality == "ok" else None


def _with_nan(samples: Floats, causes: Causes) -> Floats:
    copied = samples.copy()
    copied[causes > 0] = np.nan
    return copied
