"""Computes as many of a hop's maps as there is time for, taking the channels in turn."""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, Future, wait
from contextlib import suppress

from streampac.messages import Update
from streampac.pipeline.hops import MAPS_PER_BLOCK, Hop
from streampac.pipeline.pipeline import Pipeline

_RECHECK_S = 0.01
_BLOCK_S = 0.01
"""Slow maps go in smaller blocks, so that little is lost when one is abandoned."""
_COST_WEIGHT = 0.3
_COST_DECAY = 0.9
"""A map that has been too slow is tried again now and then, as the load may have passed."""


class MapScheduler:
    """A block of maps that runs past its deadline is left to its thread, and delays nothing."""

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
