"""The format of a recorded run, a folder of raw samples and JSON that NumPy alone can read.

A run is read here, also one that is still being recorded or whose recorder was killed.
`sinks/recorder.py` writes it, and docs/recording.md describes it for users.
"""

import functools
import itertools
import logging
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, TypeAlias, TypeVar

import msgspec
import numpy as np
from msgspec.structs import asdict
from pydantic import ValidationError

from streampac.arrays import Floats
from streampac.errors import StreampacError
from streampac.messages import Command, Event, Feedback, Trigger, TriggerState, Update
from streampac.settings import Settings
from streampac.stream import TIMING, Chunk, StreamInfo

log = logging.getLogger(__name__)
_Line = TypeVar("_Line")

FORMAT = "streampac-run"
VERSION = 3
"""Versions 1 and 2 have no timing files, and their times are the stream's own timestamps. Version 1
has neither markers.jsonl nor triggers.jsonl."""
SAMPLE_TYPE = np.dtype("<f8")

HEADER = "run.json"
SEGMENTS = "segments.jsonl"
UPDATES = "updates.jsonl"
EVENTS = "events.jsonl"
COMMANDS = "commands.jsonl"
MARKERS = "markers.jsonl"
TRIGGERS = "triggers.jsonl"
BASELINE = "loaded-baseline.json"
SHAM = "sham.jsonl"

Cause: TypeAlias = Literal["connect", "stall", "loss"]


def samples_file(segment: int) -> str:
    return f"samples-{segment:03d}.f64"


def times_file(segment: int) -> str:
    return f"times-{segment:03d}.f64"


def timing_file(segment: int) -> str:
    """One record of `stream.TIMING` for each sample."""
    return f"timing-{segment:03d}.bin"


class Header(msgspec.Struct, frozen=True, kw_only=True):
    """Written once, before anything else."""

    format: str
    version: int
    streampac: str
    started: str
    """ISO 8601, with the time zone."""
    settings: dict[str, Any]


class SegmentHeader(msgspec.Struct, frozen=True, kw_only=True):
    """A stretch of samples that the pipeline took without interruption."""

    number: int = 0
    """From 1. It names the segment's files."""
    cause: Cause
    """What came before it: the source was connected, it stalled, or the recorder lost samples."""
    stream: str
    fs_hz: float
    labels: tuple[str, ...]
    auxiliary: tuple[str, ...]
    feedback_channel: str | None
    types: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    manufacturer: str = ""
    unix_offset_s: float | None = None
    """Added to a sample's time, it gives Unix time. Runs before version 3 lack it."""


class CommandTaken(Command, frozen=True, kw_only=True):
    """A command, and when it took effect."""

    seq: int
    """It came after every analysed hop below this one, and before all others."""


class TriggerStep(Trigger, frozen=True, kw_only=True):
    """A trigger has two: `decided`, and `sent` or `dropped`. They may come in either order."""

    state: TriggerState
    seq: int
    """The next hop. `[blank]` counts a trigger from that of its `decided` on."""


class MarkerTaken(msgspec.Struct, frozen=True, kw_only=True):
    """A marker, and when it arrived: `[blank]` counts it from hop `seq` on."""

    t: float
    text: str
    seq: int


def is_run(path: Path) -> bool:
    """Whether this is a run's folder, or the run.json in it."""
    return (_folder(path) / HEADER).is_file()


