"""The thread that finds the stream, takes its samples, notices a stall, and connects again."""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import dataclass, replace

from streampac import liblsl
from streampac.errors import StreampacError
from streampac.service.inbox import Batches, Connection, Freshness, Inbox, Silence
from streampac.service.trigger_sender import TriggerSender
from streampac.settings import Plan, Settings
from streampac.sources.channels import TriggerChannels
from streampac.sources.lsl import discovery, markers
from streampac.sources.lsl.discovery import Listing
from streampac.sources.lsl.inlet import LOOK_EVERY_S, PULL_S, Inlet, StreamLostError
from streampac.stream import Chunk, Marker, StreamInfo
from streampac.timebase.sample_times import Timebase

log = logging.getLogger(__name__)

_RECONNECT_AFTER_S = 30.0
"""A connection that is silent for so long is made again, in case it died without notice."""
_SAME_MARKER_S = 0.002

_SHORTEST_PATIENCE_S, _LONGEST_PATIENCE_S = 0.75, 1.7
"""The limits of the silence that counts as a stall."""
_MEMORY_S = 5.0
_SETTLE_S = 0.3
"""A backlog that is stamped as it is sent looks current, but is over within this time."""
_CAUGHT_UP_S = 0.25
_PROGRESS_S = 0.05
_NO_PROGRESS_S = 1.0
_LAGGING_S = 2.0

_OTHER_CLOCK = (
    "The markers of {name!r} are stamped far outside the signal, on a clock that is not LSL's. "
    "They are timed by their arrival, which is less exact. Have the sender use LSL's clock."
)
_LOST = "There is no connection to stream {name!r}. " + discovery.WHAT_TO_CHECK
_SILENT = (
    "Stream {name!r} is sending no samples. "
    "Check the amplifier, its link and the program that sends it."
)
_TOO_OLD = (
    "Feedback waits for current samples: these are over {s:g} s old on arrival. Relieve the "
    'sender or the network. If only the timestamps are wrong, set timestamps = "arrival".'
)
LAGGING = (
    f"By their timestamps, the samples are over {_LAGGING_S:g} s old when they arrive. Either the "
    "sender or the network cannot keep up, or the true rate is lower than declared (see --fs). "
    'If only the timestamps are wrong, set timestamps = "arrival".'
)


@dataclass
class _Backlog:
    """What follows a stall is old until the delay is back to what it was, or stops falling."""

    usual_delay_s: float
    began_s: float
    least_delay_s: float = math.inf
    progressed_s: float = -math.inf

    def is_over(self, delay_s: float, now_s: float) -> bool:
        if delay_s < self.least_delay_s - _PROGRESS_S:
            self.least_delay_s, self.progressed_s = delay_s, now_s
        caught_up = delay_s < self.usual_delay_s + _CAUGHT_UP_S
        settled = now_s - self.began_s > _SETTLE_S
        return settled and (caught_up or now_s - self.progressed_s > _NO_PROGRESS_S)


class Watchdog:
    """Judges from when samples arrive whether a stream has stalled, and whether they are current.

    A replay that does not run in `real_time` is never too old.
    """

    def __init__(
        self, now_s: float, max_age_s: float = math.inf, *, real_time: bool = True
    ) -> None:
        self._max_age_s = max_age_s
        self._real_time = real_time
        self._was_late = False
        self.heard_s = now_s
        self.delay_s = 0.0
        """How old the newest sample was on arrival."""
        self._backlog: _Backlog | None = None
        # Until it shows otherwise, a source may be one that delivers in long bursts.
        self._silences = deque([(now_s - _MEMORY_S / 2, _LONGEST_PATIENCE_S)])

    @property
    def in_backlog(self) -> bool:
        return self._backlog is not None

    def has_stalled(self, now_s: float) -> bool:
        """Whether the silence is twice as long as any that this source has lately made."""
        silence_s = now_s - self.heard_s
        if silence_s <= _SHORTEST_PATIENCE_S:
            return False
        longest_s = max((length_s for _, length_s in self._silences), default=0.0)
        return silence_s > min(2 * longest_s, _LONGEST_PATIENCE_S)

    def hear(self, delay_s: float, now_s: float) -> Freshness:
        """Samples have just come, of which the newest is `delay_s` old."""
        if self.has_stalled(now_s):
            usual_s = self._backlog.usual_delay_s if self._backlog else self.delay_s
            self._backlog = _Backlog(usual_s, now_s)
        if _SHORTEST_PATIENCE_S / 2 < now_s - self.heard_s <= _LONGEST_PATIENCE_S:
            self._silences.append((now_s, now_s - self.heard_s))
        while self._silences and self._silences[0][0] < now_s - _MEMORY_S:
            self._silences.popleft()
        self.heard_s, self.delay_s = now_s, delay_s
        if self._backlog and self._backlog.is_over(delay_s, now_s):
            self._backlog = None
        age_s = delay_s if self._real_time else 0.0
        is_late = age_s > self._max_age_s
        interrupts = is_late and not (self._was_late or self.in_backlog)
        self._was_late = is_late
        return Freshness(
            age_s,
            stale=is_late or self.in_backlog,
            interruption=_TOO_OLD.format(s=self._max_age_s) if interrupts else None,
            warning=LAGGING if age_s > _LAGGING_S else None,
        )


