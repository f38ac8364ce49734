"""The thread that waits for each trigger's moment, and sends it then or never."""

import logging
import math
import statistics
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from queue import SimpleQueue

from msgspec.structs import replace

from streampac import liblsl
from streampac.messages import Command, Trigger, TriggerState, TriggerStatus
from streampac.pipeline.listener import Listener, Listeners
from streampac.pipeline.pipeline import Pipeline
from streampac.pipeline.triggers.decider import Decider
from streampac.pipeline.triggers.outcomes import Due
from streampac.service.inbox import Connection
from streampac.settings import Settings
from streampac.stream import Chunk, Marker
from streampac.timebase.sample_times import Timebase

log = logging.getLogger(__name__)

MOST_LATE_S = 0.005
_MOST_LATE_CYCLES = 15 / 360
"""A thread never wakes quite on time. Past the lesser of these two, the moment has gone."""
_FINE_WAIT_S = 0.02
"""On Windows only `time.sleep` is finer than 16 ms, and it cannot be cut short."""
_WARN_FOR_S = 10.0
_FEWEST_DROPPED = 3
_MOST_DROPPED_SHARE = 0.1
"""Any computer misses a moment now and then. A warning takes a run of drops, or a larger share."""
_MOST_AHEAD_S = 0.1
"""Samples from further in the future are on another clock."""
_FURTHEST_S = 0.5
"""A marker further than this from the stimulus that `delay` expects is not its report."""
_CLOCK_ERROR_S = 0.002
_MOST_WAITING = 1000
_LATEST = 100
_FIRST_REPORT = 10

TOO_LATE = (
    'their samples came up to {ms:.0f} ms too late. Under [trigger], set lead = "auto", or raise '
    "lead."
)
TOO_BUSY = "this computer was too busy to send them on time. Relieve it."
TOO_SOON = (
    "by this computer's clock they come sooner than min_interval. Check the source's timestamps, "
    "or replay at --speed 1."
)
FROM_THE_FUTURE = 'the timestamps lie in the future. Set timestamps = "auto".'
NEW_SOURCE = (
    "The stream now has another source id, {new!r} in place of {old!r}, so triggers wait. Check "
    "that it is the same participant and amplifier, and then resume."
)
UNKNOWN_LATENCY = (
    "The true phase of the stimuli is unknown, as no timestamp shows the amplifier's own latency. "
    "Every 10 ms of it makes them {deg:.0f} degrees late. Measure it with echo under [trigger], or "
    "give it as input_latency."
)


