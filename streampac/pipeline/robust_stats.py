"""Medians, quantiles and running sums: what is usual in a window that may hold artefacts."""

import math

import numpy as np

from streampac.arrays import Floats
from streampac.kernels import kernel, kernel_part

USUAL = 1 / 3
"""A quantile below the median, so that artefacts stand out even if they fill most of a window."""


def median(values: Floats) -> Floats:
    """Along the last axis, without NaN. For so few, sorting is far quicker than `np.median`."""
    ordered, n = np.sort(values), values.shape[-1]
    return (ordered[..., (n - 1) // 2] + ordered[..., n // 2]) / 2


def smoothed(values: Floats, width: int) -> Floats:
    """The mean over `width` samples around each."""
    half = max(1, width // 2)
    padded = np.concatenate((values[half - 1 :: -1], values, values[: -half - 1 : -1]))
    totals = np.cumsum(padded - values[0])
    return np.asarray((totals[2 * half :] - totals[: -2 * half]) / (2 * half) + values[0])


@kernel
def block_sums(samples: Floats, factor: int) -> Floats:
    """A lower rate: the sums of `factor` samples each. Any that remain at the end are dropped."""
    while factor % 2 == 0:  # A step that the compiler knows can be vectorised.
        pairs = np.empty(samples.size // 2)
        for i in range(pairs.size):
            pairs[i] = samples[2 * i] + samples[2 * i + 1]
        samples, factor = pairs, factor // 2
    if factor == 1:
        return samples
    sums = np.zeros(samples.size // factor)
    for offset in range(factor):
        column = samples[offset::factor]
        for i in range(sums.size):
            sums[i] += column[i]
    return sums


@kernel
def usual_swing(samples: Floats, length: int) -> float:
    """Half the range of the usual segment of this length. NaN is passed over."""
    swings = np.empty(samples.size // length)
    for segment in range(swings.size):
        low, high = math.inf, -math.inf
        for value in samples[segment * length : (segment + 1) * length]:
            low, high = value if value < low else low, value if value > high else high
        swings[segment] = (high - low) / 2 if high > low else math.nan
    return quantile(swings, USUAL)


@kernel
def quantile(values: Floats, share: float) -> float:
    """NaN is passed over, and is the result if there is nothing else."""
    numbers, count = np.empty(values.size), 0
    for value in values:
        if not math.isnan(value):
            numbers[count] = value
            count += 1
    return _select(numbers[:count], int(count * share + 1e-9)) if count else math.nan


@kernel_part
def _select(values: Floats, rank: int) -> float:
    """The value that sorting would put at this index, by Hoare's method. It reorders them."""
    low, high = 0, values.size - 1
    while low < high:
        pivot, left, right = values[rank], low, high
        while left <= right:
            while values[left] < pivot:
                left += 1
            while values[right] > pivot:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        low, high = left if right < rank else low, right if left > rank else high
    return float(values[rank])
