"""Carries news from the threads to the event loop, and from there to the outputs."""

import asyncio
import functools
import logging
import math
import re
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Concatenate, ParamSpec

from streampac import liblsl
from streampac.messages import (
    Command,
    Event,
    EvidenceMap,
    Meta,
    State,
    Trigger,
    TriggerState,
    Update,
)
from streampac.pipeline.listener import Listener, Listeners
from streampac.pipeline.windows.window import Window
from streampac.service.inbox import Arrival, Connection
from streampac.service.status import StatusCounters
from streampac.stream import Marker

log = logging.getLogger(__name__)

_STATUS_EVERY_S = 0.5
_REPEAT_WARNING_S = 60.0

_Arguments = ParamSpec("_Arguments")


def _on_loop(
    method: Callable[Concatenate["OutputRelay", _Arguments], None],
) -> Callable[Concatenate["OutputRelay", _Arguments], None]:
    """May be called from any thread, and returns at once. Calls keep their order."""

    @functools.wraps(method)
    def post(self: "OutputRelay", /, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> None:
        self.post(lambda: method(self, *args, **kwargs))

    return post


class OutputRelay:
    """Make it on the event loop. Once it is closed, nothing more reaches the outputs."""

    def __init__(self, listeners: Sequence[Listener], *, expects_maps: bool) -> None:
        self._loop = asyncio.get_running_loop()
        self._listeners = Listeners(listeners)
        self._expects_maps = expects_maps
        self.counters = StatusCounters()
        self._delivered = threading.Semaphore(0)
        self._has_connected = False
        self._clock = liblsl.load().local_clock
        self._told_of_clock: set[str] = set()
        self._warned_s: dict[str, float] = {}
        self._timer = self._loop.call_soon(self._send_status)

    def post(self, call: Callable[[], None]) -> None:
        with suppress(RuntimeError):  # The loop is closed.
            self._loop.call_soon_threadsafe(lambda: None if self._is_closed else call())

    def close(self, reason: str | None = None) -> None:
        self._enter("offline", reason)
        self._timer.cancel()
        self._delivered.release()

    @_on_loop
    def found(self) -> None:
        if not self._has_connected:
            self.counters.reason = "Found the stream. Preparing the analysis."

    @_on_loop
    def connected(self, connection: Connection, meta: Meta) -> None:
        self.counters.timebase = connection.timebase
        self._listeners.tell(lambda listener: listener.on_connect(connection.info, meta))
        if not self._has_connected:
            self._enter("filling")
        self._has_connected = True

    @_on_loop
    def silent(self, reason: str) -> None:
        self._enter("stalled" if self._has_connected else "waiting", reason)

    @_on_loop
    def received(self, arrival: Arrival) -> None:
        self.counters.note_samples(arrival.made_s, arrival.freshness.warning)
        if self.counters.state != "running":
            self._enter("filling")
        self._listeners.tell(lambda listener: listener.on_chunk(arrival.chunk))

    def targets(self, updates: Sequence[Update], arrival: Arrival) -> None:
        """Returns once they have gone out: no map competes with them, and they cannot pile up."""
        self.post(lambda: self._send_targets(updates, arrival))
        if not self._is_closed:
            self._delivered.acquire()

    @_on_loop
    def updates(self, updates: Sequence[Update], window: Window) -> None:
        if self._expects_maps:
            self.counters.count_maps(updates, time.perf_counter())
        self._listeners.tell(lambda listener: listener.on_updates(updates, window))

    @_on_loop
    def gathered(self, evidence_map: EvidenceMap) -> None:
        self._listeners.tell(lambda listener: listener.on_evidence_map(evidence_map))

    @_on_loop
    def triggered(self, trigger: Trigger, state: TriggerState) -> None:
        self._listeners.tell(lambda listener: listener.on_trigger(trigger, state))

    @_on_loop
    def skipped(self, n_hops: int, *, overloaded: bool) -> None:
        self.counters.count_skipped(n_hops, time.perf_counter(), overloaded=overloaded)

    @_on_loop
    def commanded(self, command: Command) -> None:
        log.info("Command: %s %s", command.action, ascii(command.text) if command.text else "")
        self._send_event(Event(t=self._now(), kind=command.action, text=command.text))

    @_on_loop
    def marked(self, marker: Marker) -> None:
        self._send_event(Event(t=marker.t, kind="marker", text=marker.text))

    @_on_loop
    def warn(self, text: str) -> None:
        log.warning("%s", text)
        self._send_event(Event(t=self._now(), kind="warning", text=text))

    @property
    def _is_closed(self) -> bool:
        return self.counters.state == "offline"

    def _now(self) -> float:
        """On the clock of the updates, which in a sped-up replay is not this machine's."""
        now_s, timebase = float(self._clock()), self.counters.timebase
        return timebase.time_at(now_s) if timebase else now_s

    def _send_targets(self, updates: Sequence[Update], arrival: Arrival) -> None:
        self._enter("running")
        self._listeners.tell(lambda listener: listener.on_feedback(updates))
        self._listeners.tell(lambda listener: listener.on_targets(updates))
        self.counters.count_hop(updates, time.perf_counter() - arrival.made_s)
        self._delivered.release()

    def _enter(self, state: State, reason: str | None = None) -> None:
        counters = self.counters
        if (state, reason) == (counters.state, counters.reason):
            return
        is_new = state != counters.state
        counters.state, counters.reason = state, reason
        self._send_status()
        if is_new:
            self._send_event(Event(t=self._now(), kind="state", text=state))
        if state != "offline":
            text = reason if state == "waiting" else f"State: {state}. {reason or ''}".strip()
            log.log(logging.WARNING if state == "stalled" else logging.INFO, "%s", text)

    def _send_status(self) -> None:
        now_s = time.perf_counter()
        status = self.counters.status(now_s, self._listeners.health())
        self._listeners.tell(lambda listener: listener.on_status(status))
        for kind, text in self.counters.warnings(now_s).items():
            if now_s - self._warned_s.get(kind, -math.inf) > _REPEAT_WARNING_S:
                self._warned_s[kind] = now_s
                self.warn(text)
        detail = status.clock.detail if status.clock else None
        # Its figures may change, which is no news.
        if detail and (kind := re.sub(r"\d", "", detail)) not in self._told_of_clock:
            self._told_of_clock.add(kind)
            self.warn(detail)
        self._timer.cancel()
        self._timer = self._loop.call_later(_STATUS_EVERY_S, self._send_status)

    def _send_event(self, event: Event) -> None:
        self._listeners.tell(lambda listener: listener.on_event(event))
