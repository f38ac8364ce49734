"""The live maps of a block of channels, from their spectra to a verdict for each pair."""

from collections.abc import Sequence

import numpy as np

from streampac.arrays import Complexes, Floats, Ints
from streampac.coupling.discriminator import discriminators
from streampac.coupling.live.identify import identify, modulation
from streampac.coupling.live.scan import Scanner
from streampac.coupling.spectra import Conditioner, bin_range
from streampac.coupling.surrogates import SurrogateTest
from streampac.coupling.tracing import Extent, Traces, waveform_terms
from streampac.coupling.verdicts import harmonics, waveform
from streampac.coupling.verdicts.decision import decide
from streampac.kernels import kernel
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
        slow_stop = int(self._bands.max())
        reach_hz = 2 + harmonics.reach_hz(slow_stop / plan.window_s, plan.fast_hz[-1])
        self._extent = Extent.covering(reach_hz, slow_stop, plan.window_s)
        self.top_hz = max(self._scan.top_hz, self._extent.n_bins / plan.window_s)

    def pairs(
        self, bins: Complexes, usable: Sequence[float], recent: Sequence[Traces]
    ) -> list[tuple[Pair, ...]]:
        """Each channel's map, from its row of `bins`.

        Only the `usable` share of a channel's window carries coupling, and its `recent` window is
        the one that the test of waveform reads.
        """
        found = self._scan(bins)
        bands, carriers = self._bands[found.rows], self._carriers[found.columns]
        shares = np.array(usable, dtype=np.float64)[found.channels]
        models = identify(bins, found.channels, bands, carriers, found.directions, shares)
        if not len(listed := models.pairs):
            return [()] * len(bins)
        channels, rows = found.channels[listed], found.rows[listed]
        ranges = _fast_ranges(listed, bands, carriers, found.pools)
        terms = waveform_terms(recent, self._extent, channels, bands[listed], ranges)
        slow_hz, fast_hz = self._plan.slow_hz, self._plan.fast_hz
        fields = (
            channels,
            rows,
            found.columns[listed],
            models.mi.round(4),
            models.phase_deg.round(1),
            waveform.explains(terms)[0].reshape(-1, len(listed)).any(axis=0),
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


@kernel
def _fast_ranges(listed: Ints, bands: Ints, carriers: Ints, pools: Ints) -> Ints:
    """Where a waveform is sought for each listed pair: its carrier, its surroundings and its pool.

    The shape is (2, 3, pairs), with the starts first and then the stops.
    """
    ranges = np.empty((2, 3, len(listed)), dtype=np.int64)
    for index, pair in enumerate(listed):
        for end, side in enumerate((-1, 1)):
            ranges[end, 0, index] = carriers[pair, end]
            ranges[end, 1, index] = carriers[pair, end] + side * 2 * bands[pair, 1]
            ranges[end, 2, index] = pools[pair, end]
    return ranges
