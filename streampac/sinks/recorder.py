"""Records a run, on a thread, so that a slow or full disk costs data but never time."""

import asyncio
import contextlib
import errno
import itertools
import logging
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from io import FileIO
from pathlib import Path
from queue import SimpleQueue
from typing import Self

import msgspec
import numpy as np

from streampac import liblsl
from streampac.errors import StreampacError
from streampac.messages import Event, Meta, Status, Trigger, TriggerState, Update, encode
from streampac.pipeline.listener import Listener
from streampac.pipeline.windows import Window
from streampac.settings import Settings
from streampac.stored import runs
from streampac.stream import TIMING, Chunk, StreamInfo
from streampac.version import __version__

log = logging.getLogger(__name__)

MAX_QUEUED_BYTES = 64 * 2**20
RETRY_S = 1.0
"""After a failed write, everything is dropped for this long."""
_CLOSE_TIMEOUT_S = 10.0

_json_lines = msgspec.json.Encoder().encode_lines


class Recorder(Listener):
    """Notes, besides the data, all that the pipeline went through, so that it can be run again."""

    def __init__(self, folder: Path, settings: Settings) -> None:
        self.folder = folder
        """Once entered, where the run really is: a folder that is not empty is left alone."""
        self._settings = settings
        self._segment: runs.SegmentHeader | None = None
        self._has_samples = False
        self._next_seq = 0

    async def __aenter__(self) -> Self:
        writer = await asyncio.to_thread(RunWriter, self.folder, self._settings)
        if writer.folder != self.folder:
            log.warning("%s is not empty, and is left as it is.", self.folder)
        self.folder = writer.folder
        log.info("Recording in %s", self.folder)
        self._writer = _BackgroundWriter(writer)
        return self

    async def __aexit__(self, *error: object) -> None:
        await asyncio.to_thread(self._writer.close)

    def health(self) -> dict[str, str]:
        return {"record": self._writer.loss or "recording"}

    def on_connect(self, source: StreamInfo, meta: Meta) -> None:
        self._has_samples = False
        self._segment = runs.SegmentHeader(
            cause="connect",
            stream=source.name,
            fs_hz=source.fs_hz,
            labels=source.labels,
            auxiliary=tuple(sorted(source.auxiliary)),
            feedback_channel=meta.feedback_channel,
            types=source.types,
            units=source.units,
            manufacturer=source.manufacturer,
            unix_offset_s=time.time() - liblsl.load().local_clock(),
        )

    def on_chunk(self, chunk: Chunk) -> None:
        if self._segment and len(chunk.times_s):
            self._has_samples = True
            self._writer.add_samples(self._segment, chunk)

    def on_targets(self, updates: Sequence[Update]) -> None:
        self._next_seq = updates[0].seq + 1

    def on_updates(self, updates: Sequence[Update], window: Window) -> None:
        self._writer.add_lines(runs.UPDATES, updates)

    def on_status(self, status: Status) -> None:
        if status.state == "stalled" and self._segment and self._has_samples:
            self._has_samples = False
            self._segment = msgspec.structs.replace(self._segment, cause="stall")

    def on_trigger(self, trigger: Trigger, state: TriggerState) -> None:
        fields = msgspec.structs.asdict(trigger)
        step = runs.TriggerStep(**fields, state=state, seq=self._next_seq)
        self._writer.add_lines(runs.TRIGGERS, [step])

    def on_event(self, event: Event) -> None:
        self._writer.add_lines(runs.EVENTS, [event])
        if event.kind == "marker":
            marker = runs.MarkerTaken(t=event.t, text=event.text, seq=self._next_seq)
            self._writer.add_lines(runs.MARKERS, [marker])
        if event.kind in ("restart_baseline", "pause", "resume"):
            command = runs.CommandTaken(action=event.kind, seq=self._next_seq)
            self._writer.add_lines(runs.COMMANDS, [command])


class RunWriter:
    """Appends to the files of a new run, which lies in `folder`.

    Every call blocks, and nothing is held back, so a killed process loses nothing.
    """

    def __init__(self, wanted: Path, settings: Settings) -> None:
        self._files: dict[str, FileIO] = {}
        copies = _copies(settings)
        try:
            self.folder = _claim(wanted, _header(settings))
            for name, content in copies.items():
                (self.folder / name).write_bytes(content)
        except OSError as error:
            raise StreampacError(
                f"Cannot record in {wanted}: {error.strerror}. "
                "Give --record a folder that you can write to, on a disk with room."
            ) from None

    def append(self, name: str, data: bytes) -> None:
        """All of the data or, on an `OSError`, none of it."""
        if name not in self._files:
            self._files[name] = FileIO(self.folder / name, "a")
        file = self._files[name]
        size = file.seek(0, os.SEEK_END)
        try:
            rest = memoryview(data)
            while rest:
                rest = rest[file.write(rest) :]
        except OSError:
            with contextlib.suppress(OSError):
                file.truncate(size)
            raise

    def close_files(self) -> None:
        """Put them on the disk. A later `append` opens its file again."""
        while self._files:
            with self._files.popitem()[1] as file:
                os.fsync(file.fileno())


