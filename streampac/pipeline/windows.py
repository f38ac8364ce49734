"""Cuts chunks of any size into windows, by counting samples. Lost samples get their room back.

A window's channels are then worked through a block at a time, with or without a pool of threads.
"""

import logging
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from streampac.arrays import Bools, Causes, Floats
from streampac.pipeline.quality.holes import ARTEFACT, GAP, MARGIN, mark
from streampac.settings import Plan
from streampac.stream import TIMING, Chunk, Timing

log = logging.getLogger(__name__)

_MOST_BLANKS = 100_000
_LATEST_BLANK_S = 86_400.0
"""A marker that is further ahead of the samples must be on another clock."""
_BLOCK_SAMPLES = 131_072
"""A block of channels is about 1 MB, so that it stays in cache from one step to the next."""
_TIMING_BYTES = np.dtype(f"V{TIMING.itemsize}")

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Window:
    """A copy, which later chunks leave alone. Samples that were lost are there, as NaN."""

    seq: int
    t: float
    """Time of the last sample."""
    samples: Floats
    """Shape (channels, samples)."""
    left_out: Causes | None = None
    """What is known to spoil all channels: lost samples and blanked stimuli."""
    position: int = 0
    """How many samples came before it, lost ones too, since the buffer was last emptied."""
    holes: dict[int, Bools] = field(default_factory=dict)
    """Once it has been screened: all that is left out, for each row that has any."""


def blocks(n_rows: int, n_samples: int) -> list[slice]:
    size = max(1, _BLOCK_SAMPLES // n_samples)
    return [slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size)]


def spread(
    function: Callable[[_Item], _Result], items: Sequence[_Item], pool: Executor | None
) -> list[_Result]:
    return list(pool.map(function, items) if pool and len(items) > 1 else map(function, items))


class Ring:
    """Keeps the newest values along the last axis of an array that is allocated once."""

    def __init__(self, *shape: int, dtype: DTypeLike = np.float64) -> None:
        self._data = np.empty(shape, dtype)
        self._capacity = shape[-1]
        self.written = 0
        """How many values have been written since the last `clear`."""

    def write(self, values: NDArray[Any]) -> None:
        """Append values of any length."""
        start = self.written % self._capacity
        self.written += values.shape[-1]
        if (stop := start + values.shape[-1]) <= self._capacity:
            self._data[..., start:stop] = values
        else:
            kept, end = values[..., -self._capacity :], stop % self._capacity
            before_wrap = max(kept.shape[-1] - end, 0)
            self._data[..., self._capacity - before_wrap :] = kept[..., :before_wrap]
            self._data[..., end - kept.shape[-1] + before_wrap : end] = kept[..., before_wrap:]

    def read(self) -> NDArray[Any]:
        """A copy of what is held, oldest first."""
        end = self.written % self._capacity
        older, newer = self._data[..., end : self.written], self._data[..., :end]
        return np.concatenate((older, newer), axis=-1)

    def clear(self) -> None:
        self.written = 0


