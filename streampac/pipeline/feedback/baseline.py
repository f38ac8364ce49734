"""Learning what a target's MI, and the levels around it, are at rest."""

import math
import statistics
from collections import defaultdict

import numpy as np

from streampac.pipeline.feedback.levels import Levels
from streampac.stored.baselines import Level, Rest

_FEWEST_WINDOWS = 3
_SMALLEST_SPREAD = 1e-6
"""A noise-free test signal gives the same MI in every window."""
_SD_PER_MAD = 1.4826
_NEARLY_ALL = 0.9


class BaselineCollector:
    """Gathers one channel's valid windows until they add up to `duration_s`."""

    def __init__(self, duration_s: float, window_s: float) -> None:
        self._duration_s = duration_s
        self._window_s = window_s
        self._levels: dict[str, list[float]] = defaultdict(list)
        self.collected_s = 0.0
        self.values: list[float] = []

    def add(self, mi: float, advance_s: float, levels: Levels | None = None) -> None:
        """`advance_s` is how far this window lies beyond the one analysed before it."""
        self.values.append(mi)
        self.collected_s += advance_s
        for name, level in (levels or {}).items():
            self._levels[name].append(level)

    @property
    def progress(self) -> float:
        by_time = round(self.collected_s / self._duration_s, 9)
        return min(1.0, by_time, len(self.values) / _FEWEST_WINDOWS)

    def rest(self) -> Rest:
        mean = statistics.fmean(self.values)
        variance = sum((value - mean) ** 2 for value in self.values) / (len(self.values) - 1)
        sd = math.sqrt(variance / self._share_seen())
        return Rest(mean, max(sd, _SMALLEST_SPREAD), self.levels())

    def levels(self) -> dict[str, Level]:
        """By medians, so that a few tense seconds do not pass for rest."""
        found, scale = {}, _SD_PER_MAD / math.sqrt(self._share_seen())
        for name, values in self._levels.items():
            logs = np.log(values)
            middle = np.median(logs)
            found[name] = Level(math.exp(middle), scale * float(np.median(np.abs(logs - middle))))
        return found

    def _share_seen(self) -> float:
        """Overlapping windows agree more than independent ones, so their spread is scaled up.

        The expected sample variance is the true one times 1 - r, where r is the mean correlation
        over all pairs of windows. Two windows are taken to correlate as much as they overlap.
        """
        n = len(self.values)
        step = self.collected_s / n / self._window_s
        overlaps = sum((n - lag) * max(0.0, 1 - lag * step) for lag in range(1, n))
        return 1 - overlaps / math.comb(n, 2)


class EvidenceCollector(BaselineCollector):
    """For an MI over a horizon. A baseline holds only one or two that are independent, so their
    scatter says nothing: the spread comes from the evidence's own standard error."""

    def __init__(self, duration_s: float, window_s: float, horizon_s: float) -> None:
        super().__init__(duration_s, window_s)
        self._horizon_s = horizon_s
        self._errors: list[tuple[float, float]] = []

    def add_error(self, error: float, seconds: float) -> None:
        """The standard error of the MI that was added last, and the seconds behind it."""
        self._errors.append((error, seconds))

    def rest(self) -> Rest:
        """The spread is that of a full horizon's MI less this mean, which has an error too."""
        errors, seconds = np.transpose(self._errors)
        fullest = seconds >= _NEARLY_ALL * seconds.max()
        variance_s = np.mean((errors**2 * seconds)[fullest])
        behind_mean_s = max(self.collected_s, seconds.max())
        sd = math.sqrt(variance_s * (1 / self._horizon_s + 1 / behind_mean_s))
        mean = float(np.mean(np.array(self.values)[fullest]))
        return Rest(mean, max(sd, _SMALLEST_SPREAD), self.levels())
