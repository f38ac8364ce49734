"""The map of the `live` profile: `scan` shortlists pairs, and each gets a model and a verdict.

The model comes from PRESS term selection, on the few bins that its terms occupy. The scan has shown
both rhythms, so it starts from two lags of each input, a quarter period apart, and the candidates
are their four products. In the spectrum the linear terms fill only the slow band and the carrier's
bins, and the products only the two sidebands. So the linear terms give the slow and carrier phasors
outright, and the rows that decide between products are sideband bins.

The first lag of u1 is the one at which the scan found the fast band strongest.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence
from itertools import repeat

import numpy as np

from streampac.arrays import Complexes, Floats, Ints
from streampac.coupling.canonical import MAX_CARRIER_TO_SLOW, MAX_MI, MIN_MI, discriminators
from streampac.coupling.decision import decide
from streampac.coupling.harmonics import Extent, Traces, reach_hz
from streampac.coupling.scan import Layout, Shortlist, lay_out, scan
from streampac.coupling.significance import SurrogateTest
from streampac.coupling.spectra import Conditioner, bin_range
from streampac.coupling.waveform import explains_any
from streampac.kernels import dot, energy, kernel, kernel_part, padded
from streampac.messages import Pair, coupling_type
from streampac.settings import Plan

_CARRIER_HALF_WIDTH_HZ = 0.5

# Each product's share of the upper sideband, and of the conjugate of the lower. In order:
# u1 u2, u1' u2, u1 u2' and u1' u2', where ' marks the second lag.
TERMS = np.array([[1, 1], [-1j, -1j], [-1j, 1j], [-1, 1]])


class LiveMap:
    """Maps spectra of the plan's window length that reach `top_hz`."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._layout = lay_out(plan)
        self._surrogates = SurrogateTest(plan.settings)
        self._bands = np.ascontiguousarray(self._layout.bands[:, :2])
        self._row_bins = [(start, stop) for start, stop in self._bands.tolist()]
        half = _CARRIER_HALF_WIDTH_HZ
        self._carriers = np.array(
            [bin_range(f - half, f + half, plan.window_s) for f in plan.fast_hz]
        )
        slow_stop = int(self._bands.max())
        top_hz = 2 + reach_hz(slow_stop / plan.window_s, plan.fast_hz[-1])
        self._extent = Extent.covering(top_hz, slow_stop, plan.window_s)
        self.top_hz = max(self._layout.top_hz, self._extent.n_bins / plan.window_s)

    def pairs(
        self, bins: Complexes, usable: Sequence[float], recent: Sequence[Traces]
    ) -> list[tuple[Pair, ...]]:
        """Each channel's map, from its row of `bins`.

        Only the `usable` share of a channel's window carries coupling, and its `recent` window is
        the one that the test of waveform reads.
        """
        bins, shares = np.ascontiguousarray(bins), np.array(usable, dtype=np.float64)
        found = _detect(bins, shares, self._layout, self._carriers)
        return [self._judge(*tables, window) for tables, window in zip(found, recent, strict=True)]

    def _judge(
        self, places: Ints, models: Floats, ranges: Ints, recent: Traces
    ) -> tuple[Pair, ...]:
        """One channel's pairs, from the tables of `_identify`."""
        rows, columns, one_sided, signs = places.T.tolist()
        harmonic: list[bool] = []
        for row in dict.fromkeys(rows):
            in_row = ranges[len(harmonic) : bisect_right(rows, row)]
            rhythm = recent.rhythm(self._row_bins[row], self._extent)
            harmonic += explains_any(*rhythm, in_row).tolist()
        slow_hz, fast_hz = self._plan.slow_hz, self._plan.fast_hz
        verdicts = map(decide, repeat(True), harmonic, one_sided)
        return tuple(
            Pair(
                slow_hz=slow_hz[row],
                fast_hz=fast_hz[column],
                mi=mi,
                phase_deg=phase_deg,
                type=coupling_type(mi),
                verdict=verdict,
                discriminator=sign,
            )
            for row, column, (mi, phase_deg), verdict, sign in zip(
                rows, columns, models.tolist(), verdicts, signs, strict=True
            )
        )

    def tested(
        self, pairs: Sequence[Pair], samples: Floats, conditioner: Conditioner
    ) -> tuple[Pair, ...]:
        """One channel's pairs, with their p from surrogates if the settings ask for any."""

        def strengths(signal: Floats, pairs: Sequence[Pair]) -> Floats:
            rows = np.searchsorted(self._plan.slow_hz, [pair.slow_hz for pair in pairs])
            columns = np.searchsorted(self._plan.fast_hz, [pair.fast_hz for pair in pairs])
            (bins,) = conditioner(signal[None])
            return _modulations(bins, self._bands[rows], self._carriers[columns])

        return self._surrogates(pairs, samples, strengths)


@kernel
def _detect(
    bins: Complexes, usable: Floats, grid: Layout, carriers: Ints
) -> list[tuple[Ints, Floats, Ints]]:
    """A whole block in one call, so that another thread has the GIL for long enough to use it."""
    return [
        _identify(bins[row], scan(bins[row], grid), grid.bands, carriers, usable[row])
        for row in range(len(bins))
    ]


