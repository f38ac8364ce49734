"""Whether a fast band's envelope follows a slow band: by an F test, or against surrogates.

In the F test the envelope's spectrum is regressed on the slow band, and the residual there and at
neighbouring frequencies gives the noise. Fast activity that merely comes in bursts raises the noise
as much as the fit. Surrogates are an option for the pairs of a map, under either profile.
"""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
from msgspec.structs import replace

from streampac.arrays import Complexes, Floats, Ints
from streampac.coupling.spectra import bin_range
from streampac.kernels import energy, inner, kernel, kernel_part, squared, subtract
from streampac.messages import Pair
from streampac.settings import Settings

_log = logging.getLogger(__name__)

Statistic: TypeAlias = Callable[[Floats, Sequence[Pair]], Floats]
"""Each pair's strength in a window; larger means more strongly coupled."""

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
    envelope: Complexes, variance: Floats, slow: Complexes, band: Ints, bin_hz: float, alpha: float
) -> float:
    """The p of an envelope (by bin) in one `slow_band`, given its `chance_variance`.

    An envelope with a rhythm of its own is far noisier on the slow band's bins than beside them.
    Then it must pass against that noise too.
    """
    sums, pools = np.zeros((len(envelope), 2), np.complex128), np.zeros((1, 2), np.int64)
    for k in range(len(envelope)):
        sums[k, 1] = envelope[k]
    ratio = f_ratios(sums, pools, variance, slow, band.reshape(1, -1), bin_hz)[0, 0]
    if ratio:
        room = np.empty((2, len(sums)), np.complex128), np.empty(len(sums))
        ratio /= white_factor(sums, pools[0], variance[:, 0], slow, band, bin_hz, *room)
    # The tail of F with 2 and 2 * freedom degrees of freedom.
    p: float = (1 + ratio) ** -float(band[3] - band[2] - 1)
    in_band = _in_band_p(envelope[band[0] : band[1]], slow[band[0] : band[1]])
    return in_band if p <= alpha < in_band and p < in_band**_OWN_RHYTHM else p


def rounded_p(p: float) -> float:
    """As it is published: to three digits, and never 0."""
    return float(f"{max(p, 1e-300):.3g}")


def critical_ratios(level: float, bands: Ints) -> Floats:
    """For each `slow_band`, the least of `f_ratios` whose p is at most `level`."""
    return np.asarray(level ** (-1 / (bands[:, 3] - bands[:, 2] - 1)) - 1)


@kernel
def f_ratios(
    sums: Complexes, pools: Ints, variance: Floats, slow: Complexes, bands: Ints, bin_hz: float
) -> Floats:
    """For each `slow_band` and pool, the energy that the fit explains over what it leaves.

    `sums` are `summed_envelopes`, each pool is a first and a last of their groups, and `variance`
    is the pools' `chance_variance`. A ratio has yet to be divided by its `white_factor`.
    All pools take each bin together, as that makes the loops long enough to vectorise.
    """
    fits, ratios = np.zeros((len(bands), 4, len(pools))), np.empty((len(bands), len(pools)))
    envelopes, work = np.empty(len(pools), np.complex128), np.zeros((2, len(pools)))
    for k in range(bands[0, 2], len(sums)):
        _weigh(sums[k], pools, variance, k * bin_hz, envelopes, work)
        _add_bin(k, envelopes, slow[k], bands, work, fits)
    for band in range(len(bands)):
        real, imag, own, total = fits[band, 0], fits[band, 1], fits[band, 2], fits[band, 3]
        for pool in range(len(pools)):
            explained = (real[pool] ** 2 + imag[pool] ** 2) / own[pool]
            ratio = explained / max(total[pool] - explained, 1e-12 * explained)
            ratios[band, pool] = ratio if explained > 0 else 0.0
    return ratios


@kernel_part
def _weigh(
    sums: Complexes, pools: Ints, variance: Floats, hz: float, envelopes: Complexes, work: Floats
) -> None:
    """At one bin: set each pool's envelope and weight, and add to its weighted energy."""
    low, high, weights, energies = variance[int(hz)], variance[int(hz) + 1], work[0], work[1]
    for pool in range(len(pools)):  # An index without a sign is quicker.
        envelopes[pool] = sums[np.uint64(pools[pool, 1] + 1)] - sums[np.uint64(pools[pool, 0])]
    for pool in range(len(pools)):
        chance = low[pool] + (hz - int(hz)) * (high[pool] - low[pool])
        weights[pool] = 1 / chance if chance > 0 else 0.0
    for pool in range(len(pools)):
        energies[pool] += weights[pool] * squared(envelopes[pool])


@kernel_part
def _add_bin(k: int, y: Complexes, x: complex, bands: Ints, work: Floats, fits: Floats) -> None:
    """Weighted least squares of each pool's envelope y on the slow wave x, in each band.

    A band's `fits` get the real and imaginary parts of Σ y x*, then Σ |x|² and Σ |y|².
    """
    weights, energies = work[0], work[1]
    for band in range(len(bands)):
        start, stop, first, last = bands[band, 0], bands[band, 1], bands[band, 2], bands[band, 3]
        if k + 1 in (first, last):  # What lies between them is a difference of two running sums.
            subtract(fits[band, 3], 1.0 if k + 1 == first else -1.0, energies)
        if start <= k < stop:
            real, imag = fits[band, 0], fits[band, 1]
            for pool in range(len(y)):
                real[pool] += weights[pool] * (y[pool].real * x.real + y[pool].imag * x.imag)
            for pool in range(len(y)):
                imag[pool] += weights[pool] * (y[pool].imag * x.real - y[pool].real * x.imag)
            subtract(fits[band, 2], -squared(x), weights)


