"""Iterative forward regression: one PRESS pass from each start term, and the least BIC wins.

The candidates are first reduced to their coordinates in an orthonormal basis (QR). The passes run
on those short vectors, which give each candidate's squared error and how to orthogonalise it. Only
PRESS needs the samples, so a candidate's are brought up to date only when it has a chance to win.
"""

from typing import NamedTuple

import numpy as np

from streampac.arrays import Floats, Ints
from streampac.narx import vectors
from streampac.narx.jit import kernel, kernel_part

_DEPENDENT = 1e-24
"""A candidate with less than this share of its energy left lies in the span of those chosen."""


def best_terms(candidates: Floats, output: Floats, threshold: float = 0.0) -> Ints:
    """The rows of `candidates`, of shape (terms, samples), that the winning pass holds, ascending.

    Every model also has a bias. A pass ends before the first term that moves PRESS by less than
    `threshold`; without one, it runs to the end and is cut where PRESS is least.
    """
    n_terms, n_rows = candidates.shape
    entered = np.full((n_terms, n_terms), n_terms + 1)
    press, squares = np.full((2, n_terms, n_terms + 1), np.inf)
    _walk_each(_centre(candidates, output), float(threshold) * n_rows, entered, press, squares)
    sizes = (press < np.inf).sum(axis=1) if threshold else press.argmin(axis=1)
    bic = n_rows * np.log(squares[np.arange(n_terms), sizes]) + sizes * np.log(n_rows)
    winner = bic.argmin()
    return np.flatnonzero(entered[winner] <= sizes[winner])


class _Pass(NamedTuple):
    """Working memory. In the first four arrays the output follows the candidates, as one more."""

    centred: Floats
    coordinates: Floats
    """What is left of each, orthogonal to the chosen terms."""
    columns: Floats
    """The same in samples, but only as far as `level`."""
    level: Ints
    """How many of the chosen terms have been taken out of each column."""
    floor: Floats
    """The energy at or below which a candidate is out: it is dependent, or chosen already."""
    gain: Floats
    """How far each candidate would lower the squared error; negative if it is out."""
    order: Ints
    shares: Floats
    """By step: how much of the chosen term is taken out of each of the others."""
    slack: Floats
    """Each row's 1 - leverage."""


@kernel
def _centre(candidates: Floats, output: Floats) -> Floats:
    """The candidates and then the output, with the bias taken out of each."""
    centred = np.empty((len(candidates) + 1, output.size))
    for term in range(len(candidates)):
        _subtract_mean(candidates[term], centred[term])
    _subtract_mean(output, centred[-1])
    return centred


@kernel
def _walk_each(
    centred: Floats, threshold: float, entered: Ints, press: Floats, squares: Floats
) -> None:
    """Fill in the course of every pass, one row for each start term.

    `entered` holds, by term, the model's size when it came in. `press` and `squares`, which are
    sums over the samples, go by size.
    """
    n_terms, n_rows = len(centred) - 1, centred.shape[1]
    triangle = np.zeros((n_terms + 1, n_terms + 1))
    state = _Pass(
        centred=centred,
        coordinates=np.empty(triangle.shape),
        columns=np.empty(centred.shape),
        level=np.empty(n_terms + 1, np.int64),
        floor=np.empty(n_terms + 1),
        gain=np.empty(n_terms),
        order=np.empty(n_terms, np.int64),
        shares=np.empty(triangle.shape),
        slack=np.empty(n_rows),
    )
    _factorise(centred, state.columns, triangle)
    for start in range(n_terms):
        _begin(state, triangle)
        term, least = (start if state.floor[start] > 0 else -1), _try(state, 0, start)
        for size in range(1, n_terms + 1):
            if term < 0 or abs(least - press[start, size - 1]) < threshold:
                break
            entered[start, term], press[start, size] = size, least
            squares[start, size] = _add(state, size - 1, term)
            if _join(entered, press, squares, start, size):
                break
            term, least = _best_next(state, size, squares[start, size])


@kernel_part
def _factorise(centred: Floats, columns: Floats, triangle: Floats) -> None:
    """Modified Gram-Schmidt: each row of `triangle` becomes one column's coordinates."""
    for term in range(len(centred)):
        column = columns[term]
        vectors.copy(centred[term], column)
        for earlier in range(term):
            length = triangle[earlier, earlier]
            if length > 0:
                triangle[term, earlier] = vectors.dot(column, columns[earlier]) / length
                vectors.subtract(column, triangle[term, earlier] / length, columns[earlier])
        triangle[term, term] = np.sqrt(vectors.dot(column, column))


