"""The average slow cycle, by which a reader can judge a verdict."""

from dataclasses import dataclass

import numpy as np

from streampac.arrays import Complexes, Floats
from streampac.coupling.spectra import quick_size
from streampac.coupling.targets import TargetBins
from streampac.pipeline.evidence.gatherer import ABOUT_HALF, Spans, shares_inside
from streampac.pipeline.hops import Hop
from streampac.settings import Plan

_N_PHASES, _N_BARS = 72, 18


@dataclass(frozen=True)
class Cycle:
    """Means in equal bins of slow phase from -180 to 180 degrees, in the signal's units."""

    amplitude: Floats
    """Of the fast band, in 18 bins: the phase-amplitude histogram."""
    waveform: Floats
    """Of the signal from the slow band to above the fast one, in 72 bins. NaN in an empty bin."""


class CycleAverager:
    """Give it every hop, in order. It takes the middle of about one window in each half window."""

    def __init__(self, plan: Plan, n_channels: int) -> None:
        self._plan = plan
        self._bins = {name: TargetBins(target, plan) for name, target in plan.targets.items()}
        self._sums = {name: np.zeros((n_channels, 3, _N_PHASES)) for name in plan.targets}
        self._done_s = {name: np.full(n_channels, -np.inf) for name in plan.targets}
        self._edge_s = max(plan.window_s - plan.settings.hop, 0) / 5 * plan.is_live

    def add(self, hop: Hop, spans: Spans | None = None) -> None:
        """With `spans` only those count, as for a `Gatherer`."""
        window_s, end_s = self._plan.window_s, hop.findings.moment.signal_s
        for part in hop.findings.parts:
            done_s = self._done_s[part.target]
            for row, rhythm in zip(part.rows.tolist(), part.fit.rhythms, strict=True):
                fresh_s = end_s - self._edge_s - done_s[row]
                if fresh_s < ABOUT_HALF * window_s:
                    continue
                done_s[row] = end_s - self._edge_s
                phases, values = self._waves(self._bins[part.target], rhythm, hop.bins[row])
                n = len(phases)
                before_s = window_s * (1 - np.arange(n) / n) - self._edge_s
                is_fresh = (before_s > 0) & (before_s <= fresh_s) & np.isfinite(phases)
                weights = is_fresh * shares_inside(spans, hop.findings.t, self._plan, n)
                if (holes := hop.screened.holes.get(row)) is not None:
                    weights *= ~holes[np.arange(n) * len(holes) // n]
                places = (np.nan_to_num(phases) + 180) * _N_PHASES // 360 % _N_PHASES
                for total, each in zip(
                    self._sums[part.target][row], (np.ones(n), *values), strict=True
                ):
                    total += np.bincount(places.astype(np.int64), weights * each, _N_PHASES)

    def cycle(self, target: str, row: int) -> Cycle:
        count, amplitude, waveform = self._sums[target][row]
        bars = np.reshape([amplitude, count], (2, _N_BARS, -1)).sum(axis=2)
        with np.errstate(invalid="ignore"):
            return Cycle(bars[0] / bars[1], waveform / count)

    def _waves(
        self, target: TargetBins, rhythm: Complexes, bins: Complexes
    ) -> tuple[Floats, tuple[Floats, Floats]]:
        """Over the window: the slow phase in degrees, the fast amplitude and the signal."""
        slow, (low, high) = target.slow, target.edges
        top = len(target.weights)
        # A band shows no modulation unless it is wide enough to hold the sidebands.
        lacking = max(0, slow.stop - (high - low) // 2)
        fast = slice(max(low - lacking, slow.stop), high + lacking)
        parts = np.zeros((3, quick_size(2 * top)), dtype=np.complex128)
        parts[0, slow], parts[1, fast] = rhythm, bins[fast]
        parts[2, slow.start : top] = bins[slow.start : top]
        waves = np.fft.ifft(parts, norm="forward")
        return np.angle(waves[0], deg=True), (np.abs(waves[1]), waves[2].real)
