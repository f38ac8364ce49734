"""Gathers the evidence map: every cell of the grid, averaged over windows."""

import math
import threading
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streampac.arrays import Bools, Complexes, Floats
from streampac.coupling import decision, waveform
from streampac.coupling.grid import Grid, GridFit
from streampac.coupling.sidebands import depth
from streampac.messages import EvidenceMap
from streampac.pipeline.evidence.gatherer import ABOUT_HALF, Findings, Moment
from streampac.settings import Plan

_LEAKAGE = 1 / 3
"""Of the strongest coupling within two slow bandwidths, as in the scan of a single window."""
_FEWEST_FOR_SCATTER = 3
"""Independent windows."""
_N_PARTS = 6
_STAGGER = (math.sqrt(5) - 1) / 2
"""The fractions of its multiples are evenly spread, however many are taken."""


class _Waiting(NamedTuple):
    """A window that belongs in the sums, and is yet to be fitted."""

    bins: Complexes
    holes: Bools | None
    fresh: float
    moment: Moment


class _Channel:
    """One channel's sums. They lose what is older than `reach_s`, a sixth at a time."""

    def __init__(self, layout: np.dtype[Any], reach_s: float) -> None:
        self._layout, self._reach_s = layout, reach_s
        self._parts: list[tuple[float, NDArray[np.float32]]] = []
        self.signal_s, self.t = -math.inf, 0.0
        self.waiting: _Waiting | None = None
        self.lock = threading.Lock()

    def add(self, now_s: float, terms: Any) -> None:
        self._forget(now_s)
        numbers = terms[None].view(np.float32)
        numbers[~np.isfinite(numbers)] = 0
        if self._parts and now_s - self._parts[-1][0] < self._reach_s / _N_PARTS:
            self._parts[-1][1][:] += numbers
        else:
            self._parts.append((now_s, numbers))

    def total(self, now_s: float) -> Any:
        self._forget(now_s)
        nothing = np.zeros(1, self._layout).view(np.float32)
        return sum((part for _, part in self._parts), nothing).view(self._layout)[0]

    def _forget(self, now_s: float) -> None:
        self._parts = [part for part in self._parts if now_s - part[0] <= self._reach_s]


