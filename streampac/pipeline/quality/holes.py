"""Holes, the stretches that are left out of a window: whether enough remains, and their bridges.

A hole cannot be left empty: the dip in fast amplitude would pass for coupling wherever holes keep
step with the slow wave, as stimuli in a closed loop do. So an autoregressive model is fitted to the
usable stretches, and each hole is drawn from that model, given the signal on both sides. Rhythms
run on across it, every band keeps its usual power, and a linear model has no coupling at all.
"""

import math

import numpy as np
from numpy.typing import NDArray

from streampac.arrays import Bools, Causes, Floats, Ints
from streampac.kernels import copy, dot, kernel, kernel_part, subtract
from streampac.messages import Quality
from streampac.pipeline.robust_stats import block_sums, quantile, usual_swing
from streampac.settings import Plan

OK, MARGIN, ARTEFACT, CLIPPED, FLAT, GAP = range(6)
"""Where causes overlap, the later one counts. A margin is left out only to be safe."""
_QUALITIES: tuple[Quality, ...] = ("artefact", "clipped", "flat", "gap")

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
    for first in range(0, flags.size, 128):
        part, n_true = flags[first : first + 128], 0
        for i in range(part.size):  # Counting vectorises, and most parts hold no edge.
            n_true += part[i]
        for i in range(0 if n_true == is_inside * part.size else part.size):
            if part[i] != is_inside:
                edges[count], count, is_inside = first + i, count + 1, part[i]
    edges[count] = flags.size
    return edges[: count + is_inside].reshape(-1, 2)


def judge(causes: Causes, n_left_out: int, plan: Plan) -> Quality:
    """A window is invalid if too little is usable, or while a fault that is not brief goes on.

    A whole file is not live: its end is no more important than the rest.
    """
    if n_left_out > (1 - plan.settings.min_usable) * causes.size + 1e-6:
        return _commonest(causes)
    newest, longest = round(_NEWEST_S * plan.fs_hz), _LONGEST_PASSING_S * plan.fs_hz
    tail = causes[-(newest + int(longest) + 1) :]
    if plan.is_live and n_left_out > longest and np.count_nonzero(tail) > longest:
        for start, stop in runs(tail > MARGIN).tolist():
            if stop - start > longest and stop > tail.size - newest:
                return _commonest(tail[start:stop])
    return "ok"


def _commonest(causes: Causes) -> Quality:
    return _QUALITIES[np.bincount(causes, minlength=GAP + 1)[ARTEFACT:].argmax()]


