"""A run's samples on the even grids that BIDS needs, with room left for what was lost."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cached_property
from itertools import chain, pairwise

import numpy as np

from streampac.arrays import Floats
from streampac.sources.files.timestamps import measure_rate
from streampac.stored.runs import Run, Segment
from streampac.stream import Chunk, StreamInfo
from streampac.timebase.sample_times import Timebase

_LONGEST_FILLED_S = 60.0
_LARGEST_STEP_BACK_S = 0.1
_LONGEST_PAUSE_S = 86_400.0
"""A longer one is a jump of the stream's clock."""
_PIECE_VALUES = 2**20
_ANCHORS_HZ = 250


@dataclass(frozen=True)
class Stretch:
    """Samples of a segment, from `start` up to `stop`, that fit in memory and hold no gap."""

    segment: Segment
    start: int
    stop: int
    position: int
    """Of the first, in its take."""
    anchors: tuple[Floats, Floats]
    """The times of the first, the last and some between, and their positions in the take."""

    @property
    def end(self) -> int:
        return self.position + self.stop - self.start

    @property
    def last_s(self) -> float:
        return float(self.anchors[0][-1])


@dataclass
class Take:
    """One run of BIDS: stretches of one rate and one set of channels, with only short gaps."""

    info: StreamInfo
    stretches: list[Stretch] = field(default_factory=list)

    @property
    def n_samples(self) -> int:
        return self.stretches[-1].end if self.stretches else 0

    @cached_property
    def anchors(self) -> tuple[Floats, Floats]:
        """Times that never step back, and their positions. Events are placed between them."""
        times_s, positions = np.hstack([stretch.anchors for stretch in self.stretches])
        return np.fmax.accumulate(times_s), positions

    def add(self, segment: Segment, start: int, times_s: Floats, n_lost: int) -> None:
        position, n = self.n_samples + n_lost, times_s.size
        kept = np.append(np.arange(0, n, max(1, int(self.info.fs_hz / _ANCHORS_HZ))), n - 1)
        anchors = times_s[kept], kept + float(position)
        self.stretches.append(Stretch(segment, start, start + n, position, anchors))


def find_takes(segments: Sequence[Segment]) -> list[Take]:
    """Another rate, other channels, a long gap or a clock that jumps back begins a new one."""
    takes: list[Take] = []
    for segment in segments:
        info, start = segment.info, 0
        for times_s, n_lost in _unbroken(segment):
            if takes and (start == 0 or math.isinf(n_lost)):
                n_lost = (times_s[0] - takes[-1].stretches[-1].last_s) * info.fs_hz - 1
            is_short = -_LARGEST_STEP_BACK_S <= n_lost / info.fs_hz <= _LONGEST_FILLED_S
            if not (takes and takes[-1].info == info and is_short):
                takes.append(Take(info))
                n_lost = 0
            takes[-1].add(segment, start, times_s, max(0, round(n_lost)))
            start += times_s.size
    return takes


def start_times(run: Run, takes: Sequence[Take]) -> Iterator[datetime | None]:
    """When each take began, if that is known.

    A run before version 3 only says when the monitor started, which stands for its first sample
    until the stream's clock jumps.
    """
    firsts_s = [float(take.anchors[0][0]) for take in takes]
    assumed_s: float | None = datetime.fromisoformat(run.header.started).timestamp() - firsts_s[0]
    last_s = firsts_s[0]
    for take, first_s in zip(takes, firsts_s, strict=True):
        if not -_LARGEST_STEP_BACK_S <= first_s - last_s <= _LONGEST_PAUSE_S:
            assumed_s = None
        last_s = take.stretches[-1].last_s
        offset_s = take.stretches[0].segment.unix_offset_s or assumed_s
        yield None if offset_s is None else datetime.fromtimestamp(first_s + offset_s, UTC)


def _unbroken(segment: Segment) -> Iterator[tuple[Floats, float]]:
    """The times of each stretch, and how many samples were lost before it."""
    for chunk in _timed(segment):
        assert chunk.timing is not None
        n_lost = chunk.timing["n_lost"]
        for start, stop in pairwise(np.union1d(np.flatnonzero(n_lost), [0, n_lost.size])):
            yield chunk.times_s[start:stop], float(n_lost[start])


def _timed(segment: Segment) -> Iterator[Chunk]:
    """A run before version 3 holds the stream's own timestamps, which the timebase must judge."""
    chunks = segment.chunks(max(1, _PIECE_VALUES // len(segment.info.labels)))
    if segment.has_timing:
        yield from chunks
    else:
        first = next(chunks)
        # A source that is slower than it says loses nothing.
        timebase = Timebase(measure_rate(first.times_s) or segment.info.fs_hz)
        yield from filter(None, map(timebase.push, chain([first], chunks)))
        yield from filter(None, [timebase.finish()])
