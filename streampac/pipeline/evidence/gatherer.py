"""Gathers the evidence of every channel and target from one hop after another.

`Clock` says where each window lies in time. `Gatherer` adds what is new in it to the sums of
`estimate`, which makes the evidence and its verdict from them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streampac.arrays import Floats, Ints
from streampac.coupling import waveform
from streampac.coupling.targets import Fit
from streampac.messages import Evidence
from streampac.pipeline.evidence.estimate import (
    Placing,
    Rejection,
    Rules,
    Stretches,
    add_window,
    estimate,
    forget,
    rejection,
)
from streampac.pipeline.windows import Window
from streampac.settings import Plan, TargetSettings

ABOUT_HALF = 0.495
"""Of a window, once hops are rounded to samples."""
_JUMP_S = 0.5
"""Timestamps that run ahead of the samples by more than this show a loss, not jitter."""
_LONG_AGO_S = 1e6
"""Taken for a stall over which the clock was set back, so that its length is unknown."""
_BATCH_CYCLES = 40
"""Two unrelated rhythms of one frequency drift apart within about this many cycles."""
_BATCH_S = 5.0
"""For slow rhythms, a batch need not be longer than this or the window."""
_SHORTEST_CYCLES = 2

Spans = Sequence[tuple[float, float]]
"""From and to, on the updates' clock. They may overlap."""


class Moment(NamedTuple):
    """The end of a window. Neither count ever goes back."""

    signal_s: float
    """Counts samples, so it says how far windows overlap."""
    elapsed_s: float
    """Counts stalls and lost samples as well, so it says how old evidence is."""


class Clock:
    """Places windows among the samples and in real time. It must see every one, in order."""

    def __init__(self, plan: Plan) -> None:
        self._window_s = plan.window_s
        self._fs_hz = plan.fs_hz
        self._last: tuple[int, float] | None = None
        self._interrupted = False
        self.now = Moment(plan.window_s, plan.window_s)

    def interrupt(self) -> None:
        self._interrupted = True

    def advance(self, window: Window) -> Moment:
        if self._last:
            step_s = (window.position - self._last[0]) / self._fs_hz
            stamped_s = window.t - self._last[1]
            if self._interrupted:
                step_s = self._window_s + max(0, window.position) / self._fs_hz
                stamped_s = stamped_s if stamped_s > 0 else _LONG_AGO_S
            passed_s = stamped_s if stamped_s > step_s + _JUMP_S else step_s
            self.now = Moment(self.now.signal_s + step_s, self.now.elapsed_s + passed_s)
        self._last, self._interrupted = (window.position, window.t), False
        return self.now


class Finding(NamedTuple):
    """One target's fit on some channels."""

    target: str
    rows: Ints
    fit: Fit


class Findings(NamedTuple):
    """What one hop has to add."""

    t: float
    moment: Moment
    parts: list[Finding]


class Gatherer:
    """Evidence over a horizon, by default for ever. Give it every hop's findings, in order."""

    def __init__(self, plan: Plan, n_channels: int, horizon_s: float = math.inf) -> None:
        self._plan, self._horizon_s = plan, horizon_s
        self._targets = {
            name: _TargetSums(target, plan, n_channels) for name, target in plan.targets.items()
        }

    def add(self, findings: Findings, spans: Spans | None = None) -> None:
        """With `spans` only those count. Give at least all that reach into this window."""
        for part in findings.parts:
            self._targets[part.target].add(part, findings, spans)
        for sums in self._targets.values():
            forget(sums.stretches, findings.moment.elapsed_s - self._horizon_s - 1e-6)

    def evidence(self) -> dict[str, list[Evidence]]:
        """By target, and then by channel."""
        return {name: estimate(sums.stretches, sums.rules) for name, sums in self._targets.items()}

    def rejection(self, target: str, row: int) -> Rejection | None:
        """Which test decided against one channel's coupling, and where. None if none did."""
        sums = self._targets[target]
        return rejection(sums.stretches, row, sums.rules)


def horizon_s(plan: Plan) -> float:
    """It is never shorter than the window."""
    horizon = plan.settings.horizon
    return math.inf if horizon == "all" else max(horizon, plan.window_s)


def shares_inside(spans: Spans | None, t: float, plan: Plan, n_times: int) -> Floats:
    """How much of each of `n_times` equal parts of the window that ends at `t` is in a span."""
    if spans is None:
        return np.ones(n_times)
    edges_s = t + 1 / plan.fs_hz + np.linspace(-plan.window_s, 0, n_times + 1)
    covered_s, reached_s = np.zeros(n_times + 1), edges_s[0]
    for start_s, stop_s in sorted(s for s in spans if s[1] > edges_s[0] and s[0] < edges_s[-1]):
        if stop_s > reached_s:
            covered_s += edges_s.clip(max(start_s, reached_s), stop_s) - stop_s
            reached_s = stop_s
    return np.diff(covered_s) * (n_times / plan.window_s)


class _TargetSums:
    def __init__(self, target: TargetSettings, plan: Plan, n_channels: int) -> None:
        self._plan = plan
        window_s, cycle_s = plan.window_s, 1 / target.slow.centre_hz
        batch_s = min(_BATCH_CYCLES * cycle_s, max(window_s, _BATCH_S))
        self._shortest_s = _SHORTEST_CYCLES * cycle_s
        overlap_s = max(window_s - plan.settings.hop, 0)
        self._tail_s = min(window_s / 5, overlap_s / 2, max(batch_s, window_s / 40))
        self.rules = Rules(batch_s, plan.settings.alpha, target.reject)
        self.stretches = Stretches.empty(n_channels)

    def add(self, part: Finding, findings: Findings, spans: Spans | None) -> None:
        course, end_s = part.fit.course, findings.moment.signal_s
        window = Placing(
            start_s=end_s - self._plan.window_s,
            settled_s=end_s - self._tail_s,
            end_s=end_s,
            to_elapsed_s=findings.moment.elapsed_s - end_s,
            to_t_s=findings.t + 1 / self._plan.fs_hz - end_s,
            shortest_s=self._shortest_s,
        )
        terms = part.fit.waveforms
        weights = shares_inside(spans, findings.t, self._plan, course.series.shape[-1])
        if spans is not None:
            terms = waveform.weighed(terms, float(weights.mean()))
        arrays = course.series, course.losses, course.constants, terms
        add_window(self.stretches, part.rows, *arrays, weights, window)
