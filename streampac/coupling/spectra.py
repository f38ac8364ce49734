"""From raw windows to the spectra that targets and the live map work on: no trend, no mains.

Everything here is zero-phase. Bins are scaled so that a sinusoid's bin holds its complex amplitude,
whatever the sampling rate, and bins above those in use are dropped, so nothing is resampled.

A mains line leaks into its neighbours, so zeroing its bin is not enough. Instead the spectrum is
projected off everything that a tapered sinusoid near the nominal frequency can look like. That
takes the leakage away too, follows slow changes of amplitude, and costs about 1 Hz in 5 s.
"""

import logging
import math
from itertools import compress

import numpy as np

from streampac.arrays import Bools, Complexes, Floats, Ints
from streampac.kernels import copy, energy, inner, kernel, kernel_part, subtract
from streampac.settings import Plan

_TAPER_EDGE = 0.025
"""Share of the window that is faded at each end."""

log = logging.getLogger(__name__)

_BASES_HZ = {"auto": (50, 60), "off": (), "50": (50,), "60": (60,)}
_TOLERANCE_HZ = 0.08
"""How far the fundamental may stray. Harmonics stray in proportion."""
_MOST_STRAY_BINS = 150
_LEAKAGE_BINS = 100
_PRECISION = 3e-3
_CORE_PRECISION = 0.05
_CORE_SHARE = 0.8
_FLOOR_BINS = 15


