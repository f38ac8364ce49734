"""The closed-form scan: which pairs of the grid are worth a model.

The fast range is cut into cells of 1 Hz. Coupling may sit on one carrier or be spread thinly over
tens of Hz, so cells are pooled at several widths, and each pool's envelope is tested against each
slow band. A pair is shortlisted if a pool around it is significant over the whole grid, and the
pair carries its share of that pool's coupling.

A row of the grid is one slow frequency, and a column is one fast frequency. A lag is a distance in
bins between a carrier and its sideband, which is also a bin of the envelope's spectrum.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from streampac.arrays import Bools, Complexes, Floats, Ints
from streampac.coupling.decision import along, is_empty, is_one_sided
from streampac.coupling.sidebands import (
    cell_edges,
    cell_means,
    chance_variance,
    flattening,
    summed_envelopes,
)
from streampac.coupling.significance import critical_ratios, f_ratios, slow_band, white_factor
from streampac.kernels import energy, inner, kernel, kernel_part, magnitude, squared, subtract
from streampac.settings import Plan

_POOL_HALF_WIDTHS_HZ = (0, 2, 7, 20)
"""Each pool is about three times as wide as the last, so a band of any width fills over half of
one, or one holds over half of it. More widths cost time and a stricter level; fewer lose power."""
_MARGIN_HZ = 2
"""Beyond the grid's ends: the second pool's half width, so that it is whole in every column."""
_LOCAL_LEVEL = 0.01
"""The p that one of the two narrowest pools must reach where only a wide one is significant. Lower
empties the map of a broad, shallow rhythm; higher spreads a narrow one over its whole pool."""
_LEAST_SHARE = 1 / 3
"""Of the coupling in the strongest cell of its pool, and in the strongest neighbouring row. Lower
lists cells that hold only noise; higher thins a broad rhythm to its luckiest cells."""
_LEAKAGE = 0.02
"""A cell with less than this share of a near one's coupling may have it by leakage. Lower lists
the taper's side lobes around a clean tone; higher drops a weak carrier beside a strong one."""

Shortlist: TypeAlias = NDArray[np.void]
_PAIR = np.dtype(
    [
        ("row", np.int64),
        ("column", np.int64),
        ("low", np.int64),  # Start and stop bin of the narrowest significant pool.
        ("high", np.int64),
        ("direction", np.complex128),  # That pool's coupling, as a phasor of length 1.
        ("one_sided", np.bool_),  # By the sidebands along it, over the cell and its neighbours.
    ],
    align=True,
)


class Layout(NamedTuple):
    """Where the grid lies in a spectrum. Cells count from 0 Hz."""

    bin_hz: float
    top_hz: int
    """How far up the spectrum must reach."""
    weights: Floats
    """Of each bin as a carrier."""
    edges: Ints
    cell_weights: Floats
    cell_lags: Ints
    """As `chance_variance` takes them."""
    pooled_edges: Ints
    """The `edges` up to the highest pool, with the cells below the lowest made empty."""
    bands: Ints
    """Each row's `slow_band`."""
    rivals: Bools
    """For each row, the rows that the same rhythm may leak into."""
    reaches: Ints
    """For each row, how many cells to each side can be summed without another carrier's."""
    apart: Bools
    """The pairs whose lower sideband clears the slow band."""
    column_cells: Ints
    pools: Ints
    """Each pool's first and last cell."""
    column_pools: Ints
    """For each width and column, the pool that is centred nearest."""
    critical: Floats
    """For each width and row, the F ratio that is significant over the whole grid."""
    local: Floats
    """For each row, the ratio of `_LOCAL_LEVEL`."""


