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
_EDGE = 0.6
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
    slow_hz, fast_hz = np.array(found.slow_hz), np.array(found.fast_hz)
    top_hz = np.array([highest_fast_hz(plan.settings, plan.fs_hz, hz) for hz in slow_hz])
    mi = np.nan_to_num(np.array(found.mi, float)) * (fast_hz <= top_hz[:, None])
    significant = mi * ~np.isin(np.array(found.verdict), ("none", "invalid"))
    ridge = significant.max(axis=0)
    columns, shapes = find_peaks(np.pad(ridge, 1), _WEAKEST_SIDE_PEAK * ridge.max(), prominence=0)
    for column, prominence in zip((columns - 1).tolist(), shapes["prominences"], strict=True):
        if prominence < _LEAST_PROMINENCE * ridge[column]:
            continue
        row = int(significant[:, column].argmax())
        slow, fast = _extent(mi[:, column], row, slow_hz), _extent(mi[row], column, fast_hz)
        carried_hz = highest_fast_hz(plan.settings, plan.fs_hz, slow.high_hz)
        fast = Band(*(min(hz, carried_hz) for hz in fast))
        if fast.high_hz > 2 * slow.low_hz:
            yield Peak(found.channel, ridge[column], found.verdict[row][column], slow, fast)


def is_same_coupling(first: Peak, second: Peak, slack_hz: float) -> bool:
    """Slow bands `slack_hz` apart can hold one rhythm, as the slow filter reaches beyond each."""
    return (
        _apart_hz(first.slow, second.slow) <= slack_hz and _apart_hz(first.fast, second.fast) <= 0
    )


def _extent(mi: Floats, peak: int, axis_hz: Floats) -> Band:
    outside = np.flatnonzero(mi < _EDGE * mi[peak])
    first = outside[outside < peak].max(initial=-1) + 1
    last = outside[outside > peak].min(initial=len(mi)) - 1
    return Band(float(axis_hz[first]), float(axis_hz[last]))


def _apart_hz(first: Band, second: Band) -> float:
    return max(first.low_hz, second.low_hz) - min(first.high_hz, second.high_hz)
