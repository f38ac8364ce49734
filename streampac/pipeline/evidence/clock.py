"""Where each window lies among the samples, and how much time has really passed."""

from dataclasses import dataclass

import numpy as np

from streampac.arrays import Bools
from streampac.pipeline.windows.window import Window
from streampac.settings import Plan

ABOUT_HALF = 0.495
"""Of a window, once hops are rounded to samples."""
_JUMP_S = 0.5
"""Timestamps that run ahead of the samples by more than this show a loss, not jitter."""
_LONG_AGO_S = 1e6
"""Taken for a stall over which the clock was set back, so that its length is unknown."""


@dataclass(frozen=True)
class Moment:
    """The end of a window. Neither count ever goes back."""

    signal_s: float
    """Counts samples, so it says how far windows overlap."""
    elapsed_s: float
    """Counts stalls and lost samples as well, so it says how old evidence is."""


class Clock:
    """Must see every window that is assessed, in order."""

    def __init__(self, plan: Plan) -> None:
        self._window_s = plan.window_s
        self._fs_hz = plan.fs_hz
        self._last: tuple[int, float] | None = None
        self._interrupted = False
        self.now = Moment(plan.window_s, plan.window_s)

    def interrupt(self) -> None:
        self._interrupted = True

    def advance(self, window: Window) -> Moment:
        if self._last:
            step_s = (window.position - self._last[0]) / self._fs_hz
            stamped_s = window.t - self._last[1]
            if self._interrupted:
                step_s = self._window_s + max(0, window.position) / self._fs_hz
                stamped_s = stamped_s if stamped_s > 0 else _LONG_AGO_S
            passed_s = stamped_s if stamped_s > step_s + _JUMP_S else step_s
            self.now = Moment(self.now.signal_s + step_s, self.now.elapsed_s + passed_s)
        self._last, self._interrupted = (window.position, window.t), False
        return self.now


class Turns:
    """Picks windows of each channel that do not overlap."""

    def __init__(self, n_channels: int, window_s: float) -> None:
        self._apart_s = 2 * ABOUT_HALF * window_s
        self._last_s = np.full(n_channels, -np.inf)

    def take(self, ready: Bools, now: Moment) -> Bools:
        """Which of the channels that are ready have their turn now."""
        due: Bools = ready & (now.signal_s - self._last_s >= self._apart_s)
        self._last_s[due] = now.signal_s
        return due