def lay_out(plan: Plan) -> Layout:
    """The plan's grid, for `scan`."""
    bin_hz = 1 / plan.window_s
    slow_hz, fast_hz = np.array(plan.slow_hz), np.array(plan.fast_hz)
    half_hz = max(plan.settings.slow_bandwidth / 2, bin_hz)
    bands = np.array([slow_band(f - half_hz, f + half_hz, plan.window_s) for f in slow_hz])
    n_lags_hz = math.ceil(bands.max() * bin_hz) + 1

    column_cells = np.floor(fast_hz + 0.5).astype(np.int64)
    first = max(1, int(column_cells[0]) - _MARGIN_HZ)
    last = int(column_cells[-1]) + _MARGIN_HZ
    edges = cell_edges(last + n_lags_hz, plan.window_s)
    weights = flattening(np.arange(edges[-1]) * bin_hz)
    cell_weights = cell_means(weights, edges)
    cell_weights[:first] = cell_weights[last + 1 :] = 0  # No pool holds these.
    pools, column_pools = _lay_out_pools(column_cells, first, last)

    # Pools overlap, so they count as the tests that would tile the grid once at each width.
    slow_tiles = min(len(slow_hz), 1 + np.ptp(slow_hz) / (2 * half_hz))
    widths_hz = 2 * np.array(_POOL_HALF_WIDTHS_HZ) + 1
    fast_tiles = np.minimum(len(fast_hz), 1 + np.ptp(fast_hz) / widths_hz)
    levels = plan.settings.alpha / (len(widths_hz) * slow_tiles * fast_tiles)
    critical = np.array([critical_ratios(level, bands) for level in levels])
    return Layout(
        bin_hz=bin_hz,
        top_hz=last + n_lags_hz + 2,
        weights=weights,
        edges=edges,
        cell_weights=cell_weights,
        cell_lags=np.full(len(cell_weights), n_lags_hz),
        pooled_edges=edges[: last + 2].clip(edges[first]),
        bands=bands,
        rivals=np.abs(slow_hz - slow_hz[:, None]) <= 2 * half_hz + 1,
        reaches=np.round(slow_hz / 3).astype(np.int64),
        apart=fast_hz > 2 * slow_hz[:, None] + half_hz,
        column_cells=column_cells,
        pools=pools,
        column_pools=column_pools,
        critical=critical,
        local=critical_ratios(_LOCAL_LEVEL, bands),
    )