class Segment(SegmentHeader, frozen=True, kw_only=True, dict=True):
    """A segment of a run on disk, whose samples can be read."""

    folder: Path
    has_timing: bool
    """From version 3 on, its chunks have been through the timebase."""

    @cached_property
    def info(self) -> StreamInfo:
        return StreamInfo(
            self.stream,
            self.fs_hz,
            self.labels,
            frozenset(self.auxiliary),
            types=self.types,
            units=self.units,
            manufacturer=self.manufacturer,
        )

    @cached_property
    def n_samples(self) -> int:
        """As many as all of its files hold whole."""
        sample_bytes = {
            samples_file(self.number): SAMPLE_TYPE.itemsize * max(len(self.labels), 1),
            times_file(self.number): SAMPLE_TYPE.itemsize,
        }
        if self.has_timing:
            sample_bytes[timing_file(self.number)] = TIMING.itemsize
        files = ((self.folder / name, size) for name, size in sample_bytes.items())
        return min(file.stat().st_size // size if file.exists() else 0 for file, size in files)

    def read(self, start: int, stop: int) -> Chunk:
        """These samples, bit for bit as they were received, with their LSL times."""
        samples = self._rows(samples_file(self.number), start, stop, len(self.labels))
        times_s = self._rows(times_file(self.number), start, stop, 1)
        timing = None
        if self.has_timing:
            file = self.folder / timing_file(self.number)
            timing = np.fromfile(file, TIMING, stop - start, offset=start * TIMING.itemsize)
        return Chunk(np.ascontiguousarray(samples.T), times_s.ravel(), timing)

    def chunks(self, max_samples: int) -> Iterator[Chunk]:
        for start in range(0, self.n_samples, max_samples):
            yield self.read(start, min(start + max_samples, self.n_samples))

    def _rows(self, name: str, start: int, stop: int, width: int) -> Floats:
        offset = start * width * SAMPLE_TYPE.itemsize
        count = (stop - start) * width
        values = np.fromfile(self.folder / name, SAMPLE_TYPE, count, offset=offset)
        return np.asarray(values, np.float64).reshape(-1, width)


class _HopOfChannel(msgspec.Struct):
    seq: int
    channel: str
    mapped: bool = True


class Run:
    """A recorded run.

    To reproduce its updates, give a pipeline `settings` and each of `segments` in turn, with
    `reconnect` or `interrupt` between them as their `cause` says. Assess only the hops in
    `hops()`, each after the `commands()` whose `seq` it has reached.
    """

    def __init__(self, path: Path) -> None:
        self.folder = _folder(path)
        self.header = _read_header(self.folder)

    @cached_property
    def settings(self) -> Settings:
        """As recorded, but for reading its own copies of baseline and sham, and writing nothing."""
        stored = self.header.settings
        feedback = {**stored.get("feedback", {}), "save_baseline": None}
        for key, copy in (("load_baseline", BASELINE), ("sham", SHAM)):
            if feedback.get(key):
                feedback[key] = self.folder / copy
        try:
            return Settings.model_validate({**stored, "feedback": feedback, "record": None})
        except ValidationError as error:
            where = ".".join(map(str, error.errors()[0]["loc"]))
            raise StreampacError(
                f"The setting {where!r} in {self.folder / HEADER} is not understood. "
                f"The run was recorded by streampac {self.header.streampac}; use that or later."
            ) from None

    @cached_property
    def segments(self) -> tuple[Segment, ...]:
        """In order, without those that hold no sample."""
        segments = (
            Segment(**asdict(header), folder=self.folder, has_timing=self.header.version >= 3)
            for header in _read_lines(self.folder / SEGMENTS, SegmentHeader)
        )
        return tuple(segment for segment in segments if segment.n_samples)

    def updates(self) -> Iterator[Update]:
        return _read_lines(self.folder / UPDATES, Update)

    def events(self) -> Iterator[Event]:
        return _read_lines(self.folder / EVENTS, Event)

    def commands(self) -> Iterator[CommandTaken]:
        return _read_lines(self.folder / COMMANDS, CommandTaken)

    def taken_markers(self) -> Iterator[MarkerTaken]:
        return _read_lines(self.folder / MARKERS, MarkerTaken)

    def triggers(self) -> Iterator[TriggerStep]:
        return _read_lines(self.folder / TRIGGERS, TriggerStep)

    def hops(self) -> dict[int, frozenset[str]]:
        """By `seq`, each hop that was analysed, with the channels that were given a map."""
        mapped: dict[int, frozenset[str]] = {}
        distinct: dict[frozenset[str], frozenset[str]] = {}
        lines = _read_lines(self.folder / UPDATES, _HopOfChannel)
        for seq, hop in itertools.groupby(lines, lambda line: line.seq):
            channels = frozenset(line.channel for line in hop if line.mapped)
            mapped[seq] = distinct.setdefault(channels, channels)
        return mapped


def _read_lines(file: Path, kind: type[_Line]) -> Iterator[_Line]:
    """A JSON Lines file. A missing one is empty, and a line that was cut short is left out."""
    if not file.exists():
        return
    decode = msgspec.json.Decoder(kind).decode
    with file.open("rb") as lines:
        for number, line in enumerate(lines, 1):
            try:
                yield decode(line)
            except (msgspec.DecodeError, UnicodeError) as error:
                if line.endswith(b"\n"):
                    log.warning("Line %d of %s is damaged and left out: %s.", number, file, error)


def _folder(path: Path) -> Path:
    path = Path(path)
    return path.parent if path.name == HEADER else path


class _Version(msgspec.Struct):
    format: str
    version: int


def _read_header(folder: Path) -> Header:
    file = folder / HEADER
    try:
        text = file.read_bytes()
        stated = msgspec.json.decode(text, type=_Version)
        if stated.format != FORMAT:
            raise msgspec.DecodeError(f"its format is {stated.format!r}")
        if stated.version <= VERSION:
            return msgspec.json.decode(text, type=Header)
    except (OSError, msgspec.DecodeError, UnicodeError) as error:
        reason = error.strerror if isinstance(error, OSError) else error
        raise StreampacError(
            f"{folder} is not a recorded run ({HEADER}: {reason}). "
            "Give a folder that --record made."
        ) from None
    raise StreampacError(
        f"{folder} is a run of format version {stated.version}, and this streampac reads up to "
        f"version {VERSION}. Upgrade streampac."
    )


class _Delivered(msgspec.Struct):
    seq: int
    channel: str
    feedback: Feedback | None = None


def load_sham(path: Path, hop_s: float) -> list[Feedback]:
    """What that run's participant was shown, by `seq`. A skipped hop holds the value before it.

    `path` is the run's folder, or the copy of its feed that a sham run keeps. The first check,
    the pipeline and the recorder all ask for it, and it is read once unless it has changed.
    """
    try:
        file = (path if path.name == SHAM else Run(path).folder / UPDATES).stat()
        state = (file.st_dev, file.st_ino, file.st_size, file.st_mtime_ns)
    except OSError:
        state = None
    return list(_read_sham(path, hop_s, state))


@functools.lru_cache(maxsize=1)
def _read_sham(path: Path, hop_s: float, _state: tuple[int, ...] | None) -> list[Feedback]:
    is_copy = path.name == SHAM
    feed = list(_read_lines(path, Feedback)) if is_copy else _delivered(Run(path), hop_s)
    if not feed:
        raise StreampacError(
            f"{path} holds no feedback to replay. For a sham run, give a run that was recorded "
            "with --feedback."
        )
    return feed


def _delivered(run: Run, hop_s: float) -> list[Feedback]:
    if run.settings.hop != hop_s:
        raise StreampacError(
            f"The sham run {run.folder} would play at the wrong speed, as it was recorded with "
            f"another hop. Use --hop {run.settings.hop:g}."
        )
    channels = {segment.feedback_channel for segment in run.segments}
    feed: list[Feedback] = []
    for update in _read_lines(run.folder / UPDATES, _Delivered):
        if update.feedback and update.channel in channels and update.seq >= len(feed):
            held = feed[-1] if feed else update.feedback
            feed += [held] * (update.seq - len(feed)) + [update.feedback]
    return feed
