"""When a z-score earns a reward. Scores are z in the direction of training; times are hops."""

import math
from collections import deque

from streampac.messages import Evidence, Target
from streampac.settings import FeedbackSettings

_FEWEST_TO_ADAPT = 10


class Threshold:
    """Fixed, or the level that `reward_rate` of the recent scores pass."""

    def __init__(self, settings: FeedbackSettings, hop_s: float) -> None:
        self._settings = settings
        length = max(_FEWEST_TO_ADAPT, count_hops(settings.adapt_over, hop_s))
        self._recent: deque[float] = deque(maxlen=length)

    def learn(self, score: float) -> None:
        if self._settings.reward_rate is not None:
            self._recent.append(score)

    def level(self) -> float:
        if self._settings.reward_rate is None or len(self._recent) < _FEWEST_TO_ADAPT:
            return self._settings.threshold
        return sorted(self._recent)[int((1 - self._settings.reward_rate) * len(self._recent))]


class Latch:
    """Turns a reward on and off, with hysteresis, a dwell time and a refractory period."""

    def __init__(self, settings: FeedbackSettings, hop_s: float) -> None:
        self._hysteresis = settings.hysteresis
        self._dwell_hops = count_hops(settings.dwell, hop_s)
        self._refractory_hops = count_hops(settings.refractory, hop_s)
        self._on = False
        self._above_since: int | None = None
        self._ready_at = 0

    def step(self, seq: int, excess: float) -> bool:
        """Whether hop `seq` is rewarded, given how far its score lies above the threshold."""
        if excess < (-self._hysteresis if self._on else 0):
            self.withdraw(seq)
            return False
        if self._above_since is None:
            self._above_since = seq
        self._on = seq >= max(self._above_since + self._dwell_hops, self._ready_at)
        return self._on

    def withdraw(self, seq: int) -> None:
        """End any reward as of hop `seq`. The next has to be earned afresh."""
        if self._on:
            self._ready_at = seq + self._refractory_hops
        self._on = False
        self._above_since = None


def is_eligible(target: Target | Evidence, phase_range: tuple[float, float] | None) -> bool:
    """Whether a target may be rewarded at all: not spurious, and at a wanted phase."""
    if target.verdict not in ("coupled", "none") or target.phase_deg is None:
        return False
    if phase_range is None:
        return True
    start_deg, end_deg = phase_range
    width_deg = 360 if end_deg - start_deg >= 360 else (end_deg - start_deg) % 360
    return (target.phase_deg - start_deg) % 360 <= width_deg


def count_hops(duration_s: float, hop_s: float) -> int:
    """The fewest hops that last this long."""
    return math.ceil(round(duration_s / hop_s, 9))
