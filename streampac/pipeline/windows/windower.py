"""Cuts chunks of any size into windows, by counting samples."""

import math
from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from streampac.arrays import Causes, Floats
from streampac.errors import StreampacError
from streampac.pipeline.windows import timing
from streampac.pipeline.windows.left_out import blanked, with_losses
from streampac.pipeline.windows.losses import find_losses
from streampac.pipeline.windows.ring import Ring
from streampac.pipeline.windows.window import Window
from streampac.settings import Plan
from streampac.stream import Chunk

_MOST_BLANKS = 100_000


class Windower:
    """The ring buffer and the hop clock. It keeps only `rows` of a source's `n_channels`."""

    def __init__(self, plan: Plan, n_channels: int, rows: Sequence[int], first_seq: int) -> None:
        self._plan = plan
        self._n_channels = n_channels
        self._rows = slice(None) if list(rows) == list(range(n_channels)) else list(rows)
        self._samples = Ring(len(rows), plan.window_samples)
        self._times = Ring(plan.window_samples + round(timing.HISTORY_S * plan.fs_hz))
        self._blanks: deque[tuple[float, float]] = deque(maxlen=_MOST_BLANKS)
        self._first_seq = first_seq
        self.next_seq = first_seq

    def push(self, chunk: Chunk, *, newest_only: bool = False) -> Iterator[Window]:
        """The windows that end in this chunk. They are cut one at a time, so take them all."""
        if chunk.times_s.ndim != 1 or chunk.samples.shape != (self._n_channels, chunk.times_s.size):
            raise StreampacError(
                f"A chunk has samples of shape {chunk.samples.shape} and times of shape "
                f"{chunk.times_s.shape}. Give ({self._n_channels}, n) samples and (n,) times."
            )
        start = self._samples.written
        total = start + chunk.times_s.size
        while newest_only and self._end_of(self.next_seq + 1) <= total:
            self.next_seq += 1
        while (end := self._end_of(self.next_seq)) <= total:
            self._write(chunk, slice(self._samples.written - start, end - start))
            yield self._cut()
        self._write(chunk, slice(self._samples.written - start, None))

    def flush(self) -> Window | None:
        """The window that ends at the newest sample. What a short buffer lacks is missing."""
        written, n = self._samples.written, self._plan.window_samples
        if not written or (written >= n and written == self._end_of(self.next_seq - 1)):
            return None
        if written < n:
            samples, times_s = self._samples.read(), self._times.read()
            self.restart()
            self._samples.write(np.pad(samples, [(0, 0), (n - written, 0)], constant_values=np.nan))
            earlier_s = times_s[0] + np.arange(written - n, 0) / self._plan.fs_hz
            self._times.write(np.concatenate([earlier_s, times_s]))
        return self._cut()

    def blank(self, t: float) -> None:
        """Leave out the span of `[blank]` around this time. Any thread may call this."""
        if span := self._plan.settings.blank.span:
            self._blanks.append((t + span[0], t + span[1]))

    def restart(self) -> None:
        """Forget the samples. The next window comes once the buffer has filled again."""
        self._samples.clear()
        self._times.clear()
        self._first_seq = self.next_seq

    def measured_fs_hz(self) -> float | None:
        return timing.measure_rate(self._times.read(), self._plan.fs_hz)

    def _end_of(self, seq: int) -> int:
        return self._plan.window_end(seq - self._first_seq)

    def _write(self, chunk: Chunk, span: slice) -> None:
        self._samples.write(chunk.samples[self._rows, span])
        self._times.write(chunk.times_s[span])

    def _cut(self) -> Window:
        times_s = self._times.read()
        n, fs_hz = self._plan.window_samples, self._plan.fs_hz
        samples, left_out = self._samples.read(), self._blanked(times_s[-n:])
        spans_gap = timing.spans_gap(times_s, n, fs_hz)
        if spans_gap and self._plan.settings.rules > 1:
            samples, left_out = with_losses(samples, left_out, find_losses(times_s, n, fs_hz))
        self.next_seq += 1
        position = self._samples.written - n
        return Window(self.next_seq - 1, _newest(times_s), samples, spans_gap, left_out, position)

    def _blanked(self, times_s: Floats) -> Causes | None:
        while self._blanks and self._blanks[0][1] < times_s[0] - timing.HISTORY_S:
            self._blanks.popleft()
        return blanked(times_s, self._blanks.copy(), self._plan.fs_hz) if self._blanks else None


def _newest(times_s: Floats) -> float:
    """The last stamp that is a number. Without one, the window is a gap at time 0."""
    return float(next(filter(math.isfinite, times_s[::-1]), 0.0))
