"""A monitor's recent triggers, and where they landed."""

import math
from collections import deque

from streampac.messages import Landing, Trigger, Update

_MOST_TRIGGERS = 1000
_MOST_LANDINGS = 200
_RATE_OVER_S = 60.0


class RecentTriggers:
    """Fed with the updates of any channel; only one of them lists triggers."""

    def __init__(self) -> None:
        self.channel: str | None = None
        """The one that does, once that has shown."""
        self.sent: deque[Trigger] = deque(maxlen=_MOST_TRIGGERS)
        self.landings: tuple[Landing, ...] = ()
        """A new tuple after each landing, so that what is drawn from it can be kept."""
        self._since, self._seq = math.inf, -1

    def add(self, update: Update) -> None:
        """A hop out of order means that the monitor began anew, as does this."""
        if update.seq < self._seq:
            self.sent.clear()
            self.landings, self._since = (), math.inf
        self._since, self._seq = min(self._since, update.t), update.seq
        if update.triggers:
            self.channel = update.channel
            self.sent.extend(update.triggers)
        if update.landings:
            self.landings = (*self.landings, *update.landings)[-_MOST_LANDINGS:]

    def per_minute(self, now: float) -> float | None:
        """Over the last minute, or as much of it as is known. None if that is next to nothing."""
        known = self.sent[0].t if len(self.sent) == _MOST_TRIGGERS else self._since
        start = max(now - _RATE_OVER_S, known)
        if now - start < 1:
            return None
        return 60 * sum(start < each.t <= now for each in self.sent) / (now - start)
