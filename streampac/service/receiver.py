"""The thread that finds the stream, takes its samples, and finds it again when it is lost."""

import logging
import math
import threading
import time
from concurrent.futures import Future, wait

from streampac import liblsl
from streampac.errors import StreampacError
from streampac.service.inbox import Arrival, Connection, Inbox, Silence, joined
from streampac.service.triggers.sender import TriggerSender
from streampac.settings import Plan, Settings
from streampac.sources.lsl import discovery
from streampac.sources.lsl.discovery import Listing
from streampac.sources.lsl.inlet import PULL_S, Inlet, StreamLostError
from streampac.sources.lsl.watchdog import Watchdog
from streampac.stream import Chunk

log = logging.getLogger(__name__)

_RECONNECT_AFTER_S = 30.0
"""A connection that is silent for so long is made afresh, in case only this end believes in it."""


class HopCounter:
    """Counts samples as the pipeline does, to wake up exactly when a window is complete."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._samples = self._windows = 0

    @property
    def missing(self) -> int:
        """Samples until the next window ends."""
        return self._plan.window_end(self._windows) - self._samples

    def add(self, n_samples: int) -> bool:
        """Whether a window ends within these samples."""
        self._samples += n_samples
        before = self._windows
        while self.missing <= 0:
            self._windows += 1
        return self._windows > before


class Receiver:
    """A stream that is unfit from the start ends the monitor. Later, a better one is waited for."""

    def __init__(
        self,
        settings: Settings,
        inbox: Inbox,
        stop: threading.Event,
        triggers: TriggerSender | None = None,
    ) -> None:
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
        if not (plan := self._prepare(inlet)):
            return
        # Only now do samples start, so that none of them waits for the compiler.
        inlet.open()
        self._stream = stream
        feedback = self._settings.feedback
        max_age_s = feedback.max_age if feedback.target else math.inf
        watchdog = Watchdog(self._clock(), max_age_s, real_time=inlet.speed == 1)
        if self._triggers:
            self._triggers.follow(inlet.speed)
        try:
            self._pull(inlet, watchdog, plan)
        finally:
            self._cancel_triggers()
            self._last_heard_s = inlet.sender_time_s(watchdog.heard_s)

    def _prepare(self, inlet: Inlet) -> Plan | None:
        """Waits until the analysis is ready for this source. None if the monitor stops first."""
        plan: Future[Plan] = Future()
        self._inbox.put(Connection(inlet.info, plan))
        while not wait([plan], PULL_S).done:
            if self._stop.is_set():
                return None
        return plan.result()

    def _pull(self, inlet: Inlet, watchdog: Watchdog, plan: Plan) -> None:
        """Until the monitor stops, or a silent stream has to be connected anew."""
        hops = HopCounter(plan)
        search = None
        while not self._stop.is_set():
            chunk = self._gather(inlet, watchdog, hops.missing)
            now_s, received_s = self._clock(), time.perf_counter()
            if not search and watchdog.has_stalled(now_s):
                self._cancel_triggers()
                self._inbox.put(Silence(_silent_message(inlet.stream)))
                self._last_heard_s = inlet.sender_time_s(watchdog.heard_s)
                hops, search = HopCounter(plan), discovery.Search()
            if chunk:
                search = None
                freshness = watchdog.hear(float(chunk.times_s[-1]), now_s)
                if freshness.stale:
                    self._cancel_triggers()
                if freshness.interruption:
                    self._inbox.put(Silence(freshness.interruption))
                    hops = HopCounter(plan)
                ends_window = hops.add(chunk.times_s.size)
                self._has_had_window |= ends_window
                self._inbox.put(Arrival(chunk, received_s, ends_window, freshness))
            elif search and (
                self._successor(search.seen()) not in (None, inlet.stream)
                or now_s - watchdog.heard_s > _RECONNECT_AFTER_S
            ):
                return

    def _gather(self, inlet: Inlet, watchdog: Watchdog, wanted: int) -> Chunk | None:
        """As one pull. The triggers get it in small parts, each the moment that it is in."""
        if not (triggers := self._triggers) or not watchdog.trusts(self._clock()):
            return inlet.pull(wanted)
        parts, ends_s = [], self._clock() + PULL_S
        while wanted > 0 and (part := inlet.pull(min(wanted, triggers.missing))):
            parts.append(part)
            wanted -= part.times_s.size
            if watchdog.trusts(now_s := self._clock()):
                triggers.push(part, watchdog.skew_s)
            if now_s > ends_s:
                break
        return joined(parts) if parts else None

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
