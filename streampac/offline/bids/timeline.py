"""A run's stamped samples on the even grids that BIDS needs, with room left for what was lost."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.ndimage import minimum_filter1d

from streampac.arrays import Floats
from streampac.sources.files.rate import measure_rate
from streampac.stored.runs import Segment, layout
from streampac.stream import StreamInfo

LONGEST_FILLED_S = 60.0

_PIECE_VALUES = 2**20
_ANCHORS_HZ = 250
_LONGEST_BURST_S = 1.5
_LARGEST_STEP_BACK_S = 0.1
_CLOCK_CORRECTION_S = 0.0015


@dataclass(frozen=True)
class Stretch:
    """Samples of a segment, from `start` up to `stop`, between which none was lost."""

    segment: Segment
    start: int
    stop: int
    position: int
    """Of the first, in its take."""

    @property
    def end(self) -> int:
        return self.position + self.stop - self.start

    def pieces(self) -> Iterator[Floats]:
        step = max(1, _PIECE_VALUES // len(self.segment.info.labels))
        for start in range(self.start, self.stop, step):
            yield self.segment.read(start, min(start + step, self.stop)).samples


@dataclass
class Take:
    """Stretches of one rate and one set of channels, with only short gaps between them."""

    info: StreamInfo
    stretches: list[Stretch] = field(default_factory=list)

    @property
    def n_samples(self) -> int:
        return self.stretches[-1].end

    @cached_property
    def anchors(self) -> tuple[Floats, Floats]:
        """Times that never step back, and their positions. Events are placed between them."""
        stride = max(1, int(self.info.fs_hz / _ANCHORS_HZ))
        step = stride * (_PIECE_VALUES // stride)
        times_s, positions = [], []
        for stretch in self.stretches:
            for start in range(stretch.start, stretch.stop, step):
                piece_s = stamps_s(stretch.segment, start, min(start + step, stretch.stop))
                kept = np.append(np.arange(0, len(piece_s), stride), len(piece_s) - 1)
                times_s.append(piece_s[kept])
                positions.append(kept + float(stretch.position + start - stretch.start))
        return np.fmax.accumulate(np.concatenate(times_s)), np.concatenate(positions)


def find_takes(segments: Sequence[Segment]) -> list[Take]:
    """Another layout, a long gap or a clock that jumps back begins a new one."""
    takes: list[Take] = []
    for segment in segments:
        info = segment.info
        gaps = {0: 0.0, **_gaps_s(segment)}
        if takes:
            last = takes[-1].stretches[-1]
            step_s = stamps_s(segment, 0, 1) - stamps_s(last.segment, last.stop - 1, last.stop)
            gaps[0] = float(step_s[0]) - 1 / info.fs_hz
        for start, stop in pairwise([*sorted(gaps), segment.n_samples]):
            is_alike = takes and _layout(takes[-1].info) == _layout(info)
            if is_alike and -_LARGEST_STEP_BACK_S <= gaps[start] <= LONGEST_FILLED_S:
                position = takes[-1].n_samples + max(0, round(gaps[start] * info.fs_hz))
            else:
                takes.append(Take(info))
                position = 0
            takes[-1].stretches.append(Stretch(segment, start, stop, position))
    return takes


def stamps_s(segment: Segment, start: int, stop: int) -> Floats:
    """Without reading the samples."""
    file, offset = (
        segment.folder / layout.times_file(segment.number),
        start * layout.SAMPLE_TYPE.itemsize,
    )
    return np.fromfile(file, layout.SAMPLE_TYPE, stop - start, offset=offset)


def _layout(info: StreamInfo) -> tuple[float, tuple[str, ...]]:
    return info.fs_hz, info.labels


def _gaps_s(segment: Segment) -> dict[int, float]:
    """The time that was lost before a sample, by that sample."""
    fs_hz = segment.info.fs_hz
    reach = max(2, round(_LONGEST_BURST_S * fs_hz))
    gaps_s: dict[int, float] = {}
    for start in range(0, segment.n_samples, _PIECE_VALUES):
        first, stop = max(0, start - 2 * reach), start + _PIECE_VALUES
        times_s = stamps_s(segment, first, min(stop + 2 * reach, segment.n_samples))
        true_hz = measure_rate(times_s) or fs_hz  # A source slower than it says loses nothing.
        found = _lasting_steps_s(times_s, true_hz, reach).items()
        gaps_s |= {first + i: gap_s for i, gap_s in found if start <= first + i < stop}
    return gaps_s


def _lasting_steps_s(times_s: Floats, fs_hz: float, reach: int) -> dict[int, float]:
    """Jitter makes stamps late and gives it back. After a loss, even the earliest stay late."""
    steps_s = np.diff(times_s) - 1 / fs_hz
    is_jump = ~(np.abs(steps_s) <= _LONGEST_BURST_S)
    found = {int(i) + 1: float(steps_s[i]) for i in np.flatnonzero(is_jump)}
    if is_jump.all():
        return found
    steps_s[is_jump] = 0
    lateness_s = np.concatenate([[0], np.cumsum(steps_s)])
    floor_s = minimum_filter1d(lateness_s, reach, mode="nearest", origin=-(reach // 2))
    rises_s = np.diff(floor_s)
    jitter_s = np.quantile(lateness_s - floor_s, 0.75)
    is_counter = np.allclose(steps_s * fs_hz, np.rint(steps_s * fs_hz), atol=0.01)
    tolerance_s = max(0.5 / fs_hz, jitter_s, 0 if is_counter else _CLOCK_CORRECTION_S)
    # The newest stamps have too few after them to show that they would have been made up.
    is_unsure = np.arange(len(rises_s), 0, -1) < reach // 6
    tolerances_s = np.where(is_unsure, max(tolerance_s, -2 * steps_s.min()), tolerance_s)
    for i in np.flatnonzero(rises_s > tolerances_s):
        ahead_s = steps_s[i : i + reach]
        after = int(i + np.argmax(ahead_s >= min(rises_s[i] / 2, ahead_s.max()))) + 1
        found[after] = found.get(after, 0.0) + float(rises_s[i])
    return found
