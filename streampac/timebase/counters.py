"""Devices' sample counters, which wrap around, and may count packets or go up in twos."""

import numpy as np

from streampac.arrays import Floats
from streampac.stream import Chunk

_FEWEST_NUMBERS = 3
_USUAL_SHARE = 0.8
_LARGEST_PACKET = 64
_CYCLES_TO_LEARN = 3
_FEWEST_COUNTS = 64
_REMEMBERED_COUNTS = 1024
_LARGEST_EXACT_COUNT = 2**24
"""Beyond it, a counter that is sent as float32 skips numbers."""
_LONGEST_FILLED_S = 1.0
"""The timestamps show a longer loss."""


def sample_steps(counts: Floats) -> Floats | None:
    """How many samples lie from each to the next: 1 unless some were lost. None if no counter."""
    if len(counts) < _FEWEST_NUMBERS or not np.all(counts == np.rint(counts)):
        return None
    firsts = np.flatnonzero(np.diff(counts, prepend=np.nan))
    numbers, sizes = counts[firsts], np.diff(firsts, append=len(counts))
    if len(numbers) < _FEWEST_NUMBERS:
        return None
    rises = np.diff(numbers)
    stride, packet = np.median(rises), np.median(sizes)
    is_regular = min(np.mean(rises == stride), np.mean(sizes == packet)) > _USUAL_SHARE
    # Numbers that only ever climb, but not by one a sample, are times.
    is_plain = stride == packet == 1
    if not (is_regular and (is_plain or (rises.min() < 0 and stride in (1, 2)))):
        return None
    if packet > _LARGEST_PACKET:
        return None
    if packet > 1 and np.count_nonzero(rises < 0) >= _CYCLES_TO_LEARN:
        # A cycle may leave numbers out, as the Ganglion's 0, 101, 101, 102, 102 does.
        numbers, stride = np.unique(numbers, return_inverse=True)[1].astype(float), np.float64(1)
        rises = np.diff(numbers)
    rises[rises < 0] += np.ptp(numbers) + stride
    steps = np.ones(len(counts) - 1)
    steps[firsts[1:] - 1] += np.maximum(np.rint(rises / stride) - 1, 0) * packet
    return steps


class LiveCounter:
    """Puts missing values where a counter skips, as the jitter of timestamps hides a short loss."""

    def __init__(self, row: int, fs_hz: float) -> None:
        self._row = row
        self._most_lost = _LONGEST_FILLED_S * fs_hz
        self._counts = np.zeros(0)
        self._last_s = 0.0

    def filled(self, chunk: Chunk) -> Chunk:
        """Takes the chunks in order."""
        lost = self._lost_before(chunk.samples[self._row])
        last_s, self._last_s = self._last_s, float(chunk.times_s[-1])
        if not lost.any():
            return chunk
        places = np.arange(len(lost)) + np.cumsum(lost).astype(int)
        samples = np.full((len(chunk.samples), places[-1] + 1), np.nan)
        samples[:, places] = chunk.samples
        times_s = np.interp(np.arange(places[-1] + 1), [-1, *places], [last_s, *chunk.times_s])
        return Chunk(samples, times_s)

    def _lost_before(self, new: Floats) -> Floats:
        counts = np.concatenate([self._counts, new])
        self._counts = counts[-_REMEMBERED_COUNTS:]
        rises = np.diff(counts[-len(new) - 1 :])
        may_skip = np.any((rises > 1) | (rises < 0)) and counts[-1] < _LARGEST_EXACT_COUNT
        # A counter of packets must go round a few times to show which numbers it uses.
        needed = _FEWEST_COUNTS if may_skip and np.diff(counts).all() else _REMEMBERED_COUNTS
        steps = sample_steps(counts) if may_skip and len(counts) >= needed else None
        if steps is None:
            return np.zeros(len(new))
        lost = np.append(0, steps - 1)[-len(new) :]
        return np.where(lost <= self._most_lost, lost, 0)
