"""From a target's sums by slow bin to one sideband over carrier on each side, and its MI."""

import math

import numpy as np

from streampac.arrays import Bools, Complexes, Floats, Ints
from streampac.coupling.holes import restore
from streampac.coupling.sidebands import depth, is_lopsided
from streampac.kernels import kernel


@kernel
def carrier_powers(bins: Complexes, weights: Floats, edges: Ints) -> Floats:
    """The weighted power of each bin between two `edges`."""
    carriers = np.empty((len(bins), edges[1] - edges[0]))
    for row in range(len(bins)):
        for j in range(edges[0], edges[1]):
            carriers[row, j - edges[0]] = weights[j] * (
                bins[row, j].real ** 2 + bins[row, j].imag ** 2
            )
    return carriers


@kernel
def rhythms(slow: Complexes, carriers: Floats, reached: Ints) -> tuple[Complexes, Floats, Floats]:
    """The slow band's bins with a norm of 1, their powers, and the carriers' total power.

    Each carrier counts by the share of the rhythm's power in the bins that it has `reached`.
    """
    units = np.empty(slow.shape, dtype=np.complex128)
    shares, totals = np.empty(slow.shape), np.empty(len(slow))
    below = np.empty(slow.shape[1] + 1)
    for row in range(len(slow)):
        below[0] = total = 0.0
        for k in range(slow.shape[1]):
            shares[row, k] = slow[row, k].real ** 2 + slow[row, k].imag ** 2
            below[k + 1] = below[k] + shares[row, k]
        for k in range(slow.shape[1]):
            units[row, k] = slow[row, k] * (1 / math.sqrt(below[-1]))
            shares[row, k] /= below[-1]
        for j in range(reached.size):
            total += carriers[row, j] * below[reached[j]]
        totals[row] = total / below[-1]
    return units, shares, totals


@kernel
def couplings(
    upper: Complexes,
    lower: Complexes,
    first_bin: int,
    units: Complexes,
    totals: Floats,
    overlap: Floats,
    losses: Complexes,
) -> tuple[Complexes, Floats, Bools]:
    """Each row's sideband over carrier, with holes made up for. Without power it is NaN.

    Then its ratio, MI and phase in degrees, of shape (3, rows); and whether it is lopsided, and
    so towards the lower sideband, of shape (2, rows).
    """
    n_rows, n_times = len(units), losses.shape[2]
    means = np.empty(n_rows, dtype=np.complex128)
    sizes, sides = np.empty((3, n_rows)), np.empty((2, n_rows), dtype=np.bool_)
    for row in range(n_rows):
        above = below = square = 0j
        for k in range(units.shape[1]):
            gain = units[row, k].conjugate() * (1 / totals[row])
            above += upper[row, first_bin + k] * gain
            below += lower[row, first_bin + k] * gain
        size = 0.0
        for t in range(n_times):
            size += losses[row, 1, t].real * (1 / n_times)
            square += losses[row, 2, t] * (1 / n_times)
        up, down = restore(above, below, size, square), restore(below, above, size, square)
        means[row] = mean = (up + down) * 0.5
        sizes[0, row] = ratio = (abs(up) + abs(down)) / 2
        sizes[1, row] = depth(ratio, overlap[row])
        sizes[2, row] = -math.degrees(math.atan2(mean.imag, mean.real))
        sides[0, row] = is_lopsided(abs(up), abs(down))
        sides[1, row] = sides[0, row] and abs(down) > abs(up)
    return means, sizes, sides
