"""Conditioning: from raw windows to the spectra that targets and the live map work on.

Everything here is zero-phase. Bins are scaled so that a sinusoid's bin holds its complex amplitude,
whatever the sampling rate, and bins above those in use are dropped, so nothing is resampled.
"""

import math

import numpy as np

from streampac.arrays import Complexes, Floats
from streampac.coupling.mains import MainsFilter
from streampac.kernels import kernel
from streampac.settings import Plan

TAPER_EDGE = 0.025
"""Share of the window that is faded at each end."""


class Conditioner:
    """Turns windows of the plan's length into spectra that reach `top_hz`."""

    def __init__(self, plan: Plan, top_hz: float) -> None:
        n = plan.window_samples
        self.n_bins = math.ceil(top_hz * plan.window_s)
        self._gain = 2 / n * tukey(n, TAPER_EDGE)
        self._remove_mains = MainsFilter(plan, min(self.n_bins, n // 2), TAPER_EDGE)

    def __call__(self, windows: Floats) -> Complexes:
        """Detrended, tapered and free of mains: shape (channels, bins), and zero above Nyquist."""
        if not (windows.dtype == np.float64 and windows.flags.carray):
            windows = np.array(windows, np.float64, order="C")
        transform = np.fft.rfft(detrend_and_taper(windows, self._gain))
        bins = np.zeros((len(transform), self.n_bins), dtype=np.complex128)
        bins[:, : transform.shape[1]] = transform[:, : self.n_bins]
        self._remove_mains(bins)
        return bins


def tukey(n: int, edge: float) -> Floats:
    """The periodic Tukey taper, whose spectrum is the same at every sampling rate."""
    from_end = np.minimum(np.arange(n), n - np.arange(n)) / (n * edge)
    return np.sin(np.pi / 2 * np.minimum(from_end, 1)) ** 2


def bin_range(low_hz: float, high_hz: float, window_s: float) -> tuple[int, int]:
    """Start and stop of the bins from `low_hz` to `high_hz` inclusive; at least one, never 0 Hz."""
    start = max(1, math.ceil(low_hz * window_s - 1e-6))
    return start, max(start, math.floor(high_hz * window_s + 1e-6)) + 1


@kernel
def detrend_and_taper(windows: Floats, gain: Floats) -> Floats:
    """Subtract each row's least-squares line, and multiply by `gain`."""
    n = windows.shape[1]
    middle, time_squared = (n - 1) / 2, n * (n * n - 1.0) / 12
    out = np.empty(windows.shape)
    for row in range(len(windows)):
        samples, result = windows[row], out[row]
        total = moment = 0.0
        for t in range(n):
            total += samples[t]
            moment += samples[t] * (t - middle)
        mean, slope = total / n, moment / time_squared
        for t in range(n):
            result[t] = (samples[t] - mean - slope * (t - middle)) * gain[t]
    return out
