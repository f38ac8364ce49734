"""From MI to z, so that only coupling moves it, and what rules a reward out.

Uncoupled activity in the fast band does two things to MI. Its bursts raise the floor and the
scatter, which passes for more coupling. Its power dilutes the sidebands, which passes for less.
While the levels are as they were at rest, neither is corrected and z is (MI - mean) / spread.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from streampac.pipeline.feedback.levels import FAST, NOISE, LevelMeter, Levels
from streampac.settings.feedback import MUSCLE, InhibitSettings
from streampac.stored.baselines import Rest

_USUAL_SDS, _RAISED_SDS = 1.0, 2.5
"""A correction sets in between these. Sooner adds scatter at rest; later leaves room to cheat."""
_FLOOR_SDS = 2.5
"""The mean of an MI that is all chance, in its own deviations."""
_MUSCLE_SDS = 3.0
_LEAST_MUSCLE_RISE = 1.4
"""Less takes the brain's own broad changes for muscle; more lets a faint tremor earn them."""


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
