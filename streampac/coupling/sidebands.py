"""The sums that fit the canonical model in closed form.

A slow component S[k] that modulates a carrier X[j] puts sidebands at j + k and j - k. So the sums
of X[j+k] X*[j] (upper) and X[j] X*[j-k] (lower) over carriers j are each proportional to S[k], and
together they are the spectrum of the fast band's power envelope.
"""

import math
from dataclasses import dataclass

import numpy as np

from streampac.arrays import Complexes, Floats, Ints, Real
from streampac.kernels import kernel, kernel_part, subtract


@dataclass(frozen=True)
class Cells:
    """The spectrum cut into cells 1 Hz wide, centred on 0, 1, 2, ... Hz."""

    edges: Ints
    """Cell c holds the bins from `edges[c]` up to `edges[c + 1]`."""

    @classmethod
    def up_to(cls, top_hz: float, window_s: float) -> "Cells":
        edges_hz = np.maximum(np.arange(math.ceil(top_hz) + 2) - 0.5, 0)
        return cls(np.ceil(edges_hz * window_s - 1e-6).astype(np.int64))

    def means(self, values: Floats) -> Floats:
        """Each cell's mean, along the last axis."""
        sums = np.add.reduceat(values[..., : self.edges[-1]], self.edges[:-1], axis=-1)
        return np.asarray(sums / np.maximum(self.edges[1:] - self.edges[:-1], 1))


def flattening(hz: Floats) -> Floats:
    """Weights that undo the fall of field potentials' power, between 1/f and 1/f², over a pool."""
    return hz**1.5


@kernel
def cell_powers(bins: Complexes, edges: Ints) -> Floats:
    """Each row's mean power in each of the `Cells` with these edges."""
    powers = np.zeros((len(bins), len(edges) - 1))
    for row in range(len(bins)):
        for cell in range(len(edges) - 1):
            start, stop = edges[cell], edges[cell + 1]
            powers[row, cell] = energy(bins[row, start:stop]) / max(stop - start, 1)
    return powers


@kernel_part
def energy(values: Complexes) -> float:
    total = 0.0
    for k in range(len(values)):
        total += values[k].real ** 2 + values[k].imag ** 2
    return total


@kernel_part
def inner(first: Complexes, second: Complexes) -> complex:
    """The sum of `first` times the conjugate of `second`."""
    real = imag = 0.0
    for k in range(len(first)):
        real += first[k].real * second[k].real + first[k].imag * second[k].imag
        imag += first[k].imag * second[k].real - first[k].real * second[k].imag
    return complex(real, imag)


@kernel
def sideband_sums(
    bins: Complexes, weights: Floats, edges: Ints, reaches: Ints
) -> tuple[Complexes, Complexes]:
    """Upper and lower sums, of shape (rows, groups, lags), for k from 0.

    Group g pools the carriers from `edges[g]` up to `edges[g + 1]`, each with its weight.
    Carrier j counts for k below `reaches[j]`, which ascend.
    """
    n_lags = reaches[-1]
    upper = np.empty((len(bins), len(edges) - 1, n_lags), dtype=np.complex128)
    lower = np.empty((len(bins), len(edges) - 1, n_lags), dtype=np.complex128)
    # Real and imaginary parts lie apart, and reversed for the lower sum, so that loops vectorise.
    parts, last = np.zeros((4, bins.shape[1] + n_lags)), bins.shape[1] - 1
    for row in range(len(bins)):
        for j in range(bins.shape[1]):
            parts[0, j] = parts[2, last - j] = bins[row, j].real
            parts[1, j] = parts[3, last - j] = bins[row, j].imag
        for group in range(len(edges) - 1):
            sums = np.zeros((4, n_lags))
            _sum_carriers(parts, weights, edges[group], edges[group + 1], reaches, sums)
            for k in range(n_lags):
                upper[row, group, k] = complex(sums[0, k], sums[1, k])
                lower[row, group, k] = complex(sums[2, k], -sums[3, k])
    return upper, lower


@kernel_part
def _sum_carriers(
    parts: Floats, weights: Floats, start: int, stop: int, reaches: Ints, sums: Floats
) -> None:
    """Add to the real and imaginary parts of the upper sum, and of the lower's conjugate."""
    for j in range(start, stop):
        carrier = complex(weights[j] * parts[0, j], -weights[j] * parts[1, j])
        mirror, reach = parts.shape[1] - sums.shape[1] - 1 - j, reaches[j]
        add_multiple(sums[0, :reach], sums[1], carrier, parts[0, j:], parts[1, j:])
        add_multiple(sums[2, :reach], sums[3], carrier, parts[2, mirror:], parts[3, mirror:])


@kernel_part
def add_multiple(
    total_real: Floats, total_imag: Floats, factor: complex, real: Floats, imag: Floats
) -> None:
    """Add a multiple of one complex vector to another, as far as `total_real` goes."""
    for k in range(len(total_real)):
        x, y = real[k], imag[k]
        total_real[k] += factor.real * x - factor.imag * y
        total_imag[k] += factor.real * y + factor.imag * x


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
def chance_variance(power: Floats, weights: Floats, pools: Ints, reaches: Ints) -> Floats:
    """How the variance of upper + lower goes with the lag in Hz, if all phases are random.

    `power` is of shape (rows, cells). Each pool is a first and a last cell, and each cell counts
    for the lags below its reach. The result has shape (rows, pools, lags). One factor of each
    product is smoothed over three cells: otherwise the sidebands of a pure tone would be put down
    to chance for being where they are.
    """
    n_rows, n_cells = power.shape
    n_lags = reaches[-1]
    variance = np.zeros((n_rows, len(pools), n_lags))
    smooth = np.empty(n_cells + 2 * n_lags + 2)
    own, shared = np.zeros((n_cells, n_lags)), np.zeros((n_cells, n_lags))
    for row in range(n_rows):
        _cell_variances(power[row], weights, reaches, smooth, own, shared)
        _pool_variances(own, shared, pools, variance[row])
    return variance


@kernel_part
def _cell_variances(
    power: Floats, weights: Floats, reaches: Ints, smooth: Floats, own: Floats, shared: Floats
) -> None:
    """By cell and lag. `shared` is what it adds if the cell that far above is in the pool too."""
    n_cells, n_lags = own.shape
    for at in range(len(smooth)):
        smooth[at] = 0.0
    for cell in range(n_cells):
        for shift in range(3):
            smooth[n_lags + cell + shift] += power[cell] / 3
    for cell in range(n_cells):
        carrier, at = weights[cell] * power[cell], n_lags + 1 + cell
        for lag in range(reaches[cell] if weights[cell] else 0):
            own[cell, lag] = carrier * weights[cell] * (smooth[at + lag] + smooth[at - lag])
            if cell + lag < n_cells:
                shared[cell, lag] = 2 * carrier * weights[cell + lag] * smooth[at + lag]


@kernel_part
def _pool_variances(own: Floats, shared: Floats, pools: Ints, variance: Floats) -> None:
    for pool in range(len(pools)):
        total, stop = variance[pool], pools[pool, 1] + 1
        for cell in range(pools[pool, 0], stop):
            subtract(total, -1.0, own[cell])
            subtract(total[: stop - cell], -1.0, shared[cell])
