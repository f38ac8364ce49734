"""Large artefacts: blinks, movement, electrode pops and muscle.

Each quarter second is compared with the window's usual one, so only ratios count. Offset, drift
and mains are projected out first, as artefacts hide under them. Sharp waveforms pass because they
recur in most segments, and bursts of one rhythm because they are neither slow nor broadband.
"""


import numpy as np

from streampac.arrays import Bools, Floats
from streampac.narx.jit import kernel
from streampac.pipeline.quality.holes import with_neighbours
from streampac.pipeline.quality.levels import block_sums, hiss_lag, lower_third

_SEGMENT_S = 0.25
_LOWEST_WORKING_RATE_HZ = 250.0
_MAINS_HZ = (50.0, 60.0, 100.0, 120.0)
_STRONG_MAINS = 0.25
"""As a share of the power in the steps between samples."""

# Amplitudes, in multiples of the usual segment's.
_LIMITS = (8.0, 4.0, 3.0, 4.0, 4.0)
"""For a surge, a bend, muscle, a hump and hiss."""
_HISS_BELOW = 0.4
"""Hiss is muscle that strong rhythms hide: where one band reaches the limit, the one below it need
reach only this share. The bands are the two of muscle, and all that lies above them."""
_RIPPLES_HZ = 120.0
"""A target that reaches higher may be about ripples, so hiss is not sought up there."""
MOVEMENT = 2.0
"""Deflection and muscle together imitate coupling, so less of each is enough."""
_MOVEMENT_SEGMENTS = 8
"""How far apart the two may lie."""

_USUAL_GAIN = 1.25
"""In clean data, about the median power over the power a third of the way up."""
_QUIETEST_BAND = 1e-3
"""As a share of the main band's power. Below this, a noise-free signal holds only leakage."""
_SLOW_OSCILLATION_HZ = 1.0
_SLOW_OSCILLATION_GAIN = 4.0
"""Where slow oscillations are studied, K-complexes are signal: surges and deflections need more."""


class ArtefactDetector:
    """Holds the bases that all windows of one rate share."""

    def __init__(
        self, fs_hz: float, scale: float = 1.0, bands_hz: tuple[float, float] = (4, 90)
    ) -> None:
        """`bands_hz` are the lowest and the highest frequency of the targets."""
        slowest_hz, fastest_hz = bands_hz
        self._lag = hiss_lag(fs_hz) if fs_hz > 4 * _RIPPLES_HZ >= 4 * fastest_hz else 0
        slow_gain = _SLOW_OSCILLATION_GAIN if slowest_hz < _SLOW_OSCILLATION_HZ else 1.0
        gains = scale * np.array([slow_gain, slow_gain, 1.0, slow_gain, 1.0])[:, None]
        self._limits = (gains * np.array(_LIMITS)[:, None]) ** 2
        self._movement = (gains[1:3] * MOVEMENT) ** 2
        self._factor = max(1, int(fs_hz / _LOWEST_WORKING_RATE_HZ))
        rate_hz = fs_hz / self._factor
        length = max(1, int(_SEGMENT_S * rate_hz))
        self.segment_samples = length * self._factor
        turns = np.outer(np.arange(length), _MAINS_HZ[:2]) / rate_hz
        self._mains = np.exp(2j * np.pi * turns) * np.sqrt(2 / length)
        top_hz = min(92.0, rate_hz / 2)
        self._bases = (
            _band_basis(length, rate_hz, 4.0, 40.0, drift_degree=1),
            _band_basis(length, rate_hz, 24.0, 42.0, drift_degree=3),
            _band_basis(length, rate_hz, top_hz - 24.0, top_hz, drift_degree=3),
        )

    def __call__(self, samples: Floats) -> tuple[Bools, Bools] | None:
        """The segments with a slow artefact, and those with a fast one. None if there are none."""
        ratios = self.ratios(samples)
        surge, deflection, muscle, hump, hiss = ratios > self._limits
        deflection |= hump
        muscle |= hiss
        bent, tense = ratios[1:3] > self._movement
        if bent.any() and tense.any():
            deflection |= bent & with_neighbours(tense, _MOVEMENT_SEGMENTS)
            muscle |= tense & with_neighbours(bent, _MOVEMENT_SEGMENTS)
        return (deflection, surge | muscle) if (surge | deflection | muscle).any() else None

    def strong_mains_hz(self, samples: Floats) -> float | None:
        """The mains frequency, if it is strong enough to hide the signal. NaN is passed over."""
        length = self._bases[0].shape[1]
        sums = block_sums(samples, self._factor)
        steps = np.nan_to_num(np.diff(sums), posinf=0, neginf=0)[
            : (sums.size - 1) // length * length
        ]
        segments = steps.reshape(-1, length)
        with np.errstate(invalid="ignore"):
            shares = np.abs(segments @ self._mains) ** 2 / (segments**2).sum(axis=1)[:, None]
        usual = [lower_third(share) for share in shares.T.copy()]
        return _MAINS_HZ[int(np.argmax(usual))] if max(usual) > _STRONG_MAINS else None

    def ratios(self, samples: Floats) -> Floats:
        """Power over the usual, of shape (5, segments), in the order of `_LIMITS`.

        The samples are one channel's, and finite. The last segment ends with them.
        """
        return _ratios(samples, self._factor, self._lag, *self._bases)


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
def _ratios(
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
