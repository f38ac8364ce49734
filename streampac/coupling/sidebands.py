"""The sums that fit the canonical model in closed form.

A slow component S[k] that modulates a carrier X[j] puts sidebands at j + k and j - k. So the sums
of X[j+k] X*[j] (upper) and X[j] X*[j-k] (lower) over carriers j are each proportional to S[k], and
together they are the spectrum of the fast band's power envelope.
"""

import math

import numpy as np

from streampac.arrays import Complexes, Floats, Ints, Real
from streampac.kernels import energy, kernel, kernel_part, padded


def cell_edges(top_hz: float, window_s: float) -> Ints:
    """Cell c is 1 Hz wide and centred on c Hz. It holds the bins from edge c up to edge c + 1."""
    edges_hz = np.maximum(np.arange(math.ceil(top_hz) + 2) - 0.5, 0)
    return np.asarray(np.ceil(edges_hz * window_s - 1e-6), dtype=np.int64)


def cell_means(values: Floats, edges: Ints) -> Floats:
    return np.asarray(np.add.reduceat(values, edges[:-1]) / np.maximum(np.diff(edges), 1))


def flattening(hz: Floats) -> Floats:
    """Weights that undo the fall of field potentials' power, between 1/f and 1/f², over a pool."""
    return hz**1.5


@kernel
def sideband_sums(
    bins: Complexes, weights: Floats, edges: Ints, reaches: Ints
) -> tuple[Complexes, Complexes]:
    """Upper and lower sums, of shape (groups, lags), for k from 0.

    Group g pools the carriers from `edges[g]` up to `edges[g + 1]`, each with its weight.
    Carrier j counts for k below `reaches[j]`, which ascend.
    """
    n_lags = reaches[-1]
    upper = np.empty((len(edges) - 1, n_lags), dtype=np.complex128)
    lower = np.empty((len(edges) - 1, n_lags), dtype=np.complex128)
    parts = np.zeros((4, len(bins) + n_lags))
    _split(bins, parts)
    for group in range(len(edges) - 1):
        sums = np.zeros((4, n_lags))
        _sum_carriers(parts, weights, edges[group], edges[group + 1], reaches, sums)
        for k in range(n_lags):
            upper[group, k] = complex(sums[0, k], sums[1, k])
            lower[group, k] = complex(sums[2, k], -sums[3, k])
    return upper, lower


@kernel_part
def _split(bins: Complexes, parts: Floats) -> None:
    """Real and imaginary parts apart, forwards and then backwards, so that loops vectorise."""
    for j in range(len(bins)):
        parts[0, j] = parts[2, len(bins) - 1 - j] = bins[j].real
        parts[1, j] = parts[3, len(bins) - 1 - j] = bins[j].imag


@kernel_part
def _sum_carriers(
    parts: Floats, weights: Floats, start: int, stop: int, reaches: Ints, sums: Floats
) -> None:
    """Add to the real and imaginary parts of the upper sum, and of the lower's conjugate."""
    for j in range(start, stop):
        carrier = complex(weights[j] * parts[0, j], -weights[j] * parts[1, j])
        mirror, reach = parts.shape[1] - sums.shape[1] - 1 - j, reaches[j]
        for side, at in ((0, j), (2, mirror)):
            real, imag = parts[side, at:], parts[side + 1, at:]
            for k in range(reach):
                x, y = real[k], imag[k]
                sums[side, k] += carrier.real * x - carrier.imag * y
                sums[side + 1, k] += carrier.real * y + carrier.imag * x


@kernel
def summed_envelopes(bins: Complexes, weights: Floats, edges: Ints, n_lags: int) -> Complexes:
    """Upper plus lower of `sideband_sums`, in half the time, with shape (lags, edges).

    Column c sums all groups below c, so the envelope of a pool of groups is a difference of two.
    """
    parts, total = np.zeros((4, len(bins) + padded(n_lags))), np.zeros((2, padded(n_lags)))
    _split(bins, parts)
    sums = np.empty((n_lags, len(edges)), dtype=np.complex128)
    for group in range(len(edges)):
        _add_envelopes(parts, weights, edges[max(group - 1, 0)], edges[group], total)
        for k in range(n_lags):
            sums[k, group] = complex(total[0, k], total[1, k])
    return sums


