"""A target: one model of coupling, pooled over a slow band and a fast band, in one window."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from streampac.arrays import Bools, Complexes, Floats
from streampac.coupling import blink_fading, pooling, sidebands
from streampac.coupling.sidebands import Cells, flattening
from streampac.coupling.time_resolved import SeriesMaker, TimeCourse
from streampac.coupling.tracing import Extent, Traces, waveform_terms
from streampac.coupling.verdicts import decision, harmonics, waveform
from streampac.coupling.verdicts.significance import rounded_p, slow_band, target_p
from streampac.messages import INVALID_TARGET, Target, coupling_type
from streampac.settings import Band, Plan, TargetSettings

log = logging.getLogger(__name__)

INVALID = replace(INVALID_TARGET, waveform=None)
"""What stands for a target on a channel that cannot be analysed."""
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
        low_hz = max(slow.low_hz - half_hz, _LOWEST * slow.low_hz - bin_hz)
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


@dataclass(frozen=True)
class Fit:
    """One target in one window of several rows."""

    targets: list[Target]
    rhythms: Complexes
    """The slow band's bins, with a norm of 1."""
    course: TimeCourse
    waveforms: Complexes
    """Each row's `waveform.terms` if it was to be traced for the evidence, or else zeros."""


class TargetModel:
    """Fits one target to spectra of the plan's window length."""

    def __init__(self, target: TargetSettings, plan: Plan) -> None:
        self._target, self._alpha, self._window_s = target, plan.settings.alpha, plan.window_s
        self._bins = TargetBins(target, plan)
        self._make_series = SeriesMaker(self._bins.band)
        self._width_hz = np.ptp(self._bins.edges) / plan.window_s
        self._fade_blinks = (
            blink_fading.BlinkFader(plan) if blink_fading.can_imitate(target.slow.low_hz) else None
        )
        self._has_warned = False
        self._extent = Extent.covering(self._bins.top_hz, self._bins.band[1], plan.window_s)
        self.top_hz = self._extent.n_bins / plan.window_s

    def fit(
        self,
        slow: Complexes,
        fast: Complexes,
        holes: Mapping[int, Bools],
        traced: Bools,
        recent: Sequence[Traces] = (),
    ) -> Fit:
        """Fit the target to each channel of a block.

        `slow` and `fast` are the spectra for the phase and for the amplitude, and `slow` may have
        one row for all. `holes` are the bridged samples of the rows that have any. The `traced`
        rows' waveform is wanted for the evidence, even if they show no coupling. It is read from
        each row's `recent` window, by default this one.
        """
        bins, n_times = self._bins, self._make_series.n_times
        first_lag, n_bins = bins.slow.start, len(bins.weights)
        recent = recent or [Traces(slow[row % len(slow)], own) for row, own in enumerate(fast)]
        fast = fast[:, :n_bins].copy()
        slow, unfaded = slow[:, :n_bins], np.ones(1)
        if self._fade_blinks:
            slow, unfaded = self._fade_blinks(slow)
        slow = slow.repeat(len(fast) // len(slow), axis=0)
        upper, lower = sidebands.sideband_sums(fast, bins.weights, bins.edges, bins.reaches)
        upper, lower = upper[:, 0], lower[:, 0]
        p = self._p(upper + lower, slow, fast)

        # A row without power comes out as NaN, and then as invalid.
        with np.errstate(invalid="ignore", divide="ignore"):
            rhythm = slow[:, bins.slow] / np.sqrt(_power(slow[:, bins.slow]))[:, None]
            own, above, below, overlap = pooling.band_powers(
                rhythm, fast, bins.weights, bins.edges, bins.reached, first_lag
            )
            under_band = _power(fast[:, first_lag : bins.fast.start])
            empty = decision.is_empty(_power(fast[:, bins.fast]), self._width_hz, under_band)
            lost = np.zeros((len(fast), 3, n_times), dtype=np.complex128)
            for row, mask in holes.items():
                lost[row] = pooling.losses(mask, rhythm[row], first_lag, n_times)
            # A slow wave that is partly zero fits a steady modulation by this much less.
            power = own * np.sqrt(unfaded)
            mi, phase_deg, up, down = pooling.couplings(
                upper, lower, first_lag, rhythm, power, overlap, lost
            )
            series = self._make_series(upper, lower, rhythm, power)
            one_sided = decision.is_one_sided(up, down, own, above, below, 0.0)
            neighbours = above / own, below / own

        terms = np.zeros((len(fast), waveform.N_TERMS), dtype=np.complex128)
        if len(rows := (((p <= self._alpha) | traced) & ~empty).nonzero()[0]):
            terms[rows] = self._waveform_terms([recent[row] for row in rows.tolist()])
        mostly, share = waveform.explains(terms)
        harmonic = decision.is_harmonic(mostly, share, p, self._alpha)
        self._point_out(empty)
        columns = np.where(empty, np.nan, mi), phase_deg, p, share, harmonic, one_sided
        targets = list(map(self._result, *(column.tolist() for column in columns)))
        constants = np.array([overlap, *neighbours, harmonic, empty]).T.copy()
        return Fit(targets, rhythm, TimeCourse(series, lost, constants), terms * traced[:, None])

    def _p(self, envelopes: Complexes, slow: Complexes, fast: Complexes) -> Floats:
        bins = self._bins
        cells = sidebands.cell_powers(fast, bins.cells.edges)
        variance = sidebands.chance_variance(cells, bins.cell_weights, bins.pool, bins.cell_reaches)
        band = np.array(bins.band)
        return target_p(envelopes, variance[:, 0], slow, band, 1 / self._window_s, self._alpha)

    def _waveform_terms(self, windows: Sequence[Traces]) -> Complexes:
        """A window serves for several hops, so its terms are worked out only the first time."""
        if new := [window for window in windows if self not in window.terms]:
            bands = np.array([self._bins.band[:2]] * len(new))
            carriers = self._bins.edges.repeat(len(new)).reshape(2, 1, -1)
            found = waveform_terms(new, self._extent, np.arange(len(new)), bands, carriers)
            for window, terms in zip(new, found, strict=True):
                window.terms[self] = terms
        return np.array([window.terms[self] for window in windows])

    def _point_out(self, empty: Bools) -> None:
        if not self._has_warned and empty.any():
            self._has_warned = True
            log.warning(
                "Target %s is invalid on some channels. %s Choose a lower band.",
                self._target,
                decision.EMPTY_REASON,
            )

    def _result(
        self, mi: float, phase_deg: float, p: float, share: float, harmonic: bool, one_sided: bool
    ) -> Target:
        if not math.isfinite(mi):
            return INVALID
        mi = round(mi, 4)
        verdict = decision.decide(p <= self._alpha, harmonic, one_sided, self._target.reject)
        return Target(
            mi=mi,
            phase_deg=round(phase_deg, 1),
            p=rounded_p(p),
            type=coupling_type(mi),
            verdict=verdict,
            waveform=None if verdict == "none" else round(share, 3),
        )


def _power(bins: Complexes) -> Floats:
    return np.asarray(np.vecdot(bins, bins).real)
