"""The numbers of a target in one window: MI, phase and p, and the fit spread out over time.

Holes are made up for. The signal that bridges one carries no coupling. So a modulation c of the
slow wave s shows as c <u |s|²> + c* <u s*²>, where u is 1 outside the holes and s has a mean square
of 1. The second term matters if the holes keep step with the slow phase.
"""

import cmath
import math
from typing import Any, NamedTuple, TypeVar

import numpy as np

from streampac.arrays import Bools, Complexes, Floats, Ints, Real
from streampac.coupling.decision import along, is_empty, is_one_sided
from streampac.coupling.sidebands import chance_variance, depth, sideband_sums
from streampac.coupling.significance import target_p
from streampac.coupling.spectra import quick_size
from streampac.kernels import dot, energy, inner, kernel, kernel_part, squared, subtract, sum_of

UPPER, LOWER, POWER, SLOW = range(4)
"""The rows of `TimeCourse.series`."""
OVERLAP, ABOVE, BELOW, HARMONIC, EMPTY = range(5)
"""The columns of `TimeCourse.constants`."""
MI, PHASE_DEG, P, UP, DOWN, ONE_SIDED = range(6)
"""The columns of the numbers from `fit_rows`. UP and DOWN are the sidebands along the phase."""

_Complex = TypeVar("_Complex", complex, Complexes)

_LEAST_DETERMINANT = 0.01
"""With less, under a tenth of the slow wave is left at some phase."""


class TimeCourse(NamedTuple):
    """One target in one window. The first axis is the row; the last is equal parts of time."""

    series: Complexes
    """The two sidebands' envelopes, the carriers' power (its real part) and the slow wave.

    The power's mean and the slow wave's mean square are 1, so the mean of an envelope times the
    slow wave's conjugate is that sideband over the carrier.
    """
    losses: Complexes
    """As from `losses_in`."""
    constants: Floats
    """What holds for the whole window: the share of the sidebands that fall among the carriers; the
    power at the upper and lower sidebands over the carriers'; and, as 1 or 0, whether the waveform
    accounted for the coupling and whether the fast band was empty."""


class Layout(NamedTuple):
    """Where a target lies in a spectrum."""

    bin_hz: float
    band: Ints
    """As from `slow_band`."""
    weights: Floats
    """Of each bin as a carrier."""
    edges: Ints
    """Start and stop of the carriers."""
    reaches: Ints
    """Each carrier counts for the slow bins below this."""
    cell_edges: Ints
    cell_weights: Floats
    pool: Ints
    cell_reaches: Ints
    """The same by cell, as `chance_variance` takes them."""
    turns: Complexes
    """For each bin of the series, the phasor that moves its times to the middle of their parts."""


@kernel
def fit_rows(
    slow: Complexes, fast: Complexes, unfaded: Floats, holes: Bools, target: Layout, alpha: float
) -> tuple[Floats, Complexes, Complexes, Complexes, Floats]:
    """Each row's numbers, its slow band with a norm of 1, and the fields of its `TimeCourse`.

    The series are still spectra. `slow` and its `unfaded` share may have one row for all, and
    `holes` has no columns if there are none. A row without power comes out as NaN.
    """
    n_rows, n_times, (start, stop, _, _) = len(fast), len(target.turns), target.band
    numbers, constants = np.empty((n_rows, 6)), np.zeros((n_rows, 5))
    rhythms = np.zeros((n_rows, stop - start), dtype=np.complex128)
    series = np.zeros((n_rows, 4, n_times), dtype=np.complex128)
    lost = np.zeros((n_rows, 3, n_times), dtype=np.complex128)
    for row in range(n_rows):
        source, bins = slow[row % len(slow)], fast[row, : len(target.weights)]
        rhythm, found, (low, high) = rhythms[row], numbers[row], target.edges
        subtract(rhythm, -1 / math.sqrt(energy(source[start:stop])), source[start:stop])
        uppers, lowers = sideband_sums(bins, target.weights, target.edges, target.reaches)
        upper, lower = uppers[0], lowers[0]
        own, above, below, overlap = band_powers(rhythm, bins, target)
        if holes.size:
            losses_in(holes[row], rhythm, start, lost[row])
        # A slow wave that is partly zero fits a steady modulation by this much less.
        gain = 1 / (own * math.sqrt(unfaded[row % len(slow)]))
        seen = inner(rhythm, upper[start:]).conjugate(), inner(rhythm, lower[start:]).conjugate()
        coupling(seen[0] * gain, seen[1] * gain, overlap, lost[row], found)
        found[ONE_SIDED] = is_one_sided(found[UP], found[DOWN], own, above, below, 0.0)
        series_spectra(upper, lower, rhythm, gain, start, target.turns, series[row])

        cells = target.cell_edges, target.cell_weights, target.pool, target.cell_reaches
        subtract(upper, -1.0, lower)  # Their sum is the envelope.
        variance = chance_variance(bins, *cells)
        found[P] = target_p(upper, variance, source, target.band, target.bin_hz, alpha)

        whole, width_hz = constants[row], (high - low) * target.bin_hz
        whole[OVERLAP], whole[ABOVE], whole[BELOW] = overlap, above / own, below / own
        whole[EMPTY] = is_empty(energy(bins[low:high]), width_hz, energy(bins[start:low]))
    return numbers, rhythms, series, lost, constants


