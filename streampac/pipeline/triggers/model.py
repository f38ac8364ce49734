"""Least squares from the last few cycles to the analytic signal ahead."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streampac.arrays import Bools, Complexes, Floats
from streampac.pipeline.triggers.design import Design, detrended

_MEMORY_CYCLES = 150.0
_FIRST_FIT_CYCLES = 15.0
_LEVEL_CYCLES = 30.0
_LOUDEST = 4.0
_RIDGE = 1e-9


class Model:
    """Linear in the history, and blind to its offset and drift."""

    def __init__(self, design: Design) -> None:
        self._design = design
        n = design.history
        ahead = [divmod(horizon_s, design.tick_s) for horizon_s in design.horizons_s]
        self.before = max(n - 1, design.reach)
        self.after = int(ahead[-1][0]) + design.reach
        """A lesson takes this many ticks before and after the newest that its forecast saw."""

        # What is learnt, as weights on such a stretch: two analytic values, and the next tick.
        self._truths = np.zeros((self.before + 1 + self.after, 5))
        for column, (ticks, rest_s) in zip((0, 2), ahead, strict=True):
            first, weights = self.before + int(ticks) - design.reach, design.analytic(rest_s)
            self._truths[first : first + weights.size, column] = weights.real
            self._truths[first : first + weights.size, column + 1] = weights.imag
        self._line = np.polynomial.polynomial.polyfit(np.arange(-n, 0), np.eye(n), 1)[0]
        self._truths[self.before + 1 - n : self.before + 1, 4] = -self._line
        self._truths[self.before + 1, 4] = 1

        self._moments = np.zeros((n, n + 5))
        self._n_lessons = 0
        self._level = 0.0
        self.weights = np.zeros((n, 5))
        """From a history to the real and imaginary part at each horizon, and to the next tick."""
        self.weights[-1, 4] = 1

    @property
    def is_fitted(self) -> bool:
        """Until then it forecasts nothing, and expects each tick to equal the last."""
        return self._n_lessons >= _FIRST_FIT_CYCLES * self._design.cycle

    def learn(self, ticks: Floats, chosen: Bools) -> Complexes:
        """Refit with the chosen ones of all stretches. Gives their truths at the first horizon."""
        n = self._design.history
        stretches = sliding_window_view(ticks - ticks[-1], len(self._truths))[chosen]
        truths = stretches @ self._truths
        histories = detrended(stretches[:, self.before + 1 - n : self.before + 1])
        lessons = np.hstack((histories, truths))
        lessons /= self._scales(np.linalg.norm(lessons, axis=1))[:, None]
        self._moments *= math.exp(-len(lessons) / (_MEMORY_CYCLES * self._design.cycle))
        self._moments += lessons[:, :n].T @ lessons
        self._n_lessons += len(lessons)
        if self.is_fitted:
            gram = self._moments[:, :n] + (_RIDGE * self._moments.trace() + 1e-300) * np.eye(n)
            self.weights = detrended(np.linalg.solve(gram, self._moments[:, n:]).T).T.copy()
            self.weights[:, 4] += self._line
        return np.asarray(truths[:, 0] + 1j * truths[:, 1])

    def bridge(self, ticks: Floats, missing: Bools) -> float:
        """Fill in what is missing, all of it after the first history, as the model expects it.

        Gives the largest step that the model is still surprised by.
        """
        n = self._design.history
        surprises = np.zeros((ticks.size - n, ticks.size))
        for row, weights in enumerate(surprises):
            weights[row : row + n], weights[row + n] = -self.weights[:, 4], 1
        level = ticks[0]
        known = surprises[:, ~missing] @ (ticks[~missing] - level)
        free = surprises[:, missing]
        ticks[missing] = level - np.linalg.solve(free.T @ free, free.T @ known)
        return float(np.abs(surprises @ (ticks - level)).max())

    def _scales(self, sizes: Floats) -> Floats:
        """Bursts count for more, as they are what is fired on. A change of gain does not."""
        gain = min(1.0, sizes.size / (_LEVEL_CYCLES * self._design.cycle))
        level = self._level or float(sizes.max(initial=0.0))
        self._level = level + gain * float((np.minimum(sizes, _LOUDEST * level) - level).mean())
        return np.maximum(sizes / _LOUDEST, self._level + 1e-300)
