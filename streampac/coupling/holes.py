"""Making up for holes, whose stand-in signal carries no coupling.

A modulation c of the slow wave s shows as c <u |s|²> + c* <u s*²>, where u is 1 outside the holes
and s has a mean square of 1. The second term matters if the holes keep step with the slow phase.
"""

from typing import Any, TypeVar

import numpy as np

from streampac.arrays import Bools, Complexes, Real
from streampac.kernels import kernel_part

_Complex = TypeVar("_Complex", complex, Complexes)

_LEAST_DETERMINANT = 0.01
"""With less, under a tenth of the slow wave is left at some phase."""


def losses(holes: Bools, rhythm: Complexes, first_bin: int, n_times: int) -> Complexes:
    """The means of 1, |s|² and s*² in the holes, for equal parts of the window: shape (3, times).

    `rhythm` holds the bins of s from `first_bin`.
    """
    bins = np.zeros(len(holes), dtype=np.complex128)
    bins[first_bin : first_bin + len(rhythm)] = rhythm
    at = holes.nonzero()[0]
    wave = np.fft.ifft(bins, norm="forward", out=bins)[at].conj()
    parts, square = at * n_times // len(holes), wave * wave
    lost = np.empty((3, n_times), dtype=np.complex128)
    lost[0] = np.bincount(parts, None, n_times)
    lost[1] = np.bincount(parts, wave.real**2 + wave.imag**2, n_times)
    lost[2].real = np.bincount(parts, square.real, n_times)
    lost[2].imag = np.bincount(parts, square.imag, n_times)
    return lost * (n_times / len(holes))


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