class Windower:
    """The ring buffer and the hop clock. It takes chunks from the timebase, and keeps `rows`.

    A file's markers may go by its own uneven stamps, so with `blanks_stamps` a sample is blanked if
    either its time or its stamp lies in a span. It carries on the hops and blanks of an `earlier`.
    """

    def __init__(self, plan: Plan, rows: Sequence[int], earlier: "Windower | None" = None) -> None:
        self._plan = plan
        is_block = list(rows) == list(range(len(rows)))
        self._rows = slice(len(rows)) if is_block else list(rows)
        self._samples = Ring(len(rows), plan.window_samples)
        self._times = Ring(plan.window_samples)
        # Plain bytes, since NumPy would copy records one field at a time.
        self._timing = Ring(plan.window_samples, dtype=_TIMING_BYTES)
        self._blanks: deque[tuple[float, float]] = deque(
            earlier._blanks if earlier else (), _MOST_BLANKS
        )
        self._unchecked: deque[tuple[float, str]] = deque(maxlen=_MOST_BLANKS)
        self._has_warned = False
        self._newest_s = math.nan
        self.blanks_stamps = False
        self.next_seq: int = earlier.next_seq if earlier else 0
        self.restart()

    @property
    def missing(self) -> int:
        """Samples until the next window ends."""
        return self._end_of(self.next_seq) - self._samples.written

    def push(self, chunk: Chunk, *, newest_only: bool = False) -> Iterator[Window]:
        """The windows that end in this chunk. They are cut one at a time, so take them all."""
        start = self._samples.written
        total = start + chunk.times_s.size
        while newest_only and self._end_of(self.next_seq + 1) <= total:
            self.next_seq += 1
        while (end := self._end_of(self.next_seq)) <= total:
            self._write(chunk, slice(self._samples.written - start, end - start))
            yield self._cut()
        if self._samples.written < total:
            self._write(chunk, slice(self._samples.written - start, None))

    def flush(self) -> Window | None:
        """The window that ends at the newest sample. None if the last one did."""
        return self._cut() if self._samples.written > self._cut_at else None

    def blank(self, t: float, marker: str | None = None) -> None:
        """Leave out the span of `[blank]` around this time."""
        if span := self._plan.settings.blank.span:
            self._blanks.append((t + span[0], t + span[1]))
            if marker is not None and not self._has_warned:
                self._unchecked.append((t, marker))

    def restart(self) -> None:
        """Forget the samples. The next window comes once the buffer has filled again."""
        for ring in (self._samples, self._times, self._timing):
            ring.clear()
        self._first_seq = self.next_seq
        self._n_lost = self._cut_at = 0
        self._regular_from = 0
        """From this count on, no sample was lost or may belong on the other side of a gap."""

    def _end_of(self, seq: int) -> int:
        return self._plan.window_end(seq - self._first_seq)

    def _write(self, chunk: Chunk, part: slice) -> None:
        times_s = chunk.times_s[part]
        timing = np.zeros(times_s.size, TIMING) if chunk.timing is None else chunk.timing[part]
        self._samples.write(chunk.samples[self._rows, part])
        self._times.write(times_s)
        self._timing.write(timing.view(_TIMING_BYTES))
        self._newest_s = float(times_s[-1])
        if np.count_nonzero(timing["n_lost"]) or np.count_nonzero(np.isinf(timing["sd_s"])):
            self._n_lost += int(self._room(timing).sum())
            self._regular_from = self._samples.written

    def _room(self, timing: Timing) -> NDArray[np.int64]:
        """For the samples lost before each. A jump of the clock takes a whole window."""
        n_lost = np.where(np.isinf(timing["n_lost"]), self._plan.window_samples, timing["n_lost"])
        return np.minimum(n_lost, 2.0**40).astype(np.int64)

    def _cut(self) -> Window:
        samples, left_out = self._samples.read(), None
        first = self._samples.written - self._plan.window_samples
        if self._blanks or first < self._regular_from:
            timing = self._timing.read().view(TIMING)
            left_out = self._blanked(self._times.read(), timing["stamp_s"])
            samples, left_out = self._with_gaps(samples, left_out, timing)
        self.next_seq, self._cut_at = self.next_seq + 1, self._samples.written
        return Window(self.next_seq - 1, self._newest_s, samples, left_out, first + self._n_lost)

    def _with_gaps(
        self, received: Floats, blanked: Causes | None, timing: Timing
    ) -> tuple[Floats, Causes | None]:
        """Lost samples push the oldest out. Then rhythms line up across each gap."""
        n, is_unplaced = self._plan.window_samples, np.isinf(timing["sd_s"])
        if timing.size == n and not (timing["n_lost"][1:].any() or is_unplaced.any()):
            return received, blanked
        causes = np.maximum(is_unplaced * np.uint8(MARGIN), 0 if blanked is None else blanked)
        places = np.cumsum(self._room(timing) + 1)
        places += n - 1 - places[-1]
        kept = np.flatnonzero(places >= 0)
        sources, left_out = np.zeros(n, np.int64), np.full(n, GAP, np.uint8)
        sources[places[kept]], left_out[places[kept]] = kept, causes[kept]
        samples = received.take(sources, axis=1, mode="clip")
        samples[:, left_out == GAP] = np.nan
        return samples, left_out

    def _blanked(self, times_s: Floats, stamps_s: Floats) -> Causes | None:
        self._check_markers(float(times_s[0]), float(times_s[-1]))
        while self._blanks and self._blanks[0][1] < times_s[0] - self._plan.window_s:
            self._blanks.popleft()
        if not self._blanks:
            return None
        spans_s = np.array(self._blanks).round(9)
        causes = np.zeros(times_s.size, np.uint8)
        reach_s = 0.999 / self._plan.fs_hz
        for clock_s in (times_s, stamps_s) if self.blanks_stamps else (times_s,):
            # Only since the clock last jumped back are the times in order.
            jumps = (np.diff(clock_s) < -self._plan.window_s / 10).nonzero()[0]
            first = int(jumps[-1]) + 1 if jumps.size else 0
            in_order_s = np.maximum.accumulate(clock_s[first:])
            edges = first + np.searchsorted(in_order_s, spans_s + np.array([-reach_s, reach_s]))
            for start, stop in edges[edges[:, 0] < edges[:, 1]].tolist():
                mark(causes, start, stop, ARTEFACT)
        return causes if causes.any() else None

    def _check_markers(self, oldest_s: float, newest_s: float) -> None:
        """Say once if a marker that should blank samples can never meet any."""
        span = self._plan.settings.blank.span or (0.0, 0.0)
        while self._unchecked and not self._has_warned:
            t, text = self._unchecked.popleft()
            earliest_s = oldest_s - self._plan.settings.hop - span[1] - self._plan.window_s
            if math.isfinite(t) and not earliest_s <= t <= newest_s + _LATEST_BLANK_S:
                self._has_warned = True
                log.warning(
                    "The marker %r at %.3f s lies outside the signal, which is at %.3f s, so it "
                    "blanks nothing. Check that markers and samples are on the same clock.",
                    *(text, t, newest_s),
                )