@kernel
def band_powers(
    rhythm: Complexes, bins: Complexes, target: Layout
) -> tuple[float, float, float, float]:
    """The weighted power at the carriers and at each of their sidebands, and the overlap.

    The overlap is the share of the sidebands that fall among the carriers.
    `rhythm` holds the slow band's bins, with a norm of 1.
    """
    n_bins, n_slow, first_lag, (low, high) = len(bins), len(rhythm), target.band[0], target.edges
    power, backwards = np.empty(n_bins), np.empty(n_bins)
    for j in range(n_bins):
        power[j] = backwards[n_bins - 1 - j] = squared(bins[j])
    shares, shares_below = np.empty(n_slow), np.zeros(n_slow + 1)
    for k in range(n_slow):
        shares[k] = squared(rhythm[k])
        shares_below[k + 1] = shares_below[k] + shares[k]
    own = above = below = inside = total = 0.0
    for j in range(low, high):
        count, weight = min(target.reaches[j] - first_lag, n_slow), target.weights[j]
        total += weight * power[j]
        own += weight * power[j] * shares_below[count]
        above += weight * dot(shares[:count], power[j + first_lag :])
        below += weight * dot(shares[:count], backwards[n_bins - 1 - j + first_lag :])
        for room in (j - low, high - 1 - j):
            inside += weight * power[j] * shares_below[min(max(room + 1 - first_lag, 0), n_slow)]
    return own, above, below, inside / (2 * total)


@kernel_part
def coupling(above: complex, below: complex, overlap: float, lost: Complexes, out: Floats) -> None:
    """Fill in MI, PHASE_DEG, UP and DOWN, from each sideband over the carrier as it was seen."""
    size, square = sum_of(lost[1]).real / lost.shape[1], sum_of(lost[2]) / lost.shape[1]
    up, down = restore(above, below, size, square), restore(below, above, size, square)
    both = up + down
    out[MI] = depth((abs(up) + abs(down)) / 2, overlap)
    out[PHASE_DEG] = -math.degrees(math.atan2(both.imag, both.real))
    out[UP], out[DOWN] = along(up, both), along(down, both)


@kernel
def losses_in(holes: Bools, rhythm: Complexes, first_bin: int, lost: Complexes) -> None:
    """Add to `lost` the means of 1, |s|² and s*² in the holes, for equal parts of the window.

    `rhythm` holds the bins of s from `first_bin`. Holes are usually a small part of the window, so
    s is summed from its bins there, which is quicker than a transform of it all.
    """
    n, n_times = len(holes), lost.shape[1]
    turns, phasors = np.empty(len(rhythm), np.complex128), np.empty(len(rhythm), np.complex128)
    for k in range(len(rhythm)):
        turns[k] = cmath.rect(1.0, 2 * np.pi / n * (first_bin + k))
    for t in range(n):
        if not holes[t]:
            continue
        if t == 0 or not holes[t - 1]:
            for k in range(len(rhythm)):
                phasors[k] = cmath.rect(1.0, 2 * np.pi / n * (first_bin + k) * t) * rhythm[k]
        wave = 0j
        for k in range(len(rhythm)):
            wave += phasors[k]
            phasors[k] *= turns[k]
        part, share = t * n_times // n, n_times / n
        lost[0, part] += share
        lost[1, part] += share * squared(wave)
        lost[2, part] += share * (wave * wave).conjugate()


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


def series_turns(start: int, stop: int) -> Complexes:
    """`Layout.turns`, for a slow band of these bins."""
    n_times = quick_size(max(16, 2 * stop - (start + 1) // 2))
    return np.exp(1j * np.pi * np.arange(n_times) / n_times)


@kernel_part
def series_spectra(
    upper: Complexes,
    lower: Complexes,
    rhythm: Complexes,
    gain: float,
    start: int,
    turns: Complexes,
    bins: Complexes,
) -> None:
    """Fill in the spectra of `TimeCourse.series`. All but the power's move down by `first` bins."""
    # An envelope is as sharp in time as it is wide, but its slowest swings are only noise.
    first, last = (start + 1) // 2, min(len(upper), 2 * start + len(rhythm))
    for k in range(last - first):
        bins[UPPER, k] = upper[first + k] * gain * turns[k]
        bins[LOWER, k] = lower[first + k] * gain * turns[k]
    bins[POWER, 0] = turns[0]
    for k in range(1, start):
        bins[POWER, k] = (upper[k] + lower[k]) * gain * turns[k]
    for k in range(len(rhythm)):
        bins[SLOW, start - first + k] = rhythm[k] * turns[start - first + k]
