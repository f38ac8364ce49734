"""Large artefacts in the newest tick. The window's check would find them a hop too late."""

import math

import numpy as np

from streampac.arrays import Floats
from streampac.pipeline.triggers.design import Design

_JUMP = 10.0
_DEFLECTION = 6.0
"""In multiples of the usual size."""
_USUAL_CYCLES = 60.0
_RECENT_CYCLES = 4.0
_FEWEST = 16


class _Usual:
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
    """Pulses and muscle jump away from the model's next tick. Blinks leave the recent course."""

    def __init__(self, design: Design, scale: float) -> None:
        self._scale = scale
        self._jumps = _Usual(_USUAL_CYCLES * design.cycle)
        self._deflections = _Usual(_USUAL_CYCLES * design.cycle)
        self._recent_jumps = _Usual(_RECENT_CYCLES * design.cycle)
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
        """The model has just been fitted, so what surprised it before says nothing."""
        self._jumps.clear()
        self._recent_jumps.clear()

    def is_jump(self, surprise: float) -> bool:
        return self._jumps.is_exceeded(surprise, _JUMP * self._scale)

    def finds(self, history: Floats, surprise: float) -> bool:
        """Whether the newest tick is an artefact. Either way it counts towards what is usual."""
        deflection = abs(float(history @ self._departure))
        found = self._deflections.is_exceeded(deflection, _DEFLECTION * self._scale)
        found |= self.is_jump(surprise)
        self._jumps.add(surprise)
        self._recent_jumps.add(surprise)
        self._deflections.add(deflection)
        return found
