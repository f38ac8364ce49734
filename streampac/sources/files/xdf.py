"""XDF, as LabRecorder writes it. Timestamps are not dejittered, because that would hide gaps."""

import gzip
import io
import logging
from collections import defaultdict
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyxdf

from streampac.errors import StreampacError, listing
from streampac.sources.channels import role
from streampac.sources.files.choosing import Stream, choose
from streampac.sources.files.contract import Channel, Contents, Request
from streampac.sources.files.storage import spool, stored_piece
from streampac.sources.files.timestamps import measure_rate, with_stamps
from streampac.stream import Marker

log = logging.getLogger(__name__)

_SPARSE_SHARE = 0.1
"""A stream that delivers less than this share of its declared rate is not really sampled."""


class _Loaded:
    """One stream as pyxdf loaded it, except that samples which are numbers are in `spooled`."""

    def __init__(self, loaded: dict[str, Any], spooled: IO[bytes] | None) -> None:
        info, description = loaded["info"], _child(loaded["info"], "desc")
        self.name, self.type = _text(info, "name"), _text(info, "type")
        self.id, self.fs_hz = str(info["stream_id"]), float(_text(info, "nominal_srate"))
        self.stamps_s = np.asarray(loaded["time_stamps"], float)
        self.manufacturer = _text(_child(description, "acquisition"), "manufacturer")
        self.manufacturer = self.manufacturer or _text(description, "manufacturer")
        n_channels = int(_text(info, "channel_count"))
        listed = _child(description, "channels").get("channel", []) + [{}] * n_channels
        self.channels = [
            Channel(_text(each, "label"), _text(each, "type"), _text(each, "unit"))
            for each in (channel or {} for channel in listed[:n_channels])
        ]
        self._texts, self.samples = loaded["time_series"], None
        if spooled is not None:
            dtype = _text(info, "channel_format").replace("double", "float")
            self.samples = stored_piece(spooled, (len(self.stamps_s), n_channels), dtype)

    @cached_property
    def why_unusable(self) -> str:
        """Why it cannot be analysed. Empty if it can."""
        if not len(self.stamps_s):
            return "is empty"
        if self.samples is None:
            return "holds text"
        if self.fs_hz <= 0:
            return "has an irregular rate"
        measured_hz = measure_rate(self.stamps_s) or self.fs_hz
        if measured_hz < _SPARSE_SHARE * self.fs_hz:
            return f"is sparse: it declares {self.fs_hz:g} Hz but delivers {measured_hz:.2g} Hz"
        return ""

    def offered(self) -> "Stream[_Loaded]":
        """For choosing. If the stream's type says that it holds no signal, so do its channels'."""
        is_signal, name = role(self.type) == "signal", self.name or self.id
        channels = [each if is_signal else replace(each, type=self.type) for each in self.channels]
        note = self.why_unusable
        return Stream(name, self, channels, self.fs_hz, id=self.id, note=note, is_usable=not note)

    def marker_texts(self) -> list[str]:
        """One text a sample, or none at all if this is not a marker stream."""
        if self.samples is None:
            return [", ".join(filter(None, sample)) for sample in self._texts]
        if self.why_unusable and "trigger" in (role(self.type), role(self.name)):
            codes = self.samples.read(0, self.samples.n_samples).T
            return [", ".join(f"{code:.15g}" for code in sample) for sample in codes]
        return []


def _child(element: dict[str, Any], name: str) -> dict[str, Any]:
    child = element.get(name, [None])[0]
    return child if isinstance(child, dict) else {}


def _text(element: dict[str, Any], name: str) -> str:
    text = element.get(name, [None])[0]
    return text if isinstance(text, str) else ""


def read_xdf(request: Request) -> Contents:
    """One stream, with the file's marker streams as annotations."""
    streams = _load_streams(request)
    if not streams:
        raise StreampacError("It holds no streams. Check the recording.")
    stream = choose(request, [each.offered() for each in streams], "stream")[0]
    if not (stream.samples and len(stream.stamps_s)) or (stream.why_unusable and not request.fs_hz):
        usable = listing(other.name for other in streams if not other.why_unusable)
        raise StreampacError(
            f"The stream {stream.name!r} {stream.why_unusable}, so it cannot be analysed. "
            f"Choose another with --select: {usable or 'it has none that can'}."
        )
    contents = Contents(
        stream.channels,
        stream.fs_hz or None,
        [stream.samples],
        markers=[
            Marker(float(stamp_s - stream.stamps_s[0]), text)
            for other in streams
            if other is not stream
            for stamp_s, text in zip(other.stamps_s, other.marker_texts(), strict=False)
        ],
        may_hide_sensors=True,
        name=stream.name,
        manufacturer=stream.manufacturer,
    )
    return with_stamps(contents, stream.stamps_s, "seconds", request.fs_hz)


class _WholeChunks(io.FileIO):
    """The file without a last chunk that is cut short, from which pyxdf would invent a sample."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        size = path.stat().st_size
        self._end = self._find_end(size)
        self.seek(0)
        if self._end < size:
            log.warning("%s is cut short; reading the chunks that are whole.", path.name)

    def readinto(self, buffer: Any) -> int | None:
        return super().readinto(memoryview(buffer)[: max(0, self._end - self.tell())])

    def _find_end(self, size: int) -> int:
        """A chunk begins with its length, and that with its own number of bytes."""
        start = self.seek(len(b"XDF:"))
        while (n_bytes := int.from_bytes(self.read(1))) in (1, 4, 8):
            end = start + 1 + n_bytes + int.from_bytes(self.read(n_bytes), "little")
            if end > size:
                return start
            start = self.seek(end)
        return size


class _Abandoned(BaseException):
    """Carries an error past pyxdf, which takes any `Exception` for damage and reads on."""


def _load_streams(request: Request) -> list[_Loaded]:
    spools: dict[int, IO[bytes]] = defaultdict(lambda: spool(request.resources))
    log_levels = []

    def keep(values: Any, stamps: Any, header: Any, stream_id: int) -> tuple[Any, Any, Any]:
        if not isinstance(values, np.ndarray):
            return values, stamps, header
        try:
            spools[stream_id].write(values.tobytes())
        except StreampacError as error:
            raise _Abandoned(error) from error
        return values[:0].copy(), stamps, header

    def note(record: logging.LogRecord) -> bool:
        """pyxdf remarks on sound files and logs tracebacks for damaged ones. Show neither."""
        log_levels.append(record.levelno)
        return False

    path, is_packed = request.path, request.path.suffix.lower() != ".xdf"
    library_log = logging.getLogger("pyxdf.pyxdf")
    library_log.addFilter(note)
    try:
        with gzip.open(path) if is_packed else io.BufferedReader(_WholeChunks(path)) as file:
            loaded, _ = pyxdf.load_xdf(file, on_chunk=keep, dejitter_timestamps=False)
    except _Abandoned as abandoned:
        raise abandoned.args[0] from None
    finally:
        library_log.removeFilter(note)
    if logging.ERROR in log_levels:
        log.warning("%s is damaged; reading the parts that are whole.", path.name)
    return [_Loaded(stream, spools.get(stream["info"]["stream_id"])) for stream in loaded]
