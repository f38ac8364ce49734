"""The two waits that a forecast must span, and how each is learnt.

A sample takes time to arrive, which `lead` allows for. A stimulus takes time to follow its trigger,
which `delay` allows for, and which an echo of each stimulus in the signal measures.
"""

import statistics
from collections import deque

import numpy as np

from streampac.pipeline.triggers.outcomes import Due
from streampac.stream import Chunk

USUAL_LEAD_S = 0.005
"""For a file or a `Tracker`, and the least for a stream."""
DECIDING_S = 0.002
"""From a chunk's arrival until a trigger that it gives can be sent."""
_REVIEWS_KEPT = 9
"""Of about a second each. Their median ignores a second with a loss or a backlog."""
_AGE_QUANTILE = 0.9
"""The older tenth of the ticks is passed over: waiting for them would cost every forecast."""
_LEAD_SLACK = 0.15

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


class AutoLead:
    """Follows how old the ticks are when they arrive, which chunks and jitter decide."""

    def __init__(self, tick_s: float) -> None:
        self._ages_s: list[float] = []
        self._per_review = max(20, round(1 / tick_s))
        self._needed_s: deque[float] = deque(maxlen=_REVIEWS_KEPT)
        self.lead_s = USUAL_LEAD_S

    def follow(self, age_s: float) -> float:
        """Take the next tick's age, and give the lead."""
        self._ages_s.append(age_s)
        if len(self._ages_s) < self._per_review:
            return self.lead_s
        usual_s, self._ages_s = sorted(self._ages_s)[int(_AGE_QUANTILE * self._per_review)], []
        self._needed_s.append(max(USUAL_LEAD_S, usual_s + 2 * DECIDING_S))
        needed_s = statistics.median_low(self._needed_s)
        if abs(needed_s - self.lead_s) > max(DECIDING_S / 2, _LEAD_SLACK * needed_s):
            self.lead_s = needed_s
        return self.lead_s


class Echo:
    """Finds each stimulus on the channel in which it shows, and keeps the delays until then.

    An echo is the steepest step soon after a trigger was sent, so it may be the edge of a trigger
    line, the start of a sound or an artefact, of either sign and in any unit.

    Parameters
    ----------
    row : int
        The channel's row in the source.
    expected_s : float
        The delay that the settings give, or 0.
    earliest_s, longest_s : float
        Only echoes within these times of sending are looked for. That bounds what can be learnt.
    """

    def __init__(
        self, row: int, fs_hz: float, expected_s: float, earliest_s: float, longest_s: float
    ) -> None:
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
