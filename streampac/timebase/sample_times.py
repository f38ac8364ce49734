"""Gives each sample its time. It reads no clock, so its results follow from its inputs alone."""

import math
from collections import deque
from typing import Literal

import numpy as np

from streampac.arrays import Floats
from streampac.messages import ClockStatus
from streampac.stream import TIMING, Chunk, joined
from streampac.timebase.counters import LiveCounter
from streampac.timebase.dejitter import Dejitter

_RATE_TOLERANCE = 0.02
_REMEMBERED_S = 4.0
"""On a change of clock, the new one learns from this much of the past."""
_FURTHEST_MARKER_S = 10.0

_TOLERANCE_S = 0.002
"""Twice what LSL's clock correction may be off by."""
_OTHER_CLOCK_S = 10.0
_WINDOW_S, _FEWEST_CHUNKS = 1.0, 8
_REVIEW_EVERY_S = 0.1
_FASTEST_DRIFT = 0.01
_LARGEST_SLIP_S = 0.5
"""Stamps that fall behind faster or further than these are correct: the samples are backlogged."""
_FORGIVEN_AFTER_S = 5.0
_NOTICED_LAG_S = 0.005
_MOST_LINK_CHANGE_S = 0.015
"""Stamps that allow for a latency are still believed if it rises by half, but at most this much."""
_SUDDEN_SLIP_S = 0.01
_LONGEST_DOUBT_S = 2.0

AHEAD = "The timestamps are later than the samples' arrival, so times go by arrival."
OTHER_CLOCK = "The timestamps are not in seconds of LSL's clock, so times go by arrival."
OUT_OF_STEP = (
    "The timestamps fall behind the samples' arrival, as those from a counter do, so times go by "
    "arrival."
)
BEHIND = (
    "The samples arrive ever later than their timestamps say. Unless the sender or the network is "
    'overloaded, set timestamps = "arrival".'
)
EARLY = (
    "The timestamps are at least {ms:.0f} ms earlier than the samples' arrival. That is right if "
    'the sender allows for its own latency. If it does not, set timestamps = "arrival".'
)


