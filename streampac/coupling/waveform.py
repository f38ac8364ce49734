"""The test of waveform: whether fast activity is only the shape of the slow wave.

A waveform's fast part can be predicted, cycle by cycle, from what lies below it in the spectrum. A
separate fast rhythm cannot: the slow wave sets its amplitude, but not its phase. `harmonics` makes
the prediction, `terms` sums it over a fast band, and `explains` says how much of the coupling it
accounts for. Terms add up over windows, so one window and an hour are judged by the same rule.
"""

import math

import numpy as np
from numpy.typing import NDArray

from streampac.arrays import Bools, Complexes, Floats, Ints
from streampac.coupling import harmonics
from streampac.coupling.decision import along
from streampac.kernels import copy, kernel, kernel_part, magnitude, squared

COUNT, COUPLING, LOCKED, LOW_COUPLING, LOW_LOCKED, DISTANCE, MATCH, TIMING, AGREEMENT = range(9)
LOCKED_CHANCE, LOW_LOCKED_CHANCE, MATCH_CHANCE, AGREEMENT_CHANCE = range(9, 13)
N_TERMS = 13
"""One window's terms for one fast band.

COUNT       1
COUPLING    The band's coupling, as a sideband over its carrier
LOCKED      The part of that which comes from harmonics that keep step with the slow phase
LOW_...     The same two for the octave below the band
DISTANCE    The band's centre over that octave's, squared
MATCH       The band's coherency with the products of the harmonics below it: its transients
TIMING      That coherency, times the mean direction of the slow phase at those transients
AGREEMENT   The mean direction of that coherency over the parts of the window
..._CHANCE  The mean squared size of that term, if there is no waveform
"""

_BY_CHANCE = 4.0
"""By chance a squared size passes this many times its mean in 2% of cases."""
_LEAST_VISIBLE, _MOST_VISIBLE = 0.2, 0.8
"""The share of a waveform's locking that is taken to show through the noise in the slow phase.
Real rhythms seem locked by up to 0.03, and no waveform is so regular that all of it shows."""
_LEAST_MATCH = 0.02
"""A squared coherency. Rat gamma gives 0.003, human high gamma 0.01, and sharp beta waves 0.05."""
_MOST_GROWTH = 2.0
"""Of harmonics towards the fast band. Lower passes ringing spikes; higher rejects a locked tone."""
_LEAST_BELOW = 0.04
"""A transient is broadband: below the fast band it has this share of the power there. Lower takes
a clean tone's own leakage for one; higher passes spikes, whose flattened spectrum rises."""


@kernel
def terms(table: Complexes, n_cycles: int, bands: Ints) -> Complexes:
    """One `harmonics.Rhythm`'s terms for some fast bands, each a start and a stop bin.

    A band without power gets zeros.
    """
    found, previous = np.zeros((len(bands), N_TERMS), dtype=np.complex128), (0, 0)
    for band in range(len(bands)):
        first, stop = _harmonics_in(bands[band], n_cycles, len(table))
        if (first, stop) == previous:  # A map's neighbours hold the same harmonics.
            copy(found[band - 1], found[band])
        else:
            _fill_terms(table, first, stop, n_cycles, found[band])
        previous = first, stop
    return found


def weighed(found: Complexes, weight: float, spread: float = 1) -> Complexes:
    """The terms of a window that counts by a weight, and whose variance counts `spread` times."""
    is_chance = np.arange(N_TERMS) >= LOCKED_CHANCE
    return np.asarray(found * np.where(is_chance, weight**2 * spread, weight))


@kernel
def explains(sums: Complexes) -> tuple[Bools, Floats]:
    """Whether the waveform accounts for most of the coupling, and for what share of it.

    Each row of `sums` holds one window's `terms`, or their sum over windows that do not overlap.
    """
    harmonic, shares = np.zeros(len(sums), dtype=np.bool_), np.zeros(len(sums))
    for row in range(len(sums)):
        harmonic[row], shares[row] = explain(sums[row])
    return harmonic, shares


