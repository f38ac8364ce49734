"""The short path from a chunk to a trigger, which never waits for the analysis."""

import logging
import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from streampac.messages import Command, Trigger, Update
from streampac.pipeline.triggers.decider import Aim, Findings, Pacing, crossing
from streampac.pipeline.triggers.forecaster import Forecast, Forecaster
from streampac.pipeline.triggers.outcomes import Outcomes
from streampac.pipeline.triggers.ticks import BAD_TIME, Ticker
from streampac.pipeline.triggers.wiring import Wiring
from streampac.settings import Settings
from streampac.stream import Chunk, Marker

log = logging.getLogger(__name__)

_NOTICED_UNSURE = 400
"""So many chances in a row may be passed over for their error before the user is told."""


class TriggerPath:
    """The triggers of a whole run, which outlasts stalls and reconnections.

    One thread, the source's, calls `push` and `interrupt`, and is idle during `connect`. One, the
    analysis', calls `apply`. Any thread may call `settle`, `command` and `mark`.
    """

    def __init__(self, settings: Settings, wiring: Wiring) -> None:
        self._settings = settings.trigger
        self._blanking = settings.blank
        self._artefact_scale = settings.artefact_scale
        self._aim = Aim(settings)
        self._pacing = Pacing(self._settings.min_interval)
        self._findings = Findings(settings)
        self._stimuli_s: deque[float] = deque()
        self._paused = self._told_of_unsure = False
        self._n_unsure = 0
        self.outcomes = Outcomes(self._settings.delay)
        self.channel = wiring.channel
        """Its updates list the triggers."""
        self.connect(wiring)

    def connect(self, wiring: Wiring) -> None:
        """Learn this source afresh."""
        self._design = wiring.design
        self._ticker = Ticker(wiring.rows, wiring.fs_hz, wiring.design.factor)
        self._forecaster = Forecaster(wiring.design, self._settings.max_sd, self._artefact_scale)
        self.interrupt()

    @property
    def missing(self) -> int:
        """Samples until the next decision."""
        return self._ticker.missing

    def push(self, chunk: Chunk, *, settled: bool = False) -> list[Trigger]:
        """The triggers decided on this chunk, which has all of the source's rows.

        Pass each to `settle`, at `t - delay`. With `settled` they all count as sent instead.
        """
        while self._stimuli_s:
            self._blank(self._stimuli_s.popleft())
        triggers = []
        for value, time_s, state in self._ticker.push(chunk):
            forecast = self._forecaster.step(value, time_s, int(state))
            self._pacing.advance(time_s, self._design.tick_s)
            self._follow_up(time_s, state == BAD_TIME)
            if forecast and (trigger := self._decide(forecast, time_s)):
                self._commit(trigger)
                triggers.append(trigger)
                if settled:
                    self.settle(trigger, on_time=True)
        return triggers

    def settle(self, trigger: Trigger, *, on_time: bool) -> bool:
        """Whether to send it, now. Not if it is late, or a fault, stall or pause came meanwhile.

        One that is dropped is counted, but is never listed and does not use up `max_count`.
        """
        return self.outcomes.settle(trigger, on_time and not self._paused)

    def interrupt(self) -> None:
        """The next chunk does not follow on from the last."""
        self._ticker.interrupt()
        self._findings.clear()
        self.outcomes.withdraw()
        self.outcomes.lose_clock()

    def command(self, command: Command) -> None:
        if command.action in ("pause", "resume"):
            self._paused = command.action == "pause"

    def mark(self, marker: Marker) -> None:
        """Counts from the next chunk, whether or not its samples have come."""
        if marker.text in self._blanking.markers and math.isfinite(marker.t):
            self._stimuli_s.append(marker.t)

    def apply(self, updates: Sequence[Update], feedback_channel: str | None) -> list[Update]:
        """Take note of one hop's updates, and give them back with triggers and landings."""
        updates = list(updates)
        shown = next((each.feedback for each in updates if each.channel == feedback_channel), None)
        for row, update in enumerate(updates):
            if update.channel == self.channel:
                self._findings.add(update, bool(shown and shown.reward))
                updates[row] = self.outcomes.list_in(update)
        return updates

    @staticmethod
    def warm_up() -> None:
        Ticker([0], 1.0, 1).push(Chunk(np.zeros((1, 2)), np.arange(2.0)))

    def _decide(self, forecast: Forecast, time_s: float) -> Trigger | None:
        if self._paused or not self._pacing.allows(time_s + self._design.horizons_s[1]):
            return None
        aim_deg = self._aim.deg(self._findings.at(time_s))
        if aim_deg is None or not (found := crossing(forecast, aim_deg, self._design)):
            return None
        t = round(time_s + found[0], 6)
        is_spent = self.outcomes.n_spent >= (self._settings.max_count or math.inf)
        if is_spent or not self._pacing.allows(t):
            return None
        # A control must reach every phase, also those that are hard to foretell.
        is_control = self._settings.phase == "random"
        sd_deg = self._forecaster.sd_deg(found[1], None if is_control else aim_deg)
        if not sd_deg <= self._settings.max_sd:
            self._pass_over(aim_deg)
            return None
        return Trigger(t=t, phase_deg=aim_deg, sd_deg=math.floor(100 * sd_deg) / 100)

    def _pass_over(self, aim_deg: float) -> None:
        self._n_unsure += 1
        if self._n_unsure == _NOTICED_UNSURE and not self._told_of_unsure:
            self._told_of_unsure = True
            log.warning(
                "Triggers are held up: the forecast of %.0f degrees has not been within max_sd = "
                "%g for some hundred cycles. Under [trigger], raise max_sd, or choose another "
                "phase or channel. A shorter delay helps too.",
                aim_deg,
                self._settings.max_sd,
            )

    def _commit(self, trigger: Trigger) -> None:
        self._n_unsure = 0
        self._pacing.note(trigger)
        self._aim.draw()
        self._blank(trigger.t)
        self.outcomes.open(trigger)

    def _blank(self, t: float) -> None:
        if span_s := self._blanking.span:
            self._forecaster.blank(t + span_s[0], t + span_s[1])

    def _follow_up(self, time_s: float, clock_broke: bool) -> None:
        if self._forecaster.is_at_fault:
            self.outcomes.withdraw()
        if clock_broke:
            self.outcomes.lose_clock()
        while (trigger := self.outcomes.next_to_land) and self._forecaster.knows(trigger.t):
            self.outcomes.land(trigger, self._forecaster.true_deg(trigger.t), time_s)
