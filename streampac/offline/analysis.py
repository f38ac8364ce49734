"""One stored recording through the pipeline, a hop at a time."""

import itertools
import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TypeAlias

import msgspec
import numpy as np

from streampac.errors import StreampacError
from streampac.experiment import make_pipeline, save_new_baseline
from streampac.messages import Meta, Update
from streampac.offline.markers import MarkerFeed
from streampac.offline.pieces import find_pieces
from streampac.offline.rerun import Rerun
from streampac.pipeline.montage.derivations import needed_labels
from streampac.pipeline.pipeline import Pipeline
from streampac.pipeline.windows.timing import HISTORY_S
from streampac.settings import Plan, Settings
from streampac.sources.files import Recording, open_as_set
from streampac.stored.runs import Run, is_run
from streampac.stream import Marker
from streampac.text import printable
from streampac.version import __version__

log = logging.getLogger(__name__)

CHUNK_SAMPLES = 4096


@dataclass(frozen=True)
class Step:
    """One hop's updates, and how far through the recording it lies."""

    meta: Meta
    updates: list[Update]
    share_done: float


class Signal:
    """A recording, and the settings to analyse it with."""

    def __init__(self, name: str, recording: Recording, settings: Settings) -> None:
        self._name = name
        self.recording = recording
        self.settings = settings
        self.stimuli_s: Sequence[float] = ()
        """Our own, that were really given. Only a recorded run knows of any."""
        self.note: str | None = None

    def steps(self, pool: Executor | None = None, *, maps: bool = True) -> Iterator[Step]:
        recording, settings = self.recording, self.settings
        _check_length(self._name, recording.n_samples, recording.info.fs_hz, settings)
        pipeline = make_pipeline(settings, recording.info, recording.n_samples)
        _check_trials(recording, pipeline.plan)
        meta = pipeline.meta()
        length_s = recording.n_samples / meta.fs_hz
        feed = MarkerFeed(recording.markers if settings.blank.markers else ())
        for chunk in recording.chunks(CHUNK_SAMPLES):
            feed.before(chunk, pipeline)
            for window in pipeline.push(chunk):
                hop = pipeline.assess(window, pool)
                updates = pipeline.complete(hop, pool=pool) if maps else hop.updates
                yield Step(meta, updates, (meta.window_s + window.seq * meta.hop_s) / length_s)
        _finish(pipeline)

    @property
    def markers(self) -> Sequence[Marker]:
        return self.recording.markers


