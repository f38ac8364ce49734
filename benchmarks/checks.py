"""One row of a scorecard: a measured value, and the bounds that it must keep."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Check:
    name: str
    value: float
    low: float = -np.inf
    high: float = np.inf

    @property
    def holds(self) -> bool:
        return bool(self.low <= self.value <= self.high)

    def __str__(self) -> str:
        bounds = [f">= {self.low:g}"] * int(np.isfinite(self.low))
        bounds += [f"<= {self.high:g}"] * int(np.isfinite(self.high))
        mark = "ok   " if self.holds else "SHORT"
        return f"{mark} {self.name:<58} {self.value:7.2f}  ({', '.join(bounds)})"
