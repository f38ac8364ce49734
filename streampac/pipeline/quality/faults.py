"""Faults of the recording itself: missing values, flat stretches and clipping.

The rules count samples that are exactly equal, so units, offsets and drift do not matter.
"""

import math

import numpy as np

from streampac.arrays import Bools, Causes, Floats
from streampac.kernels import kernel
from streampac.pipeline.quality.holes import CLIPPED, FLAT, GAP, MARGIN, runs
from streampac.pipeline.quality.robust_stats import smoothed

LARGEST = 1e100
"""A larger value is no measurement, and its square could overflow. It counts as missing."""
_SHORTEST_FLAT_S = 0.04
_SURELY_FLAT_S = 0.5
_FLAT_SURPRISE = 30.0
"""A run is flat if the repeats elsewhere make it less likely than e to the minus this."""
_RARE_REPEATS = 0.02
_SHORT_FLAT_SURPRISE = 18.0
"""Where values hardly ever repeat, so that no wave has a level top, a shorter run counts too."""
_CLIPPED_SHARE = 0.002
_RAIL_EXCESS = 5
"""The top step of a quantised sine wave holds up to 2.4 times the samples of the next one."""
_LEVEL_S = 0.02
_REACH = 3.0
"""Near a rail only weak fast activity escapes clipping, which would pass for coupling. So all is
left out where the level is within this many deviations of the fast activity from the rail."""


def find_faults(rows: Floats, fs_hz: float) -> list[Causes | None]:
    """Why each sample of each recorded channel is not signal. None where all are."""
    plain, has_nan = _quick_look(rows, max(3.0, _SHORTEST_FLAT_S * fs_hz))
    found: list[Causes | None] = [None] * len(rows)
    for row in (has_nan | ~plain).nonzero()[0].tolist():
        samples = rows[row]
        found[row] = np.isnan(samples) * np.uint8(GAP) if plain[row] else _faults(samples, fs_hz)
    return found


def _faults(samples: Floats, fs_hz: float) -> Causes | None:
    is_missing = ~(np.abs(samples) < LARGEST)
    samples, causes = np.where(is_missing, np.nan, samples), is_missing * np.uint8(GAP)
    for start, stop in _flat_stretches(samples, fs_hz):
        causes[start:stop] = FLAT
    for sign in (1.0, -1.0) if not causes.all() else ():
        rail = _rail_value(samples, sign)
        if math.isnan(rail):
            continue
        on_rail = samples == rail
        # Zeros are how drivers fill in for lost data, even where zero is the lowest value.
        if rail == 0 and (causes[on_rail] == FLAT).any():
            continue
        causes[on_rail] = CLIPPED
        below = np.where(is_missing, 0.0, sign * (rail - samples))
        level = smoothed(below, round(_LEVEL_S * fs_hz))
        if (sound := causes == 0).any():
            causes[sound & (level < _REACH * (below - level)[sound].std())] = MARGIN
    return causes if causes.any() else None


def _flat_stretches(samples: Floats, fs_hz: float) -> list[list[int]]:
    """Runs of one value that are too long to come from quantisation."""
    held = runs(samples[1:] == samples[:-1])
    repeats = held[:, 1] - held[:, 0]
    is_long = repeats + 1 >= max(3, _SHORTEST_FLAT_S * fs_hz)
    share = (repeats[~is_long].sum() + is_long.sum()) / samples.size
    if share < _RARE_REPEATS:
        by_chance = (np.sum(repeats == 1) + 1) / samples.size
        is_flat = is_long | (repeats * -math.log(by_chance) > _SHORT_FLAT_SURPRISE)
    else:
        is_flat = is_long & (repeats * -math.log(share) > _FLAT_SURPRISE)
    is_flat |= repeats + 1 >= _SURELY_FLAT_S * fs_hz
    return list((held[is_flat] + (0, 1)).tolist())


@kernel
def _quick_look(rows: Floats, long_run: float) -> tuple[Bools, Bools]:
    """Whether each row surely has no fault other than NaN, and whether it has NaN."""
    plain, has_nan = np.empty(len(rows), dtype=np.bool_), np.empty(len(rows), dtype=np.bool_)
    for row in range(len(rows)):
        samples, n_nan, n_absurd, n_triples = rows[row], 0, 0, 0
        for i in range(samples.size):
            n_nan += math.isnan(samples[i])
            n_absurd += abs(samples[i]) >= LARGEST
        for i in range(samples.size - 2):
            n_triples += (samples[i] == samples[i + 1]) & (samples[i] == samples[i + 2])
        plain[row] = not n_absurd and (not n_triples or _repeats_by_chance(samples, long_run))
        has_nan[row] = n_nan > 0
    return plain, has_nan


@kernel
def _repeats_by_chance(samples: Floats, long_run: float) -> bool:
    """As a quantised signal does, in runs that are too short to be flat and lie on no rail."""
    repeats = most = n_single = 0
    for i in range(1, samples.size + 1):
        if i < samples.size and samples[i] == samples[i - 1]:
            repeats += 1
        elif repeats:
            most, n_single, repeats = max(most, repeats), n_single + (repeats == 1), 0
    surprise = most * -math.log((n_single + 1) / samples.size)
    is_short = most + 1 < long_run and surprise <= _SHORT_FLAT_SURPRISE
    return (
        is_short
        and math.isnan(_rail_value(samples, 1.0))
        and math.isnan(_rail_value(samples, -1.0))
    )


@kernel
def _rail_value(samples: Floats, sign: float) -> float:
    """The highest value (or the lowest) if it is held and far commoner than the next, or NaN."""
    rail = below = -math.inf
    n_rail = n_below = 0
    held = False
    for i in range(samples.size):
        value = sign * samples[i]
        if not below <= value < math.inf:
            continue
        if value > rail:
            below, n_below, rail, n_rail, held = rail, n_rail, value, 1, False
        elif value == rail:
            n_rail += 1
            held = held or (n_rail > 2 and samples[i - 1] == samples[i - 2] == samples[i])
        elif value > below:
            below, n_below = value, 1
        else:
            n_below += 1
    is_common = n_rail >= _CLIPPED_SHARE * samples.size and n_rail > _RAIL_EXCESS * n_below
    return sign * rail if held and is_common else math.nan
