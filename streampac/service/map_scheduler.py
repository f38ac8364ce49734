"""How many of a hop's maps there is time for, and which evidence maps are worth sending."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, wait
from contextlib import suppress

from streampac.messages import EvidenceMap, Update
from streampac.pipeline.hops import MAPS_PER_BLOCK, Hop
from streampac.pipeline.pipeline import Pipeline

_RECHECK_S = 0.01
_BLOCK_S = 0.01
"""Slow maps go in smaller blocks, so that little is lost when one is abandoned."""
_COST_WEIGHT = 0.3
_COST_DECAY = 0.9
"""A map that has been too slow is tried again now and then, as the load may have passed."""

MAPS_A_HOP = 4
"""The most evidence maps that are sent after one hop."""


class MapScheduler:
    """Takes the channels in turn. A block that runs past its deadline is left to its thread."""

    def __init__(self, pool: Executor, n_threads: int) -> None:
        self._pool = pool
        self._n_threads = n_threads
        self._jobs: list[Future[None]] = []
        self._turn: list[int] = []
        """Rows, with the one that has gone longest without a map first."""
        self._cost_s = 0.0
        """Of one map lately, or 0 before the first."""

    def complete(
        self,
        pipeline: Pipeline,
        hop: Hop,
        deadline: Callable[[], float],
        meanwhile: Callable[[], None],
    ) -> list[Update]:
        """`deadline` is by `time.perf_counter`, and may move closer.

        `meanwhile` is called on this thread, again and again while it waits.
        """
        if len(self._turn) != len(hop.updates):
            self._turn = list(range(len(hop.updates)))
        size = min(max(1, int(_BLOCK_S / self._cost_s)), MAPS_PER_BLOCK) if self._cost_s else 1
        waiting = deque(self._turn[at : at + size] for at in range(0, len(self._turn), size))
        finished: dict[int, Update] = {}

        def work() -> None:
            while (began_s := time.perf_counter()) + size * self._cost_s < deadline():
                try:
                    rows = waiting.popleft()
                except IndexError:
                    return
                updates = pipeline.complete(hop, rows)
                finished.update({row: updates[row] for row in rows})
                each_s = (time.perf_counter() - began_s) / len(rows)
                self._cost_s += _COST_WEIGHT * (each_s - self._cost_s)

        _finish(self._start(work, len(waiting)), deadline, meanwhile)
        waiting.clear()
        mapped = finished.copy()
        if not mapped:
            self._cost_s *= _COST_DECAY
        self._turn.sort(key=mapped.__contains__)
        return [mapped.get(row, update) for row, update in enumerate(hop.updates)]

    def _start(self, work: Callable[[], None], n_blocks: int) -> list[Future[None]]:
        self._jobs = [job for job in self._jobs if not job.done()]
        n_free = self._n_threads - len(self._jobs)
        jobs = [self._pool.submit(work) for _ in range(min(n_free, n_blocks))]
        self._jobs += jobs
        return jobs


def _finish(
    jobs: list[Future[None]], deadline: Callable[[], float], meanwhile: Callable[[], None]
) -> None:
    while (left_s := deadline() - time.perf_counter()) > 0:
        if not wait(jobs, min(left_s, _RECHECK_S)).not_done:
            break
        meanwhile()
    for job in jobs:
        with suppress(TimeoutError):
            job.result(0)


class NewEvidenceMaps:
    """A map changes every half window at most, and reading one takes a millisecond."""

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
