"""What `streampac analyze` does with its files, and where their results go."""

import errno
import logging
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO, Self

from streampac.errors import StreampacError, listing
from streampac.offline import tables
from streampac.offline.analysis import Kept, Output, Wanted, Write, analyze_file
from streampac.offline.batch import analyze_many, unpack
from streampac.offline.driver import warnings_once
from streampac.settings import Settings
from streampac.text import printable

log = logging.getLogger(__name__)

_REPORT_OPENING = b"<!DOCTYPE html>\n<!-- streampac report -->\n"
_TELLING_BYTES = 64
"""Of an opening. Tables gain columns at their end, and an older one is still an earlier result."""


def analyze_files(
    paths: Sequence[Path],
    settings: Settings,
    *,
    out: Path | None = None,
    summary: Path | None = None,
    trigger_table: Path | None = None,
    maps: Path | None = None,
    report: Path | None = None,
    scheduler: str | None = None,
) -> None:
    """Print the updates and write the files. If a recording failed, raise once all are done."""
    places: dict[Output, Path | None] = {
        "table": out,
        "summary": summary,
        "triggers": trigger_table,
    }
    _check_distinct([path.resolve() for path in (*places.values(), maps, report) if path])
    csv_files = {
        name: OutputFile(path, paths, tables.header(name)) for name, path in places.items() if path
    }
    arrays = OutputFile(maps, paths, is_result=tables.is_maps_file) if maps else None
    page = OutputFile(report, paths, _REPORT_OPENING) if report else None
    files = [file for file in (*csv_files.values(), arrays, page) if file]
    if settings.conditions and not (summary or report):
        log.warning("Without --summary or --report, [conditions] has no effect.")
    writers: dict[Output, Callable[[bytes], None]] = {n: f.write for n, f in csv_files.items()}
    if not (files and sys.stdout.isatty()):
        # Updates cost far more than a summary does, so they have to be asked for beside one.
        if files and not (out or trigger_table or report or "hop" in settings.model_fields_set):
            flag = "--summary" if summary else "--maps"
            log.info("With %s alone no updates are printed. For those too, give --hop.", flag)
        else:
            writers["lines"] = partial(_print, is_only_output=not files)
    is_batch = len(paths) > 1 or bool(scheduler)
    wanted = Wanted(
        frozenset(writers),
        report=bool(page),
        maps=bool(arrays),
        file_in_lines=len(paths) > 1,
        progress=not is_batch,
    )

    def write(output: Output, data: bytes) -> None:
        writers[output](data)

    failures: dict[str, str] = {}
    with ExitStack() as stack, suppress(ReaderGoneError):
        for file in files:
            stack.enter_context(file)
        if is_batch:
            kept = _analyze_several(paths, settings, wanted, write, scheduler, failures)
        else:
            with ThreadPoolExecutor(os.cpu_count()) as pool, warnings_once():
                kept = [analyze_file(paths[0], printable(paths[0]), settings, wanted, write, pool)]
        if arrays and (found := [each.maps for each in kept if each.maps]):
            arrays.write(tables.as_npz(found))
        if page and (reports := [each.report for each in kept if each.report]):
            from streampac.offline.report.page import render

            page.write(render(reports, failures).encode())
    if failures:
        raise StreampacError(
            f"{len(failures)} of {len(paths)} files could not be analysed: {listing(failures)}. "
            "The reasons are above. Any other results are complete."
        )


def _check_distinct(paths: list[Path]) -> None:
    if twice := [path for path in paths if paths.count(path) > 1]:
        raise StreampacError(f"Two outputs are both {twice[0]}. Give each its own name.")


def _analyze_several(
    paths: Sequence[Path],
    settings: Settings,
    wanted: Wanted,
    write: Write,
    scheduler: str | None,
    failures: dict[str, str],
) -> list[Kept]:
    """A file that fails is added to `failures`, with its reason."""
    kept = []
    with closing(analyze_many(paths, settings, wanted, scheduler)) as results:
        for number, result in enumerate(results, 1):
            for warning in dict.fromkeys(result.warnings):
                log.warning("%s: %s", result.file, warning)
            if result.error:
                failures[result.file] = result.error
                log.error("[%d/%d] %s failed. %s", number, len(paths), result.file, result.error)
                continue
            unpack(result, write)
            kept.append(result.kept)
            log.info("[%d/%d] %s", number, len(paths), result.file)
    return kept


class ReaderGoneError(Exception):
    """Standard output was closed, as `head` does, and nothing else is being written."""


def _print(data: bytes, *, is_only_output: bool) -> None:
    """If the reader leaves, the work stops, unless there are files still to finish."""
    try:
        sys.stdout.buffer.write(data)
        sys.stdout.buffer.flush()
    except OSError as error:
        # Otherwise Python would flush once more on exit, and complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if error.errno not in (errno.EPIPE, errno.EINVAL):  # Windows gives EINVAL.
            raise _cannot_write("standard output", error.strerror) from None
        if is_only_output:
            raise ReaderGoneError from None


class OutputFile:
    """Checked at once, and written under another name, so that a failed run keeps the last one.

    A file is replaced only if it is an earlier result of its kind: one that starts with `opening`,
    or whose start `is_result`. `analyze --out *.csv` would otherwise overwrite the first recording.
    """

    def __init__(
        self,
        path: Path,
        inputs: Sequence[Path],
        opening: bytes = b"",
        is_result: Callable[[bytes], bool] | None = None,
    ) -> None:
        self._is_result = is_result or (lambda start: start.startswith(opening[:_TELLING_BYTES]))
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
            if (start := file.read(_TELLING_BYTES)) and not self._is_result(start):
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
