"""The signs of a waveform that is too faint for one window, in a form that adds up over many.

Noise in the slow phase grows with the harmonic's number, so in the fast band no locking may be left
while the coupling is still there. But a sharp wave has a ladder of low harmonics too, where a real
rhythm's die out by the fourth. Its steps say how much coupling the wave would make, and at what
phase, if they went on.
"""

import numpy as np

from streampac.arrays import Bools, Complexes, Floats, Ints
from streampac.coupling.bands import TargetBins
from streampac.coupling.harmonics import trace_waveforms
from streampac.coupling.sidebands import energy
from streampac.coupling.waveforms import BY_CHANCE, Waveforms, transient_share
from streampac.kernels import kernel

_FIRST, _STOP = 2, 7
"""The harmonics that are followed. The upper three are the steps."""
COUNT, COUPLING, SHARPNESS, SHARPNESS_CHANCE, LOCKING_CHANCE, LOCKED = range(6)
N_TERMS = LOCKED + _STOP - _FIRST

_SMOOTHING = np.sin(np.pi * np.arange(1, 8) / 8) ** 2 / 4
"""Over bins, so that the narrowed band follows the rhythm's peak and not single noisy bins."""
_LEAST_CONTINUED = 0.1
"""Of the coupling. Real rhythms' ladders give up to 0.05, and edges in much noise from 0.18."""
_LEAST_TRANSIENT = 0.12
"""Of the coupling. Real gamma gives up to 0.09, and spikes in twice their size of noise 0.14."""


def trace_narrowly(slow: Complexes, fast: Complexes, bands: Ints) -> Waveforms:
    """As `trace_waveforms`, with the noise beside the rhythm turned down as by a Wiener filter."""
    return trace_waveforms(narrowed(slow, bands), fast, bands, int(bands.max()))


@kernel
def narrowed(slow: Complexes, bands: Ints) -> Complexes:
    """Each band alone, each bin times its smoothed power over that plus the band's mean power."""
    result = np.zeros((len(bands), slow.shape[1]), dtype=np.complex128)
    half = len(_SMOOTHING) // 2
    for row in range(len(bands)):
        start, stop = bands[row, 0], bands[row, 1]
        bins = slow[row % len(slow)]
        mean = energy(bins[start:stop]) / (stop - start)
        for k in range(start, stop):
            smooth = 0.0
            for j in range(max(start, k - half), min(stop, k + half + 1)):
                smooth += _SMOOTHING[j - k + half] * (bins[j].real ** 2 + bins[j].imag ** 2)
            result[row, k] = bins[k] * (smooth / (smooth + mean + 1e-300))
    return result


def ladder_terms(waves: Waveforms) -> Complexes:
    """One window's terms for each row, but for those that depend on the fast band."""
    terms = np.zeros((len(waves.locked), N_TERMS), dtype=np.complex128)
    terms[:, COUNT], terms[:, LOCKING_CHANCE] = 1, 1 / waves.fundamental_bins
    locked, locking = (each[:, _FIRST:_STOP] for each in (waves.locked, waves.locking))
    terms[:, LOCKED : LOCKED + locked.shape[1]] = np.sqrt(locking) * np.exp(1j * np.angle(locked))
    return terms


def shape_terms(
    slow: Complexes, fast: Complexes, coupling: Complexes, bins: TargetBins
) -> Complexes:
    """One window's terms for each row of a target, whose sideband over carrier is `coupling`."""
    n_rows = len(slow)
    if not n_rows:
        return np.zeros((0, N_TERMS), dtype=np.complex128)
    waves = trace_narrowly(slow, fast, np.tile(bins.band[:2], (n_rows, 1)))
    signs = waves.signs(np.arange(n_rows), *np.repeat(bins.edges[:, None], n_rows, axis=1))
    terms = ladder_terms(waves)
    terms[:, COUPLING] = coupling
    terms[:, SHARPNESS], terms[:, SHARPNESS_CHANCE] = signs.sharpness, signs.chance
    return np.where(np.isfinite(terms).all(axis=1, keepdims=True), terms, 0)


def weighed(terms: Complexes, weight: float) -> Complexes:
    """The terms of a window that counts only in part."""
    factors = np.full(N_TERMS, weight)
    factors[[SHARPNESS_CHANCE, LOCKING_CHANCE]] *= weight
    return np.asarray(terms * factors)


@kernel
def pooled_waveform(sums: Complexes, coupling: Complexes) -> tuple[Bools, Floats]:
    """Whether and how far the waveform accounts for each row's sideband over carrier.

    `sums` are of the terms of windows that do not overlap.
    """
    harmonic, shares = np.empty(len(sums), dtype=np.bool_), np.empty(len(sums))
    for row in range(len(sums)):
        terms, locked = sums[row], sums[row, LOCKED:]
        each = 1 / max(terms[COUNT].real, 1e-9)
        # Whole windows gave the signs, which in a condition may come from stronger coupling nearby.
        whole = terms[COUPLING] * each
        larger = whole if abs(whole) > abs(coupling[row]) else coupling[row]
        ratio = abs(larger)
        # Without the two lowest, the steps may be a locked carrier and its sidebands.
        lowest = (abs(locked[0]) ** 2 + abs(locked[1]) ** 2) / 2
        steps = (abs(locked[2]) ** 2 + abs(locked[3]) ** 2 + abs(locked[4]) ** 2) / 3
        is_ladder = min(lowest, steps) > BY_CHANCE * terms[LOCKING_CHANCE].real
        step = (locked[3] * locked[2].conjugate() + locked[4] * locked[3].conjugate()) * each**2
        continued = is_ladder * (step * larger.conjugate()).real / 2 / ratio**2

        squared = (abs(terms[SHARPNESS]) ** 2 - BY_CHANCE * terms[SHARPNESS_CHANCE].real) * each**2
        sharp = squared > _LEAST_TRANSIENT * ratio
        harmonic[row] = sharp or continued > _LEAST_CONTINUED
        shares[row] = min(max(continued, transient_share(squared, ratio, sharp)), 1.0)
    return harmonic, shares
