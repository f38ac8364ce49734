"""How far each quarter second of a window stands out from the usual one, by five measures."""

import numpy as np

from streampac.arrays import Floats
from streampac.narx.jit import kernel
from streampac.pipeline.quality.levels import block_sums, lower_third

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
    vectors, kept, _ = np.linalg.svd(band - blind @ (blind.T @ band), full_matrices=False)
    return np.ascontiguousarray(vectors.T[kept > 0.5 * np.sqrt(length / 2)] / np.sqrt(length))


@kernel
def segment_ratios(
    samples: Floats, factor: int, lag: int, main: Floats, lower: Floats, upper: Floats
) -> Floats:
    length = main.shape[1]
    segments = block_sums(samples[samples.size % (factor * length) :], factor).reshape(-1, length)
    power = _band_power(segments, main)
    bends = _deflection_power(segments)
    low, high = _band_power(segments, lower), _band_power(segments, upper)
    usual_power = _usual(power)
    usual_bend = usual_power + 2 * _usual(bends)
    mean_humps, largest_humps = _hump_power(segments)
    usual_hump = usual_power + 2 * _usual(mean_humps)
    top = _hiss_power(samples, len(segments), factor * length, lag)
    usual_top = _usual(top) + 1e-300
    floor = _QUIETEST_BAND * usual_power
    usual_low, usual_high = _usual(low) + floor, _usual(high) + floor
    ratios = np.zeros((5, len(segments)))
    for i in range(len(segments)):
        ratios[0, i] = power[i] / usual_power
        ratios[1, i] = bends[i - 1] / usual_bend if 0 < i <= len(bends) else 0.0
        ratios[2, i] = min(low[i] / usual_low, high[i] / usual_high)
        ratios[3, i] = largest_humps[i] / usual_hump
        rises = low[i] / usual_low, high[i] / usual_high, top[i] / usual_top
        ratios[4, i] = max(
            min(rises[0] / _HISS_BELOW**2, rises[1]), min(rises[1] / _HISS_BELOW**2, rises[2])
        )
    return ratios


@kernel
def _usual(power: Floats) -> float:
    return _USUAL_GAIN * lower_third(power)


@kernel
def _deflection_power(segments: Floats) -> Floats:
    """How far each inner segment's straight line departs from those of its two neighbours."""
    length = segments.shape[1]
    ramp = np.arange(length) - (length - 1) / 2
    ramp /= np.sqrt(length * max((ramp**2).sum(), 1.0))
    levels, tilts = np.zeros(len(segments)), np.zeros(len(segments))
    for segment in range(len(segments)):
        for i in range(length):
            levels[segment] += segments[segment, i] / length
            tilts[segment] += segments[segment, i] * ramp[i]
    return (np.diff(levels, 2) ** 2 + np.diff(tilts, 2) ** 2) / 4


@kernel
def _hump_power(segments: Floats) -> tuple[Floats, Floats]:
    """How far the level of a tenth of a second lies from those 0.3 s before and after it.

    Each segment's mean and largest. A blink that straddles two segments bends neither much.
    """
    n_segments, length = segments.shape
    totals = np.zeros(segments.size + 1)
    for i, value in enumerate(segments.ravel()):
        totals[i + 1] = totals[i] + (value - segments[0, 0])
    width, apart = max(1, round(0.4 * length)), round(1.2 * length)
    means, largest = np.zeros(n_segments), np.zeros(n_segments)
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
    return means[1:-1].copy(), largest


@kernel
def _hiss_power(samples: Floats, n_segments: int, length: int, lag: int) -> Floats:
    """Of the fourth difference, which leaves little below 150 Hz. Zero, with a lag of 0."""
    power = np.zeros(n_segments)
    for segment in range(n_segments if lag else 0):
        start = samples.size - (n_segments - segment) * length
        a, b, c = samples[start:], samples[start + lag :], samples[start + 2 * lag :]
        d, e = samples[start + 3 * lag :], samples[start + 4 * lag :]
        total = 0.0
        for i in range(length - 4 * lag):
            total += (a[i] + e[i] - 4 * (b[i] + d[i]) + 6 * c[i]) ** 2
        power[segment] = total
    return power


@kernel
def _band_power(segments: Floats, basis: Floats) -> Floats:
    power = np.zeros(len(segments))
    for segment in range(len(segments)):
        for vector in range(len(basis)):
            coefficient = 0.0
            for i in range(segments.shape[1]):
                coefficient += segments[segment, i] * basis[vector, i]
            power[segment] += coefficient**2
    return power
