"""Fills a window's holes, so that they neither show coupling nor hide any of what is around them.

A hole cannot be left empty: the dip in fast amplitude would pass for coupling wherever holes keep
step with the slow wave, as stimuli in a closed loop do. So an autoregressive model is fitted to the
usable stretches, and each hole is drawn from that model, given the signal on both sides. Rhythms
run on across it, every band keeps its usual power, and a linear model has no coupling at all.
"""

import itertools
import math

import numpy as np

from streampac.arrays import Bools, Floats, Ints
from streampac.kernels import kernel
from streampac.narx import vectors
from streampac.pipeline.quality.holes import runs
from streampac.pipeline.quality.levels import lower_third, median

_ORDER = 48
_ROWS_PER_TERM = 6
"""The model stops growing where the stretches are too short to give it this many samples a term."""
_LEAST_NOISE = 1e-9
"""As a share of the power. Below it, as in a noise-free test signal, rounding would rule."""
_SEGMENT_S = 0.25
_STEP = 2.0
"""A change across a hole is an electrode's step if it is this many times the usual range."""
_NOISE = np.random.RandomState(0).standard_normal(65_537)
"""Always the same, so that results repeat. Its length is prime, so no rhythm fits it."""


def bridge(samples: Floats, holes: Bools, fs_hz: float, factor: int, position: int) -> Floats:
    """A copy with the holes filled, at a rate `factor` times lower. Some samples must be usable.

    `position` is the first sample's number, so that a hole is filled alike in successive windows.
    """
    filled = np.where(holes, 0.0, samples - samples[holes.argmin()])
    _level_steps(filled, holes, round(_SEGMENT_S * fs_hz))
    if factor == 1:
        return _filled(filled, holes, position)
    starts = np.arange(0, samples.size, factor)
    counts = np.diff(starts, append=samples.size)
    unknown = np.logical_or.reduceat(holes, starts)
    low_rate = _filled(np.add.reduceat(filled, starts) / counts, unknown, position // factor)
    return np.where(np.repeat(unknown, counts), np.repeat(low_rate, counts), filled)


def _level_steps(samples: Floats, holes: Bools, length: int) -> None:
    """Take out the lasting steps that holes hide. One would swamp the slow band."""
    whole = slice(samples.size % length, None)
    ranges = np.ptp(samples[whole].reshape(-1, length), axis=1)
    limit = _STEP * lower_third(
        np.where(holes[whole].reshape(-1, length).any(axis=1), np.nan, ranges)
    )
    for start, stop in runs(holes).tolist():
        if (
            start > 0
            and stop < samples.size
            and abs(step := samples[stop] - samples[start - 1]) > limit
        ):
            before, after = slice(max(0, start - 2 * length), start), slice(stop, stop + 2 * length)
            lasting = median(samples[after][~holes[after]]) - median(
                samples[before][~holes[before]]
            )
            if lasting / step > 0.5:
                samples[stop:] -= step


def _filled(samples: Floats, holes: Bools, position: int) -> Floats:
    stretches = runs(~holes)
    if not stretches.size:
        return np.zeros(samples.size)
    samples = samples - samples[~holes].mean()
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
        if holes[
            max(0, places[start] - 2 * _ORDER) : max(0, places[stop - 1] - 2 * _ORDER + 1)
        ].any():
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
        vectors.copy(polynomial, previous)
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
        precision[order + lag] = precision[order - lag] = vectors.dot(polynomial[lag:], polynomial)
    precision[order] *= 1 + 1e-13
    factor = np.zeros((places.size, order + 1))  # Row i holds columns i - order to i.
    solution = np.zeros(places.size + order)  # Entry i is at i + order.
    for i, place in enumerate(places):
        row = factor[i]
        for back in range(min(i, order), -1, -1):
            apart = place - places[i - back]
            if apart <= order:
                other = factor[i - back]
                left = precision[order + apart] - vectors.dot(row[: order - back], other[back:])
                row[order - back] = left / other[order] if back else math.sqrt(max(left, 1e-12))
        pull = -vectors.dot(precision, samples[place - order :])
        solution[i + order] = (pull - vectors.dot(row[:order], solution[i:])) / row[order]
    for i in range(places.size):
        solution[i + order] += draws[i]
    for i in range(places.size - 1, -1, -1):
        samples[places[i]] = value = solution[i + order] / factor[i, order]
        vectors.subtract(solution[i : i + order], value, factor[i])
