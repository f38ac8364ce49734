"""One window through the montage and the quality checks, to a signal that may be analysed.

Faults of the recording are found first, and then each channel's artefacts. What they spoil is left
out as holes. A channel is valid if enough remains, and then its holes are bridged.
"""

import functools
import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streampac.arrays import Bools, Causes, Floats, Ints
from streampac.kernels import kernel
from streampac.messages import Quality
from streampac.pipeline.blocks import blocks, spread
from streampac.pipeline.montage import AVERAGE, Derivation, Montage, derive
from streampac.pipeline.quality.blinks_and_muscle import ArtefactDetector, narrow_down, to_samples
from streampac.pipeline.quality.bridging import Bridger
from streampac.pipeline.quality.faults import find_faults
from streampac.pipeline.quality.holes import ARTEFACT, FLAT, judge, mark, merged, runs
from streampac.pipeline.quality.stimulation import find_pulses, fit_lines, without_stimulation
from streampac.pipeline.windows import Window
from streampac.settings import Plan

_PULSE_MARGIN_S = 0.003
"""And half the pulse's length, for the tail that is too small to tell from signal."""
_ARTEFACT_MARGIN_S = 0.03
_MAINS_HARMONICS = 4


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


class _Outcome(NamedTuple):
    """For one row."""

    quality: Quality
    causes: Causes | None
    """All that is left out."""
    signal: Floats | None
    """The samples to analyse, if they are not those that were recorded."""


