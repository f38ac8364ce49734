"""Whether a fast band's envelope follows a slow band: an F test on the envelope's spectrum.

The envelope is regressed on the slow band, and the residual there and at neighbouring frequencies
gives the noise. Fast activity that merely comes in bursts raises the noise as much as the fit.
"""

import math

import numpy as np

from streampac.arrays import Complexes, Floats, Ints
from streampac.coupling.sidebands import add_multiple, energy, inner
from streampac.coupling.spectra import bin_range
from streampac.kernels import dot, kernel, kernel_part, sum_of

WORK_ROWS = 8
_NEIGHBOURS_HZ = 12.0
_MOST_NEIGHBOUR_BINS = 100
_LOWEST_NEIGHBOUR_HZ = 1.5
_OWN_RHYTHM = 2.0
"""Times the noise beside the slow band. So few bins often hold somewhat more by chance."""
_FEW_BINS = 2.8
"""A rhythm of about this many bins leaves so rough a residual that only half of it counts."""


def slow_band(low_hz: float, high_hz: float, window_s: float) -> tuple[int, int, int, int]:
    """Start and stop of a slow band's bins, then of the wider range that gives the noise."""
    start, stop = bin_range(low_hz, high_hz, window_s)
    reach = min(round(_NEIGHBOURS_HZ * window_s), _MOST_NEIGHBOUR_BINS)
    lowest = max(start - reach, math.ceil(_LOWEST_NEIGHBOUR_HZ * window_s))
    return start, stop, min(start, lowest), stop + reach


@kernel
def target_p(
    envelopes: Complexes, variance: Floats, slow: Complexes, band: Ints, bin_hz: float, alpha: float
) -> Floats:
    """The p of each row's envelope (by bin) against the same row of `slow`, in one `slow_band`.

    `variance` is each envelope's by chance, by whole Hz. An envelope with a rhythm of its own is
    far noisier on the slow band's bins than beside them. Then it must pass against that noise too.
    """
    p, ratio, always = np.empty(len(envelopes)), np.empty(1), np.zeros(1)
    work, bands = np.empty((WORK_ROWS, 2 * envelopes.shape[1])), band.reshape(1, -1)
    for row in range(len(envelopes)):
        f_ratios(envelopes[row], variance[row], slow[row], bands, bin_hz, always, work, ratio)
        # The tail of F with 2 and 2 * freedom degrees of freedom.
        p[row] = (1 + ratio[0]) ** -float(band[3] - band[2] - 1)
        in_band = _in_band_p(envelopes[row, band[0] : band[1]], slow[row, band[0] : band[1]])
        if p[row] <= alpha < in_band and p[row] < in_band**_OWN_RHYTHM:
            p[row] = in_band
    return p


def rounded_p(p: float) -> float:
    """As it is published: to three digits, and never 0."""
    return float(f"{max(p, 1e-300):.3g}")


def critical_ratios(level: float, bands: Ints) -> Floats:
    """For each `slow_band`, the least of `f_ratios` whose p is at most `level`."""
    return np.asarray(level ** (-1 / (bands[:, 3] - bands[:, 2] - 1)) - 1)


@kernel_part
def f_ratios(
    envelope: Complexes,
    variance: Floats,
    slow: Complexes,
    bands: Ints,
    bin_hz: float,
    exact_from: Floats,
    work: Floats,
    ratios: Floats,
) -> None:
    """For one envelope and each band, the energy that the fit explains over what it leaves.

    A ratio below the band's `exact_from` is an upper bound. `work` has `WORK_ROWS` rows, twice as
    long as the envelope.
    """
    weights, powers, y, x = work[0, : len(envelope)], work[1], work[2:4], work[4:6]
    _inverse_variances(variance, bin_hz, weights)
    for k in range(len(weights)):
        powers[k] = weights[k] * (envelope[k].real ** 2 + envelope[k].imag ** 2)
    is_scaled = False
    for band in range(len(bands)):
        start, stop = bands[band, 0], bands[band, 1]
        explained, x_energy = _fit(envelope[start:stop], slow[start:stop], weights[start:stop])
        ratio = 0.0
        if explained > 0:
            y_energy = sum_of(powers[bands[band, 2] : bands[band, 3]])
            ratio = explained / max(y_energy - explained, 1e-12 * explained)
            if ratio >= exact_from[band]:
                if not is_scaled:
                    _scale(envelope, slow, weights, y, x)
                    is_scaled = True
                together = _product_energy(y, x, bands[band], work[6:])
                ratio /= max(1.0, together / (x_energy * y_energy))
        ratios[band] = ratio


