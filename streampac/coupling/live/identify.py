"""PRESS term selection for the shortlisted pairs, on the few bins that the terms occupy.

The scan has shown both rhythms, so the model starts from two lags of each input, a quarter period
apart, and the candidates are their four products. In the spectrum the linear terms fill only the
slow band and the carrier's bins, and the products only the two sidebands. So the linear terms give
the slow and carrier phasors outright, and the rows that decide between products are sideband bins.

The first lag of u1 is the one at which the scan found the fast band strongest.
"""

import math
from typing import NamedTuple

import numpy as np

from streampac.arrays import Complexes, Floats, Ints
from streampac.coupling.paper.model import MAX_CARRIER_TO_SLOW, MAX_MI, MIN_MI
from streampac.coupling.sidebands import energy
from streampac.kernels import dot, kernel, kernel_part

# Each product's share of the upper sideband, and of the conjugate of the lower. In order:
# u1 u2, u1' u2, u1 u2' and u1' u2', where ' marks the second lag.
TERMS = np.array([[1, 1], [-1j, -1j], [-1j, 1j], [-1, 1]])


class Models(NamedTuple):
    """The canonical form of the models that are within bounds."""

    pairs: Ints
    """Their indices. In each, the product that the scan pointed to was selected."""
    carrier: Floats
    """The amplitude, in the signal's units."""
    mi: Floats
    phase_deg: Floats


def identify(
    bins: Complexes,
    channels: Ints,
    bands: Ints,
    carriers: Ints,
    directions: Complexes,
    usable: Floats,
) -> Models:
    """`bands` and `carriers` give each pair's start and stop bin for u1 and u2, in its channel.

    Only the `usable` share of each pair's window carries coupling.
    """
    candidates, outputs, slow, carrier = product_terms(bins, channels, bands, carriers, directions)
    coefficients = select_terms(candidates, outputs)
    return Models(*canonical_forms(coefficients, directions, slow, carrier, usable))


def modulation(bins: Complexes, bands: Ints, carriers: Ints) -> Floats:
    """The size of one channel's sidebands along the two products that modulate amplitude."""
    channels, directions = np.zeros(len(bands), np.int64), np.ones(len(bands), np.complex128)
    candidates, outputs, _, _ = product_terms(bins[None], channels, bands, carriers, directions)
    return np.asarray(np.linalg.norm((candidates[:, :2] * outputs[:, None]).sum(axis=2), axis=1))


@kernel
def product_terms(
    spectra: Complexes, channels: Ints, bands: Ints, carriers: Ints, directions: Complexes
) -> tuple[Floats, Floats, Floats, Floats]:
    """Each pair's candidates and output over its sideband bins, and its inputs' amplitudes.

    Rows hold real and imaginary parts in turn. Rows that a pair does not need stay zero.
    """
    n_pairs = len(bands)
    width = 1
    for pair in range(n_pairs):
        width = max(width, bands[pair, 1] - bands[pair, 0] + carriers[pair, 1] - carriers[pair, 0])
    candidates = np.zeros((n_pairs, len(TERMS), 2 * (width - 1)), dtype=np.complex128)
    outputs = np.zeros((n_pairs, 2 * (width - 1)), dtype=np.complex128)
    slow_size, carrier_size = np.empty(n_pairs), np.empty(n_pairs)
    for pair in range(n_pairs):
        lowest, start, stop = bands[pair, 0], carriers[pair, 0], carriers[pair, 1]
        bins = spectra[channels[pair]]
        slow, carrier = bins[lowest : bands[pair, 1]], bins[start:stop]
        slow_size[pair], carrier_size[pair] = math.sqrt(energy(slow)), math.sqrt(energy(carrier))
        _multiply(slow, carrier, directions[pair], candidates[pair])
        for i in range(len(slow) + len(carrier) - 1):
            outputs[pair, i] = bins[start + lowest + i]
            outputs[pair, width - 1 + i] = bins[max(0, stop - 1 - lowest - i)].conjugate()
    return candidates.view(np.float64), outputs.view(np.float64), slow_size, carrier_size


