"""Loading an XDF file with pyxdf, with the samples going to disk as they are decoded."""

import gzip
import io
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyxdf

from streampac.errors import StreampacError
from streampac.sources.files.matrix import spool
from streampac.sources.files.request import Request
from streampac.sources.files.xdf.stream import Stream

log = logging.getLogger(__name__)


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


def load_streams(request: Request) -> list[Stream]:
    spools: dict[int, IO[bytes]] = {}

    def keep(values: Any, stamps: Any, header: Any, stream_id: int) -> tuple[Any, Any, Any]:
        if not isinstance(values, np.ndarray):
            return values, stamps, header
        if stream_id not in spools:
            spools[stream_id] = spool(request.resources)
        try:
            spools[stream_id].write(values.tobytes())
        except StreampacError as error:
            raise _Abandoned(error) from error
        return values[:0].copy(), stamps, header

    with _open(request.path) as file, _damage_reported(request.path.name):
        try:
            loaded, _ = pyxdf.load_xdf(file, on_chunk=keep, dejitter_timestamps=False)
        except _Abandoned as abandoned:
            raise abandoned.args[0] from None
    return [Stream(stream, spools.get(stream["info"]["stream_id"])) for stream in loaded]


@contextmanager
def _damage_reported(name: str) -> Iterator[None]:
    """pyxdf logs remarks on sound files and tracebacks on damaged ones. Say one thing instead."""
    levels = []

    def note(record: logging.LogRecord) -> bool:
        levels.append(record.levelno)
        return False

    library_log = logging.getLogger("pyxdf.pyxdf")
    library_log.addFilter(note)
    try:
        yield
    finally:
        library_log.removeFilter(note)
    if logging.ERROR in levels:
        log.warning("%s is damaged; reading the parts that are whole.", name)


def _open(path: Path) -> io.BufferedIOBase:
    is_packed = path.suffix.lower() != ".xdf"
    return gzip.open(path) if is_packed else io.BufferedReader(_WholeChunks(path))
