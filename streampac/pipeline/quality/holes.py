"""Holes, the stretches that are left out of a window: whether enough remains, and their bridges.

A hole cannot be left empty: the dip in fast amplitude would pass for coupling wherever holes keep
step with the slow wave, as stimuli in a closed loop do. So an autoregressive model is fitted to the
usable stretches, and each hole is drawn from that model, given the signal on both sides. Rhythms
run on across it, every band keeps its usual power, and a linear model has no coupling at all.
"""

import math
from typing import NamedTuple

import numpy as np

from streampac.arrays import Bools, Causes, Floats, Ints
from streampac.kernels import copy, dot, kernel, kernel_part, subtract, sum_of
from streampac.messages import Quality
from streampac.pipeline.robust_stats import median_of_numbers, usual_swing

OK, MARGIN, ARTEFACT, CLIPPED, FLAT, GAP = range(6)
"""Where causes overlap, the later one counts. A margin is left out only to be safe."""
QUALITIES: tuple[Quality, ...] = ("ok", "artefact", "artefact", "clipped", "flat", "gap")

_NEWEST_S = 0.25
_LONGEST_PASSING_S = 0.1

_ORDER = 48
_ROWS_PER_TERM = 6
"""The model stops growing where the stretches are too short to give it this many samples a term."""
_LEAST_NOISE = 1e-9
"""As a share of the power. Below it, as in a noise-free test signal, rounding would rule."""
_SEGMENT_S = 0.25
_STEP = 4.0
"""A change across a hole is an electrode's step if it is this many times the usual amplitude."""
_LOWEST_RATE_HZ = 1000.0
_SAMPLES_PER_FAST_CYCLE = 5
_NOISE = np.random.RandomState(0).standard_normal(65_537)
"""Always the same, so that results repeat. Its length is prime, so no rhythm fits it."""


def mark(causes: Causes, start: int, stop: int, cause: int, margin: int = 0) -> None:
    """Leave out these samples and a margin on either side, as far as they lie in the window."""
    for reach, code in ((margin, MARGIN), (0, cause)):
        part = causes[max(0, start - reach) : max(0, stop + reach)]
        np.maximum(part, code, out=part)


@kernel
def runs(flags: Bools) -> Ints:
    """The start and stop of each run of True: shape (runs, 2)."""
    edges, count, is_inside = np.empty(flags.size + 2, dtype=np.int64), 0, False
    for i in range(flags.size):
        if flags[i] != is_inside:
            edges[count], count, is_inside = i, count + 1, flags[i]
    edges[count] = flags.size
    return edges[: count + is_inside].reshape(-1, 2)


@kernel
def judge(
    causes: Causes, fs_hz: float, min_usable: float, is_current: bool
) -> list[tuple[int, int]]:
    """For each row: `OK` or the cause that makes it invalid, and how many samples are left out.

    A window is invalid if too little is usable, or while a fault that is not brief goes on.
    A whole file is not `is_current`: its end is no more important than the rest.
    """
    n, newest, longest = causes.shape[1], round(_NEWEST_S * fs_hz), _LONGEST_PASSING_S * fs_hz
    found = []
    for row in range(len(causes)):
        own, cause, n_left_out = causes[row], OK, 0
        for i in range(n):
            n_left_out += own[i] > 0
        if n_left_out > (1 - min_usable) * n + 1e-6:
            cause = _commonest(own)
        elif n_left_out and is_current:
            tail = own[-(newest + int(longest) + 1) :]
            for start, stop in runs(tail > MARGIN):
                if cause == OK and stop - start > longest and stop > tail.size - newest:
                    cause = _commonest(tail[start:stop])
        found.append((cause, n_left_out))
    return found


@kernel_part
def _commonest(causes: Causes) -> int:
    commonest, most = ARTEFACT, 0
    for cause in range(ARTEFACT, GAP + 1):
        count = 0
        for i in range(causes.size):
            count += causes[i] == cause
        if count > most:
            commonest, most = cause, count
    return commonest


@kernel
def with_nan(rows: Floats, holes: Bools) -> Floats:
    """A copy with NaN in the holes."""
    copied = np.empty(rows.shape)
    for row in range(len(rows)):
        samples, is_hole, out = rows[row], holes[row], copied[row]
        for i in range(samples.size):
            out[i] = math.nan if is_hole[i] else samples[i]
    return copied


class _Kept(NamedTuple):
    """Each row's last window with holes. Only their fills and the samples after them are set."""

    rows: Floats
    holes: Bools
    positions: Ints


