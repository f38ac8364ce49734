"""Carries news from the threads to the outputs on the event loop, and keeps the status."""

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
from streampac.messages import Command, Event, Meta, State, Status, Trigger, TriggerState, Update
from streampac.pipeline.listener import Listener, Listeners
from streampac.pipeline.windows import Window
from streampac.service.inbox import Arrival, Connection
from streampac.service.trigger_sender import TriggerSender
from streampac.stream import Marker
from streampac.timebase.sample_times import Timebase

log = logging.getLogger(__name__)

HOPS_SKIPPED = (
    "Overloaded: hops are being skipped. Use fewer --channels or targets, or a longer --hop."
)
MAPS_SKIPPED = (
    "Overloaded: maps are computed for the channels in turn, where they fit into a hop at all. "
    "Targets keep their rate. Use a smaller grid, a longer --hop or --no-map."
)

_OVERLOADED_FOR_S = 3.0
_STATUS_EVERY_S = 0.5
_REPEAT_WARNING_S = 60.0

_Arguments = ParamSpec("_Arguments")


def _on_loop(
    method: Callable[Concatenate["OutputRelay", _Arguments], None],
) -> Callable[Concatenate["OutputRelay", _Arguments], None]:
    """Any thread may call the method, which then runs on the event loop. Order is kept."""

    @functools.wraps(method)
    def post(self: "OutputRelay", /, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> None:
        self.post(lambda: method(self, *args, **kwargs))

    return post


class OutputRelay:
    """Make it on the event loop. Once it is closed, nothing more reaches the outputs.

    Its own times are by `time.perf_counter`.
    """

    def __init__(self, outputs: Sequence[Listener], *, expects_maps: bool) -> None:
        self.triggers: TriggerSender | None = None
        self._loop = asyncio.get_running_loop()
        self._outputs = Listeners(outputs)
        self._expects_maps = expects_maps
        self._delivered = threading.Semaphore(0)
        self._clock = liblsl.load().local_clock
        self._state: State = "waiting"
        self._reason: str | None = None
        """For the state, where it is not `running`."""
        self._timebase: Timebase | None = None
        """None until the first connection."""
        self._newest: Arrival | None = None
        self._latency_ms: float | None = None
        self._n_published = self._n_invalid = self._n_skipped = self._n_maps_skipped = 0
        self._hop_skipped_s = self._map_skipped_s = -math.inf
        self._quiet_until_s: dict[str, float] = {}
        """When each kind of warning may be repeated."""
        self._timer = self._loop.call_soon(self._send_status)

    def post(self, call: Callable[[], None]) -> None:
        with suppress(RuntimeError):  # The loop is closed.
            self._loop.call_soon_threadsafe(lambda: None if self._state == "offline" else call())

    def close(self, reason: str | None = None) -> None:
        self._enter("offline", reason)
        self._timer.cancel()
        self._delivered.release()

    @_on_loop
    def tell(self, call: Callable[[Listener], None]) -> None:
        """For news that has no bearing on the status."""
        self._outputs.tell(call)

    @_on_loop
    def found(self) -> None:
        if not self._timebase:
            self._reason = "Found the stream. Preparing the analysis."

    @_on_loop
    def connected(self, connection: Connection, meta: Meta) -> None:
        is_first, self._timebase = not self._timebase, connection.timebase
        self._outputs.tell(lambda output: output.on_connect(connection.info, meta))
        if is_first:
            self._enter("filling")

    @_on_loop
    def silent(self, reason: str) -> None:
        self._enter("stalled" if self._timebase else "waiting", reason)

    @_on_loop
    def received(self, arrival: Arrival) -> None:
        self._newest = arrival
        if self._state != "running":
            self._enter("filling")
        self._outputs.tell(lambda output: output.on_chunk(arrival.chunk))

    def targets(self, updates: Sequence[Update], arrival: Arrival) -> None:
        """Returns once they have gone out: no map competes with them, and they cannot pile up."""
        self._send_targets(updates, arrival)
        if self._state != "offline":
            self._delivered.acquire()

    @_on_loop
    def updates(self, updates: Sequence[Update], window: Window) -> None:
        n_unmapped = sum(each.quality == "ok" and not each.mapped for each in updates)
        if self._expects_maps and n_unmapped:
            self._n_maps_skipped += n_unmapped
            self._map_skipped_s = time.perf_counter()
        self._outputs.tell(lambda output: output.on_updates(updates, window))

    @_on_loop
    def skipped(self, n_hops: int, *, overloaded: bool) -> None:
        self._n_skipped += n_hops
        if overloaded:
            self._hop_skipped_s = time.perf_counter()

    def triggered(self, trigger: Trigger, state: TriggerState) -> None:
        self.tell(lambda output: output.on_trigger(trigger, state))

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

    @_on_loop
    def _send_targets(self, updates: Sequence[Update], arrival: Arrival) -> None:
        self._enter("running")
        self._outputs.tell(lambda output: output.on_feedback(updates))
        self._outputs.tell(lambda output: output.on_targets(updates))
        is_valid = any(update.quality == "ok" for update in updates)
        self._n_published += is_valid
        self._n_invalid += not is_valid
        self._latency_ms = round(1000 * (time.perf_counter() - arrival.made_s), 2)
        self._delivered.release()

    def _enter(self, state: State, reason: str | None = None) -> None:
        if (state, reason) == (self._state, self._reason):
            return
        is_new = state != self._state
        self._state, self._reason = state, reason
        self._send_status()
        if is_new:
            self._send_event(Event(t=self._now(), kind="state", text=state))
        if state != "offline":
            text = reason if state == "waiting" else f"State: {state}. {reason or ''}".strip()
            log.log(logging.WARNING if state == "stalled" else logging.INFO, "%s", text)

    def _send_status(self) -> None:
        now_s, timebase = time.perf_counter(), self._timebase
        warnings = self._warnings(now_s)
        measured_fs_hz = timebase.measured_fs_hz if timebase else None
        status = Status(
            state=self._state,
            detail=self._reason or " ".join(warnings.values()) or None,
            published=self._n_published,
            invalid=self._n_invalid,
            skipped=self._n_skipped,
            maps_skipped=self._n_maps_skipped,
            overloaded="load" in warnings,
            data_age_s=round(now_s - self._newest.made_s, 4) if self._newest else None,
            latency_ms=self._latency_ms,
            measured_fs_hz=measured_fs_hz and round(measured_fs_hz, 3),
            outputs=self._outputs.health(),
            triggers=self.triggers.status() if self.triggers else None,
            clock=timebase.status() if timebase else None,
        )
        self._outputs.tell(lambda output: output.on_status(status))
        for kind, text in warnings.items():
            self._remind(kind, text, now_s + _REPEAT_WARNING_S)
        if status.clock and (detail := status.clock.detail):
            # Each fault of the clock is logged once, even if the figures in its text change.
            self._remind(re.sub(r"\d", "", detail), detail, math.inf)
        self._timer.cancel()
        self._timer = self._loop.call_later(_STATUS_EVERY_S, self._send_status)

    def _warnings(self, now_s: float) -> dict[str, str]:
        """Those that stand. They go by kind, as their wording may change meanwhile."""
        found = {}
        if self._state in ("filling", "running") and self._newest:
            found["lag"] = self._newest.freshness.warning
        if self._state == "running" and self._timebase:
            found["rate"] = self._timebase.rate_warning
            if now_s - self._hop_skipped_s < _OVERLOADED_FOR_S:
                found["load"] = HOPS_SKIPPED
            elif now_s - self._map_skipped_s < _OVERLOADED_FOR_S:
                found["load"] = MAPS_SKIPPED
            found["triggers"] = self.triggers.warning() if self.triggers else None
        return {kind: text for kind, text in found.items() if text}

    def _remind(self, kind: str, text: str, quiet_until_s: float) -> None:
        if time.perf_counter() > self._quiet_until_s.get(kind, -math.inf):
            self._quiet_until_s[kind] = quiet_until_s
            self.warn(text)

    def _send_event(self, event: Event) -> None:
        self._outputs.tell(lambda output: output.on_event(event))

    def _now(self) -> float:
        """On the clock of the updates, which in a sped-up replay is not this machine's."""
        now_s = float(self._clock())
        return self._timebase.time_at(now_s) if self._timebase else now_s
