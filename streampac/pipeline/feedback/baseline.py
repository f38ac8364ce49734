"""Learning what MI and the levels are at rest, and from that the z-score of a later MI.

Uncoupled activity in the fast band does two things to MI. Its bursts raise the floor and the
scatter, which passes for more coupling. Its power dilutes the sidebands, which passes for less.
While the levels are as they were at rest, neither is corrected and z is (MI - mean) / spread.
"""

import math
import statistics
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from streampac.pipeline.feedback.levels import FAST, NOISE, LevelMeter, Levels
from streampac.settings.feedback import MUSCLE, InhibitSettings
from streampac.stored.baselines import Level, Rest

_FEWEST_WINDOWS = 3
_SMALLEST_SPREAD = 1e-6
"""A noise-free test signal gives the same MI in every window."""
_SD_PER_MAD = 1.4826
_NEARLY_ALL = 0.9

_USUAL_SDS, _RAISED_SDS = 1.0, 2.5
"""A correction fades in as a level rises from the one to the other. An earlier start adds scatter
at rest, and a later one lets a participant earn rewards by the level alone."""
_FLOOR_SDS = 2.5
"""The mean of an MI that is all chance, in its own deviations."""
_MUSCLE_SDS = 3.0
_LEAST_MUSCLE_RISE = 1.4
"""Less takes the brain's own broad changes for muscle; more lets a faint tremor earn them."""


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


class Scale(NamedTuple):
    """The MI at which z is 0 just now, and the MI to a unit of z."""

    zero: float
    unit: float


def scale_for(rest: Rest, levels: Levels, upwards: bool, least_unit: float = 0.0) -> Scale:
    """Only what would favour the direction of training is corrected."""
    noise = _rise(levels, rest, NOISE)
    if upwards:
        floor = min(rest.mean, _FLOOR_SDS * rest.sd)
        zero = math.sqrt(rest.mean**2 + floor**2 * (noise**2 - 1)) if noise > 1 else rest.mean
    else:
        zero = rest.mean / _rise(levels, rest, FAST)
    return Scale(zero, max(rest.sd * noise, least_unit))


def has_muscle(rest: Rest, levels: Levels, meter: LevelMeter) -> bool:
    """Whether muscle is clearly raised, beyond what a rise of the fast band itself explains."""
    if not (meter.muscle and {meter.muscle, FAST} <= rest.levels.keys() & levels.keys()):
        return False
    usual = rest.levels[meter.muscle]
    leaked = meter.leak * max(0.0, levels[FAST] - rest.levels[FAST].median)
    rise = (levels[meter.muscle] - leaked) / usual.median
    return rise > _LEAST_MUSCLE_RISE and math.log(rise) > _MUSCLE_SDS * usual.log_sd


def inhibitions(
    rest: Rest, levels: Levels, bands: Mapping[str, InhibitSettings], tense: bool
) -> tuple[str, ...]:
    above = [name for name, inhibit in bands.items() if _is_above(inhibit, rest, levels)]
    return (MUSCLE, *above) if tense else tuple(above)


def _is_above(inhibit: InhibitSettings, rest: Rest, levels: Levels) -> bool:
    name = str(inhibit.band)
    if inhibit.max_power is not None:
        return levels.get(name, 0.0) > inhibit.max_power
    usual = rest.levels.get(name)
    return usual is not None and levels.get(name, 0.0) > inhibit.max_ratio * usual.median


def _rise(levels: Levels, rest: Rest, name: str) -> float:
    """The level over that at rest; 1 while it is within its usual range."""
    if name not in levels or name not in rest.levels:
        return 1.0
    usual = rest.levels[name]
    ratio = levels[name] / usual.median
    sds = math.log(ratio) / max(usual.log_sd, 1e-3)
    return float(ratio ** min(1.0, max(0.0, (sds - _USUAL_SDS) / (_RAISED_SDS - _USUAL_SDS))))
