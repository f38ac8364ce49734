"""One stored recording through the pipeline, a hop at a time."""

import logging
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path

from streampac.errors import StreampacError
from streampac.experiment import make_pipeline, save_new_baseline
from streampac.messages import Meta, Update
from streampac.offline.markers import MarkerFeed, check_markers
from streampac.offline.rerun import Rerun
from streampac.pipeline.montage.derivations import needed_labels
from streampac.pipeline.pipeline import Pipeline
from streampac.settings import Settings
from streampac.sources.files import Recording, open_recording
from streampac.stored.runs import Run, is_run

log = logging.getLogger(__name__)

CHUNK_SAMPLES = 4096


@dataclass(frozen=True)
class Step:
    """One hop's updates, and how far through the recording it lies."""

    meta: Meta
    updates: list[Update]
    share_done: float


def analyze_path(path: Path, settings: Settings, pool: Executor | None = None) -> Iterator[Step]:
    """A recorded run is analysed as it was live, but for the settings that were given."""
    return _run_steps(path, settings, pool) if is_run(path) else _file_steps(path, settings, pool)


def open_for(path: Path, settings: Settings) -> Recording:
    """The part of a file that the settings ask for."""
    labels = needed_labels(settings)
    return open_recording(path, fs_hz=settings.fs, select=settings.select, channels=labels)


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


def _file_steps(path: Path, settings: Settings, pool: Executor | None) -> Iterator[Step]:
    with open_for(path, settings) as recording:
        check_length(path.name, recording.n_samples, recording.info.fs_hz, settings)
        pipeline = make_pipeline(settings, recording.info, recording.n_samples)
        meta = pipeline.meta()
        length_s = recording.n_samples / meta.fs_hz
        markers = recording.markers if settings.blank.markers else ()
        check_markers(markers, settings)
        feed = MarkerFeed(markers)
        for chunk in recording.chunks(CHUNK_SAMPLES):
            feed.before(chunk, pipeline)
            for window in pipeline.push(chunk):
                updates = pipeline.complete(pipeline.assess(window, pool), pool=pool)
                yield Step(meta, updates, (meta.window_s + window.seq * meta.hop_s) / length_s)
    _finish(pipeline)


def _run_steps(path: Path, given: Settings, pool: Executor | None) -> Iterator[Step]:
    rerun = Rerun(Run(path), given)
    if not rerun.segments:
        raise StreampacError(f"The run {path} holds no samples. It ended before any arrived.")
    longest = max(rerun.segments, key=lambda segment: segment.n_samples / segment.info.fs_hz)
    fs_hz = rerun.settings.fs or longest.info.fs_hz
    check_length(str(path), longest.n_samples, fs_hz, rerun.settings)
    pipeline = make_pipeline(rerun.settings, rerun.segments[0].info, longest.n_samples)
    check_markers(rerun.markers, rerun.settings)
    n_samples, n_done = sum(segment.n_samples for segment in rerun.segments), 0
    for segment in rerun.segments:
        rerun.enter(segment, pipeline)
        meta = pipeline.meta()
        for chunk in segment.chunks(CHUNK_SAMPLES):
            n_done += chunk.times_s.size
            for window in rerun.windows(chunk, pipeline):
                if updates := rerun.analyze(window, pipeline, pool):
                    yield Step(meta, updates, n_done / n_samples)
    _finish(pipeline)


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