@kernel_part
def white_factor(
    sums: Complexes,
    pool: Ints,
    variance: Floats,
    slow: Complexes,
    band: Ints,
    bin_hz: float,
    waves: Complexes,
    work: Floats,
) -> float:
    """The mean over time of |envelope times slow|² over the product of their mean powers, from 1.

    If the two are large at the same times, the noise is scaled up by as much: White's correction.
    Without it one transient, which is large in both, would count as many observations.
    The arguments are those of `f_ratios` for one pool and band, and room to work in.
    """
    start, stop, first, last = band[0], band[1], band[2], band[3]
    y, x, scales = waves[0, first:last], waves[1, start:stop], work[first:last]
    low, high, higher = np.uint64(pool[0]), np.uint64(pool[1] + 1), variance[1:]
    for k in range(len(y)):
        hz, at_lag = (first + k) * bin_hz, sums[np.uint64(first + k)]
        below = np.uint32(hz)
        scales[k] = variance[below] + (hz - below) * (higher[below] - variance[below])
        y[k] = at_lag[high] - at_lag[low]
    for k in range(len(y)):  # Loops of their own, so that they vectorise.
        scales[k] = 1 / math.sqrt(scales[k]) if scales[k] > 0 else 0.0
    for k in range(len(y)):
        y[k] = complex(y[k].real * scales[k], y[k].imag * scales[k])
    for k in range(len(x)):
        x[k] = slow[start + k] * scales[start - first + k]
    together = 0.0
    for shift in range(1, len(x)):  # The spectrum of a wave's power is its bins' autocorrelation.
        together += (inner(y[shift:], y) * inner(x[shift:], x).conjugate()).real
    return 1 + max(0.0, 2 * together / (energy(y) * energy(x)))


@kernel_part
def _in_band_p(envelope: Complexes, slow: Complexes) -> float:
    """The p if the noise is what the fit leaves on the slow band's own bins, which these are."""
    total = energy(slow)
    slope = inner(envelope, slow) * (1 / total)  # Complex division by 0 would raise.
    squares = noise = 0.0
    for k in range(len(slow)):
        share, left = squared(slow[k]) / total, envelope[k] - slope * slow[k]
        squares += share**2
        noise += share * squared(left)
    n_bins = 1 / squares
    if not n_bins > 1:
        return 0.0
    noise *= n_bins / (n_bins - 1)
    return math.exp(-(abs(slope) ** 2) * total / noise * (1 + (_FEW_BINS / n_bins) ** 2))


class SurrogateTest:
    """Does nothing unless the settings ask for surrogates. It may run on several threads."""

    def __init__(self, settings: Settings) -> None:
        self._count, self._seed, self._alpha = settings.surrogates, settings.seed, settings.alpha
        if self._count and 1 / (self._count + 1) > self._alpha:
            _log.warning(
                "%d surrogates are too few: p cannot fall below %.3g, so no pair can be coupled "
                "at an alpha of %g. Use --surrogates %d or more.",
                self._count,
                1 / (self._count + 1),
                self._alpha,
                math.ceil(1 / self._alpha) - 1,
            )

    def __call__(
        self, pairs: Sequence[Pair], samples: Floats, statistic: Statistic
    ) -> tuple[Pair, ...]:
        """The pairs with their p. A `coupled` one whose p is above alpha becomes `none`.

        p is the share of windows, this one included, in which the statistic is at least as large.
        It depends only on the samples and the seed, and is not corrected for the number of pairs.
        """
        if not (self._count and pairs):
            return tuple(pairs)
        observed = statistic(samples, pairs)
        as_large = np.ones(len(pairs))
        for surrogate in phase_randomised(samples, self._count, self._seed):
            as_large += ~(statistic(surrogate, pairs) < observed)  # A NaN counts against the pair.
        return tuple(map(self._with_p, pairs, (as_large / (self._count + 1)).tolist()))

    def _with_p(self, pair: Pair, p: float) -> Pair:
        by_chance = pair.verdict == "coupled" and p > self._alpha
        return replace(pair, p=p, verdict="none" if by_chance else pair.verdict)


def phase_randomised(samples: Floats, count: int, seed: int) -> Iterator[Floats]:
    """Signals with the same mean and power spectrum, in which no phase depends on another."""
    rng = np.random.default_rng(seed)
    spectrum = np.fft.rfft(samples)
    complex_bins = slice(1, (samples.size + 1) // 2)
    for _ in range(count):
        turned = spectrum.copy()
        turned[complex_bins] *= np.exp(2j * np.pi * rng.random(complex_bins.stop - 1))
        yield np.fft.irfft(turned, samples.size)
