"""From raw windows to the spectra that targets and the live map work on: no trend, no mains.

Everything here is zero-phase. Bins are scaled so that a sinusoid's bin holds its complex amplitude,
whatever the sampling rate, and bins above those in use are dropped, so nothing is resampled.

A mains line leaks into its neighbours, so zeroing its bin is not enough. Instead the spectrum is
projected off everything that a tapered sinusoid near the nominal frequency can look like. That
takes the leakage away too, follows slow changes of amplitude, and costs about 1 Hz in 5 s.
"""

import logging
import math
from dataclasses import dataclass

import numpy as np

from streampac.arrays import Complexes, Floats
from streampac.coupling.sidebands import energy, inner
from streampac.kernels import copy, kernel, kernel_part, subtract
from streampac.settings import Plan

TAPER_EDGE = 0.025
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
        self._gain = 2 / n * tukey(n, TAPER_EDGE)
        self._remove_mains = _MainsFilter(plan, min(self.n_bins, n // 2), TAPER_EDGE)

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


@dataclass(frozen=True)
class _Line:
    """One mains frequency or harmonic."""

    hz: float
    start: int
    basis: Complexes
    """Orthonormal rows, over the bins from `start`."""
    n_core: int
    """The first rows, which hold nearly all of a line. A rhythm beside it fills the others."""
    floor: tuple[int, int]
    """The bins, counted from `start`, that give the level around the line."""
    prominence: float
    """The line counts as present if it holds this many times the power of one such bin."""


class _MainsFilter:
    """Looks for lines below bin `n_bins`, or removes them outright if the user named them."""

    def __init__(self, plan: Plan, n_bins: int, taper_edge: float) -> None:
        mains = plan.settings.mains
        self._lines = [
            _line(base_hz, harmonic, plan.window_s, n_bins, taper_edge, always=mains != "auto")
            for base_hz in _BASES_HZ[mains]
            for harmonic in range(1, int(n_bins / plan.window_s / base_hz) + 1)
        ]
        self._at_stake = {
            line.hz: name
            for line in self._lines
            for name, target in plan.targets.items()
            if mains == "auto" and target.fast.low_hz - 1 <= line.hz <= target.fast.high_hz + 1
        }

    def __call__(self, bins: Complexes) -> None:
        for line in self._lines:
            removed = project_off(
                bins, line.start, line.basis, line.n_core, *line.floor, line.prominence
            )
            if removed and (name := self._at_stake.pop(line.hz, None)):
                log.warning(
                    "The fast band of target %r holds a line at %g Hz, which is removed as mains. "
                    "If that line is your signal, use --mains off.",
                    name,
                    line.hz,
                )


def _line(
    base_hz: float, harmonic: int, window_s: float, n_bins: int, taper_edge: float, always: bool
) -> _Line:
    hz = harmonic * base_hz
    centre, stray = hz * window_s, min(harmonic * _TOLERANCE_HZ * window_s, _MOST_STRAY_BINS)
    start = max(1, round(centre - stray - _LEAKAGE_BINS))
    offsets = np.arange(start, min(n_bins, round(centre + stray + _LEAKAGE_BINS))) - centre
    strays = np.linspace(-stray, stray, 9 + round(4 * stray))
    shapes = _taper_spectrum(offsets - strays[:, None], taper_edge)
    _, strengths, basis = np.linalg.svd(shapes, full_matrices=False)
    basis = np.ascontiguousarray(basis[strengths > _PRECISION * strengths[0]])
    n_core = int(np.sum(strengths > _CORE_PRECISION * strengths[0]))
    near = np.flatnonzero(np.abs(offsets) <= 2 * stray + _FLOOR_BINS)
    floor = int(near[0]), int(near[-1]) + 1
    if always:
        return _Line(hz, start, basis, len(basis), floor, 0.0)
    return _Line(hz, start, basis, n_core, floor, 2.0 * n_core + 20)


def _taper_spectrum(offset_bins: Floats, edge: float) -> Complexes:
    """The Tukey taper is a box convolved with half a cosine, so its spectrum is their product."""
    box = np.sinc((1 - edge) * offset_bins)
    half_cosine = np.sinc(edge * offset_bins - 0.5) + np.sinc(edge * offset_bins + 0.5)
    return np.asarray(np.exp(-1j * np.pi * offset_bins) * box * half_cosine, dtype=np.complex128)


@kernel
def project_off(
    bins: Complexes,
    start: int,
    basis: Complexes,
    n_core: int,
    floor_start: int,
    floor_stop: int,
    prominence: float,
) -> int:
    """Subtract the span of `basis` from the rows where it is prominent, and count them."""
    count = 0
    n_shapes, width = basis.shape
    weights = np.empty(n_shapes, dtype=np.complex128)
    rest = np.empty(floor_stop - floor_start, dtype=np.complex128)
    for row in range(len(bins)):
        stretch = bins[row, start : start + width]
        for index in range(n_shapes):
            weights[index] = inner(stretch, basis[index])
        _subtract(stretch[floor_start:], weights, basis, floor_start, rest)
        core, floor = energy(weights[:n_core]), energy(rest) / (rest.size - n_shapes)
        if core >= max(prominence * floor, _CORE_SHARE * energy(weights)):
            _subtract(stretch, weights, basis, 0, stretch)
            count += 1
    return count


@kernel_part
def _subtract(
    bins: Complexes, weights: Complexes, basis: Complexes, first: int, rest: Complexes
) -> None:
    """Fill `rest` with the bins less the weighted shapes, taken from their column `first` on."""
    copy(bins, rest)
    for index in range(weights.size):
        subtract(rest, weights[index], basis[index, first:])
