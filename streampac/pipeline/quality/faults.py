"""Faults of the recording itself: missing values, flat stretches and clipping.

The rules count samples that are exactly equal, so units, offsets and drift do not matter.
"""

import math

from streampac.arrays import Floats
from streampac.messages import Quality
from streampac.narx.jit import kernel

_CAUSES: tuple[Quality, ...] = ("ok", "gap", "flat", "clipped")
_OK, _GAP, _FLAT, _CLIPPED = range(4)

_SHORTEST_FLAT_S = 0.04
_SURELY_FLAT_S = 0.5
_FLAT_SURPRISE = 30.0
"""A run is flat if the repeats elsewhere make it less likely than e to the minus this."""
_CLIPPED_SHARE = 0.002
_RAIL_EXCESS = 5
"""The top step of a quantised sine wave holds up to 2.4 times the samples of the next one."""


def find_faults(windows: Floats, fs_hz: float) -> list[Quality]:
    """The fault in each row, or `ok`."""
    return [_CAUSES[_fault(samples, fs_hz)] for samples in windows]


@kernel
def _fault(samples: Floats, fs_hz: float) -> int:
    n_finite = 0
    for i in range(samples.size):
        n_finite += abs(samples[i]) < math.inf
    if n_finite < samples.size:
        return _GAP
    n_triples = 0
    for i in range(samples.size - 2):
        n_triples += (samples[i] == samples[i + 1]) & (samples[i] == samples[i + 2])
    if n_triples == 0:
        return _OK
    flat_value = _flat_value(samples, fs_hz)
    # Zeros are how drivers fill in for lost data, even where zero is the lowest value.
    if n_triples == samples.size - 2 or flat_value == 0:
        return _FLAT
    if _rests_on_rail(samples, 1.0) or _rests_on_rail(samples, -1.0):
        return _CLIPPED
    return _OK if math.isnan(flat_value) else _FLAT


@kernel
def _flat_value(samples: Floats, fs_hz: float) -> float:
    """The value of the longest run, if it is too long to come from quantisation; otherwise NaN."""
    shortest = max(3, math.ceil(_SHORTEST_FLAT_S * fs_hz))
    longest, value = 0, math.nan
    probe = 0
    while probe < samples.size:  # Every run that is long enough holds a probe.
        start, stop = probe, probe + 1
        while start > 0 and samples[start - 1] == samples[probe]:
            start -= 1
        while stop < samples.size and samples[stop] == samples[probe]:
            stop += 1
        if stop - start > longest:
            longest, value = stop - start, samples[probe]
        probe = stop + shortest - 1
    if longest < shortest:
        return math.nan
    repeat_share = (samples[1:] == samples[:-1]).sum() / samples.size
    unlikely = (longest - 1) * -math.log(repeat_share) > _FLAT_SURPRISE
    return value if unlikely or longest >= _SURELY_FLAT_S * fs_hz else math.nan


@kernel
def _rests_on_rail(samples: Floats, sign: float) -> bool:
    """Whether the highest value (or the lowest) is held, and far commoner than the next one."""
    rail = below = -math.inf
    n_rail = n_below = 0
    held = False
    for i in range(samples.size):
        value = sign * samples[i]
        if value < below:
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
    return held and n_rail >= _CLIPPED_SHARE * samples.size and n_rail > _RAIL_EXCESS * n_below
