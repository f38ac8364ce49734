"""From timestamps that may be late to true times, and to the places where samples were lost.

A delay raises the stamps' lateness above their `floor` for a while. A loss raises it for good. The
two look alike at first, so late samples wait here until a punctual one follows them, or until the
rise has lasted.

Times of arrival are such stamps too. The results do not depend on how the stamps are cut up.
"""

import math
from typing import NamedTuple

import numpy as np

from streampac.arrays import Floats
from streampac.timebase.floor import BLOCK_S, REGULAR, Floor, burst_ends

_LOOKS_PER_BLOCK = 4
_WARM_UP_S = 1.0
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
        self._look = max(1, round(BLOCK_S * fs_hz / _LOOKS_PER_BLOCK))
        self._waiting_s = np.zeros(0)
        self._n_settled = 0
        self._last_stamp_s = math.nan
        self._is_regular = not are_arrivals
        self._regular_s, self._n_regular, self._regular_until_s = 0.0, 0, 0.0
        self.floor = Floor(fs_hz, are_arrivals=are_arrivals)
        self._has_floor = False
        self._slew = (0.0, 0)
        """By how much the last refit moved the floor, and at which sample."""
        self._unfitted_s: list[Floats] = []
        """The lateness of the settled samples that the floor has yet to be given."""
        self._n_lost_next = 0.0
        self._settled: list[Timed] = []

    @property
    def measured_fs_hz(self) -> float | None:
        """None for the first few seconds."""
        if self._n_settled < _RATE_KNOWN_S * self._fs_hz:
            return None
        is_counted = self._is_regular and self._n_regular
        return self._n_regular / self._regular_s if is_counted else 1 / self.floor.period_s

    def push(self, stamps_s: Floats, *, is_last: bool = False) -> list[Timed]:
        """Take the next stamps, and give the times of the samples that need wait no longer.

        After the last stamps, nothing is left waiting.
        """
        stamps_s = self._finite(stamps_s)
        if self._is_regular:
            stamps_s = self._take_regular(stamps_s, is_last)
        while stamps_s.size:
            n = self._look - self._n_taken % self._look
            self._waiting_s = np.concatenate((self._waiting_s, stamps_s[:n]))
            stamps_s = stamps_s[n:]
            if self._has_floor:
                self._settle_punctual()
            if self._n_taken % self._look == 0:
                self._look_again(is_last=False)
        while is_last and self._waiting_s.size:
            self._look_again(is_last=True)
        settled, self._settled = self._settled, []
        return settled

    @property
    def _n_taken(self) -> int:
        return self._n_settled + self._waiting_s.size

    def _finite(self, stamps_s: Floats) -> Floats:
        """A missing stamp follows on from the one before it."""
        if not math.isfinite(stamps_s.sum()):
            padded_s = np.append(np.nan_to_num(self._last_stamp_s), stamps_s)
            numbers = np.arange(padded_s.size)
            known = np.maximum.accumulate(np.where(np.abs(padded_s) < 1e300, numbers, 0))
            stamps_s = (padded_s[known] + (numbers - known) * self.floor.period_s)[1:]
        self._last_stamp_s = float(stamps_s[-1]) if stamps_s.size else self._last_stamp_s
        return stamps_s

    def _take_regular(self, stamps_s: Floats, is_last: bool) -> Floats:
        """Stamps without jitter are the times. Gives back those from the first jitter on.

        A step that is long, or a whole number of periods, is a gap if a regular step follows it.
        """
        padded_s = np.concatenate(([self._regular_until_s], self._waiting_s, stamps_s))
        if not (stamps_s := padded_s[1:]).size:
            return stamps_s
        n_lost = (stamps_s - padded_s[:-1]) * self._fs_hz - 1
        if not self._n_settled:
            n_lost[0] = 0
        is_odd = np.abs(n_lost) > REGULAR
        n = n_waiting = stamps_s.size
        regular, gaps = n_lost, np.zeros(n)
        if is_odd.any():
            is_whole = (n_lost > 0.5) & (np.abs(n_lost - n_lost.round()) < REGULAR)
            is_gap = is_whole | (np.abs(n_lost) > BLOCK_S * self._fs_hz)
            is_jitter = is_odd & (~is_gap | np.append(is_odd[1:], False))
            if is_jitter.any():
                n = n_waiting = int(is_jitter.argmax())
                self._is_regular = False
            elif is_odd[-1] and not is_last:
                n -= 1
            regular = n_lost[:n][~is_odd[:n]]
            gaps = np.where(n_lost[:n] < -0.5, np.inf, n_lost[:n].round())
        self._waiting_s = stamps_s[n:n_waiting]
        if n:
            self._n_regular += regular.size
            self._regular_s += (regular.size + float(regular.sum())) / self._fs_hz
            self._settled.append(Timed(stamps_s[:n], np.zeros(n), gaps))
            self._n_settled += n
            self._regular_until_s = float(stamps_s[n - 1])
            self.floor.origin_s = self._regular_until_s - (self._n_settled - 1) / self._fs_hz
        self._has_floor = self._n_settled >= _WARM_UP_S * self._fs_hz
        return stamps_s[n_waiting:]

    def _look_again(self, *, is_last: bool) -> None:
        """At fixed counts of samples, so that it does not matter how the stamps were cut up."""
        if not self._has_floor:
            self._start_floor(is_last)
        elif self._waiting_s.size and (is_last or self._has_rise_lasted()):
            self._settle_rise(is_last)
        if not self._has_floor:
            return
        if self._n_taken % (_LOOKS_PER_BLOCK * self._look) == 0 and self._give_to_floor():
            old_s = self.floor.time_s(self._n_settled)
            self.floor.refit()
            self._slew = (self.floor.time_s(self._n_settled) - old_s, self._n_settled)
        self._settle_punctual()

    def _start_floor(self, is_last: bool) -> None:
        """From a second of jittery stamps, or three bursts, which have all waited for it."""
        length_s = self._waiting_s.size / self._fs_hz
        if length_s < _WARM_UP_S and not is_last:
            return
        ends = burst_ends(np.diff(self._waiting_s) * self._fs_hz)
        ends = ends[:-1] if ends.size > 1 else ends  # The newest burst may be incomplete.
        if ends.size >= 3 or length_s >= _WARM_UP_S + _LONGEST_PATIENCE_S or is_last:
            self.floor.start(self._n_settled, self._waiting_s, ends)
            self._has_floor = True

    def _lateness_s(self) -> Floats:
        """Of the samples that wait."""
        numbers = np.arange(self._n_settled, self._n_taken)
        return self._waiting_s - (self.floor.time_s(0) + numbers * self.floor.period_s)

    def _settle_punctual(self) -> None:
        """A punctual sample proves that nothing was lost before it."""
        while self._waiting_s.size:
            lateness_s = self._lateness_s()
            earliest_s = -self.floor.tolerance_s - _LONGEST_STEP_BACK_S
            if self._are_arrivals or lateness_s.min() >= earliest_s:
                self._settle(_up_to_last(lateness_s, self.floor.tolerance_s))
                return
            jump = int((lateness_s < earliest_s).argmax())
            self._settle(lateness_s[:jump])
            self._open_gap(float(lateness_s[jump]), math.inf)

    def _has_rise_lasted(self) -> bool:
        """Whether the samples that wait have stayed equally late for long enough to mean a loss."""
        n, tolerance_s = self._waiting_s.size, self.floor.tolerance_s
        waited_s = float(self._waiting_s[-1] - self._waiting_s[0])
        # A backlog brings many samples in no time, which does not count.
        lasted_s = min(n * self.floor.period_s, 2 * waited_s)
        patience_s = max(_SHORTEST_PATIENCE_S, _PATIENCE_PACKETS * self.floor.packet_s)
        if lasted_s < min(patience_s, _LONGEST_PATIENCE_S):
            return False
        lateness_s = self._lateness_s()
        earlier_s, later_s = lateness_s[: (n + 1) // 2].min(), lateness_s[n // 2 :].min()
        is_catching_up = earlier_s - later_s > tolerance_s
        may_be_jitter = later_s < 2 * tolerance_s and lasted_s < 2 * patience_s
        return waited_s >= _LONGEST_PATIENCE_S or not (is_catching_up or may_be_jitter)

    def _settle_rise(self, is_last: bool) -> None:
        lateness_s, floor = self._lateness_s(), self.floor
        rise_s = float(lateness_s[lateness_s.size // 4 :].min())
        # The last stamps may end within a burst, whose early samples are late by nature.
        burst_s = floor.packet_s * (np.ptp(self._waiting_s) == 0)
        if is_last and rise_s < 4 * floor.tolerance_s + burst_s:
            self._settle(lateness_s)
            return
        # The first few may be late by less than the loss, and so may have come before it.
        self._settle(_up_to_last(lateness_s, rise_s - floor.tolerance_s / 2), is_placed=False)
        self._open_gap(rise_s, round(rise_s / floor.period_s))

    def _open_gap(self, size_s: float, n_lost: float) -> None:
        self._give_to_floor()
        self.floor.lost_s += size_s
        self._n_lost_next += n_lost

    def _settle(self, lateness_s: Floats, *, is_placed: bool = True) -> None:
        """Give the oldest samples that wait their times."""
        if not (n := lateness_s.size):
            return
        numbers = np.arange(self._n_settled, self._n_settled + n)
        times_s = self.floor.time_s(0) + numbers * self.floor.period_s
        # The times move over to a refitted floor gradually, so that they show no step.
        moved_s, moved_at = self._slew
        times_s -= moved_s * np.maximum(0, 1 - (numbers - moved_at) / (BLOCK_S * self._fs_hz))
        n_lost = np.zeros(n)
        n_lost[0], self._n_lost_next = self._n_lost_next, 0.0
        sd_s = np.full(n, self.floor.sd_s if is_placed else np.inf)
        self._settled.append(Timed(times_s, sd_s, n_lost))
        self._unfitted_s.append(lateness_s)
        self._waiting_s = self._waiting_s[n:]
        self._n_settled += n

    def _give_to_floor(self) -> bool:
        """False if too few samples have been settled since the last time to be of use."""
        lateness_s, self._unfitted_s = np.concatenate([np.zeros(0), *self._unfitted_s]), []
        if lateness_s.size >= self._look:
            self.floor.add(self._n_settled - lateness_s.size, lateness_s)
        return lateness_s.size >= self._look


def _up_to_last(lateness_s: Floats, most_s: float) -> Floats:
    """All values up to the last that is at most `most_s`."""
    found = (lateness_s <= most_s).nonzero()[0]
    return lateness_s[: found[-1] + 1 if found.size else 0]
