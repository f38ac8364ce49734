"""Forward selection of regression terms by PRESS, the mean squared leave-one-out error.

A pass adds one candidate at a time, and keeps the others orthogonal to those chosen (modified
Gram-Schmidt). A row's leave-one-out error is its residual divided by its slack, 1 - leverage.
"""

from typing import NamedTuple

import numpy as np

from streampac.arrays import Floats, Ints
from streampac.kernels import kernel, kernel_part
from streampac.narx import vectors

_DEPENDENT = 1e-20
"""A candidate with less than this share of its energy left lies in the span of those chosen."""


class SelectedTerms(NamedTuple):
    """One row for each problem."""

    coefficients: Floats
    """Shape (problems, candidates); exactly 0 for a candidate that was not chosen."""
    press: Floats
    mse: Floats


def select_terms(candidates: Floats, outputs: Floats, n_forced: int = 0) -> SelectedTerms:
    """Fit each problem by one pass, run to the end and cut where PRESS is least.

    `candidates` has shape (problems, candidates, rows) and `outputs` (problems, rows). The first
    `n_forced` candidates are always chosen, unless they are zero or depend on earlier ones. No
    bias is added. The choice does not depend on the scale of any candidate.
    """
    n_problems, n_candidates, n_rows = candidates.shape
    if outputs.shape != (n_problems, n_rows) or n_forced > n_candidates:
        raise ValueError(f"{outputs.shape} outputs or {n_forced=} do not fit {candidates.shape}")
    return SelectedTerms(*_select_each(_plain(candidates), _plain(outputs), n_forced))


class _Pass(NamedTuple):
    """The working memory of a pass. `order`, `mixing`, `press` and `mse` go by step."""

    columns: Floats
    """What is left of each candidate, orthogonal to the chosen ones."""
    energy: Floats
    """Each column's sum of squares."""
    match: Floats
    """Each column's inner product with the residual."""
    floor: Floats
    """The energy at or below which a candidate is out: it is dependent, or chosen already."""
    residual: Floats
    slack: Floats
    order: Ints
    mixing: Floats
    """How much of the step's column was taken out of each candidate."""
    press: Floats
    """After 0, 1, 2, ... steps, like `mse`."""
    mse: Floats


def _plain(array: Floats) -> Floats:
    """The one kind of array that the kernels are compiled for."""
    plain = np.ascontiguousarray(array, np.float64)
    return plain if plain.flags.writeable else plain.copy()


@kernel
def _select_each(
    candidates: Floats, outputs: Floats, n_forced: int
) -> tuple[Floats, Floats, Floats]:
    n_problems, n_candidates, n_rows = candidates.shape
    state = _new_pass(n_candidates, n_rows)
    coefficients = np.zeros((n_problems, n_candidates))
    press, mse = np.empty(n_problems), np.empty(n_problems)
    for problem in range(n_problems):
        _begin(state, candidates[problem], outputs[problem])
        size = 0
        for term in range(n_forced):
            if state.energy[term] > state.floor[term]:
                size = _add(state, size, term)
        kept = size
        term = _best_next(state, size)
        while term >= 0:
            size = _add(state, size, term)
            if state.press[size] < state.press[kept]:
                kept = size
            term = _best_next(state, size)
        press[problem], mse[problem] = state.press[kept], state.mse[kept]
        _solve(state, kept, coefficients[problem])
    return coefficients, press, mse


@kernel
def _new_pass(n_candidates: int, n_rows: int) -> _Pass:
    return _Pass(
        columns=np.empty((n_candidates, n_rows)),
        energy=np.empty(n_candidates),
        match=np.empty(n_candidates),
        floor=np.empty(n_candidates),
        residual=np.empty(n_rows),
        slack=np.empty(n_rows),
        order=np.empty(n_candidates, np.int64),
        mixing=np.empty((n_candidates, n_candidates)),
        press=np.empty(n_candidates + 1),
        mse=np.empty(n_candidates + 1),
    )


@kernel_part
def _begin(state: _Pass, candidates: Floats, output: Floats) -> None:
    for term in range(len(candidates)):
        vectors.copy(candidates[term], state.columns[term])
        state.energy[term] = vectors.dot(candidates[term], candidates[term])
        state.match[term] = vectors.dot(candidates[term], output)
        state.floor[term] = _DEPENDENT * state.energy[term]
    for row in range(output.size):
        state.residual[row], state.slack[row] = output[row], 1.0
    state.press[0] = state.mse[0] = vectors.dot(output, output) / output.size


@kernel_part
def _best_next(state: _Pass, size: int) -> int:
    """The candidate that gives the least PRESS, or -1 if none is left."""
    residual, slack = state.residual, state.slack
    best, least = -1, np.inf
    for term in range(state.energy.size):
        if state.energy[term] <= state.floor[term]:
            continue
        column, per_energy = state.columns[term], 1 / state.energy[term]
        weight = state.match[term] * per_energy
        if state.mse[size] * residual.size - weight * state.match[term] > least:
            continue  # Leaving a row out never shrinks its error, so this one cannot win.
        total = 0.0
        for row in range(residual.size):
            error = residual[row] - weight * column[row]
            total += (error / (slack[row] - per_energy * column[row] ** 2)) ** 2
        if total < least:
            best, least = term, total
    return best


@kernel_part
def _add(state: _Pass, size: int, term: int) -> int:
    """Choose a candidate, and take it out of the residual and the others. Returns the new size."""
    chosen, residual, slack = state.columns[term], state.residual, state.slack
    per_energy = 1 / state.energy[term]
    weight = state.match[term] * per_energy
    squares = left_out = 0.0
    for row in range(residual.size):
        residual[row] -= weight * chosen[row]
        slack[row] -= per_energy * chosen[row] ** 2
        squares += residual[row] ** 2
        left_out += (residual[row] / slack[row]) ** 2
    state.order[size], state.floor[term] = term, np.inf
    state.mse[size + 1], state.press[size + 1] = squares / residual.size, left_out / residual.size

    for other in range(state.energy.size):
        if state.energy[other] <= state.floor[other]:
            continue
        column = state.columns[other]
        state.mixing[size, other] = share = vectors.dot(column, chosen) * per_energy
        state.energy[other], state.match[other] = _take_out(column, share, chosen, residual)
    return size + 1


@kernel_part
def _take_out(
    column: Floats, share: float, chosen: Floats, residual: Floats
) -> tuple[float, float]:
    """Subtract a share of `chosen` from `column`, and return its new energy and match."""
    energy = match = 0.0
    for row in range(column.size):
        left = column[row] - share * chosen[row]
        column[row] = left
        energy += left**2
        match += left * residual[row]
    return energy, match


@kernel_part
def _solve(state: _Pass, size: int, coefficients: Floats) -> None:
    """Back-substitute, from the orthogonal columns to the first `size` chosen candidates."""
    for step in range(size - 1, -1, -1):
        term = state.order[step]
        coefficients[term] = state.match[term] / state.energy[term]
        for later in state.order[step + 1 : size]:
            coefficients[term] -= state.mixing[step, later] * coefficients[later]
