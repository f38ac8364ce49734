"""When a channel's harmonics are traced, and who shares the result.

Tracing is the costliest step of a hop, and a wave's shape hardly changes from one window to the
next, which holds mostly the same samples. So the test of waveform reads a recent window of the
channel in place of the newest. Each of that window's rhythms is traced when it is first asked for,
and then serves the targets and the map.

Which window serves is settled as the targets are fitted. Maps have no say in it, so a map that was
skipped changes no later result.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from streampac.arrays import Bools, Complexes, Floats, Ints
from streampac.coupling.sidebands import flattening
from streampac.coupling.spectra import bin_range
from streampac.coupling.verdicts import harmonics, waveform
from streampac.settings import Plan

_OLDEST_SHARE, _OLDEST_S = 0.2, 1.0
"""A window serves until the newest is this share of a window later, or this long."""
_CHANGE = 1.1
"""Or until the power above the slow bands has moved by this factor, as when a sharp wave begins."""
_USUAL_TOP_HZ = 140.0
"""It covers the default grid, and the usual targets of theta and gamma."""
_SPARE_HARMONICS = 3
"""A band's sidebands may lie this far past the last harmonic that was traced."""


class Extent(NamedTuple):
    """How far up and how finely harmonics are traced. Models of one extent share their traces."""

    n_bins: int
    n_times: int

    @classmethod
    def covering(cls, top_hz: float, slow_stop: int, window_s: float) -> "Extent":
        """Rounded up to an octave, so that it seldom depends on the model's own bands."""
        octaves = math.ceil(math.log2(top_hz / _USUAL_TOP_HZ))
        n_bins = math.ceil(_USUAL_TOP_HZ * 2**octaves * window_s)
        return cls(n_bins, harmonics.time_points(slow_stop, n_bins))


@dataclass(frozen=True)
class Traces:
    """One window of one channel, with those of its rhythms that have been traced so far."""

    slow: Complexes
    fast: Complexes
    """The spectra for the phase and for the harmonics."""
    tables: dict[tuple[int, Extent], Complexes] = field(default_factory=dict)
    """From `harmonics.trace`, by the fundamental's bin. Two threads would store the same."""
    terms: dict[object, Complexes] = field(default_factory=dict)
    """The `waveform_terms` of each target that has asked for them."""


class Tracer:
    """Says which window serves each channel. Different channels may be on different threads."""

    def __init__(self, plan: Plan) -> None:
        window_s, targets = plan.window_s, plan.targets.values()
        self._oldest_s = min(_OLDEST_SHARE * window_s, _OLDEST_S) - 1e-6
        # From the slowest band's second harmonic to the highest fast band's end.
        low_hz = min(2 * target.slow.low_hz for target in targets)
        start, stop = bin_range(low_hz, max(target.fast.high_hz for target in targets), window_s)
        self._watched = slice(start, stop)
        self._weights = flattening(np.arange(start, stop) / window_s).repeat(2)
        self._serving: dict[int, tuple[Traces, float, float]] = {}
        """By channel: the window, its time and its power."""

    def advance(
        self, channels: Sequence[int], bins: Complexes, now_s: float, renew: Bools
    ) -> list[Traces]:
        """Given these channels' newest spectra. Those to `renew` take them in any case."""
        powers: Floats = np.vecdot(bins[:, self._watched].view(np.float64) ** 2, self._weights)
        found = []
        for index, (channel, power) in enumerate(zip(channels, powers.tolist(), strict=True)):
            traces, then_s, was = self._serving.get(channel, (None, 0.0, 0.0))
            is_alike = was / _CHANGE < power < was * _CHANGE
            if not traces or renew[index] or now_s - then_s >= self._oldest_s or not is_alike:
                traces = Traces(bins[index], bins[index])
                self._serving[channel] = traces, now_s, power
            found.append(traces)
        return found


def waveform_terms(
    windows: Sequence[Traces], extent: Extent, channels: Ints, bands: Ints, carriers: Ints
) -> Complexes:
    """The `waveform.terms` of slow `bands` against fast ones, each given by start and stop bin.

    Slow band i is in `windows[channels[i]]`, and its fast bands are `carriers[:, :, i]`, with the
    starts first. The result has a row for each, in the order of `carriers[0].ravel()`.
    """
    slow = np.array([each.slow[: extent.n_bins] for each in windows])
    fundamentals = harmonics.find_fundamentals(slow, channels, bands)
    # Bands in which the same rhythm is found share one trace.
    rhythms: dict[tuple[int, int], int] = {}
    both = zip(channels.tolist(), fundamentals.tolist(), strict=True)
    rows = [rhythms.setdefault(rhythm, len(rhythms)) for rhythm in both]

    if new := [
        (at, cycles) for at, cycles in rhythms if (cycles, extent) not in windows[at].tables
    ]:
        fast = np.array([each.fast[: extent.n_bins] for each in windows])
        new_channels, new_cycles = np.array(new).T.copy()
        tables = harmonics.trace(slow, fast, new_channels, new_cycles, extent.n_times)
        for (at, cycles), table in zip(new, tables, strict=True):
            windows[at].tables[cycles, extent] = table[: extent.n_bins // cycles + 1]

    n_cycles = [cycles for _, cycles in rhythms]
    height = extent.n_bins // min(n_cycles) + 1 + _SPARE_HARMONICS
    tables = np.zeros((len(rhythms), height, harmonics.N_COLUMNS), dtype=np.complex128)
    for (at, cycles), table in zip(rhythms, tables, strict=True):
        own = windows[at].tables[cycles, extent]
        table[: len(own)] = own
    starts, stops = carriers.reshape(2, -1)
    return waveform.terms(
        tables, np.array(n_cycles), np.array(rows * carriers.shape[1]), starts, stops
    )
