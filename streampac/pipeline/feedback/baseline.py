"""Learning what a target's MI is at rest."""

import math
import statistics

from streampac.stored.baselines import Rest

_FEWEST_WINDOWS = 3
_SMALLEST_SPREAD = 1e-6
"""A noise-free test signal gives the same MI in every window."""


class BaselineCollector:
    """Gathers one channel's valid windows until they add up to `duration_s`."""

    def __init__(self, duration_s: float, window_s: float) -> None:
        self._duration_s = duration_s
        self._window_s = window_s
        self._collected_s = 0.0
        self.values: list[float] = []

    def add(self, mi: float, advance_s: float) -> None:
        """`advance_s` is how far this window lies beyond the one analysed before it."""
        self.values.append(mi)
        self._collected_s += advance_s

    @property
    def progress(self) -> float:
        by_time = round(self._collected_s / self._duration_s, 9)
        return min(1.0, by_time, len(self.values) / _FEWEST_WINDOWS)

    def rest(self) -> Rest:
        """Overlapping windows agree more than independent ones, so their spread is scaled up.

        The expected sample variance is the true one times 1 - r, where r is the mean correlation
        over all pairs of windows. Two windows are taken to correlate as much as they overlap.
        """
        n = len(self.values)
        step = self._collected_s / n / self._window_s
        overlaps = sum((n - lag) * max(0.0, 1 - lag * step) for lag in range(1, n))
        correlation = overlaps / math.comb(n, 2)
        mean = statistics.fmean(self.values)
        variance = sum((value - mean) ** 2 for value in self.values) / (n - 1)
        return Rest(mean, max(math.sqrt(variance / (1 - correlation)), _SMALLEST_SPREAD))
