"""The thread that drives the pipeline, and decides what gives way when time is short."""

import math
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from streampac.errors import StreampacError
from streampac.experiment import make_pipeline, save_new_baseline
from streampac.messages import Command
from streampac.pipeline.pipeline import Pipeline
from streampac.pipeline.windows import Window
from streampac.service import preflight, tuning
from streampac.service.inbox import Arrival, Connection, Inbox, Silence
from streampac.service.map_scheduler import MapScheduler, NewEvidenceMaps
from streampac.service.relay import OutputRelay
from streampac.service.stopping import THREAD_PREFIX
from streampac.service.trigger_sender import TriggerSender
from streampac.settings import Settings
from streampac.stream import Marker, joined

_LONGEST_WAIT_S = 0.25
"""A window that has waited longer is skipped in favour of the newest."""
_EXPIRY_S = 2.0
"""After this long, or a hop if that is longer, it is skipped even if it is the newest."""
_MAP_SHARE = 0.8
"""Of a hop. The rest is for the outputs, so that they are idle when the next window comes."""
_HURRIED_MAP_S = 0.1
"""The time for a window's targets and maps once a newer one is waiting."""
_REVIEW_EVERY_S = 1.0
_MOST_EARLY_MARKERS = 10_000


class Analysis:
    """The pipeline's only caller. It takes items from the inbox until that is closed."""

    def __init__(
        self,
        settings: Settings,
        inbox: Inbox,
        relay: OutputRelay,
        triggers: TriggerSender | None = None,
    ) -> None:
        self._triggers = triggers
        self._settings = settings
        self._inbox = inbox
        self._relay = relay
        self._target_pool = ThreadPoolExecutor(tuning.n_threads(), f"{THREAD_PREFIX}targets")
        self._map_pool = ThreadPoolExecutor(tuning.n_threads(), f"{THREAD_PREFIX}maps")
        self._maps = MapScheduler(self._map_pool, tuning.n_threads())
        self._evidence_maps = NewEvidenceMaps()
        self._collector = tuning.GarbageCollection()
        self._pipeline: Pipeline | None = None
        self._early_commands: list[Command] = []
        self._early_markers: deque[Marker] = deque(maxlen=_MOST_EARLY_MARKERS)
        self._reviewed_s = -math.inf

    def run(self) -> None:
        try:
            while item := self._inbox.get():
                match item:
                    case Arrival():
                        self._take(item)
                    case Connection():
                        self._connect(item)
                    case Silence():
                        self._interrupt(item)
                    case Command():
                        self._command(item)
                    case Marker():
                        self._mark(item)
            self._take_markers()
            if self._pipeline:
                self._blank_triggers(self._pipeline)
        finally:
            # A map must not hold up the news of a failure.
            for pool in (self._target_pool, self._map_pool):
                pool.shutdown(wait=False, cancel_futures=True)

    def _connect(self, connection: Connection) -> None:
        self._relay.found()
        try:
            if self._pipeline:
                self._pipeline.reconnect(connection.info)
            else:
                self._pipeline = make_pipeline(
                    self._settings, connection.info, triggers=False, evidence_maps=True
                )
            if self._triggers:
                self._triggers.connect(self._pipeline, connection)
        except StreampacError as error:
            connection.plan.set_exception(error)
            return
        while self._early_commands:
            self._pipeline.command(self._early_commands.pop(0))
        while self._early_markers:
            self._pipeline.mark(self._early_markers.popleft())
        preflight.check_markers(self._settings, connection.info)
        _check_memory(self._pipeline)
        self._pipeline.warm_up()
        self._collector.settle()
        self._relay.connected(connection, self._pipeline.meta())
        connection.plan.set_result(self._pipeline.plan)

    def _interrupt(self, silence: Silence) -> None:
        if self._pipeline:
            self._pipeline.interrupt()
        self._relay.silent(silence.detail)

    def _command(self, command: Command) -> None:
        if self._pipeline:
            self._pipeline.command(command)
        else:
            self._early_commands.append(command)
        self._relay.commanded(command)

    def _mark(self, marker: Marker) -> None:
        """Its event goes from here, so that the outputs hear of it before the hops it affects."""
        if self._pipeline:
            self._pipeline.mark(marker)
        else:
            self._early_markers.append(marker)
        self._relay.marked(marker)

    def _take_markers(self) -> None:
        """They wait neither for a map nor behind the samples that they may spoil."""
        for marker in self._inbox.take(Marker):
            self._mark(marker)

    def _blank_triggers(self, pipeline: Pipeline) -> None:
        """Those that could spoil the samples in hand were decided before these were passed on."""
        while self._triggers and self._triggers.decider.outcomes.to_blank:
            trigger = self._triggers.decider.outcomes.to_blank.popleft()
            pipeline.blank(trigger.t)
            self._relay.triggered(trigger, "decided")

    def _take(self, first: Arrival) -> None:
        assert self._pipeline
        arrivals = [first]
        is_late = time.perf_counter() - first.received_s > _LONGEST_WAIT_S
        if first.freshness.stale or is_late:
            arrivals += self._inbox.take(Arrival)
        self._take_markers()
        self._blank_triggers(self._pipeline)
        for arrival in arrivals:
            self._relay.received(arrival)
        newest = next((each for each in reversed(arrivals) if each.ends_window), arrivals[-1])
        first_seq = self._pipeline.next_seq
        chunk = joined([each.chunk for each in arrivals])
        windows = list(self._pipeline.push(chunk, newest_only=True))
        waited_s = time.perf_counter() - newest.received_s
        has_expired = waited_s > max(_EXPIRY_S, self._settings.hop)
        if newest.freshness.stale or has_expired:
            windows = []
        if n_skipped := self._pipeline.next_seq - first_seq - len(windows):
            # A source's early samples come in one piece, which is no sign of load.
            overloaded = (is_late or has_expired) and not first.freshness.stale
            self._relay.skipped(n_skipped, overloaded=overloaded)
        for window in windows:
            self._analyse(self._pipeline, window, newest)
            self._tidy_up(self._pipeline)

    def _analyse(self, pipeline: Pipeline, window: Window, arrival: Arrival) -> None:
        hop = pipeline.assess(window, self._target_pool)
        if self._triggers:
            listed = self._triggers.decider.apply(
                hop.updates, hop.window, pipeline.feedback_channel
            )
            hop = replace(hop, updates=listed)
        self._relay.targets(hop.updates, arrival)
        allowed_s = _MAP_SHARE * self._settings.hop

        def deadline() -> float:
            hurried = self._inbox.is_pressing()
            return arrival.received_s + (min(allowed_s, _HURRIED_MAP_S) if hurried else allowed_s)

        updates = hop.updates
        if self._settings.map:
            updates = self._maps.complete(pipeline, hop, deadline, self._take_markers)
        self._relay.updates(updates, hop.window)
        changed = self._evidence_maps.after(updates, pipeline)
        while not self._inbox.is_pressing() and (evidence_map := next(changed, None)):
            self._relay.gathered(evidence_map)

    def _tidy_up(self, pipeline: Pipeline) -> None:
        """Just after a hop is when the most time is left until the next."""
        if time.perf_counter() - self._reviewed_s > _REVIEW_EVERY_S:
            self._reviewed_s = time.perf_counter()
            self._collector.collect()
        try:
            save_new_baseline(pipeline)
        except StreampacError as error:
            self._relay.warn(str(error))


def _check_memory(pipeline: Pipeline) -> None:
    """Raises now, and not when the first window is full, if its two copies will find no room."""
    np.empty((2, len(pipeline.channels), pipeline.plan.window_samples))
