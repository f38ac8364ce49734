"""From a target's MI to what the participant is shown, on every channel.

Time is counted in hops, so the same windows and commands always give the same feedback.
"""

import logging
from collections.abc import Sequence

from msgspec.structs import replace

from streampac.errors import StreampacError, unknown
from streampac.messages import Command, Feedback, Target, Update
from streampac.pipeline.feedback.baseline import BaselineCollector
from streampac.pipeline.feedback.reward import Latch, Threshold, is_eligible
from streampac.pipeline.quality.screening import Screened
from streampac.settings import Plan, Settings
from streampac.stored.baselines import BASELINE_VERSION, Baseline, Conditions, Rest

log = logging.getLogger(__name__)

_SHORTEST_BASELINE_WINDOWS = 4


class Trainer:
    """The feedback of a whole run, which outlasts stalls and reconnections."""

    def __init__(
        self,
        plan: Plan,
        channels: tuple[str, ...],
        baseline: Baseline | None = None,
        sham: Sequence[Feedback] | None = None,
    ) -> None:
        self._settings = plan.settings
        self._target = plan.settings.feedback.target or ""
        self._window_s = plan.window_s
        self._conditions = self._conditions_of(plan)
        self._sham = None if sham is None else _playlist(sham)
        self.channel = self._settings.feedback.channel or channels[0]
        """It drives the participant's feedback, wherever it comes in a later connection."""
        self._paused = False
        self._next_seq = 0
        self._channels: dict[str, _Channel] = {}
        self.baseline: Baseline | None = None
        """Fixed when the feedback channel has its own, and until the baseline is restarted."""
        self.connect(plan, channels)
        if baseline:
            baseline.check_applies(self._conditions, channels)
            for name, channel in self._channels.items():
                channel.rest = baseline.channels[name]
            self._fix_baseline()
        elif self._settings.feedback.baseline < _SHORTEST_BASELINE_WINDOWS * plan.window_s:
            log.warning(
                "A baseline of %g s holds few independent windows, so z will be rough. "
                "Use --baseline %g or more.",
                self._settings.feedback.baseline,
                _SHORTEST_BASELINE_WINDOWS * plan.window_s,
            )

    def connect(self, plan: Plan, channels: tuple[str, ...]) -> None:
        """Channels that remain keep their baselines, unless the new rate moved the target."""
        if self.channel not in channels:
            raise unknown("feedback channel", self.channel, channels)
        if (conditions := self._conditions_of(plan)) != self._conditions:
            log.warning("The target is now %s, so the baseline starts again.", conditions.target)
            self._conditions, self._channels, self.baseline = conditions, {}, None
        self._channels = {name: self._channels.get(name) or self._fresh() for name in channels}

    def apply(self, updates: Sequence[Update], screened: Screened | None = None) -> list[Update]:
        """One hop's updates, with their feedback."""
        seq = updates[0].seq
        hop_s = self._settings.hop
        advance_s = min((seq + 1 - self._next_seq) * hop_s, max(hop_s, self._window_s))
        self._next_seq = seq + 1
        updates = [self._with_feedback(update, advance_s) for update in updates]
        self._fix_baseline()
        return updates

    def command(self, command: Command) -> None:
        if command.action == "restart_baseline":
            self._channels = {name: self._fresh() for name in self._channels}
            self.baseline = None
        elif command.action == "pause":
            self._paused = True
            self.withdraw()
        elif command.action == "resume":
            self._paused = False

    def withdraw(self) -> None:
        for channel in self._channels.values():
            channel.latch.withdraw(self._next_seq)

    def _fix_baseline(self) -> None:
        if self.baseline is None and self._channels[self.channel].rest:
            rests = {name: channel.rest_so_far() for name, channel in self._channels.items()}
            self.baseline = Baseline(
                version=BASELINE_VERSION, conditions=self._conditions, channels=rests
            )

    def _with_feedback(self, update: Update, advance_s: float) -> Update:
        channel = self._channels[update.channel]
        true = channel.step(update.seq, update.targets[self._target], advance_s, self._paused)
        if self._sham is None:
            return replace(update, feedback=true)
        if true.z is None:
            return replace(update, feedback=true, true_feedback=true)
        shown = self._sham[(update.seq - channel.first_running_seq) % len(self._sham)]
        if self._paused:
            shown = replace(shown, reward=False, paused=True)
        return replace(update, feedback=shown, true_feedback=true)

    def _fresh(self) -> "_Channel":
        return _Channel(self._settings, self._window_s)

    def _conditions_of(self, plan: Plan) -> Conditions:
        settings = self._settings
        return Conditions(
            target=str(plan.targets[self._target]),
            window_s=plan.window_s if settings.window == "all" else settings.window,
            reference=settings.reference,
            bipolar=settings.bipolar,
            slow_bandwidth_hz=settings.slow_bandwidth,
        )


class _Channel:
    """One channel's baseline, threshold and reward."""

    def __init__(self, settings: Settings, window_s: float) -> None:
        self._phase_range = settings.feedback.phase_range
        self._sign = 1 if settings.feedback.direction == "up" else -1
        self._collector = BaselineCollector(settings.feedback.baseline, window_s)
        self._threshold = Threshold(settings.feedback, settings.hop)
        self.latch = Latch(settings.feedback, settings.hop)
        self.rest: Rest | None = None
        self.first_running_seq = 0

    def step(self, seq: int, target: Target, advance_s: float, paused: bool) -> Feedback:
        if self.rest is not None:
            return self._judge(seq, target, self.rest, paused)
        if target.mi is not None and is_eligible(target, None) and not paused:
            self._collector.add(target.mi, advance_s)
        progress = self._collector.progress
        if progress == 1:
            self.rest = self._collector.rest()
            self.first_running_seq = seq + 1
            for mi in self._collector.values:
                self._threshold.learn(self._sign * (mi - self.rest.mean) / self.rest.sd)
        return Feedback(state="baseline", z=None, reward=False, progress=progress, paused=paused)

    def rest_so_far(self) -> Rest | None:
        """Invalid windows hold some channels back. Over half a baseline is still worth saving."""
        return self.rest or (self._collector.rest() if self._collector.progress > 0.5 else None)

    def _judge(self, seq: int, target: Target, rest: Rest, paused: bool) -> Feedback:
        level = self._threshold.level()
        z = None if target.mi is None else (target.mi - rest.mean) / rest.sd
        reward = False
        if z is None or paused or not is_eligible(target, self._phase_range):
            self.latch.withdraw(seq)
        else:
            reward = self.latch.step(seq, self._sign * z - level)
            self._threshold.learn(self._sign * z)
        return Feedback(
            state="running",
            z=z,
            reward=reward,
            threshold=self._sign * level,
            threshold_mi=rest.mean + self._sign * level * rest.sd,
            paused=paused,
        )


def _playlist(earlier: Sequence[Feedback]) -> list[Feedback]:
    """The part of an earlier run in which its participant was training, on valid data."""
    playlist = [shown for shown in earlier if shown.z is not None and not shown.paused]
    if not playlist:
        raise StreampacError(
            "The sham run has no feedback to replay. Name a run that was recorded with "
            "--feedback and went on past its baseline."
        )
    return playlist
