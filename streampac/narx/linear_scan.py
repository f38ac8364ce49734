"""`iterative.best_terms` for the lags of one slow input and each of many fast ones, sooner.

It chooses the same terms, but walks each pass on the candidates' inner products (a Cholesky
factor, grown a row at a time) and touches the samples only where it has to:

- A candidate's PRESS is computed only if a lower bound leaves it a chance to matter.
- A pass is the same for all fast inputs until a fast lag enters, so that part is remembered.

Term 0 is the bias; then come the slow lags from 1 up, then the fast ones. In the kernels, PRESS
and its threshold are sums over the rows, not means.
"""

from typing import NamedTuple

import numpy as np

from streampac.arrays import Bools, Floats, Ints
from streampac.narx import vectors
from streampac.narx.jit import kernel, kernel_part

_MAX_SIZE = 6
"""Longer passes are left to `best_terms`."""
_ILL_CONDITIONED = 1e-9
"""With less of a candidate's energy left than this, inner products are too coarse to judge it."""
_GIVE_UP = -1


class _Products(NamedTuple):
    """A pass, in inner products. From `factor` on, the first index is the model's size."""

    gram: Floats
    order: Ints
    factor: Floats
    """Each candidate's component along the unit vector of the term that was added next."""
    energy: Floats
    """What is left of each candidate's sum of squares; exactly 0 once it is chosen."""
    match: Floats
    """Each candidate's inner product with the residual."""
    squares: Floats
    """The residual's sum of squares."""


class _Samples(NamedTuple):
    """The same pass, row by row. From `built` on, the first index is the model's size."""

    columns: Floats
    built: Ints
    """The added term for which `unit`, and the next `residual` and `slack`, are up to date."""
    unit: Floats
    residual: Floats
    slack: Floats
    """1 - leverage."""
    press: Floats
    inflation: Floats


class _Recipe(NamedTuple):
    """A unit vector as a weighted sum, so that it is made and used in one sweep of the rows."""

    first: Floats
    first_weight: float
    second: Floats
    second_weight: float
    third: Floats
    third_weight: float
    offset: float


class _Step(NamedTuple):
    """A model, and the best term to add to it of those tried so far."""

    press: float
    inflation: float
    """No row's squared error grows by a larger share than this when the row is left out."""
    term: int
    next_press: float


@kernel
def scan_lags(
    output: Floats, slow: Floats, fasts: Floats, n_slow: int, n_fast: Ints, threshold: float
) -> Bools:
    """Each fast input's chosen terms, as a mask. It is empty where `best_terms` must decide.

    `fasts` has shape (inputs, samples), and `n_fast` holds their numbers of lags. As many samples
    are dropped from the start as the longest lag of all.
    """
    most_terms, first_fast = 1 + n_slow + max(n_fast), 1 + n_slow
    n_rows = output.size - max(n_slow, max(n_fast))
    products, samples = _begin(output[-n_rows:], most_terms)
    memo = np.zeros((first_fast, _MAX_SIZE + 1, 4))  # A `_Step` by slow start term and size
    chosen = np.zeros((len(fasts), most_terms), np.bool_)
    _load(products, samples, slow, 0, first_fast)
    for index in range(len(fasts)):
        n_terms = first_fast + n_fast[index]
        _load(products, samples, fasts[index], first_fast, n_terms)
        _extend(products, 0, 0, n_terms)
        least_bic = np.inf
        for start in range(1, n_terms):
            size = _walk(products, samples, memo, start, n_terms, threshold * n_rows)
            if size == _GIVE_UP:
                _mark(chosen[index], products.order[:0])
                break
            bic = n_rows * np.log(products.squares[size]) + size * np.log(n_rows)
            if bic < least_bic:
                least_bic = bic
                _mark(chosen[index], products.order[:size])
    return chosen


