"""The closed-form scan: which pairs of the grid are worth a model.

Coupling may sit on one carrier or be spread thinly over tens of Hz, so carriers are pooled at
several widths. A pair is shortlisted if a pool around it is significant over the whole grid, and
the pair shows the coupling itself and carries its share of it.
"""

import math
from dataclasses import dataclass

import numpy as np

from streampac.arrays import Bools, Complexes, Floats, Ints
from streampac.coupling.sidebands import Cells, chance_variance, flattening, sideband_sums
from streampac.coupling.significance import p_values, slow_band
from streampac.narx.jit import kernel
from streampac.settings import Plan

_POOL_HALF_WIDTHS_HZ = (0, 2, 7, 20)
"""Each pool is about three times as wide as the last, so a band of any width fills over half of
one, or one holds over half of it. More widths cost time and a stricter level; fewer lose power."""
_MARGIN_HZ = 2
"""Beyond the grid's ends: the second pool's half width, so that it is whole in every column."""
_LEAST_SHARE = 1 / 3
"""Of the coupling in the strongest cell of its pool, and in the strongest neighbouring row. Lower
lets a pool vouch for cells that hold only noise; higher thins a broad rhythm to its luckiest."""
_LEAKAGE = 0.02
"""A cell with less than this share of a near one's coupling may have it by leakage. Lower lists
the taper's side lobes around a clean tone; higher drops a weak carrier beside a strong one."""
_LOCAL_LEVEL = 0.01
"""What one of the two narrowest pools must reach by itself, where a wide one vouches for it. Lower
empties the map of a broad, shallow rhythm; higher spreads a narrow one over its whole pool."""


@dataclass(frozen=True)
class Shortlist:
    """One entry for each pair."""

    rows: Ints
    columns: Ints
    pools: Ints
    """Start and stop bin of the narrowest significant pool."""
    directions: Complexes
    """That pool's coupling, as a phasor of length 1."""
    sidebands: Floats
    """Upper and lower sideband along that direction, over the pair's cell and its neighbours."""


class Scanner:
    """Scans spectra of the plan's window length over the plan's grid."""

    def __init__(self, plan: Plan) -> None:
        self._bin_hz = 1 / plan.window_s
        slow_hz, fast_hz = np.array(plan.slow_hz), np.array(plan.fast_hz)
        half_hz = max(plan.settings.slow_bandwidth / 2, self._bin_hz)
        self.bands = np.array([slow_band(f - half_hz, f + half_hz, plan.window_s) for f in slow_hz])
        n_lags = int(self.bands.max())
        n_lags_hz = math.ceil(n_lags * self._bin_hz) + 1
        self._rivals = np.abs(slow_hz - slow_hz[:, None]) <= 2 * half_hz + 1
        self._reaches = np.round(slow_hz / 3).astype(np.int64)
        self.apart = fast_hz > 2 * slow_hz[:, None] + half_hz
        """The pairs whose lower sideband clears the slow band."""

        self._column_cells = np.floor(fast_hz + 0.5).astype(np.int64)
        first = max(1, int(self._column_cells[0]) - _MARGIN_HZ)
        last = int(self._column_cells[-1]) + _MARGIN_HZ
        self.top_hz = last + n_lags_hz + 2
        self._cells = Cells.up_to(self.top_hz - 2, plan.window_s)
        self._first, self._edges = first, self._cells.edges[first : last + 2]
        self._weights = flattening(np.arange(self._cells.edges[-1]) * self._bin_hz)
        self._cell_weights = self._cells.means(self._weights)
        self._lags = np.full(len(self._weights), n_lags)
        self._cell_lags = np.full(len(self._cell_weights), n_lags_hz)
        self._pools, self._column_pools = _lay_out_pools(self._column_cells, first, last)

        # Pools overlap, so they count as the tests that would tile the grid once at each width.
        slow_tiles = min(len(slow_hz), 1 + np.ptp(slow_hz) / (2 * half_hz))
        widths_hz = 2 * np.array(_POOL_HALF_WIDTHS_HZ) + 1
        fast_tiles = np.minimum(len(fast_hz), 1 + np.ptp(fast_hz) / widths_hz)
        n_tests = len(widths_hz) * slow_tiles * fast_tiles
        self._levels = plan.settings.alpha / n_tests

    def __call__(self, bins: Complexes) -> Shortlist:
        """`bins` is one channel's spectrum."""
        spectrum = np.ascontiguousarray(bins[None, : len(self._weights)])
        upper, lower = sideband_sums(spectrum, self._weights, self._edges, self._lags)
        power = self._cells.means(spectrum.real**2 + spectrum.imag**2)
        variance = chance_variance(power, self._cell_weights, self._pools, self._cell_lags)[0]
        pools = self._pools - self._first
        envelopes = pool_sums(upper[0], lower[0], pools)
        p = p_values(envelopes, variance, spectrum, self.bands, self._bin_hz, self._levels.max())

        p = p[self._column_pools]
        significant = p <= self._levels[:, None, None]
        supported = significant.any(axis=0) & (p[:2].min(axis=0) <= _LOCAL_LEVEL)
        rows, columns = map(np.ascontiguousarray, np.nonzero(supported.T & self.apart))
        chosen = self._column_pools[significant[:, columns, rows].argmax(axis=0), columns]
        keep, directions, sidebands = weigh_pairs(
            follow_bands(upper[0], bins, self.bands),
            follow_bands(lower[0], bins, self.bands),
            self._rivals,
            self._reaches,
            rows,
            self._column_cells[columns] - self._first,
            pools[chosen],
        )
        pool_bins = self._edges[pools[chosen[keep]] + (0, 1)]
        return Shortlist(rows[keep], columns[keep], pool_bins, directions[keep], sidebands[keep])


