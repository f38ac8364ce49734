"""Iterative forward regression: one PRESS pass from each start term, and the least BIC wins.

A pass ends before the first term that moves PRESS by less than a threshold. Without one, it runs to
the end and is cut where PRESS is least.

The terms are lagged bands of a signal whose mean is 0. Filters on the FFT are circular, so two such
terms' inner product over the whole window follows from the few bins that they share. Only the
dropped rows have to be taken off one by one.
"""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from streampac.arrays import Floats, Ints
from streampac.kernels import copy, dot, kernel, kernel_part, subtract
from streampac.narx.filters import Bands
from streampac.narx.passes import GIVE_UP, Models, Pass, Singles, Terms, new_terms, walk

_MEMO_SLOTS = 1024
_PRESS, _MSE, _SCORE, _BIAS = range(4)
"""The first columns of a result. The candidates' coefficients follow."""


class Fits(NamedTuple):
    """One row for each problem."""

    press: Floats
    """NaN where inner products were too coarse, so that `best_fit` must decide."""
    mse: Floats
    coefficients: Floats
    """The bias's, and then each candidate's: exactly 0 for one that was not chosen."""


class Fit(NamedTuple):
    press: float
    mse: float
    coefficients: list[float]


class Lags:
    """The lagged copies of some bands, which are only made where a regression needs them."""

    def __init__(self, bands: Bands) -> None:
        self._bands, n_samples = bands, bands.samples.shape[1]
        self._cosines = np.cos(2 * np.pi / n_samples * np.arange(n_samples))
        self.rms: Floats = np.sqrt(np.einsum("ij,ij->i", bands.sizes, bands.sizes) / n_samples)
        self._values = np.empty(bands.samples.shape, np.float32)
        per_rms = 1 / np.where(self.rms > 0, self.rms, 1)
        np.multiply(bands.samples, per_rms[:, None], out=self._values, casting="same_kind")

    def scan(self, bands: Sequence[int], n_lags: Sequence[int], threshold: float) -> Fits:
        """The best model from the lags, from 1 up, of the first band and each of the others.

        As many samples are dropped as the longest lag of all.
        """
        edges, n_dropped = np.array([0, *accumulate(n_lags, initial=1)]), max(n_lags)
        terms = new_terms(1 + n_lags[0] + max(n_lags[1:]), edges[-1], self._values.ravel())
        used = np.array([0, *bands])
        _describe(self._bands, self._cosines, self.rms, used, edges, n_dropped, terms)
        results = _search(terms, edges[2:], self._cosines.size - n_dropped, threshold)[1:]
        return Fits(results[:, _PRESS], results[:, _MSE], results[:, _BIAS:])

    def columns(self, bands: list[int], factors: Ints, n_dropped: int) -> Floats:
        """The signal and then each term, at each sample that is not dropped.

        `factors` has shape (terms, 2, 2): each of a term's two is a place in `bands`, and a lag.
        A lag of 0 makes the second factor 1.
        """
        columns = np.empty((len(factors) + 1, self._cosines.size - n_dropped))
        _multiply(self._bands.samples, np.array(bands), factors, columns)
        return columns


def best_fit(columns: Floats, threshold: float = 0.0) -> Fit:
    """The winning pass. `columns` holds the output and then the candidates, and is overwritten."""
    n_terms, n_rows = columns.shape
    terms = new_terms(n_terms, n_terms, np.empty(columns.size, np.float32))
    _summarise(columns, terms)
    (result,) = _search(terms, np.array([n_terms]), n_rows, threshold).tolist()
    if math.isnan(result[_PRESS]):
        basis, coordinates = np.empty(columns.shape, np.float32), np.zeros((n_terms, n_terms))
        _factorise(columns, basis, coordinates)
        terms = terms._replace(basis=basis, coordinates=coordinates)
        (result,) = _search(terms, np.array([n_terms]), n_rows, threshold).tolist()
    return Fit(result[_PRESS], result[_MSE], result[_BIAS:])


def _search(terms: Terms, edges: Ints, n_rows: int, threshold: float) -> Floats:
    """Problems that share the terms before `edges[0]`, and add their own, up to each later edge.

    `terms.gram` has a column for every term, and is overwritten. Its rows are the shared terms, and
    then the own terms of the column's problem.
    """
    results = np.zeros((len(edges), _BIAS + len(terms.gram)))
    _search_each(terms, edges, n_rows, float(threshold) * n_rows, results)
    return results


@kernel
def _multiply(samples: Floats, bands: Ints, factors: Ints, columns: Floats) -> None:
    n_dropped = samples.shape[1] - columns.shape[1]
    copy(samples[0, n_dropped:], columns[0])
    for term in range(len(factors)):
        column, lag = columns[term + 1], factors[term, 1, 1]
        first = samples[bands[factors[term, 0, 0]], n_dropped - factors[term, 0, 1] :]
        second = samples[bands[factors[term, 1, 0]], n_dropped - lag :]
        for row in range(column.size):
            column[row] = first[row] * second[row] if lag else first[row]


