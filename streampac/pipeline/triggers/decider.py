"""Decides triggers, tick by tick, and says why when there are none. It never waits for a fit.

A forecast must span two waits. A sample takes time to arrive, which `lead` allows for. A stimulus
takes time to follow its trigger, which `delay` allows for, and which its echo measures.
"""

import logging
import math
import statistics
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np
from msgspec.structs import asdict

from streampac.errors import StreampacError, unknown
from streampac.messages import Command, Landing, Trigger, TriggerStatus, Update
from streampac.pipeline.montage import AVERAGE, Montage
from streampac.pipeline.triggers.forecaster import (
    BAD_TIME,
    LONGEST_BLANK_CYCLES,
    Forecast,
    Forecaster,
    Ticker,
)
from streampac.pipeline.triggers.gates import SLEEP_BANDS_HZ, Gates
from streampac.pipeline.triggers.outcomes import Due, Echo, Outcomes
from streampac.pipeline.triggers.phase_model import make_design
from streampac.pipeline.windows import Window
from streampac.settings import Plan, Settings
from streampac.stream import Chunk, Marker, StreamInfo

log = logging.getLogger(__name__)

_LONGEST_FORECAST_CYCLES = 2.0
_MOST_MISSED_ECHOES = 5
_MOST_SCATTER = 0.85
"""Of `max_sd`. That leaves half of it for the forecast."""
_NOTICED_CYCLES = 8
"""A hold is reported once it has lasted so long past `min_interval`."""
_NOTICED_UNSURE = 400
"""So many chances in a row may be passed over for their error before there is a warning."""

_USUAL_LEAD_S = 0.005
"""For a file or a `Tracker`, and the least for a stream."""
_DECIDING_S = 0.002
"""From a chunk's arrival until a trigger that it gives can be sent."""
_REVIEWS_KEPT = 9
"""Of about a second each. Their median ignores a second with a loss or a backlog."""
_AGE_QUANTILE = 0.9
"""The older tenth of the ticks is passed over: waiting for them would cost every forecast."""
_LEAD_SLACK = 0.15

PAUSED = "The operator has paused them."
NO_SAMPLES = "No current samples have come."
LEARNING = "The forecast is still learning the rhythm, which takes some 50 clean cycles."
FAULT = "The newest samples hold a fault, an artefact or a blanked stimulus."
TOO_OLD = "The samples are {ms:.0f} ms old on arrival, which is too old to forecast from."
TOO_SMALL = "The slow wave is smaller than min_amplitude."
UNSURE_TIME = "The samples' times or the echoes are too uneven to stay within max_sd."
UNSURE = "The forecast's expected error is above max_sd."
SPENT = "max_count has been reached."
NO_ECHO = (
    "The last {n} stimuli left no echo on {channel!r} within {ms:.0f} ms, so triggers have "
    "stopped. Check the stimulator and the wiring of that channel, and then resume."
)
UNEVEN_ECHO = (
    "The echoes on {channel!r} scatter by {ms:.0f} ms, which is too much for max_sd, so triggers "
    "have stopped. Check that this channel shows the stimuli and nothing else, and then resume."
)