class _BackgroundWriter:
    """Its methods return at once, but for `close`. Samples that follow a loss start a segment."""

    def __init__(self, writer: RunWriter) -> None:
        self._writer = writer
        self._queue: SimpleQueue[tuple[Callable[[], None], int] | None] = SimpleQueue()
        """Each write, with the number of bytes that it counts for."""
        self.loss: str | None = None
        """Why data is being lost, if it is."""
        self._lost_at = 0.0
        # Only the caller changes these...
        self._chunks_in = 0
        self._bytes_in = 0
        # ...and only the thread these.
        self._bytes_out = 0
        self._retry_at = 0.0
        self._segments = 0
        self._last_chunk = 0
        self._last_segment: runs.SegmentHeader | None = None
        self._thread = threading.Thread(target=self._work, name="recorder", daemon=True)
        self._thread.start()

    def add_lines(self, file: str, records: Sequence[msgspec.Struct]) -> None:
        data = _json_lines(records)
        self._add(lambda: self._writer.append(file, data), len(data))

    def add_samples(self, segment: runs.SegmentHeader, chunk: Chunk) -> None:
        """A header other than the last chunk's starts a segment, which is numbered here."""
        self._chunks_in += 1
        serial, last_t = self._chunks_in, float(chunk.times_s[-1])
        data = np.asarray(chunk.samples.T, runs.SAMPLE_TYPE).tobytes()
        times = np.asarray(chunk.times_s, runs.SAMPLE_TYPE).tobytes()
        timing = np.zeros(chunk.times_s.size, TIMING) if chunk.timing is None else chunk.timing
        timing_bytes = timing.tobytes()

        def write() -> None:
            if serial != self._last_chunk + 1:  # A chunk was lost on the way.
                self._begin(msgspec.structs.replace(segment, cause="loss"))
            elif segment is not self._last_segment:
                self._begin(segment)
            self._writer.append(runs.samples_file(self._segments), data)
            self._writer.append(runs.times_file(self._segments), times)
            self._writer.append(runs.timing_file(self._segments), timing_bytes)
            self._last_chunk, self._last_segment = serial, segment
            if self.loss and time.monotonic() - self._lost_at > 3 * RETRY_S:
                self._recover(last_t)

        self._add(write, len(data))

    def close(self) -> None:
        self._queue.put(None)
        self._thread.join(_CLOSE_TIMEOUT_S)
        if self._thread.is_alive():
            log.warning("The disk is not answering: the end of the run may be missing.")

    def _add(self, write: Callable[[], None], n_bytes: int) -> None:
        if self._bytes_in - self._bytes_out > MAX_QUEUED_BYTES:
            self._lose("disk too slow", "Record on a faster, local disk, or with --no-map.")
        else:
            self._bytes_in += n_bytes
            self._queue.put((write, n_bytes))

    def _lose(self, reason: str, remedy: str) -> None:
        self._lost_at = time.monotonic()
        if reason != self.loss:
            self.loss = reason
            folder = self._writer.folder
            log.error(
                "The run in %s is losing data: %s. Monitoring goes on. %s", folder, reason, remedy
            )

    def _work(self) -> None:
        for write, n_bytes in iter(self._queue.get, None):
            if time.monotonic() >= self._retry_at:
                self._attempt(write)
            self._bytes_out += n_bytes
        self._attempt(self._writer.close_files)

    def _attempt(self, write: Callable[[], None]) -> None:
        try:
            write()
        except OSError as error:
            self._retry_at = time.monotonic() + RETRY_S
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                self._lose("disk full", "Recording resumes once you have freed some space.")
            else:
                self._lose(f"cannot write ({error.strerror})", "Check the disk.")

    def _begin(self, segment: runs.SegmentHeader) -> None:
        self._writer.close_files()
        numbered = msgspec.structs.replace(segment, number=self._segments + 1)
        self._writer.append(runs.SEGMENTS, _json_lines([numbered]))
        self._segments += 1

    def _recover(self, t: float) -> None:
        text = f"Recording has resumed after a loss of data: {self.loss}."
        self._writer.append(runs.EVENTS, _json_lines([Event(t=t, kind="warning", text=text)]))
        self.loss = None
        log.warning("%s", text)


def _header(settings: Settings) -> bytes:
    header = runs.Header(
        format=runs.FORMAT,
        version=runs.VERSION,
        streampac=__version__,
        started=datetime.now().astimezone().isoformat(timespec="seconds"),
        settings=settings.model_dump(mode="json"),
    )
    return msgspec.json.format(encode(header)) + b"\n"


def _copies(settings: Settings) -> dict[str, bytes]:
    """What the feedback reads from elsewhere, so that the run stands on its own."""
    copies = {}
    if sham := settings.feedback.sham:
        copies[runs.SHAM] = _json_lines(runs.load_sham(sham, settings.hop))
    if baseline := settings.feedback.load_baseline:
        try:
            copies[runs.BASELINE] = baseline.read_bytes()
        except OSError as error:
            raise StreampacError(
                f"Cannot read the baseline {baseline}: {error.strerror}. "
                "Check load_baseline under [feedback]."
            ) from None
    return copies


def _claim(wanted: Path, header: bytes) -> Path:
    """Take the first free folder. Creating run.json is what takes it, so two monitors never mix."""
    folders = _candidates(wanted)
    while True:
        folder = next(folders)
        folder.mkdir(parents=True, exist_ok=True)
        if not any(folder.iterdir()):
            with contextlib.suppress(FileExistsError), (folder / runs.HEADER).open("xb") as file:
                file.write(header)
                return folder


def _candidates(wanted: Path) -> Iterator[Path]:
    """The folder itself; then beside it if it holds a run, or inside it if it holds other files."""
    yield wanted
    if runs.is_run(wanted):
        named = wanted if wanted.name not in ("", "..") else wanted.resolve()
        yield from (named.with_name(f"{named.name}-{number}") for number in itertools.count(2))
    else:
        yield from (wanted / f"run-{number}" for number in itertools.count(1))