@kernel_part
def _begin(state: _Pass, triangle: Floats) -> None:
    for term in range(len(triangle)):
        vectors.copy(triangle[term], state.coordinates[term])
        state.level[term], state.floor[term] = (
            0,
            _DEPENDENT * vectors.dot(triangle[term], triangle[term]),
        )
    for row in range(state.slack.size):
        state.slack[row] = 1 - 1 / state.slack.size


@kernel_part
def _add(state: _Pass, step: int, term: int) -> float:
    """Choose a candidate that has just been tried. Returns the squared error that is left."""
    chosen = state.coordinates[term]
    per_energy = 1 / vectors.dot(chosen, chosen)
    state.order[step], state.floor[term] = term, np.inf
    for other in range(len(state.coordinates)):
        if state.floor[other] < np.inf:
            share = vectors.dot(state.coordinates[other], chosen) * per_energy
            state.shares[step, other] = share
            vectors.subtract(state.coordinates[other], share, chosen)
    _subtract_squares(state.slack, per_energy, state.columns[term])
    return vectors.dot(state.coordinates[-1], state.coordinates[-1])


@kernel_part
def _best_next(state: _Pass, size: int, squares: float) -> tuple[int, float]:
    """The candidate that gives the least PRESS, or -1 if none is left, and that PRESS."""
    gain = state.gain
    for term in range(gain.size):
        left = state.coordinates[term]
        energy = vectors.dot(left, left)
        is_out = energy <= state.floor[term]
        gain[term] = -1.0 if is_out else vectors.dot(left, state.coordinates[-1]) ** 2 / energy
    best, least = -1, np.inf
    while True:
        term = 0
        for other in range(gain.size):
            term = other if gain[other] > gain[term] else term
        # Leaving a row out never shrinks its error, so PRESS is above the squared error.
        if gain[term] < 0 or squares - gain[term] > least:
            return best, least
        gain[term], trial = -1.0, _try(state, size, term)
        if trial < least:
            best, least = term, trial


@kernel_part
def _try(state: _Pass, size: int, term: int) -> float:
    """PRESS with this term added."""
    left = state.coordinates[term]
    per_energy = 1 / vectors.dot(left, left)
    weight = vectors.dot(left, state.coordinates[-1]) * per_energy
    _catch_up(state, size, term)
    _catch_up(state, size, state.gain.size)
    column, residual, slack, press = state.columns[term], state.columns[-1], state.slack, 0.0
    for row in range(slack.size):
        error = residual[row] - weight * column[row]
        press += (error / (slack[row] - per_energy * column[row] ** 2)) ** 2
    return press


@kernel_part
def _catch_up(state: _Pass, size: int, term: int) -> None:
    """Take the first `size` chosen terms out of this term's samples."""
    column = state.columns[term]
    if state.level[term] == 0:
        vectors.copy(state.centred[term], column)
    for step in range(state.level[term], size):
        vectors.subtract(column, state.shares[step, term], state.columns[state.order[step]])
    state.level[term] = size


@kernel_part
def _join(entered: Ints, press: Floats, squares: Floats, start: int, size: int) -> bool:
    """An earlier pass that held the same terms went on as this one would: copy the rest of it."""
    mine = entered[start]
    for earlier in range(start):
        theirs, shared = entered[earlier], 0
        for term in range(mine.size):
            shared += mine[term] <= size and theirs[term] <= size
        if shared == size:
            for term in range(mine.size):
                if mine[term] > size:
                    mine[term] = theirs[term]
            vectors.copy(press[earlier, size:], press[start, size:])
            vectors.copy(squares[earlier, size:], squares[start, size:])
            return True
    return False


@kernel_part
def _subtract_squares(values: Floats, share: float, other: Floats) -> None:
    for row in range(values.size):
        values[row] -= share * other[row] ** 2


@kernel_part
def _subtract_mean(source: Floats, target: Floats) -> None:
    total = 0.0
    for row in range(source.size):
        total += source[row]
    for row in range(source.size):
        target[row] = source[row] - total / source.size