@kernel
def explains_any(table: Complexes, n_cycles: int, answers: NDArray[np.int8], bands: Ints) -> Bools:
    """For each row of several fast bands: whether a `harmonics.Rhythm` `explains` any of them."""
    harmonic = np.zeros(len(bands), dtype=np.bool_)
    for row in range(len(bands)):
        for band in range(bands.shape[1]):
            first, stop = _harmonics_in(bands[row, band], n_cycles, len(table))
            if not answers[first, stop - 1]:
                found = np.zeros(N_TERMS, dtype=np.complex128)
                _fill_terms(table, first, stop, n_cycles, found)
                answers[first, stop - 1] = 1 if explain(found)[0] else -1
            harmonic[row] |= answers[first, stop - 1] > 0
    return harmonic


@kernel_part
def explain(sums: Complexes) -> tuple[bool, float]:
    """One row of `explains`."""
    if not abs(sums[COUPLING]) > 0:
        return False, 0.0
    locked, (is_sharp, sharp) = _locked_share(sums), _transient_share(sums)
    return is_sharp or locked > 0.5, min(max(locked, sharp), 1.0)


@kernel_part
def _locked_share(sums: Complexes) -> float:
    """The share of the coupling that a regular waveform gives.

    Noise in the slow phase hides exp(-n² var) of the locking at harmonic n. In the octave below the
    band a waveform is all the coupling there is, so that octave shows how much is hidden.
    """
    locked, chance = along(sums[LOCKED], sums[COUPLING]), _chance(sums[LOCKED_CHANCE])
    low = along(sums[LOW_LOCKED], sums[LOW_COUPLING]) - _chance(sums[LOW_LOCKED_CHANCE])
    if not (locked > chance and low > 0):
        return 0.0
    visible = (low / abs(sums[LOW_COUPLING])) ** (sums[DISTANCE].real / sums[COUNT].real)
    visible = min(max(visible, _LEAST_VISIBLE), _MOST_VISIBLE)
    return float((locked - chance / 2) / abs(sums[COUPLING]) / visible)


@kernel_part
def _transient_share(sums: Complexes) -> tuple[bool, float]:
    """Whether there is a train of transients at the coupling's phase, and what share they give.

    They must recur with one shape, so a large burst or two is no train. Spikes at other phases,
    such as heartbeats, count for nothing. At one phase they give a coupling as large as their share
    of the band's power. The squared coherency is that share times the prediction's own share of
    signal. In a clear train the two are taken as equal. The prediction comes from lower harmonics,
    so it does not fade with the band: in a fainter train it is taken to be as in one just clear.
    """
    if not abs(sums[AGREEMENT]) > _chance(sums[AGREEMENT_CHANCE]):
        return False, 0.0
    count = sums[COUNT].real
    coherence = max(abs(sums[MATCH]) ** 2 - _chance(sums[MATCH_CHANCE]) ** 2, 0.0) / count**2
    timing = min(max(along(sums[TIMING] / sums[MATCH], sums[COUPLING]), 0.0), 1.0)
    is_clear = coherence > _LEAST_MATCH
    power_share = coherence / math.sqrt(max(coherence, _LEAST_MATCH))
    return is_clear and timing > 0.5, power_share * timing / min(abs(sums[COUPLING]) / count, 1.0)


@kernel_part
def _chance(mean_square: complex) -> float:
    """The size that a term seldom passes by chance."""
    return math.sqrt(_BY_CHANCE * mean_square.real)


@kernel_part
def _harmonics_in(band: Ints, n_cycles: int, height: int) -> tuple[int, int]:
    """Start and stop of a band's harmonics, with one more on each side for its sidebands."""
    first = max(2, round(band[0] / n_cycles) - 1)
    return first, min(max(first + 1, round(band[1] / n_cycles)) + 2, height)