class MapGatherer:
    """Over a horizon. Its methods may run on several threads at once."""

    def __init__(self, plan: Plan, n_channels: int, horizon_s: float) -> None:
        self._plan = plan
        self._grid = Grid(plan)
        cells, reals = self._grid.tested.shape, ("energy", "noise", "above", "below", "empty")
        self._layout = np.dtype(
            [
                *((name, np.complex64, cells) for name in ("up", "down")),
                *((name, np.float32, cells) for name in (*reals, "overlap")),
                ("waveforms", np.complex64, (self._grid.tested.max() + 1, waveform.N_TERMS)),
                *((name, np.float32) for name in ("count", "spread", "seconds")),
            ]
        )
        reach_s = max(horizon_s - plan.window_s, plan.window_s)
        self._channels = [_Channel(self._layout, reach_s) for _ in range(n_channels)]
        half_hz = np.ptp(self._grid.bands[0]) / plan.window_s / 2
        self._near = np.abs(np.subtract.outer(plan.slow_hz, plan.slow_hz)) <= 4 * half_hz + 1e-9
        rows_apart = min(1, (half_hz + np.ptp(plan.slow_hz)) / (half_hz * len(plan.slow_hz)))
        # A peak can lie between two pools, so there are more chances than pools that tile the grid.
        self._level = plan.settings.alpha / max(1, 2 * self._grid.n_independent * rows_apart)

    def add(self, row: int, bins: Complexes, holes: Bools | None, findings: Findings) -> None:
        """Add one channel's spectrum, unless it is less than half a window after the last.

        All channels' windows fall due on one hop. So each is fitted on a later call of its own, or
        when the map is read, which spreads the work and changes no result.
        """
        channel, now, window_s = self._channels[row], findings.moment, self._plan.window_s
        with channel.lock:
            fresh = min((now.signal_s - channel.signal_s) / window_s, 1)
            if fresh >= ABOUT_HALF:
                self._catch_up(channel)
                channel.signal_s, channel.t = now.signal_s, findings.t
                kept = None if holes is None else holes.copy()
                channel.waiting, fresh = _Waiting(bins.copy(), kept, fresh, now), 0
            if fresh >= row * _STAGGER % 1 * ABOUT_HALF:
                self._catch_up(channel)

    def map(self, row: int, label: str, now_s: float) -> EvidenceMap | None:
        """None while it holds no window. `now_s` is in elapsed time."""
        channel = self._channels[row]
        with channel.lock:
            self._catch_up(channel)
            sums, t = channel.total(now_s), channel.t
        if not sums["count"]:
            return None
        with np.errstate(invalid="ignore", divide="ignore"):
            both = (sums["up"] + sums["down"]).astype(np.complex128)
            up, down = ((sums[side] * both.conj()).real / np.abs(both) for side in ("up", "down"))
            overlap = sums["overlap"].astype(np.float64) / sums["count"]
            gain = (1 + overlap) / sums["count"]
            # A carrier's sideband has no partner on its far side, so the lesser marks the carrier.
            mi = depth(np.minimum(up, down).clip(0) * gain, overlap)
            p = self._p(sums)
            shown = self._grid.apart & np.isfinite(mi) & (2 * sums["empty"] <= sums["count"])
            significant = (p <= self._level) & ~self._is_leakage(np.abs(both))
            harmonic = self._harmonic(sums, p, np.where(shown, np.abs(both * gain), 0))
            # The test takes the sums as they were before each was divided by its ends' power.
            own, above, below = sums["count"], sums["above"], sums["below"]
            upper, lower = up * (own + above), down * (own + below)
            one_sided = decision.is_one_sided(upper, lower, own, above, below, 0.0)
        answers = (each.ravel().tolist() for each in (significant, harmonic, one_sided))
        verdicts = list(map(decision.decide, *answers))
        return EvidenceMap(
            channel=label,
            t=t,
            seconds=round(float(sums["seconds"]), 2),
            slow_hz=self._plan.slow_hz,
            fast_hz=self._plan.fast_hz,
            mi=_table(mi.round(4), shown, None),
            phase_deg=_table(-np.angle(both, deg=True).round(1), shown, None),
            verdict=_table(np.reshape(verdicts, shown.shape), shown, "invalid"),
            p=() if self._plan.is_live else _table(p, shown & np.isfinite(p), None),
        )

    def _is_leakage(self, sizes: Floats) -> Bools:
        """A strong rhythm's skirts reach the rows beside its own, and in time prove significant."""
        strongest = np.array([sizes[near].max(axis=0) for near in self._near])
        return np.asarray(sizes < _LEAKAGE * strongest)

    def _catch_up(self, channel: _Channel) -> None:
        if not channel.waiting:
            return
        (bins, holes, fresh, moment), channel.waiting = channel.waiting, None
        with np.errstate(invalid="ignore", divide="ignore"):
            terms = _terms(self._grid.fit(bins, holes), fresh, self._layout)
        terms["seconds"] = fresh * self._plan.window_s * (1 if holes is None else 1 - holes.mean())
        channel.add(moment.elapsed_s, terms)

    def _p(self, sums: Any) -> Floats:
        """The noise is that within the windows, or their scatter if that is larger."""
        count, spread = float(sums["count"]), float(sums["spread"])
        size, variance = np.abs(sums["up"] + sums["down"]).astype(np.float64) ** 2, sums["noise"]
        independent = count * count / spread
        if independent >= _FEWEST_FOR_SCATTER:
            scatter = (sums["energy"] - size / count) / (count - spread / count)
            variance = np.maximum(variance, spread * scatter)
        freedom = independent * (np.diff(self._grid.bands) - 1)
        return np.asarray((1 + size / (variance * freedom)) ** -freedom)

    def _harmonic(self, sums: Any, p: Floats, sizes: Floats) -> Bools:
        """A sharp wave's low harmonics pose as slow rhythms too.

        So a cell is also rejected with the strongest at its fast frequency.
        """
        mostly, shares = waveform.explains(sums["waveforms"].astype(np.complex128))
        tested = self._grid.tested
        harmonic: Bools = decision.is_harmonic(mostly[tested], shares[tested], p, self._level)
        return harmonic | np.take_along_axis(harmonic, sizes.argmax(axis=0, keepdims=True), axis=0)


def _terms(fit: GridFit, fresh: float, layout: np.dtype[Any]) -> Any:
    """One window's terms. What is not `fresh` is in the last one too, and adds to the variance."""
    terms, spread = np.zeros((), layout), 1 + 2 * (1 - fresh)
    terms["count"], terms["spread"] = 1, spread
    terms["up"], terms["down"], terms["empty"] = fit.upper, fit.lower, fit.empty
    terms["energy"], terms["noise"] = np.abs(fit.upper + fit.lower) ** 2, spread * fit.noise
    terms["above"], terms["below"] = fit.above, fit.below
    terms["overlap"] = np.minimum((fit.above + fit.below) / 2, 1)
    terms["waveforms"] = waveform.weighed(fit.waveforms, 1, spread)
    return terms


def _table(values: Any, shown: Bools, otherwise: Any) -> tuple[tuple[Any, ...], ...]:
    return tuple(map(tuple, np.where(shown, values.astype(object), otherwise).tolist()))
