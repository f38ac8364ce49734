"""Where results go: standard output, and files that must not cost the user any data."""

import errno
import logging
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, Self

from streampac.errors import StreampacError

log = logging.getLogger(__name__)

_TELLING_BYTES = 64
"""Of an opening. Tables gain columns at their end, and an older one is still an earlier result."""


class ReaderGoneError(Exception):
    """Standard output was closed, as `head` does, and nothing else is being written."""


class StandardOutput:
    """If its reader leaves, the work stops, unless there are files still to finish."""

    def __init__(self, *, is_only_output: bool) -> None:
        self._is_only_output = is_only_output

    def write(self, data: bytes) -> None:
        try:
            sys.stdout.buffer.write(data)
            sys.stdout.buffer.flush()
        except OSError as error:
            # Otherwise Python would flush once more on exit, and complain.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            if error.errno not in (errno.EPIPE, errno.EINVAL):  # Windows gives EINVAL.
                raise _cannot_write("standard output", error.strerror) from None
            if self._is_only_output:
                raise ReaderGoneError from None


class OutputFile:
    """Checked at once, and written under another name, so that a failed run keeps the last one.

    A file is replaced only if it starts with `opening`, as an earlier result of its kind does.
    `analyze --out *.csv` would otherwise overwrite the first recording.
    """

    def __init__(self, path: Path, opening: bytes, inputs: Sequence[Path]) -> None:
        self.path = path
        self._opening = opening
        self._file: BinaryIO | None = None
        with self._reporting():
            self._check(inputs)
            is_pipe = path.exists() and not path.is_file()
        self._draft = path if is_pipe else Path(f"{path.resolve()}.partial")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if self._file:
            with self._reporting():
                self._file.close()
                if failure:
                    log.warning("The results are incomplete. So far they are in %s.", self._draft)
                elif self._draft != self.path:
                    self._draft.replace(self.path.resolve())

    def write(self, data: bytes) -> None:
        with self._reporting():
            if self._file is None:
                self._file = self._draft.open("wb")
                self._file.write(self._opening)
            self._file.write(data)

    def _check(self, inputs: Sequence[Path]) -> None:
        path = self.path
        if path.is_dir():
            raise _cannot_write(path, "it is a folder")
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise _cannot_write(path, "it is read-only, or its folder is missing")
        if not path.is_file():
            return
        if any(source.exists() and path.samefile(source) for source in inputs):
            raise StreampacError(f"{path} is also an input. Choose another name for the output.")
        with path.open("rb") as file:
            telling = self._opening[:_TELLING_BYTES]
            if file.read(len(telling)) not in (b"", telling):
                raise StreampacError(
                    f"{path} exists and is not an earlier result, so it is not overwritten. "
                    "Choose another name, or delete it."
                )

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise _cannot_write(self.path, error.strerror) from None


def _cannot_write(what: Path | str, reason: str | None) -> StreampacError:
    return StreampacError(f"Cannot write {what}: {reason}. Choose another place, or make room.")
