"""Keeps the interpreter's own pauses out of the time between a sample and its message."""

import gc
import sys

_SWITCH_INTERVAL_S = 0.0005
"""By default, a thread waits 5 ms for a busy one on waking, and after every system call."""
_TRIGGER_SWITCH_INTERVAL_S = 0.0001
"""A trigger waits so long on waking, and again for each output."""
_BACKSTOP_THRESHOLD = 200_000
_YOUNG_EVERY_FULL = 30


def prefer_low_latency(*, has_triggers: bool = False) -> None:
    """For the whole process."""
    sys.setswitchinterval(_TRIGGER_SWITCH_INTERVAL_S if has_triggers else _SWITCH_INTERVAL_S)
    gc.set_threshold(_BACKSTOP_THRESHOLD)


class GarbageCollection:
    """Collects garbage at moments of its caller's choosing, before Python chooses a worse one."""

    def __init__(self) -> None:
        self._is_settled = False
        self._calls = 0

    def settle(self) -> None:
        """Exempt what start-up has made, which takes a tenth of a second to look through."""
        if not self._is_settled:
            self._is_settled = True
            gc.collect()
            gc.freeze()

    def collect(self) -> None:
        """Call about once a second."""
        self._calls += 1
        gc.collect(1 if self._calls % _YOUNG_EVERY_FULL else 2)