class Screen:
    """Must see one source's windows in order. All that it keeps of them is their bridges."""

    def __init__(self, plan: Plan, montage: Montage) -> None:
        self._plan, self._settings, self._fs_hz = plan, plan.settings, float(plan.fs_hz)
        self._montage = montage
        self._derivations = [*montage.channels.values(), *montage.phase_channels.values()]
        targets = plan.targets.values()
        bands_hz = min(t.slow.low_hz for t in targets), max(t.fast.high_hz for t in targets)
        self._detector = ArtefactDetector(plan.fs_hz, plan.settings.artefact_scale, bands_hz)
        self._bridger = Bridger(plan.fs_hz, max([*plan.fast_hz, bands_hz[1]]))

    def __call__(self, window: Window, pool: Executor | None) -> Screened:
        # Faults are sought before the montage, as a subtraction would hide them.
        raw = window.samples
        found = spread(lambda rows: find_faults(raw[rows], self._fs_hz), blocks(*raw.shape), pool)
        faults = [each for block in found for each in block]
        averaged, in_average = self._common_average(faults, window.left_out)
        derived = derive(raw, self._derivations, averaged)

        def known(derivation: Derivation) -> Causes | None:
            shared = in_average if derivation.minus == AVERAGE else None
            return merged(window.left_out, shared, *[faults[each] for each in derivation.rows])

        def screen(rows: slice) -> list[_Outcome]:
            causes = list(map(known, self._derivations[rows]))
            return self._screen_block(rows.start, derived[rows], causes, window.position)

        done = [each for block in spread(screen, blocks(*derived.shape), pool) for each in block]
        holes = {row: each.causes > 0 for row, each in enumerate(done) if each.causes is not None}
        mended = {row: each.signal for row, each in enumerate(done) if each.signal is not None}
        if not self._plan.has_newer_fields:
            holes = {}  # Windows are strict then, so only invalid ones have any.
        shown = replace(window, samples=derived[: len(self._montage.channels)], holes=holes)
        return Screened(shown, derived, [each.quality for each in done], mended)

    def interrupt(self) -> None:
        """The next window does not follow on from the last."""
        self._bridger.forget()

    def _screen_block(
        self, first_row: int, recorded: Floats, known: list[Causes | None], position: int
    ) -> list[_Outcome]:
        """Bridge the holes that are `known`, and then examine each row that seems to have more."""
        signals = _with_nan(recorded, known)
        for index in _constant_rows(signals).nonzero()[0].tolist():
            # Two electrodes that touch are sound alone, and flat as a pair.
            known[index] = flat = _or_zeros(known[index], signals.shape[1])
            flat[flat == 0] = FLAT
        if rate_hz := self._settings.stimulation_rate:
            filled = [_or_zeros(causes, signals.shape[1]) for causes in known]
            both = zip(signals, filled, strict=True)
            signals = np.array([without_stimulation(*each, self._fs_hz, rate_hz) for each in both])
            known = [causes if causes.any() else None for causes in filled]
            signals = _with_nan(signals, known)

        with_pulses = self._pulses(signals)[:, 0]
        qualities = list(map(self._judge, known))
        holes: dict[int, Ints] = {}
        for index, causes in enumerate(known):
            if causes is not None and qualities[index] == "ok":
                holes[index] = runs(causes > 0)
                self._bridger.bridge(first_row + index, signals[index], holes[index], position)
        suspect = self._detector.finds_any(signals)
        suspect[with_pulses] = True

        outcomes = []
        for index, (quality, causes) in enumerate(zip(qualities, known, strict=True)):
            row, signal = first_row + index, signals[index]
            if quality == "ok" and suspect[index]:
                outcomes.append(self._examine(row, signal, causes, position))
                continue
            if index in holes:
                self._bridger.keep(row, signal, holes[index], position)
            outcomes.append(_Outcome(quality, causes, None if signals is recorded else signal))
        return outcomes

    def _examine(self, row: int, signal: Floats, known: Causes | None, position: int) -> _Outcome:
        """Leave out pulses, then artefacts' own extents, then whole segments that stand out."""
        fs_hz, causes = self._fs_hz, _or_zeros(known, signal.size)
        # Strong mains would hide where artefacts end. It goes back in, as it is not ours to remove.
        hum: Floats | float = 0.0
        if mains_hz := self._detector.strong_mains_hz(signal):
            hum = fit_lines(signal, causes == 0, fs_hz, mains_hz, _MAINS_HARMONICS)
        quiet = signal - hum
        for _, start, stop in self._pulses(np.where(causes, np.nan, quiet)[None]).tolist():
            tail = (stop - start) // 2
            mark(causes, start, stop + tail, ARTEFACT, math.ceil(_PULSE_MARGIN_S * fs_hz))
        for attempt in ("narrow", "whole", "done"):
            if (quality := self._judge(causes)) != "ok":
                return _Outcome(quality, causes, None)
            bridged, holes = np.where(causes, np.nan, quiet), runs(causes > 0)
            self._bridger.bridge(row, bridged, holes, position)
            if attempt == "done" or not (found := self._detector(bridged)):
                break
            for start, stop in runs(self._artefacts(bridged, *found, narrow=attempt == "narrow")):
                mark(causes, start, stop, ARTEFACT, math.ceil(_ARTEFACT_MARGIN_S * fs_hz))
        if not holes.size:
            return _Outcome("ok", None, signal)
        self._bridger.keep(row, bridged, holes, position)
        return _Outcome("ok", causes, bridged + hum)

    def _pulses(self, rows: Floats) -> Ints:
        return find_pulses(rows, self._fs_hz, self._settings.artefact_scale)

    def _artefacts(self, samples: Floats, slow: Bools, fast: Bools, *, narrow: bool) -> Bools:
        segment = self._detector.segment_samples
        if narrow:
            return narrow_down(samples, self._fs_hz, slow, fast, segment)
        slow[[0, -1]] = slow[[1, -2]]  # The outermost segments show only in their neighbours' bend.
        return to_samples(slow | fast, segment, samples.size)

    def _judge(self, causes: Causes | None) -> Quality:
        if causes is None:
            return "ok"
        return judge(causes, self._fs_hz, self._settings.min_usable, is_current=self._plan.is_live)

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
            most = 1 - self._settings.min_usable
            members = tuple(row for row in rows if own.get(row, 0) <= most) or rows
        return members, merged(*(faults[row] for row in members))


def _with_nan(rows: Floats, known: Sequence[Causes | None]) -> Floats:
    """A copy with NaN in the holes, or the rows themselves if there are none."""
    if all(causes is None for causes in known):
        return rows
    rows = rows.copy()
    for samples, causes in zip(rows, known, strict=True):
        if causes is not None:
            samples[causes > 0] = np.nan
    return rows


def _or_zeros(causes: Causes | None, n_samples: int) -> Causes:
    return np.zeros(n_samples, dtype=np.uint8) if causes is None else causes


@kernel
def _constant_rows(rows: Floats) -> Bools:
    """Those in which all that is not NaN is one value."""
    constant = np.ones(len(rows), dtype=np.bool_)
    for row in range(len(rows)):
        first = math.nan
        for value in rows[row]:
            first = value if math.isnan(first) else first
            if value < first or value > first:
                constant[row] = False
                break
    return constant
