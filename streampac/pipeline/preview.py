"""A window's trace and spectrum, small enough to send and to draw at every hop."""

import functools
import math

import numpy as np

from streampac.arrays import Bools, Floats, Ints
from streampac.messages import Preview
from streampac.pipeline.quality.holes import runs
from streampac.pipeline.windows import Window

_TRACE_POINTS = 1000
_SPECTRUM_POINTS = 200
_LOWEST_HZ = 1.0
_NARROWEST_BIN_HZ = 0.5
_FEWEST_CYCLES = 2.5
"""A window with more cycles of that bin's width lowers the two above in proportion."""
_LEAST_USABLE = 0.1


def preview(window: Window, row: int, channel: str, fs_hz: float) -> Preview:
    """The preview of one row of the window."""
    samples, holes = window.samples[row], window.holes.get(row)
    present = np.isfinite(samples)
    usable = present if holes is None else present & ~holes
    is_enough = usable.all() if holes is None else usable.mean() >= _LEAST_USABLE
    typical = samples[usable if is_enough else present]
    mean, extent = (typical.mean(), np.ptp(typical)) if typical.size else (0.0, 0.0)
    centred = np.where(present, samples - mean, np.nan)
    hz, db = _spectrum(centred, usable, fs_hz) if is_enough and extent else np.empty((2, 0))
    return Preview(
        seq=window.seq,
        channel=channel,
        t=window.t,
        trace=_shortened(_thinned(centred), extent / 2),
        spectrum_hz=tuple(hz.round(2).tolist()),
        spectrum_db=tuple(db.round(1).tolist()),
        holes=() if holes is None else _spans(holes, fs_hz),
    )


def _spans(holes: Bools, fs_hz: float) -> tuple[tuple[float, float], ...]:
    """In seconds from the last sample, widened to the trace's resolution."""
    edges = np.linspace(0, len(holes), min(len(holes), _TRACE_POINTS) + 1).astype(np.int64)
    spans = edges[runs(np.logical_or.reduceat(holes, edges[:-1]))]
    return tuple(map(tuple, ((spans - len(holes)) / fs_hz).round(4).tolist()))


def _thinned(samples: Floats) -> Floats:
    """Each stretch's two extremes, so that spikes and fast bursts stay visible."""
    if len(samples) <= _TRACE_POINTS:
        return samples
    edges = np.linspace(0, len(samples), _TRACE_POINTS // 2 + 1).astype(np.int64)
    low = np.minimum.reduceat(samples, edges[:-1])
    high = np.maximum.reduceat(samples, edges[:-1])
    rising = samples[edges[:-1]] <= samples[edges[1:] - 1]
    return np.where(rising, [low, high], [high, low]).T.ravel()


def _shortened(trace: Floats, amplitude: float) -> tuple[float | None, ...]:
    """Four digits of the amplitude, whatever the units."""
    if 0 < amplitude < math.inf:
        trace = trace.round(3 - math.floor(math.log10(amplitude)))
    return tuple(None if math.isnan(value) else value for value in trace.tolist())


def _spectrum(samples: Floats, usable: Bools, fs_hz: float) -> tuple[Floats, Floats]:
    """The periodogram, averaged in bins that widen with frequency.

    A straight line crosses each hole, as a jump to 0 would spread slow power over the fast band.
    """
    taper, edges = _layout(len(samples), fs_hz)
    if not usable.all():
        samples = np.interp(np.arange(len(samples)), np.flatnonzero(usable), samples[usable])
    share = np.sum(taper[usable] ** 2)
    density = np.abs(np.fft.rfft(samples * taper)) ** 2 * (2 / fs_hz / share)
    means = np.add.reduceat(density[: edges[-1]], edges[:-1]) / np.diff(edges)
    centres_hz = (edges[:-1] + edges[1:] - 1) / 2 * fs_hz / len(samples)
    return centres_hz, 10 * np.log10(np.maximum(means, np.finfo(np.float64).tiny))


@functools.lru_cache(maxsize=2)
def _layout(n_samples: int, fs_hz: float) -> tuple[Floats, Ints]:
    """A taper of unit energy, and the first FFT bin of each display bin."""
    taper = np.hanning(n_samples)
    bin_hz = fs_hz / n_samples
    narrowest_hz = min(_NARROWEST_BIN_HZ, _FEWEST_CYCLES * bin_hz)
    lowest_hz = _LOWEST_HZ * narrowest_hz / _NARROWEST_BIN_HZ
    step = max(1, round(narrowest_hz / bin_hz))
    edges = np.geomspace(lowest_hz, fs_hz / 2, _SPECTRUM_POINTS + 1) / bin_hz
    return taper / np.linalg.norm(taper), np.unique(edges.astype(np.int64) // step * step)
