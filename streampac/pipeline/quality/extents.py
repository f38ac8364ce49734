"""Where, within the quarter seconds that stand out, an artefact begins and ends."""

import numpy as np

from streampac.arrays import Bools, Floats
from streampac.pipeline.quality.artefacts import working_factor
from streampac.pipeline.quality.holes import runs, with_neighbours
from streampac.pipeline.quality.levels import block_sums, hiss_lag, lower_third, smoothed

_LEVEL_S = 0.1
"""Whole cycles of both mains frequencies, and about one of theta or alpha."""
_ENVELOPE_S = 0.04
_PEAK = 2.5
_EDGE = 1.0
"""A deflection reaches `_PEAK` times the signal's amplitude, and extends while above `_EDGE`."""
_BURST_PEAK = 9.0
_BURST_EDGE = 3.0
"""The same for a burst, in power of the second difference."""


def narrow_down(samples: Floats, fs_hz: float, slow: Bools, fast: Bools, segment: int) -> Bools:
    """The samples of the artefacts in these segments, of which the last ends with the samples."""
    factor = working_factor(fs_hz)
    skipped, length = samples.size - slow.size * segment, segment // factor
    signal = block_sums(samples[skipped:], factor)
    found = np.zeros(signal.size, dtype=np.bool_)
    rate_hz = fs_hz / factor
    if slow.any():
        level = smoothed(signal, round(_LEVEL_S * rate_hz))
        amplitude = lower_third(signal.reshape(-1, length).std(axis=1))
        for start, stop in runs(with_neighbours(slow | fast)) * length:
            away = np.abs(level[start:stop] - _line_across(level, start, stop, length))
            found[start:stop] |= _grown(away, _PEAK * amplitude, _EDGE * amplitude)
    if fast.any():
        lag, used = hiss_lag(fs_hz), samples[skipped:]
        bends = np.zeros(used.size)
        bends[lag:-lag] = used[2 * lag :] - 2 * used[lag:-lag] + used[: -2 * lag]
        power = smoothed(block_sums(bends**2, factor), round(_ENVELOPE_S * rate_hz))
        usual = lower_third(power.reshape(-1, length).mean(axis=1))
        for start, stop in runs(with_neighbours(fast)) * length:
            found[start:stop] |= _grown(power[start:stop], _BURST_PEAK * usual, _BURST_EDGE * usual)
    return to_samples(found, factor, samples.size)


def to_samples(flags: Bools, length: int, n_samples: int) -> Bools:
    """From blocks that end with the samples. The few before the first block go with it."""
    counts = np.full(flags.size, length)
    counts[0] += n_samples - flags.size * length
    return np.repeat(flags, counts)


def _line_across(level: Floats, start: int, stop: int, length: int) -> Floats:
    """From the segment before to the one after; level, if there is only one of them."""
    sides = [
        side
        for side in (level[max(0, start - length) : start], level[stop : stop + length])
        if side.size
    ]
    ends = [side.sum() / side.size for side in sides] or [np.median(level)]
    slope = (ends[-1] - ends[0]) / (stop - start + length - 1)
    return np.asarray(ends[0] + slope * (np.arange(stop - start) + length // 2))


def _grown(size: Floats, peak: float, edge: float) -> Bools:
    """The stretches above `edge` that reach `peak`."""
    flags = size > edge
    for start, stop in runs(flags).tolist():
        flags[start:stop] = size[start:stop].max() > peak
    return flags
