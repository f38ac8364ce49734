"""Whether a monitor's values are current, judged by when they arrived."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from streampac.messages import Status
from streampac.plots.frame import seconds

Clock: TypeAlias = Callable[[], float]

_SILENCE_S = 2.5
"""A monitor sends its status at least once a second."""
_GRACE_S = 1.0
"""How long an update may be overdue."""


@dataclass(frozen=True)
class Condition:
    """A state in the operator's words."""

    label: str
    tone: str
    """`live`, `warning` or `alarm`."""
    reason: str = ""


LIVE = Condition("Running", "live")
_NOT_RUNNING = {
    "waiting": Condition("Waiting", "warning", "The stream has not been found yet."),
    "filling": Condition("Filling", "warning", "Collecting a whole window of samples."),
    "stalled": Condition("Stalled", "alarm", "The stream has stopped sending samples."),
    "offline": Condition("Offline", "alarm", "The monitor has stopped."),
}


class Liveness:
    """A value is current while its monitor is heard to be running and the next is not overdue."""

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.status: Status | None = None
        self.hop_s = 0.25
        self._status_at = -math.inf
        self._value_at = -math.inf

    def hear_status(self, status: Status, *, retained: bool = False) -> None:
        """A retained status may be of any age."""
        self.status = status
        if not retained:
            self._status_at = self.clock()

    def hear_value(self) -> None:
        self._value_at = self.clock()

    def lose_contact(self) -> None:
        """Nothing heard so far counts as recent."""
        self._status_at = min(self._status_at, self.clock() - _SILENCE_S)

    @property
    def value_age_s(self) -> float:
        return self.clock() - self._value_at

    @property
    def current_status(self) -> Status | None:
        return self.status if self.clock() - self._status_at < _SILENCE_S else None

    def is_recent(self, arrived_at: float) -> bool:
        return self.clock() - arrived_at < self.hop_s + _GRACE_S

    def condition(self) -> Condition:
        if self.status is None:
            return Condition("Waiting", "warning", "The monitor has not reported yet.")
        if self.status.state != "offline" and self.current_status is None:
            return Condition("Silent", "alarm", "Nothing is heard from the monitor.")
        if known := _NOT_RUNNING.get(self.status.state):
            return Condition(known.label, known.tone, self.status.detail or known.reason)
        if not self.is_recent(self._value_at):
            since = f"for {seconds(self.value_age_s)}" if self.value_age_s < math.inf else "yet"
            return Condition("Stale", "alarm", f"No new result {since}.")
        return LIVE
