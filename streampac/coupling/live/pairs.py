"""One channel's live map, from its spectrum to a verdict for each pair."""

from collections.abc import Sequence

import numpy as np

from streampac.arrays import Bools, Complexes, Floats, Ints
from streampac.coupling import harmonics
from streampac.coupling.discriminator import discriminators
from streampac.coupling.live.identify import identify, modulation
from streampac.coupling.live.scan import Scanner, Shortlist
from streampac.coupling.spectra import Conditioner, bin_range
from streampac.coupling.surrogates import SurrogateTest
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
            found.lopsided[listed],
            discriminators(channels * len(slow_hz) + rows, models.mi, models.carrier, len(fast_hz)),
        )
        maps: list[list[Pair]] = [[] for _ in usable]
        for channel, row, column, mi, phase_deg, harmonic, lopsided, sign in zip(
            *[field.tolist() for field in fields], strict=True
        ):
            pair = Pair(
                slow_hz=slow_hz[row],
                fast_hz=fast_hz[column],
                mi=mi,
                phase_deg=phase_deg,
                type=coupling_type(mi),
                verdict="harmonic" if harmonic else "intermodulation" if lopsided else "coupled",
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
        harmonic, channels = np.zeros(len(listed), dtype=np.bool_), found.channels[listed]
        for channel in set(channels.tolist()):
            own = channels == channel
            bands, *ranges = waveform_queries(
                self._bands, found.rows, carriers, found.pools, listed[own]
            )
            one = bins[channel : channel + 1, : round(self.top_hz * self._plan.window_s)]
            waves = harmonics.trace_waveforms(one, one, bands, self._widest)
            harmonic[own] = waves.signs(*ranges).harmonic.reshape(3, -1).any(axis=0)
        return harmonic


@kernel
def waveform_queries(
    bands: Ints, rows: Ints, carriers: Ints, pools: Ints, listed: Ints
) -> tuple[Ints, Ints, Ints, Ints]:
    """The bands of the listed pairs' rows, and three ranges of each pair for `Waveforms.signs`."""
    traced, count, n_pairs = np.empty((len(bands), 2), dtype=np.int64), 0, len(listed)
    queries = np.empty((3, 3 * n_pairs), dtype=np.int64)
    for own in range(n_pairs):
        pair, around, pool = listed[own], n_pairs + own, 2 * n_pairs + own
        row = rows[pair]
        if own == 0 or row != rows[listed[own - 1]]:
            traced[count, 0], traced[count, 1] = bands[row, 0], bands[row, 1]
            count += 1
        start, stop, margin = carriers[pair, 0], carriers[pair, 1], 2 * bands[row, 1]
        queries[0, own] = queries[0, around] = queries[0, pool] = count - 1
        queries[1, own], queries[2, own] = start, stop
        queries[1, around], queries[2, around] = start - margin, stop + margin
        queries[1, pool], queries[2, pool] = pools[pair, 0], pools[pair, 1]
    return traced[:count], queries[0], queries[1], queries[2]
