"""How far a forecast can be trusted: its expected error, and artefacts in the newest samples."""

import math

import numpy as np

from streampac.arrays import Complexes, Floats
from streampac.pipeline.triggers.phase_model import Design

_MEMORY_CYCLES = 150.0
_FIRST_CYCLES = 20.0
_CAUTION = 1.1
"""Triggers favour the first forecast to pass the gate, whose error is this much above average."""

_PHASES_RAD = np.arange(24) * math.tau / 24
_CONCENTRATION = 8.0
"""A forecast counts for the phases within about 20 degrees of its own."""
_MEMORY_BY_PHASE_CYCLES = 1000.0
_STEEPNESS = 6

_JUMP = 10.0
_DEFLECTION = 6.0
"""In multiples of the usual size."""
_USUAL_CYCLES = 60.0
_RECENT_CYCLES = 4.0
_FEWEST = 16


class ExpectedError:
    """A forecast's error, from how earlier ones fared on signal that they had not seen.

    The error is inversely proportional to the forecast's strength. The constant
    is measured on those that are strong enough to fire on, because it is their error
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


class _RunningRms:
    """A running root mean square, which an outlier hardly moves and a lasting change soon does."""

    def __init__(self, memory: float) -> None:
        self._memory = memory
        self._count = 0
        self.size = 0.0

    def clear(self) -> None:
        self._count, self.size = 0, 0.0

    def is_exceeded(self, size: float, ratio: float) -> bool:
        return self._count >= _FEWEST and size > ratio * self.size

    def add(self, size: float) -> None:
        self._count += 1
        capped = min(size, _DEFLECTION * self.size) if self._count > _FEWEST and self.size else size
        gain = 1 / min(self._count, self._memory)
        self.size = math.sqrt((1 - gain) * self.size**2 + gain * capped**2)


class ArtefactWatch:
    """Finds a large artefact in the newest tick. The window's check would find it a hop too late.

    Pulses and muscle jump away from what the model predicted. Blinks leave the recent course.
    """

    def __init__(self, design: Design, scale: float) -> None:
        self._scale = scale
        self._jumps = _RunningRms(_USUAL_CYCLES * design.cycle)
        self._deflections = _RunningRms(_USUAL_CYCLES * design.cycle)
        self._recent_jumps = _RunningRms(_RECENT_CYCLES * design.cycle)
        n, newest = design.history, max(1, round(design.cycle / 6))
        self._departure: Floats = np.full(n, -1 / (n - newest))
        self._departure[-newest:] = 1 / newest

    @property
    def noise(self) -> float:
        """How unpredictable the signal is just now."""
        return self._recent_jumps.size

    @property
    def sizes(self) -> tuple[float, float, float]:
        """What is usual. Setting it back undoes what later ticks did."""
        return self._jumps.size, self._recent_jumps.size, self._deflections.size

    @sizes.setter
    def sizes(self, sizes: tuple[float, float, float]) -> None:
        self._jumps.size, self._recent_jumps.size, self._deflections.size = sizes

    def forget_jumps(self) -> None:
        """The model has just been fitted, so its earlier errors say nothing."""
        self._jumps.clear()
        self._recent_jumps.clear()

    def is_jump(self, error: float) -> bool:
        return self._jumps.is_exceeded(error, _JUMP * self._scale)

    def finds(self, history: Floats, error: float) -> bool:
        """Whether the newest tick is an artefact. Either way it counts towards what is usual."""
        deflection = abs(float(history @ self._departure))
        found = self._deflections.is_exceeded(deflection, _DEFLECTION * self._scale)
        found |= self.is_jump(error)
        self._jumps.add(error)
        self._recent_jumps.add(error)
        self._deflections.add(deflection)
        return found
