"""One channel's live map, from its spectrum to a verdict for each pair."""

from collections.abc import Sequence

import numpy as np

from streampac.arrays import Bools, Complexes, Floats
from streampac.coupling import harmonics
from streampac.coupling.canonical import MAX_CARRIER_TO_SLOW, MAX_MI, MIN_MI
from streampac.coupling.discriminator import discriminator
from streampac.coupling.live.identify import identify, modulation
from streampac.coupling.live.scan import Scanner, Shortlist
from streampac.coupling.sidebands import is_lopsided
from streampac.coupling.spectra import bin_range
from streampac.messages import Pair, coupling_type
from streampac.settings import Plan

_CARRIER_HALF_WIDTH_HZ = 0.5


class LiveMap:
    """Maps spectra of the plan's window length that reach `top_hz`."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._scan = Scanner(plan)
        self._bands = np.ascontiguousarray(self._scan.bands[:, :2])
        half = _CARRIER_HALF_WIDTH_HZ
        self._carriers = np.array(
            [bin_range(f - half, f + half, plan.window_s) for f in plan.fast_hz]
        )
        slow_top_hz = self._bands.max() / plan.window_s
        self.top_hz = max(self._scan.top_hz, 2 + harmonics.reach_hz(slow_top_hz, plan.fast_hz[-1]))

    def pairs(self, bins: Complexes, usable: float = 1) -> tuple[Pair, ...]:
        """Only the `usable` share of the window carries coupling."""
        bins = bins[: round(self.top_hz * self._plan.window_s)]
        found = self._scan(bins)
        if not len(found.rows):
            return ()
        models = identify(
            bins, self._bands[found.rows], self._carriers[found.columns], found.directions
        )
        depths = models.mi / usable
        listed = models.kept & (depths > MIN_MI) & (depths < MAX_MI)
        listed &= models.carrier <= MAX_CARRIER_TO_SLOW * models.slow
        verdicts = np.where(is_lopsided(*found.sidebands.T), "intermodulation", "coupled")
        verdicts[self._harmonic(bins, found)] = "harmonic"
        signs = np.zeros_like(found.rows)
        for row in set(found.rows[listed].tolist()):
            on = listed & (found.rows == row)
            signs[on] = discriminator(models.mi[on], models.carrier[on], len(self._plan.fast_hz))
        fields = (
            found.rows,
            found.columns,
            depths.round(4),
            models.phase_deg.round(1),
            verdicts,
            signs,
        )
        return tuple(
            Pair(
                slow_hz=self._plan.slow_hz[row],
                fast_hz=self._plan.fast_hz[column],
                mi=mi,
                phase_deg=phase_deg,
                type=coupling_type(mi),
                verdict=verdict,
                discriminator=sign,
            )
            for row, column, mi, phase_deg, verdict, sign in zip(
                *(field[listed].tolist() for field in fields), strict=True
            )
        )

    def strengths(self, bins: Complexes, pairs: Sequence[Pair]) -> Floats:
        """How far each pair's envelope follows its slow band: the statistic for surrogates."""
        rows = np.searchsorted(self._plan.slow_hz, [pair.slow_hz for pair in pairs])
        columns = np.searchsorted(self._plan.fast_hz, [pair.fast_hz for pair in pairs])
        return modulation(bins, self._bands[rows], self._carriers[columns])

    def _harmonic(self, bins: Complexes, found: Shortlist) -> Bools:
        """Whether the waveform explains the pair, its surroundings, or the pool behind it."""
        rows = np.bincount(found.rows).nonzero()[0]
        index = rows.searchsorted(found.rows)
        spectra = bins[None].repeat(len(rows), axis=0)
        waves = harmonics.trace_waveforms(spectra, spectra, self._bands[rows], self._bands.max())
        own = self._carriers[found.columns]
        around = own + self._bands[found.rows, 1:] * (-2, 2)
        starts, stops = np.concatenate([own, around, found.pools]).T.copy()
        explained = waves.signs(np.concatenate([index] * 3), starts, stops).harmonic
        return np.asarray(explained.reshape(3, -1).any(axis=0))