class Decider:
    """The triggers of a whole run, which outlasts stalls and reconnections.

    One thread, the source's, calls `push` and `interrupt`, and is idle during `connect`. One, the
    analysis', calls `apply`. Any thread may call the other methods.

    `warn` is given what the operator must hear of. `is_live` says whether `push` gets ages.
    """

    def __init__(
        self,
        settings: Settings,
        warn: Callable[[str], None] | None = None,
        *,
        is_live: bool = False,
    ) -> None:
        self._settings = settings
        self._trigger = settings.trigger
        self._warn = warn or (lambda text: log.warning("%s", text))
        self._follows_source = is_live and self._trigger.lead == "auto"
        self._rng = np.random.default_rng(settings.seed)
        self._drawn_deg = self._draw_phase()
        self._stimuli_s: deque[float] = deque()
        self._pause: str | None = None
        self._hold: str | None = NO_SAMPLES
        self._time_s, self._wait_s = 0.0, -math.inf
        """The newest tick's time, and how long after it the next trigger may land."""
        self._n_unsure = 0
        self._has_warned_of_error = False
        self.outcomes = Outcomes()
        self.channel: str | None = None
        """Its updates list the triggers. It stays the same across reconnections."""
        self.delay_s = 0.0 if self._trigger.delay == "auto" else self._trigger.delay
        self.lead_s = _USUAL_LEAD_S if self._trigger.lead == "auto" else self._trigger.lead
        self._echo: Echo | None = None
        self._noticed_s = 0.0

    def connect(self, plan: Plan, montage: Montage, info: StreamInfo) -> None:
        """Learn this source afresh. If the settings do not fit it, raise and change nothing."""
        channel = self.channel or self._trigger.channel or next(iter(montage.channels))
        rows = _slow_wave_rows(plan, montage, channel)
        slow = plan.targets[self._trigger.target or ""].slow
        _check(plan, info)
        self.channel = channel
        self._design = make_design(slow, plan.fs_hz, self._settings.stimulation_rate)
        self._furthest_s = _LONGEST_FORECAST_CYCLES / slow.centre_hz
        self._noticed_s = _NOTICED_CYCLES / slow.centre_hz
        self._ticker = Ticker(rows, plan.fs_hz, self._design.factor)
        self._auto_lead = _AutoLead(self._design.tick_s)
        if self._follows_source:
            self.lead_s = _USUAL_LEAD_S
        self._gates = Gates(plan)
        if echo := self._trigger.echo:
            self._echo = Echo(plan, info.labels.index(echo), self._furthest_s)
        may_change = self._follows_source or self._trigger.delay == "auto"
        self._forecaster = Forecaster(
            self._design,
            self._ahead_s,
            self._furthest_s if may_change else self._ahead_s,
            self._trigger.max_sd,
            self._settings.artefact_scale,
        )
        self._unechoed: deque[Due] = deque()
        self._unlanded: deque[tuple[Trigger, float | None]] = deque()
        self.interrupt()

    @property
    def missing(self) -> int:
        """Samples until the next decision."""
        return self._ticker.missing

    def push(self, chunk: Chunk, age_s: float | None = None) -> list[Due]:
        """The triggers decided on this chunk, which has all of the source's rows and true times.

        Live, `age_s` is the age of its newest sample, and each trigger is to be passed to `settle`
        when it is due. Otherwise they all count as sent.
        """
        while self._stimuli_s:
            self._blank(self._stimuli_s.popleft())
        if self._echo:
            self._echo.push(chunk)
        decided, now_s = [], float(chunk.times_s[-1]) + (age_s or 0.0)
        # Samples around a gap were held back, so their age is not the source's usual one.
        is_usual = self._follows_source and (
            chunk.timing is None or not chunk.timing["n_lost"].any()
        )
        for value, time_s, state in self._ticker.push(chunk):
            forecast = self._forecaster.step(value, time_s, int(state))
            # Time that a clock jumps over does not count towards min_interval.
            self._wait_s -= min(max(time_s - self._time_s, 0.0), 2 * self._design.tick_s)
            self._time_s = time_s
            self._follow_up(state == BAD_TIME)
            tick_age_s = now_s - time_s if self._follows_source else 0.0
            if trigger := self._decide(forecast, chunk, tick_age_s):
                decided.append(self._commit(trigger))
                if age_s is None:
                    self.settle(decided[-1], on_time=True)
            if is_usual:
                self.lead_s = self._auto_lead.follow(tick_age_s, self.lead_s)
            if self._ahead_s != self._forecaster.ahead_s:
                self._forecaster.look_ahead(self._ahead_s)
        return decided

    def settle(self, due: Due, *, on_time: bool) -> bool:
        """Whether to send it, now. Not if it is late, or a fault, stall or pause came meanwhile.

        One that is dropped is counted, but is never listed and does not use up `max_count`.
        """
        return self.outcomes.settle(due, on_time and not self._pause)

    def interrupt(self) -> None:
        """The next chunk does not follow on from the last."""
        self._ticker.interrupt()
        self._gates.clear()
        self.outcomes.withdraw()
        self.outcomes.list_all_next()
        self._hold = NO_SAMPLES

    def command(self, command: Command) -> None:
        if command.action == "pause":
            self.pause(PAUSED)
        elif command.action == "resume":
            if self._echo and self._pause:
                self._echo.start_afresh()
            self._pause = None

    def pause(self, reason: str) -> None:
        """Send nothing until the operator resumes."""
        self._pause = reason
        self.outcomes.withdraw()

    def mark(self, marker: Marker) -> None:
        """Counts from the next chunk, whether or not its samples have come."""
        if marker.text in self._settings.blank.markers and math.isfinite(marker.t):
            self._stimuli_s.append(marker.t)

    def apply(
        self, updates: Sequence[Update], window: Window, feedback_channel: str | None
    ) -> list[Update]:
        """Take note of one hop, and give its updates back with triggers and landings."""
        updates = list(updates)
        shown = next((each.feedback for each in updates if each.channel == feedback_channel), None)
        for row, update in enumerate(updates):
            if update.channel == self.channel:
                self._gates.add(update, window.samples[row], bool(shown and shown.reward))
                updates[row] = self.outcomes.list_in(update)
        return updates

    def status(self) -> TriggerStatus:
        is_lasting = self._hold in (NO_SAMPLES, SPENT) or self._wait_s <= -self._noticed_s
        echo_delay_s = self._echo.delay_s if self._echo else None
        return TriggerStatus(
            sent=self.outcomes.n_sent,
            dropped=self.outcomes.n_dropped,
            delay_ms=None,
            jitter_ms=None,
            paused=bool(self._pause),
            held=self._pause or (self._hold if is_lasting else None),
            lead_ms=round(1000 * self.lead_s, 1),
            landings="inferred" if echo_delay_s is None else "measured",
            echo_delay_ms=None if echo_delay_s is None else round(1000 * echo_delay_s, 2),
        )

    @property
    def _ahead_s(self) -> float:
        """From a tick to the earliest stimulus that it can decide."""
        return min(self._settings.input_latency + self.lead_s + self.delay_s, self._furthest_s)

    def _decide(self, forecast: Forecast | None, chunk: Chunk, age_s: float) -> Trigger | None:
        forecaster = self._forecaster
        if self.outcomes.n_spent >= (self._trigger.max_count or math.inf):
            self._hold = SPENT
            return None
        if self._pause or self._wait_s > forecaster.ahead_s + self._design.decided_s:
            self._hold = None
            return None
        permit = self._gates.at(self._time_s)
        aim_deg = permit.preferred_deg if self._drawn_deg is None else self._drawn_deg
        if permit.refusal or aim_deg is None or not forecaster.is_ready or not forecast:
            self._hold = permit.refusal or (FAULT if forecaster.is_ready else LEARNING)
            return None
        if not (found := forecaster.crossing(forecast, aim_deg)):
            return None
        ahead_s, strength = found
        t = round(self._time_s + ahead_s, 6)
        if t - self._time_s < self._wait_s:
            return None
        # A control must reach every phase, also those that are hard to foretell.
        sd_deg = forecaster.sd_deg(strength, None if self._trigger.phase == "random" else aim_deg)
        timing_deg = 360 * self._design.band.centre_hz * self._timing_sd_s(chunk)
        spare_s = ahead_s - self.delay_s - self._settings.input_latency - age_s
        if self._follows_source and spare_s < _DECIDING_S:
            self._hold = TOO_OLD.format(ms=1000 * age_s)
        elif strength * forecast.noise < (self._trigger.min_amplitude or 0):
            self._hold = TOO_SMALL
        elif not (total_deg := math.hypot(sd_deg, timing_deg)) <= self._trigger.max_sd:
            self._hold = UNSURE_TIME if timing_deg > sd_deg else UNSURE
            self._pass_over(aim_deg)
        else:
            return Trigger(t=t, phase_deg=aim_deg, sd_deg=math.floor(100 * total_deg) / 100)
        return None

    def _timing_sd_s(self, chunk: Chunk) -> float:
        """What the clock and the rig add to the forecast's error."""
        at = min(int(np.searchsorted(chunk.times_s, self._time_s)), chunk.times_s.size - 1)
        clock_s = 0.0 if chunk.timing is None else float(chunk.timing["sd_s"][at])
        return math.hypot(clock_s, self._echo.jitter_s if self._echo else 0.0)

    def _pass_over(self, aim_deg: float) -> None:
        self._n_unsure += 1
        if self._n_unsure == _NOTICED_UNSURE and not self._has_warned_of_error:
            self._has_warned_of_error = True
            self._warn(
                f"Triggers are held up: the forecast of {aim_deg:.0f} degrees has not been within "
                f"max_sd = {self._trigger.max_sd:g} for some hundred cycles. Under [trigger], "
                "raise max_sd, or choose another phase or channel. A shorter delay helps too."
            )

    def _commit(self, trigger: Trigger) -> Due:
        self._n_unsure, self._hold = 0, None
        self._wait_s = trigger.t - self._time_s + self._trigger.min_interval
        self._drawn_deg = self._draw_phase()
        self._blank(trigger.t)
        self.outcomes.open(due := Due(trigger, trigger.t - self.delay_s))
        return due

    def _draw_phase(self) -> float | None:
        """The next trigger's phase, unless it is the preferred one. It stays until it is used."""
        phase = self._trigger.phase
        if isinstance(phase, str):
            return round(float(self._rng.uniform(-180, 180)), 1) if phase == "random" else None
        return math.remainder(float(self._rng.choice(np.atleast_1d(phase))), 360)

    def _blank(self, t: float) -> None:
        if span_s := self._settings.blank.span:
            self._forecaster.blank(t + span_s[0], t + span_s[1])

    def _follow_up(self, follows_gap: bool) -> None:
        """Find the echo and the true phase of the triggers that were sent."""
        if self._forecaster.is_at_fault:
            self.outcomes.withdraw()
        while self.outcomes.to_follow:
            self._unechoed.append(self.outcomes.to_follow.popleft())
        if follows_gap:
            self._unechoed.clear()
            self._unlanded.clear()
            self.outcomes.list_all_next()
        wait_s = self._echo.until_s if self._echo else -math.inf
        while self._unechoed and self._unechoed[0].send_s + wait_s <= self._time_s:
            self._find_echo(self._unechoed.popleft())
        while self._unlanded:
            trigger, echo_t = self._unlanded[0]
            if not self._forecaster.knows(echo_t or trigger.t):
                break
            self._unlanded.popleft()
            if (deg := self._forecaster.true_deg(echo_t or trigger.t)) is not None:
                landing = Landing(**asdict(trigger), landed_deg=round(deg, 1), echo_t=echo_t)
                self.outcomes.land(landing, self._time_s)

    def _find_echo(self, sent: Due) -> None:
        if not (echo := self._echo):
            self._unlanded.append((sent.trigger, None))
            return
        if (echo_t := echo.find(sent)) is not None:
            self._unlanded.append((sent.trigger, round(echo_t, 6)))
            if self._trigger.delay == "auto":
                self.delay_s = max(0.0, echo.delay_s or 0.0)
        # Only further stimuli could bring the scatter down again, so it may not just block them.
        scatter_deg = 360 * self._design.band.centre_hz * echo.jitter_s
        if echo.n_missed >= _MOST_MISSED_ECHOES:
            self._stop(NO_ECHO, n=echo.n_missed, ms=1000 * echo.until_s)
        elif scatter_deg > _MOST_SCATTER * self._trigger.max_sd:
            self._stop(UNEVEN_ECHO, ms=1000 * echo.jitter_s)

    def _stop(self, reason: str, **figures: float) -> None:
        if not self._pause:
            self.pause(text := reason.format(channel=self._trigger.echo, **figures))
            self._warn(text)