@kernel_part
def _fill_terms(table: Complexes, first: int, stop: int, n_cycles: int, out: Complexes) -> None:
    coupling, locked, chance = _locking(table, first, stop, n_cycles)
    if not abs(coupling) > 0:
        return
    out[COUNT], out[COUPLING] = 1, coupling
    if _has_lower_harmonics(table, first, stop):
        out[LOCKED], out[LOCKED_CHANCE] = locked, chance
    lowest, low_stop = max(2, first // 2), max(4, first)
    below = _locking(table, lowest, low_stop, n_cycles)
    out[LOW_COUPLING], out[LOW_LOCKED], out[LOW_LOCKED_CHANCE] = below
    out[DISTANCE] = ((first + stop - 1) / (lowest + low_stop - 1)) ** 2
    _add_transients(table, max(first, harmonics.LOWEST_PRODUCT), stop, n_cycles, out)


@kernel_part
def _locking(
    table: Complexes, first: int, stop: int, n_cycles: int
) -> tuple[complex, complex, float]:
    """The coupling between these harmonics, its locked part, and that part's chance."""
    coupling = locked = 0j
    power, chance = 1e-300, 0.0
    for n in range(first + 1, min(stop, len(table))):
        weight = 1.0 if first + 1 < n < stop - 1 else 0.5
        own, below = table[n], table[n - 1]
        coupling += weight * own[harmonics.LINK]
        locked += weight * own[harmonics.LOCKED] * below[harmonics.LOCKED].conjugate()
        power += weight * (own[harmonics.POWER].real + below[harmonics.POWER].real) / 2
        chance += weight**2 * own[harmonics.POWER].real * below[harmonics.POWER].real
    # By chance one part in `n_cycles` of any band keeps step, and of its coupling too.
    locked -= coupling * (1 / n_cycles)
    return coupling * (1 / power), locked * (1 / power), chance / power / power / n_cycles**2


@kernel_part
def _has_lower_harmonics(table: Complexes, first: int, stop: int) -> bool:
    """Whether the band's largest harmonic continues lower ones. A tone may be locked without.

    The two next below it do not count: if it is a sideband, they are the carrier and the other one.
    """
    peak = first
    for n in range(first + 1, stop):
        peak = n if _amplitude(table, n) > _amplitude(table, peak) else peak
    n_lower, n_large = max(1, peak - 4), 0
    for n in range(2, 2 + n_lower):
        n_large += _MOST_GROWTH * _amplitude(table, n) >= _amplitude(table, peak)
    return 2 * n_large >= n_lower


@kernel_part
def _amplitude(table: Complexes, n: int) -> float:
    """Of the locked part of harmonic n, as it was before the spectrum was flattened."""
    return math.sqrt(squared(table[n, harmonics.LOCKED]) / (n * math.sqrt(n)))


@kernel_part
def _add_transients(table: Complexes, first: int, stop: int, n_cycles: int, out: Complexes) -> None:
    if stop - first < 2:
        return
    power, below, timing = 1e-300, 0.0, 0j
    for n in range(2, first):
        below += table[n, harmonics.POWER].real / (first - 2)
    for n in range(first, stop):
        power += table[n, harmonics.POWER].real
        timing += table[n, harmonics.PRODUCT_LINK] if n > first else 0j
    if not below > _LEAST_BELOW * power / (stop - first):
        return
    for part in range(harmonics.N_PARTS):
        match = 0j
        for n in range(first, stop):
            match += table[n, harmonics.MATCH + part]
        out[MATCH] += match * (1 / power)
        out[AGREEMENT] += match * (1 / ((magnitude(match) + 1e-300) * harmonics.N_PARTS))
    # A link joins two harmonics, so those at the ends count half.
    ends = (table[first, harmonics.POWER].real + table[stop - 1, harmonics.POWER].real) / 2
    out[TIMING] = timing * (1 / (power - ends))
    out[MATCH_CHANCE] = 1 / ((stop - first) * n_cycles)
    out[AGREEMENT_CHANCE] = 1 / min(harmonics.N_PARTS, n_cycles)