class TriggerSender:
    """The receiver calls `missing`, `push` and `interrupt`; any thread the rest.

    It waits by `time.perf_counter`, which unlike LSL's clock is read without losing the GIL.
    """

    def __init__(
        self, settings: Settings, outputs: Sequence[Listener], warn: Callable[[str], None]
    ) -> None:
        self._settings = settings
        self._warn = warn
        marker = settings.trigger.marker
        self._reports = [marker] if marker else settings.blank.markers
        self._outputs = [Listeners([output]) for output in outputs]
        self.decider = Decider(settings, warn, is_live=True)
        self._timebase = Timebase(1.0)
        self._source_id: str | None = None
        self._lsl_ahead_s = 0.0
        self._rig = RigDelay(self.decider.delay_s)
        self._due: SimpleQueue[tuple[Due, float, str | None] | None] = SimpleQueue()
        """Each trigger with its moment, and why it cannot be sent if that is known already."""
        self._closed = threading.Event()
        self._most_late_s = MOST_LATE_S
        self._shortfall_s = 0.0
        self._sent_s = -math.inf
        self._drops = _RecentDrops()

    def connect(self, pipeline: Pipeline, connection: Connection) -> None:
        """Call it on each connection, while the receiver waits."""
        settings = self._settings
        self.decider.connect(pipeline.plan, pipeline.montage, connection.info)
        slow_hz = pipeline.plan.targets[settings.trigger.target or ""].slow.centre_hz
        self._most_late_s = min(MOST_LATE_S, _MOST_LATE_CYCLES / slow_hz)
        self._timebase, self._lsl_ahead_s = connection.timebase, lsl_less_perf_counter_s()
        if self._source_id is None:
            if not (settings.trigger.echo or "input_latency" in settings.model_fields_set):
                self._warn(UNKNOWN_LATENCY.format(deg=3.6 * slow_hz))
        elif connection.source_id != self._source_id:
            self.decider.pause(
                text := NEW_SOURCE.format(new=connection.source_id, old=self._source_id)
            )
            self._warn(text)
        self._source_id = connection.source_id

    @property
    def missing(self) -> int:
        """Samples until the next decision."""
        return self.decider.missing

    def push(self, chunk: Chunk) -> None:
        """Decide triggers on samples that have just arrived, and queue them for sending."""
        timebase = self._timebase
        age_s = timebase.age_s(time.perf_counter() + self._lsl_ahead_s)
        for due in self.decider.push(chunk, age_s * timebase.speed):
            due_s, now_s = self._local_s(due.send_s), time.perf_counter()
            fault = None
            if due_s < now_s:
                fault = self._too_late((now_s - due_s) * timebase.speed)
            elif self._local_s(float(chunk.times_s[-1])) > now_s + _MOST_AHEAD_S:
                fault = FROM_THE_FUTURE
            self._due.put((due, due_s, fault))

    def interrupt(self) -> None:
        """Cancel the triggers that wait, as the next samples do not follow on from the last."""
        if self._source_id is not None:
            self.decider.interrupt()

    def heed(self, item: Command | Marker) -> None:
        if isinstance(item, Command):
            self.decider.command(item)
            return
        self.decider.mark(item)
        if item.text in self._reports and self._timebase.speed == 1:
            self._rig.note_marker(self._local_s(item.t))

    def status(self) -> TriggerStatus:
        delay_ms, jitter_ms = self._rig.measured_ms()
        status = self.decider.status()
        held = status.held or (self.warning() if self._drops.is_unbroken else None)
        return replace(status, delay_ms=delay_ms, jitter_ms=jitter_ms, held=held)

    def warning(self) -> str | None:
        """What to do about dropped triggers, while there are enough of them to matter."""
        return self._drops.warning()

    def close(self) -> None:
        """None is sent from now on."""
        self._closed.set()
        self._due.put(None)

    def run(self, settled: Callable[[Trigger, TriggerState], None]) -> None:
        """Send each trigger at its moment, and report what became of it, until this is closed."""
        while item := self._due.get():
            due, due_s, fault = item
            if not fault:
                self._wait_until(due_s)
            settled(due.trigger, "sent" if self._send(due, due_s, fault) else "dropped")
        self._rig.report()

    def _local_s(self, t: float) -> float:
        return self._timebase.local_s(t) - self._lsl_ahead_s

    def _wait_until(self, due_s: float) -> None:
        if (left_s := due_s - time.perf_counter()) > _FINE_WAIT_S:
            self._closed.wait(left_s - _FINE_WAIT_S)
        if not self._closed.is_set() and (left_s := due_s - time.perf_counter()) > 0:
            time.sleep(left_s)

    def _send(self, due: Due, due_s: float, fault: str | None) -> bool:
        now_s, last_s = time.perf_counter(), due_s + self._most_late_s
        unix_t = round(time.time() + self._local_s(due.trigger.t) - now_s, 6)
        if not fault and now_s > last_s:
            fault = TOO_BUSY
        elif not fault and not self._is_spaced(now_s):
            fault = TOO_SOON
        is_sent = self.decider.settle(due, on_time=not fault and not self._closed.is_set())
        if is_sent or fault:  # One that a pause or an artefact withdrew says nothing of timing.
            self._drops.note(fault)
        if not is_sent:
            return False
        self._sent_s = now_s
        self._rig.note_sent(now_s)
        # Each output may lose the processor to another thread, so the later ones get more time.
        trigger, expires_s = replace(due.trigger, unix_t=unix_t), last_s + MOST_LATE_S
        for output in self._outputs:
            if time.perf_counter() <= expires_s:
                output.tell(lambda each: each.send_trigger(trigger, expires_s))
        return True

    def _is_spaced(self, now_s: float) -> bool:
        """Whether `min_interval` has passed by this machine's clock, which timestamps can outrun.

        A fast replay shortens the interval, but never for a trigger box.
        """
        trigger = self._settings.trigger
        speed = 1.0 if trigger.serial else self._timebase.speed
        return now_s - self._sent_s >= trigger.min_interval / speed - MOST_LATE_S

    def _too_late(self, shortfall_s: float) -> str:
        """The remedy. It names the largest shortfall since drops began, which `lead` must cover."""
        if self._settings.trigger.lead == "auto":
            return TOO_BUSY
        self._shortfall_s = max(shortfall_s, self._shortfall_s if self._drops.is_recent else 0.0)
        return TOO_LATE.format(ms=math.ceil(1000 * self._shortfall_s))


