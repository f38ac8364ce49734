"""The one loop that takes stored samples through a pipeline, and the schedule that it follows.

A file's updates, a recorded run's and a summary differ only in their schedule: which samples go in,
what the pipeline is told on the way, and which windows are analysed. `Input` has a file's schedule.
"""

import functools
import logging
import math
import os
import time
from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from itertools import pairwise
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from streampac.build_pipeline import make_pipeline, save_new_baseline
from streampac.errors import StreampacError
from streampac.messages import Command, Meta, Update
from streampac.pipeline.hops import Hop
from streampac.pipeline.pipeline import Pipeline
from streampac.pipeline.windows import Window
from streampac.settings import Settings
from streampac.sources.files import Recording
from streampac.stream import Marker

log = logging.getLogger(__name__)

_CHUNK_SAMPLES = 4096
_SHORTEST_CUT_S = 1.0
"""A shorter gap does not divide a recording. It is a hole in a window, which is bridged."""
_FIRST_PROGRESS_S, _LONGEST_SILENCE_S = 2.0, 60.0


@dataclass(frozen=True)
class Cue:
    """Something that the pipeline is told: a marker, a command or, with neither, a stimulus."""

    t: float
    what: Marker | Command | None = None
    seq: int | None = None
    """The hop from which it counted in a live run. Without one, it falls due by its time."""


@dataclass(frozen=True)
class Schedule:
    """What `drive` does. By default every hop is analysed, with a map for every channel."""

    parts: Sequence[Recording]
    """The pipeline is interrupted between one and the next."""
    cues: Sequence[Cue] = ()
    skips: Callable[[Window], bool] = lambda _: False
    mapped: Mapping[int, Collection[str]] = field(default_factory=dict)
    """The channels that get a map, by the hop's `seq`. In any other hop they all do."""
    reconnects: Collection[int] = ()
    """The indices of the parts before which the source was connected afresh."""
    to_last_sample: bool = False
    """Whether one more window ends where each part does."""


class Step(NamedTuple):
    """One hop's updates, and how far through the recording it lies."""

    meta: Meta
    updates: list[Update]
    share_done: float


def drive(
    pipeline: Pipeline, schedule: Schedule, pool: Executor | None, *, maps: bool
) -> Iterator[tuple[Hop, Step]]:
    """Analyse the schedule's windows in order, and at the end save the feedback's baseline."""
    commands = _PendingCues([cue for cue in schedule.cues if isinstance(cue.what, Command)])
    stimuli = _PendingCues([cue for cue in schedule.cues if not isinstance(cue.what, Command)])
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
            rows = None
            if (names := schedule.mapped.get(window.seq)) is not None:
                rows = [row for row, name in enumerate(meta.channels) if name in names]
            updates = pipeline.complete(hop, rows, pool) if maps else hop.updates
            n_done = n_before + pipeline.plan.window_end(window.seq - first_seq)
            yield hop, Step(meta, updates, n_done / n_samples)
        n_before += part.n_samples
    if warning := pipeline.timebase.rate_warning:
        log.warning("%s", warning)
    feedback = pipeline.plan.settings.feedback
    if feedback.target and pipeline.baseline is None:
        log.warning(
            "The recording ended before its baseline of %g s of valid data did. "
            "Use a shorter --baseline.",
            feedback.baseline,
        )
    save_new_baseline(pipeline)


class _PendingCues:
    """Cues that have yet to fall due: by their hop if they have one, and otherwise by time."""

    def __init__(self, cues: Sequence[Cue]) -> None:
        by_hop = ((cue.seq, cue) for cue in cues if cue.seq is not None)
        by_time = ((cue.t, cue) for cue in cues if cue.seq is None)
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
    pipeline: Pipeline, part: Recording, stimuli: _PendingCues, *, to_last_sample: bool
) -> Iterator[Window]:
    """Before each window is cut, the pipeline is told of every stimulus that reaches into it."""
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