class Bridger:
    """Bridges each hole once, and gives it the same fill in the later windows that hold it.

    Different rows may be bridged on different threads at once. A `position` is the number of the
    first sample.
    """

    def __init__(self, fs_hz: float, fastest_hz: float) -> None:
        """`fastest_hz` is the highest frequency that is analysed."""
        rate_hz = max(_LOWEST_RATE_HZ, _SAMPLES_PER_FAST_CYCLE * fastest_hz)
        self._factor = max(1, int(fs_hz / rate_hz))
        self._segment_samples = round(_SEGMENT_S * fs_hz)
        self._kept: dict[int, tuple[Floats, Ints, int]] = {}

    def bridge(self, row: int, samples: Floats, holes: Ints, position: int) -> None:
        """Replace the NaN in the `holes`, each a start and a stop. Some samples must be usable."""
        _level_steps(samples, holes, self._segment_samples)
        earlier, earlier_holes, then = self._kept.get(row) or (samples, holes[:0], position)
        shift, reach = position - then, _ORDER * self._factor
        if _reuse_fills(samples, holes, earlier, earlier_holes, shift, reach) < len(holes):
            _draw_fills(samples, self._factor, position // self._factor, _NOISE)

    def keep(self, row: int, bridged: Floats, holes: Ints, position: int) -> None:
        """Remember the fills for the next window. `bridged` must not be changed afterwards."""
        self._kept[row] = bridged, holes, position

    def forget(self) -> None:
        self._kept.clear()


@kernel
def _reuse_fills(
    samples: Floats, holes: Ints, earlier: Floats, earlier_holes: Ints, shift: int, reach: int
) -> int:
    """Give holes the fills that they had in a window `shift` samples earlier, and count them.

    A fill is final once the model's whole `reach` of signal came after it. The next sample tells
    whether the signal is still the same: a common average or a fitted line may have moved.
    """
    n_reused = index = 0
    for start, stop in holes:
        while index < len(earlier_holes) and earlier_holes[index, 1] < stop + shift:
            index += 1
        if index == len(earlier_holes) or stop + shift + reach > earlier.size:
            break
        was_start, was_stop = earlier_holes[index]
        is_same = max(was_start - shift, 0) == start and was_stop - shift == stop
        if is_same and samples[stop] == earlier[was_stop]:
            copy(earlier[start + shift :], samples[start:stop])
            n_reused += 1
    return n_reused


@kernel
def _level_steps(samples: Floats, holes: Ints, segment: int) -> None:
    """Take out the lasting steps that holes hide. One would swamp the slow band."""
    limit = _STEP * usual_swing(samples, segment)
    for start, stop in holes:
        step = samples[stop] - samples[start - 1] if start > 0 and stop < samples.size else 0.0
        if abs(step) > limit:
            before = quantile(samples[max(0, start - 2 * segment) : start], 0.5)
            after = quantile(samples[stop : stop + 2 * segment], 0.5)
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
    level, means = total / count, np.empty(math.ceil(samples.size / factor))
    means[-1] = samples[(means.size - 1) * factor :].mean() - level  # It may have fewer.
    for i, value in enumerate(block_sums(samples, factor)):
        means[i] = value * (1 / factor) - level
    filled = _filled(means, position, noise)
    for start, stop in runs(np.isnan(samples)):
        for i in range(start, stop):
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
    """Burg's method over several stretches: the whitening polynomial and the variance left.

    The errors are in single precision, which is twice as quick and rounds far below `_LEAST_NOISE`.
    """
    scale = 1e-300
    for start, stop in stretches:
        scale = max(scale, math.sqrt(dot(samples[start:stop], samples[start:stop])))
    forward = (samples * (1 / scale)).astype(np.float32)
    backward, polynomial, previous = forward.copy(), np.zeros(order + 1), np.zeros(order + 1)
    polynomial[0] = 1.0
    noise = floor = reflection = 0.0
    for lag in range(1, order + 1):
        cross = energy = 0.0
        n_rows = 0
        for start, stop in stretches:
            if stop - start > lag:
                ahead, behind = forward[start + lag - 1 : stop], backward[start : stop - lag + 1]
                sums, differences = _reflect(ahead, behind, np.float32(reflection))
                cross, energy = cross + (sums - differences) / 4, energy + (sums + differences) / 2
                n_rows += ahead.size - 1
        if n_rows < _ROWS_PER_TERM * lag or not energy > 2 * n_rows * floor:
            break
        floor = max(floor, _LEAST_NOISE * energy / (2 * n_rows))
        reflection = -2 * cross / (energy + 2 * n_rows * floor)
        noise = (1 - reflection**2) * energy / (2 * n_rows)
        copy(polynomial, previous)
        for term in range(1, lag + 1):
            polynomial[term] += reflection * previous[lag - term]
    return polynomial, noise * scale**2


@kernel_part
def _reflect(
    ahead: NDArray[np.float32], behind: NDArray[np.float32], reflection: np.float32
) -> tuple[float, float]:
    """Apply the last lag's reflection. Give the next lag's squared sums and differences of errors.

    However those round, the reflection that follows from them stays between -1 and 1.
    """
    for i in range(ahead.size):
        ahead[i], behind[i] = ahead[i] + reflection * behind[i], behind[i] + reflection * ahead[i]
    sums = differences = np.float32(0)
    for i in range(ahead.size - 1):
        sums += (ahead[i + 1] + behind[i]) * (ahead[i + 1] + behind[i])
        differences += (ahead[i + 1] - behind[i]) * (ahead[i + 1] - behind[i])
    return np.float64(sums), np.float64(differences)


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
