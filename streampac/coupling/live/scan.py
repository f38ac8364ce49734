"""The closed-form scan: which pairs of the grid are worth a model.

The fast range is cut into cells of 1 Hz. Coupling may sit on one carrier or be spread thinly over
tens of Hz, so cells are pooled at several widths, and each pool's envelope is tested against each
slow band. A pair is shortlisted if a pool around it is significant over the whole grid, and the
pair carries its share of that pool's coupling.

A row of the grid is one slow frequency, and a column is one fast frequency. A lag is a distance in
bins between a carrier and its sideband, which is also a bin of the envelope's spectrum.
"""

import math
from typing import NamedTuple

import numpy as np

from streampac.arrays import Bools, Complexes, Floats, Ints
from streampac.coupling.sidebands import (
    Cells,
    cell_powers,
    chance_variance,
    energy,
    flattening,
)
from streampac.coupling.verdicts.decision import is_empty, is_one_sided
from streampac.coupling.verdicts.significance import WORK_ROWS, critical_ratios, f_ratios, slow_band
from streampac.kernels import copy, kernel, kernel_part, sum_of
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
_VECTOR_LAGS = 16
"""The compiler's vector loops take this many lags at a step, and are slow on a remainder."""


class Shortlist(NamedTuple):
    """One entry for each pair, by channel, row and column."""

    channels: Ints
    rows: Ints
    columns: Ints
    pools: Ints
    """Start and stop bin of the narrowest significant pool."""
    directions: Complexes
    """That pool's coupling, as a phasor of length 1."""
    one_sided: Bools
    """By the sidebands along that direction, over the pair's cell and its neighbours."""


class Layout(NamedTuple):
    """Where the grid lies in a spectrum. Cells count from the first that the grid needs."""

    bin_hz: float
    weights: Floats
    """Of each bin as a carrier."""
    edges: Ints
    """Cell c holds the bins from `edges[c]` up to `edges[c + 1]`."""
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
    least_critical: Floats
    local: Floats
    """For each row, the ratio of `_LOCAL_LEVEL`."""


class Scanner:
    """Scans spectra of the plan's window length over the plan's grid."""

    def __init__(self, plan: Plan) -> None:
        bin_hz = 1 / plan.window_s
        slow_hz, fast_hz = np.array(plan.slow_hz), np.array(plan.fast_hz)
        half_hz = max(plan.settings.slow_bandwidth / 2, bin_hz)
        self.bands = np.array([slow_band(f - half_hz, f + half_hz, plan.window_s) for f in slow_hz])
        self.apart = fast_hz > 2 * slow_hz[:, None] + half_hz
        n_lags_hz = math.ceil(self.bands.max() * bin_hz) + 1

        column_cells = np.floor(fast_hz + 0.5).astype(np.int64)
        first = max(1, int(column_cells[0]) - _MARGIN_HZ)
        last = int(column_cells[-1]) + _MARGIN_HZ
        self.top_hz = last + n_lags_hz + 2
        self._cells = Cells.up_to(self.top_hz - 2, plan.window_s)
        weights = flattening(np.arange(self._cells.edges[-1]) * bin_hz)
        self._cell_weights = self._cells.means(weights)
        self._cell_lags = np.full(len(self._cell_weights), n_lags_hz)
        self._pools, column_pools = _lay_out_pools(column_cells, first, last)

        # Pools overlap, so they count as the tests that would tile the grid once at each width.
        slow_tiles = min(len(slow_hz), 1 + np.ptp(slow_hz) / (2 * half_hz))
        widths_hz = 2 * np.array(_POOL_HALF_WIDTHS_HZ) + 1
        fast_tiles = np.minimum(len(fast_hz), 1 + np.ptp(fast_hz) / widths_hz)
        levels = plan.settings.alpha / (len(widths_hz) * slow_tiles * fast_tiles)
        critical = np.array([critical_ratios(level, self.bands) for level in levels])
        self._layout = Layout(
            bin_hz=bin_hz,
            weights=weights,
            edges=self._cells.edges[first : last + 2],
            bands=self.bands,
            rivals=np.abs(slow_hz - slow_hz[:, None]) <= 2 * half_hz + 1,
            reaches=np.round(slow_hz / 3).astype(np.int64),
            apart=self.apart,
            column_cells=column_cells - first,
            pools=self._pools - first,
            column_pools=column_pools,
            critical=critical,
            least_critical=critical.min(axis=0),
            local=critical_ratios(_LOCAL_LEVEL, self.bands),
        )

    def __call__(self, bins: Complexes) -> Shortlist:
        """`bins` holds the spectra of a block of channels."""
        power = cell_powers(bins, self._cells.edges)
        variance = chance_variance(power, self._cell_weights, self._pools, self._cell_lags)
        places, pools, directions, one_sided = _scan(bins, variance, self._layout)
        return Shortlist(places[0], places[1], places[2], pools, directions, one_sided)


