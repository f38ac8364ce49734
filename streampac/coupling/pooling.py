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
from streampac.coupling.sidebands import depth
from streampac.coupling.verdicts.decision import along
from streampac.kernels import dot, kernel, kernel_part, sum_of

_Complex = TypeVar("_Complex", complex, Complexes)

_LEAST_DETERMINANT = 0.01
"""With less, under a tenth of the slow wave is left at some phase."""


@kernel
def band_powers(
    rhythms: Complexes, bins: Complexes, weights: Floats, edges: Ints, reached: Ints, first_lag: int
) -> Floats:
    """Each row's weighted power at the carriers and at each of their sidebands, and the overlap.

    The overlap is the share of the sidebands that fall among the carriers.
    `rhythms` holds the slow band's bins from `first_lag`, with a norm of 1. The carriers lie
    between the `edges`, and each counts for as many of the rhythm's bins as it has `reached`.
    """
    found, n_bins, n_slow = np.zeros((4, len(bins))), bins.shape[1], rhythms.shape[1]
    power, backwards = np.empty(n_bins), np.empty(n_bins)
    shares, shares_below = np.empty(n_slow), np.zeros(n_slow + 1)
    for row in range(len(bins)):
        for j in range(n_bins):
            power[j] = backwards[n_bins - 1 - j] = bins[row, j].real ** 2 + bins[row, j].imag ** 2
        for k in range(n_slow):
            shares[k] = rhythms[row, k].real ** 2 + rhythms[row, k].imag ** 2
            shares_below[k + 1] = shares_below[k] + shares[k]
        total = 0.0
        for j in range(edges[0], edges[1]):
            count, carrier = reached[j - edges[0]], weights[j] * power[j]
            above, below = power[j + first_lag :], backwards[n_bins - 1 - j + first_lag :]
            total += carrier
            found[0, row] += carrier * shares_below[count]
            found[1, row] += weights[j] * dot(shares[:count], above)
            found[2, row] += weights[j] * dot(shares[:count], below)
            for room in (j - edges[0], edges[1] - 1 - j):
                found[3, row] += carrier * shares_below[min(max(room + 1 - first_lag, 0), n_slow)]
        found[3, row] /= 2 * total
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
        above = below = 0j
        for k in range(units.shape[1]):
            gain = units[row, k].conjugate() * (1 / totals[row])
            above += upper[row, first_bin + k] * gain
            below += lower[row, first_bin + k] * gain
        size, square = sum_of(losses[row, 1]).real / n_times, sum_of(losses[row, 2]) / n_times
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
