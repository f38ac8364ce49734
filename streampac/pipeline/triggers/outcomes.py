"""What became of each trigger: sent or dropped, listed in an update, and landed."""

import cmath
import math
import threading
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from msgspec.structs import replace

from streampac.messages import Landing, Trigger, Update


class Accuracy(NamedTuple):
    """How a run's stimuli fell. The angles are None until one has landed."""

    per_minute: float
    bias_deg: float | None
    """The circular mean of landed less aimed: positive is late."""
    spread_deg: float | None
    """The circular deviation about that."""


def summarize(landings: Sequence[Landing], n_sent: int, seconds: float) -> Accuracy:
    """Of `n_sent` triggers in so many seconds. Those next to a fault have no landing."""
    per_minute = 60 * n_sent / seconds if seconds > 0 else 0.0
    if not landings:
        return Accuracy(per_minute, None, None)
    errors = (math.radians(each.landed_deg - each.phase_deg) for each in landings)
    length, bias = cmath.polar(sum(cmath.rect(1, error) for error in errors) / len(landings))
    spread = math.sqrt(max(0.0, -2 * math.log(max(length, 1e-12))))
    return Accuracy(per_minute, math.degrees(bias), math.degrees(spread))


class Due(NamedTuple):
    """A trigger that has been decided."""

    trigger: Trigger
    send_s: float
    """When to send it: `delay` before it should land."""


class Outcomes:
    """Where the threads meet. Every method may be called from any, and returns at once."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._open: dict[Due, bool] = {}
        """Decided, and neither sent nor dropped yet; False once withdrawn."""
        self._to_list: list[tuple[float, Trigger]] = []
        """Triggers and landings, each with the time from which an update lists it."""
        self.to_blank: deque[Trigger] = deque()
        """Those decided, for whoever cuts the windows to take."""
        self.to_follow: deque[Due] = deque()
        """Those sent, for whoever looks for their echoes and landings to take."""
        self.n_sent = self.n_dropped = 0

    @property
    def n_spent(self) -> int:
        """How many were sent, or still may be."""
        with self._lock:
            return self.n_sent + len(self._open)

    def open(self, due: Due) -> None:
        with self._lock:
            self._open[due] = True
            self.to_blank.append(due.trigger)

    def withdraw(self) -> None:
        """None of those that are open may be sent any more."""
        with self._lock:
            self._open = dict.fromkeys(self._open, False)

    def settle(self, due: Due, on_time: bool) -> bool:
        """Count it as sent if it is on time and has not been withdrawn, or else as dropped."""
        with self._lock:
            if not (self._open.pop(due, False) and on_time):
                self.n_dropped += 1
                return False
            self.n_sent += 1
            self.to_follow.append(due)
            self._to_list.append((due.send_s, due.trigger))
            return True

    def land(self, landing: Landing, known_s: float) -> None:
        with self._lock:
            self._to_list.append((known_s, landing))

    def list_all_next(self) -> None:
        """For when later times may not compare with earlier ones."""
        with self._lock:
            self._to_list = [(-math.inf, each) for _, each in self._to_list]

    def list_in(self, update: Update) -> Update:
        """The update, with all that was due by its time and has not been listed."""
        with self._lock:
            due = [each for due_s, each in self._to_list if due_s <= update.t]
            self._to_list = [entry for entry in self._to_list if entry[0] > update.t]
        return replace(
            update,
            triggers=tuple(each for each in due if not isinstance(each, Landing)),
            landings=tuple(each for each in due if isinstance(each, Landing)),
        )
