"""The rig's delay, from the markers with which it reports its stimuli."""

import logging
import statistics
import threading
from collections import deque

log = logging.getLogger(__name__)

_FURTHEST_S = 0.5
"""A marker further than this from the stimulus that `delay` expects is not its report."""
_CLOCK_ERROR_S = 0.002
_MOST_WAITING = 1000
_LATEST = 100
_FIRST_REPORT = 10


class RigDelay:
    """All times are on one clock. Any thread may call any method."""

    def __init__(self, expected_s: float) -> None:
        self._expected_s = expected_s
        self._lock = threading.Lock()
        self._unanswered_s: deque[float] = deque(maxlen=_MOST_WAITING)
        self._delays_ms: deque[float] = deque(maxlen=_LATEST)
        self._count = 0

    def note_sent(self, sent_s: float) -> None:
        with self._lock:
            self._unanswered_s.append(sent_s)

    def note_marker(self, marked_s: float) -> None:
        """It answers the earlier trigger that it fits best. A second marker for that is ignored."""
        with self._lock:
            earlier_s = [each for each in self._unanswered_s if each <= marked_s + _CLOCK_ERROR_S]
            misfits_s = [abs(marked_s - each - self._expected_s) for each in earlier_s]
            if not misfits_s or min(misfits_s) > _FURTHEST_S:
                return
            index = misfits_s.index(min(misfits_s))
            for _ in range(index + 1):
                self._unanswered_s.popleft()
            self._delays_ms.append(1000 * (marked_s - earlier_s[index]))
            self._count += 1
        if self._count == _FIRST_REPORT or self._count % _LATEST == 0:
            self.report()

    def measured_ms(self) -> tuple[float | None, float | None]:
        """The median of the latest delays, and their standard deviation."""
        with self._lock:
            delays_ms = list(self._delays_ms)
        return (
            round(statistics.median(delays_ms), 2) if delays_ms else None,
            round(statistics.stdev(delays_ms), 2) if len(delays_ms) > 1 else None,
        )

    def report(self) -> None:
        delay_ms, jitter_ms = self.measured_ms()
        if delay_ms is not None and jitter_ms is not None:
            log.info(
                "The rig's delay is %.1f ms, with a jitter of %.1f ms, over %d stimuli. "
                "That is delay = %.4f under [trigger]; this run has %g.",
                *(delay_ms, jitter_ms, len(self._delays_ms)),
                *(max(delay_ms, 0) / 1000, self._expected_s),
            )
