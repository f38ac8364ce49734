"""The thread that drives the pipeline, and decides what gives way when time is short.

Targets go out first. Maps get the rest of the hop, and take turns if that is not enough. If the
targets alone take longer than a hop, windows are skipped.
"""

import functools
import itertools
import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, wait
from dataclasses import replace
from operator import methodcaller

import numpy as np

from streampac.build_pipeline import make_pipeline, save_new_baseline
from streampac.errors import StreampacError
from streampac.messages import Command, EvidenceMap, Update
from streampac.pipeline.hops import MAPS_PER_BLOCK, Hop
from streampac.pipeline.pipeline import Pipeline
from streampac.pipeline.windows import Window
from streampac.service import process
from streampac.service.inbox import Arrival, Connection, Inbox, Silence
from streampac.service.relay import OutputRelay
from streampac.service.trigger_sender import TriggerSender
from streampac.settings import Settings
from streampac.stream import Marker, joined

_LONGEST_WAIT_S = 0.25
"""A window that has waited longer is skipped in favour of the newest."""
_EXPIRY_S = 2.0
"""After this long, or a hop if that is longer, it is skipped even if it is the newest."""
_MAP_SHARE = 0.8
"""Maps stop at this share of a hop, so that the outputs are idle when the next window comes.
They get the rest too if that completes them all."""
_HURRIED_MAP_S = 0.1
"""The time for a window's targets and maps once a newer one is waiting."""
_MOST_EARLY_MARKERS = 10_000
_MOST_RESERVED_VALUES = 2**23
"""The allocator gives the memory of a larger window back to the system in any case."""

_RECHECK_S = 0.01
_BLOCK_S = 0.01
"""Slow maps go in smaller blocks, so that little is lost when one is abandoned."""
_COST_WEIGHT = 0.3
_COST_DECAY = 0.9
"""A map that has been too slow is tried again now and then, as the load may have passed."""

MAPS_A_HOP = 4
"""The most evidence maps that are sent after one hop."""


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
        # There are two pools, so that targets never queue behind a map that has run over.
        self._target_pool = process.worker_pool("targets")
        self._map_pool = process.worker_pool("maps")
        self._maps = MapScheduler(self._map_pool, process.n_threads())
        self._evidence_maps = NewEvidenceMaps()
        self._collections = process.garbage_collections()
        self._pipeline: Pipeline | None = None
        self._early_commands: list[Command] = []
        self._early_markers: deque[Marker] = deque(maxlen=_MOST_EARLY_MARKERS)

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
        self._pipeline.warm_up()
        next(self._collections)
        _reserve_windows(len(self._pipeline.channels) * self._pipeline.plan.window_samples)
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
        """The outputs are told from this thread, so that a marker precedes the hops it affects."""
        if self._pipeline:
            self._pipeline.mark(marker)
        else:
            self._early_markers.append(marker)
        self._relay.marked(marker)

    def _take_markers(self) -> None:
        """Markers jump the queue, so that they can still blank the samples that wait in it."""
        for marker in self._inbox.take(Marker):
            self._mark(marker)

    def _blank_triggers(self, pipeline: Pipeline) -> None:
        """The receiver decides triggers before it passes samples on, so none is blanked late."""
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
        deadline = functools.partial(self._map_deadline_s, arrival.received_s)
        updates = hop.updates
        if self._settings.map:
            updates = self._maps.complete(pipeline, hop, deadline, self._take_markers)
        self._relay.updates(updates, hop.window)
        changed = self._evidence_maps.after(updates, pipeline)
        while not self._inbox.is_pressing() and (evidence_map := next(changed, None)):
            self._relay.tell(methodcaller("on_evidence_map", evidence_map))

    def _map_deadline_s(self, received_s: float, all_done_s: float) -> float:
        """When a window's maps must stop, given when the last of them would be done."""
        hop_s = self._settings.hop
        if self._inbox.is_pressing():
            return received_s + min(_MAP_SHARE * hop_s, _HURRIED_MAP_S)
        return received_s + (hop_s if all_done_s < received_s + hop_s else _MAP_SHARE * hop_s)

    def _tidy_up(self, pipeline: Pipeline) -> None:
        """Just after a hop is when the most time is left until the next."""
        next(self._collections)
        try:
            save_new_baseline(pipeline)
        except StreampacError as error:
            self._relay.warn(str(error))


