"""Computes as many of a hop's maps as there is time for, taking the channels in turn."""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, Future, wait
from contextlib import suppress

from streampac.messages import Update
from streampac.pipeline.hops import Hop
from streampac.pipeline.pipeline import Pipeline

_RECHECK_S = 0.01
_COST_WEIGHT = 0.3
_COST_DECAY = 0.9
"""A map that has been too slow is tried again now and then, as the load may have passed."""


class MapScheduler:
    """A map that runs past its deadline is abandoned to its thread, and delays nothing."""

    def __init__(self, pool: Executor, n_threads: int) -> None:
        self._pool = pool
        self._n_threads = n_threads
        self._jobs: list[Future[None]] = []
        self._turn: list[int] = []
        """Rows, with the one that has gone longest without a map first."""
        self._cost_s = 0.0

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
        rows = deque(self._turn)
        finished: dict[int, Update] = {}

        def work() -> None:
            while (began_s := time.perf_counter()) + self._cost_s < deadline():
                try:
                    row = rows.popleft()
                except IndexError:
                    return
                finished[row] = pipeline.complete(hop, [row])[row]
                self._cost_s += _COST_WEIGHT * (time.perf_counter() - began_s - self._cost_s)

        _finish(self._start(work, len(rows)), deadline, meanwhile)
        rows.clear()
        mapped = finished.copy()
        if not mapped:
            self._cost_s *= _COST_DECAY
        self._turn.sort(key=mapped.__contains__)
        return [mapped.get(row, update) for row, update in enumerate(hop.updates)]

    def _start(self, work: Callable[[], None], n_rows: int) -> list[Future[None]]:
        self._jobs = [job for job in self._jobs if not job.done()]
        n_free = self._n_threads - len(self._jobs)
        jobs = [self._pool.submit(work) for _ in range(min(n_free, n_rows))]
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
