"""From a target's MI to what the participant is shown, on every channel, true or sham.

Time is counted in hops, so the same windows and commands always give the same feedback.
"""

import logging
from collections.abc import Sequence
from concurrent.futures import Executor

from msgspec.structs import replace

from streampac.arrays import Complexes
from streampac.errors import StreampacError, unknown
from streampac.messages import Command, Feedback, Update
from streampac.pipeline.feedback.levels import LevelMeter, Levels
from streampac.pipeline.feedback.reward import LEARNING_S, ChannelFeedback, count_hops
from streampac.settings import Plan, Settings
from streampac.stored.baselines import BASELINE_VERSION, Baseline, Conditions

log = logging.getLogger(__name__)

_SHORTEST_BASELINE_WINDOWS = 4
_NOTICED_LOSS = 0.25
"""The share of the baseline's length that may go to rejected windows before the user is told."""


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
        self._sham = None if sham is None else _Sham(sham, plan.settings)
        self.channel = self._settings.feedback.channel or channels[0]
        """It drives the participant's feedback, wherever it comes in a later connection."""
        self._paused = False
        self._next_seq = 0
        self._channels: dict[str, ChannelFeedback] = {}
        self._told_of_loss = self._told_of_learning = False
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
        self._meter = LevelMeter(plan)
        if (conditions := self._conditions_of(plan)) != self._conditions:
            log.warning("The target is now %s, so the baseline starts again.", conditions.target)
            self._conditions, self._channels, self.baseline = conditions, {}, None
        self._channels = {name: self._channels.get(name) or self._fresh() for name in channels}

    def apply(
        self,
        updates: Sequence[Update],
        bins: Complexes | None = None,
        pool: Executor | None = None,
    ) -> list[Update]:
        """One hop's updates, with their feedback. Without `Hop.bins`, MI alone counts."""
        seq = updates[0].seq
        hop_s = self._settings.hop
        advance_s = min((seq + 1 - self._next_seq) * hop_s, max(hop_s, self._window_s))
        self._next_seq = seq + 1
        levels = [{}] * len(updates) if bins is None else self._meter(bins, pool)
        updates = [
            self._with_feedback(update, levels[row], advance_s)
            for row, update in enumerate(updates)
        ]
        self._tell_of_loss()
        self._fix_baseline()
        return updates

    def command(self, command: Command) -> None:
        if command.action == "restart_baseline":
            self._channels = {name: self._fresh() for name in self._channels}
            self.baseline, self._told_of_loss = None, False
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

    def _with_feedback(self, update: Update, levels: Levels, advance_s: float) -> Update:
        channel, target = self._channels[update.channel], update.targets[self._target]
        levels = {} if target.mi is None else levels
        if channel.rest and not self._told_of_learning and levels.keys() - channel.rest.levels:
            self._told_of_learning = True
            log.warning(
                "The baseline does not hold the level of muscle, or of an inhibit band, so that is "
                "learnt from the next %g s. The participant should keep still and relaxed.",
                LEARNING_S,
            )
        true = channel.step(update.seq, target, levels, self._meter, advance_s, self._paused)
        if self._sham is None:
            return replace(update, feedback=true)
        shown = self._sham.shown(update.channel, update.seq, channel.first_running_seq, true)
        return replace(update, feedback=shown, true_feedback=true)

    def _tell_of_loss(self) -> None:
        lost_s = self._channels[self.channel].harmonic_s
        if lost_s > _NOTICED_LOSS * self._settings.feedback.baseline and not self._told_of_loss:
            self._told_of_loss = True
            log.warning(
                "The baseline is held up: %.0f s were left out as harmonic, because the slow "
                "wave's shape explains the coupling. To train on it anyway, give the target %r "
                "reject = false. Otherwise choose other bands or another channel.",
                lost_s,
                self._target,
            )

    def _fresh(self) -> ChannelFeedback:
        return ChannelFeedback(self._settings, self._window_s, self._conditions.horizon_s)

    def _conditions_of(self, plan: Plan) -> Conditions:
        settings = self._settings
        by_evidence = settings.feedback.score == "evidence"
        return Conditions(
            target=str(plan.targets[self._target]),
            window_s=plan.window_s if settings.window == "all" else settings.window,
            reference=settings.reference,
            bipolar=settings.bipolar,
            slow_bandwidth_hz=settings.slow_bandwidth,
            horizon_s=max(float(settings.horizon), plan.window_s) if by_evidence else None,
        )


class _Sham:
    """Whatever would withhold a true reward withholds this one, and for as long."""

    def __init__(self, earlier: Sequence[Feedback], settings: Settings) -> None:
        self._playlist = [
            shown
            for shown in earlier
            if shown.z is not None and not shown.paused and not shown.inhibited
        ]
        if not self._playlist:
            raise StreampacError(
                "The sham run has no feedback to replay. Name a run that was recorded with "
                "--feedback and went on past its baseline."
            )
        self._dwell_hops = count_hops(settings.feedback.dwell, settings.hop)
        self._withheld_until: dict[str, int] = {}

    def shown(self, channel: str, seq: int, first_seq: int, true: Feedback) -> Feedback:
        """For hop `seq`, on a channel whose baseline ended before hop `first_seq`."""
        if true.state == "baseline":
            return true
        shown = self._playlist[(seq - first_seq) % len(self._playlist)]
        if true.z is None or true.paused or true.inhibited:
            self._withheld_until[channel] = seq + self._dwell_hops
        return replace(
            shown,
            z=None if true.z is None else shown.z,
            reward=shown.reward and seq > self._withheld_until.get(channel, -1),
            paused=true.paused,
            inhibited=true.inhibited,
        )
