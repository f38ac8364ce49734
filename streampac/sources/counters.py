"""Devices' sample counters, which wrap around, and may count packets or go up in twos."""

import numpy as np

from streampac.arrays import Floats

_FEWEST_NUMBERS = 3
_USUAL_SHARE = 0.8
_LARGEST_PACKET = 64
_CYCLES_TO_LEARN = 3


def sample_steps(counts: Floats) -> Floats | None:
    """How many samples lie from each to the next: 1 unless some were lost. None if no counter."""
    if len(counts) < _FEWEST_NUMBERS or not np.all(counts == np.rint(counts)):
        return None
    firsts = np.flatnonzero(np.diff(counts, prepend=np.nan))
    numbers, sizes = counts[firsts], np.diff(firsts, append=len(counts))
    if len(numbers) < _FEWEST_NUMBERS:
        return None
    rises = np.diff(numbers)
    stride, packet = np.median(rises), np.median(sizes)
    is_regular = min(np.mean(rises == stride), np.mean(sizes == packet)) > _USUAL_SHARE
    # Numbers that only ever climb, but not by one a sample, are times.
    is_plain = stride == packet == 1
    if not (is_regular and (is_plain or (rises.min() < 0 and stride in (1, 2)))):
        return None
    if packet > _LARGEST_PACKET:
        return None
    if packet > 1 and np.count_nonzero(rises < 0) >= _CYCLES_TO_LEARN:
        # A cycle may leave numbers out, as the Ganglion's 0, 101, 101, 102, 102 does.
        numbers, stride = np.unique(numbers, return_inverse=True)[1].astype(float), np.float64(1)
        rises = np.diff(numbers)
    rises[rises < 0] += np.ptp(numbers) + stride
    steps = np.ones(len(counts) - 1)
    steps[firsts[1:] - 1] += np.maximum(np.rint(rises / stride) - 1, 0) * packet
    return steps
