"""Fills a window's holes, so that they neither show coupling nor hide any of what is around them.

A hole cannot be left empty: the dip in fast amplitude would pass for coupling wherever holes keep
step with the slow wave, as stimuli in a closed loop do. So an autoregressive model is fitted to the
usable stretches, and each hole is drawn from that model, given the signal on both sides. Rhythms
run on across it, every band keeps its usual power, and a linear model has no coupling at all.
"""

import itertools
import math

import numpy as np

from streampac.arrays import Floats, Ints
from streampac.kernels import copy, dot, kernel, subtract
from streampac.pipeline.quality.holes import runs
from streampac.pipeline.quality.robust_stats import median, usual_swing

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


class Bridger:
    """Bridges each hole once, and gives it the same fill in the later windows that hold it.

    Different rows may be bridged on different threads at once.
    """

    def __init__(self, fs_hz: float, fastest_hz: float) -> None:
        """`fastest_hz` is the highest frequency that is analysed."""
        rate_hz = max(_LOWEST_RATE_HZ, _SAMPLES_PER_FAST_CYCLE * fastest_hz)
        self._factor = max(1, int(fs_hz / rate_hz))
        self._segment_samples = round(_SEGMENT_S * fs_hz)
        self._fills: dict[int, dict[tuple[int, float], Floats]] = {}
        """By row, and then by the number and value of the sample after the hole. The value tells
        whether the signal is still the same: a common average or a fitted line may have moved."""

    def bridge(self, row: int, samples: Floats, holes: Ints, position: int) -> None:
        """Replace the NaN in these `holes`, each a start and a stop. Some samples must be usable.

        `position` is the number of the first sample.
        """
        spans, kept, n_kept = holes.tolist(), self._fills.get(row, {}), 0
        _level_steps(samples, spans, self._segment_samples)
        for start, stop in spans:
            fill = kept.get((position + stop, samples[stop])) if stop < samples.size else None
            # The oldest hole may have begun before the window.
            if fill is not None and stop - start == min(fill.size, stop):
                samples[start:stop] = fill[start - stop :]
                n_kept += 1
        if n_kept < len(spans):
            self._draw(samples, position)

    def keep(self, row: int, bridged: Floats, holes: Ints, position: int) -> None:
        """For the next window: the fills that had as much signal after them as the model uses."""
        last_stop = bridged.size - _ORDER * self._factor
        self._fills[row] = {
            (position + stop, bridged[stop]): bridged[start:stop].copy()
            for start, stop in holes.tolist()
            if stop <= last_stop
        }

    def forget(self) -> None:
        self._fills.clear()

    def _draw(self, samples: Floats, position: int) -> None:
        """The model runs at a lower rate, on the means of a few samples each."""
        unknown, factor = np.isnan(samples), self._factor
        level = samples[~unknown].mean()
        means = samples - level
        if factor > 1:
            starts = np.arange(0, samples.size, factor)
            means = np.add.reduceat(means, starts) / np.diff(starts, append=samples.size)
        places = unknown.nonzero()[0]
        samples[places] = level + _filled(means, position // factor)[places // factor]


def _level_steps(samples: Floats, holes: list[list[int]], segment: int) -> None:
    """Take out the lasting steps that holes hide. One would swamp the slow band."""
    limit = _STEP * usual_swing(samples, segment)
    for start, stop in holes:
        step = samples[stop] - samples[start - 1] if start > 0 and stop < samples.size else 0.0
        if abs(step) > limit:
            before = samples[max(0, start - 2 * segment) : start]
            after = samples[stop : stop + 2 * segment]
            lasting = median(after[~np.isnan(after)]) - median(before[~np.isnan(before)])
            if lasting / step > 0.5:
                samples[stop:] -= step


def _filled(samples: Floats, position: int) -> Floats:
    """A copy of samples with a mean of 0, in which each NaN is drawn from their own model."""
    holes = np.isnan(samples)
    stretches = runs(~holes)
    if not stretches.size:
        return np.zeros(samples.size)
    polynomial, noise = fit_model(samples, stretches, _ORDER)
    # Beyond either end nothing is known for a while, and then the nearest level is assumed.
    padded = np.zeros(samples.size + 4 * _ORDER)
    unknown = np.zeros(padded.size, dtype=np.bool_)
    padded[:_ORDER], padded[-_ORDER:] = samples[stretches[0, 0]], samples[stretches[-1, 1] - 1]
    unknown[_ORDER:-_ORDER] = True
    padded[2 * _ORDER : -2 * _ORDER], unknown[2 * _ORDER : -2 * _ORDER] = samples, holes
    places = unknown.nonzero()[0]
    draws = math.sqrt(noise) * _NOISE[(position + places) % _NOISE.size]
    padded[places] = 0.0
    # Holes further apart than the model reaches do not affect each other.
    cuts = [0, *((places[1:] - places[:-1] > _ORDER).nonzero()[0] + 1).tolist(), places.size]
    for start, stop in itertools.pairwise(cuts):
        first, last = places[start] - 2 * _ORDER, places[stop - 1] - 2 * _ORDER
        if holes[max(0, first) : max(0, last + 1)].any():
            draw_unknown(padded, places[start:stop], polynomial, draws[start:stop])
    return padded[2 * _ORDER : -2 * _ORDER]


@kernel
def fit_model(samples: Floats, stretches: Ints, order: int) -> tuple[Floats, float]:
    """Burg's method over several stretches: the whitening polynomial and the variance left."""
    forward, backward = samples.copy(), samples.copy()
    polynomial, previous = np.zeros(order + 1), np.zeros(order + 1)
    polynomial[0] = 1.0
    noise = floor = 0.0
    for lag in range(1, order + 1):
        cross = energy = 0.0
        n_rows = 0
        for stretch in range(len(stretches)):
            start, stop = stretches[stretch, 0], stretches[stretch, 1]
            if stop - start > lag:
                ahead, behind = forward[start + lag : stop], backward[start : stop - lag]
                for i in range(ahead.size):
                    cross += ahead[i] * behind[i]
                    energy += ahead[i] ** 2 + behind[i] ** 2
                n_rows += ahead.size
        if n_rows < _ROWS_PER_TERM * lag or not energy > 2 * n_rows * floor:
            break
        floor = max(floor, _LEAST_NOISE * energy / (2 * n_rows))
        reflection = -2 * cross / (energy + 2 * n_rows * floor)
        noise = (1 - reflection**2) * energy / (2 * n_rows)
        copy(polynomial, previous)
        for term in range(1, lag + 1):
            polynomial[term] += reflection * previous[lag - term]
        for stretch in range(len(stretches)):
            start, stop = stretches[stretch, 0], stretches[stretch, 1]
            if stop - start > lag:
                ahead, behind = forward[start + lag : stop], backward[start : stop - lag]
                for i in range(ahead.size):
                    ahead[i], behind[i] = (
                        ahead[i] + reflection * behind[i],
                        behind[i] + reflection * ahead[i],
                    )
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