@kernel
def _describe(
    bands: Bands,
    cosines: Floats,
    rms: Floats,
    used: Ints,
    edges: Ints,
    n_dropped: int,
    terms: Terms,
) -> None:
    """Fill in `terms`. Those between two `edges` are a block: the lags of one used band."""
    n_terms, n_rows = edges[-1], cosines.size - n_dropped
    gram, starts, scales, means = terms.gram, terms.starts, terms.scales, terms.means
    dropped, by_lag = np.empty((n_terms, n_dropped + 1)), np.empty(n_dropped + 1)
    for block in range(len(used)):
        band, first, count = used[block], edges[block], edges[block + 1] - edges[block]
        for term in range(first, first + count):
            lag, total = term - first + (block > 0), 0.0
            for row in range(n_dropped):
                dropped[term, row] = bands.samples[band, row - lag]
                total += dropped[term, row]
            dropped[term, n_dropped] = total / np.sqrt(n_rows)  # This one takes off the mean.
            starts[term] = band * cosines.size + n_dropped - lag
            scales[term], means[term] = rms[band], -total / n_rows
        for turn in range(3 if block > 1 else block + 1):
            other_block = turn if turn < 2 else block
            other_first, n_others = edges[other_block], edges[other_block + 1] - edges[other_block]
            n_lags = (count if count > n_others else n_others) + 1
            _correlate(bands, cosines, band, used[other_block], by_lag[:n_lags])
            for other in range(n_others):
                for term in range(count):
                    product = by_lag[abs(term + (block > 0) - other - (other_block > 0))]
                    for row in range(n_dropped + 1):
                        product -= dropped[first + term, row] * dropped[other_first + other, row]
                    gram[edges[turn] + other, first + term] = product
                    if block == 1:
                        gram[first + term, edges[turn] + other] = product


@kernel_part
def _correlate(bands: Bands, cosines: Floats, one: int, other: int, by_lag: Floats) -> None:
    """The inner product over the whole window. No filter shifts phase, so a lead is like a lag."""
    for lag in range(by_lag.size):
        by_lag[lag] = 0.0
    for shared in range(bands.spans[one, 0], bands.spans[one, 1]):
        power, angle = bands.sizes[one, shared] * bands.sizes[other, shared], 0
        for lag in range(by_lag.size if power else 0):
            by_lag[lag] += power * cosines[angle]
            angle += shared if angle + shared < cosines.size else shared - cosines.size


@kernel
def _summarise(columns: Floats, terms: Terms) -> None:
    """Fill in `terms`. The columns lose their means."""
    n_terms, n_rows = columns.shape
    for term in range(n_terms):
        column, singles, total = columns[term], terms.values[term * n_rows :], 0.0
        for row in range(n_rows):
            total += column[row]
        scale, mean = np.sqrt(dot(column, column)), total / n_rows
        terms.starts[term], terms.scales[term], terms.means[term] = term * n_rows, scale, mean
        for row in range(n_rows):
            singles[row] = column[row] * (1 / scale)
            column[row] -= mean
        for other in range(term + 1):
            terms.gram[term, other] = terms.gram[other, term] = dot(column, columns[other])


@kernel
def _factorise(columns: Floats, basis: Singles, coordinates: Floats) -> None:
    """Modified Gram-Schmidt, in place. The output comes last."""
    for turn in range(len(columns)):
        column = columns[(turn + 1) % len(columns)]
        length = np.sqrt(dot(column, column))
        coordinates[(turn + 1) % len(columns), turn], scale = length, 1 / length if length else 0.0
        for row in range(column.size):
            basis[turn, row] = column[row] * scale
        for later in range(turn + 2, len(columns) + 1):
            other = later % len(columns)
            coordinates[other, turn] = dot(columns[other], column) * scale
            subtract(columns[other], coordinates[other, turn] * scale, column)


