"""A target: one canonical model pooled over a slow band and a fast band."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from msgspec import UNSET
from msgspec.structs import replace

from streampac.arrays import Bools, Complexes, Floats
from streampac.coupling import harmonics
from streampac.coupling.bands import TargetBins
from streampac.coupling.course import Course, Unfolder
from streampac.coupling.holes import losses, restore
from streampac.coupling.shapes import shape_terms
from streampac.coupling.sidebands import (
    chance_variance,
    depth,
    is_lopsided,
    overlaps,
    sideband_sums,
)
from streampac.coupling.significance import evened, in_band_p, p_values
from streampac.coupling.waveforms import falls_until
from streampac.messages import INVALID_TARGET, Target, Verdict, coupling_type
from streampac.settings import Plan, TargetSettings

_VERDICTS: tuple[Verdict, ...] = "none", "coupled", "intermodulation", "harmonic"


@dataclass(frozen=True)
class Fit:
    """One target in one window of several rows."""

    targets: list[Target]
    rhythms: Complexes
    """The slow band's bins, with a norm of 1."""
    course: Course
    shapes: Complexes
    """As from `shape_terms`, for the rows that were to be traced."""


class TargetModel:
    """Fits one target to spectra of the plan's window length."""

    def __init__(self, target: TargetSettings, plan: Plan) -> None:
        self._alpha = plan.settings.alpha
        self._reject = target.reject
        self._bin_hz = 1 / plan.window_s
        self._bins = TargetBins(target, plan)
        self._unfold = Unfolder(self._bins.band)
        self._as_released = plan.settings.rules == 1
        self._invalid = invalid_target(plan)
        self.top_hz = self._bins.top_hz

    def fit(
        self, slow: Complexes, fast: Complexes, holes: Mapping[int, Bools], traced: Bools
    ) -> Fit:
        """The target for each row of `fast`, with the phase from the same row of `slow`.

        `holes` marks the stand-in samples of the rows that have any.
        """
        bins = self._bins
        slow, fast = (x[:, : len(bins.weights)].copy() for x in (slow, fast))
        power = fast.real**2 + fast.imag**2
        upper, lower = (
            s[:, 0] for s in sideband_sums(fast, bins.weights, bins.edges, bins.reaches)
        )
        p = self._p(upper + lower, slow, power)
        significant = p <= self._alpha

        # A row without power comes out as NaN, and then as invalid.
        with np.errstate(invalid="ignore", divide="ignore"):
            rhythm = slow[:, bins.slow] / np.linalg.norm(slow[:, bins.slow], axis=1)[:, None]
            shares = rhythm.real**2 + rhythm.imag**2
            carriers = power[:, bins.fast] * bins.weights[bins.fast]
            overlap = overlaps(carriers, shares, bins.slow.start)
            total = self._carrier_power(carriers, shares)
            up, down = (
                (sums[:, bins.slow] * rhythm.conj()).sum(axis=1) / total for sums in (upper, lower)
            )
            lost = np.zeros((len(fast), 3, self._unfold.n_times), dtype=np.complex128)
            for row, mask in holes.items():
                lost[row] = losses(mask, rhythm[row], bins.slow.start, self._unfold.n_times)
            if holes:
                _, size, square = lost.mean(axis=2).T
                up, down = (restore(*two, size.real, square) for two in ((up, down), (down, up)))
            ratio = (np.abs(up) + np.abs(down)) / 2
            series = self._unfold(upper, lower, rhythm, total)
            lopsided = is_lopsided(np.abs(up), np.abs(down))
            leaning = lopsided & (np.abs(down) > np.abs(up)) & (not self._as_released)
            harmonic, waveform = self._waveform(slow, fast, ratio, significant, leaning)
        coupling = (up + down)[traced] / 2
        shapes = shape_terms(slow[traced], fast[traced], coupling, bins)

        verdicts = judge(significant, harmonic, lopsided, self._reject)
        columns = depth(ratio, overlap), -np.angle(up + down, deg=True), p, waveform.round(3)
        rows = zip(verdicts, *(column.tolist() for column in columns), strict=True)
        course = Course(series, lost, overlap, waveform, harmonic.astype(np.float64))
        return Fit([self._target(*row) for row in rows], rhythm, course, shapes)

    def _p(self, envelopes: Complexes, slow: Complexes, power: Floats) -> Floats:
        """The F test's, unless that passes and the rougher test within the band does not."""
        bins = self._bins
        cells = bins.cells.means(power)
        variance = chance_variance(cells, bins.cell_weights, bins.pool, bins.cell_reaches)[:, 0]
        envelopes = envelopes if self._as_released else evened(envelopes, variance)
        p = p_values(envelopes, variance, slow, np.array([bins.band]), self._bin_hz, 1.0)[:, 0]
        second = in_band_p(envelopes[:, bins.slow].copy(), slow[:, bins.slow].copy())
        return np.where((p <= self._alpha) & (second > self._alpha), second, p)

    def _carrier_power(self, carriers: Floats, shares: Floats) -> Floats:
        """Each carrier counts by the share of the slow rhythm's power that it reaches."""
        bins = self._bins
        reached = bins.reaches[bins.fast].clip(max=bins.slow.stop) - bins.slow.start
        if reached[0] < shares.shape[1]:
            carriers = carriers * shares.cumsum(axis=1)[:, reached - 1]
        return np.asarray(carriers.sum(axis=1))

    def _waveform(
        self, slow: Complexes, fast: Complexes, ratio: Floats, wanted: Bools, leaning: Bools
    ) -> tuple[Bools, Floats]:
        """Whether and how far the waveform accounts for the coupling in the wanted rows.

        Those `leaning` to the lower sideband have either a carrier below them or only harmonics.
        """
        harmonic, waveform = np.zeros_like(wanted), np.zeros(len(wanted))
        if count := int(wanted.sum()):
            band = self._bins.band
            bands = np.tile(band[:2], (count, 1))
            waves = harmonics.trace_waveforms(slow[wanted], fast[wanted], bands, band[1])
            starts, stops = np.repeat(self._bins.edges[:, None], count, axis=1)
            signs = waves.signs(np.arange(count), starts, stops)
            sharp = signs.sharp
            for index, row in enumerate(np.flatnonzero(wanted)):
                if leaning[row] and not sharp[index]:
                    sharp[index] = falls_until(fast[row], waves.fundamental_bins[index], starts[0])
            harmonic[wanted] = signs.harmonic | sharp
            waveform[wanted] = signs.share(ratio[wanted], sharp)
        return harmonic, waveform

    def _target(
        self, verdict: Verdict, mi: float, phase_deg: float, p: float, waveform: float
    ) -> Target:
        if not math.isfinite(mi):
            return self._invalid
        mi = round(mi, 4)
        return Target(
            mi=mi,
            phase_deg=round(phase_deg, 1),
            p=rounded_p(p),
            type=coupling_type(mi),
            verdict=verdict,
            waveform=UNSET if self._as_released else None if verdict == "none" else waveform,
        )


def invalid_target(plan: Plan) -> Target:
    return replace(INVALID_TARGET, waveform=None) if plan.settings.rules > 1 else INVALID_TARGET


def judge(significant: Bools, harmonic: Bools, lopsided: Bools, reject: bool) -> list[Verdict]:
    """Each row's verdict. A waveform is the first explanation, as it makes sidebands uneven too."""
    ranks = significant * (1 + reject * np.where(harmonic, 2, lopsided))
    return [_VERDICTS[rank] for rank in ranks.ravel().tolist()]


def rounded_p(p: float) -> float:
    return float(f"{max(p, 1e-300):.3g}")
