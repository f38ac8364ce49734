"""When a time on the source's clock comes on this machine's."""

import math
import time

from streampac import liblsl

TRUSTED_SKEW_S = 0.05
"""Stamps that are no further off the clock than this are taken at their word."""


def lsl_less_perf_counter_s() -> float:
    """The best of a few readings, as another thread may cut in between the two clocks."""
    clock = liblsl.load().local_clock
    return max(float(clock()) - time.perf_counter() for _ in range(10))


class SourceClock:
    """For one connection. It gives `time.perf_counter`, which is read without losing the GIL."""

    def __init__(self, speed: float) -> None:
        self.speed = speed
        self._lsl_s = lsl_less_perf_counter_s()
        self._origin_s = math.inf

    def hear(self, newest_stamp_s: float, now_s: float, skew_s: float) -> None:
        """A replay at another speed is timed by its promptest chunk, so a backlog shows as old."""
        if self.speed == 1:
            self._origin_s = (skew_s if abs(skew_s) > TRUSTED_SKEW_S else 0.0) - self._lsl_s
        elif math.isfinite(newest_stamp_s):
            self._origin_s = min(self._origin_s, now_s - newest_stamp_s / self.speed)

    def local_s(self, stamp_s: float) -> float:
        return self._origin_s + stamp_s / self.speed

    def of_marker_s(self, t: float) -> float:
        """Markers come on this machine's LSL clock, whatever the source's does."""
        return t - self._lsl_s
