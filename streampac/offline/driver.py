"""The one loop that takes stored samples through a pipeline, and the schedule that it follows.

A file's updates, a recorded run's and a summary differ only in their schedule: which samples go in,
what the pipeline is told on the way, and which windows are analysed.
"""

import logging
import math
import time
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass, field
from operator import itemgetter

import numpy as np

from streampac.experiment import save_new_baseline
from streampac.messages import Command, Meta, Update
from streampac.pipeline.hops import Hop
from streampac.pipeline.pipeline import Pipeline
from streampac.pipeline.windows import Window
from streampac.sources.files import Recording
from streampac.stream import Marker

log = logging.getLogger(__name__)

_CHUNK_SAMPLES = 4096
_QUIET_S = 2.0
_LONGEST_SILENCE_S = 60.0


@dataclass(frozen=True)
class Cue:
    """Something that the pipeline is told: a marker, a command or, with neither, a stimulus."""

    t: float
    what: Marker | Command | None = None
    seq: int | None = None
    """The first hop that a monitor had it for. Without one, it comes in time for its samples."""


@dataclass(frozen=True)
class Schedule:
    """By default every hop is analysed, with a map for every channel."""

    parts: Sequence[Recording]
    """The pipeline is interrupted between one and the next."""
    cues: Sequence[Cue] = ()
    skips: Callable[[Window], bool] = lambda _: False
    mapped: Mapping[int, Collection[str]] = field(default_factory=dict)
    """By `seq`, for the hops in which only some channels get a map."""
    reconnects: Collection[int] = ()
    """The indices of the parts before which the source was connected afresh."""
    to_last_sample: bool = False
    """Whether one more window ends where each part does."""


@dataclass(frozen=True)
class Step:
    """One hop's updates, and how far through the recording it lies."""

    meta: Meta
    updates: list[Update]
    share_done: float


def drive(
    pipeline: Pipeline, schedule: Schedule, pool: Executor | None, *, maps: bool
) -> Iterator[tuple[Hop, Step]]:
    """Analyse the schedule's windows in order, and at the end save the feedback's baseline."""
    commands = _Waiting(cue for cue in schedule.cues if isinstance(cue.what, Command))
    stimuli = _Waiting(cue for cue in schedule.cues if not isinstance(cue.what, Command))
    n_samples, n_before = sum(part.n_samples for part in schedule.parts), 0
    for index, part in enumerate(schedule.parts):
        if index in schedule.reconnects or part.info != schedule.parts[max(index - 1, 0)].info:
            pipeline.reconnect(part.info)
        elif n_before:
            pipeline.interrupt()
        meta, first_seq = pipeline.meta(), pipeline.next_seq
        for window in _windows(pipeline, part, stimuli, to_last_sample=schedule.to_last_sample):
            if schedule.skips(window):
                continue
            commands.tell(pipeline, window.seq, window.t)
            hop = pipeline.assess(window, pool)
            names = schedule.mapped.get(window.seq, meta.channels)
            rows = [row for row, name in enumerate(meta.channels) if name in names]
            updates = pipeline.complete(hop, rows, pool) if maps else hop.updates
            n_done = n_before + pipeline.plan.window_end(window.seq - first_seq)
            yield hop, Step(meta, updates, n_done / n_samples)
        n_before += part.n_samples
    if warning := pipeline.rate_warning:
        log.warning("%s", warning)
    feedback = pipeline.plan.settings.feedback
    if feedback.target and pipeline.baseline is None:
        log.warning(
            "The recording ended before its baseline of %g s of valid data did. "
            "Use a shorter --baseline.",
            feedback.baseline,
        )
    save_new_baseline(pipeline)


class _Waiting:
    """Cues that have yet to fall due: by their hop if they have one, and otherwise by time."""

    def __init__(self, cues: Iterable[Cue]) -> None:
        listed = list(cues)
        by_hop = ((cue.seq, cue) for cue in listed if cue.seq is not None)
        by_time = ((cue.t, cue) for cue in listed if cue.seq is None)
        self._by_hop = deque(sorted(by_hop, key=itemgetter(0)))
        self._by_time = deque(sorted(by_time, key=itemgetter(0)))

    def tell(self, pipeline: Pipeline, seq: int, t: float) -> None:
        for queue, reached in ((self._by_hop, seq), (self._by_time, t)):
            while queue and queue[0][0] <= reached:
                _, cue = queue.popleft()
                if isinstance(cue.what, Command):
                    pipeline.command(cue.what)
                elif cue.what:
                    pipeline.mark(cue.what)
                else:
                    pipeline.blank(cue.t)


def _windows(
    pipeline: Pipeline, part: Recording, stimuli: _Waiting, *, to_last_sample: bool
) -> Iterator[Window]:
    """Each is cut once the pipeline knows of all that is blanked in it."""
    earliest_s, _ = pipeline.plan.settings.blank.span or (0.0, 0.0)
    n_left = part.n_samples
    for chunk in part.chunks(_CHUNK_SAMPLES):
        n_left -= chunk.times_s.size
        due_s = float(np.fmax.reduce(chunk.times_s)) - min(0, earliest_s)
        stimuli.tell(pipeline, pipeline.next_seq, due_s)
        for window in pipeline.push(chunk, is_last=not n_left):
            yield window
            stimuli.tell(pipeline, pipeline.next_seq, due_s)
    if to_last_sample and (last := pipeline.flush()):
        yield last


class Progress:
    """Says nothing about short work, and speaks less often the longer the work goes on."""

    def __init__(
        self, name: str, clock: Callable[[], float] = time.monotonic, *, is_quiet: bool = False
    ) -> None:
        self._name = name
        self._clock = clock
        self._started_s = clock()
        self._due_s = math.inf if is_quiet else _QUIET_S
        self._first: tuple[float, float] | None = None

    def reach(self, share: float) -> None:
        elapsed_s = self._clock() - self._started_s
        # The pace is taken from the first step on, as that one includes loading the kernels.
        first_s, first_share = self._first = self._first or (elapsed_s, share)
        if elapsed_s < self._due_s or not first_share < share < 1:
            return
        self._due_s = elapsed_s + min(max(_QUIET_S, elapsed_s / 3), _LONGEST_SILENCE_S)
        left_s = (elapsed_s - first_s) * (1 - share) / (share - first_share)
        log.info("%s: %d%%, about %.0f s left", self._name, 100 * share, left_s)


@contextmanager
def warnings_once() -> Iterator[None]:
    """Each pass over a recording would repeat them."""
    said: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        is_known = record.getMessage() in said
        said.add(record.getMessage())
        return not is_known

    names = list(logging.root.manager.loggerDict)
    loggers = [logging.getLogger(name) for name in names if name.startswith("streampac.")]
    for logger in loggers:
        logger.addFilter(is_new)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(is_new)
