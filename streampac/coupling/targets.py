"""A target: one model of coupling, pooled over a slow band and a fast band, in one window."""

import logging
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from streampac.arrays import Bools, Complexes, Floats
from streampac.coupling import blink_fading, decision, target_fit, waveform
from streampac.coupling.harmonics import Extent, Traces, reach_hz
from streampac.coupling.sidebands import cell_edges, cell_means, flattening
from streampac.coupling.significance import rounded_p, slow_band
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
        harmonics_hz = reach_hz(slow.high_hz + half_hz, carriers.high_hz)
        self.top_hz = 2 + max(carriers.high_hz + n_lags_hz, harmonics_hz)
        cells = cell_edges(self.top_hz - 2, plan.window_s)
        hz = np.arange(cells[-1]) * bin_hz
        inside = np.minimum(hz - carriers.low_hz, carriers.high_hz - hz) / bin_hz + 0.5
        self.weights = flattening(hz) * np.clip(inside, 0, 1)

        reaches = np.full(len(hz), last)
        allowed = np.floor(_fastest_slow_hz(hz, target) / bin_hz + 1e-6).astype(np.int64) + 1
        limited = allowed * bin_hz <= slow.high_hz
        reaches[limited] = np.maximum(allowed[limited], start + 1)
        self.weights[limited & (allowed <= start) & (hz < fast.low_hz)] = 0
        self.edges = np.flatnonzero(self.weights)[[0, -1]] + np.array([0, 1])
        last = int(reaches[self.edges[1] - 1])
        reaches, stop = np.minimum(reaches, last), min(stop, last)
        self.slow = slice(start, stop)

        cell_weights = cell_means(self.weights, cells)
        cell_reaches = reaches[np.maximum(cells[1:] - 1, 0)]
        self.layout = target_fit.Layout(
            bin_hz=bin_hz,
            band=np.array([start, stop, first, last]),
            weights=self.weights,
            edges=self.edges,
            reaches=reaches,
            cell_edges=cells,
            cell_weights=cell_weights,
            pool=np.flatnonzero(cell_weights)[None, [0, -1]],
            cell_reaches=np.ceil(cell_reaches * bin_hz).astype(np.int64) + 1,
            turns=target_fit.series_turns(start, stop),
        )


def _fastest_slow_hz(carrier_hz: Floats, target: TargetSettings) -> Floats:
    """Half the carrier, or its lower sideband would fall on the slow rhythm itself.

    A carrier in the skirt was not asked for, so its sideband has to clear the whole slow band.
    """
    clear_hz = np.minimum(carrier_hz - target.slow.high_hz, carrier_hz / 2)
    return np.where(carrier_hz < target.fast.low_hz, clear_hz, carrier_hz / 2)


class Fit(NamedTuple):
    """One target in one window of several rows."""

    targets: list[Target]
    rhythms: Complexes
    """The slow band's bins, with a norm of 1."""
    course: target_fit.TimeCourse
    waveforms: Complexes
    """Each row's `waveform.terms` if it was to be traced for the evidence, or else zeros."""


class TargetModel:
    """Fits one target to spectra of the plan's window length."""

    def __init__(self, target: TargetSettings, plan: Plan) -> None:
        self._target, self._alpha = target, float(plan.settings.alpha)
        self._bins = bins = TargetBins(target, plan)
        self._fade_blinks = None
        if blink_fading.can_imitate(target.slow.low_hz):
            self._fade_blinks = blink_fading.BlinkFader(plan, len(bins.weights))
        self._n_samples, self._has_warned = plan.window_samples, False
        self._extent = Extent.covering(bins.top_hz, bins.slow.stop, plan.window_s)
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
        slow, fast = np.ascontiguousarray(slow), np.ascontiguousarray(fast)
        faded = self._fade_blinks(slow) if self._fade_blinks else (slow, np.ones(len(slow)))
        masks = np.zeros((len(fast), self._n_samples if holes else 0), dtype=np.bool_)
        for row, mask in holes.items():
            masks[row] = mask
        numbers, rhythms, series, lost, constants = target_fit.fit_rows(
            faded[0], fast, faded[1], masks, self._bins.layout, self._alpha
        )
        np.fft.ifft(series, norm="forward", out=series)

        targets, terms = [], np.zeros((len(fast), waveform.N_TERMS), dtype=np.complex128)
        for row, (mi, phase_deg, p, _, _, one_sided) in enumerate(numbers.tolist()):
            harmonic, share = False, 0.0
            if constants[row, target_fit.EMPTY]:
                self._point_out_empty()
                mi = math.nan
            elif p <= self._alpha or traced[row]:
                window = recent[row] if recent else Traces(slow[row % len(slow)], fast[row])
                found, mostly, share = self._waveform(window)
                harmonic = decision.is_harmonic(mostly, share, p, self._alpha)
                constants[row, target_fit.HARMONIC] = harmonic
                if traced[row]:
                    terms[row] = found
            targets.append(self._result(mi, phase_deg, p, share, harmonic, one_sided))
        return Fit(targets, rhythms, target_fit.TimeCourse(series, lost, constants), terms)

    def _waveform(self, window: Traces) -> tuple[Complexes, bool, float]:
        """The terms, and what `waveform.explains` says. A window serves for several hops."""
        if not (known := window.known.get(self)):
            bins = self._bins
            table, n_cycles, _ = window.rhythm((bins.slow.start, bins.slow.stop), self._extent)
            terms = waveform.terms(table, n_cycles, bins.edges[None])
            mostly, share = waveform.explains(terms)
            known = window.known[self] = terms[0], mostly.item(), share.item()
        return known

    def _point_out_empty(self) -> None:
        if not self._has_warned:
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