class Bridger:
    """Bridges each hole once, and gives it the same fill in the later windows that hold it.

    Its methods take consecutive rows from `first_row` on, and work on those that are `chosen`.
    `position` is the number of their first sample. Different rows may be on different threads.
    """

    def __init__(self, shape: tuple[int, int], fs_hz: float, fastest_hz: float) -> None:
        """`shape` is a window's, and `fastest_hz` is the highest frequency that is analysed."""
        rate_hz = max(_LOWEST_RATE_HZ, _SAMPLES_PER_FAST_CYCLE * fastest_hz)
        self._factor = max(1, int(fs_hz / rate_hz))
        self._segment_samples = round(_SEGMENT_S * fs_hz)
        self._kept = _Kept(np.zeros(shape), np.zeros(shape, np.bool_), np.zeros(shape[0], np.int64))

    def bridge(
        self, first_row: int, rows: Floats, holes: Bools, chosen: Bools, position: int
    ) -> None:
        """Replace the NaN in the holes. Each chosen row must have some usable samples."""
        sizes = self._segment_samples, _ORDER * self._factor
        for row in _reuse_fills(self._kept, first_row, rows, holes, chosen, position, *sizes):
            _draw_fills(rows[row], self._factor, position // self._factor, _NOISE)

    def keep(
        self, first_row: int, bridged: Floats, holes: Bools, chosen: Bools, position: int
    ) -> None:
        """Remember the fills for the next window."""
        _keep(self._kept, first_row, bridged, holes, chosen, position)

    def forget(self) -> None:
        self._kept.holes[:] = False


@kernel
def _keep(
    kept: _Kept, first: int, rows: Floats, holes: Bools, chosen: Bools, position: int
) -> None:
    for row in chosen.nonzero()[0]:
        for start, stop in runs(holes[row]):
            copy(rows[row, start:], kept.rows[first + row, start : stop + 1])
        copy(holes[row], kept.holes[first + row])
        kept.positions[first + row] = position


@kernel
def _reuse_fills(
    kept: _Kept,
    first: int,
    rows: Floats,
    holes: Bools,
    chosen: Bools,
    position: int,
    segment: int,
    reach: int,
) -> list[int]:
    """Give each hole the fill that it had before, and list the rows that have other holes too.

    A fill is final once the model's whole `reach` of signal came after it. The next sample tells
    whether the signal is still the same: a common average or a fitted line may have moved.
    """
    unfinished = []
    for row in chosen.nonzero()[0]:
        samples, spans, n_reused = rows[row], runs(holes[row]), 0
        _level_steps(samples, spans, segment)
        shift = max(position - kept.positions[first + row], 0)
        earlier, was_hole = kept.rows[first + row, shift:], kept.holes[first + row, shift:]
        for start, stop in spans:
            is_final = stop <= earlier.size - reach
            if is_final and samples[stop] == earlier[stop] and _is_run(was_hole, start, stop):
                copy(earlier[start:stop], samples[start:stop])
                n_reused += 1
        if n_reused < len(spans):
            unfinished.append(row)
    return unfinished


@kernel_part
def _is_run(flags: Bools, start: int, stop: int) -> bool:
    """Whether these are all True, and their two neighbours are not."""
    is_alone = not flags[stop] and (start == 0 or not flags[start - 1])
    return bool(is_alone and sum_of(flags[start:stop]) == stop - start)


@kernel
def _level_steps(samples: Floats, holes: Ints, segment: int) -> None:
    """Take out the lasting steps that holes hide. One would swamp the slow band."""
    limit = _STEP * usual_swing(samples, segment)
    for start, stop in holes:
        step = samples[stop] - samples[start - 1] if start > 0 and stop < samples.size else 0.0
        if abs(step) > limit:
            before = median_of_numbers(samples[max(0, start - 2 * segment) : start])
            after = median_of_numbers(samples[stop : stop + 2 * segment])
            if (after - before) / step > 0.5:
                for i in range(stop, samples.size):
                    samples[i] -= step


@kernel
def _draw_fills(samples: Floats, factor: int, position: int, noise: Floats) -> None:
    """Draw each NaN from the samples' own model, which runs on means of `factor` samples each."""
    total, count = 0.0, 0
    for i in range(samples.size):
        total += 0.0 if math.isnan(samples[i]) else samples[i]
        count += not math.isnan(samples[i])
    level, means = total / count, np.empty(-(-samples.size // factor))
    for i in range(means.size):
        own = samples[i * factor : (i + 1) * factor]
        means[i] = (samples[i] if factor == 1 else sum_of(own) / own.size) - level
    filled = _filled(means, position, noise)
    for i in range(samples.size):
        if math.isnan(samples[i]):
            samples[i] = level + filled[i // factor]


@kernel
def _filled(samples: Floats, position: int, noise: Floats) -> Floats:
    """A copy of samples with a mean of 0, in which each NaN is drawn from their own model."""
    padded = np.zeros(samples.size + 4 * _ORDER)
    inner, stretches = padded[2 * _ORDER : -2 * _ORDER], runs(~np.isnan(samples))
    if not len(stretches):
        return inner
    polynomial, variance = fit_model(samples, stretches, _ORDER)
    # Beyond either end nothing is known for a while, and then the nearest level is assumed.
    padded[:_ORDER], padded[-_ORDER:] = samples[stretches[0, 0]], samples[stretches[-1, 1] - 1]
    places, draws, count = np.empty(padded.size, dtype=np.int64), np.empty(padded.size), 0
    for place in range(_ORDER, padded.size - _ORDER):
        i = place - 2 * _ORDER
        if 0 <= i < samples.size and not math.isnan(samples[i]):
            padded[place] = samples[i]
        else:
            places[count] = place
            draws[count] = math.sqrt(variance) * noise[(position + place) % noise.size]
            count += 1
    # Holes further apart than the model reaches do not affect each other.
    start = 0
    for stop in range(1, count + 1):
        if stop == count or places[stop] - places[stop - 1] > _ORDER:
            if places[stop - 1] >= 2 * _ORDER and places[start] < 2 * _ORDER + samples.size:
                draw_unknown(padded, places[start:stop], polynomial, draws[start:stop])
            start = stop
    return inner


@kernel
def fit_model(samples: Floats, stretches: Ints, order: int) -> tuple[Floats, float]:
    """Burg's method over several stretches: the whitening polynomial and the variance left."""
    forward, backward = samples.copy(), samples.copy()
    polynomial, previous = np.zeros(order + 1), np.zeros(order + 1)
    polynomial[0] = 1.0
    noise = floor = reflection = 0.0
    for lag in range(1, order + 1):
        cross = energy = 0.0
        n_rows = 0
        for start, stop in stretches:
            if stop - start > lag:
                # The last lag's reflection is applied only now, while the stretch is in the cache.
                ahead, behind = forward[start + lag - 1 : stop], backward[start : stop - lag + 1]
                for i in range(ahead.size):
                    ahead[i], behind[i] = (
                        ahead[i] + reflection * behind[i],
                        behind[i] + reflection * ahead[i],
                    )
                for i in range(ahead.size - 1):
                    cross += ahead[i + 1] * behind[i]
                    energy += ahead[i + 1] ** 2 + behind[i] ** 2
                n_rows += ahead.size - 1
        if n_rows < _ROWS_PER_TERM * lag or not energy > 2 * n_rows * floor:
            break
        floor = max(floor, _LEAST_NOISE * energy / (2 * n_rows))
        reflection = -2 * cross / (energy + 2 * n_rows * floor)
        noise = (1 - reflection**2) * energy / (2 * n_rows)
        copy(polynomial, previous)
        for term in range(1, lag + 1):
            polynomial[term] += reflection * previous[lag - term]
    return polynomial, noise


@kernel
def draw_unknown(samples: Floats, places: Ints, polynomial: Floats, draws: Floats) -> None:
    """Replace the zeros at `places` by their expected values given the rest, plus their scatter.

    The model's precision matrix is banded. With L its Cholesky factor over the places, the
    expected values solve L L' x = b, and the scatter solves L' x = draws.
    """
    order = polynomial.size - 1
    precision = np.empty(2 * order + 1)
    for lag in range(order + 1):
        precision[order + lag] = precision[order - lag] = dot(polynomial[lag:], polynomial)
    precision[order] *= 1 + 1e-13
    factor = np.zeros((places.size, order + 1))  # Row i holds columns i - order to i.
    solution = np.zeros(places.size + order)  # Entry i is at i + order.
    for i, place in enumerate(places):
        row = factor[i]
        for back in range(min(i, order), -1, -1):
            apart = place - places[i - back]
            if apart <= order:
                other = factor[i - back]
                left = precision[order + apart] - dot(row[: order - back], other[back:])
                row[order - back] = left / other[order] if back else math.sqrt(max(left, 1e-12))
        pull = -dot(precision, samples[place - order :])
        solution[i + order] = (pull - dot(row[:order], solution[i:])) / row[order]
    for i in range(places.size):
        solution[i + order] += draws[i]
    for i in range(places.size - 1, -1, -1):
        samples[places[i]] = value = solution[i + order] / factor[i, order]
        subtract(solution[i : i + order], value, factor[i])
