"""What became of each trigger: sent or dropped, listed in an update, and landed."""

import cmath
import math
import threading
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


class Outcomes:
    """Where the threads meet. Every method may be called from any, and returns at once."""

    def __init__(self, delay_s: float) -> None:
        self._delay_s = delay_s
        self._lock = threading.Lock()
        self._open: dict[Trigger, bool] = {}
        """Decided, and neither sent nor dropped yet; False once withdrawn."""
        self._to_blank: list[Trigger] = []
        self._to_land: list[Trigger] = []
        self._to_list: list[tuple[float, Trigger]] = []
        """Triggers and landings, each with the time from which an update lists it."""
        self.n_sent = self.n_dropped = 0

    @property
    def n_spent(self) -> int:
        """How many were sent, or still may be."""
        with self._lock:
            return self.n_sent + len(self._open)

    @property
    def next_to_land(self) -> Trigger | None:
        with self._lock:
            return self._to_land[0] if self._to_land else None

    def open(self, trigger: Trigger) -> None:
        with self._lock:
            self._open[trigger] = True
            self._to_blank.append(trigger)

    def withdraw(self) -> None:
        """None of those that are open may be sent any more."""
        with self._lock:
            self._open = dict.fromkeys(self._open, False)

    def settle(self, trigger: Trigger, on_time: bool) -> bool:
        with self._lock:
            if trigger not in self._open:
                return False
            if not (self._open.pop(trigger) and on_time):
                self.n_dropped += 1
                return False
            self.n_sent += 1
            self._to_land.append(trigger)
            self._to_list.append((trigger.t - self._delay_s, trigger))
            return True

    def land(self, trigger: Trigger, landed_deg: float | None, known_s: float) -> None:
        with self._lock:
            self._to_land = [each for each in self._to_land if each is not trigger]
            if landed_deg is not None:
                t, aim, sd = trigger.t, trigger.phase_deg, trigger.sd_deg
                landing = Landing(t=t, phase_deg=aim, sd_deg=sd, landed_deg=round(landed_deg, 1))
                self._to_list.append((known_s, landing))

    def lose_clock(self) -> None:
        """Later times may not compare with earlier ones, so nothing waits for a time any more."""
        with self._lock:
            self._to_land = []
            self._to_list = [(-math.inf, each) for _, each in self._to_list]

    def take_to_blank(self) -> list[Trigger]:
        with self._lock:
            taken, self._to_blank = self._to_blank, []
            return taken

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