class Input:
    """A file or an array, analysed at every hop as by a monitor that never falls behind."""

    stimuli_s: Sequence[float] = ()
    """The times of our own stimuli that were really given. Only a run knows of any."""
    is_read_back = False
    """Whether the updates are a run's recorded ones, and not computed."""
    note: str | None = None
    """For a run from another release, a sentence on where its results come from."""

    def __init__(self, name: str, recording: Recording, settings: Settings) -> None:
        self.name, self.recording, self.settings = name, recording, settings

    @property
    def markers(self) -> Sequence[Marker]:
        return self.recording.markers

    @property
    def extent_s(self) -> tuple[float, float]:
        """The times of the first and the last sample."""
        return self.recording.time_s(0), self.recording.time_s(self.recording.n_samples - 1)

    def steps(self, pool: Executor | None = None, *, maps: bool = True) -> Iterator[Step]:
        """The updates, a hop at a time."""
        recording, settings = self.recording, self.settings
        check_length(self.name, recording.n_samples, recording.info.fs_hz, settings)
        pipeline = make_pipeline(settings, recording.info, recording.n_samples)
        plan, stretches = pipeline.plan, find_stretches(recording)
        if (longest := max(map(len, stretches))) < plan.window_samples:
            log.warning(
                "Its %d trials or stretches last %.3g s at most, so every window of %g s spans a "
                "gap. Use a --window no longer than they are, or --summary, which fits itself to "
                "them.",
                len(stretches),
                longest / plan.fs_hz,
                plan.window_s,
            )
        schedule = Schedule([recording], blanked_markers(recording, settings))
        yield from (step for _, step in drive(pipeline, schedule, pool, maps=maps))


def blanked_markers(recording: Recording, settings: Settings) -> list[Cue]:
    """Finding markers may take a pass over the file, so they are sought only if any are wanted."""
    texts = settings.blank.markers
    return [Cue(m.t, m) for m in (recording.markers if texts else ()) if m.text in texts]


def find_stretches(recording: Recording) -> list[range]:
    """Find the trials, blocks or stretches between long gaps by bisection, which reads little."""

    @functools.cache
    def lost_s(sample: int) -> float:
        return recording.time_s(sample) - sample / recording.info.fs_hz

    cuts, spans = [], [(0, recording.n_samples - 1)]
    while spans:
        first, last = spans.pop()
        if not abs(lost_s(last) - lost_s(first)) >= _SHORTEST_CUT_S:
            continue
        if last - first == 1:
            cuts.append(last)
        else:
            spans += [(first, (first + last) // 2), ((first + last) // 2, last)]
    return [range(*edges) for edges in pairwise([0, *sorted(cuts), recording.n_samples])]


def check_length(name: str, n_samples: int, fs_hz: float, settings: Settings) -> None:
    """Refuse a recording that holds no whole window."""
    length_s = n_samples / fs_hz
    if settings.window == "all" or n_samples >= round(settings.window * fs_hz):
        return
    remedy = "Use --window all or a shorter --window" if length_s >= 1 else "Record for longer"
    raise StreampacError(
        f"{name} is too short: {length_s:g} s ({n_samples} samples at {fs_hz:g} Hz), and one "
        f"window is {settings.window:g} s. {remedy}, or check --fs."
    )


class Progress:
    """Logs how far the work has come: not at all if it is short, and less often as it goes on."""

    def __init__(self, name: str, *, is_quiet: bool = False) -> None:
        self._name = name
        self._started_s = time.monotonic()
        self._due_s = math.inf if is_quiet else _FIRST_PROGRESS_S
        self._first: tuple[float, float] | None = None

    def reach(self, share: float) -> None:
        elapsed_s = time.monotonic() - self._started_s
        # The pace is taken from the first step on, as that one includes loading the kernels.
        first_s, first_share = self._first = self._first or (elapsed_s, share)
        if elapsed_s < self._due_s or not first_share < share < 1:
            return
        self._due_s = elapsed_s + min(max(_FIRST_PROGRESS_S, elapsed_s / 3), _LONGEST_SILENCE_S)
        left_s = (elapsed_s - first_s) * (1 - share) / (share - first_share)
        log.info("%s: %d%%, about %.0f s left", self._name, 100 * share, left_s)


@contextmanager
def several_passes() -> Iterator[Executor]:
    """A pool of threads for the passes over one recording. A message is logged only once in all."""
    said: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        is_known = record.getMessage() in said
        said.add(record.getMessage())
        return not is_known

    with ExitStack() as stack:
        for name in list(logging.root.manager.loggerDict):
            if name.startswith("streampac."):
                logging.getLogger(name).addFilter(is_new)
                stack.callback(logging.getLogger(name).removeFilter, is_new)
        yield stack.enter_context(ThreadPoolExecutor(os.cpu_count()))
