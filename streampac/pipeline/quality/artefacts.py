"""Large artefacts: blinks, movement, electrode pops and muscle.

Each quarter second is compared with the window's usual one, so only ratios count. Offset, drift
and mains are projected out first, as artefacts hide under them. Sharp waveforms pass because they
recur in most segments, and bursts of one rhythm because they are neither slow nor broadband.
"""

import math

import numpy as np

from streampac.arrays import Bools, Floats
from streampac.kernels import kernel
from streampac.pipeline.quality.faults import LARGEST
from streampac.pipeline.quality.holes import with_neighbours
from streampac.pipeline.quality.levels import block_sums, hiss_lag, lower_third, row_sums
from streampac.pipeline.quality.segments import MAINS_HZ, band_basis, line_basis, segment_ratios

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


def working_factor(fs_hz: float) -> int:
    """How many samples are summed into one. A segment holds a whole number of such sums."""
    return max(1, int(fs_hz / _LOWEST_WORKING_RATE_HZ))


class ArtefactDetector:
    """Holds the bases that all windows of one rate share."""

    def __init__(
        self, fs_hz: float, scale: float = 1.0, bands_hz: tuple[float, float] = (4, 90)
    ) -> None:
        """`bands_hz` are the lowest and the highest frequency of the targets."""
        slowest_hz, fastest_hz = bands_hz
        self._lag = hiss_lag(fs_hz) if fs_hz > 4 * _RIPPLES_HZ >= 4 * fastest_hz else 0
        slow_gain = _SLOW_OSCILLATION_GAIN if slowest_hz < _SLOW_OSCILLATION_HZ else 1.0
        gains = scale * np.array([slow_gain, slow_gain, 1.0, slow_gain, 1.0])
        self._limits = (gains * _LIMITS) ** 2
        self._movement = (gains[1:3] * MOVEMENT) ** 2
        self._factor = working_factor(fs_hz)
        rate_hz = fs_hz / self._factor
        length = max(1, int(_SEGMENT_S * rate_hz))
        self.segment_samples = length * self._factor
        angles = 2 * np.pi * np.outer(MAINS_HZ[:2], np.arange(length)) / rate_hz
        self._mains = np.concatenate((np.cos(angles), np.sin(angles))) * np.sqrt(2 / length)
        top_hz = min(92.0, rate_hz / 2)
        self._bases = (
            band_basis(length, rate_hz, 4.0, 40.0, drift_degree=1),
            band_basis(length, rate_hz, 24.0, 42.0, drift_degree=3),
            band_basis(length, rate_hz, top_hz - 24.0, top_hz, drift_degree=3),
        )
        self._basis = np.concatenate((*self._bases, line_basis(length))).T.copy()
        self._stops = np.cumsum([len(basis) for basis in self._bases])

    def __call__(self, samples: Floats) -> tuple[Bools, Bools] | None:
        """The segments with a slow artefact, and those with a fast one. None if there are none."""
        ratios = self.ratios(samples[None])
        if not _stand_out(ratios, self._limits, self._movement)[0]:
            return None
        surge, deflection, muscle, hump, hiss = ratios[0] > self._limits[:, None]
        deflection |= hump
        muscle |= hiss
        bent, tense = ratios[0, 1:3] > self._movement[:, None]
        if bent.any() and tense.any():
            deflection |= bent & with_neighbours(tense, _MOVEMENT_SEGMENTS)
            muscle |= tense & with_neighbours(bent, _MOVEMENT_SEGMENTS)
        return deflection, surge | muscle

    def finds_any(self, rows: Floats) -> Bools:
        """Which of these channels have an artefact."""
        return _stand_out(self.ratios(rows), self._limits, self._movement)

    def strong_mains_hz(self, samples: Floats) -> float | None:
        """The mains frequency, if it is strong enough to hide the signal. NaN is passed over."""
        length = len(self._basis)
        with np.errstate(invalid="ignore", over="ignore"):
            sums = block_sums(samples, self._factor)
            stop = (sums.size - 1) // length * length
            segments = (sums[1 : stop + 1] - sums[:stop]).reshape(-1, length)
            segments[~(np.abs(segments) < LARGEST)] = 0
            parts = np.square(self._mains @ segments.T)
            shares = (parts[:2] + parts[2:]) / np.vecdot(segments, segments)
        usual = [lower_third(share) for share in shares]
        return MAINS_HZ[usual.index(max(usual))] if max(usual) > _STRONG_MAINS else None

    def ratios(self, rows: Floats) -> Floats:
        """Power over the usual, of shape (rows, 5, segments), in the order of `_LIMITS`.

        The last segment ends with the samples. It means nothing for a row that is not finite.
        """
        sums = row_sums(rows, rows.shape[1] % self.segment_samples, self._factor)
        segments = sums.reshape(len(rows), -1, len(self._basis))
        with np.errstate(invalid="ignore", over="ignore"):
            weights = segments @ self._basis
        return segment_ratios(rows, segments, weights, self._stops, self._factor, self._lag)


@kernel
def _stand_out(ratios: Floats, limits: Floats, movement: Floats) -> Bools:
    """Whether each row passes a limit, or is bent and tense at about the same time."""
    found = np.empty(len(ratios), dtype=np.bool_)
    for row in range(len(ratios)):
        passes, last_bent, last_tense = False, -math.inf, -math.inf
        for i in range(ratios.shape[2]):
            for kind in range(limits.size):
                passes |= ratios[row, kind, i] > limits[kind]
            last_bent = i if ratios[row, 1, i] > movement[0] else last_bent
            last_tense = i if ratios[row, 2, i] > movement[1] else last_tense
            passes |= i - min(last_bent, last_tense) <= _MOVEMENT_SEGMENTS
        found[row] = passes
    return found
