"""A forecast's expected error, from how earlier ones fared on signal that they had not seen."""

import math

import numpy as np

from streampac.arrays import Complexes, Floats

_MEMORY_CYCLES = 150.0
_FIRST_CYCLES = 20.0
_CAUTION = 1.1
"""Triggers favour the first forecast to pass the gate, whose error is this much above average."""

_PHASES_RAD = np.arange(24) * math.tau / 24
_CONCENTRATION = 8.0
"""A forecast counts for the phases within about 20 degrees of its own."""
_MEMORY_BY_PHASE_CYCLES = 1000.0
_STEEPNESS = 6


class Calibration:
    """The error is inversely proportional to the forecast's strength.

    The constant is measured on those that are strong enough to fire on, because it is their error
    that is stated. It is raised at the phases where they did worse: a sharp wave foretells what
    follows its edge, but not the next edge. Errors are about the forecast, so a bias counts too.
    """

    def __init__(self, cycle: float, max_sd_deg: float) -> None:
        self._cycle = cycle
        self._gate = math.radians(max_sd_deg) ** 2
        self._error = self._weakness = 0.0
        self._n_checked = 0
        self._by_phase = np.zeros((2, _PHASES_RAD.size))
        """The sums of the errors that were found, and of those that the constant foretold."""
        self._excess = np.ones(_PHASES_RAD.size)

    def learn(self, forecasts: Complexes, truths: Complexes) -> None:
        power = np.abs(forecasts) ** 2
        errors = 2 - 2 * np.cos(np.angle(truths * forecasts.conj()))
        if self._error:
            self._learn_by_phase(forecasts, errors, self._error / self._weakness / power)
        needed = self._error / self._weakness / self._gate if self._weakness else power.mean()
        weights = needed * power**2 / (power**2 + needed**2)
        fading = math.exp(-power.size / (_MEMORY_CYCLES * self._cycle))
        self._error = fading * self._error + float(weights @ errors)
        self._weakness = fading * self._weakness + float(weights @ (1 / power))
        self._n_checked += power.size

    def sd_deg(self, strength: float, phase_deg: float | None = None) -> float:
        """The circular deviation, by default over all phases. Infinite until it is known."""
        if self._n_checked < _FIRST_CYCLES * self._cycle or not strength:
            return math.inf
        error = self._error / self._weakness * (_CAUTION / strength) ** 2
        if phase_deg is not None:
            error *= self._excess[round(phase_deg / 360 * _PHASES_RAD.size) % _PHASES_RAD.size]
        return math.degrees(math.sqrt(-2 * math.log(1 - error / 2))) if error < 2 else math.inf

    def _learn_by_phase(self, forecasts: Complexes, errors: Floats, foretold: Floats) -> None:
        """Weak forecasts are left out sharply: they are many, and equally bad at every phase."""
        passing = 1 / (1 + np.minimum(foretold * _CAUTION**2 / self._gate, 1e6) ** _STEEPNESS)
        near = np.exp(_CONCENTRATION * np.cos(np.angle(forecasts)[:, None] - _PHASES_RAD))
        weights = passing[:, None] * near / near.mean(axis=1, keepdims=True)
        self._by_phase *= math.exp(-errors.size / (_MEMORY_BY_PHASE_CYCLES * self._cycle))
        self._by_phase += np.array([errors, foretold]) @ weights
        found, expected = self._by_phase + self._cycle * self._gate  # As if a cycle had agreed.
        self._excess = np.maximum(1, found / expected)
