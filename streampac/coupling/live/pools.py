"""The scan's first step: which pools of carriers follow which slow bands beyond chance."""

import numpy as np

from streampac.arrays import Bools, Complexes, Floats, Ints
from streampac.coupling.significance import WORK_ROWS, f_ratios
from streampac.narx import vectors
from streampac.narx.jit import kernel, kernel_part


@kernel
def pool_ratios(
    upper: Complexes,
    lower: Complexes,
    pools: Ints,
    variance: Floats,
    bins: Complexes,
    bands: Ints,
    bin_hz: float,
    exact_from: Floats,
) -> Floats:
    """The `f_ratios` of each pool's envelope: upper plus lower, from its first to its last cell."""
    n_cells, n_lags = upper.shape
    both = np.empty((n_cells, n_lags), dtype=np.complex128)
    for cell in range(n_cells):
        for k in range(n_lags):
            both[cell, k] = upper[cell, k] + lower[cell, k]
    envelope, work = np.empty(n_lags, dtype=np.complex128), np.empty((WORK_ROWS, 2 * n_lags))
    cells, total = both.view(np.float64), envelope.view(np.float64)  # Real sums vectorise.
    ratios = np.empty((len(pools), len(bands)))
    for pool in range(len(pools)):
        _sum_rows(cells, pools[pool, 0], pools[pool, 1], total)
        f_ratios(envelope, variance[pool], bins, bands, bin_hz, exact_from, work, ratios[pool])
    return ratios


@kernel_part
def _sum_rows(values: Floats, first: int, last: int, total: Floats) -> None:
    vectors.copy(values[first], total)
    for row in range(first + 1, last + 1):
        vectors.subtract(total, -1.0, values[row])


@kernel
def supported_pairs(
    ratios: Floats, column_pools: Ints, critical: Floats, local: Floats, apart: Bools
) -> tuple[Ints, Ints, Ints]:
    """The row, the column and the narrowest significant pool of each pair that has one.

    One of its two narrowest pools must reach the row's `local` ratio too. `column_pools` is by
    width and column, and `critical` by width and row.
    """
    found, count = np.empty((3, apart.size), dtype=np.int64), 0
    for row in range(apart.shape[0]):
        for column in range(apart.shape[1]):
            near = max(ratios[column_pools[0, column], row], ratios[column_pools[1, column], row])
            if not (apart[row, column] and near >= local[row]):
                continue
            for width in range(len(column_pools)):
                pool = column_pools[width, column]
                if ratios[pool, row] >= critical[width, row]:
                    found[0, count], found[1, count], found[2, count] = row, column, pool
                    count += 1
                    break
    return found[0, :count], found[1, :count], found[2, :count]
