"""A recording's files on disk. Samples are read a part at a time, so that memory stays flat."""

import logging
import math
import re
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from streampac.errors import StreampacError
from streampac.sources.files.contract import Piece

log = logging.getLogger(__name__)

_SNIFFED_BYTES = 2**16
_BATCH_BYTES = 2**22
_SPOOL_IN_MEMORY_BYTES = 2**22


class DiskMatrix:
    """A C-ordered matrix at an offset in a binary file, indexed by a pair of slices."""

    def __init__(
        self, file: IO[bytes], offset: int, shape: tuple[int, int], dtype: DTypeLike
    ) -> None:
        self.shape = shape
        self._file = file
        self._offset = offset
        self._dtype = np.dtype(dtype)
        self._lock = threading.Lock()

    def __getitem__(self, where: tuple[slice, slice]) -> NDArray[Any]:
        rows, columns = (range(size)[part] for size, part in zip(self.shape, where, strict=True))
        width = self.shape[1]
        if len(columns) == width:
            return self._read(rows.start * width, (len(rows), width))
        return np.array([self._read(row * width + columns.start, (len(columns),)) for row in rows])

    def _read(self, position: int, shape: tuple[int, ...]) -> NDArray[Any]:
        with self._lock:
            self._file.seek(self._offset + position * self._dtype.itemsize)
            data = self._file.read(math.prod(shape) * self._dtype.itemsize)
        return np.frombuffer(data, self._dtype).reshape(shape)


def stored_piece(
    file: IO[bytes], shape: tuple[int, int], dtype: DTypeLike, offset: int = 0
) -> Piece:
    """For a file that holds a matrix of shape (samples, channels)."""
    matrix = DiskMatrix(file, offset, shape, dtype)
    return Piece(shape[0], lambda start, stop: matrix[start:stop, :].T.astype(float))


class Records:
    """A file of fixed-size records: as many whole ones as follow its header.

    Where samples are interleaved, a record is one of every channel: `("<i2", (n_channels,))`.
    """

    def __init__(self, path: Path, dtype: DTypeLike, offset: int = 0) -> None:
        self.path, self.dtype, self._offset = path, np.dtype(dtype), offset
        require(path)
        self.count, rest = divmod(max(0, path.stat().st_size - offset), self.dtype.itemsize)
        if rest:
            log.warning("%s is cut short: reading its %d whole records.", path.name, self.count)

    def read(self, start: int, stop: int) -> NDArray[Any]:
        offset = self._offset + start * self.dtype.itemsize
        return np.fromfile(self.path, self.dtype, stop - start, offset=offset)

    def batches(self) -> Iterator[NDArray[Any]]:
        step = max(1, _BATCH_BYTES // self.dtype.itemsize)
        for start in range(0, self.count, step):
            yield self.read(start, min(start + step, self.count))

    def piece(self, gains: ArrayLike, start_s: float = 0.0) -> Piece:
        """Interleaved samples, multiplied by one gain or by one for each channel."""
        gains = np.asarray(gains, float)
        return Piece(self.count, lambda start, stop: (self.read(start, stop) * gains).T, start_s)


def require(path: Path) -> Path:
    """The path of a file that the recording cannot do without."""
    if not path.is_file():
        raise StreampacError(
            f"A file that goes with it is missing ({path}). "
            "Keep the recording's files together, under their original names."
        )
    return path


def files_in(folder: Path, pattern: str) -> list[Path]:
    """Those whose whole name matches, in any letter case, with CH2 before CH10."""
    found = (p for p in folder.iterdir() if re.fullmatch(pattern, p.name, re.IGNORECASE))
    return sorted((p for p in found if p.is_file() and p.name[0] != "."), key=natural_order)


def natural_order(path: Path) -> list[str]:
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", str(path))]


def first_bytes(path: Path) -> bytes:
    """Enough of a file's start to tell its format."""
    with path.open("rb") as file:
        return file.read(_SNIFFED_BYTES)


class _Spool(tempfile.SpooledTemporaryFile[bytes]):
    """Flushes each write, so that a full disk shows at once and is not taken for damage."""

    def write(self, data: Any) -> int:
        try:
            n_bytes = super().write(data)
            self.flush()
        except OSError as error:
            raise StreampacError(
                f"Its samples cannot be decoded into {tempfile.tempdir or 'a temporary folder'}: "
                f"{error.strerror}. The file is not at fault. Free some space there, or set TMPDIR "
                "to a folder that has room."
            ) from error
        return n_bytes

    def close(self) -> None:
        with suppress(OSError):  # Closing tries again to write what did not fit.
            super().close()


def spool(resources: ExitStack) -> IO[bytes]:
    """Room for samples that had to be decoded: in memory while small, then in a temporary file."""
    return cast("IO[bytes]", resources.enter_context(closing(_Spool(_SPOOL_IN_MEMORY_BYTES))))
