"""Large artefacts in the newest tick. The window's check would find them a hop too late."""

import numpy as np

from streampac.arrays import Floats
from streampac.pipeline.triggers.design import Design

_JUMP = 10.0
_DEFLECTION = 8.0
"""In multiples of the usual size, which is a mean of absolute values."""
_USUAL_CYCLES = 60.0
_RECENT_CYCLES = 6.0


class _Usual:
    """A running mean size, which an outlier hardly moves and a lasting change soon does."""

    def __init__(self, memory: float) -> None:
        self._memory = memory
        self._count = 0
        self.size = 0.0

    def add(self, size: float) -> None:
        self._count += 1
        capped = min(size, _JUMP * self.size) if self.size else size
        self.size += (capped - self.size) / min(self._count, self._memory)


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

    def is_jump(self, surprise: float) -> bool:
        return surprise > _JUMP * self._scale * self._jumps.size

    def finds(self, history: Floats, surprise: float) -> bool:
        """Whether the newest tick is an artefact. Either way it counts towards what is usual."""
        deflection = abs(float(history @ self._departure))
        found = deflection > _DEFLECTION * self._scale * self._deflections.size
        found |= self.is_jump(surprise)
        self._jumps.add(surprise)
        self._recent_jumps.add(surprise)
        self._deflections.add(deflection)
        return found