class Receiver:
    """A stream that is unfit from the start ends the monitor. Later, a better one is waited for."""

    def __init__(
        self,
        settings: Settings,
        inbox: Inbox,
        stop: threading.Event,
        warn: Callable[[str], None],
        triggers: TriggerSender | None = None,
    ) -> None:
        self._warn = warn
        self._triggers = triggers
        self._settings = settings
        self._inbox = inbox
        self._stop = stop
        self._clock = liblsl.load().local_clock
        self._stream: Listing | None = None
        self._last_heard_s = 0.0
        """On the sender's clock."""
        self._refused: Listing | None = None
        self._has_had_window = False
        self._timebase = Timebase(1.0)
        self._recent_markers: deque[tuple[str | None, Marker]] = deque(maxlen=64)

    def run(self) -> None:
        while stream := self._find():
            try:
                self._follow(stream)
            except StreamLostError:
                self._inbox.put(Silence(_LOST.format(name=stream.name)))
            except StreampacError as error:
                if not self._has_had_window:
                    raise
                self._refused = stream
                self._inbox.put(Silence(f"The stream has changed, and cannot be used. {error}"))

    def follow_markers(self, name: str) -> None:
        """Pass on the markers of this stream until the monitor stops. Each has its own thread."""
        has_warned = False
        for marker in markers.follow_markers(name, self._stop):
            now_s = self._clock()
            t = self._timebase.marker_time_s(marker.t, now_s)
            if t is None and not has_warned:
                has_warned = True
                self._warn(_OTHER_CLOCK.format(name=name))
            self._pass_marker(replace(marker, t=now_s if t is None else t), name)

    def _pass_marker(self, marker: Marker, stream: str | None = None) -> None:
        """A marker that comes both on a trigger channel and in a marker stream counts once."""
        is_repeat = any(
            (origin is None) != (stream is None)
            and each.text == marker.text
            and abs(each.t - marker.t) < _SAME_MARKER_S
            for origin, each in self._recent_markers.copy()
        )
        if not is_repeat:
            self._recent_markers.append((stream, marker))
            self._inbox.put(marker)

    def _find(self) -> Listing | None:
        while not self._stop.is_set():
            seen = discovery.look()
            if self._refused in seen and self._successor(seen) in (None, self._refused):
                continue
            wanted = self._settings
            if lost := self._stream:  # Once there has been a stream, only that one will do.
                wanted = wanted.model_copy(update={"stream": lost.name, "host": lost.host})
            if found := self._successor(seen) if lost else discovery.choose(seen, wanted):
                return found
            self._inbox.put(Silence(discovery.waiting_message(seen, wanted)))
        return None

    def _successor(self, seen: list[Listing]) -> Listing | None:
        candidates = discovery.narrow(seen, self._settings)
        return self._stream and discovery.successor(candidates, self._stream, self._last_heard_s)

    def _follow(self, stream: Listing) -> None:
        if problem := stream.problem(self._settings.fs):
            raise discovery.refusal(stream, problem)
        inlet = Inlet(stream, self._settings)
        if stream != self._stream:
            log.info("Connected to %s, at %g Hz.", stream, inlet.fs_hz)
        self._timebase = inlet.timebase
        if not (plan := self._prepare(inlet)):
            return
        check_markers(self._settings, inlet.info)
        # Only now do samples start, so that none of them waits for the compiler.
        inlet.open()
        self._stream = stream
        feedback = self._settings.feedback
        max_age_s = feedback.max_age if feedback.target else math.inf
        watchdog = Watchdog(self._clock(), max_age_s, real_time=inlet.speed == 1)
        try:
            self._pull(inlet, watchdog, plan)
        finally:
            self._cancel_triggers()
            self._last_heard_s = inlet.sender_time_s(watchdog.heard_s)

    def _prepare(self, inlet: Inlet) -> Plan | None:
        """Waits until the analysis is ready for this source. None if the monitor stops first."""
        plan: Future[Plan] = Future()
        self._inbox.put(Connection(inlet.info, inlet.stream.source_id, self._timebase, plan))
        while not wait([plan], PULL_S).done:
            if self._stop.is_set():
                return None
        return plan.result()

    def _pull(self, inlet: Inlet, watchdog: Watchdog, plan: Plan) -> None:
        """Until the monitor stops, or a silent stream has to be connected anew."""
        batches, lines = Batches(plan, self._inbox, inlet.speed), TriggerChannels(inlet.info)
        per_look = math.ceil(LOOK_EVERY_S * plan.fs_hz * inlet.speed)
        search = None
        try:
            while not self._stop.is_set():
                fewest = self._triggers.missing if self._triggers else per_look
                raw = inlet.pull(min(fewest, batches.missing))
                now_s = self._clock()
                if not search and watchdog.has_stalled(now_s):
                    self._break_off(batches, _SILENT.format(name=inlet.stream.name))
                    self._last_heard_s = inlet.sender_time_s(watchdog.heard_s)
                    search = discovery.Search()
                if raw:
                    search, received_s = None, time.perf_counter()
                    chunk = self._timebase.push(raw, now_s)
                    freshness = watchdog.hear(self._timebase.age_s(now_s), now_s)
                    if freshness.interruption:
                        self._break_off(batches, freshness.interruption)
                    if chunk:
                        self._take(chunk, lines, freshness)
                        batches.add(chunk, received_s, freshness)
                        self._has_had_window |= batches.n_windows > 0
                elif search and self._should_reconnect(search, inlet, now_s - watchdog.heard_s):
                    return
                else:
                    batches.pass_on()
        finally:
            if held_back := self._timebase.finish():  # So that they are recorded.
                batches.add(held_back, time.perf_counter(), Freshness(0.0, True, None, None))
            batches.pass_on()

    def _take(self, chunk: Chunk, lines: TriggerChannels, freshness: Freshness) -> None:
        """Markers and triggers are found here, as they cannot wait for the analysis."""
        for marker in lines.markers(chunk) if lines.rows else ():
            self._pass_marker(marker)
        if freshness.stale:
            self._cancel_triggers()
        elif self._triggers:
            self._triggers.push(chunk)

    def _break_off(self, batches: Batches, reason: str) -> None:
        """Withdraw the current values. The next ones come once a new window has filled."""
        self._cancel_triggers()
        batches.restart()
        self._inbox.put(Silence(reason))

    def _should_reconnect(self, search: discovery.Search, inlet: Inlet, silence_s: float) -> bool:
        has_successor = self._successor(search.seen()) not in (None, inlet.stream)
        return has_successor or silence_s > _RECONNECT_AFTER_S

    def _cancel_triggers(self) -> None:
        if self._triggers:
            self._triggers.interrupt()


def check_markers(settings: Settings, source: StreamInfo) -> None:
    """Warn of settings that wait for markers, if none can come."""
    if settings.markers or TriggerChannels(source).rows:
        return
    remedy = "The stream has no trigger channel, so name a marker stream with --markers."
    if settings.blank.markers:
        log.warning(
            "[blank] names markers, but none will come, so their stimuli stay in the signal. %s",
            remedy,
        )
    if settings.trigger.marker:
        log.warning(
            "[trigger] names a marker, but none will come, so the rig's delay is not measured. %s",
            remedy,
        )
