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
from streampac.coupling.evening import even_out
from streampac.coupling.holes import losses
from streampac.coupling.pooling import carrier_powers, couplings, rhythms
from streampac.coupling.shapes import N_TERMS, shape_terms
from streampac.coupling.sidebands import cell_powers, chance_variance, overlaps, sideband_sums
from streampac.coupling.significance import in_band_p, p_values
from streampac.coupling.waveforms import falls_until
from streampac.messages import INVALID_TARGET, Target, Verdict, coupling_type
from streampac.settings import Plan, TargetSettings

_NO_SHAPES = np.zeros((0, N_TERMS), dtype=np.complex128)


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
        self._bands = np.array([self._bins.band])
        self._unfold = Unfolder(self._bins.band)
        self._as_released = plan.settings.rules == 1
        self._invalid = invalid_target(plan)
        self.top_hz = self._bins.top_hz

    def fit(
        self, slow: Complexes, fast: Complexes, holes: Mapping[int, Bools], traced: Bools
    ) -> Fit:
        """The target for each row of `fast`, with the phase from the same or only row of `slow`.

        `holes` marks the stand-in samples of the rows that have any.
        """
        bins, n_times = self._bins, self._unfold.n_times
        is_own = slow is fast
        fast = fast[:, : len(bins.weights)].copy()
        slow = fast if is_own else np.broadcast_to(slow[:, : fast.shape[1]], fast.shape).copy()
        in_band = slow[:, bins.slow].copy()
        upper, lower = sideband_sums(fast, bins.weights, bins.edges, bins.reaches)
        upper, lower = upper[:, 0], lower[:, 0]
        carriers = carrier_powers(fast, bins.weights, bins.edges)
        p = self._p(upper + lower, slow, in_band, cell_powers(fast, bins.cells.edges))

        # A row without power comes out as NaN, and then as invalid.
        with np.errstate(invalid="ignore", divide="ignore"):
            rhythm, shares, total = rhythms(in_band, carriers, bins.reached)
            overlap = overlaps(carriers, shares, bins.slow.start)
            lost = np.zeros((len(fast), 3, n_times), dtype=np.complex128)
            for row, mask in holes.items():
                lost[row] = losses(mask, rhythm[row], bins.slow.start, n_times)
            coupling, sizes, sides = couplings(
                upper, lower, bins.slow.start, rhythm, total, overlap, lost
            )
            series = self._unfold(upper, lower, rhythm, total)
            harmonic, waveform = self._waveform(slow, fast, sizes[0], p, sides[1])
        shapes = _NO_SHAPES
        if len(due := traced.nonzero()[0]):
            shapes = shape_terms(slow[due], fast[due], coupling[due], bins)

        columns = sizes[1], sizes[2], waveform, harmonic, sides[0]
        targets = list(map(self._target, p, *(column.tolist() for column in columns)))
        return Fit(targets, rhythm, Course(series, lost, overlap, waveform, harmonic), shapes)

    def _p(
        self, envelopes: Complexes, slow: Complexes, in_band: Complexes, cells: Floats
    ) -> list[float]:
        """The F test's, unless that passes and the rougher test within the band does not."""
        bins = self._bins
        variance = chance_variance(cells, bins.cell_weights, bins.pool, bins.cell_reaches)[:, 0]
        if not self._as_released:
            even_out(envelopes, variance)
        first = p_values(envelopes, variance, slow, self._bands, self._bin_hz, 1.0)[:, 0]
        second = in_band_p(envelopes[:, bins.slow].copy(), in_band)
        both = zip(first.tolist(), second.tolist(), strict=True)
        return [rough if p <= self._alpha < rough else p for p, rough in both]

    def _waveform(
        self, slow: Complexes, fast: Complexes, ratio: Floats, p: list[float], leaning: Bools
    ) -> tuple[Floats, Floats]:
        """Whether (as 1 or 0) and how far the waveform accounts for significant coupling.

        Those `leaning` to the lower sideband have either a carrier below them or only harmonics.
        """
        harmonic, waveform = np.zeros(len(p)), np.zeros(len(p))
        if wanted := [row for row, each in enumerate(p) if each <= self._alpha]:
            rows = slice(None) if len(wanted) == len(p) else wanted
            band, count = self._bins.band, len(wanted)
            bands = self._bands[:, :2].repeat(count, axis=0)
            waves = harmonics.trace_waveforms(slow[rows], fast[rows], bands, band[1])
            ranges = self._bins.edges[:, None].repeat(count, axis=1)
            signs = waves.signs(np.arange(count), ranges[0], ranges[1])
            sharp = signs.sharp
            for index in () if self._as_released else leaning[rows].nonzero()[0]:
                sharp[index] = sharp[index] or falls_until(
                    fast[wanted[index]], waves.fundamental_bins[index], ranges[0, 0]
                )
            harmonic[rows] = signs.harmonic | sharp
            waveform[rows] = signs.share(ratio[rows], sharp)
        return harmonic, waveform

    def _target(
        self, p: float, mi: float, phase_deg: float, share: float, harmonic: float, lopsided: bool
    ) -> Target:
        if not math.isfinite(mi):
            return self._invalid
        mi, verdict = (
            round(mi, 4),
            verdict_of(p <= self._alpha, harmonic > 0, lopsided, self._reject),
        )
        return Target(
            mi=mi,
            phase_deg=round(phase_deg, 1),
            p=rounded_p(p),
            type=coupling_type(mi),
            verdict=verdict,
            waveform=UNSET if self._as_released else None if verdict == "none" else round(share, 3),
        )


def invalid_target(plan: Plan) -> Target:
    return replace(INVALID_TARGET, waveform=None) if plan.settings.rules > 1 else INVALID_TARGET


def verdict_of(significant: bool, harmonic: bool, lopsided: bool, reject: bool) -> Verdict:
    """A waveform is the first explanation, as it makes sidebands uneven too."""
    if not significant:
        return "none"
    if reject and harmonic:
        return "harmonic"
    return "intermodulation" if reject and lopsided else "coupled"


def judge(significant: Bools, harmonic: Bools, lopsided: Bools, reject: bool) -> list[Verdict]:
    """Each row's verdict."""
    columns = (each.ravel().tolist() for each in (significant, harmonic, lopsided))
    return [verdict_of(one, two, three, reject) for one, two, three in zip(*columns, strict=True)]


def rounded_p(p: float) -> float:
    return float(f"{max(p, 1e-300):.3g}")
