"""What `analyze` works on: a file or an array, with the settings to analyse it by."""

import functools
import logging
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from itertools import pairwise
from pathlib import Path

from streampac.errors import StreampacError
from streampac.experiment import make_pipeline
from streampac.offline.driver import Cue, Schedule, Step, drive
from streampac.pipeline.montage import needed_labels
from streampac.settings import Settings
from streampac.sources.files import Recording, open_as_set
from streampac.stream import Marker

log = logging.getLogger(__name__)

_SHORTEST_CUT_S = 1.0
"""A shorter gap is a fault within a window, which is fitted around."""


class Input:
    """A recording that is analysed at every hop, as by a monitor that never falls behind."""

    stimuli_s: Sequence[float] = ()
    """The times of our own stimuli that were really given. Only a run knows of any."""
    is_read_back = False
    """Whether the updates are a run's recorded ones, and not computed."""
    note: str | None = None
    """What the results rest on, for a run from another release."""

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
        plan, pieces = pipeline.plan, find_pieces(recording)
        if (longest := max(map(len, pieces))) < plan.window_samples:
            log.warning(
                "Its %d trials or stretches last %.3g s at most, so every window of %g s spans a "
                "gap. Use a --window no longer than they are, or --summary, which fits itself to "
                "them.",
                len(pieces),
                longest / plan.fs_hz,
                plan.window_s,
            )
        schedule = Schedule([recording], blanked_markers(recording, settings))
        yield from (step for _, step in drive(pipeline, schedule, pool, maps=maps))


def open_for(path: Path, settings: Settings) -> Recording:
    """The part of a file that the settings ask for."""
    return open_as_set(path, settings, needed_labels(settings))


def blanked_markers(recording: Recording, settings: Settings) -> list[Cue]:
    """Finding markers may take a pass over the file, so they are sought only if any are wanted."""
    texts = settings.blank.markers
    return [Cue(m.t, m) for m in (recording.markers if texts else ()) if m.text in texts]


def find_pieces(recording: Recording) -> list[range]:
    """The samples between cuts: trials, blocks, or the two sides of a long gap.

    They are found by bisection, which reads little.
    """

    @functools.cache
    def lateness_s(sample: int) -> float:
        return recording.time_s(sample) - sample / recording.info.fs_hz

    cuts, spans = [], [(0, recording.n_samples - 1)]
    while spans:
        first, last = spans.pop()
        if not abs(lateness_s(last) - lateness_s(first)) >= _SHORTEST_CUT_S:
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
