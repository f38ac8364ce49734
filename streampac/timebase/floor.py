"""The straight line along the bottom of stamp against sample number, and the jitter above it.

A sample can be stamped late, but not early, so that line gives the true times. A stamp's height
above it is its lateness.
"""

import itertools
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streampac.arrays import Floats, Ints

BLOCK_S = 0.25
"""The line is fitted to the most punctual sample of each such block."""
REGULAR = 0.01
"""Steps that are within this share of the period come from a clock without jitter."""
_FITTED_BLOCKS, _JITTER_BLOCKS, _RECENT_BLOCKS = 120, 40, 12
_POINTS_PER_BLOCK = 32
_EXACT_S = 1e-5
_WORST_CRYSTAL = 0.005
_LARGEST_FALL_S = 0.1

_LEAST_TOLERANCE_S = 0.0015
"""Less than this is the noise of LSL's clock correction."""
_LEAST_TOLERANCE_PACKETS = 0.02
"""Long packets are too few to show their jitter."""
_TOLERANCE_QUANTILE, _TOLERANCE_FACTOR = 0.8, 1.25
"""Bounded jitter then always counts as punctual, and exponential jitter in 7 packets of 8."""
_FEW_PACKETS = 16
"""So few may well understate the jitter by half, so the tolerance is doubled; more, by less."""


class _Jitter(NamedTuple):
    """How late some consecutive samples were."""

    lateness_s: Floats
    """Of some of those that end a burst."""
    n_samples: int
    n_packets: int


