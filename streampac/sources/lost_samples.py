"""What a device says of its own lost samples, in a counter or a flag among its channels."""

from collections.abc import Sequence

import numpy as np

from streampac.arrays import Floats
from streampac.sources.channel_types import Interpolation, counter_rows
from streampac.stream import Chunk
from streampac.timebase.counters import sample_steps

__all__ = ["Interpolation", "LiveCounter", "counter_rows"]

_FEWEST_COUNTS = 64
_REMEMBERED_COUNTS = 1024
_LARGEST_EXACT_COUNT = 2**24
"""Beyond it, a counter that is sent as float32 skips numbers."""
_LONGEST_FILLED_S = 1.0
"""The timestamps show a longer loss."""


class LiveCounter:
    """Puts missing values where a counter skips, as the jitter of timestamps hides a short loss."""

    def __init__(self, rows: Sequence[int], fs_hz: float) -> None:
        self._row = next(iter(rows), None)
        self._most_lost = _LONGEST_FILLED_S * fs_hz
        self._counts = np.zeros(0)
        self._last_s = 0.0

    def filled(self, chunk: Chunk) -> Chunk:
        """Takes the chunks in order."""
        if self._row is None:
            return chunk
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
