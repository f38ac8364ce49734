"""One channel's feedback: its baseline first, and then its z-score, threshold and reward.

A score is z in the direction of training. Times are counted in hops.
"""

import math
import statistics
from collections import defaultdict, deque

import numpy as np
from msgspec.structs import replace

from streampac.messages import Evidence, Feedback, Target
from streampac.pipeline.feedback.levels import FAST, LevelMeter, Levels, inhibitions, scale_for
from streampac.settings import FeedbackSettings, Settings
from streampac.stored.baselines import Level, Rest

LEARNING_S = 10.0
"""How long it takes to learn a level that a loaded baseline lacks."""
_SDS_IN_95 = 1.96

_FEWEST_TO_ADAPT = 10

_FEWEST_WINDOWS = 3
_SMALLEST_SPREAD = 1e-6
"""A noise-free test signal gives the same MI in every window."""
_SD_PER_MAD = 1.4826
_NEARLY_ALL = 0.9


class ChannelFeedback:
    """`horizon_s` is None where each window's own MI is scored, and not the evidence."""

    def __init__(self, settings: Settings, window_s: float, horizon_s: float | None) -> None:
        self._settings = feedback = settings.feedback
        self._window_s = window_s
        self._sign = 1 if feedback.direction == "up" else -1
        self._collector = BaselineCollector(feedback.baseline, window_s)
        self._past: _HorizonLevels | None = None
        if horizon_s:
            self._collector = EvidenceCollector(feedback.baseline, window_s, horizon_s)
            self._past = _HorizonLevels(count_hops(horizon_s, settings.hop))
        self._learner = BaselineCollector(LEARNING_S, window_s)
        self._threshold = _Threshold(feedback, settings.hop)
        self.latch = _Latch(feedback, settings.hop)
        self.rest: Rest | None = None
        self.first_running_seq = 0
        self.harmonic_s = 0.0
        """The time that was left out of the baseline because its verdict was `harmonic`."""

    def step(
        self,
        seq: int,
        target: Target,
        levels: Levels,
        meter: LevelMeter,
        advance_s: float,
        paused: bool,
    ) -> Feedback:
        scored: Target | Evidence = target
        if self._past and target.mi is not None:
            self._past.add(seq, levels)
            scored = target.evidence or replace(target, mi=None)
        if self.rest is None:
            if not paused:
                self._collect(scored, levels, advance_s)
            return self._in_baseline(seq, paused)
        if not paused and levels.keys() - self.rest.levels.keys():
            self.rest = self._with_levels(self.rest, levels, advance_s)
        rest, gathered = self.rest, self._past.means() if self._past and levels else levels
        tense = meter.has_muscle(rest, levels) or meter.has_muscle(rest, gathered)
        inhibited = inhibitions(rest, levels, self._settings.inhibit, tense)
        scale = scale_for(rest, gathered, self._sign > 0, _error(scored))
        level = self._threshold.level()
        z = None if scored.mi is None else (scored.mi - scale.zero) / scale.unit
        reward = False
        if z is None or paused or inhibited or not _is_eligible(scored, self._settings.phase_range):
            self.latch.withdraw(seq)
        else:
            reward = self.latch.step(seq, self._sign * z - level)
            self._threshold.scores.append(self._sign * z)
        return Feedback(
            state="running",
            z=z,
            reward=reward,
            threshold=self._sign * level,
            threshold_mi=scale.zero + self._sign * level * scale.unit,
            paused=paused,
            inhibited=inhibited,
        )

    def rest_so_far(self) -> Rest | None:
        """Invalid windows hold some channels back. Over half a baseline is still worth saving."""
        return self.rest or (self._collector.rest() if self._collector.progress > 0.5 else None)

    def _collect(self, scored: Target | Evidence, levels: Levels, advance_s: float) -> None:
        if scored.verdict == "harmonic":
            self.harmonic_s += advance_s
        elif scored.mi is not None and _is_eligible(scored, None):
            self._collector.add(scored.mi, advance_s, levels)
            if isinstance(self._collector, EvidenceCollector) and isinstance(scored, Evidence):
                self._collector.add_error(_error(scored), scored.seconds)

    def _in_baseline(self, seq: int, paused: bool) -> Feedback:
        progress = self._collector.progress
        if progress == 1:
            self.rest = self._collector.rest()
            self.first_running_seq = seq + 1
            for mi in self._collector.values:
                self._threshold.scores.append(self._sign * (mi - self.rest.mean) / self.rest.sd)
        return Feedback(state="baseline", z=None, reward=False, progress=progress, paused=paused)

    def _with_levels(self, rest: Rest, levels: Levels, advance_s: float) -> Rest:
        self._learner.add(0.0, advance_s, levels)
        if self._learner.progress < 1:
            return rest
        learnt, self._learner = self._learner, BaselineCollector(LEARNING_S, self._window_s)
        return replace(rest, levels=learnt.levels() | rest.levels)


