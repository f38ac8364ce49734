"""Lagged bands of a signal whose mean is 0, as terms for a regression.

Filters on the FFT are circular, so two lagged bands' inner product over the whole window follows
from the few bins that they share. Only the dropped rows have to be taken off one by one.
"""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from streampac.arrays import Floats, Ints
from streampac.kernels import copy, kernel, kernel_part
from streampac.narx.filters import Bands
from streampac.narx.iterative import Fits, best_fits
from streampac.narx.passes import Terms, new_terms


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
        return best_fits(terms, edges[2:], self._cosines.size - n_dropped, threshold)

    def columns(self, bands: list[int], factors: Ints, n_dropped: int) -> Floats:
        """The signal and then each term, at each sample that is not dropped.

        `factors` has shape (terms, 2, 2): each of a term's two is a place in `bands`, and a lag.
        A lag of 0 makes the second factor 1.
        """
        columns = np.empty((len(factors) + 1, self._cosines.size - n_dropped))
        _multiply(self._bands.samples, np.array(bands), factors, columns)
        return columns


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
