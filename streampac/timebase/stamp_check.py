"""Whether a live stream's timestamps can be believed, going by when its samples arrive.

A chunk's lag is its arrival less its newest stamp. With true stamps the least lag is the time of
transport, which is small, positive and steady. Stamps that are steadily early cannot be told from
those of a sender that allows for its own latency, so they are believed, and reported.
"""

import math
from collections import deque

_TOLERANCE_S = 0.002
"""Twice what LSL's clock correction may be off by."""
_OTHER_CLOCK_S = 10.0
_WINDOW_S, _FEWEST_CHUNKS = 1.0, 8
_REVIEW_EVERY_S = 0.1
_FASTEST_DRIFT = 0.01
_LARGEST_SLIP_S = 0.5
"""Stamps that fall behind faster or further than these are true ones, of samples that are old."""
_FORGIVEN_AFTER_S = 5.0
_NOTICED_LAG_S = 0.005
_MOST_LINK_CHANGE_S = 0.015
"""Stamps that allow for a latency stay believed while it changes by half, up to this much."""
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


class StampCheck:
    """Watches one connection.

    Attributes
    ----------
    fault : str or None
        Why the stamps are not believed just now.
    is_in_doubt : bool
        Whether the lag has just risen. If it stays up, a counter has hidden a loss there.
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
        is_level = abs(later_s - earlier_s) < noise_s + _FASTEST_DRIFT * span_s / 2
        # A counter slips by the length of a dropout, however long that was.
        most_slip_s = _LARGEST_SLIP_S + (self._rise[1] if self._rise else 0.0)
        if self.fault == OUT_OF_STEP or (is_level and min(lags_s) - allowed_s < most_slip_s):
            self.fault, self._faulty_s = OUT_OF_STEP, now_s