class _AutoLead:
    """Sets `lead` by how old the ticks are when they arrive, which chunks and jitter decide."""

    def __init__(self, tick_s: float) -> None:
        self._ages_s: list[float] = []
        self._per_review = max(20, round(1 / tick_s))
        self._needed_s: deque[float] = deque(maxlen=_REVIEWS_KEPT)

    def follow(self, age_s: float, lead_s: float) -> float:
        """Take the next tick's age and the present lead, and give the lead from now on."""
        self._ages_s.append(age_s)
        if len(self._ages_s) < self._per_review:
            return lead_s
        usual_s, self._ages_s = sorted(self._ages_s)[int(_AGE_QUANTILE * self._per_review)], []
        self._needed_s.append(max(_USUAL_LEAD_S, usual_s + 2 * _DECIDING_S))
        needed_s = statistics.median_low(self._needed_s)
        is_off = abs(needed_s - lead_s) > max(_DECIDING_S / 2, _LEAD_SLACK * needed_s)
        return needed_s if is_off else lead_s


def _slow_wave_rows(plan: Plan, montage: Montage, channel: str) -> list[int]:
    """The source's row of the slow wave, and then those whose mean is subtracted from it."""
    if channel not in montage.channels:
        raise unknown("trigger channel", channel, montage.channels)
    source = plan.targets[plan.settings.trigger.target or ""].phase_channel
    wave = montage.phase_channels[source] if source else montage.channels[channel]
    minus = montage.averaged if wave.minus == AVERAGE else (wave.minus,)
    return [montage.source_rows[row] for row in (wave.row, *minus) if row is not None]


