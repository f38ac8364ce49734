"""From raw chunks to ticks: one channel at the forecaster's rate, on a steady clock.

Every sample is judged as it comes, from earlier ones alone, so chunking changes nothing.
"""

import math
from collections.abc import Sequence

import numpy as np

from streampac.arrays import Floats
from streampac.kernels import kernel, kernel_part
from streampac.stream import Chunk

SOUND, BAD_VALUE, BAD_TIME = range(3)
"""A tick's state. `BAD_VALUE` is missing, flat or clipped; `BAD_TIME` follows lost samples."""

_FOLLOW_S = 1.0
"""How quickly the steady clock follows the stamps."""
_JITTER_MEMORY_S = 5.0
_JITTERS_TO_A_GAP = 6.0
_CLOCK_CORRECTION_S = 0.0015
_SURELY_HELD_S = 0.1
_HELD_SURPRISE = 20.0
"""A value is held if quantisation makes its run less likely than e to the minus this."""
_REPEAT_MEMORY = 2000

# What the kernel carries from one chunk to the next: of the clock, each run, and the open tick.
_NOW, _STAMP, _SKEW, _JITTER, _BURST, _LONGEST_BURST, _N_LOCKED, _N_BURSTS = range(8)
_VALUE, _LENGTH, _REPEAT_SHARE, _N_RUNS = range(4)
_SUM, _COUNT, _STATE = range(3)


class Ticker:
    """The channel is the first of `rows`, less the mean of those others that are finite."""

    def __init__(self, rows: Sequence[int], fs_hz: float, factor: int) -> None:
        self._rows = np.array(rows)
        self._period_s = 1 / fs_hz
        self._factor = factor
        self._clock = np.zeros(8)
        self._runs = np.zeros((3 if len(rows) > 1 else 1, 4))
        self._tick = np.zeros(3)

    @property
    def missing(self) -> int:
        """Samples until the open tick ends."""
        return self._factor - int(self._tick[_COUNT])

    def push(self, chunk: Chunk) -> list[list[float]]:
        """The value, time and state of each tick that ends in this chunk."""
        samples = np.ascontiguousarray(chunk.samples[self._rows], np.float64)
        stamps_s = np.array(chunk.times_s, np.float64)
        out = np.empty((stamps_s.size // self._factor + 1, 3))
        state = self._clock, self._runs, self._tick
        n = _fill(samples, stamps_s, self._period_s, self._factor, *state, out)
        ticks: list[list[float]] = out[:n].tolist()
        return ticks

    def interrupt(self) -> None:
        self._tick[:] = 0, 0, BAD_TIME
        self._clock[_N_LOCKED] = 0


@kernel
def _fill(
    samples: Floats,
    stamps_s: Floats,
    period_s: float,
    factor: int,
    clock: Floats,
    runs: Floats,
    tick: Floats,
    out: Floats,
) -> int:
    n_ticks = 0
    for i in range(stamps_s.size):
        value = samples[0, i]
        held = _is_held(runs, 0, value, period_s)
        if len(samples) > 1:
            total, n_finite = 0.0, 0
            for row in range(1, len(samples)):
                if math.isfinite(samples[row, i]):
                    total += samples[row, i]
                    n_finite += 1
            reference = total / n_finite if n_finite else math.nan
            value -= reference
            held |= _is_held(runs, 1, reference, period_s) | _is_held(runs, 2, value, period_s)
        if not _keeps_time(clock, stamps_s[i], period_s):
            tick[_STATE] = BAD_TIME
        elif (held or not abs(value) < 1e100) and tick[_STATE] == SOUND:
            tick[_STATE] = BAD_VALUE
        tick[_SUM] += value
        tick[_COUNT] += 1
        if tick[_COUNT] == factor:
            out[n_ticks, 0] = tick[_SUM] / factor
            out[n_ticks, 1] = clock[_NOW]
            out[n_ticks, 2] = tick[_STATE]
            tick[_SUM] = tick[_COUNT] = tick[_STATE] = 0.0
            n_ticks += 1
    return n_ticks


@kernel_part
def _is_held(runs: Floats, row: int, value: float, period_s: float) -> bool:
    """Whether the value has stood still for longer than this signal's values do by chance."""
    run = runs[row]
    if value != run[_VALUE]:
        run[_N_RUNS] = min(run[_N_RUNS] + 1, _REPEAT_MEMORY)
        run[_REPEAT_SHARE] += ((run[_LENGTH] > 1) - run[_REPEAT_SHARE]) / run[_N_RUNS]
        run[_VALUE], run[_LENGTH] = value, 1.0
        return False
    run[_LENGTH] += 1
    surprise = (run[_LENGTH] - 1) * -math.log(run[_REPEAT_SHARE] + 1 / _REPEAT_MEMORY)
    return bool(surprise > _HELD_SURPRISE or run[_LENGTH] * period_s > _SURELY_HELD_S)


@kernel_part
def _keeps_time(clock: Floats, stamp_s: float, period_s: float) -> bool:
    """Advance the clock by a sample, and say whether the stamp agrees. If not, start from it.

    Where a burst of samples shares a stamp, only its last is on time, so only that one steers.
    """
    tolerance_s = max(0.75 * period_s, _CLOCK_CORRECTION_S, _JITTERS_TO_A_GAP * clock[_JITTER])
    agrees = True
    if not abs(stamp_s - clock[_STAMP]) < period_s / 4:
        error_s, burst_s = clock[_STAMP] - clock[_NOW], min(clock[_BURST] * period_s, _FOLLOW_S)
        if clock[_N_LOCKED] == 0:
            clock[_NOW] = clock[_STAMP]
        elif abs(error_s) <= tolerance_s:
            clock[_NOW] += error_s * max(1 / (clock[_N_LOCKED] + 1), burst_s / _FOLLOW_S)
            clock[_SKEW] += error_s * burst_s / (2 * _FOLLOW_S) ** 2
            _learn_jitter(clock, abs(error_s), burst_s)
        else:
            agrees = False
        fading = 1 - burst_s / _JITTER_MEMORY_S
        clock[_LONGEST_BURST] = max(burst_s - period_s, fading * clock[_LONGEST_BURST])
        clock[_N_LOCKED] += 1
        clock[_BURST] = 0
    clock[_BURST] += 1
    clock[_STAMP] = stamp_s
    clock[_NOW] += period_s * (1 + clock[_SKEW])
    if agrees and -tolerance_s <= stamp_s - clock[_NOW] <= tolerance_s + 2 * clock[_LONGEST_BURST]:
        return True
    if clock[_N_LOCKED] > 0:
        _learn_jitter(clock, tolerance_s, _JITTER_MEMORY_S / 100)
    clock[_NOW], clock[_N_LOCKED] = stamp_s, 0.0
    return False


@kernel_part
def _learn_jitter(clock: Floats, error_s: float, elapsed_s: float) -> None:
    clock[_N_BURSTS] += 1
    gain = max(1 / (clock[_N_BURSTS] + 1), elapsed_s / _JITTER_MEMORY_S)
    clock[_JITTER] += gain * (error_s - clock[_JITTER])
