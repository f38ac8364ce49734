"""Where samples were lost, and how many, in a window that `timing` found a gap in."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streampac.arrays import Floats
from streampac.pipeline.quality.holes import runs, with_neighbours
from streampac.pipeline.windows import timing

_LEAST_DOUBT_S = 0.004
_DOUBT_VARIANCES = 9.0
"""Every place that fits the stamps within three deviations of the best may be the true one."""


class Loss(NamedTuple):
    """In samples of the window as it was received."""

    before: int
    """The first sample after it."""
    n_lost: int
    doubt: int
    """How far to either side it may really lie."""


def find_losses(times_s: Floats, window_samples: int, fs_hz: float) -> list[Loss]:
    """In order. If the clock went back, all that came before is taken for lost."""
    own_s = times_s[-window_samples:]
    steps = np.diff(own_s) * fs_hz
    is_jump = ~(np.abs(steps) <= timing.LONGEST_BURST_S * fs_hz)
    is_exact = not is_jump.all() and timing.counts_samples(steps[~is_jump])
    losses = [
        Loss(i + 1, _count(steps[i] - 1, window_samples), int(np.isnan(steps[i])))
        for i in np.flatnonzero(is_jump | (is_exact & (steps > 1.5))).tolist()
    ]
    if not is_exact:
        losses += _among_jitter(times_s, window_samples, fs_hz)
    return sorted(losses)


def _count(n_lost: float, window_samples: int) -> int:
    """A missing stamp alone loses nothing."""
    if math.isnan(n_lost):
        return 0
    return round(n_lost) if 0 <= n_lost < window_samples else window_samples


def _among_jitter(times_s: Floats, window_samples: int, fs_hz: float) -> Iterator[Loss]:
    stamps = timing.read_stamps(times_s, fs_hz)
    offset = times_s.size - window_samples
    first = int(np.searchsorted(stamps.index, offset))
    period_s = timing.find_period_s(stamps, fs_hz)
    shifts_s, tolerance_s = timing.level_shifts(stamps, first, period_s)
    fall_s = tolerance_s + timing.LARGEST_STEP_BACK_S
    # One point for each burst. The newest may be incomplete, and is late by its own stamp.
    ends, places = np.unique(stamps.burst_index, return_index=True)
    lateness_s = stamps.burst_time_s[places] - ends * period_s
    if ends[-1] < stamps.index[-1]:
        ends = np.append(ends, stamps.index[-1])
        newest_s = (
            stamps.time_s[-1] - max(ends[-1], 2 * ends[-2] - ends[max(-3, -ends.size)]) * period_s
        )
        lateness_s = np.append(lateness_s, newest_s)
    for first_block, stop_block in runs(
        with_neighbours((shifts_s > tolerance_s) | (-shifts_s > fall_s))
    ):
        edges = (
            stamps.index.size
            - (shifts_s.size - np.array([first_block - 1, stop_block + 1])) * stamps.block
        )
        low, high = stamps.index[edges.clip(first, stamps.index.size - 1)]
        start, stop = np.searchsorted(ends, low) - 1, np.searchsorted(ends, high) + 1
        start = max(start, np.searchsorted(ends, offset))
        for split, size_s, earliest, latest in _steps(lateness_s[start:stop], tolerance_s, fall_s):
            before = ends[start + split - 1] + 1
            doubt = max(
                before - ends[start + earliest - 1] - 1, ends[start + latest - 1] + 1 - before
            )
            doubt = max(doubt, _LEAST_DOUBT_S * fs_hz)
            count = _count(size_s / period_s if not -fall_s < size_s < 0 else 0, window_samples)
            yield Loss(int(before - offset), count, math.ceil(doubt))


def _steps(lateness_s: Floats, rise_s: float, fall_s: float) -> list[tuple[int, float, int, int]]:
    """Each step's first point after it, its size, and the range in which that point may lie.

    The largest step is taken whatever its size, as one is known to be there.
    """
    splits: list[int] = []
    parts = [(0, lateness_s.size)]
    while parts:
        start, stop = parts.pop()
        if stop - start > 1:
            split = start + 1 + int(_explained(lateness_s[start:stop]).argmax())
            size_s = float(np.median(lateness_s[split:stop]) - np.median(lateness_s[start:split]))
            if not splits or size_s > rise_s or -size_s > fall_s:
                splits.append(split)
                parts += [(start, split), (split, stop)]
    edges = [0, *sorted(splits), lateness_s.size]
    found: list[tuple[int, float, int, int]] = []
    for start, split, stop in zip(edges, edges[1:], edges[2:], strict=False):
        earlier, later = lateness_s[start:split], lateness_s[split:stop]
        variance = (earlier.size * earlier.var() + later.size * later.var()) / (stop - start)
        explained = _explained(lateness_s[start:stop])
        likely = (
            start + 1 + np.flatnonzero(explained >= explained.max() - _DOUBT_VARIANCES * variance)
        )
        size_s = float(np.median(later) - np.median(earlier))
        found.append((split, size_s, min(split, int(likely[0])), max(split, int(likely[-1]))))
    return found


def _explained(values: Floats) -> Floats:
    """The sum of squares that a step after each point but the last would explain."""
    n_before = np.arange(1, values.size)
    sums = np.cumsum(values - values.mean())[:-1]
    return np.asarray(sums**2 * values.size / (n_before * (values.size - n_before)))
