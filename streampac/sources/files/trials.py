"""Arrays of trials, read one trial after another."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from streampac.arrays import Floats
from streampac.sources.files.blocks import end_to_end
from streampac.sources.files.request import ReadSamples
from streampac.sources.files.stored_arrays import Numbers


@dataclass(frozen=True)
class Trials:
    """Which of an array's stored axes is which. The third, if any, holds the channels."""

    array: Numbers
    time_axis: int
    trial_axis: int

    @property
    def count(self) -> int:
        return self.array.axes[self.trial_axis]

    @property
    def length(self) -> int:
        return self.array.axes[self.time_axis]

    @property
    def n_channels(self) -> int:
        return int(np.prod(self.array.axes)) // (self.count * self.length)

    @property
    def starts(self) -> list[int]:
        return list(range(0, self.count * self.length, self.length))

    def reader(self) -> ReadSamples:
        stored = self.array.load()
        readers = [partial(self._read, stored, trial) for trial in range(self.count)]
        return end_to_end(readers, [self.length] * self.count)

    def _read(self, stored: Any, trial: int, start: int, stop: int) -> Floats:
        parts = {self.time_axis: slice(start, stop), self.trial_axis: slice(trial, trial + 1)}
        axes = [axis for axis, size in enumerate(self.array.axes) if size != 1]
        values = np.asarray(stored[tuple(parts.get(axis, slice(None)) for axis in axes)], float)
        return np.moveaxis(values, axes.index(self.time_axis), -1).reshape(-1, stop - start)


def find_trials(
    array: Numbers, n_times: Collection[int], n_labels: Collection[int], *, is_matlab: bool
) -> Trials | None:
    """For three axes: told apart by the lengths of the times and labels beside them, or by custom.

    MNE and FieldTrip keep trials first, EEGLAB and other MATLAB code that has time earlier last.
    """
    if len(array.axes) != 3 or len(array.shape) < 2 or 0 in array.axes:
        return None
    shown = [2, 1, 0] if array.is_reversed else [0, 1, 2]
    time = max(shown, key=lambda axis: (array.axes[axis] in n_times, array.axes[axis]))
    trial, channel = (axis for axis in shown if axis != time)
    if time == shown[0] or (time == shown[1] and is_matlab):
        trial, channel = channel, trial
    if array.axes[trial] in n_labels and array.axes[channel] not in n_labels:
        trial, channel = channel, trial
    return Trials(array, time, trial) if array.axes[trial] > 1 else None
