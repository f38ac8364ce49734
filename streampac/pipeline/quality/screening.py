"""One window through the montage and the quality checks, to a signal that may be analysed.

Faults of the recording are found first, and then each channel's artefacts. What they spoil is left
out as holes. A channel is valid if enough remains, and then its holes are bridged.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from streampac.arrays import Bools, Causes, Floats
from streampac.messages import Quality
from streampac.pipeline.montage import AVERAGE, Montage, derive
from streampac.pipeline.quality import faults
from streampac.pipeline.quality.blinks_and_muscle import ArtefactDetector
from streampac.pipeline.quality.holes import (
    ARTEFACT,
    OK,
    QUALITIES,
    Bridger,
    judge,
    mark,
    runs,
    with_nan,
)
from streampac.pipeline.windows import Window, blocks, spread
from streampac.settings import Plan

_PULSE_MARGIN_S = 0.003
"""And half the pulse's length, for the tail that is too small to tell from signal."""
_ARTEFACT_MARGIN_S = 0.03
_MAINS_HARMONICS = 4
_ONE_ROW = np.ones(1, dtype=np.bool_)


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
        shape = len(montage.derivations), plan.window_samples
        self._blocks = blocks(*shape)
        slowest_hz = min(target.slow.low_hz for target in plan.targets.values())
        fastest_hz = max(target.fast.high_hz for target in plan.targets.values())
        scale = plan.settings.artefact_scale
        self._detector = ArtefactDetector(plan.fs_hz, scale, slowest_hz, fastest_hz)
        self._bridger = Bridger(shape, plan.fs_hz, max([*plan.fast_hz, fastest_hz]))

    def __call__(
        self, window: Window, pool: Executor | None, then: Callable[[slice, Floats], None]
    ) -> Screened:
        """`then` gets each run of valid rows with their signal, while that is in the cache."""
        derived, known = (window.samples, None) if self._is_plain else self._derive(window, pool)
        channels = derived[: len(self._montage.channels)]
        shown = Window(window.seq, window.t, channels, window.left_out, window.position)
        screened = Screened(shown, derived, ["ok"] * len(derived), [1] * len(derived), {})

        def screen(rows: slice) -> None:
            causes = self._faults(derived[rows]) if known is None else known[rows]
            if window.left_out is not None:
                np.maximum(causes, window.left_out, out=causes)
            signals = self._screen_block(screened, rows, causes)
            is_valid = [quality == "ok" for quality in screened.qualities[rows]]
            for start, stop in [(0, len(signals))] if all(is_valid) else runs(np.array(is_valid)):
                then(slice(rows.start + start, rows.start + stop), signals[start:stop])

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
        rows = np.array(self._montage.averaged, dtype=np.int64)
        if not (holes := causes[rows] > 0).any():
            return list(self._montage.averaged)
        shared = 2 * holes.sum(axis=0) > len(rows)
        if left_out is not None:
            shared |= left_out > 0
        own = np.mean(holes & ~shared, axis=1)
        members = rows[own == 0]
        if 2 * len(members) <= len(rows):
            members = rows[own <= 1 - self._settings.min_usable]
        return list(members.tolist() or self._montage.averaged)

    def _screen_block(self, screened: Screened, rows: slice, causes: Causes) -> Floats:
        """Bridge the holes that are known, and then examine each row that seems to have more.

        This fills in these rows of `screened`, and gives their signals.
        """
        first, position = rows.start, screened.shown.position
        signals = recorded = screened.derived[rows]
        has_holes = faults.mark_constant_rows(recorded, causes)
        if rate_hz := self._settings.stimulation_rate:
            both = zip(with_nan(recorded, causes > 0), causes, strict=True)
            signals = np.array([faults.without_lines(*each, self._fs_hz, rate_hz) for each in both])
            has_holes = bool(causes.any())
        if has_holes:
            signals, suspects = self._bridge(first, signals, causes, position)
        else:
            suspects = {row for row, _, _ in self._pulses(signals)}
            suspects.update(self._detector.rows_with_any(signals))
        if suspects and signals is recorded:
            signals = recorded.copy()
        for row in suspects:
            self._examine(first + row, signals[row : row + 1], causes[row : row + 1], position)
        if signals is not recorded:
            screened.mended.update(enumerate(signals, first))
            self._note_holes(screened, first, causes)
        return signals

    def _bridge(
        self, first: int, rows: Floats, causes: Causes, position: int
    ) -> tuple[Floats, set[int]]:
        """A copy with the valid rows bridged, and those of them that seem to have more holes."""
        signals, judged = with_nan(rows, holes := causes > 0), self._judge(causes)
        suspects = {row for row, _, _ in self._pulses(signals)}
        chosen = np.array([cause == OK and n_left_out > 0 for cause, n_left_out in judged])
        self._bridger.bridge(first, signals, holes, chosen, position)
        suspects.update(self._detector.rows_with_any(signals))
        chosen[list(suspects)] = False  # Their bridges may yet change.
        self._bridger.keep(first, signals, holes, chosen, position)
        return signals, {row for row in suspects if judged[row][0] == OK}

    def _note_holes(self, screened: Screened, first: int, causes: Causes) -> None:
        both = zip(causes > 0, self._judge(causes), strict=True)
        for row, (holes, (cause, n_left_out)) in enumerate(both, first):
            screened.qualities[row] = QUALITIES[cause]
            # Without the newer fields windows are strict, so only invalid ones have holes.
            if n_left_out and self._plan.has_newer_fields:
                screened.holes[row] = holes
                screened.usable[row] = math.floor(1e4 * (1 - n_left_out / holes.size)) / 1e4

    def _examine(self, row: int, signals: Floats, causes: Causes, position: int) -> None:
        """Leave out pulses, then artefacts' own extents, then whole segments that stand out.

        `signals` and `causes` hold this one row, and are changed in place.
        """
        fs_hz = self._fs_hz
        # Strong mains would hide where artefacts end. It goes back in, as it is not ours to remove.
        hum: Floats | float = 0.0
        if mains_hz := self._detector.strong_mains_hz(signals[0]):
            hum = faults.fit_lines(signals[0], causes[0] == OK, fs_hz, mains_hz, _MAINS_HARMONICS)
        quiet = signals - hum
        for _, start, stop in self._pulses(with_nan(quiet, causes > 0)):
            tail = (stop - start) // 2
            mark(causes[0], start, stop + tail, ARTEFACT, math.ceil(_PULSE_MARGIN_S * fs_hz))
        for attempt in ("narrow", "whole", "done"):
            ((cause, n_left_out),) = self._judge(causes)
            if cause != OK:
                return
            bridged = with_nan(quiet, holes := causes > 0)
            self._bridger.bridge(row, bridged, holes, _ONE_ROW, position)
            if attempt == "done":
                break
            if (found := self._detector.find(bridged[0], narrow=attempt == "narrow")) is None:
                break
            for start, stop in runs(found).tolist():
                mark(causes[0], start, stop, ARTEFACT, math.ceil(_ARTEFACT_MARGIN_S * fs_hz))
        if n_left_out:
            self._bridger.keep(row, bridged, holes, _ONE_ROW, position)
            signals[:] = bridged + hum

    def _pulses(self, rows: Floats) -> list[tuple[int, int, int]]:
        return faults.find_pulses(rows, self._fs_hz, self._settings.artefact_scale)

    def _judge(self, causes: Causes) -> list[tuple[int, int]]:
        return judge(causes, self._fs_hz, float(self._settings.min_usable), self._plan.is_live)
