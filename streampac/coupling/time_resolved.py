"""A target's fit spread out over the window's time, so that any stretch of it can be counted."""

from dataclasses import dataclass

import numpy as np

from streampac.arrays import Complexes, Floats
from streampac.coupling.verdicts.harmonics import quick_size
from streampac.kernels import kernel

UPPER, LOWER, POWER, SLOW = range(4)
"""The rows of `TimeCourse.series`."""
OVERLAP, ABOVE, BELOW, HARMONIC, EMPTY = range(5)
"""The columns of `TimeCourse.constants`."""


@dataclass(frozen=True)
class TimeCourse:
    """One target in one window. The first axis is the row; the last is equal parts of time."""

    series: Complexes
    """The two sidebands' envelopes, the carriers' power (its real part) and the slow wave.

    The power's mean and the slow wave's mean square are 1, so the mean of an envelope times the
    slow wave's conjugate is that sideband over the carrier.
    """
    losses: Complexes
    """As from `pooling.losses`."""
    constants: Floats
    """What holds for the whole window: the share of the sidebands that fall among the carriers; the
    power at the upper and lower sidebands over the carriers'; and, as 1 or 0, whether the waveform
    accounted for the coupling and whether the fast band was empty."""


class SeriesMaker:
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
        edges = self._start, self._first, self._last
        bins = _series_spectra(upper, lower, rhythm, power, self._to_middle, *edges)
        return np.fft.ifft(bins, norm="forward", out=bins)


@kernel
def _series_spectra(
    upper: Complexes,
    lower: Complexes,
    rhythm: Complexes,
    power: Floats,
    turns: Complexes,
    start: int,
    first: int,
    last: int,
) -> Complexes:
    """The spectra of the `series`, times `turns`. All but the power's move down by `first` bins."""
    bins = np.zeros((len(rhythm), 4, turns.size), dtype=np.complex128)
    for row in range(len(rhythm)):
        gain = 1 / power[row]
        for k in range(last - first):
            bins[row, UPPER, k] = upper[row, first + k] * gain * turns[k]
            bins[row, LOWER, k] = lower[row, first + k] * gain * turns[k]
        bins[row, POWER, 0] = turns[0]
        for k in range(1, start):
            bins[row, POWER, k] = (upper[row, k] + lower[row, k]) * gain * turns[k]
        for k in range(rhythm.shape[1]):
            bins[row, SLOW, start - first + k] = rhythm[row, k] * turns[start - first + k]
    return bins
