"""Whether fast activity is only the shape of the slow wave. Two signs give a waveform away.

Locking: the coupling comes from parts of the fast band that keep step with multiples of the slow
phase, and the lower harmonics are there too.
Sharpness: the fast band follows the square of what lies below it, as for any train of transients,
however irregular. A separate fast rhythm shows neither.
"""

import math
from dataclasses import dataclass

import numpy as np

from streampac.arrays import Bools, Complexes, Floats, Ints, Real
from streampac.coupling.sidebands import energy, flattening, inner
from streampac.kernels import kernel, kernel_part

LOCKING_SIGMAS = 2.5
"""Lower, and noise passes for locking and bends the phase; higher, and weak harmonics are lost."""
_LEAST_EXPLAINED = 0.2
"""Of the coupling. Lower rejects real coupling in short windows; higher passes noisy sawteeth."""
_MOST_GROWTH = 2.0
"""Of harmonics towards the fast band. Lower passes ringing spikes; higher rejects a locked tone."""
_LEAST_SHARPNESS = 0.07
"""A squared coherence. Lower rejects real gamma, which has up to 0.02; higher passes sharp beta."""
BY_CHANCE = 4.0
"""By chance a squared coherence is exponential, and passes this many times its mean in 2%."""
_LEAST_BELOW = 0.04
"""A transient is broadband: below the fast band it has this share of the power there. Lower takes
a clean tone's own leakage for one; higher passes spikes, whose flattened spectrum rises."""


@dataclass(frozen=True)
class Signs:
    """Both signs, for each of some ranges of carriers."""

    locked_share: Floats
    """Of the coupling. 0 where the locking may be chance, or has no lower harmonics."""
    sharpness: Complexes
    """The coherency with the square. 0 where too little lies below the range."""
    chance: Floats
    """The mean of its squared size in noise."""

    @property
    def sharp(self) -> Bools:
        return np.abs(self.sharpness) ** 2 > _LEAST_SHARPNESS + BY_CHANCE * self.chance

    @property
    def harmonic(self) -> Bools:
        return (self.locked_share > _LEAST_EXPLAINED) | self.sharp

    def share(self, ratio: Floats, sharp: Bools) -> Floats:
        """The share of the coupling, a `ratio` of sideband to carrier, that is the waveform's."""
        squared = np.abs(self.sharpness) ** 2 - BY_CHANCE * self.chance
        return np.maximum(self.locked_share, transient_share(squared, ratio, sharp)).clip(0, 1)


@kernel_part
def transient_share(squared: Real, ratio: Real, sharp: Bools | bool) -> Real:
    """The share of a `ratio` of sideband to carrier that transients explain.

    At one phase, they give a ratio as large as their share of the band's power. That is at least
    their `squared` coherence. In a `sharp` wave they are taken to fill as much of the square as of
    the band, and then it is the coherence itself.
    """
    power = np.maximum(squared, 0)
    share: Real = (sharp * np.sqrt(power) + (1 - sharp) * power) / np.minimum(ratio, 1)
    return share


@dataclass(frozen=True)
class Waveforms:
    """For each row, the shape of its slow rhythm. Harmonic n is at index n."""

    fundamental_bins: Floats
    locking: Floats
    """Share of the power around each harmonic that keeps step with it."""
    locked: Complexes
    """That share's phasor."""
    links: Complexes
    """The coupling between the band around each harmonic and the band below, locked or not."""
    above: Complexes
    """The flattened spectrum, from midway between the second and third harmonic."""
    squared: Complexes
    """The spectrum of its square."""

    def signs(self, rows: Ints, starts: Ints, stops: Ints) -> Signs:
        """For each range of carrier bins, how far that row's waveform accounts for it."""
        arguments = self.fundamental_bins, rows, starts, stops
        return Signs(
            locked_shares(self.locking, self.locked, self.links, *arguments),
            *sharpness(self.above, self.squared, *arguments),
        )


