"""One channel averaged down to the forecaster's rate. Each of those samples is called a tick.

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

_SURELY_HELD_S = 0.1
_HELD_SURPRISE = 20.0
"""A value is held if quantisation makes its run less likely than e to the minus this."""
_REPEAT_MEMORY = 2000

# What the kernel carries between chunks: of each run of equal values, and the open tick.
_VALUE, _LENGTH, _REPEAT_SHARE, _N_RUNS = range(4)
_SUM, _COUNT, _STATE = range(3)


class Ticker:
    """The channel is the first of `rows`, less the mean of those others that are finite."""

    def __init__(self, rows: Sequence[int], fs_hz: float, factor: int) -> None:
        self._rows = np.array(rows)
        self._period_s = 1 / fs_hz
        self._factor = factor
        self._runs = np.zeros((3 if len(rows) > 1 else 1, 4))
        self._tick = np.zeros(3)

    @property
    def missing(self) -> int:
        """Samples until the open tick ends."""
        return self._factor - int(self._tick[_COUNT])

    def push(self, chunk: Chunk) -> list[list[float]]:
        """The value, time and state of each tick that ends in this chunk."""
        n = chunk.times_s.size
        samples = np.ascontiguousarray(chunk.samples[self._rows], np.float64)
        times_s = np.array(chunk.times_s, np.float64)
        n_lost = np.zeros(n) if chunk.timing is None else chunk.timing["n_lost"].astype(np.float64)
        out = np.empty((n // self._factor + 1, 3))
        state = self._runs, self._tick
        n_ticks = _fill(samples, times_s, n_lost, self._period_s, self._factor, *state, out)
        ticks: list[list[float]] = out[:n_ticks].tolist()
        return ticks

    def interrupt(self) -> None:
        self._tick[:] = 0, 0, BAD_TIME


@kernel
def _fill(
    samples: Floats,
    times_s: Floats,
    n_lost: Floats,
    period_s: float,
    factor: int,
    runs: Floats,
    tick: Floats,
    out: Floats,
) -> int:
    n_ticks = 0
    for i in range(times_s.size):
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
        if n_lost[i]:
            tick[_STATE] = BAD_TIME
        elif (held or not abs(value) < 1e100) and tick[_STATE] == SOUND:
            tick[_STATE] = BAD_VALUE
        tick[_SUM] += value
        tick[_COUNT] += 1
        if tick[_COUNT] == factor:
            out[n_ticks, 0] = tick[_SUM] / factor
            out[n_ticks, 1] = times_s[i]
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