class _RecentDrops:
    """Which of the latest triggers missed their moment. One thread notes them, and any may ask."""

    def __init__(self) -> None:
        self._dropped: tuple[bool, ...] = ()
        self._fault, self._dropped_s = "", -math.inf

    def note(self, fault: str | None) -> None:
        """A trigger was dropped for this reason, or else sent."""
        if fault:
            self._fault, self._dropped_s = fault, time.perf_counter()
        self._dropped = (*self._dropped, bool(fault))[-_LATEST:]

    @property
    def is_recent(self) -> bool:
        return time.perf_counter() - self._dropped_s < _WARN_FOR_S

    @property
    def is_unbroken(self) -> bool:
        """Whether the last few were all dropped."""
        return sum(self._dropped[-_FEWEST_DROPPED:]) == _FEWEST_DROPPED

    def warning(self) -> str | None:
        n_dropped, n_due = sum(self._dropped), len(self._dropped)
        are_many = n_dropped >= _FEWEST_DROPPED and n_dropped > _MOST_DROPPED_SHARE * n_due
        if self.is_recent and (are_many or self.is_unbroken):
            return f"Triggers are dropped, {n_dropped} of the last {n_due}: {self._fault}"
        return None


class RigDelay:
    """The rig's delay, from the markers with which it reports its stimuli.

    All times are on one clock. Any thread may call any method.
    """

    def __init__(self, expected_s: float) -> None:
        self._expected_s = expected_s
        self._lock = threading.Lock()
        self._unanswered_s: deque[float] = deque(maxlen=_MOST_WAITING)
        self._delays_ms: deque[float] = deque(maxlen=_LATEST)
        self._count = 0

    def note_sent(self, sent_s: float) -> None:
        with self._lock:
            self._unanswered_s.append(sent_s)

    def note_marker(self, marked_s: float) -> None:
        """Match a marker to the earlier trigger that it fits best, unless that has one already."""
        with self._lock:
            earlier_s = [each for each in self._unanswered_s if each <= marked_s + _CLOCK_ERROR_S]
            misfits_s = [abs(marked_s - each - self._expected_s) for each in earlier_s]
            if not misfits_s or min(misfits_s) > _FURTHEST_S:
                return
            index = misfits_s.index(min(misfits_s))
            for _ in range(index + 1):
                self._unanswered_s.popleft()
            self._delays_ms.append(1000 * (marked_s - earlier_s[index]))
            self._count += 1
        if self._count == _FIRST_REPORT or self._count % _LATEST == 0:
            self.report()

    def measured_ms(self) -> tuple[float | None, float | None]:
        """The median of the latest delays, and their standard deviation."""
        with self._lock:
            delays_ms = list(self._delays_ms)
        return (
            round(statistics.median(delays_ms), 2) if delays_ms else None,
            round(statistics.stdev(delays_ms), 2) if len(delays_ms) > 1 else None,
        )

    def report(self) -> None:
        delay_ms, jitter_ms = self.measured_ms()
        if delay_ms is not None and jitter_ms is not None:
            log.info(
                "The rig's delay is %.1f ms, with a jitter of %.1f ms, over %d stimuli. "
                "That is delay = %.4f under [trigger]; this run has %g.",
                *(delay_ms, jitter_ms, len(self._delays_ms)),
                *(max(delay_ms, 0) / 1000, self._expected_s),
            )


def lsl_less_perf_counter_s() -> float:
    """The best of a few readings, as another thread may cut in between the two clocks."""
    clock = liblsl.load().local_clock
    return max(float(clock()) - time.perf_counter() for _ in range(10))
