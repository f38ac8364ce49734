"""Every cell of the grid measured in one window, significant or not, for the evidence map."""

from typing import NamedTuple

import numpy as np

from streampac.arrays import Bools, Complexes, Floats, Ints
from streampac.coupling import blink_fading, waveform
from streampac.coupling.decision import is_empty
from streampac.coupling.harmonics import Extent, Traces
from streampac.coupling.scan import lay_out
from streampac.coupling.sidebands import cell_edges, sideband_sums
from streampac.coupling.target_fit import losses_in, restore
from streampac.kernels import energy, inner, kernel, kernel_part, squared, subtract
from streampac.settings import Plan

_POOL_SHARE = 0.1
"""Of its frequency: the least width of a cell's pool. Faster rhythms are broader."""


class GridFit(NamedTuple):
    """Arrays are by slow and then by fast frequency."""

    upper: Complexes
    lower: Complexes
    """Each sideband over the power at both of its ends, as either may be the carrier."""
    noise: Floats
    """The variance of their sum, from what the slow band leaves unexplained on its own bins."""
    above: Floats
    below: Floats
    """The power at each sideband's place over the pool's own."""
    empty: Bools
    waveforms: Complexes
    """The `waveform.terms` of the cells that `Grid.tested` points to."""


class Grid:
    """A cell pools carriers with triangular weights, about as wide as its slow frequency."""

    def __init__(self, plan: Plan) -> None:
        scan = lay_out(plan)
        self.apart = scan.apart
        self.bands = np.ascontiguousarray(scan.bands[:, :2])
        slow_hz, fast_hz = np.array(plan.slow_hz)[:, None], np.array(plan.fast_hz)
        steps_hz = np.gradient(fast_hz) if len(fast_hz) > 1 else np.ones(1)
        self._widths_hz = np.maximum(slow_hz, np.maximum(_POOL_SHARE * fast_hz, steps_hz)).clip(1)
        self._fast_hz = fast_hz
        self.n_independent = float((np.minimum(steps_hz / self._widths_hz, 1) * self.apart).sum())
        """About how many pools would tile the rows."""

        self._n_bins = len(scan.weights)
        n_lags = int(self.bands.max())
        self._edges = cell_edges((self._n_bins - n_lags) / plan.window_s - 2, plan.window_s)
        self._weights = scan.weights
        self._lags = np.full(self._n_bins, n_lags)
        # A lower carrier's sideband would fall on the slow rhythm.
        self._lowest_cells = np.floor(slow_hz[:, 0] + self.bands[:, 1] / plan.window_s + 0.5)
        ranges_hz = fast_hz + np.multiply.outer([-0.5, 0.5], self._widths_hz)
        self._ranges = np.round(ranges_hz * plan.window_s).astype(np.int64).clip(1, self._n_bins)
        self._fade_blinks = blink_fading.BlinkFader(plan, self._n_bins)
        self._is_faded = np.array([blink_fading.can_imitate(hz) for hz in plan.slow_hz])

        # Cells within half a pool of each other hold the same harmonics, so they share one test.
        places = np.cumsum(np.minimum(2 * steps_hz / self._widths_hz, 1), axis=1).astype(np.int64)
        rows = np.arange(len(slow_hz))[:, None].repeat(len(fast_hz), axis=1)
        keys = (rows * (len(fast_hz) + 1) + places).ravel()
        _, first, shared, counts = np.unique(
            keys, return_index=True, return_inverse=True, return_counts=True
        )
        self.tested = shared.reshape(rows.shape)
        """For each cell, its row of `GridFit.waveforms`."""
        cells = first + counts // 2
        # As in one window's map, the test reaches further out, where a faint waveform shows too.
        around = self._ranges + np.multiply.outer((-1, 1), self.bands[:, 1:])
        tested, tested_rows = around.reshape(2, -1).T[cells], rows.ravel()[cells]
        self._queries = [
            ((start, stop), np.ascontiguousarray(tested[tested_rows == row]))
            for row, (start, stop) in enumerate(self.bands.tolist())
        ]
        self._extent = Extent.up_to(self._n_bins, n_lags)

    def fit(self, bins: Complexes, holes: Bools | None) -> GridFit:
        """`bins` is one channel's spectrum. A cell without power comes out as NaN."""
        bins = np.ascontiguousarray(bins[: self._n_bins])
        faded, unfaded = self._fade_blinks(bins[None])
        slow = np.where(self._is_faded[:, None], faded, bins)
        upper, lower = sideband_sums(bins, self._weights, self._edges, self._lags)
        powers = pool_powers(bins, self._weights, self._edges, self.bands)
        pools = self._fast_hz, self._widths_hz, self._lowest_cells
        sides, (noise, above, below) = pool_cells(upper, lower, powers, slow, self.bands, *pools)
        unfaded = np.where(self._is_faded, unfaded, 1)[:, None]
        (up, down), noise = sides / np.sqrt(unfaded), noise / unfaded
        if holes is not None:
            lost = np.zeros((len(slow), 3, 1), dtype=np.complex128)
            for row, (start, stop) in enumerate(self.bands.tolist()):
                rhythm = slow[row, start:stop]
                losses_in(holes, rhythm / np.linalg.norm(rhythm), start, lost[row])
            _, size, square = np.swapaxes(lost, 0, 1)
            up, down = (restore(*two, size.real, square) for two in ((up, down), (down, up)))
            noise = noise / (1 - size.real - np.abs(square)) ** 2
        return GridFit(up, down, noise, above, below, self._empty(bins), self._waveforms(bins))

    def _empty(self, bins: Complexes) -> Bools:
        # Summed from the top, so that the strong low bins do not swamp the precision.
        from_here = np.append(np.cumsum(np.abs(bins[::-1]) ** 2)[::-1], 0)
        starts, stops = from_here[self._ranges]
        return is_empty(starts - stops, self._widths_hz, from_here[self.bands[:, :1]] - starts)

    def _waveforms(self, bins: Complexes) -> Complexes:
        window, found = Traces(bins, bins), []
        for band, fast_bands in self._queries:
            table, n_cycles, _ = window.rhythm(band, self._extent)
            found.append(waveform.terms(table, n_cycles, fast_bands))
        return np.concatenate(found)


