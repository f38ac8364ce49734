"""A target's sums over consecutive stretches of signal, in a fixed amount of memory.

Each moment is counted once, however windows overlap. Stretches grow with their total, and
neighbours merge, so that there are always a few dozen: enough to tell the noise from their scatter.
"""

from typing import NamedTuple

import numpy as np

from streampac.arrays import Complexes, Floats, Ints
from streampac.coupling import time_resolved as course
from streampac.coupling.verdicts import waveform
from streampac.kernels import copy, kernel, kernel_part, subtract

TIME, POWER, SLOW, UPPER, LOWER = range(5)
LOST, LOST_SLOW, LOST_SQUARE = range(5, 8)
OVERLAP, ABOVE, BELOW, HARMONIC, EMPTY = range(8, 13)
WAVEFORM = 13
"""What is integrated over a stretch: the `series`, `losses` and `constants` of each `TimeCourse`.
From `WAVEFORM` on lie the `waveform.terms` of the windows that were traced in it."""
N_SUMS = WAVEFORM + waveform.N_TERMS
BEGAN, BEGAN_T, ENDED_T = range(3)
"""When a stretch began in elapsed time; and when it began and ended on the updates' clock."""
_MOST, _USUAL = 64, 48


class Stretches(NamedTuple):
    """The first axis is the row. Stretches are in the order of time."""

    sums: Complexes
    times_s: Floats
    counts: Ints
    settled_s: Floats
    seen_s: Floats
    """Where the last window ended, in the signal's time. What lies after `settled_s` was near its
    edge. It is the last stretch, until a later window has a better view of it."""
    has_tail: Ints

    @classmethod
    def empty(cls, n_rows: int) -> "Stretches":
        sums = np.zeros((n_rows, _MOST, N_SUMS), dtype=np.complex128)
        counts, has_tail = np.zeros((2, n_rows), dtype=np.int64)
        settled_s, seen_s = np.zeros((2, n_rows))
        return cls(sums, np.zeros((n_rows, _MOST, 3)), counts, settled_s, seen_s, has_tail)


class Placing(NamedTuple):
    """A window, in the signal's time."""

    start_s: float
    settled_s: float
    end_s: float
    to_elapsed_s: float
    to_t_s: float
    """Add these for elapsed time, and for the updates' clock."""
    shortest_s: float
    """Of a stretch."""


@kernel
def add_window(
    kept: Stretches,
    rows: Ints,
    series: Complexes,
    losses: Complexes,
    constants: Floats,
    waveforms: Complexes,
    weights: Floats,
    window: Placing,
) -> None:
    """Add what is new in a `TimeCourse`, each of whose times counts by its weight.

    The terms in `waveforms` go to the newest stretch that is settled.
    """
    step_s = (window.end_s - window.start_s) / len(weights)
    mean_weight = weights.mean()
    for index, row in enumerate(rows):
        if not np.isfinite(series[index, course.UPPER, 0] + series[index, course.SLOW, 0]):
            continue
        from_s = max(window.start_s, kept.seen_s[row])
        if window.start_s <= kept.settled_s[row]:
            from_s = kept.settled_s[row]
            kept.counts[row] -= kept.has_tail[row]
        settled_s = max(from_s, window.settled_s)
        kept.settled_s[row], kept.seen_s[row], kept.has_tail[row] = settled_s, window.end_s, 0
        total_s = (settled_s - from_s) * mean_weight
        for stretch in range(kept.counts[row]):
            total_s += kept.sums[row, stretch, TIME].real
        full_s = max(window.shortest_s, total_s / _USUAL)

        for is_tail, low_s, high_s in ((0, from_s, settled_s), (1, settled_s, window.end_s)):
            for t in range(int((low_s - window.start_s) / step_s), len(weights)):
                begin_s = max(low_s, window.start_s + t * step_s)
                span_s = min(high_s, window.start_s + (t + 1) * step_s) - begin_s
                if begin_s >= high_s:
                    break
                if span_s * weights[t] <= 1e-9:
                    continue
                last = kept.counts[row] - 1
                is_full = last < 0 or kept.sums[row, last, TIME].real >= full_s
                if not kept.has_tail[row] and (is_tail or is_full):
                    last = _begin(kept, row, begin_s + window.to_elapsed_s, begin_s + window.to_t_s)
                    kept.has_tail[row] = is_tail
                values, lost = series[index, :, t], losses[index, :, t]
                _integrate(
                    kept.sums[row, last], values, lost, constants[index], span_s * weights[t]
                )
                kept.times_s[row, last, ENDED_T] = begin_s + span_s + window.to_t_s
        _add_to_newest(kept.sums[row, : kept.counts[row] - kept.has_tail[row]], waveforms[index])


@kernel
def forget(kept: Stretches, before_s: float) -> None:
    """Drop the stretches that began before this elapsed time."""
    for row in range(len(kept.counts)):
        while kept.counts[row] and kept.times_s[row, 0, BEGAN] < before_s:
            _remove(kept, row, 0)
        if not kept.counts[row]:
            kept.has_tail[row] = 0


@kernel_part
def _integrate(
    sums: Complexes, values: Complexes, lost: Complexes, constants: Floats, span_s: float
) -> None:
    slow = values[course.SLOW]
    upper, lower = values[course.UPPER] * slow.conjugate(), values[course.LOWER] * slow.conjugate()
    sums[TIME] += span_s
    sums[POWER] += span_s * values[course.POWER].real
    sums[SLOW] += span_s * (slow.real**2 + slow.imag**2)
    sums[UPPER] += span_s * upper
    sums[LOWER] += span_s * lower
    for kind in range(len(constants)):
        sums[OVERLAP + kind] += span_s * constants[kind]
    for kind in range(3):
        sums[LOST + kind] += span_s * lost[kind]


@kernel_part
def _add_to_newest(sums: Complexes, terms: Complexes) -> None:
    for term in range(len(terms) if len(sums) else 0):
        sums[-1, WAVEFORM + term] += terms[term]


@kernel_part
def _begin(kept: Stretches, row: int, elapsed_s: float, t: float) -> int:
    """Start a stretch, and give its index. To make room, the shortest two neighbours merge."""
    sums = kept.sums[row]
    if kept.counts[row] == _MOST:
        first, least_s = 0, np.inf
        for stretch in range(_MOST - 1):
            both_s = (sums[stretch, TIME] + sums[stretch + 1, TIME]).real
            if both_s < least_s:
                first, least_s = stretch, both_s
        subtract(sums[first], -1.0, sums[first + 1])
        kept.times_s[row, first, ENDED_T] = kept.times_s[row, first + 1, ENDED_T]
        _remove(kept, row, first + 1)
    last = int(kept.counts[row])
    kept.counts[row] = last + 1
    kept.times_s[row, last, BEGAN], kept.times_s[row, last, BEGAN_T] = elapsed_s, t
    for kind in range(N_SUMS):
        sums[last, kind] = 0
    return last


@kernel_part
def _remove(kept: Stretches, row: int, stretch: int) -> None:
    kept.counts[row] -= 1
    for later in range(stretch, kept.counts[row]):
        copy(kept.times_s[row, later + 1], kept.times_s[row, later])
        copy(kept.sums[row, later + 1], kept.sums[row, later])