def _lay_out_pools(column_cells: Ints, first: int, last: int) -> tuple[Ints, Ints]:
    """Each pool's first and last cell, and for each width and column the pool centred nearest."""
    halves = np.array(_POOL_HALF_WIDTHS_HZ)[:, None]
    strides = np.maximum(halves // 2, 1)
    centres = (column_cells + strides // 2) // strides * strides
    ranges = np.stack([centres - halves, centres + halves], axis=-1).clip(first, last)
    pools, index = np.unique(ranges.reshape(-1, 2), axis=0, return_inverse=True)
    return np.ascontiguousarray(pools), index.reshape(centres.shape)


@kernel
def scan(bins: Complexes, grid: Layout) -> Shortlist:
    """The pairs of one channel that are worth a model, by row and then by column."""
    bins, bands = bins[: len(grid.weights)], grid.bands
    variance = chance_variance(bins, grid.edges, grid.cell_weights, grid.pools, grid.cell_lags)
    sums = summed_envelopes(bins, grid.weights, grid.pooled_edges, bands.max())
    ratios = f_ratios(sums, grid.pools, variance, bins, bands, grid.bin_hz)
    chosen = choose_pools(ratios, sums, variance, bins, grid)
    found = np.empty(grid.apart.size, dtype=_PAIR)
    return found[: _list_pairs(found, bins, chosen, summed_couplings(sums, bins, bands), grid)]


@kernel
def choose_pools(
    ratios: Floats, sums: Complexes, variance: Floats, bins: Complexes, grid: Layout
) -> Ints:
    """Each pair's narrowest significant pool, or -1.

    White's correction is costly and only lowers a ratio. So it is made when a ratio is first read,
    and only to one that would be significant at some width.
    """
    chosen, is_final = np.full(grid.apart.shape, -1), np.zeros(ratios.shape, dtype=np.bool_)
    waves, work = np.empty((2, len(sums)), np.complex128), np.empty(len(sums))
    column_pools, critical, local, apart = grid.column_pools, grid.critical, grid.local, grid.apart

    def reaches(row: int, pool: int, level: float, least: float) -> bool:
        if ratios[row, pool] >= max(level, least) and not is_final[row, pool]:
            cells, band, is_final[row, pool] = grid.pools[pool], grid.bands[row], True
            ratios[row, pool] /= white_factor(
                sums, cells, variance[:, pool], bins, band, grid.bin_hz, waves, work
            )
        return bool(ratios[row, pool] >= level)

    for row in range(len(chosen)):
        least = critical[:, row].min()
        for column in range(len(grid.column_cells)):
            # One of the pair's two narrowest pools must show the coupling, if only weakly.
            is_shown = False
            for width in range(2 if apart[row, column] else 0):
                is_shown = is_shown or reaches(row, column_pools[width, column], local[row], least)
            for width in range(len(column_pools) if is_shown else 0):
                if reaches(row, column_pools[width, column], critical[width, row], least):
                    chosen[row, column] = column_pools[width, column]
                    break
    return chosen


@kernel
def summed_couplings(sums: Complexes, bins: Complexes, bands: Ints) -> Complexes:
    """By row: how far the envelope of all cells below each follows the slow band, as a phasor."""
    couplings = np.zeros((len(bands), sums.shape[1]), dtype=np.complex128)
    for row in range(len(bands)):
        for k in range(bands[row, 0], bands[row, 1]):
            subtract(couplings[row], -bins[k].conjugate(), sums[k])
    return couplings


@kernel_part
def _list_pairs(
    found: Shortlist, bins: Complexes, chosen: Ints, couplings: Complexes, grid: Layout
) -> int:
    """Fill in the start of `found`, and return the number of pairs."""
    count = 0
    for row in range(chosen.shape[0]):
        for column in range(chosen.shape[1]):
            pool = chosen[row, column]
            if pool < 0:
                continue
            cell, reach, band = grid.column_cells[column], grid.reaches[row], grid.bands[row]
            first, stop = grid.pools[pool, 0], grid.pools[pool, 1] + 1
            if not _carries_share(couplings, grid.rivals[row], row, cell, reach, first, stop):
                continue
            low, high = grid.edges[first], grid.edges[stop]
            if is_empty(energy(bins[low:high]), stop - first, energy(bins[band[0] : low])):
                continue
            total = couplings[row, stop] - couplings[row, first]
            pair, direction = found[count], total * (1 / magnitude(total))
            pair["row"], pair["column"], pair["direction"] = row, column, direction
            pair["low"], pair["high"] = low, high
            start, end = max(cell - reach, 0), min(cell + reach + 1, couplings.shape[1] - 1)
            near = grid.pooled_edges[start], grid.pooled_edges[end]
            both = couplings[row, end] - couplings[row, start]
            pair["one_sided"] = _is_sideband(bins, grid.weights, *near, band, both, direction)
            count += 1
    return count


@kernel_part
def _carries_share(
    couplings: Complexes, rivals: Bools, row: int, cell: int, reach: int, first: int, stop: int
) -> bool:
    """Whether a cell has its share of its pool's coupling, and not just by leakage."""
    below, up_to = couplings[row], couplings[row, 1:]
    own, total = up_to[cell] - below[cell], below[stop] - below[first]
    strongest = rival = nearby = 0.0
    for other in range(first, stop):
        strongest = max(strongest, ((up_to[other] - below[other]) * total.conjugate()).real)
    for other in range(len(couplings)):
        if rivals[other]:
            rival = max(rival, squared(couplings[other, stop] - couplings[other, first]))
    for other in range(max(cell - 2 * reach, 0), min(cell + 2 * reach + 1, len(up_to))):
        nearby = max(nearby, squared(up_to[other] - below[other]))
    share = min((own * total.conjugate()).real / strongest, math.sqrt(squared(total) / rival))
    return bool(share >= _LEAST_SHARE and squared(own) >= _LEAKAGE**2 * nearby)


@kernel_part
def _is_sideband(
    bins: Complexes, weights: Floats, start: int, stop: int, band: Ints, both: complex, to: complex
) -> bool:
    """Whether the bins from `start` to `stop` are another carrier's sideband, and no carrier.

    `both` is the coupling of their two sidebands together, and each is taken along `to`.
    """
    upper, own, higher, deeper = 0j, 0.0, 0.0, 0.0
    slow, shift = bins[band[0] : band[1]], (band[0] + band[1] - 1) // 2
    for j in range(start, stop):
        own += weights[j] * squared(bins[j])
        higher += weights[j] * squared(bins[j + shift])
        deeper += weights[j] * squared(bins[max(j - shift, 0)])
        upper += weights[j] * bins[j].conjugate() * inner(bins[j + band[0] : j + band[1]], slow)
    return bool(is_one_sided(along(upper, to), along(both - upper, to), own, higher, deeper, 0.0))