@kernel_part
def _multiply(
    slow: Complexes, carrier: Complexes, direction: complex, candidates: Complexes
) -> None:
    """Each candidate has its upper sideband's bins, and from halfway the lower's."""
    half, last = candidates.shape[1] // 2, len(carrier) - 1
    for i in range(len(slow) + last):
        upper = lower = 0j
        for j in range(max(0, i + 1 - len(slow)), min(i, last) + 1):
            upper += slow[i - j] * carrier[j]
            lower += slow[i - j] * carrier[last - j].conjugate()
        upper, lower = upper * direction, lower * direction
        for term in range(len(TERMS)):
            candidates[term, i] = TERMS[term, 0] * upper
            candidates[term, half + i] = TERMS[term, 1] * lower


@kernel
def select_terms(candidates: Floats, outputs: Floats) -> Floats:
    """Each pair's coefficients by forward selection, cut where PRESS is least. The others are 0.

    PRESS is the sum of the squared leave-one-out errors: each row's residual over 1 - leverage. The
    four products are orthogonal, as both sidebands of u1 u2 have the same energy. So a term's
    coefficient and its share of the leverage do not depend on which others are chosen.
    """
    coefficients = np.zeros(candidates.shape[:2])
    work, order = np.empty((2, outputs.shape[1])), np.empty(len(TERMS), dtype=np.int64)
    for pair in range(len(candidates)):
        _select(candidates[pair], outputs[pair], work[0], work[1], order, coefficients[pair])
    return coefficients


@kernel_part
def _select(
    terms: Floats, output: Floats, residual: Floats, slack: Floats, order: Ints, weights: Floats
) -> None:
    """Fill in the `weights`. A row's `slack` is 1 - leverage."""
    per_energy = 1 / dot(terms[0], terms[0])
    for term in range(len(terms)):
        order[term], weights[term] = term, dot(terms[term], output) * per_energy
    for row in range(len(output)):
        residual[row], slack[row] = output[row], 1.0
    n_kept, least = 0, dot(output, output)
    for size in range(len(terms)):
        best, press = size, math.inf
        for place in range(size, len(terms)):
            column, weight, trial = terms[order[place]], weights[order[place]], 0.0
            for row in range(len(output)):
                error = residual[row] - weight * column[row]
                trial += (error / (slack[row] - per_energy * column[row] ** 2)) ** 2
            if trial < press:
                best, press = place, trial
        order[size], order[best] = order[best], order[size]
        column, weight = terms[order[size]], weights[order[size]]
        for row in range(len(output)):
            residual[row] -= weight * column[row]
            slack[row] -= per_energy * column[row] ** 2
        if press < least:
            n_kept, least = size + 1, press
    for term in order[n_kept:]:
        weights[term] = 0.0


@kernel
def canonical_forms(
    coefficients: Floats,
    directions: Complexes,
    slow: Floats,
    carrier: Floats,
    usable: Floats,
) -> tuple[Ints, Floats, Floats, Floats]:
    """The fields of `Models`, from each pair's coefficients and its inputs' amplitudes."""
    pairs, count = np.empty(len(slow), dtype=np.int64), 0
    forms = np.empty((3, len(slow)))
    for pair in range(len(slow)):
        upper = lower = 0j
        for term in range(len(TERMS)):
            upper += coefficients[pair, term] * TERMS[term, 0]
            lower += coefficients[pair, term] * TERMS[term, 1]
        mi = (abs(upper) + abs(lower)) / 2 * slow[pair] / usable[pair]
        is_small = carrier[pair] <= MAX_CARRIER_TO_SLOW * slow[pair]
        if coefficients[pair, 0] > 0 and is_small and MIN_MI < mi < MAX_MI:
            both = (upper + lower) * directions[pair]
            pairs[count], forms[0, count], forms[1, count] = pair, carrier[pair], mi
            forms[2, count] = -math.degrees(math.atan2(both.imag, both.real))
            count += 1
    return pairs[:count], forms[0, :count], forms[1, :count], forms[2, :count]