@kernel_part
def _add_envelopes(parts: Floats, weights: Floats, start: int, stop: int, total: Floats) -> None:
    """For each carrier j, add X*[j] X[j + k] and X[j] X*[j - k] at each lag k."""
    for j in range(start, stop):
        real, imag = weights[j] * parts[0, j], weights[j] * parts[1, j]
        mirror = parts.shape[1] - total.shape[1] - 1 - j
        above_real, above_imag = parts[0, j:], parts[1, j:]
        below_real, below_imag = parts[2, mirror:], parts[3, mirror:]
        for k in range(total.shape[1]):
            a, b, c, d = above_real[k], above_imag[k], below_real[k], below_imag[k]
            total[0, k] += real * (a + c) + imag * (b + d)
            total[1, k] += real * (b - d) - imag * (a - c)


@kernel_part
def depth(ratio: Real, overlap: Real) -> Real:
    """The MI behind a measured ratio of sideband to carrier.

    A band wider than the slow frequency holds a share of its own sidebands, the overlap, and
    these act as carriers too: ratio = MI (1 + overlap) / (1 + 2 overlap MI²).
    """
    gain = 1 + overlap
    root = np.sqrt(np.maximum(gain**2 - 8 * overlap * ratio**2, 0))
    mi: Real = 2 * ratio / (gain + root)
    return mi


@kernel
def chance_variance(
    bins: Complexes, edges: Ints, weights: Floats, pools: Ints, reaches: Ints
) -> Floats:
    """How the variance of upper + lower goes with the lag in Hz, if all phases are random.

    `edges` are the `cell_edges`. Each pool is a first and a last cell, and each cell counts by
    its weight for the lags below its reach. The result has shape (lags, pools). One factor of each
    product is smoothed over three cells: otherwise the sidebands of a pure tone would be put down
    to chance for being where they are.
    """
    n_cells, n_lags = len(edges) - 1, reaches[-1]
    power, smooth = np.empty(n_cells), np.zeros(n_cells + 2 * n_lags + 2)
    for cell in range(n_cells):
        start, stop = edges[cell], edges[cell + 1]
        power[cell] = energy(bins[start:stop]) / max(stop - start, 1)
        for shift in range(3):
            smooth[n_lags + cell + shift] += power[cell] / 3
    own, shared = np.zeros((n_cells, padded(n_lags))), np.zeros((n_cells, padded(n_lags)))
    _cell_variances(power, weights, reaches, smooth, own, shared)
    variance = np.empty((n_lags, len(pools)))
    _pool_variances(own, shared, pools, np.empty(padded(n_lags)), variance)
    return variance


@kernel_part
def _cell_variances(
    power: Floats, weights: Floats, reaches: Ints, smooth: Floats, own: Floats, shared: Floats
) -> None:
    """By cell and lag. `shared` is what it adds if the cell that far above is in the pool too."""
    for cell in range(len(power)):
        carrier, at = weights[cell] * power[cell], reaches[-1] + 1 + cell
        for lag in range(reaches[cell] if weights[cell] else 0):
            own[cell, lag] = carrier * weights[cell] * (smooth[at + lag] + smooth[at - lag])
            if cell + lag < len(power):
                shared[cell, lag] = 2 * carrier * weights[cell + lag] * smooth[at + lag]


@kernel_part
def _pool_variances(
    own: Floats, shared: Floats, pools: Ints, total: Floats, variance: Floats
) -> None:
    for pool in range(len(pools)):
        stop = pools[pool, 1] + 1
        for lag in range(len(total)):
            total[lag] = 0.0
        for cell in range(pools[pool, 0], stop):
            for lag in range(len(total)):
                total[lag] += own[cell, lag] + (lag < stop - cell) * shared[cell, lag]
        for lag in range(len(variance)):
            variance[lag, pool] = total[lag]
