"""The thread that finds the stream, takes its samples, and finds it again when it is lost."""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import replace

from streampac import liblsl
from streampac.errors import StreampacError
from streampac.service.inbox import Arrival, Connection, Inbox, Silence
from streampac.service.trigger_sender import TriggerSender
from streampac.settings import Plan, Settings
from streampac.sources.channels import TriggerChannels
from streampac.sources.lsl import discovery
from streampac.sources.lsl.collection import make_timebase
from streampac.sources.lsl.discovery import Listing
from streampac.sources.lsl.inlet import PULL_S, Inlet, StreamLostError
from streampac.sources.lsl.watchdog import Freshness, Watchdog
from streampac.stream import Chunk, Marker, joined
from streampac.timebase.sample_times import Timebase

log = logging.getLogger(__name__)

_RECONNECT_AFTER_S = 30.0
"""A connection that is silent for so long is made afresh, in case only this end believes in it."""
_LOOK_EVERY_S = 0.025
"""The timebase needs this many times of arrival. Any more would only cost wake-ups."""
_OLDEST_WINDOW_S = 1.5
"""Of the windows that end in one burst, those that are older are skipped."""
_SAME_MARKER_S = 0.002

OTHER_CLOCK = (
    "The markers of {name!r} are stamped far outside the signal, on a clock that is not LSL's. "
    "They are timed by their arrival, which is less exact. Have the sender use LSL's clock."
)


class Batches:
    """Gathers samples for the analysis, which need only wake when a window is complete.

    It counts samples as the pipeline does, from the last time that the buffer was emptied.
    """

    def __init__(self, plan: Plan, inbox: Inbox, speed: float = 1.0) -> None:
        self._plan = plan
        self._inbox = inbox
        self._pace_hz = plan.fs_hz * speed
        self._n_samples = self.n_windows = 0
        self._parts: list[Chunk] = []
        self._newest: tuple[float, Freshness] | None = None
        self._passed_s = time.perf_counter()

    @property
    def missing(self) -> int:
        """Samples until the next window ends."""
        return self._plan.window_end(self.n_windows) - self._n_samples

    def add(self, chunk: Chunk, received_s: float, freshness: Freshness) -> None:
        ends_window = False
        while (n := self.missing) <= chunk.times_s.size:
            self._parts.append(chunk.part(0, n))
            self._n_samples, self.n_windows = self._n_samples + n, self.n_windows + 1
            chunk = chunk.part(n)
            older_s = chunk.times_s.size / self._pace_hz
            self._newest = received_s, replace(freshness, age_s=freshness.age_s + older_s)
            if ends_window := older_s <= _OLDEST_WINDOW_S:
                self.pass_on(ends_window=True)
        if chunk.times_s.size:
            self._parts.append(chunk)
            self._n_samples += chunk.times_s.size
            self._newest = received_s, freshness
        if not ends_window and received_s - self._passed_s >= PULL_S:
            self.pass_on()

    def pass_on(self, *, ends_window: bool = False) -> None:
        if self._parts and self._newest:
            self._passed_s, freshness = self._newest
            self._inbox.put(Arrival(joined(self._parts), self._passed_s, ends_window, freshness))
            self._parts = []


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
        self._off_clock: set[str] = set()

    def run(self) -> None:
        while stream := self._find():
            try:
                self._follow(stream)
            except StreamLostError:
                self._inbox.put(Silence(_lost_message(stream)))
            except StreampacError as error:
                if not self._has_had_window:
                    raise
                self._refused = stream
                self._inbox.put(Silence(f"The stream has changed, and cannot be used. {error}"))

    def take_marker(self, marker: Marker, stream: str) -> None:
        """For the thread of each marker stream."""
        now_s = self._clock()
        if (t := self._timebase.marker_time_s(marker.t, now_s)) is None:
            t = now_s
            if stream not in self._off_clock:
                self._off_clock.add(stream)
                self._warn(OTHER_CLOCK.format(name=stream))
        self._pass_marker(replace(marker, t=t), stream)

    def _pass_marker(self, marker: Marker, stream: str | None = None) -> None:
        """One that comes both on a trigger channel and in a marker stream counts once."""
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
            found = (
                self._successor(seen) if self._stream else discovery.choose(seen, self._settings)
            )
            if found:
                return found
            self._inbox.put(Silence(discovery.waiting_message(seen, self._wanted())))
        return None

    def _wanted(self) -> Settings:
        """Once there has been a stream, only that one will do."""
        if not self._stream:
            return self._settings
        return self._settings.model_copy(
            update={"stream": self._stream.name, "host": self._stream.host}
        )

    def _successor(self, seen: list[Listing]) -> Listing | None:
        candidates = discovery.narrow(seen, self._settings)
        return self._stream and discovery.successor(candidates, self._stream, self._last_heard_s)

    def _follow(self, stream: Listing) -> None:
        if problem := stream.problem(self._settings.fs):
            raise discovery.refusal(stream, problem)
        inlet = Inlet(stream, self._settings)
        if stream != self._stream:
            log.info("Connected to %s, at %g Hz.", stream, inlet.fs_hz)
        self._timebase = make_timebase(inlet, self._settings)
        if not (plan := self._prepare(inlet)):
            return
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
        per_look = math.ceil(_LOOK_EVERY_S * plan.fs_hz * inlet.speed)
        search = None
        try:
            while not self._stop.is_set():
                fewest = self._triggers.missing if self._triggers else per_look
                raw = inlet.pull(min(fewest, batches.missing))
                now_s = self._clock()
                if not search and watchdog.has_stalled(now_s):
                    batches = self._break_off(batches, plan, _silent_message(inlet.stream))
                    self._last_heard_s = inlet.sender_time_s(watchdog.heard_s)
                    search = discovery.Search()
                if raw:
                    search, received_s = None, time.perf_counter()
                    chunk = self._timebase.push(raw, now_s)
                    freshness = watchdog.hear(self._timebase.age_s(now_s), now_s)
                    if freshness.interruption:
                        batches = self._break_off(batches, plan, freshness.interruption)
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
        """What cannot wait for the analysis."""
        for marker in lines.markers(chunk) if lines.rows else ():
            self._pass_marker(marker)
        if freshness.stale:
            self._cancel_triggers()
        elif self._triggers:
            self._triggers.push(chunk)

    def _break_off(self, batches: Batches, plan: Plan, reason: str) -> Batches:
        """End the current values. The buffer fills afresh."""
        self._cancel_triggers()
        batches.pass_on()
        self._inbox.put(Silence(reason))
        return Batches(plan, self._inbox, self._timebase.speed)

    def _should_reconnect(self, search: discovery.Search, inlet: Inlet, silence_s: float) -> bool:
        has_successor = self._successor(search.seen()) not in (None, inlet.stream)
        return has_successor or silence_s > _RECONNECT_AFTER_S

    def _cancel_triggers(self) -> None:
        if self._triggers:
            self._triggers.interrupt()


def _lost_message(stream: Listing) -> str:
    return f"There is no connection to stream {stream.name!r}. {discovery.WHAT_TO_CHECK}"


def _silent_message(stream: Listing) -> str:
    return (
        f"Stream {stream.name!r} is sending no samples. "
        "Check the amplifier, its link and the program that sends it."
    )
