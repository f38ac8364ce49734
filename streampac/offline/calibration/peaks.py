"""The peaks of an evidence map, and the bands that hold each."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.signal import find_peaks

from streampac.arrays import Floats
from streampac.messages import EvidenceMap, Verdict
from streampac.settings import Band, Plan
from streampac.settings.plan import highest_fast_hz

_WEAKEST_SIDE_PEAK = 0.25
"""As a share of the channel's main peak."""
_LEAST_PROMINENCE = 0.3
"""As a share of the peak's own height."""
_SLOW_EDGE, _FAST_EDGE = 0.5, 0.6
"""A band reaches as far as the MI stays above this share of the peak's."""


class Peak(NamedTuple):
    """Its MI and verdict are those of its highest cell."""

    channel: str
    mi: float
    verdict: Verdict
    slow: Band
    fast: Band


def peaks(found: EvidenceMap, plan: Plan) -> Iterator[Peak]:
    """One for each fast rhythm. The flank of a rejected peak is none, whatever its own verdict."""
    fast_hz = np.array(found.fast_hz)
    top_hz = np.array([highest_fast_hz(plan.settings, plan.fs_hz, hz) for hz in found.slow_hz])
    mi = np.nan_to_num(np.array(found.mi, float)) * (fast_hz <= top_hz[:, None])
    phase = np.radians(np.nan_to_num(np.array(found.phase_deg, float)))
    significant = mi * ~np.isin(np.array(found.verdict), ("none", "invalid"))
    ridge = significant.max(axis=0)
    columns, shapes = find_peaks(np.pad(ridge, 1), _WEAKEST_SIDE_PEAK * ridge.max(), prominence=0)
    columns = columns[shapes["prominences"] >= _LEAST_PROMINENCE * ridge[columns - 1]] - 1
    for column in columns.tolist():
        row = int(significant[:, column].argmax())
        # A target pools its cells, so each counts as far as it agrees with the peak's phase.
        agreeing = mi * np.cos(phase - phase[row, column])
        rows = _extent(agreeing[:, column], row, _SLOW_EDGE)
        cells = _extent(agreeing[row], column, _FAST_EDGE)
        if any(other in cells and ridge[other] > ridge[column] for other in columns.tolist()):
            continue
        if not cells.start and ridge[column] < ridge.max():
            continue  # A lesser rise at the map's foot is the last of the rhythm's own harmonics.
        verdict = found.verdict[row][column]
        # Spiky noise couples all the way down to twice the slow frequency, where the map ends.
        if cells.start and found.verdict[row][cells.start - 1] == "invalid":
            verdict = "harmonic"
        slow = Band(found.slow_hz[rows[0]], found.slow_hz[rows[-1]])
        fast = Band(*(float(min(fast_hz[cells[end]], top_hz[rows[-1]])) for end in (0, -1)))
        if fast.high_hz > 2 * slow.low_hz:
            yield Peak(found.channel, ridge[column], verdict, slow, fast)


def is_same_coupling(first: Peak, second: Peak, slack_hz: float) -> bool:
    """Slow bands `slack_hz` apart can hold one rhythm, as the slow filter reaches beyond each."""
    return (
        _apart_hz(first.slow, second.slow) <= slack_hz and _apart_hz(first.fast, second.fast) <= 0
    )


def _extent(mi: Floats, peak: int, edge: float) -> range:
    outside = np.flatnonzero(mi < edge * mi[peak])
    before, after = outside[outside < peak], outside[outside > peak]
    return range(before.max(initial=-1) + 1, after.min(initial=len(mi)))


def _apart_hz(first: Band, second: Band) -> float:
    return max(first.low_hz, second.low_hz) - min(first.high_hz, second.high_hz)
