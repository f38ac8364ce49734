"""Arrays of samples that stay on disk. They are read, not mapped, as mapped pages stay resident."""

import math
import tempfile
import threading
from contextlib import ExitStack, suppress
from typing import IO, Any, cast

import numpy as np
from numpy.typing import DTypeLike, NDArray

from streampac.errors import StreampacError

_SHORT_ROW = 1024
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
        return np.stack([self._read(row * width + columns.start, (len(columns),)) for row in rows])

    def _read(self, position: int, shape: tuple[int, ...]) -> NDArray[Any]:
        with self._lock:
            self._file.seek(self._offset + position * self._dtype.itemsize)
            data = self._file.read(math.prod(shape) * self._dtype.itemsize)
        return np.frombuffer(data, self._dtype).reshape(shape)


class DiskCube:
    """The same for three axes, given as a matrix in which the first two are merged."""

    def __init__(self, matrix: DiskMatrix, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self._matrix = matrix

    def __getitem__(self, where: tuple[slice, slice, slice]) -> NDArray[Any]:
        pages, rows = (range(size)[part] for size, part in zip(self.shape[:2], where, strict=False))
        height, width = self.shape[1:]
        # Whole rows come in one read, parts of rows in one each.
        read, kept = (slice(None), where[2]) if width <= _SHORT_ROW else (where[2], slice(None))
        tops = (page * height + rows.start for page in pages)
        return np.stack([self._matrix[top : top + len(rows), read][:, kept].copy() for top in tops])


class _Spool(tempfile.SpooledTemporaryFile[bytes]):
    """Writes through, so that a full disk shows at once and is not laid at the file's door."""

    def write(self, data: Any) -> int:
        try:
            n_bytes = super().write(data)
            self.flush()
        except OSError as error:
            raise no_room(error) from error
        return n_bytes

    def discard(self) -> None:
        with suppress(OSError):  # Closing tries again to write what did not fit.
            self.close()


def no_room(error: OSError) -> StreampacError:
    """For a failure to write a temporary file."""
    return StreampacError(
        f"Its samples cannot be decoded into {tempfile.tempdir or 'a temporary folder'}: "
        f"{error.strerror}. The file is not at fault. Free some space there, or set TMPDIR to a "
        "folder that has room."
    )


def spool(resources: ExitStack) -> IO[bytes]:
    """Room for samples that had to be decoded: in memory while small, then in a temporary file."""
    file = _Spool(_SPOOL_IN_MEMORY_BYTES)
    resources.callback(file.discard)
    return cast("IO[bytes]", file)