def _lay_out_pools(column_cells: Ints, first: int, last: int) -> tuple[Ints, Ints]:
    """Each pool's first and last cell, and for each width and column the pool centred nearest."""
    halves = np.array(_POOL_HALF_WIDTHS_HZ)[:, None]
    strides = np.maximum(halves // 2, 1)
    centres = (column_cells + strides // 2) // strides * strides
    ranges = np.stack([centres - halves, centres + halves], axis=-1).clip(first, last)
    pools, index = np.unique(ranges.reshape(-1, 2), axis=0, return_inverse=True)
    return np.ascontiguousarray(pools), index.reshape(centres.shape)


@kernel
def pool_sums(upper: Complexes, lower: Complexes, pools: Ints) -> Complexes:
    """Upper plus lower, summed over each pool's cells."""
    cells = (upper + lower).view(np.float64)  # As real numbers, the sums vectorise.
    envelopes = np.zeros((len(pools), upper.shape[1]), dtype=np.complex128)
    totals = envelopes.view(np.float64)
    for pool, (first, last) in enumerate(pools):
        for cell in range(first, last + 1):
            for k in range(cells.shape[1]):
                totals[pool, k] += cells[cell, k]
    return envelopes


@kernel
def follow_bands(sums: Complexes, bins: Complexes, bands: Ints) -> Complexes:
    """How far each cell's sums follow each slow band: shape (bands, cells)."""
    result = np.zeros((len(bands), len(sums)), dtype=np.complex128)
    for row, (start, stop, _, _) in enumerate(bands):
        for cell in range(len(sums)):
            for k in range(start, stop):
                result[row, cell] += sums[cell, k] * bins[k].conjugate()
    return result


@kernel
def weigh_pairs(
    upper: Complexes,
    lower: Complexes,
    rivals: Bools,
    reaches: Ints,
    rows: Ints,
    cells: Ints,
    pools: Ints,
) -> tuple[Bools, Complexes, Floats]:
    """Which pairs carry their share of the coupling; and their `directions` and `sidebands`.

    A row's `rivals` are the rows that the same rhythm may leak into. Its `reaches` says how many
    cells to each side steady the sidebands without taking in another carrier's.
    """
    keep = np.zeros(len(rows), dtype=np.bool_)
    directions = np.empty(len(rows), dtype=np.complex128)
    sidebands = np.zeros((len(rows), 2))
    both = upper + lower
    for pair, (row, cell, (first, last)) in enumerate(zip(rows, cells, pools)):  # noqa: B905
        total = both[row, first : last + 1].sum()
        directions[pair] = total / abs(total)
        along = directions[pair].conjugate()
        strongest = rival = 0.0
        for other in range(first, last + 1):
            strongest = max(strongest, (both[row, other] * along).real)
        for other in range(len(both)):
            if rivals[row, other]:
                rival = max(rival, abs(both[other, first : last + 1].sum()))
        share = (both[row, cell] * along).real / strongest
        nearby = both[row, max(cell - 2 * reaches[row], 0) : cell + 2 * reaches[row] + 1]
        leaked = abs(both[row, cell]) < _LEAKAGE * np.abs(nearby).max()
        keep[pair] = min(share, abs(total) / rival) >= _LEAST_SHARE and not leaked
        for other in range(
            max(cell - reaches[row], 0), min(cell + reaches[row] + 1, both.shape[1])
        ):
            sidebands[pair, 0] += (upper[row, other] * along).real
            sidebands[pair, 1] += (lower[row, other] * along).real
    return keep, directions, sidebands