class _HorizonLevels:
    """The levels over the horizon: tension stays in the evidence after it has ended."""

    def __init__(self, n_hops: int) -> None:
        self._n_hops = n_hops
        self._kept: deque[tuple[int, Levels]] = deque()
        self._sums: Levels = {}

    def add(self, seq: int, levels: Levels) -> None:
        if levels.keys() != self._sums.keys():
            self._kept.clear()
            self._sums = dict.fromkeys(levels, 0.0)
        self._kept.append((seq, levels))
        self._count(levels, 1)
        while self._kept[0][0] <= seq - self._n_hops:
            self._count(self._kept.popleft()[1], -1)

    def means(self) -> Levels:
        """Each window is diluted by its own fast power, so that one's mean is harmonic."""
        means = {name: total / len(self._kept) for name, total in self._sums.items() if total > 0}
        return {name: 1 / mean if name == FAST else mean for name, mean in means.items()}

    def _count(self, levels: Levels, sign: int) -> None:
        for name, level in levels.items():
            self._sums[name] += sign * (1 / level if name == FAST else level)


def _error(scored: Target | Evidence) -> float:
    """The evidence's standard error, from the side of its interval that 0 does not cut short."""
    if isinstance(scored, Evidence) and scored.mi is not None and scored.mi_high is not None:
        return (scored.mi_high - scored.mi) / _SDS_IN_95
    return 0.0


class _Threshold:
    """Fixed, or the level that `reward_rate` of the recent scores pass."""

    def __init__(self, settings: FeedbackSettings, hop_s: float) -> None:
        self._settings = settings
        length = max(_FEWEST_TO_ADAPT, count_hops(settings.adapt_over, hop_s))
        self.scores: deque[float] = deque(maxlen=length)

    def level(self) -> float:
        if self._settings.reward_rate is None or len(self.scores) < _FEWEST_TO_ADAPT:
            return self._settings.threshold
        return sorted(self.scores)[int((1 - self._settings.reward_rate) * len(self.scores))]


class _Latch:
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


def _is_eligible(target: Target | Evidence, phase_range: tuple[float, float] | None) -> bool:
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


class BaselineCollector:
    """Gathers one channel's valid windows until they add up to `duration_s`."""

    def __init__(self, duration_s: float, window_s: float) -> None:
        self._duration_s = duration_s
        self._window_s = window_s
        self._levels: dict[str, list[float]] = defaultdict(list)
        self.collected_s = 0.0
        self.values: list[float] = []

    def add(self, mi: float, advance_s: float, levels: Levels | None = None) -> None:
        """`advance_s` is how far this window lies beyond the one analysed before it."""
        self.values.append(mi)
        self.collected_s += advance_s
        for name, level in (levels or {}).items():
            self._levels[name].append(level)

    @property
    def progress(self) -> float:
        by_time = round(self.collected_s / self._duration_s, 9)
        return min(1.0, by_time, len(self.values) / _FEWEST_WINDOWS)

    def rest(self) -> Rest:
        mean = statistics.fmean(self.values)
        variance = sum((value - mean) ** 2 for value in self.values) / (len(self.values) - 1)
        sd = math.sqrt(variance / self._share_seen())
        return Rest(mean, max(sd, _SMALLEST_SPREAD), self.levels())

    def levels(self) -> dict[str, Level]:
        """By medians, so that a few tense seconds do not pass for rest."""
        found, scale = {}, _SD_PER_MAD / math.sqrt(self._share_seen())
        for name, values in self._levels.items():
            logs = np.log(values)
            middle = np.median(logs)
            found[name] = Level(math.exp(middle), scale * float(np.median(np.abs(logs - middle))))
        return found

    def _share_seen(self) -> float:
        """Overlapping windows agree more than independent ones, so their spread is scaled up.

        The expected sample variance is the true one times 1 - r, where r is the mean correlation
        over all pairs of windows. Two windows are taken to correlate as much as they overlap.
        """
        n = len(self.values)
        step = self.collected_s / n / self._window_s
        overlaps = sum((n - lag) * max(0.0, 1 - lag * step) for lag in range(1, n))
        return 1 - overlaps / math.comb(n, 2)


class EvidenceCollector(BaselineCollector):
    """For an MI over a horizon. A baseline holds only one or two that are independent, so their
    scatter says nothing: the spread comes from the evidence's own standard error."""

    def __init__(self, duration_s: float, window_s: float, horizon_s: float) -> None:
        super().__init__(duration_s, window_s)
        self._horizon_s = horizon_s
        self._errors: list[tuple[float, float]] = []

    def add_error(self, error: float, seconds: float) -> None:
        """The standard error of the MI that was added last, and the seconds behind it."""
        self._errors.append((error, seconds))

    def rest(self) -> Rest:
        """The spread is that of a full horizon's MI less this mean, which has an error too."""
        errors, seconds = np.transpose(self._errors)
        fullest = seconds >= _NEARLY_ALL * seconds.max()
        variance_s = np.mean((errors**2 * seconds)[fullest])
        behind_mean_s = max(self.collected_s, seconds.max())
        sd = math.sqrt(variance_s * (1 / self._horizon_s + 1 / behind_mean_s))
        mean = float(np.mean(np.array(self.values)[fullest]))
        return Rest(mean, max(sd, _SMALLEST_SPREAD), self.levels())