class RecordedRun:
    """Analysed as it was live, but for the settings that were given."""

    def __init__(self, path: Path, given: Settings) -> None:
        self._path = path
        self._run = Run(path)
        self._rerun = Rerun(self._run, given)
        self.settings = self._rerun.settings
        self.stimuli_s = self._rerun.stimuli_s
        if not self._rerun.segments:
            raise StreampacError(f"The run {path} holds no samples. It ended before any arrived.")
        release = self._run.header.streampac
        self._is_read_back = release != __version__ and not given.model_fields_set
        self.note: str | None = None
        """What the results rest on, where that is not plain."""
        if self._is_read_back:
            self.note = (
                f"This run was recorded by streampac {printable(release)}. Its updates, window by "
                "window, are the recorded ones, read from the file. A summary or evidence map is "
                f"computed from its samples under today's rules ({__version__}). Give any "
                "setting to have the updates computed that way too."
            )
        elif release != __version__:
            self.note = (
                f"This run was recorded by streampac {printable(release)}. As a setting was given, "
                f"it is analysed under today's rules ({__version__}), so its updates and rewards "
                "may differ from the recorded ones. Give no setting to have those."
            )

    @cached_property
    def recording(self) -> Recording:
        """If the source came back with another rate or other channels, the longest such part."""
        lengths_s: defaultdict[object, float] = defaultdict(float)
        for each in self._rerun.segments:
            lengths_s[each.info.fs_hz, each.info.labels] += each.n_samples / each.info.fs_hz
        part = self.settings.select or str(1 + np.argmax(list(lengths_s.values())))
        if len(lengths_s) > 1:
            log.warning(
                "The run changes its rate or channels. Only part %s of %d is summed up: choose "
                "another with --select.",
                printable(part),
                len(lengths_s),
            )
        return open_as_set(self._path, self.settings.model_copy(update={"select": part}), ())

    def steps(self, pool: Executor | None = None, *, maps: bool = True) -> Iterator[Step]:
        return self._read_back() if self._is_read_back else self._computed(pool, maps)

    def _read_back(self) -> Iterator[Step]:
        run, longest = self._run, max(self._run.segments, key=lambda each: each.n_samples)
        meta = make_pipeline(self.settings, longest.info, longest.n_samples).meta()
        meta = msgspec.structs.replace(meta, version=run.header.streampac)
        n_hops = len(run.hops())
        if not n_hops:
            raise StreampacError(
                f"The run {self._path} holds no updates. To analyse its samples, give a setting, "
                "such as a shorter --window."
            )
        hops = itertools.groupby(run.updates(), lambda update: update.seq)
        for number, (_, updates) in enumerate(hops, 1):
            yield Step(meta, list(updates), number / n_hops)

    def _computed(self, pool: Executor | None, maps: bool) -> Iterator[Step]:
        rerun = self._rerun
        longest = max(rerun.segments, key=lambda segment: segment.n_samples / segment.info.fs_hz)
        fs_hz = rerun.settings.fs or longest.info.fs_hz
        _check_length(str(self._path), longest.n_samples, fs_hz, rerun.settings)
        pipeline = make_pipeline(rerun.settings, rerun.segments[0].info, longest.n_samples)
        n_samples, n_done = sum(segment.n_samples for segment in rerun.segments), 0
        for segment in rerun.segments:
            rerun.enter(segment, pipeline)
            meta = pipeline.meta()
            for chunk in segment.chunks(CHUNK_SAMPLES):
                n_done += chunk.times_s.size
                for window in rerun.windows(chunk, pipeline):
                    if updates := rerun.analyze(window, pipeline, pool, maps=maps):
                        yield Step(meta, updates, n_done / n_samples)
        _finish(pipeline)

    @property
    def markers(self) -> Sequence[Marker]:
        return self._rerun.markers


Input: TypeAlias = Signal | RecordedRun


@contextmanager
def open_input(path: Path, settings: Settings) -> Iterator[Input]:
    if is_run(path):
        run = RecordedRun(path, settings)
        if run.note:
            log.warning("%s", run.note)
        yield run
    else:
        with open_for(path, settings) as recording:
            yield Signal(path.name, recording, settings)


def analyze_path(path: Path, settings: Settings, pool: Executor | None = None) -> Iterator[Step]:
    with open_input(path, settings) as source:
        yield from source.steps(pool)


def open_for(path: Path, settings: Settings) -> Recording:
    """The part of a file that the settings ask for."""
    return open_as_set(path, settings, needed_labels(settings))


def check_source(recording: Recording, settings: Settings) -> None:
    """Say what `steps` would: which channels are left out, and whether the rate is wrong."""
    pipeline = make_pipeline(settings, recording.info, recording.n_samples)
    end = min(recording.n_samples, round(HISTORY_S * recording.info.fs_hz))
    for chunk in replace(recording, n_samples=end).chunks(CHUNK_SAMPLES):
        list(pipeline.push(chunk, newest_only=True))
    if warning := pipeline.rate_warning:
        log.warning("%s", warning)


def _check_length(name: str, n_samples: int, fs_hz: float, settings: Settings) -> None:
    """Refuse a recording that holds no whole window."""
    length_s = n_samples / fs_hz
    if settings.window == "all" or n_samples >= round(settings.window * fs_hz):
        return
    remedy = "Use --window all or a shorter --window" if length_s >= 1 else "Record for longer"
    raise StreampacError(
        f"{name} is too short: {length_s:g} s ({n_samples} samples at {fs_hz:g} Hz), and one "
        f"window is {settings.window:g} s. {remedy}, or check --fs."
    )


def _check_trials(recording: Recording, plan: Plan) -> None:
    pieces = find_pieces(recording)
    if (longest := max(map(len, pieces))) < plan.window_samples:
        log.warning(
            "Its %d trials or stretches last %.3g s at most, so every window of %g s spans a gap. "
            "Use a --window no longer than they are, or --summary, which fits itself to them.",
            len(pieces),
            longest / plan.fs_hz,
            plan.window_s,
        )


def _finish(pipeline: Pipeline) -> None:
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
