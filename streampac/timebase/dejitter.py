"""From timestamps that may be late to true times, and to the places where samples were lost.

A sample can be stamped late, but not early. So the true times are the straight line that runs along
the bottom of stamp against sample number, and a sample's lateness is its stamp's height above that
line. A delay raises the lateness for a while. A loss raises it for good. The two look alike at
first, so late samples wait here until a punctual one follows them, or until the rise has lasted.

Times of arrival are such stamps too. The results do not depend on how the stamps are cut up.
"""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streampac.arrays import Floats, Ints

_REGULAR = 0.01
"""Steps that are within this share of the period come from a clock without jitter."""
_EXACT_S = 1e-5
_BLOCK_S = 0.25
"""The line is refitted this often, to the most punctual sample of each such block."""
_LOOKS_PER_BLOCK = 4
_PERIOD_BLOCKS = 120
_JITTER_BLOCKS = 40
_LEVEL_BLOCKS = 12
_POINTS_PER_BLOCK = 32
_WARM_UP_S = 1.0
_LEAST_TOLERANCE_S = 0.0015
"""Less than this is the noise of LSL's clock correction."""
_LEAST_TOLERANCE_PACKETS = 0.02
"""Long packets are too few to show their jitter."""
_TOLERANCE_QUANTILE, _TOLERANCE_FACTOR = 0.8, 1.25
"""Bounded jitter then always counts as punctual, and exponential jitter in 7 packets of 8."""
_FEW_PACKETS = 16
"""So few may well understate the jitter by half, so the tolerance is doubled; more, by less."""
_SHORTEST_PATIENCE_S, _LONGEST_PATIENCE_S = 0.3, 2.0
_PATIENCE_PACKETS = 4
"""A rise has lasted after this many packets, within the limits above; a small one after twice."""
_LONGEST_STEP_BACK_S = 0.1
"""Stamps that are early by more than this and the jitter show a jump of the clock."""
_RATE_KNOWN_S = 3.0


class Timed(NamedTuple):
    """Consecutive samples whose times are settled. See `stream.TIMING` for the last two fields."""

    times_s: Floats
    sd_s: Floats
    n_lost: Floats


class _Jitter(NamedTuple):
    """How late some settled samples were."""

    lateness_s: Floats
    """Of some of the samples that end a burst."""
    n_samples: int
    n_packets: int


