"""The signs of a waveform in a form that adds up over windows.

Harmonics too faint for one window keep their phase from each window to the next, as noise does not.
"""

import numpy as np

from streampac.arrays import Complexes, Floats, Ints
from streampac.coupling.waveforms import Signs, Waveforms, locked_shares

_N_HARMONICS = 40
"""No slow phase is known well enough to follow a higher one."""
SHAPE = (4, _N_HARMONICS)
"""Of one row's sums: locked phasors, their variance by chance, links, and then single numbers."""


def shape_sums(waves: Waveforms, signs: Signs, power: Floats) -> Complexes:
    """One window's terms for each row. Dividing by the carriers' `power` makes windows equal."""
    sums = np.zeros((len(power), *SHAPE), dtype=np.complex128)
    n = min(_N_HARMONICS, waves.locked.shape[1])
    locked = waves.locked[:, :n] / np.sqrt(power)[:, None]
    cycles = waves.fundamental_bins
    sums[:, 0, :n] = locked
    sums[:, 1, :n] = np.abs(locked) ** 2 / (waves.locking[:, :n] * cycles[:, None] + 1e-300)
    sums[:, 2, :n] = waves.links[:, :n] / power[:, None]
    sums[:, 3, :4] = np.column_stack([np.ones_like(cycles), cycles, signs.sharpness, signs.chance])
    return sums


def weigh_shapes(sums: Complexes, weight: float) -> Complexes:
    """The terms of a window that counts only in part. A row without power does not count."""
    weighed = np.where(np.isfinite(sums).all(axis=(1, 2), keepdims=True), weight * sums, 0)
    weighed[:, 1] *= weight
    weighed[:, 3, 3] *= weight
    return weighed


def pooled_signs(sums: Complexes, edges: Ints) -> Signs:
    """The signs in sums over windows that do not overlap, for the carriers between two bins."""
    count = np.maximum(sums[:, 3, :1].real, 1e-9)
    locked, variance, links, (_, cycles, sharpness, chance) = (
        sums[:, 0] / count,
        sums[:, 1].real / count**2,
        sums[:, 2] / count,
        (sums[:, 3, :4] / count).T,
    )
    cycles = np.maximum(cycles.real, 1)
    locking = np.abs(locked) ** 2 / (variance * cycles[:, None] + 1e-300)
    starts, stops = np.repeat(edges[:, None], len(sums), axis=1)
    shares = locked_shares(locking, locked, links, cycles, np.arange(len(sums)), starts, stops)
    return Signs(shares, sharpness, chance.real / count[:, 0])
