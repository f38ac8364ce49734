"""The sums that fit the canonical model in closed form.

A slow component S[k] that modulates a carrier X[j] puts sidebands at j + k and j - k. So the sums
of X[j+k] X*[j] (upper) and X[j] X*[j-k] (lower) over carriers j are each proportional to S[k], and
together they are the spectrum of the fast band's power envelope.
"""

import math
from dataclasses import dataclass

import numpy as np

from streampac.arrays import Bools, Complexes, Floats, Ints
from streampac.narx.jit import kernel

BALANCE = 0.45
"""A true carrier has two sidebands of similar size. A sideband posing as a carrier has one."""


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


def is_lopsided(upper: Floats, lower: Floats) -> Bools:
    """Whether sidebands of these sizes mark an intermodulation product, not a carrier."""
    return np.minimum(upper, lower) < BALANCE * np.maximum(upper, lower)


@kernel
def sideband_sums(
    bins: Complexes, weights: Floats, edges: Ints, reaches: Ints
) -> tuple[Complexes, Complexes]:
    """Upper and lower sums, of shape (rows, groups, lags), for k from 0.

    Group g pools the carriers from `edges[g]` up to `edges[g + 1]`, each with its weight.
    Carrier j counts for k below `reaches[j]`, which ascend.
    """
    n_rows, n_bins = bins.shape
    n_lags = reaches[-1]
    upper = np.empty((n_rows, len(edges) - 1, n_lags), dtype=np.complex128)
    lower = np.empty_like(upper)
    # Real and imaginary parts apart, and a reversed copy for the lower sum, so the loops vectorise.
    rising, falling = np.zeros((2, n_bins + n_lags)), np.zeros((2, n_bins + n_lags))
    above, below = np.empty((2, n_lags)), np.empty((2, n_lags))
    for row in range(n_rows):
        for j, value in enumerate(bins[row]):
            rising[0, j] = falling[0, n_bins - 1 - j] = value.real
            rising[1, j] = falling[1, n_bins - 1 - j] = value.imag
        for group in range(len(edges) - 1):
            above[:] = below[:] = 0.0
            for j in range(edges[group], edges[group + 1]):
                carrier = weights[j] * bins[row, j].conjugate()
                _add_multiple(above, carrier, rising[0, j : j + reaches[j]], rising[1, j:])
                mirror = n_bins - 1 - j
                lowest = mirror + reaches[j]
                _add_multiple(below, carrier, falling[0, mirror:lowest], falling[1, mirror:])
            for k in range(n_lags):
                upper[row, group, k] = complex(above[0, k], above[1, k])
                lower[row, group, k] = complex(below[0, k], -below[1, k])
    return upper, lower


@kernel
def _add_multiple(total: Floats, factor: complex, real: Floats, imag: Floats) -> None:
    total_real, total_imag = total[0], total[1]
    for k in range(len(real)):
        total_real[k] += factor.real * real[k] - factor.imag * imag[k]
        total_imag[k] += factor.real * imag[k] + factor.imag * real[k]


def depth(ratio: Floats, overlap: Floats) -> Floats:
    """The MI behind a measured ratio of sideband to carrier.

    A band wider than the slow frequency holds a share of its own sidebands, the overlap, and
    these act as carriers too: ratio = MI (1 + overlap) / (1 + 2 overlap MI²).
    """
    gain = 1 + overlap
    root = np.sqrt(np.maximum(gain**2 - 8 * overlap * ratio**2, 0))
    return 2 * ratio / (gain + root)


@kernel
def overlaps(carriers: Floats, rhythms: Floats, first_lag: int) -> Floats:
    """For each row, the share of its carriers' sidebands that fall among the carriers.

    Both arguments are powers by bin: of a fast band, and of a slow one from bin `first_lag`.
    """
    shares = np.zeros(len(carriers))
    for row in range(len(carriers)):
        below = np.cumsum(carriers[row])
        for k, power in enumerate(rhythms[row]):
            lag = first_lag + k
            if lag < len(below):
                shares[row] += power * (below[-1 - lag] + below[-1] - below[lag - 1])
        shares[row] /= 2 * below[-1] * rhythms[row].sum()
    return shares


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
    smooth = np.zeros(n_cells + 2 * n_lags + 2)
    for row in range(n_rows):
        smooth[:] = 0.0
        for cell in range(n_cells):
            for shift in range(3):
                smooth[n_lags + cell + shift] += power[row, cell] / 3
        for pool, (first, last) in enumerate(pools):
            total = variance[row, pool]
            for cell in range(first, last + 1):
                carrier, at = weights[cell] * power[row, cell], n_lags + 1 + cell
                for lag in range(reaches[cell]):
                    total[lag] += carrier * weights[cell] * (smooth[at + lag] + smooth[at - lag])
                # A product of two of the pool's own cells is in both sums.
                for lag in range(min(reaches[cell], last + 1 - cell)):
                    total[lag] += 2 * carrier * weights[cell + lag] * smooth[at + lag]
    return variance