class Floor:
    """The line, as fitted to the last half minute.

    Attributes
    ----------
    origin_s, period_s, lost_s : float
        Sample n has the time `origin_s + lost_s + n * period_s`. Each gap adds to `lost_s`.
    sd_s : float
        The line's expected error.
    jitter_s, tolerance_s : float
        The median lateness, and the most that counts as punctual.
    packet_s : float
        The length of the packets that are late together.
    """

    def __init__(self, fs_hz: float, *, are_arrivals: bool) -> None:
        self._declared_s = self.period_s = 1 / fs_hz
        self._are_arrivals = are_arrivals
        self.origin_s = self.lost_s = 0.0
        self.sd_s = self.jitter_s = self.packet_s = 0.0
        self._least_tolerance_s = self.tolerance_s = max(_LEAST_TOLERANCE_S, 0.75 / fs_hz)
        self._lowest: deque[tuple[int, float, float]] = deque(maxlen=_FITTED_BLOCKS)
        """Each block's most punctual sample: its number, its stamp, and the time lost before it."""
        self._jitters: deque[_Jitter] = deque(maxlen=_JITTER_BLOCKS)

    def time_s(self, number: int) -> float:
        return self.origin_s + self.lost_s + number * self.period_s

    def start(self, first: int, stamps_s: Floats, ends: Ints) -> None:
        """Draw a first line under these stamps, of which `ends` end a burst."""
        lateness_s = stamps_s[ends] - ends * self._declared_s
        # Measured from the lowest that is still to come, lateness is blind to losses.
        lateness_s -= np.minimum.accumulate(lateness_s[::-1])[::-1]
        n_packets = _count_packets(np.diff(stamps_s) / self._declared_s)
        self._learn_jitter([_Jitter(lateness_s, stamps_s.size, n_packets)])
        spaced = ends[np.unique(ends * self._declared_s // (BLOCK_S / 2), return_index=True)[1]]
        self.period_s = self._rough_period_s(spaced, stamps_s[spaced])
        origins_s = np.sort(stamps_s[ends] - (first + ends) * self.period_s)
        self.origin_s = float(origins_s[self._n_early(ends.size)])
        self.sd_s = self.jitter_s

    def add(self, first: int, lateness_s: Floats) -> None:
        """Take note of consecutive samples, among which none was lost."""
        steps = 1 + np.diff(lateness_s) / self.period_s
        ends = burst_ends(steps)
        punctual_s = self.tolerance_s + max(0.0, lateness_s[ends].min())
        n_blocks = int(lateness_s.size * self._declared_s / BLOCK_S + 0.05)
        for block in np.array_split(ends, min(max(1, n_blocks), ends.size)):
            rank = self._n_early(block.size)
            best = int(block[np.argpartition(lateness_s[block], rank)[rank]])
            if lateness_s[best] <= punctual_s:  # Or else it is part of a backlog.
                stamp_s = self.time_s(first + best) + float(lateness_s[best])
                self._lowest.append((first + best, stamp_s, self.lost_s))
        some = ends[:: 1 + ends.size // _POINTS_PER_BLOCK]
        self._jitters.append(_Jitter(lateness_s[some], lateness_s.size, _count_packets(steps)))

    def refit(self) -> None:
        numbers, stamps_s, lost_s = np.array(self._lowest).T
        self.period_s = self._rough_period_s(numbers, stamps_s)
        origins_s = stamps_s - lost_s - numbers * self.period_s
        lowest_s = np.inf
        since_gap = lost_s == lost_s[-1]
        if since_gap.sum() > _RECENT_BLOCKS:
            # The lower hull is more exact, but a step in the stamps tilts it, so it must agree.
            slope_s, hull_s = _lower_hull(numbers[since_gap], origins_s[since_gap])
            if abs(slope_s) * np.ptp(numbers[since_gap]) <= 2 * self.tolerance_s:
                self.period_s += slope_s
                origins_s, lowest_s = origins_s - slope_s * numbers, hull_s
        recent_s = np.sort(origins_s[-_RECENT_BLOCKS:])
        self.origin_s = float(
            min(lowest_s, recent_s[0 if self._are_arrivals else recent_s.size // 4])
        )
        scatter_s = (recent_s[recent_s.size // 2] - self.origin_s) / since_gap.sum() ** 0.5
        self.sd_s = float(max(scatter_s, abs(recent_s[0] - self.origin_s)))
        self._learn_jitter(self._jitters)
        # No loss makes the lateness fall, so falls that recur show how far jitter can raise it.
        halves_s = np.array_split(stamps_s - numbers * self.period_s, min(2, numbers.size))
        fall_s = min(float((np.maximum.accumulate(each) - each).max()) for each in halves_s)
        self.tolerance_s = max(self.tolerance_s, _TOLERANCE_FACTOR * min(fall_s, _LARGEST_FALL_S))

    def _n_early(self, n_stamps: int) -> int:
        """How many of the lowest to pass over, as one stamp in many may be early after all."""
        return 0 if self._are_arrivals else n_stamps // 32

    def _rough_period_s(self, numbers: Floats | Ints, stamps_s: Floats) -> float:
        """From the spans between these samples. One that misfits holds a loss, and is left out."""
        counts, spans_s = np.diff(numbers), np.diff(stamps_s)
        if counts.size < 2:
            return self.period_s
        declared_s = period_s = self._declared_s
        if np.mean(np.abs(spans_s - counts * period_s) <= self.tolerance_s) < 0.25:
            period_s = float(np.sort(spans_s / counts)[(counts.size - 1) // 2])
        for _ in range(2):
            misfits_s = np.abs(spans_s - counts * period_s)
            kept = misfits_s <= max(self.tolerance_s, misfits_s.min())
            period_s = float(spans_s[kept].sum() / counts[kept].sum())
        error_s = misfits_s[kept].mean() / counts[kept].sum() * (1 + _FEW_PACKETS / counts.size)
        # A radio that sends at a pace of its own catches up now and then, which misfits too. It
        # shows in a rate that is off, but comes nearer to the declared one over all the spans.
        overall_s = float(spans_s.sum() / counts.sum())
        is_off = abs(period_s / declared_s - 1) > _WORST_CRYSTAL
        if is_off and abs(overall_s - declared_s) < abs(period_s - declared_s):
            period_s, error_s = overall_s, misfits_s.max() / counts.sum() / 2
        is_declared = abs(period_s - declared_s) <= 2 * error_s or period_s < declared_s / 1000
        return declared_s if is_declared else period_s

    def _learn_jitter(self, jitters: Sequence[_Jitter]) -> None:
        ranked_s = np.sort(np.concatenate([each.lateness_s for each in jitters]))
        n_samples = sum(each.n_samples for each in jitters)
        n_packets = sum(each.n_packets for each in jitters)
        self.jitter_s = max(0.0, float(ranked_s[ranked_s.size // 2]))
        usual_s = float(ranked_s[int(_TOLERANCE_QUANTILE * ranked_s.size)])
        usual_s *= 1 + _FEW_PACKETS / max(n_packets, len(jitters), 2)
        # A few odd stamps among exact ones do not make packets.
        has_packets = float(np.median(np.abs(ranked_s))) > _EXACT_S or usual_s > _EXACT_S
        self.packet_s = min(self.period_s * n_samples / max(1, n_packets), 1.0) * has_packets
        self.tolerance_s = max(
            _TOLERANCE_FACTOR * usual_s,
            _LEAST_TOLERANCE_PACKETS * self.packet_s,
            self._least_tolerance_s,
        )


def burst_ends(steps: Floats) -> Ints:
    """The samples that end a burst, given the steps between stamps in periods. The last is one.

    Of samples that were stamped together, only the last can be punctual. A burst may come in
    parts, so one that follows at four times the proper pace belongs to that before it.
    """
    ends = np.append((steps >= 0.25).nonzero()[0], steps.size)
    elapsed = np.concatenate(([0], steps.cumsum()))[ends]
    return np.asarray(ends[np.append(np.diff(elapsed) >= 0.25 * np.diff(ends), True)])


def _count_packets(steps: Floats) -> int:
    """Within a packet, stamps repeat or are spaced by the declared rate."""
    return int(np.count_nonzero((np.abs(steps - 1) > REGULAR) & (np.abs(steps) >= 0.25)))


def _lower_hull(xs: Floats, ys: Floats) -> tuple[float, float]:
    """The slope and intercept of the line that is below all points, and nearest to them in sum."""
    hull: list[tuple[float, float]] = []
    for x, y in zip(xs.tolist(), ys.tolist(), strict=True):
        while len(hull) > 1:
            (x0, y0), (x1, y1) = hull[-2:]
            if (y1 - y0) * (x - x1) < (y - y1) * (x1 - x0):
                break
            hull.pop()
        hull.append((x, y))
    middle = xs.mean()
    (x0, y0), (x1, y1) = next(edge for edge in itertools.pairwise(hull) if edge[1][0] >= middle)
    slope = (y1 - y0) / (x1 - x0)
    return slope, y0 - slope * x0
