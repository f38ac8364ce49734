"""Carries news from the threads to the event loop and the outputs, and keeps the status."""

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
    Status,
    Trigger,
    TriggerState,
    Update,
)
from streampac.pipeline.listener import Listener, Listeners
from streampac.pipeline.windows import Window
from streampac.service.inbox import Arrival, Connection
from streampac.service.trigger_sender import TriggerSender
from streampac.stream import Marker
from streampac.timebase.sample_times import Timebase

log = logging.getLogger(__name__)

_OVERLOADED_FOR_S = 3.0

HOPS_SKIPPED = (
    "Overloaded: hops are being skipped. Use fewer --channels or targets, or a longer --hop."
)
MAPS_SKIPPED = (
    "Overloaded: maps are computed for the channels in turn, where they fit into a hop at all. "
    "Targets keep their rate. Use a smaller grid, a longer --hop or --no-map."
)

_STATUS_EVERY_S = 0.5
_REPEAT_WARNING_S = 60.0

_Arguments = ParamSpec("_Arguments")


class StatusCounters:
    """Times are by `time.perf_counter`."""

    def __init__(self) -> None:
        self.triggers: TriggerSender | None = None
        self.timebase: Timebase | None = None
        self.state: State = "waiting"
        self.reason: str | None = None
        """For the state, where it is not `running`."""
        self._published = self._invalid = self._skipped = self._maps_skipped = 0
        self._made_s: float | None = None
        self._latency_s: float | None = None
        self._lag_warning: str | None = None
        self._hop_skipped_s = self._map_skipped_s = -math.inf

    def note_samples(self, made_s: float, lag_warning: str | None) -> None:
        self._made_s = made_s
        self._lag_warning = lag_warning

    def count_hop(self, updates: Sequence[Update], latency_s: float) -> None:
        is_valid = any(update.quality == "ok" for update in updates)
        self._published += is_valid
        self._invalid += not is_valid
        self._latency_s = latency_s

    def count_skipped(self, n_hops: int, now_s: float, *, overloaded: bool) -> None:
        self._skipped += n_hops
        self._hop_skipped_s = now_s if overloaded else self._hop_skipped_s

    def count_maps(self, updates: Sequence[Update], now_s: float) -> None:
        if n_skipped := sum(each.quality == "ok" and not each.mapped for each in updates):
            self._maps_skipped += n_skipped
            self._map_skipped_s = now_s

    def warnings(self, now_s: float) -> dict[str, str]:
        """By kind, as their wording may change while they stand."""
        found = {}
        if self.state in ("filling", "running"):
            found = {"lag": self._lag_warning}
        if self.state == "running" and self.timebase:
            found |= {"rate": self.timebase.rate_warning, "load": self._overload(now_s)}
            found["triggers"] = self.triggers.warning() if self.triggers else None
        return {kind: text for kind, text in found.items() if text}

    def status(self, now_s: float, outputs: dict[str, str]) -> Status:
        warnings = self.warnings(now_s)
        measured_fs_hz = self.timebase.measured_fs_hz if self.timebase else None
        return Status(
            state=self.state,
            detail=self.reason or " ".join(warnings.values()) or None,
            published=self._published,
            invalid=self._invalid,
            skipped=self._skipped,
            maps_skipped=self._maps_skipped,
            overloaded="load" in warnings,
            data_age_s=None if self._made_s is None else round(now_s - self._made_s, 4),
            latency_ms=None if self._latency_s is None else round(1000 * self._latency_s, 2),
            measured_fs_hz=measured_fs_hz and round(measured_fs_hz, 3),
            outputs=outputs,
            triggers=self.triggers.status() if self.triggers else None,
            clock=self.timebase.status() if self.timebase else None,
        )

    def _overload(self, now_s: float) -> str | None:
        if now_s - self._hop_skipped_s < _OVERLOADED_FOR_S:
            return HOPS_SKIPPED
        return MAPS_SKIPPED if now_s - self._map_skipped_s < _OVERLOADED_FOR_S else None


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