def _lay_out_pools(column_cells: Ints, first: int, last: int) -> tuple[Ints, Ints]:
    """Each pool's first and last cell, and for each width and column the pool centred nearest."""
    halves = np.array(_POOL_HALF_WIDTHS_HZ)[:, None]
    strides = np.maximum(halves // 2, 1)
    centres = (column_cells + strides // 2) // strides * strides
    ranges = np.stack([centres - halves, centres + halves], axis=-1).clip(first, last)
    pools, index = np.unique(ranges.reshape(-1, 2), axis=0, return_inverse=True)
    return np.ascontiguousarray(pools), index.reshape(centres.shape)


@kernel
def _scan(bins: Complexes, variance: Floats, grid: Layout) -> tuple[Ints, Ints, Complexes, Bools]:
    """The fields of the `Shortlist`, with its first three in one array."""
    most, count = len(bins) * grid.apart.size, 0
    places, pools = np.empty((3, most), dtype=np.int64), np.empty((most, 2), dtype=np.int64)
    directions, one_sided = np.empty(most, dtype=np.complex128), np.empty(most, dtype=np.bool_)
    found = Shortlist(places[0], places[1], places[2], pools, directions, one_sided)
    for channel in range(len(bins)):
        spectrum = bins[channel, : len(grid.weights)]
        envelopes = summed_envelopes(spectrum, grid.weights, grid.edges, grid.bands.max())
        ratios = pool_ratios(envelopes, variance[channel], spectrum, grid)
        couplings = cell_couplings(envelopes, spectrum, grid.bands)
        count = _list_pairs(found, count, channel, spectrum, ratios, couplings, grid)
    return places[:, :count].copy(), pools[:count], directions[:count], one_sided[:count]


@kernel_part
def _list_pairs(
    found: Shortlist,
    count: int,
    channel: int,
    bins: Complexes,
    ratios: Floats,
    couplings: Complexes,
    grid: Layout,
) -> int:
    """Put one channel's pairs after the first `count` in `found`, and return the new count."""
    for row in range(grid.apart.shape[0]):
        for column in range(grid.apart.shape[1]):
            # One of the pair's two narrowest pools must show the coupling, if only weakly.
            narrowest, next_wider = grid.column_pools[0, column], grid.column_pools[1, column]
            nearest = max(ratios[narrowest, row], ratios[next_wider, row])
            if not (grid.apart[row, column] and nearest >= grid.local[row]):
                continue
            pool = _narrowest_significant(ratios, grid.column_pools, grid.critical, row, column)
            if pool < 0:
                continue
            cell, reach, band = grid.column_cells[column], grid.reaches[row], grid.bands[row]
            first, stop = grid.pools[pool, 0], grid.pools[pool, 1] + 1
            if not _carries_share(couplings, grid.rivals[row], row, cell, reach, first, stop):
                continue
            low, high = grid.edges[first], grid.edges[stop]
            if is_empty(energy(bins[low:high]), stop - first, energy(bins[band[0] : low])):
                continue
            total = sum_of(couplings[row, first:stop])
            found.directions[count] = direction = total * (1 / _size(total))
            found.channels[count], found.rows[count], found.columns[count] = channel, row, column
            found.pools[count, 0], found.pools[count, 1] = low, high
            near = grid.edges[max(cell - reach, 0) : cell + reach + 2]
            found.one_sided[count] = _is_sideband(
                bins, grid.weights, near[0], near[-1], band, direction
            )
            count += 1
    return count


@kernel
def summed_envelopes(bins: Complexes, weights: Floats, edges: Ints, n_lags: int) -> Complexes:
    """Row c is the envelope's spectrum of all cells below c, so a pool's is a difference of two.

    It is the upper plus the lower of `sideband_sums`: a carrier X[j] adds X*[j] X[j + k] and
    X[j] X*[j - k] at lag k. That is X[j]'s real part times one vector plus its imaginary part times
    another, which one real loop can add up. Rows may have more than `n_lags` columns.
    """
    n_lags = -(-n_lags // _VECTOR_LAGS) * _VECTOR_LAGS
    last = len(bins) - 1
    factors = np.zeros((4, len(bins) + n_lags), dtype=np.complex128)
    for j in range(len(bins)):
        factors[0, j], factors[1, last - j] = bins[j], bins[j].conjugate()
        factors[2, j], factors[3, last - j] = -1j * bins[j], 1j * bins[j].conjugate()
    envelopes = np.empty((len(edges), n_lags), dtype=np.complex128)
    _add_carriers(bins, weights, edges, factors.view(np.float64), envelopes.view(np.float64))
    return envelopes


@kernel_part
def _add_carriers(
    bins: Complexes, weights: Floats, edges: Ints, factors: Floats, sums: Floats
) -> None:
    for k in range(sums.shape[1]):
        sums[0, k] = 0.0
    for cell in range(len(edges) - 1):
        total = sums[cell + 1]
        copy(sums[cell], total)
        for j in range(edges[cell], edges[cell + 1]):
            carrier, up, down = weights[j] * bins[j], 2 * j, 2 * (len(bins) - 1 - j)
            above, below = factors[0, up:], factors[1, down:]
            turned_above, turned_below = factors[2, up:], factors[3, down:]
            for k in range(len(total)):
                in_phase, turned = above[k] + below[k], turned_above[k] + turned_below[k]
                total[k] += carrier.real * in_phase + carrier.imag * turned


@kernel
def pool_ratios(envelopes: Complexes, variance: Floats, bins: Complexes, grid: Layout) -> Floats:
    """The `f_ratios` of each pool and row, from `summed_envelopes`."""
    n_lags = grid.bands.max()
    envelope, work = np.empty(n_lags, dtype=np.complex128), np.empty((WORK_ROWS, 2 * n_lags))
    sums, own = envelopes.view(np.float64), envelope.view(np.float64)  # Real loops vectorise.
    ratios = np.empty((len(grid.pools), len(grid.bands)))
    bands, bin_hz, exact_from = grid.bands, grid.bin_hz, grid.least_critical
    for pool in range(len(grid.pools)):
        below, with_pool = sums[grid.pools[pool, 0]], sums[grid.pools[pool, 1] + 1]
        for k in range(len(own)):
            own[k] = with_pool[k] - below[k]
        f_ratios(envelope, variance[pool], bins, bands, bin_hz, exact_from, work, ratios[pool])
    return ratios


@kernel
def cell_couplings(envelopes: Complexes, bins: Complexes, bands: Ints) -> Complexes:
    """By row and cell: how far the cell's envelope follows the slow band, and at which phase."""
    couplings = np.empty((len(bands), len(envelopes) - 1), dtype=np.complex128)
    for row in range(len(bands)):
        below = 0j
        for cell in range(len(envelopes) - 1):
            with_cell = 0j
            for k in range(np.uint32(bands[row, 0]), np.uint32(bands[row, 1])):  # Signs cost time.
                with_cell += envelopes[cell + 1, k] * bins[k].conjugate()
            couplings[row, cell], below = with_cell - below, with_cell
    return couplings


@kernel_part
def _narrowest_significant(
    ratios: Floats, column_pools: Ints, critical: Floats, row: int, column: int
) -> int:
    """The pair's pool, or -1."""
    for width in range(len(column_pools)):
        if ratios[column_pools[width, column], row] >= critical[width, row]:
            return int(column_pools[width, column])
    return -1


@kernel_part
def _carries_share(
    couplings: Complexes, rivals: Bools, row: int, cell: int, reach: int, first: int, stop: int
) -> bool:
    """Whether a cell has its share of its pool's coupling, and not just by leakage."""
    own, total = couplings[row, cell], sum_of(couplings[row, first:stop])
    along = total.conjugate() * (1 / _size(total))
    strongest = rival = nearby = 0.0
    for other in range(first, stop):
        strongest = max(strongest, (couplings[row, other] * along).real)
    for other in range(len(couplings)):
        if rivals[other]:
            rival = max(rival, _size(sum_of(couplings[other, first:stop])))
    for other in range(max(cell - 2 * reach, 0), min(cell + 2 * reach + 1, couplings.shape[1])):
        nearby = max(nearby, _size(couplings[row, other]))
    share = min((own * along).real / strongest, _size(total) / rival)
    return bool(share >= _LEAST_SHARE and _size(own) >= _LEAKAGE * nearby)


@kernel_part
def _is_sideband(
    bins: Complexes, weights: Floats, start: int, stop: int, band: Ints, direction: complex
) -> bool:
    """Whether the bins from `start` to `stop` are another carrier's sideband, and no carrier."""
    upper = lower = 0j
    own = higher = deeper = 0.0
    shift = (band[0] + band[1] - 1) // 2
    for j in range(start, stop):
        own += weights[j] * _size(bins[j]) ** 2
        higher += weights[j] * _size(bins[j + shift]) ** 2
        deeper += weights[j] * _size(bins[max(j - shift, 0)]) ** 2
        above = below = 0j
        for k in range(np.uint32(band[0]), np.uint32(band[1])):
            above += bins[np.uint32(j + k)] * bins[k].conjugate()
            if k <= j:
                below += (bins[np.uint32(j - k)] * bins[k]).conjugate()
        upper += weights[j] * bins[j].conjugate() * above
        lower += weights[j] * bins[j] * below
    along = direction.conjugate()
    return bool(is_one_sided((upper * along).real, (lower * along).real, own, higher, deeper, 0.0))


@kernel_part
def _size(value: complex) -> float:
    """`abs` takes ten times as long, to guard against overflow."""
    return math.sqrt(value.real**2 + value.imag**2)
