"""Following a slow rhythm's harmonics up through the spectrum, for `waveforms` to judge."""

import math

import numpy as np

from streampac.arrays import Complexes, Floats, Ints
from streampac.coupling.ladder import WANDER, climb, harmonic_bands
from streampac.coupling.waveforms import Waveforms
from streampac.kernels import kernel, kernel_part

_FUNDAMENTAL_RANGE = 1.25
"""The rhythm may lie this factor outside the slow band. Less misses a sharp wave that only leaks
into the band; from 1.5 the search can slip to the second harmonic."""


def reach_hz(slow_hz: float, fast_hz: float) -> float:
    """How far up the spectrum is needed to judge a carrier."""
    return fast_hz + 2 * _FUNDAMENTAL_RANGE * slow_hz


def trace_waveforms(slow: Complexes, fast: Complexes, bands: Ints, widest: int) -> Waveforms:
    """Follow each row's rhythm, found in `slow` within its band, up through `fast`.

    `bands` has a start and a stop bin for each row; no stop is above `widest`. Either spectrum may
    have one row for all.
    """
    n_bins = fast.shape[1]
    fundamentals = fundamental_bins(slow, bands)
    n_times = quick_size(max(1.5 * _FUNDAMENTAL_RANGE * widest, 2.2 * WANDER * n_bins))
    ladder = harmonic_bands(slow, fast, fundamentals, n_times)
    np.fft.ifft(ladder, out=ladder)
    lowest = 2.5 * fundamentals
    above = flatten_above(fast, lowest)
    if len(fast) < len(bands):
        least = int(lowest.argmax())
        least_squared = _square(above[least : least + 1], math.ceil(lowest[least]))
        squared = extend_square(above, lowest, least_squared[0])
    else:
        # By the bands and not by the rhythms found, so that no row depends on the others.
        squared = _square(above, int(2.5 * bands[:, 0].min() / _FUNDAMENTAL_RANGE))
    return Waveforms(fundamentals, *climb(ladder, fundamentals, n_bins), above, squared)


def _square(bins: Complexes, empty: int) -> Complexes:
    """The spectrum of each row's square, as far as `bins` go. The lowest bins are `empty`.

    Then as many of the highest have no product within reach, and the transforms can be shorter.
    """
    squared = np.zeros(bins.shape, dtype=np.complex128)
    if (size := bins.shape[1] - 2 * empty) > 0:
        wave = np.zeros((len(bins), quick_size(2 * size)), dtype=np.complex128)
        wave[:, :size] = bins[:, empty : empty + size]
        np.fft.ifft(wave, norm="forward", out=wave)
        wave *= wave
        squared[:, 2 * empty :] = np.fft.fft(wave, norm="forward", out=wave)[:, :size]
    return squared


def quick_size(least: float) -> int:
    """The smallest of 2^n, 1.25 * 2^n and 1.5 * 2^n that is at least `least`."""
    unit = 1 << max(0, math.ceil(math.log2(least)) - 3)
    return unit * (5 if 5 * unit >= least else 6 if 6 * unit >= least else 8)


@kernel
def fundamental_bins(slow: Complexes, bands: Ints) -> Floats:
    """The centre of each row's rhythm: first within its band, then around that first guess."""
    centres = np.empty(len(bands))
    for row in range(len(bands)):
        start, stop, own = bands[row, 0], bands[row, 1], row % len(slow)
        centre, low, high = (start + stop - 1) / 2, start, stop
        for _ in range(3):
            total = moment = 0.0
            for k in range(low, high):
                power = slow[own, k].real ** 2 + slow[own, k].imag ** 2
                total += power
                moment += k * power
            centre = moment / total if total > 0 else centre
            centre = min(max(centre, start / _FUNDAMENTAL_RANGE), stop * _FUNDAMENTAL_RANGE)
            low, high = round(0.7 * centre), round(1.3 * centre) + 1
        centres[row] = max(centre, 1.0)
    return centres


@kernel
def flatten_above(bins: Complexes, lowest: Floats) -> Complexes:
    """Each row from its `lowest` bin up, times the bin's number to the power 3/4."""
    above = np.zeros((len(lowest), bins.shape[1]), dtype=np.complex128)
    gains = np.empty(bins.shape[1])
    for k in range(len(gains)):
        gains[k] = math.sqrt(k * math.sqrt(k))
    for row in range(len(lowest)):
        own = row % len(bins)
        for k in range(math.ceil(lowest[row]), len(gains)):
            above[row, k] = complex(bins[own, k].real * gains[k], bins[own, k].imag * gains[k])
    return above


@kernel
def extend_square(above: Complexes, lowest: Floats, least_squared: Complexes) -> Complexes:
    """The spectra of the squares of rows that differ only in their `lowest` bin.

    Given that of the row with the fewest bins, each further bin only adds its own products.
    """
    n_rows, n_bins = above.shape
    squared = np.empty((n_rows, n_bins), dtype=np.complex128)
    total = least_squared.copy()
    widest, k = 0, 0
    for row in range(n_rows):
        widest = row if lowest[row] < lowest[widest] else widest
        k = max(k, math.ceil(lowest[row]))
    while k >= math.ceil(lowest[widest]):
        for row in range(n_rows):
            if math.ceil(lowest[row]) == k:
                for j in range(n_bins):
                    squared[row, j] = total[j]
        k -= 1
        _add_products(above[widest, k:], total[2 * k :])
    return squared


@kernel_part
def _add_products(bins: Complexes, total: Complexes) -> None:
    """Of the first bin: once with itself, and twice with each of the others."""
    if len(total):
        twice = 2 * bins[0]
        total[0] += bins[0] * bins[0]
        for j in range(1, len(total)):
            total[j] += twice * bins[j]
