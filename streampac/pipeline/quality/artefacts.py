"""Large artefacts: blinks, movement, electrode pops and muscle.

Each quarter second is compared with the window's usual one, so only ratios count. Offset, drift
and mains are projected out first, as artefacts hide under them. Sharp waveforms pass because they
recur in most segments, and bursts of one rhythm because they are neither slow nor broadband.
"""

import numpy as np

from streampac.arrays import Floats
from streampac.narx.jit import kernel

_SEGMENT_S = 0.25
_LOWEST_WORKING_RATE_HZ = 250.0
_MAINS_HZ = (50.0, 60.0, 100.0, 120.0)

# Amplitudes, in multiples of the usual segment's.
_SURGE = 8.0
_DEFLECTION = 4.0
_MUSCLE = 4.0
_MOVEMENT = 2.0
"""Deflection and muscle together imitate coupling, so less of each is enough."""

_USUAL_GAIN = 1.25
"""In clean data, about the median power over the power a third of the way up."""
_QUIETEST_BAND = 1e-3
"""As a share of the main band's power. Below this, a noise-free signal holds only leakage."""
_SEGMENTS_PER_ARTEFACT = 20
"""A window longer than this dilutes an artefact, so it takes more or larger ones to spoil it."""


class ArtefactDetector:
    """Holds the bases that all windows of one rate share."""

    def __init__(self, fs_hz: float) -> None:
        self._factor = max(1, int(fs_hz / _LOWEST_WORKING_RATE_HZ))
        rate_hz = fs_hz / self._factor
        length = max(1, int(_SEGMENT_S * rate_hz))
        top_hz = min(92.0, rate_hz / 2)
        self._bases = (
            _band_basis(length, rate_hz, 4.0, 40.0, drift_degree=1),
            _band_basis(length, rate_hz, 24.0, 42.0, drift_degree=3),
            _band_basis(length, rate_hz, top_hz - 24.0, top_hz, drift_degree=3),
        )

    def __call__(self, samples: Floats) -> bool:
        """Whether one channel's window, which must be finite, holds an artefact."""
        return _has_artefact(samples, self._factor, *self._bases)


def _band_basis(
    length: int, rate_hz: float, low_hz: float, high_hz: float, drift_degree: int
) -> Floats:
    """Rows that span a band but are blind to drift and mains, scaled to give mean power."""
    time_s = (np.arange(length) + 0.5) / rate_hz
    ramp = np.linspace(-1, 1, length)
    nuisances = [ramp**degree for degree in range(drift_degree + 1)]
    for hz in (hz for hz in _MAINS_HZ if hz < rate_hz / 2):
        cosine, sine = np.cos(2 * np.pi * hz * time_s), np.sin(2 * np.pi * hz * time_s)
        nuisances += [cosine, sine, ramp * cosine, ramp * sine]  # Ramps allow for detuning.
    blind = np.linalg.qr(np.transpose(nuisances)).Q
    all_hz = np.arange(length) * rate_hz / (2 * length)
    band = np.cos(2 * np.pi * np.outer(time_s, all_hz[(all_hz >= low_hz) & (all_hz <= high_hz)]))
    vectors, kept, _ = np.linalg.svd(band - blind @ (blind.T @ band), full_matrices=False)
    return np.ascontiguousarray(vectors.T[kept > 0.5 * np.sqrt(length / 2)] / np.sqrt(length))


@kernel
def _has_artefact(samples: Floats, factor: int, main: Floats, lower: Floats, upper: Floats) -> bool:
    segments = _segments(samples, factor, main.shape[1])
    power = _band_power(segments, main)
    usual = _usual(power)
    deflection = _deflection_power(segments)
    deflection /= usual + 2 * _usual(deflection)
    low, high = _band_power(segments, lower), _band_power(segments, upper)
    floor = _QUIETEST_BAND * usual
    muscle = np.minimum(low / (_usual(low) + floor), high / (_usual(high) + floor))
    return (
        _stands_out(power / usual, _SURGE)
        or _stands_out(deflection, _DEFLECTION)
        or _stands_out(muscle, _MUSCLE)
        or (_stands_out(deflection, _MOVEMENT) and _stands_out(muscle, _MOVEMENT))
    )


@kernel
def _usual(power: Floats) -> float:
    """Taken below the median, so that artefacts stand out even if they fill most of the window."""
    return float(_USUAL_GAIN * np.sort(power)[len(power) // 3])


@kernel
def _segments(samples: Floats, factor: int, length: int) -> Floats:
    """Rows of `length` sums of `factor` samples each, ending at the newest."""
    sums = np.empty(samples.size // factor // length * length)
    used = samples[samples.size - factor * sums.size :]
    for i in range(sums.size):
        total = 0.0
        for value in used[i * factor : (i + 1) * factor]:
            total += value
        sums[i] = total
    return sums.reshape(-1, length)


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
def _band_power(segments: Floats, basis: Floats) -> Floats:
    power = np.zeros(len(segments))
    for segment in range(len(segments)):
        for vector in range(len(basis)):
            coefficient = 0.0
            for i in range(segments.shape[1]):
                coefficient += segments[segment, i] * basis[vector, i]
            power[segment] += coefficient**2
    return power


@kernel
def _stands_out(power_ratios: Floats, amplitude_ratio: float) -> bool:
    limit = amplitude_ratio**2
    excess = 0.0
    for ratio in power_ratios:
        excess += ratio if ratio > limit else 0.0
    return excess > limit * max(1.0, power_ratios.size / _SEGMENTS_PER_ARTEFACT)