@kernel
def _identify(
    bins: Complexes, shortlist: Shortlist, bands: Ints, carriers: Ints, usable: float
) -> tuple[Ints, Floats, Ints]:
    """Three tables of the pairs whose model is within bounds.

    The first holds row, column, whether it is one-sided, and the discriminator, and the second MI
    and phase as they are published. The third holds start and stop of the bins where a waveform is
    sought: the pair's carrier, its surroundings and its pool.
    """
    most, count = len(shortlist), 0
    places, models = np.empty((most, 4), np.int64), np.empty((most, 2))
    ranges, rows = np.empty((most, 3, 2), np.int64), np.empty(most, np.int64)
    depths, amplitudes = np.empty(most), np.empty(most)
    for pair in shortlist:
        band, carrier, direction = bands[pair["row"]], carriers[pair["column"]], pair["direction"]
        slow = math.sqrt(energy(bins[band[0] : band[1]]))
        fast = math.sqrt(energy(bins[carrier[0] : carrier[1]]))
        weights = select_terms(product_terms(bins, band, carrier, direction))
        mi, phase_deg = canonical_form(weights, direction, slow / usable)
        # The product that the scan pointed to must have been selected.
        if not (weights[0] > 0 and fast <= MAX_CARRIER_TO_SLOW * slow and MIN_MI < mi < MAX_MI):
            continue
        rows[count], depths[count], amplitudes[count] = pair["row"], mi, fast
        place, model, around = places[count], models[count], ranges[count]
        place[0], place[1], place[2] = pair["row"], pair["column"], pair["one_sided"]
        model[0], model[1] = np.rint(mi * 1e4) / 1e4, np.rint(phase_deg * 10) / 10
        around[0, 0], around[0, 1] = carrier[0], carrier[1]
        around[1, 0], around[1, 1] = carrier[0] - 2 * band[1], carrier[1] + 2 * band[1]
        around[2, 0], around[2, 1] = pair["low"], pair["high"]
        count += 1
    for index, sign in enumerate(discriminators(rows[:count], depths, amplitudes, len(carriers))):
        places[index, 3] = sign
    return places[:count], models[:count], ranges[:count]


@kernel
def _modulations(bins: Complexes, bands: Ints, carriers: Ints) -> Floats:
    """For surrogates: each pair's sidebands along the two products that modulate amplitude."""
    sizes = np.empty(len(bands))
    for pair in range(len(bands)):
        terms = product_terms(bins, bands[pair], carriers[pair], 1 + 0j)
        sizes[pair] = math.hypot(dot(terms[0], terms[-1]), dot(terms[1], terms[-1]))
    return sizes


@kernel
def product_terms(bins: Complexes, band: Ints, carrier: Ints, direction: complex) -> Floats:
    """The four candidates and then the output, over the sidebands of u1's and u2's bins.

    Each has the upper sideband's bins, the conjugates of the lower's, and zeros, with real and
    imaginary parts in turn.
    """
    slow, fast = bins[band[0] : band[1]], bins[carrier[0] : carrier[1]]
    last, width = len(fast) - 1, len(slow) + len(fast) - 1
    terms = np.zeros((len(TERMS) + 1, padded(4 * width) // 2), dtype=np.complex128)
    for i in range(width):
        upper = lower = 0j
        for j in range(max(0, i + 1 - len(slow)), min(i, last) + 1):
            upper += slow[np.uint64(i - j)] * fast[np.uint64(j)]  # Signed indices cost time.
            lower += slow[np.uint64(i - j)] * fast[np.uint64(last - j)].conjugate()
        upper, lower = upper * direction, lower * direction
        for term in range(len(TERMS)):
            terms[term, i], terms[term, width + i] = TERMS[term, 0] * upper, TERMS[term, 1] * lower
        terms[-1, i] = bins[carrier[0] + band[0] + i]
        terms[-1, width + i] = bins[max(0, carrier[1] - 1 - band[0] - i)].conjugate()
    return terms.view(np.float64)


@kernel
def select_terms(terms: Floats) -> Floats:
    """The coefficients of `product_terms` by forward selection, cut where PRESS is least.

    PRESS is the sum of the squared leave-one-out errors: each row's residual over 1 - leverage. The
    four products are orthogonal, as both sidebands of u1 u2 have the same energy. So a term's
    coefficient and its share of the leverage do not depend on which others are chosen.
    """
    output, n_terms = terms[-1], len(terms) - 1
    residual, slack = output.copy(), np.ones(len(output))  # A row's slack is 1 - leverage.
    weights, order, per_energy = np.empty(n_terms), np.arange(n_terms), 1 / dot(terms[0], terms[0])
    for term in range(n_terms):
        weights[term] = dot(terms[term], output) * per_energy
    n_kept, least = 0, dot(output, output)
    for size in range(n_terms):
        best, press = size, math.inf
        for place in range(size, n_terms):
            column, weight, trial = terms[order[place]], weights[order[place]], 0.0
            for row in range(len(output)):
                error = residual[row] - weight * column[row]
                trial += (error / (slack[row] - per_energy * column[row] ** 2)) ** 2
            if trial < press:
                best, press = place, trial
        order[size], order[best] = order[best], order[size]
        column, weight = terms[order[size]], weights[order[size]]
        for row in range(len(output)):
            residual[row] -= weight * column[row]
            slack[row] -= per_energy * column[row] ** 2
        if press < least:
            n_kept, least = size + 1, press
    for term in order[n_kept:]:
        weights[term] = 0.0
    return weights


@kernel_part
def canonical_form(weights: Floats, direction: complex, slow: float) -> tuple[float, float]:
    """MI and phase, from the products' coefficients and the slow input's amplitude."""
    upper = lower = 0j
    for term in range(len(TERMS)):
        upper += weights[term] * TERMS[term, 0]
        lower += weights[term] * TERMS[term, 1]
    both = (upper + lower) * direction
    return (abs(upper) + abs(lower)) / 2 * slow, -math.degrees(math.atan2(both.imag, both.real))