@kernel
def _begin(output: Floats, n_terms: int) -> tuple[_Products, _Samples]:
    """Working memory, with the samples already past the bias, which opens every pass."""
    by_term, by_row = (_MAX_SIZE + 1, n_terms), (_MAX_SIZE + 1, output.size)
    order, built = np.zeros(_MAX_SIZE + 1, np.int64), np.zeros(_MAX_SIZE + 1, np.int64)
    gram, squares = np.empty((n_terms, n_terms)), np.empty(_MAX_SIZE + 1)
    products = _Products(
        gram, order, np.empty(by_term), np.empty(by_term), np.empty(by_term), squares
    )
    columns = np.empty((n_terms, output.size))
    unit, residual, slack = np.empty(by_row), np.empty(by_row), np.empty(by_row)
    press, inflation = np.empty(_MAX_SIZE + 1), np.empty(_MAX_SIZE + 1)
    samples = _Samples(columns, built, unit, residual, slack, press, inflation)
    for row in range(output.size):
        columns[0, row], samples.residual[0, row] = 1.0, output[row]
    mean, squares[0] = vectors.dot(columns[0], output) / output.size, vectors.dot(output, output)
    for row in range(output.size):
        samples.residual[1, row], samples.slack[1, row] = output[row] - mean, 1 - 1 / output.size
    return products, samples


@kernel_part
def _load(products: _Products, samples: _Samples, signal: Floats, first: int, stop: int) -> None:
    """Make these terms the signal's lags, and fill in their inner products with all before."""
    columns, gram = samples.columns, products.gram
    n_rows, lag_one = columns.shape[1], max(first, 1)
    for term in range(first, stop):
        if term > 0:
            vectors.copy(signal[signal.size - n_rows - (term - lag_one + 1) :], columns[term])
        for other in range(term + 1):
            if term > lag_one and other > 1 and other != lag_one:
                # Both are one lag later than a known pair: one row comes in and one leaves.
                entering = columns[term, 0] * columns[other, 0]
                leaving = columns[term - 1, -1] * columns[other - 1, -1]
                product = gram[term - 1, other - 1] + entering - leaving
            elif term > lag_one and other == 0:
                product = gram[term - 1, 0] + columns[term, 0] - columns[term - 1, -1]
            else:
                product = vectors.dot(columns[term], columns[other])
            gram[term, other] = gram[other, term] = product
        products.energy[0, term] = gram[term, term]
        products.match[0, term] = vectors.dot(columns[term], samples.residual[0])
    samples.built[1] = -1


@kernel_part
def _walk(
    products: _Products, samples: _Samples, memo: Floats, start: int, n_terms: int, threshold: float
) -> int:
    """One pass. Returns its size, with its terms in `products.order`, or gives up."""
    if products.energy[1, start] <= _ILL_CONDITIONED * products.energy[0, start]:
        return _GIVE_UP
    first_fast, term, only_slow = len(memo), start, True
    for size in range(2, _MAX_SIZE + 1):
        _extend(products, size - 1, term, n_terms)
        only_slow = only_slow and term < first_fast
        if only_slow and memo[start, size, 0] > 0:
            known = memo[start, size]
            step = _Step(known[0], known[1], int(known[2]), known[3])
        else:
            _catch_up(products, samples, size)
            step = _Step(samples.press[size], samples.inflation[size], 0, np.inf)
            step = _improve(products, samples, step, size, 1, first_fast, threshold)
            if only_slow:
                known = memo[start, size]
                known[0], known[1], known[2], known[3] = step
        step = _improve(products, samples, step, size, first_fast, n_terms, threshold)
        if step.term <= 0:
            return _GIVE_UP
        if abs(step.next_press - step.press) < threshold:
            return size
        term = step.term
    return _GIVE_UP


@kernel_part
def _improve(
    products: _Products,
    samples: _Samples,
    step: _Step,
    size: int,
    first: int,
    stop: int,
    threshold: float,
) -> _Step:
    """Try these candidates, the likeliest first. Its term is `_GIVE_UP` if one cannot be judged."""
    press, inflation, best, least = step
    energy, match, squares = products.energy[size], products.match[size], products.squares[size]
    likeliest, most = first, 0.0
    for term in range(first, stop):
        if energy[term] == 0:
            continue
        if best == _GIVE_UP or energy[term] < _ILL_CONDITIONED * products.energy[0, term]:
            return _Step(press, inflation, _GIVE_UP, least)
        if match[term] ** 2 > most * energy[term]:
            likeliest, most = term, match[term] ** 2 / energy[term]

    excess = np.sqrt(max(press - squares, 0.0))
    for turn in range(first, stop):
        term = likeliest if turn == first else first if turn == likeliest else turn
        if energy[term] == 0:
            continue
        # The squared error falls by `gain`; the triangle inequality bounds PRESS's excess over it.
        gain = match[term] ** 2 / energy[term]
        bound = squares - gain + max(excess - np.sqrt(gain * inflation), 0.0) ** 2
        # While the best so far would end the pass, only a term that carries it on matters.
        if bound <= (press - threshold if abs(least - press) < threshold else least):
            trial = _try(products, samples, size, term)
            if trial < least:
                best, least = term, trial
        elif term == likeliest:
            break  # The bound only grows as the gain shrinks.
    return _Step(press, inflation, best, least)


