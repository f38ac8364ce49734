"""What became of each trigger: sent or dropped, listed in an update, echoed, and landed."""

import cmath
import math
import statistics
import threading
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from streampac.messages import Landing, Trigger, Update
from streampac.settings import Plan
from streampac.stream import Chunk

_ECHOES_KEPT = 9
_FEWEST_FOR_JITTER = 5
_LONGEST_LOOP_S = 0.5
_EARLY_S = 0.003
"""An echo may seem to precede its trigger by the error of the samples' times."""
_QUIET_S = 0.25
_ECHO_OVER_QUIET = 4.0
"""Times the 95th percentile of the steps before it. For Gaussian noise that is 8 deviations."""
_SMALLEST_ECHO = 0.25
"""Of the earlier ones. An input that is unplugged may still flicker."""
_ONSET_SHARE = 0.3


class Accuracy(NamedTuple):
    """How a run's stimuli fell. The angles are None until one has landed."""

    per_minute: float
    bias_deg: float | None
    """The circular mean of landed less aimed: positive is late."""
    spread_deg: float | None
    """The circular deviation about that."""


def summarize(landings: Sequence[Landing], n_sent: int, seconds: float) -> Accuracy:
    """Of `n_sent` triggers in so many seconds. Those next to a fault have no landing."""
    per_minute = 60 * n_sent / seconds if seconds > 0 else 0.0
    if not landings:
        return Accuracy(per_minute, None, None)
    errors = (math.radians(each.landed_deg - each.phase_deg) for each in landings)
    length, bias = cmath.polar(sum(cmath.rect(1, error) for error in errors) / len(landings))
    spread = math.sqrt(max(0.0, -2 * math.log(max(length, 1e-12))))
    return Accuracy(per_minute, math.degrees(bias), math.degrees(spread))


class Due(NamedTuple):
    """A trigger that has been decided."""

    trigger: Trigger
    send_s: float
    """When to send it: `delay` before it should land."""


class Outcomes:
    """Where the threads meet. Every method may be called from any, and returns at once."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._open: dict[Due, bool] = {}
        """Decided, and neither sent nor dropped yet; False once withdrawn."""
        self._to_list: list[tuple[float, Trigger]] = []
        """Triggers and landings, each with the time from which an update lists it."""
        self.to_blank: deque[Trigger] = deque()
        """Those decided, for whoever cuts the windows to take."""
        self.to_follow: deque[Due] = deque()
        """Those sent, for whoever looks for their echoes and landings to take."""
        self.n_sent = self.n_dropped = 0

    @property
    def n_spent(self) -> int:
        """How many were sent, or still may be."""
        with self._lock:
            return self.n_sent + len(self._open)

    def open(self, due: Due) -> None:
        with self._lock:
            self._open[due] = True
            self.to_blank.append(due.trigger)

    def withdraw(self) -> None:
        """None of those that are open may be sent any more."""
        with self._lock:
            self._open = dict.fromkeys(self._open, False)

    def settle(self, due: Due, on_time: bool) -> bool:
        """Count it as sent if it is on time and has not been withdrawn, or else as dropped."""
        with self._lock:
            if not (self._open.pop(due, False) and on_time):
                self.n_dropped += 1
                return False
            self.n_sent += 1
            self.to_follow.append(due)
            self._to_list.append((due.send_s, due.trigger))
            return True

    def land(self, landing: Landing, known_s: float) -> None:
        with self._lock:
            self._to_list.append((known_s, landing))

    def list_all_next(self) -> None:
        """For when later times may not compare with earlier ones."""
        with self._lock:
            self._to_list = [(-math.inf, each) for _, each in self._to_list]

    def list_in(self, update: Update) -> Update:
        """The update, with all that was due by its time and has not been listed."""
        with self._lock:
            due = [each for due_s, each in self._to_list if due_s <= update.t]
            self._to_list = [entry for entry in self._to_list if entry[0] > update.t]
        return replace(
            update,
            triggers=tuple(each for each in due if not isinstance(each, Landing)),
            landings=tuple(each for each in due if isinstance(each, Landing)),
        )


class Echo:
    """Finds each stimulus on the channel in which it shows, and keeps the delays until then.

    An echo is the steepest step soon after a trigger was sent, so it may be the edge of a trigger
    line, the start of a sound or an artefact, of either sign and in any unit. It is looked for
    within less than `min_interval`, so that no stimulus is taken for another.

    `row` is the channel's row in the source, and `furthest_s` the longest delay that can be learnt.
    """

    def __init__(self, plan: Plan, row: int, furthest_s: float) -> None:
        trigger, fs_hz = plan.settings.trigger, plan.fs_hz
        expected_s = 0.0 if trigger.delay == "auto" else trigger.delay
        # A latency that is overstated makes the echo seem early.
        earliest_s = max(expected_s - trigger.min_interval / 2, -plan.settings.input_latency)
        longest_s = min(earliest_s + 0.9 * trigger.min_interval, furthest_s)
        self._row = row
        self._period_s = 1 / fs_hz
        self._from_s = earliest_s - _EARLY_S
        self.until_s = min(longest_s, expected_s + _LONGEST_LOOP_S)
        self._n_kept = round((self.until_s - self._from_s + _QUIET_S + 1) * fs_hz)
        self._values, self._times_s = np.zeros((2, 0))
        self._delays_s: deque[float] = deque(maxlen=_ECHOES_KEPT)
        self._sizes: deque[float] = deque(maxlen=_ECHOES_KEPT)
        self.delay_s: float | None = None
        """From sending to the echo: the median of the latest."""
        self.jitter_s = 0.0
        self.n_missed = 0
        """Since the last that was found."""

    def push(self, chunk: Chunk) -> None:
        self._values = np.append(self._values[-self._n_kept :], chunk.samples[self._row])
        self._times_s = np.append(self._times_s[-self._n_kept :], chunk.times_s)

    def find(self, sent: Due) -> float | None:
        """The time of its echo. Ask once the samples up to `until_s` after sending have come."""
        since_s = self._times_s[1:] - sent.send_s
        steps = np.nan_to_num(np.abs(np.diff(self._values)))
        quiet = steps[(since_s < self._from_s) & (since_s > self._from_s - _QUIET_S)]
        inside = ((since_s >= self._from_s) & (since_s <= self.until_s)).nonzero()[0]
        threshold = max(
            _ECHO_OVER_QUIET * np.quantile(quiet, 0.95) if quiet.size else np.inf,
            _SMALLEST_ECHO * statistics.median(self._sizes or [0.0]),
        )
        if not (size := float(steps[inside].max(initial=0))) > threshold:
            self.n_missed += 1
            return None
        self._sizes.append(size)
        onset = (steps[inside] > max(threshold, _ONSET_SHARE * size)).argmax()
        # The step lies between two samples.
        self._learn(float(since_s[inside[onset]]) - self._period_s / 2)
        return sent.send_s + self._delays_s[-1]

    def start_afresh(self) -> None:
        """The rig may have been mended. The delay stays until there is another echo."""
        self.n_missed, self.jitter_s = 0, 0.0
        self._delays_s.clear()
        self._sizes.clear()

    def _learn(self, delay_s: float) -> None:
        self._delays_s.append(delay_s)
        delays_s = list(self._delays_s)
        self.n_missed, self.delay_s = 0, statistics.median(delays_s)
        if len(delays_s) >= _FEWEST_FOR_JITTER:
            self.jitter_s = 1.48 * statistics.median(abs(each - self.delay_s) for each in delays_s)