class Dejitter:
    """Times the samples of one connection or file.

    Parameters
    ----------
    fs_hz : float
        The declared rate. The true one is measured.
    are_arrivals : bool
        Whether the stamps are times of arrival, which are never early and whose clock never jumps.
    """

    def __init__(self, fs_hz: float, *, are_arrivals: bool = False) -> None:
        self._fs_hz = fs_hz
        self._are_arrivals = are_arrivals
        self._look = max(1, round(_BLOCK_S * fs_hz / _LOOKS_PER_BLOCK))
        self._waiting_s = np.zeros(0)
        self._n_settled = 0
        self._last_stamp_s = math.nan
        self._is_regular = not are_arrivals
        self._regular_s, self._n_regular = 0.0, 0

        # The line gives sample n the time `_origin_s + _lost_s + n * _period_s`.
        self._origin_s: float | None = None
        self._period_s = 1 / fs_hz
        self._lost_s = 0.0
        self._slew = (0.0, 0)
        """By how much the last refit moved the line, and at which sample."""
        self._least_tolerance_s = self._tolerance_s = max(_LEAST_TOLERANCE_S, 0.75 / fs_hz)
        self._patience_s, self._packet_s = _SHORTEST_PATIENCE_S, 0.0
        self._lowest: deque[tuple[int, float, float]] = deque(maxlen=_PERIOD_BLOCKS)
        """Each block's most punctual sample: its number, its stamp, and the time lost before it."""
        self._jitters: deque[_Jitter] = deque(maxlen=_JITTER_BLOCKS)
        self._open_block: list[Floats] = []
        self._n_lost_next = 0.0
        self._settled: list[Timed] = []
        self.sd_s = 0.0
        """The expected error of the times that are given now."""
        self.jitter_s = 0.0
        """The median lateness of a burst."""

    @property
    def measured_fs_hz(self) -> float | None:
        """None for the first few seconds."""
        if self._n_settled < _RATE_KNOWN_S * self._fs_hz:
            return None
        is_counted = self._is_regular and self._n_regular
        return self._n_regular / self._regular_s if is_counted else 1 / self._period_s

    def push(self, stamps_s: Floats, *, is_last: bool = False) -> list[Timed]:
        """Take the next stamps, and give the times of the samples that need wait no longer.

        After the last stamps, nothing is left waiting.
        """
        stamps_s = self._finite(stamps_s)
        if self._is_regular:
            stamps_s = self._take_regular(stamps_s, is_last)
        while stamps_s.size:
            n = self._look - self._n_taken % self._look
            self._take(stamps_s[:n])
            stamps_s = stamps_s[n:]
        while is_last and self._waiting_s.size:
            self._look_again(must_settle=True)
        settled, self._settled = self._settled, []
        return settled

    def prime(self, stamps_s: Floats) -> None:
        """Take these stamps, and keep their times for the next `push` to give."""
        self._settled = self.push(stamps_s)

    @property
    def _n_taken(self) -> int:
        return self._n_settled + self._waiting_s.size

    def _finite(self, stamps_s: Floats) -> Floats:
        """A missing stamp follows on from the one before it."""
        if not math.isfinite(stamps_s.sum()):
            padded_s = np.append(np.nan_to_num(self._last_stamp_s), stamps_s)
            numbers = np.arange(padded_s.size)
            known = np.maximum.accumulate(np.where(np.abs(padded_s) < 1e300, numbers, 0))
            stamps_s = (padded_s[known] + (numbers - known) * self._period_s)[1:]
        self._last_stamp_s = float(stamps_s[-1]) if stamps_s.size else self._last_stamp_s
        return stamps_s

    def _take_regular(self, stamps_s: Floats, is_last: bool) -> Floats:
        """Stamps without jitter are the times. Gives back those from the first jitter on.

        A step that is long, or a whole number of periods, is a gap if a regular step follows it.
        """
        stamps_s = np.concatenate((self._waiting_s, stamps_s))
        if not stamps_s.size:
            return stamps_s
        first_s = self._line_s(self._n_settled - 1) if self._n_settled else stamps_s[0]
        n_lost = (stamps_s - np.concatenate(([first_s], stamps_s[:-1]))) * self._fs_hz - 1
        n_lost[0] *= bool(self._n_settled)
        is_odd = np.abs(n_lost) > _REGULAR
        n = n_waiting = stamps_s.size
        if is_odd.any():
            is_whole = (n_lost > 0.5) & (np.abs(n_lost - n_lost.round()) < _REGULAR)
            is_gap = is_whole | (np.abs(n_lost) > _BLOCK_S * self._fs_hz)
            is_jitter = is_odd & (~is_gap | np.append(is_odd[1:], False))
            if is_jitter.any():
                n = n_waiting = int(is_jitter.argmax())
                self._is_regular = False
            elif is_odd[-1] and not is_last:
                n -= 1
        self._waiting_s = stamps_s[n:n_waiting]
        if n:
            regular = n_lost[:n][~is_odd[:n]]
            self._n_regular += regular.size
            self._regular_s += (regular.size + float(regular.sum())) / self._fs_hz
            n_lost = np.where(n_lost[:n] < -0.5, np.inf, n_lost[:n].round())
            self._settled.append(Timed(stamps_s[:n], np.zeros(n), n_lost))
            self._n_settled += n
            self._origin_s = float(stamps_s[n - 1]) - (self._n_settled - 1) * self._period_s
        if not self._is_regular and self._n_settled < _WARM_UP_S * self._fs_hz:
            self._origin_s = None
        return stamps_s[n_waiting:]

    def _take(self, stamps_s: Floats) -> None:
        self._waiting_s = np.concatenate((self._waiting_s, stamps_s))
        if self._origin_s is not None:
            self._settle_punctual()
        if self._n_taken % self._look == 0:
            self._look_again(must_settle=False)

    def _look_again(self, *, must_settle: bool) -> None:
        if self._origin_s is None:
            self._draw_first_line(must_settle)
        elif self._waiting_s.size:
            self._settle_lasting_rise(must_settle)
        if self._origin_s is not None:
            if self._n_taken % (_LOOKS_PER_BLOCK * self._look) == 0 and self._close_block():
                self._refit()
            self._settle_punctual()

    def _line_s(self, number: int) -> float:
        return (self._origin_s or 0.0) + self._lost_s + number * self._period_s

    def _lateness_s(self) -> Floats:
        """Of the samples that wait."""
        since_s = self._waiting_s - self._line_s(self._n_settled)
        return since_s - np.arange(since_s.size) * self._period_s

    def _settle_punctual(self) -> None:
        """A punctual sample proves that nothing was lost before it."""
        while self._waiting_s.size:
            lateness_s = self._lateness_s()
            earliest_s = -self._tolerance_s - _LONGEST_STEP_BACK_S
            if self._are_arrivals or lateness_s.min() >= earliest_s:
                punctual = (lateness_s <= self._tolerance_s).nonzero()[0]
                self._settle(lateness_s[: punctual[-1] + 1 if punctual.size else 0])
                return
            jump = int((lateness_s < earliest_s).argmax())
            self._settle(lateness_s[:jump])
            self._open_gap(float(lateness_s[jump]), math.inf)

    def _settle_lasting_rise(self, must_settle: bool) -> None:
        """Samples that stay equally late follow a loss. Those that catch up were only delayed."""
        n, waited_s = self._waiting_s.size, float(self._waiting_s[-1] - self._waiting_s[0])
        lasted_s = min(n * self._period_s, 2 * waited_s)
        if lasted_s < self._patience_s and not must_settle:
            return
        lateness_s = self._lateness_s()
        later_s = float(lateness_s[n // 2 :].min())
        is_catching_up = lateness_s[: (n + 1) // 2].min() - later_s > self._tolerance_s
        may_be_jitter = later_s < 2 * self._tolerance_s and lasted_s < 2 * self._patience_s
        if (is_catching_up or may_be_jitter) and waited_s < _LONGEST_PATIENCE_S and not must_settle:
            return
        is_brief = lasted_s < self._patience_s
        if is_brief and later_s < 4 * self._tolerance_s + self._packet_s * (waited_s == 0):
            # The stamps end here, perhaps within a burst, and show no clear loss.
            self._settle(lateness_s)
            return
        # The first few may be late by less than the loss, and so have come before it.
        rise_s = float(lateness_s[n // 4 :].min())
        before = (lateness_s < rise_s - self._tolerance_s / 2).nonzero()[0]
        self._settle(lateness_s[: before[-1] + 1 if before.size else 0], is_placed=False)
        self._open_gap(rise_s, round(rise_s / self._period_s))

    def _open_gap(self, size_s: float, n_lost: float) -> None:
        self._close_block()
        self._lost_s += size_s
        self._n_lost_next += n_lost

    def _settle(self, lateness_s: Floats, *, is_placed: bool = True) -> None:
        """Give the oldest samples that wait their times."""
        if not (n := lateness_s.size):
            return
        numbers = np.arange(self._n_settled, self._n_settled + n)
        times_s = self._line_s(0) + numbers * self._period_s
        # The times move over to a refitted line gradually, so that they never step back.
        moved_s, moved_at = self._slew
        times_s -= moved_s * np.maximum(0, 1 - (numbers - moved_at) / (_BLOCK_S * self._fs_hz))
        n_lost = np.zeros(n)
        n_lost[0], self._n_lost_next = self._n_lost_next, 0.0
        self._settled.append(Timed(times_s, np.full(n, self.sd_s if is_placed else np.inf), n_lost))
        self._open_block.append(lateness_s)
        self._waiting_s = self._waiting_s[n:]
        self._n_settled += n

    def _close_block(self) -> bool:
        """Whether enough has been settled since the last block to make another."""
        lateness_s, self._open_block = np.concatenate([np.zeros(0), *self._open_block]), []
        if lateness_s.size < self._look:
            return False
        steps = 1 + np.diff(lateness_s) / self._period_s
        ends, first = _burst_ends(steps), self._n_settled - lateness_s.size
        n_blocks = min(ends.size, max(1, lateness_s.size // (_LOOKS_PER_BLOCK * self._look)))
        for block in np.array_split(ends, n_blocks):
            # One stamp in many may be early after all, and is passed over.
            rank = 0 if self._are_arrivals else block.size // 32
            best = int(block[np.argpartition(lateness_s[block], rank)[rank]])
            stamp_s = self._line_s(first + best) + float(lateness_s[best])
            if lateness_s[best] <= self._tolerance_s + max(0.0, lateness_s[ends].min()):
                self._lowest.append((first + best, stamp_s, self._lost_s))
        some = ends[:: 1 + ends.size // _POINTS_PER_BLOCK]
        self._jitters.append(_Jitter(lateness_s[some], lateness_s.size, _count_packets(steps)))
        return True

    def _refit(self) -> None:
        old_s = self._line_s(self._n_settled)
        numbers, stamps_s, lost_s = np.array(self._lowest).T
        self._fit_period(numbers, stamps_s)
        origins_s = (stamps_s - lost_s - numbers * self._period_s)[-_LEVEL_BLOCKS:]
        ranked_s = np.sort(origins_s)
        # A sender's stamp is early now and then after all, so the lowest few are passed over.
        self._origin_s = float(ranked_s[0 if self._are_arrivals else ranked_s.size // 4])
        self._slew = (self._line_s(self._n_settled) - old_s, self._n_settled)
        scatter_s = (ranked_s[ranked_s.size // 2] - self._origin_s) / 3
        self.sd_s = float(max(scatter_s, abs(origins_s[-4:].min() - self._origin_s)))
        self._learn_jitter(self._jitters)

    def _fit_period(self, numbers: Floats | Ints, stamps_s: Floats) -> None:
        """From the stretches between these samples that hold no loss."""
        counts, spans_s, declared_s = np.diff(numbers), np.diff(stamps_s), 1 / self._fs_hz
        if counts.size < 2:
            return
        period_s, error_s = declared_s, 0.0
        if np.mean(np.abs(spans_s - counts * period_s) <= self._tolerance_s) < 0.25:
            period_s = float(np.sort(spans_s / counts)[(counts.size - 1) // 2])
        for _ in range(2):
            misfits_s = np.abs(spans_s - counts * period_s)
            kept = misfits_s <= max(self._tolerance_s, misfits_s.min())
            period_s = float(spans_s[kept].sum() / counts[kept].sum())
            error_s = float(misfits_s[kept].mean() / counts[kept].sum())
        error_s *= 1 + _FEW_PACKETS / counts.size
        is_declared = abs(period_s - declared_s) <= 2 * error_s or period_s < declared_s / 1000
        self._period_s = declared_s if is_declared else period_s

    def _learn_jitter(self, jitters: Sequence[_Jitter]) -> None:
        ranked_s = np.sort(np.concatenate([each.lateness_s for each in jitters]))
        n_samples = sum(each.n_samples for each in jitters)
        n_packets = sum(each.n_packets for each in jitters)
        self.jitter_s = max(0.0, float(ranked_s[ranked_s.size // 2]))
        usual_s = float(ranked_s[int(_TOLERANCE_QUANTILE * ranked_s.size)])
        usual_s *= 1 + _FEW_PACKETS / max(n_packets, len(jitters), 2)
        tolerance_s = max(self._least_tolerance_s, _TOLERANCE_FACTOR * usual_s)
        # A few odd stamps among exact ones do not make packets.
        has_packets = float(np.median(np.abs(ranked_s))) > _EXACT_S or usual_s > _EXACT_S
        self._packet_s = min(self._period_s * n_samples / max(1, n_packets), 1.0) * has_packets
        self._tolerance_s = max(tolerance_s, _LEAST_TOLERANCE_PACKETS * self._packet_s)
        packets_s = _PATIENCE_PACKETS * self._packet_s
        self._patience_s = min(max(_SHORTEST_PATIENCE_S, packets_s), _LONGEST_PATIENCE_S)

    def _draw_first_line(self, must_settle: bool) -> None:
        """From a second of jittery stamps, which have all been kept waiting for it."""
        stamps_s, length_s = self._waiting_s, self._waiting_s.size / self._fs_hz
        if length_s < _WARM_UP_S and not must_settle:
            return
        steps = np.diff(stamps_s) * self._fs_hz
        ends = _burst_ends(steps)
        # The newest burst may be incomplete.
        ends = ends[:-1] if ends.size > 1 else ends
        if ends.size < 3 and length_s < _WARM_UP_S + _LONGEST_PATIENCE_S and not must_settle:
            return
        # Measured from the lowest that is still to come, lateness is blind to losses.
        lateness_s = stamps_s[ends] - ends / self._fs_hz
        lateness_s -= np.minimum.accumulate(lateness_s[::-1])[::-1]
        self._learn_jitter([_Jitter(lateness_s, steps.size, _count_packets(steps))])
        spaced = ends[np.unique(ends // (2 * self._look), return_index=True)[1]]
        self._fit_period(spaced, stamps_s[spaced])
        origins_s = np.sort(stamps_s[ends] - (self._n_settled + ends) * self._period_s)
        self._origin_s = float(origins_s[0 if self._are_arrivals else ends.size // 50])
        self.sd_s = self.jitter_s


def _burst_ends(steps: Floats) -> Ints:
    """The samples that end a burst, given the steps between stamps in periods. The last is one.

    Of samples that were stamped together, only the last can be punctual. A burst may come in
    parts, so one that follows at four times the proper pace belongs to that before it.
    """
    ends = np.append((steps >= 0.25).nonzero()[0], steps.size)
    elapsed = np.concatenate(([0], steps.cumsum()))[ends]
    return np.asarray(ends[np.append(np.diff(elapsed) >= 0.25 * np.diff(ends), True)])


def _count_packets(steps: Floats) -> int:
    """Within a packet, stamps repeat or are spaced by the declared rate."""
    return int(np.count_nonzero((np.abs(steps - 1) > _REGULAR) & (np.abs(steps) >= 0.25)))