@kernel
def _search_each(terms: Terms, edges: Ints, n_rows: int, threshold: float, results: Floats) -> None:
    """Fill in the results. The first is that of the shared terms alone.

    A later problem takes it for the passes that start from those, unless its own terms might enter.
    """
    n_shared, (most_terms, width) = edges[0], terms.gram.shape
    rows = np.empty((3, most_terms + 2, n_rows), np.float32)
    by_term, by_size = np.empty((3, most_terms + 1, width)), np.empty((2, most_terms + 1, 3))
    indices, might_enter = np.empty((3, most_terms + 1), np.int64), np.empty(width, np.int64)
    models = Models(rows[0], rows[1], rows[2])
    state = Pass(
        threshold=threshold,
        n_rows=n_rows,
        n_shared=n_shared,
        places=indices[0],
        memo_keys=np.empty(_MEMO_SLOTS, np.int64),
        memo=np.empty((_MEMO_SLOTS, 5)),
        left=np.empty(terms.coordinates.shape),
        weights=np.empty(most_terms + 2),
        penalties=np.empty(most_terms + 1),
        order=indices[1],
        built=indices[2],
        sums=by_size[0],
        steps=by_size[1],
        factor=by_term[0],
        energy=by_term[1],
        match=by_term[2],
    )
    _begin(state, terms, models, edges, might_enter)
    floor = terms.coordinates[0, -1] ** 2 if len(terms.basis) else 0.0
    for problem in range(len(edges)):
        first_start, n_terms, result = 1, n_shared, results[problem]
        result[_SCORE] = np.inf
        if problem:
            n_terms = width = n_shared + edges[problem] - edges[problem - 1]
            if not _load(state, terms.gram, edges[problem - 1], n_terms, might_enter):
                first_start = n_shared
                copy(results[0], result)
        for start in range(first_start, n_terms):
            if state.energy[0, start] == 0:
                continue
            size = walk(state, terms, models, start, n_terms, width, floor, result[_SCORE])
            if n_terms < width:
                _note_entrants(state, size, might_enter)
            if size == GIVE_UP:
                result[_PRESS] = np.nan
                break
            if not (threshold or len(terms.basis)):
                floor = state.energy[n_terms - 1, 0]  # The first pass has been through all terms.
            if size and state.energy[size, 0] * state.penalties[size] < result[_SCORE]:
                _record(state, terms.means, size, result)


@kernel_part
def _begin(state: Pass, terms: Terms, models: Models, edges: Ints, might_enter: Ints) -> None:
    """Start from the bias alone, with nothing remembered."""
    for size in range(state.penalties.size):
        state.penalties[size] = np.exp(np.log(state.n_rows) * size / state.n_rows)
        state.energy[size, 0] = 0.0  # A floor, if no pass gets this far
    first = 0
    for stop in edges:
        for term in range(first, stop):
            row = term - first + (state.n_shared if first else 0)
            state.energy[0, term], state.match[0, term] = terms.gram[row, term], terms.gram[0, term]
            might_enter[term] = 0
        first = stop
    for term in range(state.n_shared):
        state.places[term] = term
    for slot in range(_MEMO_SLOTS):
        state.memo_keys[slot] = 0
    mean, state.built[0] = terms.means[0] / terms.scales[0], 0
    for row in range(state.n_rows):
        models.residual[0, row] = terms.values[terms.starts[0] :][row] - mean
        models.leverage[0, row] = 1 / state.n_rows


@kernel_part
def _note_entrants(state: Pass, size: int, might_enter: Ints) -> None:
    """Mark the own terms that had a chance at any step of this pass of the shared ones."""
    for term in range(state.n_shared, might_enter.size):
        might_enter[term] |= size == GIVE_UP
        for smaller in range(1, size + 1):
            needed = state.steps[smaller, 1] * state.energy[smaller, term]
            might_enter[term] |= state.match[smaller, term] ** 2 >= needed


@kernel_part
def _load(state: Pass, gram: Floats, first: int, n_terms: int, might_enter: Ints) -> int:
    """Put a problem's own terms behind the shared. Returns whether they may change their passes."""
    is_close = 0
    for term in range(state.n_shared, n_terms):
        state.places[term] = place = first + term - state.n_shared
        for other in range(n_terms):
            gram[other, term] = gram[other, place]
        state.energy[0, term], state.match[0, term] = gram[term, term], gram[0, term]
        is_close |= might_enter[place]
    for term in range(state.n_shared, n_terms):
        for other in range(state.n_shared):
            gram[term, other] = gram[other, term]
    return is_close


@kernel_part
def _record(state: Pass, means: Floats, size: int, result: Floats) -> None:
    """The model of the pass's first `size` terms, with its coefficients by back-substitution."""
    squares, coefficients = state.energy[size, 0], result[_BIAS:]
    result[_PRESS], result[_MSE] = state.steps[size, 0] / state.n_rows, squares / state.n_rows
    result[_SCORE] = squares * state.penalties[size]
    for term in range(coefficients.size):
        coefficients[term] = 0.0 if term else means[0]
    for step in range(size - 1, -1, -1):
        term, rest = state.order[step], state.factor[step, 0]
        for later in range(step + 1, size):
            rest -= state.factor[step, state.order[later]] * coefficients[state.order[later]]
        coefficients[term] = rest / np.sqrt(state.energy[step, term])
        coefficients[0] -= coefficients[term] * means[state.places[term]]
