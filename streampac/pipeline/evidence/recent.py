"""Sums over recent windows, in a fixed amount of memory."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

_PARTS = 6


class RecentSums:
    """An array that is added to, and loses what is older than `reach_s`, a sixth at a time."""

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike, reach_s: float) -> None:
        self._nothing = np.zeros(shape, dtype)
        self._reach_s = reach_s
        self._parts: list[tuple[float, NDArray[Any]]] = []

    def add(self, now_s: float, where: Any, values: NDArray[Any]) -> None:
        self.forget(now_s)
        if not self._parts or now_s - self._parts[-1][0] >= self._reach_s / _PARTS:
            self._parts.append((now_s, self._nothing.copy()))
        self._parts[-1][1][where] += values

    def forget(self, now_s: float) -> None:
        self._parts = [part for part in self._parts if now_s - part[0] <= self._reach_s]

    def total(self) -> NDArray[Any]:
        return sum((part for _, part in self._parts), self._nothing)
