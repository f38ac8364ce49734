"""The scan's first step: which pools of carriers follow which slow bands beyond chance."""

import numpy as np

from streampac.arrays import Bools, Complexes, Floats, Ints
from streampac.coupling.sidebands import lay_out, sum_carriers
from streampac.coupling.significance import WORK_ROWS, f_ratios
from streampac.kernels import kernel, kernel_part
from streampac.narx import vectors


@kernel
def cell_sums(
    bins: Complexes, weights: Floats, edges: Ints, reaches: Ints, bands: Ints
) -> tuple[Complexes, Complexes, Complexes]:
    """What the scan needs of `sideband_sums`, which whole would be too large to stay in cache.

    That is each cell's envelope (upper plus lower) by lag; and by slow band and cell, how far that
    and the upper sum alone follow the band.
    """
    n_cells, n_lags = len(edges) - 1, reaches[-1]
    envelopes = np.empty((n_cells, n_lags), dtype=np.complex128)
    followed = np.empty((2, len(bands), n_cells), dtype=np.complex128)
    parts, sums = np.zeros((4, len(bins) + n_lags)), np.empty((4, n_lags))
    lay_out(bins, parts)
    for cell in range(n_cells):
        sum_carriers(parts, weights, edges[cell], edges[cell + 1], reaches, sums)
        for k in range(n_lags):
            envelopes[cell, k] = complex(sums[0, k] + sums[2, k], sums[1, k] - sums[3, k])
        _follow(sums, bins, bands, cell, followed)
    return envelopes, followed[0], followed[1]


@kernel_part
def _follow(sums: Floats, bins: Complexes, bands: Ints, cell: int, followed: Complexes) -> None:
    for row in range(len(bands)):
        upper = lower = 0j
        for k in range(np.uint32(bands[row, 0]), np.uint32(bands[row, 1])):
            upper += complex(sums[0, k], sums[1, k]) * bins[k].conjugate()
            lower += complex(sums[2, k], -sums[3, k]) * bins[k].conjugate()
        followed[0, row, cell], followed[1, row, cell] = upper + lower, upper


@kernel
def pool_ratios(
    envelopes: Complexes,
    pools: Ints,
    variance: Floats,
    bins: Complexes,
    bands: Ints,
    bin_hz: float,
    exact_from: Floats,
) -> Floats:
    """The `f_ratios` of each pool: the sum of the envelopes from its first to its last cell."""
    n_lags = envelopes.shape[1]
    envelope, work = np.empty(n_lags, dtype=np.complex128), np.empty((WORK_ROWS, 2 * n_lags))
    cells, total = envelopes.view(np.float64), envelope.view(np.float64)  # Real sums vectorise.
    ratios = np.empty((len(pools), len(bands)))
    for pool in range(len(pools)):
        _sum_rows(cells, pools[pool, 0], pools[pool, 1], total)
        f_ratios(envelope, variance[pool], bins, bands, bin_hz, exact_from, work, ratios[pool])
    return ratios


@kernel_part
def _sum_rows(values: Floats, first: int, last: int, total: Floats) -> None:
    """Four at a time, which saves most of the reading and writing of the total."""
    whole = last + 1 - (last - first) % 4
    vectors.copy(values[first], total)
    for row in range(first + 1, whole, 4):
        one, two, three, four = values[row], values[row + 1], values[row + 2], values[row + 3]
        for k in range(len(total)):
            total[k] += one[k] + two[k] + three[k] + four[k]
    for row in range(whole, last + 1):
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
