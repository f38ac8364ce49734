"""Filters on the FFT. The band filter is the paper's: flat, with raised-cosine edges."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streampac.arrays import Floats, Ints

_ROLL_OFF = 0.2
_ROUNDING = 1e-9
"""Keeps a quotient that should be whole, or a half, from falling just short."""


class Bands(NamedTuple):
    """A signal, as band 0, and its filtered versions."""

    samples: Floats
    sizes: Floats
    """By bin. The inner product of two rows is that of their samples."""
    spans: Ints
    """The first bin that each band passes, and one past the last."""


def band_pass(signal: Floats, fs_hz: float, bands_hz: Sequence[tuple[float, float]]) -> Bands:
    """Filter round each (centre, half width). The gain is ½ at the half width."""
    spectrum, bin_hz = np.fft.rfft(signal), fs_hz / signal.size
    gains, spans = np.zeros((1 + len(bands_hz), spectrum.size)), [(0, spectrum.size)]
    for row, (centre_hz, half_width_hz) in zip(gains[1:], bands_hz, strict=True):
        gain = _gain(half_width_hz / bin_hz)
        lowest = math.floor(centre_hz / bin_hz + _ROUNDING) - gain.size // 2
        first, stop = max(lowest, 0), min(lowest + gain.size, spectrum.size)
        row[first:stop] = gain[first - lowest : stop - lowest]
        spans.append((first, stop))
    gains[0] = 1
    samples = np.fft.irfft(spectrum * gains, signal.size)
    samples[0] = signal
    sizes = np.abs(spectrum) / math.sqrt(signal.size)
    sizes[1 : (signal.size + 1) // 2] *= math.sqrt(2)  # These stand for two bins each.
    return Bands(samples, np.multiply(gains, sizes, out=gains), np.array(spans))


def resample(samples: Floats, n_samples: int) -> Floats:
    """The same span in `n_samples`, keeping exactly the bins below both Nyquist frequencies."""
    if n_samples == samples.size:
        return samples
    kept = np.fft.rfft(samples, norm="forward")[: (min(n_samples, samples.size) + 1) // 2]
    return np.fft.irfft(kept, n_samples, norm="forward")


@functools.lru_cache(maxsize=16)
def _gain(half_width_bins: float) -> Floats:
    """The gain of each bin that passes."""
    half_width = _whole_bins(half_width_bins)
    edge = _whole_bins(_ROLL_OFF * half_width)
    distances = np.abs(np.arange(1 - half_width - edge, half_width + edge))
    along_edge = np.clip(distances - (half_width - edge), 0, None)
    gain: Floats = (1 + np.cos(np.pi * along_edge / (2 * edge))) / 2
    return gain


def _whole_bins(bins: float) -> int:
    """At least one. Halves round up, as in the authors' MATLAB."""
    return max(1, math.floor(bins + 0.5 + _ROUNDING))