def falls_until(bins: Complexes, fundamental: float, stop: int) -> bool:
    """Whether the flattened spectrum is lowest just below a bin, so that no carrier is there.

    A wave whose harmonics fall that steeply has uneven sidebands everywhere.
    """
    spacing = round(fundamental)
    n_strips = max(1, round(stop / spacing - 0.5))
    below = np.arange(max(stop - n_strips * spacing, 0), stop)
    power = flattening(below.astype(np.float64)) * np.abs(bins[below]) ** 2
    return bool(np.bincount((stop - 1 - below) // spacing, power).argmin() == 0)


@kernel
def locked_shares(
    locking: Floats,
    locked: Complexes,
    links: Complexes,
    fundamentals: Floats,
    rows: Ints,
    starts: Ints,
    stops: Ints,
) -> Floats:
    """The share of each range's coupling due to locked harmonics, if they continue lower ones."""
    shares = np.zeros(len(rows))
    for query in range(len(rows)):
        row = rows[query]
        n_cycles = fundamentals[row]
        first = max(2, round(starts[query] / n_cycles) - 1)
        stop = min(max(first + 1, round(stops[query] / n_cycles)) + 2, locking.shape[1])
        explained, measured, peak = 0j, 0j, first
        for n in range(first + 1, stop):
            weight = n * n if first + 1 < n < stop - 1 else n * n / 2
            explained += weight * locked[row, n] * locked[row, n - 1].conjugate()
            measured += weight * links[row, n]
            peak = n if _power(locked[row, n]) > _power(locked[row, peak]) else peak
        along = (explained * measured.conjugate()).real
        if (
            along > 0
            and _beyond_chance(locking[row, first:stop], n_cycles)
            and _continues(locking[row], locked[row], peak, n_cycles)
        ):
            shares[query] = along / _power(measured)
    return shares


@kernel_part
def _power(value: complex) -> float:
    return value.real**2 + value.imag**2


@kernel_part
def _beyond_chance(locking: Floats, n_cycles: float) -> bool:
    """By chance each share is exponential, with a mean of one over the number of slow cycles."""
    total = 0.0
    for share in locking:
        total += share
    return bool(total / len(locking) * n_cycles > 1 + LOCKING_SIGMAS / math.sqrt(len(locking)))


@kernel_part
def _continues(locking: Floats, locked: Complexes, peak: int, n_cycles: float) -> bool:
    """Whether the lower harmonics are there, and not much smaller than the peak.

    The two next below it do not count: if the peak is a sideband, they are carrier and sideband.
    """
    stop, larger = max(3, peak - 2), 0
    for n in range(2, stop):
        larger += _MOST_GROWTH**2 * _power(locked[n]) >= _power(locked[peak])
    return bool(2 * larger >= stop - 2) and _beyond_chance(locking[2:stop], n_cycles)


@kernel
def sharpness(
    above: Complexes,
    squared: Complexes,
    fundamentals: Floats,
    rows: Ints,
    starts: Ints,
    stops: Ints,
) -> tuple[Complexes, Floats]:
    """The coherency of each range, with its sidebands, and the square of what is below it."""
    coherency, chance = np.zeros(len(rows), dtype=np.complex128), np.zeros(len(rows))
    below = np.zeros((len(above), above.shape[1] + 1))
    for row in range(len(above)):
        total = 0.0
        for k in range(5 * round(fundamentals[row]) // 2, above.shape[1]):
            total += _power(above[row, k])
            below[row, k + 1] = total
    for query in range(len(rows)):
        row = rows[query]
        spacing = round(fundamentals[row])
        start = max(starts[query] - spacing, 5 * spacing)
        stop = min(stops[query] + spacing, above.shape[1])
        if stop - start >= spacing:
            level = below[row, start] / (start - 5 * spacing // 2)
            coherency[query], chance[query] = _coherency(above, squared, row, start, stop, level)
    return coherency, chance


@kernel_part
def _coherency(
    above: Complexes, squared: Complexes, row: int, start: int, stop: int, level_below: float
) -> tuple[complex, float]:
    own, square = above[row, start:stop], squared[row, start:stop]
    power = energy(own)
    if not level_below > _LEAST_BELOW * power / len(own):
        return 0j, 0.0
    return inner(own, square) * (1 / math.sqrt(power * (energy(square) + 1e-300))), 1 / len(own)
