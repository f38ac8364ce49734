"""Reading a run, also one that is still being recorded or whose recorder was killed."""

import itertools
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TypeVar

import msgspec
import numpy as np
from pydantic import ValidationError

from streampac.arrays import Floats
from streampac.errors import StreampacError
from streampac.messages import Event, Update
from streampac.settings import Settings
from streampac.stored.runs import layout
from streampac.stream import TIMING, Chunk, StreamInfo

log = logging.getLogger(__name__)
_Line = TypeVar("_Line")


def is_run(path: Path) -> bool:
    """Whether this is a run's folder, or the run.json in it."""
    return (_folder(path) / layout.HEADER).is_file()


@dataclass(frozen=True)
class Segment:
    """A stretch of samples that the pipeline took without interruption."""

    number: int
    cause: layout.Cause
    """Before it, the pipeline was reconnected (`connect`) or interrupted (`stall`), or went on
    while the recorder lost samples (`loss`)."""
    info: StreamInfo
    feedback_channel: str | None
    n_samples: int
    folder: Path
    has_timing: bool
    """From version 3 on, its chunks have been through the timebase."""
    unix_offset_s: float | None
    """Added to a sample's time, it gives Unix time. Runs before version 3 lack it."""

    def read(self, start: int, stop: int) -> Chunk:
        """These samples, bit for bit as they were received, with their LSL times."""
        samples = self._rows(layout.samples_file(self.number), start, stop, len(self.info.labels))
        times_s = self._rows(layout.times_file(self.number), start, stop, 1)
        timing = None
        if self.has_timing:
            file = self.folder / layout.timing_file(self.number)
            timing = np.fromfile(file, TIMING, stop - start, offset=start * TIMING.itemsize)
        return Chunk(np.ascontiguousarray(samples.T), times_s.ravel(), timing)

    def chunks(self, max_samples: int) -> Iterator[Chunk]:
        for start in range(0, self.n_samples, max_samples):
            yield self.read(start, min(start + max_samples, self.n_samples))

    def _rows(self, name: str, start: int, stop: int, width: int) -> Floats:
        offset = start * width * layout.SAMPLE_TYPE.itemsize
        count = (stop - start) * width
        values = np.fromfile(self.folder / name, layout.SAMPLE_TYPE, count, offset=offset)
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
        for key, copy in (("load_baseline", layout.BASELINE), ("sham", layout.SHAM)):
            if feedback.get(key):
                feedback[key] = self.folder / copy
        try:
            return Settings.model_validate({**stored, "feedback": feedback, "record": None})
        except ValidationError as error:
            where = ".".join(map(str, error.errors()[0]["loc"]))
            raise StreampacError(
                f"The setting {where!r} in {self.folder / layout.HEADER} is not understood. "
                f"The run was recorded by streampac {self.header.streampac}; use that or later."
            ) from None

    @cached_property
    def segments(self) -> tuple[Segment, ...]:
        """In order, without those that hold no sample."""
        headers = read_lines(self.folder / layout.SEGMENTS, layout.SegmentHeader)
        return tuple(segment for segment in map(self._segment, headers) if segment.n_samples)

    def updates(self) -> Iterator[Update]:
        return read_lines(self.folder / layout.UPDATES, Update)

    def events(self) -> Iterator[Event]:
        return read_lines(self.folder / layout.EVENTS, Event)

    def commands(self) -> Iterator[layout.CommandTaken]:
        return read_lines(self.folder / layout.COMMANDS, layout.CommandTaken)

    def taken_markers(self) -> Iterator[layout.MarkerTaken]:
        return read_lines(self.folder / layout.MARKERS, layout.MarkerTaken)

    def triggers(self) -> Iterator[layout.TriggerStep]:
        return read_lines(self.folder / layout.TRIGGERS, layout.TriggerStep)

    def hops(self) -> dict[int, frozenset[str]]:
        """By `seq`, each hop that was analysed, with the channels that were given a map."""
        mapped: dict[int, frozenset[str]] = {}
        distinct: dict[frozenset[str], frozenset[str]] = {}
        lines = read_lines(self.folder / layout.UPDATES, _HopOfChannel)
        for seq, hop in itertools.groupby(lines, lambda line: line.seq):
            channels = frozenset(line.channel for line in hop if line.mapped)
            mapped[seq] = distinct.setdefault(channels, channels)
        return mapped

    def _segment(self, header: layout.SegmentHeader) -> Segment:
        info = StreamInfo(
            *(header.stream, header.fs_hz, header.labels, frozenset(header.auxiliary)),
            types=header.types,
            units=header.units,
            manufacturer=header.manufacturer,
        )
        has_timing, value_bytes = self.header.version >= 3, layout.SAMPLE_TYPE.itemsize
        counts = [
            self._size(layout.samples_file(header.number))
            // value_bytes
            // max(len(info.labels), 1),
            self._size(layout.times_file(header.number)) // value_bytes,
        ]
        if has_timing:
            counts.append(self._size(layout.timing_file(header.number)) // TIMING.itemsize)
        return Segment(
            *(header.number, header.cause, info, header.feedback_channel),
            *(min(counts), self.folder, has_timing, header.unix_offset_s),
        )

    def _size(self, name: str) -> int:
        file = self.folder / name
        return file.stat().st_size if file.exists() else 0


def read_lines(file: Path, kind: type[_Line]) -> Iterator[_Line]:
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
    return path.parent if path.name == layout.HEADER else path


class _Version(msgspec.Struct):
    format: str
    version: int


def _read_header(folder: Path) -> layout.Header:
    file = folder / layout.HEADER
    try:
        text = file.read_bytes()
        stated = msgspec.json.decode(text, type=_Version)
        if stated.format != layout.FORMAT:
            raise msgspec.DecodeError(f"its format is {stated.format!r}")
        if stated.version <= layout.VERSION:
            return msgspec.json.decode(text, type=layout.Header)
    except (OSError, msgspec.DecodeError, UnicodeError) as error:
        reason = error.strerror if isinstance(error, OSError) else error
        raise StreampacError(
            f"{folder} is not a recorded run ({layout.HEADER}: {reason}). "
            "Give a folder that --record made."
        ) from None
    raise StreampacError(
        f"{folder} is a run of format version {stated.version}, and this streampac reads up to "
        f"version {layout.VERSION}. Upgrade streampac."
    )
