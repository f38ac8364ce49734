"""How far each quarter second of a window stands out from the usual one, by five measures."""

import numpy as np

from streampac.arrays import Floats, Ints
from streampac.kernels import kernel, kernel_part
from streampac.narx import vectors
from streampac.pipeline.quality.levels import lower_third

MAINS_HZ = (50.0, 60.0, 100.0, 120.0)
_USUAL_GAIN = 1.25
"""In clean data, about the median power over the power a third of the way up."""
_QUIETEST_BAND = 1e-3
"""As a share of the main band's power. Below this, a noise-free signal holds only leakage."""
_HISS_BELOW = 0.5
"""Hiss is muscle that strong rhythms hide: where one band reaches the limit, the one below it need
reach only this share. The bands are the two of muscle, and all that lies above them."""


def band_basis(
    length: int, rate_hz: float, low_hz: float, high_hz: float, drift_degree: int
) -> Floats:
    """Rows that span a band but are blind to drift and mains, scaled to give mean power."""
    time_s = (np.arange(length) + 0.5) / rate_hz
    ramp = np.linspace(-1, 1, length)
    nuisances = [ramp**degree for degree in range(drift_degree + 1)]
    for hz in (hz for hz in MAINS_HZ if hz < rate_hz / 2):
        cosine, sine = np.cos(2 * np.pi * hz * time_s), np.sin(2 * np.pi * hz * time_s)
        nuisances += [cosine, sine, ramp * cosine, ramp * sine]  # Ramps allow for detuning.
    blind = np.linalg.qr(np.transpose(nuisances)).Q
    all_hz = np.arange(length) * rate_hz / (2 * length)
    band = np.cos(2 * np.pi * np.outer(time_s, all_hz[(all_hz >= low_hz) & (all_hz <= high_hz)]))
    shapes, kept, _ = np.linalg.svd(band - blind @ (blind.T @ band), full_matrices=False)
    return np.ascontiguousarray(shapes.T[kept > 0.5 * np.sqrt(length / 2)] / np.sqrt(length))


def line_basis(length: int) -> Floats:
    """Two rows, which give a segment's level and its tilt."""
    ramp = np.arange(length) - (length - 1) / 2
    return np.array(
        [np.ones(length) / length, ramp / np.sqrt(length * max(float(ramp @ ramp), 1.0))]
    )


@kernel
def segment_ratios(
    rows: Floats, segments: Floats, weights: Floats, stops: Ints, factor: int, lag: int
) -> Floats:
    """Power over the usual, of shape (rows, 5, segments).

    `segments` are the rows at a rate `factor` times lower, of shape (rows, segments, samples).
    Each has `weights` on the main, lower and upper band's bases up to `stops`, then on the line's.
    """
    n_rows, n, length = segments.shape
    ratios, work = np.empty((n_rows, 5, n)), np.empty((7, n))
    power, low, high, top = work[0], work[1], work[2], work[3]
    bends, mean_humps, largest_humps = work[4], work[5], work[6]
    totals = np.empty(n * length + 1)
    for row in range(n_rows):
        for band in range(3):
            _band_power(weights[row], stops[band - 1] if band else 0, stops[band], work[band])
        _deflection_power(weights[row], bends)
        _hump_power(segments[row], totals, mean_humps, largest_humps)
        _hiss_power(rows[row], factor * length, lag, top)
        usual_power = _USUAL_GAIN * lower_third(power)
        usual_bend = usual_power + 2 * _USUAL_GAIN * lower_third(bends[1:-1])
        usual_hump = usual_power + 2 * _USUAL_GAIN * lower_third(mean_humps[1:-1])
        usual_top = _USUAL_GAIN * lower_third(top) + 1e-300
        usual_low = _USUAL_GAIN * lower_third(low) + _QUIETEST_BAND * usual_power
        usual_high = _USUAL_GAIN * lower_third(high) + _QUIETEST_BAND * usual_power
        for i in range(n):
            rises = low[i] / usual_low, high[i] / usual_high, top[i] / usual_top
            ratios[row, 0, i] = power[i] / usual_power
            ratios[row, 1, i] = bends[i] / usual_bend if 0 < i < n - 1 else 0.0
            ratios[row, 2, i] = min(rises[0], rises[1])
            ratios[row, 3, i] = largest_humps[i] / usual_hump
            ratios[row, 4, i] = max(
                min(rises[0] / _HISS_BELOW**2, rises[1]), min(rises[1] / _HISS_BELOW**2, rises[2])
            )
    return ratios


@kernel_part
def _band_power(weights: Floats, start: int, stop: int, power: Floats) -> None:
    for segment in range(power.size):
        own = weights[segment, start:stop]
        power[segment] = vectors.dot(own, own)


@kernel_part
def _deflection_power(weights: Floats, power: Floats) -> None:
    """How far each inner segment's straight line departs from those of its two neighbours."""
    for i in range(1, power.size - 1):
        level = weights[i - 1, -2] - 2 * weights[i, -2] + weights[i + 1, -2]
        tilt = weights[i - 1, -1] - 2 * weights[i, -1] + weights[i + 1, -1]
        power[i] = (level * level + tilt * tilt) / 4


@kernel_part
def _hump_power(segments: Floats, totals: Floats, means: Floats, largest: Floats) -> None:
    """How far the level of a tenth of a second lies from those 0.3 s before and after it.

    Each segment's mean and largest. A blink that straddles two segments bends neither much.
    """
    n_segments, length = segments.shape
    totals[0] = total = 0.0
    for segment in range(n_segments):
        means[segment] = largest[segment] = 0.0
        values, running = segments[segment], totals[segment * length + 1 :]
        for i in range(length):
            total += values[i] - segments[0, 0]
            running[i] = total
    width, apart = max(1, round(0.4 * length)), round(1.2 * length)
    stride = max(1, width // 2)
    for i in range(apart, segments.size - apart - width, stride):
        around = (
            totals[i - apart + width]
            - totals[i - apart]
            + totals[i + apart + width]
            - totals[i + apart]
        )
        power = ((totals[i + width] - totals[i] - around / 2) / width) ** 2
        segment = (i + width // 2) // length
        means[segment] += power * stride / length
        largest[segment] = max(largest[segment], power)


@kernel_part
def _hiss_power(samples: Floats, length: int, lag: int, power: Floats) -> None:
    """Of the fourth difference, which leaves little below 150 Hz. Zero, with a lag of 0."""
    for segment in range(power.size):
        start = samples.size - (power.size - segment) * length
        a, b, c = samples[start:], samples[start + lag :], samples[start + 2 * lag :]
        d, e = samples[start + 3 * lag :], samples[start + 4 * lag :]
        total = 0.0
        for i in range(length - 4 * lag if lag else 0):
            total += (a[i] + e[i] - 4 * (b[i] + d[i]) + 6 * c[i]) ** 2
        power[segment] = total
