"""From a target's sums by slow bin to one MI and one phase, with the window's holes made up for.

The signal that bridges a hole carries no coupling. So a modulation c of the slow wave s shows as
c <u |s|²> + c* <u s*²>, where u is 1 outside the holes and s has a mean square of 1. The second
term matters if the holes keep step with the slow phase.
"""

import cmath
import math
from typing import Any, TypeVar

import numpy as np

from streampac.arrays import Bools, Complexes, Floats, Ints, Real
from streampac.coupling.sidebands import depth, energy
from streampac.coupling.verdicts.decision import along
from streampac.kernels import kernel, kernel_part
from streampac.narx import vectors

_Complex = TypeVar("_Complex", complex, Complexes)

_LEAST_DETERMINANT = 0.01
"""With less, under a tenth of the slow wave is left at some phase."""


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
def surroundings(
    bins: Complexes, weights: Floats, edges: Ints, reached: Ints, shares: Floats, first_lag: int
) -> Floats:
    """For each row: the power at the carriers' upper and lower sidebands, and two plain sums.

    The first two are weighted and counted like the carriers' own in `rhythms`, which gives
    `shares`. The others are the power in the fast band, and from the slow band up to it.
    """
    found, n_bins = np.zeros((4, len(bins))), bins.shape[1]
    above, below = found[0], found[1]
    power, backwards = np.empty(n_bins), np.empty(n_bins)
    for row in range(len(bins)):
        for j in range(n_bins):
            power[j] = backwards[n_bins - 1 - j] = bins[row, j].real ** 2 + bins[row, j].imag ** 2
        for j in range(edges[0], edges[1]):
            rhythm = shares[row, : reached[j - edges[0]]]
            above[row] += weights[j] * vectors.dot(rhythm, power[j + first_lag :])
            below[row] += weights[j] * vectors.dot(rhythm, backwards[n_bins - 1 - j + first_lag :])
        found[2, row] = energy(bins[row, edges[0] : edges[1]])
        found[3, row] = energy(bins[row, first_lag : edges[0]])
    return found


@kernel
def couplings(
    upper: Complexes,
    lower: Complexes,
    first_bin: int,
    units: Complexes,
    totals: Floats,
    overlap: Floats,
    losses: Complexes,
) -> Floats:
    """Each row's MI, its phase in degrees, and its upper and lower sideband along that phase.

    The shape is (4, rows). Holes are made up for. A row without power is NaN.
    """
    n_rows, n_times = len(units), losses.shape[2]
    found = np.empty((4, n_rows))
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
        both = up + down
        found[0, row] = depth((abs(up) + abs(down)) / 2, overlap[row])
        found[1, row] = -math.degrees(math.atan2(both.imag, both.real))
        found[2, row], found[3, row] = along(up, both), along(down, both)
    return found


@kernel
def losses(holes: Bools, rhythm: Complexes, first_bin: int, n_times: int) -> Complexes:
    """The means of 1, |s|² and s*² in the holes, for equal parts of the window: shape (3, times).

    `rhythm` holds the bins of s from `first_bin`. Holes are usually a small part of the window, so
    s is summed from its bins there, which is quicker than a transform of it all.
    """
    n = len(holes)
    angles = 2 * np.pi / n * np.arange(first_bin, first_bin + len(rhythm))
    turns, phasors = np.exp(1j * angles), np.empty(len(rhythm), dtype=np.complex128)
    lost = np.zeros((3, n_times), dtype=np.complex128)
    for t in range(n):
        if not holes[t]:
            continue
        if t == 0 or not holes[t - 1]:
            for k in range(len(rhythm)):
                phasors[k] = cmath.rect(1.0, angles[k] * t) * rhythm[k]
        wave = 0j
        for k in range(len(rhythm)):
            wave += phasors[k]
            phasors[k] *= turns[k]
        part = t * n_times // n
        lost[0, part] += 1
        lost[1, part] += wave.real**2 + wave.imag**2
        lost[2, part] += (wave * wave).conjugate()
    return lost * (n_times / n)


@kernel_part
def restore(seen: _Complex, mirror: _Complex, power: Real, square: _Complex) -> _Complex:
    """The modulation behind what is `seen`, given the means of |s|² and s*² in the holes.

    `mirror` is the opposite sideband, or for both together `seen` itself.
    """
    determinant = (1 - power) ** 2 - square.real**2 - square.imag**2
    is_enough = determinant > _LEAST_DETERMINANT
    gain: Any = is_enough / (is_enough * determinant)  # Otherwise NaN.
    restored: _Complex = gain * ((1 - power) * seen + square * mirror.conjugate())
    return restored
