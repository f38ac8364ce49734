"""Where a target lies in a window's spectrum."""

import math

import numpy as np

from streampac.arrays import Floats
from streampac.coupling import harmonics
from streampac.coupling.sidebands import Cells, flattening
from streampac.coupling.significance import slow_band
from streampac.settings import Band, Plan, TargetSettings

_SKIRT = 0.15
"""Rhythms outgrow the bands drawn round them, so carriers count this share of the width beyond."""
_LOWEST = 2 / 3
"""A slow band is widened down to this share of its edge at most: below it, drift takes over."""


class TargetBins:
    """A target's slow bins, and its carriers with their weights, by bin and by cell."""

    def __init__(self, target: TargetSettings, plan: Plan) -> None:
        bin_hz = 1 / plan.window_s
        half_hz = plan.settings.slow_bandwidth / 2 + bin_hz
        slow, fast = target.slow, target.fast
        low_hz = slow.low_hz - half_hz
        if plan.settings.rules > 1:
            low_hz = max(low_hz, _LOWEST * slow.low_hz - bin_hz)
        start, stop, first, last = slow_band(low_hz, slow.high_hz + half_hz, plan.window_s)
        n_lags_hz = math.ceil(last * bin_hz) + 1

        skirt_hz = max(_SKIRT * (fast.high_hz - fast.low_hz), 0.5)
        carriers = Band(fast.low_hz - skirt_hz, fast.high_hz + skirt_hz)
        self.top_hz = 2 + max(
            carriers.high_hz + n_lags_hz,
            harmonics.reach_hz(slow.high_hz + half_hz, carriers.high_hz),
        )
        self.cells = Cells.up_to(self.top_hz - 2, plan.window_s)
        hz = np.arange(self.cells.edges[-1]) * bin_hz
        inside = np.minimum(hz - carriers.low_hz, carriers.high_hz - hz) / bin_hz + 0.5
        self.weights = flattening(hz) * np.clip(inside, 0, 1)

        self.reaches = np.full(len(hz), last)
        """Each carrier counts for the slow bins below this."""
        if plan.settings.rules > 1:
            allowed = np.floor(_fastest_slow_hz(hz, target) / bin_hz + 1e-6).astype(np.int64) + 1
            limited = allowed * bin_hz <= slow.high_hz
            self.reaches[limited] = np.maximum(allowed[limited], start + 1)
            self.weights[limited & (allowed <= start) & (hz < fast.low_hz)] = 0
        self.edges = np.flatnonzero(self.weights)[[0, -1]] + np.array([0, 1])
        last = int(self.reaches[self.edges[1] - 1])
        self.reaches = np.minimum(self.reaches, last)
        self.band = start, min(stop, last), first, last
        """As from `slow_band`."""
        self.slow = slice(*self.band[:2])
        self.fast = slice(*self.edges)
        self.reached = self.reaches[self.fast].clip(max=self.slow.stop) - start
        """How many of the slow band's bins each carrier counts for."""

        self.cell_weights = self.cells.means(self.weights)
        cell_reaches = self.reaches[np.maximum(self.cells.edges[1:] - 1, 0)]
        self.cell_reaches = np.ceil(cell_reaches * bin_hz).astype(np.int64) + 1
        self.pool = np.flatnonzero(self.cell_weights)[None, [0, -1]]


def _fastest_slow_hz(carrier_hz: Floats, target: TargetSettings) -> Floats:
    """Half the carrier, or its lower sideband would fall on the slow rhythm itself.

    A carrier in the skirt was not asked for, so its sideband has to clear the whole slow band.
    """
    clear_hz = np.minimum(carrier_hz - target.slow.high_hz, carrier_hz / 2)
    return np.where(carrier_hz < target.fast.low_hz, clear_hz, carrier_hz / 2)
