"""The closed-form scan: which pairs of the grid are worth a model.

Coupling may sit on one carrier or be spread thinly over tens of Hz, so carriers are pooled at
several widths. A pair is shortlisted if a pool around it is significant over the whole grid, and
the pair shows the coupling itself and carries its share of it.
"""

import math
from dataclasses import dataclass

import numpy as np

from streampac.arrays import Bools, Complexes, Ints
from streampac.coupling.live.pools import cell_sums, pool_ratios, supported_pairs
from streampac.coupling.live.weighing import weigh_pairs
from streampac.coupling.sidebands import (
    Cells,
    cell_powers,
    chance_variance,
    flattening,
)
from streampac.coupling.significance import critical_ratios, slow_band
from streampac.settings import Plan

_POOL_HALF_WIDTHS_HZ = (0, 2, 7, 20)
"""Each pool is about three times as wide as the last, so a band of any width fills over half of
one, or one holds over half of it. More widths cost time and a stricter level; fewer lose power."""
_MARGIN_HZ = 2
"""Beyond the grid's ends: the second pool's half width, so that it is whole in every column."""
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
    lopsided: Bools
    """By the sidebands along that direction, over the pair's cell and its neighbours."""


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

        column_cells = np.floor(fast_hz + 0.5).astype(np.int64)
        first = max(1, int(column_cells[0]) - _MARGIN_HZ)
        last = int(column_cells[-1]) + _MARGIN_HZ
        self.top_hz = last + n_lags_hz + 2
        self._cells = Cells.up_to(self.top_hz - 2, plan.window_s)
        self._edges = self._cells.edges[first : last + 2]
        self._weights = flattening(np.arange(self._cells.edges[-1]) * self._bin_hz)
        self._cell_weights = self._cells.means(self._weights)
        self._lags = np.full(len(self._weights), n_lags)
        self._cell_lags = np.full(len(self._cell_weights), n_lags_hz)
        self._pools, self._column_pools = _lay_out_pools(column_cells, first, last)
        # The sums are only of the grid's own cells, which count from `first`.
        self._own_cells, self._own_pools = column_cells - first, self._pools - first
        self._pool_bins = self._edges[self._own_pools + np.array([0, 1])]

        # Pools overlap, so they count as the tests that would tile the grid once at each width.
        slow_tiles = min(len(slow_hz), 1 + np.ptp(slow_hz) / (2 * half_hz))
        widths_hz = 2 * np.array(_POOL_HALF_WIDTHS_HZ) + 1
        fast_tiles = np.minimum(len(fast_hz), 1 + np.ptp(fast_hz) / widths_hz)
        n_tests = len(widths_hz) * slow_tiles * fast_tiles
        self._critical = np.array(
            [critical_ratios(level, self.bands) for level in plan.settings.alpha / n_tests]
        )
        self._exact_from = self._critical.min(axis=0)
        self._local = critical_ratios(_LOCAL_LEVEL, self.bands)

    def __call__(self, bins: Complexes) -> Shortlist | None:
        """`bins` is one channel's spectrum, in one piece of memory."""
        bins, pools, bands = bins[: len(self._weights)], self._own_pools, self.bands
        envelopes, both, upper = cell_sums(bins, self._weights, self._edges, self._lags, bands)
        power = cell_powers(bins[None], self._cells.edges)
        variance = chance_variance(power, self._cell_weights, self._pools, self._cell_lags)[0]
        ratios = pool_ratios(
            envelopes, pools, variance, bins, bands, self._bin_hz, self._exact_from
        )
        rows, columns, chosen = supported_pairs(
            ratios, self._column_pools, self._critical, self._local, self.apart
        )
        if not len(rows):
            return None
        cells, pools = self._own_cells[columns], pools.take(chosen, axis=0)
        keep, directions, lopsided = weigh_pairs(
            both, upper, self._rivals, self._reaches, rows, cells, pools
        )
        if not len(keep):
            return None
        pool_bins = self._pool_bins.take(chosen[keep], axis=0)
        return Shortlist(rows[keep], columns[keep], pool_bins, directions, lopsided)


def _lay_out_pools(column_cells: Ints, first: int, last: int) -> tuple[Ints, Ints]:
    """Each pool's first and last cell, and for each width and column the pool centred nearest."""
    halves = np.array(_POOL_HALF_WIDTHS_HZ)[:, None]
    strides = np.maximum(halves // 2, 1)
    centres = (column_cells + strides // 2) // strides * strides
    ranges = np.stack([centres - halves, centres + halves], axis=-1).clip(first, last)
    pools, index = np.unique(ranges.reshape(-1, 2), axis=0, return_inverse=True)
    return np.ascontiguousarray(pools), index.reshape(centres.shape)
