"""Judges from when samples arrive whether a stream has stalled, and whether its data is current."""

import math
from collections import deque
from dataclasses import dataclass

SHORTEST_PATIENCE_S = 0.75
LONGEST_PATIENCE_S = 1.7
_MEMORY_S = 5.0
_SETTLE_S = 0.3
"""A backlog that is stamped as it is sent looks current, but is over within this time."""
_CAUGHT_UP_S = 0.25
_PROGRESS_S = 0.05
_NO_PROGRESS_S = 1.0
_LAGGING_S = 2.0

LAGGING = (
    f"By their timestamps, the samples are over {_LAGGING_S:g} s old when they arrive. Either the "
    "sender or the network cannot keep up, or the true rate is lower than declared (see --fs). "
    'If only the timestamps are wrong, set timestamps = "arrival".'
)


@dataclass(frozen=True)
class Freshness:
    """The verdict on samples that have just arrived."""

    age_s: float
    """Of the newest."""
    stale: bool
    """Part of the backlog after a stall, or too old for feedback."""
    interruption: str | None
    """Why values stop here, if these are the first that are too old."""
    warning: str | None


@dataclass
class _Backlog:
    """What follows a stall is old until the delay is back to what it was, or stops falling."""

    usual_delay_s: float
    began_s: float
    least_delay_s: float = math.inf
    progressed_s: float = -math.inf

    def is_over(self, delay_s: float, now_s: float) -> bool:
        if delay_s < self.least_delay_s - _PROGRESS_S:
            self.least_delay_s, self.progressed_s = delay_s, now_s
        caught_up = delay_s < self.usual_delay_s + _CAUGHT_UP_S
        settled = now_s - self.began_s > _SETTLE_S
        return settled and (caught_up or now_s - self.progressed_s > _NO_PROGRESS_S)


class Watchdog:
    """Watches one connection. It is told the samples' ages, which the timebase knows.

    A replay that does not run in `real_time` is never too old.
    """

    def __init__(
        self, now_s: float, max_age_s: float = math.inf, *, real_time: bool = True
    ) -> None:
        self._max_age_s = max_age_s
        self._real_time = real_time
        self._was_late = False
        self.heard_s = now_s
        self.delay_s = 0.0
        """How old the newest sample was on arrival."""
        self._backlog: _Backlog | None = None
        # Until it shows otherwise, a source may be one that delivers in long bursts.
        self._silences = deque([(now_s - _MEMORY_S / 2, LONGEST_PATIENCE_S)])

    @property
    def in_backlog(self) -> bool:
        return self._backlog is not None

    def has_stalled(self, now_s: float) -> bool:
        """Whether the silence is twice as long as any that this source has lately made."""
        silence_s = now_s - self.heard_s
        if silence_s <= SHORTEST_PATIENCE_S:
            return False
        longest_s = max((length_s for _, length_s in self._silences), default=0.0)
        return silence_s > min(2 * longest_s, LONGEST_PATIENCE_S)

    def hear(self, delay_s: float, now_s: float) -> Freshness:
        """Samples have just come, of which the newest is `delay_s` old."""
        if self.has_stalled(now_s):
            usual_s = self._backlog.usual_delay_s if self._backlog else self.delay_s
            self._backlog = _Backlog(usual_s, now_s)
        silence_s = now_s - self.heard_s
        self._remember(silence_s, now_s)
        self.heard_s = now_s
        self.delay_s = delay_s
        if self._backlog and self._backlog.is_over(delay_s, now_s):
            self._backlog = None
        return self._judge(delay_s if self._real_time else 0.0)

    def _judge(self, age_s: float) -> Freshness:
        is_late = age_s > self._max_age_s
        interrupts = is_late and not (self._was_late or self.in_backlog)
        self._was_late = is_late
        return Freshness(
            age_s,
            stale=is_late or self.in_backlog,
            interruption=_late_message(self._max_age_s) if interrupts else None,
            warning=LAGGING if age_s > _LAGGING_S else None,
        )

    def _remember(self, silence_s: float, now_s: float) -> None:
        if SHORTEST_PATIENCE_S / 2 < silence_s <= LONGEST_PATIENCE_S:
            self._silences.append((now_s, silence_s))
        while self._silences and self._silences[0][0] < now_s - _MEMORY_S:
            self._silences.popleft()


def _late_message(max_age_s: float) -> str:
    return (
        f"Feedback waits for current samples: these are over {max_age_s:g} s old on arrival. "
        "Relieve the sender or the network. If only the timestamps are wrong, set "
        'timestamps = "arrival".'
    )