@kernel_part
def _extend(products: _Products, size: int, term: int, n_terms: int) -> None:
    """Add a term to the model of this size."""
    factor, energy, match = products.factor, products.energy, products.match
    scale = 1 / np.sqrt(energy[size, term])
    along = match[size, term] * scale
    for other in range(n_terms):
        product = products.gram[term, other]
        for earlier in range(size):
            product -= factor[earlier, term] * factor[earlier, other]
        factor[size, other] = component = product * scale
        spent = other == term or energy[size, other] == 0
        energy[size + 1, other] = 0 if spent else energy[size, other] - component**2
        match[size + 1, other] = match[size, other] - component * along
    products.order[size] = term
    products.squares[size + 1] = products.squares[size] - along**2


@kernel_part
def _try(products: _Products, samples: _Samples, size: int, term: int) -> float:
    """PRESS with this term added to the model of this size."""
    _catch_up(products, samples, size)
    recipe, along = _recipe(products, samples, size, term)
    residual, slack = samples.residual[size], samples.slack[size]
    press = 0.0
    for row in range(residual.size):
        unit = _unit(recipe, row)
        press += ((residual[row] - along * unit) / (slack[row] - unit**2)) ** 2
    return press


@kernel_part
def _catch_up(products: _Products, samples: _Samples, size: int) -> None:
    """Bring the samples up to date with the model of this size."""
    for smaller in range(1, size):
        if samples.built[smaller] != products.order[smaller]:
            _advance(products, samples, smaller)
            samples.built[smaller], samples.built[smaller + 1] = products.order[smaller], -1


@kernel_part
def _advance(products: _Products, samples: _Samples, size: int) -> None:
    """Take the samples from the model of this size to the next."""
    recipe, along = _recipe(products, samples, size, products.order[size])
    units, residual, slack = samples.unit[size], samples.residual[size], samples.slack[size]
    next_residual, next_slack = samples.residual[size + 1], samples.slack[size + 1]
    press = eighth_powers = 0.0
    for row in range(residual.size):
        unit = _unit(recipe, row)
        left, free = residual[row] - along * unit, slack[row] - unit**2
        units[row], next_residual[row], next_slack[row] = unit, left, free
        weight = 1 / free**2
        press += weight * left**2
        eighth_powers += (weight - 1) ** 8
    # Unlike a maximum, the eighth norm vectorises, and it is never smaller.
    samples.press[size + 1], samples.inflation[size + 1] = press, eighth_powers**0.125


@kernel_part
def _recipe(products: _Products, samples: _Samples, size: int, term: int) -> tuple[_Recipe, float]:
    """How to make the term's unit vector, and the residual's component along it."""
    scale = 1 / np.sqrt(products.energy[size, term])
    column = samples.columns[term]
    if size > 3:
        # The bias needs no row of its own, so this one is spare.
        vectors.copy(column, samples.unit[0])
        column = samples.unit[0]
        for earlier in range(3, size):
            vectors.subtract(column, products.factor[earlier, term], samples.unit[earlier])
    one, a = (samples.unit[1], products.factor[1, term]) if size > 1 else (column, 0.0)
    two, b = (samples.unit[2], products.factor[2, term]) if size > 2 else (column, 0.0)
    mean = products.gram[0, term] / column.size
    recipe = _Recipe(column, scale, one, -a * scale, two, -b * scale, -mean * scale)
    return recipe, products.match[size, term] * scale


@kernel_part
def _unit(recipe: _Recipe, row: int) -> float:
    first, a, second, b, third, c, offset = recipe
    return float(offset + a * first[row] + b * second[row] + c * third[row])


@kernel_part
def _mark(mask: Bools, terms: Ints) -> None:
    for term in range(mask.size):
        mask[term] = False
    for term in terms:
        mask[term] = True