def _check(plan: Plan, info: StreamInfo) -> None:
    """Refuse a `[trigger]` table that cannot work on this source."""
    settings, trigger = plan.settings, plan.settings.trigger
    slow, span_s = plan.targets[trigger.target or ""].slow, settings.blank.span
    waits = (trigger.delay, trigger.lead)
    ahead_s = settings.input_latency + sum(wait for wait in waits if wait != "auto")
    if ahead_s > (longest_s := _LONGEST_FORECAST_CYCLES / slow.centre_hz):
        raise StreampacError(
            f"The trigger's delay and lead and the input latency add up to {ahead_s:g} s, which is "
            f"too long to forecast {slow} Hz. Keep their sum within {longest_s:.3g} s; all are in "
            "seconds."
        )
    if span_s and span_s[1] - span_s[0] > (longest_s := LONGEST_BLANK_CYCLES / slow.centre_hz):
        raise StreampacError(
            f"A [blank] span of {span_s[1] - span_s[0]:g} s hides too much of {slow} Hz to tell "
            f"where a trigger landed. Keep it within {longest_s:.3g} s."
        )
    if trigger.echo and trigger.echo not in info.labels:
        raise unknown("echo channel", trigger.echo, info.labels)
    if trigger.when == "asleep" and plan.fs_hz < 2 * SLEEP_BANDS_HZ[1][1]:
        raise StreampacError(
            f'when = "asleep" needs frequencies up to {SLEEP_BANDS_HZ[1][1]:g} Hz, which a rate of '
            f"{plan.fs_hz:g} Hz cannot carry. Record at a higher rate, or choose another when."
        )
    if trigger.when == "reward" and not settings.feedback.target:
        raise StreampacError(
            'Triggers with when = "reward" need feedback. Give --feedback TARGET, or another when.'
        )
    if not plan.has_newer_fields and (trigger.phase == "preferred" or trigger.when == "evidence"):
        raise StreampacError(
            'rules = 1 gathers no evidence, which phase = "preferred" and when = "evidence" '
            "need. Change those under [trigger], or set rules = 2."
        )
    if settings.window == "all":
        log.warning("Triggers start after the first window, so --window all gives none.")