@kernel
def pool_powers(bins: Complexes, weights: Floats, edges: Ints, bands: Ints) -> Floats:
    """Shape (bands, cells, 3): each cell's weighted power, and that at its two sidebands."""
    powers = np.zeros((len(bands), len(edges) - 1, 3))
    for row in range(len(bands)):
        shift = (bands[row, 0] + bands[row, 1] - 1) // 2
        for cell in range(len(edges) - 1):
            for j in range(max(edges[cell], shift), edges[cell + 1]):
                for place, value in enumerate((bins[j], bins[j + shift], bins[j - shift])):
                    powers[row, cell, place] += weights[j] * squared(value)
    return powers


@kernel
def pool_cells(
    upper: Complexes,
    lower: Complexes,
    powers: Floats,
    slow: Complexes,
    bands: Ints,
    centres_hz: Floats,
    widths_hz: Floats,
    lowest_cells: Floats,
) -> tuple[Complexes, Floats]:
    """`GridFit`'s upper and lower, and its noise, above and below.

    They come from sums by cell and slow bin, and from each row's spectrum for the `slow` phase.
    """
    n_rows, n_columns = widths_hz.shape
    sidebands = np.empty((2, n_rows, n_columns), dtype=np.complex128)
    others = np.empty((3, n_rows, n_columns))
    for row in range(n_rows):
        start, size = bands[row, 0], bands[row, 1] - bands[row, 0]
        # All that is pooled of a cell lies side by side, so that one real loop adds it up.
        cells = np.empty((len(upper), 2 * size + 2), dtype=np.complex128)
        for cell in range(len(upper)):
            for k in range(size):
                cells[cell, k] = upper[cell, start + k]
                cells[cell, size + k] = lower[cell, start + k]
            cells[cell, -2] = powers[row, cell, 0]
            cells[cell, -1] = complex(powers[row, cell, 1], powers[row, cell, 2])
        pools = np.zeros((n_columns, 2 * size + 2), dtype=np.complex128)
        parts, totals = cells.view(np.float64), pools.view(np.float64)
        _pool(parts, centres_hz, widths_hz[row], lowest_cells[row], totals)
        _fit(pools, slow[row, start : start + size], row, sidebands, others)
    return sidebands, others


@kernel_part
def _pool(
    cells: Floats, centres_hz: Floats, widths_hz: Floats, lowest_cell: float, pools: Floats
) -> None:
    for column in range(len(pools)):
        centre, width = centres_hz[column], widths_hz[column]
        first = int(max(centre - width + 1, lowest_cell))
        for cell in range(first, min(int(centre + width) + 1, len(cells))):
            subtract(pools[column], abs(cell - centre) / width - 1, cells[cell])


@kernel_part
def _fit(pools: Complexes, slow: Complexes, row: int, sidebands: Complexes, others: Floats) -> None:
    size, scale = len(slow), energy(slow) ** -0.5
    for column in range(len(pools)):
        above, below = pools[column, :size], pools[column, size : 2 * size]
        own, higher, deeper = pools[column, -2].real, pools[column, -1].real, pools[column, -1].imag
        rising, falling = 1 / (own + higher), 1 / (own + deeper)
        up, down = inner(above, slow) * (rising * scale), inner(below, slow) * (falling * scale)
        left = -squared(up + down)
        for k in range(size):
            left += (above[k].real * rising + below[k].real * falling) ** 2
            left += (above[k].imag * rising + below[k].imag * falling) ** 2
        sidebands[0, row, column], sidebands[1, row, column] = up, down
        others[0, row, column] = left / (size - 1)
        others[1, row, column], others[2, row, column] = higher / own, deeper / own
