"""A target's fit spread out over the window's time, so that any stretch of it can be counted."""

from dataclasses import dataclass

import numpy as np

from streampac.arrays import Complexes, Floats
from streampac.coupling.harmonics import quick_size

UPPER, LOWER, POWER, SLOW = range(4)


@dataclass(frozen=True)
class Course:
    """One target in one window. The first axis is the row; the last is equal parts of time."""

    series: Complexes
    """The two sidebands' envelopes, the carriers' power (its real part) and the slow wave.

    The power's mean and the slow wave's mean square are 1, so the mean of an envelope times the
    slow wave's conjugate is that sideband over the carrier.
    """
    losses: Complexes
    """As from `holes.losses`."""
    overlap: Floats
    """The share of the sidebands that fall among the carriers."""
    waveform: Floats
    """The target's, with 0 where untested."""
    harmonic: Floats
    """1 where the waveform was found to account for the coupling, otherwise 0."""


class Unfolder:
    """From a target's sums by slow bin to its `series`."""

    def __init__(self, band: tuple[int, int, int, int]) -> None:
        self._start, self._stop, _, n_lags = band
        # An envelope is as sharp in time as it is wide, but its slowest swings are only noise.
        self._first = (self._start + 1) // 2
        self._last = min(n_lags, self._stop + self._start)
        self.n_times = quick_size(max(16, 2 * self._stop - self._first))
        self._to_middle = np.exp(1j * np.pi * np.arange(self.n_times) / self.n_times)

    def __call__(
        self, upper: Complexes, lower: Complexes, rhythm: Complexes, power: Floats
    ) -> Complexes:
        """`rhythm` holds the slow band's bins, with a norm of 1. `power` is the carriers'."""
        start, first, last = self._start, self._first, self._last
        bins = np.zeros((len(rhythm), 4, self.n_times), dtype=np.complex128)
        gain = 1 / power[:, None]
        bins[:, UPPER, : last - first] = upper[:, first:last] * gain
        bins[:, LOWER, : last - first] = lower[:, first:last] * gain
        bins[:, POWER, 1:start] = (upper[:, 1:start] + lower[:, 1:start]) * gain
        bins[:, POWER, 0] = 1
        bins[:, SLOW, start - first : self._stop - first] = rhythm
        bins *= self._to_middle
        return np.fft.ifft(bins, norm="forward")