def _reserve_windows(n_values: int) -> None:
    """Raises now if two windows will find no room, and spares the first hops their page faults.

    Those can take longer than the analysis. Outputs may still hold earlier windows, hence a third.
    """
    np.empty((2, n_values))
    if n_values <= _MOST_RESERVED_VALUES:
        _ = [np.ones(n_values) for _ in range(3)]


class MapScheduler:
    """Takes the channels in turn. A block that runs past its deadline is left to its thread."""

    def __init__(self, pool: Executor, n_threads: int) -> None:
        self._pool = pool
        self._n_threads = n_threads
        self._jobs: list[Future[None]] = []
        self._turn: list[int] = []
        """Rows, with the one that has gone longest without a map first."""
        self._cost_s = 0.0
        """How long one map has taken lately, or 0 before the first."""

    def complete(
        self,
        pipeline: Pipeline,
        hop: Hop,
        deadline: Callable[[float], float],
        meanwhile: Callable[[], None],
    ) -> list[Update]:
        """The hop's updates, with as many maps as were ready by the deadline.

        `deadline` is asked again and again, with the time at which all would be done. Both are by
        `time.perf_counter`. `meanwhile` is called while this waits.
        """
        if len(self._turn) != len(hop.updates):
            self._turn = list(range(len(hop.updates)))
        waiting = iter(self._turn)
        finished: dict[int, Update] = {}

        def left_s() -> float:
            now_s, n_left = time.perf_counter(), len(hop.updates) - len(finished)
            return deadline(now_s + n_left * self._cost_s / self._n_threads) - now_s

        def work() -> None:
            while rows := list(itertools.islice(waiting, self._block_size(left_s()))):
                began_s = time.perf_counter()
                updates = pipeline.complete(hop, rows)
                finished.update({row: updates[row] for row in rows})
                each_s = (time.perf_counter() - began_s) / len(rows)
                self._cost_s += _COST_WEIGHT * (each_s - self._cost_s)

        self._jobs = [job for job in self._jobs if not job.done()]
        n_blocks = math.ceil(len(hop.updates) / self._block_size(math.inf))
        n_free = self._n_threads - len(self._jobs)
        jobs = [self._pool.submit(work) for _ in range(min(n_free, n_blocks))]
        self._jobs += jobs
        while (wait_s := min(left_s(), _RECHECK_S)) > 0 and wait(jobs, wait_s).not_done:
            meanwhile()
        list(waiting)  # A thread that has run over must find no further rows.
        for job in filter(Future.done, jobs):
            job.result()  # A failure in the pool ends the monitor.
        mapped = finished.copy()
        if not mapped:
            self._cost_s *= _COST_DECAY
        self._turn.sort(key=mapped.__contains__)
        return [mapped.get(row, update) for row, update in enumerate(hop.updates)]

    def _block_size(self, left_s: float) -> int:
        """How many maps to start on at once. 0 if there is no time even for one."""
        if left_s <= self._cost_s:
            return 0
        n_fitting = min(left_s, _BLOCK_S) / self._cost_s if self._cost_s else 1
        return int(min(max(1, n_fitting), MAPS_PER_BLOCK))


class NewEvidenceMaps:
    """Chooses which to send. One changes every half window at most, and takes 1 ms to read."""

    def __init__(self) -> None:
        self._sent_t: dict[str, float] = {}

    def after(self, updates: Sequence[Update], pipeline: Pipeline) -> Iterator[EvidenceMap]:
        """A few that have changed, longest unsent first. Each is read as it is taken."""
        soonest_s = pipeline.plan.window_s / 2 - pipeline.plan.settings.hop / 2
        waited_s = {
            row: abs(update.t - self._sent_t.get(update.channel, math.inf))
            for row, update in enumerate(updates)
            if update.mapped and update.quality == "ok"
        }
        for row in sorted(waited_s, key=lambda row: -waited_s[row])[:MAPS_A_HOP]:
            found = pipeline.evidence_map(row) if waited_s[row] >= soonest_s else None
            if found and found.t != self._sent_t.get(found.channel):
                self._sent_t[found.channel] = found.t
                yield found
