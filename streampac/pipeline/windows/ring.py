"""A fixed amount of the most recent data."""

import numpy as np

from streampac.arrays import Floats


class Ring:
    """Keeps the newest values along the last axis of an array that is allocated once."""

    def __init__(self, *shape: int) -> None:
        self._data = np.empty(shape)
        self._capacity = shape[-1]
        self.written = 0
        """How many values have been written since the last `clear`."""

    def write(self, values: Floats) -> None:
        """Append values of any length."""
        kept = values[..., -self._capacity :]
        self.written += values.shape[-1]
        start = (self.written - kept.shape[-1]) % self._capacity
        before_wrap = min(kept.shape[-1], self._capacity - start)
        self._data[..., start : start + before_wrap] = kept[..., :before_wrap]
        self._data[..., : kept.shape[-1] - before_wrap] = kept[..., before_wrap:]

    def read(self) -> Floats:
        """A copy of what is held, oldest first."""
        if self.written < self._capacity:
            return self._data[..., : self.written].copy()
        oldest = self.written % self._capacity
        return np.concatenate((self._data[..., oldest:], self._data[..., :oldest]), axis=-1)

    def clear(self) -> None:
        self.written = 0