class Conditioner:
    """Turns windows of the plan's length into spectra that reach `top_hz`."""

    def __init__(self, plan: Plan, top_hz: float) -> None:
        n = plan.window_samples
        self.n_bins = math.ceil(top_hz * plan.window_s)
        self._gain = 2 / n * tukey(n, _TAPER_EDGE)
        mains, n_seen = plan.settings.mains, min(self.n_bins, n // 2)
        lines = [
            (base_hz, harmonic)
            for base_hz in _BASES_HZ[mains]
            for harmonic in range(1, int(n_seen / plan.window_s / base_hz) + 1)
        ]
        # Lines that the user named are removed outright. Otherwise they are looked for.
        shapes = [_line(*line, plan.window_s, n_seen, always=mains != "auto") for line in lines]
        self._lines = np.array([line for line, _ in shapes], dtype=np.int64).reshape(-1, 7)
        self._bases = np.zeros((len(lines), *self._lines[:, 1:3].max(axis=0, initial=0)), complex)
        for room, (_, basis) in zip(self._bases, shapes, strict=True):
            room[: len(basis), : basis.shape[1]] = basis
        self._lines_hz = [base_hz * harmonic for base_hz, harmonic in lines]
        self._at_stake = {
            hz: name
            for hz in self._lines_hz
            for name, target in plan.targets.items()
            if mains == "auto" and target.fast.low_hz - 1 <= hz <= target.fast.high_hz + 1
        }

    def __call__(self, windows: Floats) -> Complexes:
        """Detrended, tapered and free of mains: shape (channels, bins), and zero above Nyquist."""
        if not (windows.dtype == np.float64 and windows.flags.carray):
            windows = np.array(windows, np.float64, order="C")
        transform = np.fft.rfft(detrend_and_taper(windows, self._gain))
        bins, removed = without_mains(transform, self.n_bins, self._lines, self._bases)
        for hz in compress(self._lines_hz, removed.tolist()):
            if name := self._at_stake.pop(hz, None):
                log.warning(
                    "The fast band of target %r holds a line at %g Hz, which is removed as mains. "
                    "If that line is your signal, use --mains off.",
                    name,
                    hz,
                )
        return bins


def tukey(n: int, edge: float) -> Floats:
    """The periodic Tukey taper, whose spectrum is the same at every sampling rate."""
    from_end = np.minimum(np.arange(n), n - np.arange(n)) / (n * edge)
    return np.sin(np.pi / 2 * np.minimum(from_end, 1)) ** 2


def bin_range(low_hz: float, high_hz: float, window_s: float) -> tuple[int, int]:
    """Start and stop of the bins from `low_hz` to `high_hz` inclusive; at least one, never 0 Hz."""
    start = max(1, math.ceil(low_hz * window_s - 1e-6))
    return start, max(start, math.floor(high_hz * window_s + 1e-6)) + 1


def quick_size(least: float) -> int:
    """The smallest of 2^n, 1.25 * 2^n and 1.5 * 2^n that is at least `least`: a quick FFT."""
    unit = 1 << max(0, math.ceil(math.log2(least)) - 3)
    return unit * (5 if 5 * unit >= least else 6 if 6 * unit >= least else 8)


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


def _line(
    base_hz: float, harmonic: int, window_s: float, n_bins: int, always: bool
) -> tuple[tuple[int, ...], Complexes]:
    """One mains frequency or harmonic, and its basis, as `without_mains` takes them."""
    centre = harmonic * base_hz * window_s
    stray = min(harmonic * _TOLERANCE_HZ * window_s, _MOST_STRAY_BINS)
    start = max(1, round(centre - stray - _LEAKAGE_BINS))
    offsets = np.arange(start, min(n_bins, round(centre + stray + _LEAKAGE_BINS))) - centre
    strays = np.linspace(-stray, stray, 9 + round(4 * stray))
    shapes = _taper_spectrum(offsets - strays[:, None], _TAPER_EDGE)
    _, strengths, basis = np.linalg.svd(shapes, full_matrices=False)
    basis = basis[strengths > _PRECISION * strengths[0]]
    n_core = int(np.sum(strengths > _CORE_PRECISION * strengths[0]))
    near = np.flatnonzero(np.abs(offsets) <= 2 * stray + _FLOOR_BINS)
    test = (len(basis), 0) if always else (n_core, 2 * n_core + 20)
    return (start, *basis.shape, near[0], near[-1] + 1, *test), basis


def _taper_spectrum(offset_bins: Floats, edge: float) -> Complexes:
    """The Tukey taper is a box convolved with half a cosine, so its spectrum is their product."""
    box = np.sinc((1 - edge) * offset_bins)
    half_cosine = np.sinc(edge * offset_bins - 0.5) + np.sinc(edge * offset_bins + 0.5)
    return np.asarray(np.exp(-1j * np.pi * offset_bins) * box * half_cosine, dtype=np.complex128)


@kernel
def without_mains(
    transform: Complexes, n_bins: int, lines: Ints, bases: Complexes
) -> tuple[Complexes, Bools]:
    """Each row's first bins, projected off the lines that are present, and which lines any had.

    A line's basis has `n_shapes` orthonormal rows, over `width` bins from `start`. The first
    `n_core` hold nearly all of a line, and a rhythm beside it fills the others. The basis's columns
    from `first` to `stop` give the level around the line, which is present if it holds `prominence`
    times the power of one such bin.
    """
    bins = np.zeros((len(transform), n_bins), dtype=np.complex128)
    removed = np.zeros(len(lines), dtype=np.bool_)
    for row in range(len(bins)):
        copy(transform[row], bins[row, : transform.shape[1]])
        for line in range(len(lines)):
            start, n_shapes, width, first, stop, n_core, prominence = lines[line]
            stretch, basis = bins[row, start : start + width], bases[line]
            weights, rest = np.empty(n_shapes, np.complex128), np.empty(stop - first, np.complex128)
            for index in range(n_shapes):
                weights[index] = inner(stretch, basis[index])
            _subtract(stretch[first:], weights, basis, first, rest)
            core, floor = energy(weights[:n_core]), energy(rest) / (rest.size - n_shapes)
            if core >= max(prominence * floor, _CORE_SHARE * energy(weights)):
                _subtract(stretch, weights, basis, 0, stretch)
                removed[line] = True
    return bins, removed


@kernel_part
def _subtract(
    bins: Complexes, weights: Complexes, basis: Complexes, first: int, rest: Complexes
) -> None:
    """Fill `rest` with the bins less the weighted shapes, taken from their column `first` on."""
    copy(bins, rest)
    for index in range(weights.size):
        subtract(rest, weights[index], basis[index, first:])