class Timebase:
    """The times of one connection or file.

    Parameters
    ----------
    fs_hz : float
        The declared rate.
    timestamps : {"auto", "sender", "arrival"}
        What to go by. Without times of arrival it is always the sender's stamps.
    latency_s : float
        The amplifier's own latency, which is taken off every time.
    speed : float
        A replay's speed. At any other than 1, its stamps are kept as they are.
    counter_row : int or None
        The channel in which the device counts its samples.
    """

    def __init__(
        self,
        fs_hz: float,
        *,
        timestamps: Literal["auto", "sender", "arrival"] = "sender",
        latency_s: float = 0.0,
        speed: float = 1.0,
        counter_row: int | None = None,
    ) -> None:
        self._fs_hz = fs_hz
        self._timestamps = timestamps if speed == 1 else "sender"
        self.latency_s = latency_s
        self.speed = speed
        self._counter = None if counter_row is None else LiveCounter(counter_row, fs_hz)
        self._check = _StampCheck()
        self._by_arrival = self._timestamps == "arrival"
        self._dejitter = Dejitter(fs_hz, are_arrivals=self._by_arrival)
        self._waiting: list[Chunk] = []
        self._n_to_pass_over = 0
        """Samples that a new clock has yet to time, and that the old one has timed already."""
        self._has_jumped = False
        self._past: deque[tuple[Floats, float]] = deque()
        """The stamps of recent chunks, each with its arrival."""
        self._n_past = 0
        self._untimed_s: list[Floats] = []
        """What the dejitter has yet to be given, as it is not clear which clock to go by."""
        self._replay_origin_s = math.inf
        self._newest: tuple[float, float] | None = None
        """The time and the stamp of the newest sample that has been given out."""

    def push(
        self, chunk: Chunk, arrived_s: float | None = None, *, is_last: bool = False
    ) -> Chunk | None:
        """Take the next samples, and give those whose times are settled, if any.

        Usually that is all of them. While the stamps suggest a loss, samples are held back until it
        is clear whether there was one: for 0.3 to 2 s.

        Parameters
        ----------
        chunk : Chunk
            With the source's own stamps.
        arrived_s : float or None
            For a live stream, when the chunk came, on this machine's LSL clock.
        is_last : bool
            Whether no more will come, so that nothing may be held back.
        """
        if chunk.times_s.size:
            chunk = self._counter.filled(chunk) if self._counter else chunk
            if arrived_s is not None:
                self._note_arrival(chunk.times_s, arrived_s)
            self._waiting.append(chunk)
            self._untimed_s.append(self._on_chosen_clock(chunk.times_s, arrived_s))
        is_in_doubt = self._check.is_in_doubt and self._is_checking
        return self._time(is_last) if is_last or not is_in_doubt else None

    def finish(self) -> Chunk | None:
        """The samples that are still held back."""
        return self._time(is_last=True)

    def local_s(self, t: float) -> float:
        """When a time comes on this machine's LSL clock: `t` itself, but in a fast replay."""
        return t if self.speed == 1 else self._replay_origin_s + t / self.speed

    def time_at(self, local_s: float) -> float:
        """The reverse of `local_s`."""
        is_own = self.speed == 1 or math.isinf(self._replay_origin_s)
        return local_s if is_own else (local_s - self._replay_origin_s) * self.speed

    def age_s(self, now_s: float) -> float:
        """How long ago the newest sample that was given out could first have arrived."""
        newest_s = self._newest[0] + self.latency_s if self._newest else math.inf
        return max(0.0, now_s - self.local_s(newest_s))

    def marker_time_s(self, stamp_s: float, arrived_s: float) -> float | None:
        """A marker's time on the samples' clock. None if its stamp is on no clock that is known.

        A sender that stamps its samples by a clock of its own may do the same with its markers.
        """
        if self.speed != 1:
            return stamp_s
        candidates_s = [stamp_s]
        if self._by_arrival and self._newest:
            candidates_s.append(stamp_s - self._newest[1] + self._newest[0] + self.latency_s)
        near_s = (each for each in candidates_s if abs(arrived_s - each) <= _FURTHEST_MARKER_S)
        # A marker is seldom sent before its time, and seldom long after it.
        return min(near_s, key=lambda t: (t > arrived_s + 0.005, abs(arrived_s - t)), default=None)

    def status(self) -> ClockStatus:
        detail = self._check.detail
        if self._timestamps == "sender" and self._check.fault:
            detail = 'The timestamps do not agree with the arrivals. Try timestamps = "auto".'
        jitter_s = max(self._dejitter.floor.jitter_s, self._check.jitter_s)
        return ClockStatus(
            source="arrival" if self._by_arrival else "sender",
            jitter_ms=round(1000 * jitter_s, 2),
            sd_ms=round(1000 * max(self._dejitter.floor.sd_s, self._doubt_s), 2),
            detail=detail,
        )

    @property
    def measured_fs_hz(self) -> float | None:
        """None for the first few seconds."""
        return self._dejitter.measured_fs_hz

    @property
    def rate_warning(self) -> str | None:
        """What to tell the user while the times contradict the declared rate."""
        measured_hz = self.measured_fs_hz
        if measured_hz is None or abs(measured_hz / self._fs_hz - 1) <= _RATE_TOLERANCE:
            return None
        return (
            f"The timestamps show {measured_hz:.0f} samples a second, not {self._fs_hz:g}. "
            "Unless samples are being lost, every frequency is off by that ratio: "
            f"give the true rate with --fs {measured_hz:.0f}."
        )

    @property
    def _is_checking(self) -> bool:
        """Whether it goes by the sender's stamps, and may switch to the times of arrival."""
        return self._timestamps == "auto" and not self._by_arrival

    @property
    def _doubt_s(self) -> float:
        """Stamps that lag more than usual may be about to lose their trust."""
        return self._check.excess_s if self._is_checking else 0.0

    def _on_chosen_clock(self, stamps_s: Floats, arrived_s: float | None) -> Floats:
        by_arrival = self._by_arrival and arrived_s is not None
        return np.full(stamps_s.size, arrived_s) if by_arrival else stamps_s

    def _note_arrival(self, stamps_s: Floats, arrived_s: float) -> None:
        newest_s = float(stamps_s[-1])
        if self.speed != 1:
            # Going by the promptest chunk, a backlog shows as old.
            self._replay_origin_s = min(self._replay_origin_s, arrived_s - newest_s / self.speed)
        elif self._timestamps != "arrival":
            self._check.hear(newest_s, arrived_s)
        if self._timestamps != "auto":
            return
        if self._by_arrival != bool(self._check.fault):
            self._change_clock()
        self._past.append((stamps_s, arrived_s))
        self._n_past += stamps_s.size
        while self._n_past - self._past[0][0].size > _REMEMBERED_S * self._fs_hz:
            self._n_past -= self._past.popleft()[0].size

    def _change_clock(self) -> None:
        """Start a new dejitter on the other clock, with the last few seconds to learn from."""
        self._by_arrival = not self._by_arrival
        self._has_jumped = self._check.fault == OTHER_CLOCK and bool(self._newest)
        self._dejitter = Dejitter(self._fs_hz, are_arrivals=self._by_arrival)
        n_waiting = sum(chunk.times_s.size for chunk in self._waiting)
        # Of samples that have waited for longer than is remembered, nothing is known.
        unknown_s = np.full(max(0, n_waiting - self._n_past), np.nan)
        self._untimed_s = [unknown_s, *(self._on_chosen_clock(*each) for each in self._past)]
        self._n_to_pass_over = max(0, self._n_past - n_waiting)

    def _time(self, is_last: bool) -> Chunk | None:
        stamps_s, self._untimed_s = np.concatenate(self._untimed_s or [np.zeros(0)]), []
        if not (settled := self._dejitter.push(stamps_s, is_last=is_last)):
            return None
        times_s, sd_s, n_lost = (
            settled[0] if len(settled) == 1 else map(np.concatenate, zip(*settled, strict=True))
        )
        first = min(self._n_to_pass_over, times_s.size)
        self._n_to_pass_over -= first
        if not (n := times_s.size - first):
            return None
        waiting = joined(self._waiting)
        self._waiting = [waiting.part(n)] if n < waiting.times_s.size else []
        timing = np.empty(n, TIMING)
        timing["stamp_s"], timing["n_lost"] = waiting.times_s[:n], n_lost[first:]
        timing["sd_s"] = np.maximum(sd_s[first:], self._doubt_s)
        if self._has_jumped:
            timing["n_lost"][0], self._has_jumped = np.inf, False
        times_s = times_s[first:] - self.latency_s
        self._newest = float(times_s[-1]), float(waiting.times_s[n - 1])
        return Chunk(waiting.samples[:, :n], times_s, timing)


