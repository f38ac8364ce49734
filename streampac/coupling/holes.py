"""Making up for holes, whose stand-in signal carries no coupling.

A modulation c of the slow wave s shows as c <u |s|²> + c* <u s*²>, where u is 1 outside the holes
and s has a mean square of 1. The second term matters if the holes keep step with the slow phase.
"""

import numpy as np

from streampac.arrays import Bools, Complexes, Floats

_LEAST_DETERMINANT = 0.01
"""With less, under a tenth of the slow wave is left at some phase."""


def losses(holes: Bools, rhythm: Complexes, first_bin: int, n_times: int) -> Complexes:
    """The means of 1, |s|² and s*² in the holes, for equal parts of the window: shape (3, times).

    `rhythm` holds the bins of s from `first_bin`.
    """
    bins = np.zeros(len(holes), dtype=np.complex128)
    bins[first_bin : first_bin + len(rhythm)] = rhythm
    at = np.flatnonzero(holes)
    wave = np.fft.ifft(bins, norm="forward")[at].conj()
    lost = np.zeros((3, n_times), dtype=np.complex128)
    for total, values in zip(lost, (np.ones(len(at)), np.abs(wave) ** 2, wave**2), strict=True):
        np.add.at(total, at * n_times // len(holes), values)
    return lost * (n_times / len(holes))


def restore(seen: Complexes, mirror: Complexes, power: Floats, square: Complexes) -> Complexes:
    """The modulation behind what is `seen`, given the means of |s|² and s*² in the holes.

    `mirror` is the opposite sideband, or for both together `seen` itself.
    """
    determinant = (1 - power) ** 2 - np.abs(square) ** 2
    gain = 1 / np.where(determinant > _LEAST_DETERMINANT, determinant, np.nan)
    return np.asarray(((1 - power) * seen + square * mirror.conj()) * gain)
