"""Large artefacts: blinks, movement, electrode pops and muscle.

Each quarter second is compared with the window's usual one, so only ratios count. Offset, drift
and mains are projected out first, as artefacts hide under them. Sharp waveforms pass because they
recur in most segments, and bursts of one rhythm because they are neither slow nor broadband.
"""

import numpy as np

from streampac.arrays import Bools, Floats
from streampac.pipeline.quality.holes import with_neighbours
from streampac.pipeline.quality.levels import block_sums, hiss_lag, lower_third
from streampac.pipeline.quality.segments import MAINS_HZ, band_basis, segment_ratios

_SEGMENT_S = 0.25
_LOWEST_WORKING_RATE_HZ = 250.0
_STRONG_MAINS = 0.25
"""As a share of the power in the steps between samples."""

# Amplitudes, in multiples of the usual segment's.
_LIMITS = (8.0, 4.0, 3.0, 4.0, 4.0)
"""For a surge, a bend, muscle, a hump and hiss."""
_RIPPLES_HZ = 120.0
"""A target that reaches higher may be about ripples, so hiss is not sought up there."""
MOVEMENT = 2.0
"""Deflection and muscle together imitate coupling, so less of each is enough."""
_MOVEMENT_SEGMENTS = 8
"""How far apart the two may lie."""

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
        turns = np.outer(np.arange(length), MAINS_HZ[:2]) / rate_hz
        self._mains = np.exp(2j * np.pi * turns) * np.sqrt(2 / length)
        top_hz = min(92.0, rate_hz / 2)
        self._bases = (
            band_basis(length, rate_hz, 4.0, 40.0, drift_degree=1),
            band_basis(length, rate_hz, 24.0, 42.0, drift_degree=3),
            band_basis(length, rate_hz, top_hz - 24.0, top_hz, drift_degree=3),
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
        return MAINS_HZ[int(np.argmax(usual))] if max(usual) > _STRONG_MAINS else None

    def ratios(self, samples: Floats) -> Floats:
        """Power over the usual, of shape (5, segments), in the order of `_LIMITS`.

        The samples are one channel's, and finite. The last segment ends with them.
        """
        return segment_ratios(samples, self._factor, self._lag, *self._bases)