class _StampCheck:
    """Judges whether a live stream's timestamps can be believed, by when its samples arrive.

    A chunk's lag is its arrival less its newest stamp. With true stamps the least lag is the time
    of transport, which is small, positive and steady. Stamps that are steadily early look like
    those of a sender that allows for its own latency, so they are believed, and reported.

    Attributes
    ----------
    fault : str or None
        Why the stamps are not believed just now.
    is_in_doubt : bool
        Whether the lag has just risen. If it stays up, stamps made by counting have hidden a loss.
    excess_s : float
        By how much more than usual the newest stamps lag. They may be wrong by that much.
    jitter_s : float
        How much more the median chunk lags than the promptest.
    """

    def __init__(self) -> None:
        self.fault: str | None = None
        self.is_in_doubt = False
        self.excess_s = self.jitter_s = 0.0
        self._lags: deque[tuple[float, float]] = deque()
        """Recent arrivals, each with its lag."""
        self._usual_lag_s = math.inf
        self._possible_lag_s = 0.0
        self._rise: tuple[float, float] | None = None
        """While the lag is up: since when, and how long the silence before that was."""
        self._heard_s: float | None = None
        self._reviewed_s = self._faulty_s = -math.inf

    @property
    def detail(self) -> str | None:
        """What the user should know about the stamps."""
        if self.fault or self.excess_s > _LARGEST_SLIP_S / 2:
            return self.fault or BEHIND
        is_early = _NOTICED_LAG_S < self._usual_lag_s < math.inf
        return EARLY.format(ms=1000 * self._usual_lag_s) if is_early else None

    def hear(self, newest_stamp_s: float, arrived_s: float) -> None:
        lag_s = arrived_s - newest_stamp_s
        silence_s = 0.0 if self._heard_s is None else arrived_s - self._heard_s
        self._heard_s = arrived_s
        # Samples cannot come from the future, nor age faster than time passes.
        if not -_OTHER_CLOCK_S < lag_s < self._possible_lag_s + silence_s + _OTHER_CLOCK_S:
            self.fault, self._faulty_s = OTHER_CLOCK, arrived_s
        elif lag_s < -_TOLERANCE_S:
            self.fault, self._faulty_s = AHEAD, arrived_s
        else:
            self._possible_lag_s = lag_s
            self._lags.append((arrived_s, lag_s))
            is_up = lag_s > self._usual_lag_s + _SUDDEN_SLIP_S + 2 * self.jitter_s
            self._rise = (self._rise or (arrived_s, silence_s)) if is_up else None
            self.is_in_doubt = bool(self._rise and arrived_s - self._rise[0] < _LONGEST_DOUBT_S)
            if arrived_s - self._reviewed_s >= _REVIEW_EVERY_S:
                self._review(arrived_s)

    def _review(self, now_s: float) -> None:
        """Compare the least lag of the last second with the least that there has ever been."""
        self._reviewed_s = now_s
        while len(self._lags) > _FEWEST_CHUNKS and self._lags[1][0] <= now_s - _WINDOW_S:
            self._lags.popleft()
        lags_s, span_s = [lag_s for _, lag_s in self._lags], now_s - self._lags[0][0]
        if (n := len(lags_s)) < _FEWEST_CHUNKS or span_s < _WINDOW_S:
            return
        earlier_s, later_s = min(lags_s[: n // 2]), min(lags_s[n // 2 :])
        self._usual_lag_s = max(0.0, min(self._usual_lag_s, max(earlier_s, later_s)))
        jitter_s = sorted(lags_s)[n // 2] - min(lags_s)
        # The least of n exponential delays exceeds 18/n of their median 4 times in a million.
        noise_s = _TOLERANCE_S + 18 * jitter_s / n
        allowed_s = self._usual_lag_s + min(self._usual_lag_s / 2, _MOST_LINK_CHANGE_S) + noise_s
        self.excess_s = max(0.0, min(lags_s[-n // 4 :]) - allowed_s)
        # A lag that rose within this second is no jitter.
        self.jitter_s = self.jitter_s if self.is_in_doubt else jitter_s
        if min(lags_s) <= allowed_s:
            self.fault = self.fault if now_s - self._faulty_s <= _FORGIVEN_AFTER_S else None
            return
        is_steady = abs(later_s - earlier_s) < noise_s + _FASTEST_DRIFT * span_s / 2
        # Stamps made by counting samples slip by the length of a dropout, however long that was.
        most_slip_s = _LARGEST_SLIP_S + (self._rise[1] if self._rise else 0.0)
        if self.fault == OUT_OF_STEP or (is_steady and min(lags_s) - allowed_s < most_slip_s):
            self.fault, self._faulty_s = OUT_OF_STEP, now_s
