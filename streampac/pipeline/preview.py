"""A window's trace and spectrum, small enough to send and to draw at every hop."""

import functools
import math

import numpy as np

from streampac.arrays import Floats, Ints
from streampac.messages import Preview
from streampac.pipeline.windows.window import Window

_TRACE_POINTS = 1000
_SPECTRUM_POINTS = 200
_LOWEST_HZ = 1.0
_NARROWEST_BIN_HZ = 0.5


def preview(window: Window, row: int, channel: str, fs_hz: float) -> Preview:
    """The preview of one row of the window."""
    samples = window.samples[row]
    present = np.isfinite(samples)
    mean = samples[present].mean() if present.any() else 0.0
    centred = np.where(present, samples - mean, np.nan)
    has_spectrum = present.all() and samples.max() > samples.min()
    hz, db = _spectrum(centred, fs_hz) if has_spectrum else (np.empty(0), np.empty(0))
    return Preview(
        seq=window.seq,
        channel=channel,
        t=window.t,
        trace=_shortened(_thinned(centred)),
        spectrum_hz=tuple(hz.round(2).tolist()),
        spectrum_db=tuple(db.round(1).tolist()),
    )


def _thinned(samples: Floats) -> Floats:
    """Each stretch's two extremes, so that spikes and fast bursts stay visible."""
    if len(samples) <= _TRACE_POINTS:
        return samples
    edges = np.linspace(0, len(samples), _TRACE_POINTS // 2 + 1).astype(np.int64)
    low = np.minimum.reduceat(samples, edges[:-1])
    high = np.maximum.reduceat(samples, edges[:-1])
    rising = samples[edges[:-1]] <= samples[edges[1:] - 1]
    return np.where(rising, [low, high], [high, low]).T.ravel()


def _shortened(trace: Floats) -> tuple[float | None, ...]:
    """Four digits of the largest value, whatever the units."""
    largest = np.fmax.reduce(np.abs(trace))
    if largest > 0:
        trace = trace.round(3 - math.floor(math.log10(largest)))
    return tuple(None if math.isnan(value) else value for value in trace.tolist())


def _spectrum(samples: Floats, fs_hz: float) -> tuple[Floats, Floats]:
    """The periodogram, averaged in bins that widen with frequency."""
    taper, edges = _layout(len(samples), fs_hz)
    density = np.abs(np.fft.rfft(samples * taper)) ** 2 * (2 / fs_hz)
    means = np.add.reduceat(density[: edges[-1]], edges[:-1]) / np.diff(edges)
    centres_hz = (edges[:-1] + edges[1:] - 1) / 2 * fs_hz / len(samples)
    return centres_hz, 10 * np.log10(np.maximum(means, np.finfo(np.float64).tiny))


@functools.lru_cache(maxsize=2)
def _layout(n_samples: int, fs_hz: float) -> tuple[Floats, Ints]:
    """A taper of unit energy, and the first FFT bin of each display bin."""
    taper = np.hanning(n_samples)
    bin_hz = fs_hz / n_samples
    step = max(1, round(_NARROWEST_BIN_HZ / bin_hz))
    edges = np.geomspace(_LOWEST_HZ, fs_hz / 2, _SPECTRUM_POINTS + 1) / bin_hz
    return taper / np.linalg.norm(taper), np.unique(edges.astype(np.int64) // step * step)
