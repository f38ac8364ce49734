"""The signs of a waveform that is too faint for one window, in a form that adds up over many.

Noise in the slow phase grows with the harmonic's number, so in the fast band no locking may be left
while the coupling is still there. But a sharp wave has a ladder of low harmonics too, where a real
rhythm's die out by the fourth. Its steps say how much coupling the wave would make, and at what
phase, if they went on.
"""

import numpy as np

from streampac.arrays import Bools, Complexes, Floats, Ints
from streampac.coupling.harmonics import trace_waveforms
from streampac.coupling.waveforms import transient_share

_FIRST, _STOP = 2, 7
"""The harmonics that are followed. The upper three are the steps."""
COUNT, SHARPNESS, SHARPNESS_CHANCE, LOCKING_CHANCE, LOCKED = range(5)
N_TERMS = LOCKED + _STOP - _FIRST

_SMOOTHING = np.sin(np.pi * np.arange(1, 8) / 8) ** 2 / 4
"""Over bins, so that the narrowed band follows the rhythm's peak and not single noisy bins."""
_BEYOND_CHANCE = 4.0
"""Times the power by chance. Three harmonics reach it in one of 2000 cases."""
_LEAST_SHARE = 0.1
"""Real theta, alpha and sleep rhythms give up to 0.06, and edges in much noise from about 0.15."""


def shape_terms(slow: Complexes, fast: Complexes, band: tuple[int, int], edges: Ints) -> Complexes:
    """One window's terms for each row, given the slow band's bins and the carriers'."""
    n_rows = len(slow)
    terms = np.zeros((n_rows, N_TERMS), dtype=np.complex128)
    if not n_rows:
        return terms
    waves = trace_waveforms(_narrowed(slow, *band), fast, np.tile(band, (n_rows, 1)), band[1])
    signs = waves.signs(np.arange(n_rows), *np.repeat(edges[:, None], n_rows, axis=1))
    terms[:, COUNT], terms[:, LOCKING_CHANCE] = 1, 1 / waves.fundamental_bins
    terms[:, SHARPNESS], terms[:, SHARPNESS_CHANCE] = signs.sharpness, signs.chance
    locked, locking = (each[:, _FIRST:_STOP] for each in (waves.locked, waves.locking))
    terms[:, LOCKED : LOCKED + locked.shape[1]] = np.sqrt(locking) * np.exp(1j * np.angle(locked))
    return np.where(np.isfinite(terms).all(axis=1, keepdims=True), terms, 0)


def weighed(terms: Complexes, weight: float) -> Complexes:
    """The terms of a window that counts only in part."""
    factors = np.full(N_TERMS, weight)
    factors[[SHARPNESS_CHANCE, LOCKING_CHANCE]] *= weight
    return terms * factors


def pooled_waveform(sums: Complexes, coupling: Complexes) -> tuple[Bools, Floats]:
    """Whether and how far the waveform accounts for each row's sideband over carrier.

    `sums` are of the terms of windows that do not overlap.
    """
    count = np.maximum(sums[:, COUNT].real, 1e-9)
    means = sums / count[:, None]
    locked, ratio = means[:, LOCKED:], np.abs(coupling)
    power = np.abs(locked) ** 2 * (count / (means[:, LOCKING_CHANCE].real + 1e-300))[:, None]
    # Without the two lowest, the steps may be a locked carrier and its sidebands.
    is_ladder = np.minimum(power[:, :2].mean(axis=1), power[:, 2:].mean(axis=1)) > _BEYOND_CHANCE
    step = (locked[:, 3:] * locked[:, 2:-1].conj()).mean(axis=1)
    continued = is_ladder * (step * coupling.conj()).real / ratio**2

    squared = np.abs(means[:, SHARPNESS]) ** 2
    squared -= _BEYOND_CHANCE * means[:, SHARPNESS_CHANCE].real / count
    sharp = squared > _LEAST_SHARE * ratio
    share = np.maximum(continued, transient_share(squared, ratio, sharp))
    return sharp | (continued > _LEAST_SHARE), share.clip(0, 1)


def _narrowed(slow: Complexes, start: int, stop: int) -> Complexes:
    """The slow band with the noise beside its rhythm turned down, as by a Wiener filter."""
    bins = slow[:, start:stop]
    power = bins.real**2 + bins.imag**2
    half = len(_SMOOTHING) // 2
    padded = np.pad(power, ((0, 0), (half, half)))
    smooth = sum(tap * padded[:, i : i + power.shape[1]] for i, tap in enumerate(_SMOOTHING))
    narrowed = np.zeros_like(slow)
    narrowed[:, start:stop] = bins * (smooth / (smooth + power.mean(axis=1)[:, None] + 1e-300))
    return narrowed
