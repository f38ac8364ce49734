"""Measures of what is usual in a window, which the quality checks share."""

import math

import numpy as np

from streampac.arrays import Floats
from streampac.narx.jit import kernel


def hiss_lag(fs_hz: float) -> int:
    """In samples: about 1 ms, over which differences show muscle best."""
    return max(1, int(fs_hz / 1000))


def smoothed(values: Floats, width: int) -> Floats:
    """The mean over `width` samples around each."""
    half = max(1, width // 2)
    padded = np.concatenate((values[half - 1 :: -1], values, values[: -half - 1 : -1]))
    totals = np.cumsum(padded - values[0])
    return np.asarray((totals[2 * half :] - totals[: -2 * half]) / (2 * half) + values[0])


@kernel
def block_sums(samples: Floats, factor: int) -> Floats:
    """A lower rate: the sums of `factor` samples each. Any that remain at the end are dropped."""
    if factor == 1:
        return samples.copy()
    sums = np.zeros(samples.size // factor)
    for offset in range(factor):
        for i in range(sums.size):
            sums[i] += samples[i * factor + offset]
    return sums


@kernel
def lower_third(values: Floats) -> float:
    """Below the median, so that artefacts stand out even if they fill most of the window.

    NaN is passed over, and is the result if there is nothing else.
    """
    ordered = np.empty(values.size)
    count = 0
    for value in values:
        if not math.isnan(value):
            ordered[count] = value
            count += 1
    return float(np.sort(ordered[:count])[count // 3]) if count else math.nan
