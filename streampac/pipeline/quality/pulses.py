"""Stimulation pulses, pops and splices that nothing announced: brief, abrupt and large.

A step between two samples is compared with the usual quarter second's largest, so a sharp wave
that recurs sets its own level. A burst of a rhythm passes because it swells, and lasts.
"""

import math

import numpy as np

from streampac.arrays import Floats, Ints
from streampac.kernels import kernel, kernel_part
from streampac.pipeline.quality.levels import lower_third, row_sums

_LOWEST_WORKING_RATE_HZ = 1000.0
_SEGMENT_S = 0.25
_SIZE = 3.0
"""Of a pulse's first step, over the usual largest and over those just before it."""
_BEFORE_S = 0.015
_RISE_S = 0.003
_LONGEST_S = 0.02
"""Steps of over a third of the largest go on no longer than this."""
_JAGGED = 0.7
"""From one step to the next it changes by this share of the largest. Sharp beta waves reach 0.5."""
_SURE = 3.0
"""So many times the least size, and it need not be jagged: amplifiers' filters round pulses off."""
_SETTLED = 1.3
"""A pulse is over once steps stay below this times the usual largest, and the level is back."""
_LONGEST_TAIL_S = 0.15
_AFTER_STEP_S = 0.04


def find_pulses(rows: Floats, fs_hz: float, scale: float) -> Ints:
    """The row, start and stop of each, in channels where NaN is left out already."""
    factor = max(1, int(fs_hz / _LOWEST_WORKING_RATE_HZ))
    slower = rows if factor == 1 else row_sums(rows, 0, factor)
    return _pulses(slower, fs_hz / factor, scale * _SIZE, factor)


@kernel
def _pulses(rows: Floats, rate_hz: float, size: float, factor: int) -> Ints:
    n, length = rows.shape[1] - 1, max(2, int(_SEGMENT_S * rate_hz))
    steps, peaks = np.empty(n), np.empty(math.ceil(n / length))
    found, count = np.empty((len(rows) * (n // 2 + 1), 3), dtype=np.int64), 0
    for row in range(len(rows)):
        samples = rows[row]
        for i in range(n):
            step = abs(samples[i + 1] - samples[i])
            steps[i] = step if step < math.inf else 0.0
        for segment in range(peaks.size):
            peak = _largest(steps, segment * length, (segment + 1) * length)
            peaks[segment] = peak if peak > 0 else math.nan
        usual = lower_third(peaks)
        swing, i = math.nan, 0
        while i < n:
            if not peaks[i // length] > size * usual:
                i = (i // length + 1) * length - 1
            elif steps[i] > size * usual and _is_onset(
                samples, steps, i, rate_hz, _SURE * size * usual
            ):
                swing = _usual_swing(samples, length) if math.isnan(swing) else swing
                start = max(0, i - max(1, round(_RISE_S * rate_hz)))
                i = _end(samples, steps, start, i + 1, rate_hz, _SETTLED * usual, swing)
                found[count, 0], found[count, 1], found[count, 2] = row, factor * start, factor * i
                count += 1
            i += 1
    return found[:count]


@kernel_part
def _is_onset(samples: Floats, steps: Floats, i: int, rate_hz: float, sure: float) -> bool:
    """Whether step `i` begins something sudden and brief, and either jagged or very large."""
    rise, before = max(1, round(_RISE_S * rate_hz)), max(4, round(_BEFORE_S * rate_hz))
    stop = min(steps.size, i + max(4, round(_LONGEST_S * rate_hz)))
    peak, bend = _largest(steps, i, stop), 0.0
    for j in range(max(1, i), stop):
        bend = max(bend, abs(samples[j + 1] - 2 * samples[j] + samples[j - 1]))
    return bool(
        steps[i] > _SIZE * _largest(steps, i - before, i - rise)
        and peak > _SIZE * _largest(steps, stop, stop + before)
        and (bend > _JAGGED * peak or peak > sure)
    )


@kernel_part
def _end(
    samples: Floats, steps: Floats, start: int, stop: int, rate_hz: float, calm: float, swing: float
) -> int:
    """Where the steps are calm and the level is back. If it stays away, soon after the calm."""
    reach = 1 + max(1, round(_RISE_S * rate_hz))
    last = min(steps.size, stop + round(_LONGEST_TAIL_S * rate_hz))
    while stop < last and _largest(steps, stop, stop + reach) > calm:
        stop += 1
    for back in range(stop, last):
        if not abs(samples[back] - samples[start]) > swing:
            return back
    return min(steps.size, stop + round(_AFTER_STEP_S * rate_hz))


@kernel
def _usual_swing(samples: Floats, length: int) -> float:
    """Half the range of the usual segment."""
    swings = np.empty(samples.size // length)
    for segment in range(swings.size):
        low, high = math.inf, -math.inf
        for value in samples[segment * length : (segment + 1) * length]:
            low, high = value if value < low else low, value if value > high else high
        swings[segment] = (high - low) / 2 if high > low else math.nan
    return lower_third(swings)


@kernel_part
def _largest(steps: Floats, start: int, stop: int) -> float:
    """Numbers that are not negative are ordered as their bits are, and integers vectorise."""
    bits = steps[max(0, start) : max(0, stop)].view(np.int64)
    largest = 0
    for i in range(bits.size):
        largest = max(largest, bits[i])
    return float(np.int64(largest).view(np.float64))