@kernel_part
def _fit(y: Complexes, x: Complexes, weights: Floats) -> tuple[float, float]:
    """By weighted least squares: the energy that x explains of y, and its own."""
    real = imag = own = 0.0
    for k in range(len(y)):
        x_real, x_imag = weights[k] * x[k].real, weights[k] * x[k].imag
        real += y[k].real * x_real + y[k].imag * x_imag
        imag += y[k].imag * x_real - y[k].real * x_imag
        own += x[k].real * x_real + x[k].imag * x_imag
    return (real**2 + imag**2) / own, own


@kernel_part
def _in_band_p(envelope: Complexes, slow: Complexes) -> float:
    """The p if the noise is what the fit leaves on the slow band's own bins, which these are."""
    total = energy(slow)
    slope = inner(envelope, slow) * (1 / total)  # Complex division by 0 would raise.
    squares = noise = 0.0
    for k in range(len(slow)):
        share, left = (slow[k].real ** 2 + slow[k].imag ** 2) / total, envelope[k] - slope * slow[k]
        squares += share**2
        noise += share * (left.real**2 + left.imag**2)
    n_bins = 1 / squares
    if not n_bins > 1:
        return 0.0
    noise *= n_bins / (n_bins - 1)
    return math.exp(-(abs(slope) ** 2) * total / noise * (1 + (_FEW_BINS / n_bins) ** 2))


@kernel_part
def _inverse_variances(variance: Floats, bin_hz: float, weights: Floats) -> None:
    """By bin, from a variance by whole Hz; 0 where there is none. Two loops, so one vectorises."""
    higher = variance[1:]
    for k in range(len(weights)):
        below = np.uint32(k * bin_hz)  # An index without a sign is quicker.
        weights[k] = variance[below] + (k * bin_hz - below) * (higher[below] - variance[below])
    for k in range(len(weights)):
        weights[k] = 1 / weights[k] if weights[k] > 0 else 0.0


@kernel_part
def _scale(envelope: Complexes, slow: Complexes, weights: Floats, y: Floats, x: Floats) -> None:
    """Both spectra in units of the chance deviation, with real and imaginary parts apart."""
    for k in range(len(weights)):
        scale = math.sqrt(weights[k])
        y[0, k], y[1, k] = envelope[k].real * scale, envelope[k].imag * scale
        x[0, k], x[1, k] = slow[k].real * scale, slow[k].imag * scale


@kernel_part
def _product_energy(y: Floats, x: Floats, band: Ints, work: Floats) -> float:
    """The mean over time of |envelope times slow|², as the energy of their spectra's convolution.

    If that is more than the product of their mean powers, the two are large at the same times, and
    the noise is scaled up by as much: White's correction. Without it one transient, which is large
    in both, would count as many observations.
    """
    start, stop, first, last = band
    y_real, y_imag = y[0, first:last], y[1, first:last]
    size = last - first + stop - start
    for j in range(size):
        work[0, j] = work[1, j] = 0.0
    for k in range(start, stop):
        shift = k - start
        real, imag = work[0, shift : shift + last - first], work[1, shift:]
        add_multiple(real, imag, complex(x[0, k], x[1, k]), y_real, y_imag)
    real, imag = work[0, :size], work[1, :size]
    return dot(real, real) + dot(imag, imag)
