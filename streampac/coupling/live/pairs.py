"""One channel's live map, from its spectrum to a verdict for each pair."""

from collections.abc import Sequence

import numpy as np

from streampac.arrays import Bools, Complexes, Floats, Ints
from streampac.coupling.discriminator import discriminators
from streampac.coupling.live.identify import identify, modulation
from streampac.coupling.live.scan import Scanner, Shortlist
from streampac.coupling.spectra import Conditioner, bin_range
from streampac.coupling.surrogates import SurrogateTest
from streampac.coupling.verdicts import harmonics, waveform
from streampac.coupling.verdicts.decision import decide
from streampac.messages import Pair, coupling_type
from streampac.settings import Plan

_CARRIER_HALF_WIDTH_HZ = 0.5


class LiveMap:
    """Maps spectra of the plan's window length that reach `top_hz`."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._scan = Scanner(plan)
        self._surrogates = SurrogateTest(plan.settings)
        self._bands = np.ascontiguousarray(self._scan.bands[:, :2])
        half = _CARRIER_HALF_WIDTH_HZ
        self._carriers = np.array(
            [bin_range(f - half, f + half, plan.window_s) for f in plan.fast_hz]
        )
        self._widest = int(self._bands.max())
        slow_top_hz = self._widest / plan.window_s
        self.top_hz = max(self._scan.top_hz, 2 + harmonics.reach_hz(slow_top_hz, plan.fast_hz[-1]))

    def pairs(self, bins: Complexes, usable: Sequence[float]) -> list[tuple[Pair, ...]]:
        """Each channel's map. Only the `usable` share of its window carries coupling."""
        found = self._scan(bins)
        bands, carriers = self._bands[found.rows], self._carriers[found.columns]
        shares = np.array(usable, dtype=np.float64)[found.channels]
        models = identify(bins, found.channels, bands, carriers, found.directions, shares)
        listed = models.pairs
        channels, rows = found.channels[listed], found.rows[listed]
        slow_hz, fast_hz = self._plan.slow_hz, self._plan.fast_hz
        fields = (
            channels,
            rows,
            found.columns[listed],
            models.mi.round(4),
            models.phase_deg.round(1),
            self._harmonic(bins, found, carriers, listed),
            found.one_sided[listed],
            discriminators(channels * len(slow_hz) + rows, models.mi, models.carrier, len(fast_hz)),
        )
        maps: list[list[Pair]] = [[] for _ in usable]
        for channel, row, column, mi, phase_deg, harmonic, one_sided, sign in zip(
            *[field.tolist() for field in fields], strict=True
        ):
            pair = Pair(
                slow_hz=slow_hz[row],
                fast_hz=fast_hz[column],
                mi=mi,
                phase_deg=phase_deg,
                type=coupling_type(mi),
                verdict=decide(True, harmonic, one_sided),
                discriminator=sign,
            )
            maps[channel].append(pair)
        return list(map(tuple, maps))

    def tested(
        self, pairs: Sequence[Pair], samples: Floats, conditioner: Conditioner
    ) -> tuple[Pair, ...]:
        """One channel's pairs, with their p from surrogates if the settings ask for any."""

        def strengths(signal: Floats, pairs: Sequence[Pair]) -> Floats:
            return self._strengths(conditioner(signal[None])[0], pairs)

        return self._surrogates(pairs, samples, strengths)

    def _strengths(self, bins: Complexes, pairs: Sequence[Pair]) -> Floats:
        """How far each pair's envelope follows its slow band: the statistic for surrogates."""
        rows = np.searchsorted(self._plan.slow_hz, [pair.slow_hz for pair in pairs])
        columns = np.searchsorted(self._plan.fast_hz, [pair.fast_hz for pair in pairs])
        return modulation(bins, self._bands[rows], self._carriers[columns])

    def _harmonic(self, bins: Complexes, found: Shortlist, carriers: Ints, listed: Ints) -> Bools:
        """Whether the waveform explains each listed pair, its surroundings, or its pool."""
        if not len(listed):
            return np.zeros(0, dtype=np.bool_)
        bins = bins[:, : round(self.top_hz * self._plan.window_s)].copy()
        channels, bands = found.channels[listed], self._bands[found.rows[listed]]
        fundamentals = harmonics.find_fundamentals(bins, channels, bands)
        # Pairs whose rows find the same rhythm share one trace.
        rhythms, rows = np.unique(channels * bins.shape[1] + fundamentals, return_inverse=True)
        channels, fundamentals = np.divmod(rhythms, bins.shape[1])
        table = harmonics.trace(bins, bins, channels, fundamentals, self._widest)
        around = carriers[listed] + 2 * bands[:, 1:] * (-1, 1)
        starts, stops = np.concatenate([carriers[listed], around, found.pools[listed]]).T.copy()
        terms = waveform.terms(table, fundamentals, np.tile(rows, 3), starts, stops)
        return np.asarray(waveform.explains(terms)[0].reshape(3, -1).any(axis=0))
