"""`streampac analyze`: what it prints, the files that it writes, and its batches.

A batch runs on this machine's cores or on a Dask cluster. A worker packs all that it would write,
which is then written in the order of the files. One that fails does not stop the others.
"""

import csv
import errno
import gzip
import io
import logging
import multiprocessing
import os
import pickle
import signal
import sys
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import partial
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import numpy as np
from numpy.typing import NDArray

from streampac.errors import StreampacError, listing
from streampac.messages import encode
from streampac.offline import analysis
from streampac.offline.analysis import COLUMNS, EMPTY_CELL, Arrays, Emit, Output, Row
from streampac.offline.driver import several_passes
from streampac.settings import Settings
from streampac.text import printable

log = logging.getLogger(__name__)

_REPORT_OPENING = b"<!DOCTYPE html>\n<!-- streampac report -->\n"
_COMPARED_BYTES = 64
"""Tables gain columns at their end, so only the start of a file shows what kind of result it is."""
_AXES = ("slow_hz", "fast_hz")
_FORMULA_STARTS = ("=", "+", "-", "@")

_CONNECT_S = 10
_MOST_PROCESSES = 61
"""Windows allows no more."""
_AHEAD_PER_WORKER = 2

_Analysis: TypeAlias = Callable[[Path, str, Emit], None]
"""Takes a file's absolute path, its name as the user gave it, and where to write."""
_Result: TypeAlias = tuple[Path | io.BytesIO, list[str]]
"""A file's packed results, and its warnings."""
_Workers: TypeAlias = tuple[Executor, Callable[[], int]]
"""The workers, and a function that counts them."""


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
    places: dict[Output, Path | None] = {"table": out, "summary": summary}
    places |= {"triggers": trigger_table, "maps": maps, "report": report}
    _check_distinct([path.resolve() for path in places.values() if path])
    files = {output: _ResultFile(output, path, paths) for output, path in places.items() if path}
    if settings.conditions and not (summary or report):
        log.warning("Without --summary or --report, [conditions] has no effect.")
    kept: dict[Output, list[Any]] = {"maps": [], "report": []}  # These are written at the end.
    writers: dict[Output, Callable[[Any], None]] = {
        output: kept[output].append if output in kept else file.write
        for output, file in files.items()
    }
    # Updates would flood a terminal, and they cost far more than a summary or the maps alone.
    is_printed = not (files and sys.stdout.isatty())
    is_hop_given = "hop" in settings.model_fields_set
    if is_printed and (not files or out or trigger_table or report or is_hop_given):
        writers["updates"] = partial(_print, is_only_output=not files)
    elif is_printed:
        flag = "--summary" if summary else "--maps"
        log.info("With %s alone no updates are printed. For those too, give --hop.", flag)
    analyze_one = partial(_analyze_file, settings, frozenset(writers), len(paths) > 1)

    def write(output: Output, result: Any) -> None:
        writers[output](result)

    failures: dict[str, str] = {}
    with ExitStack() as stack, suppress(_ReaderGoneError):
        for file in files.values():
            stack.enter_context(file)
        if len(paths) > 1 or scheduler:
            _run_batch(analyze_one, paths, write, scheduler, failures)
        else:
            with several_passes() as pool:
                analyze_one(paths[0], printable(paths[0]), write, pool)
        if kept["maps"]:
            files["maps"].write(_as_npz(kept["maps"]))
        if kept["report"]:
            from streampac.offline.report.page import render

            files["report"].write(render(kept["report"], failures).encode())
    if failures:
        raise StreampacError(
            f"{len(failures)} of {len(paths)} files could not be analysed: {listing(failures)}. "
            "The reasons are above. Any other results are complete."
        )


def _check_distinct(paths: list[Path]) -> None:
    if twice := [path for path in paths if paths.count(path) > 1]:
        raise StreampacError(f"Two outputs are both {twice[0]}. Give each its own name.")


def _analyze_file(
    settings: Settings,
    wanted: frozenset[Output],
    has_file_field: bool,
    path: Path,
    file: str,
    write: Emit,
    pool: Executor | None = None,
) -> None:
    """Write updates as JSON lines and rows as CSV. A batch gives no pool, and shows no progress."""
    opening = b'{"file":%s,' % encode(file) if has_file_field else b"{"

    def emit(output: Output, result: Any) -> None:
        if output == "updates":
            result = b"".join([b"%s%s\n" % (opening, encode(each)[1:]) for each in result])
        write(output, _as_csv(result) if output in COLUMNS else result)

    with analysis.open_input(path, settings) as source:
        analysis.analyze_input(source, file, wanted, emit, pool, is_quiet=pool is None)
    for table in wanted & COLUMNS.keys():
        write(table, b"")  # A table without rows still replaces an earlier one.


def _as_csv(rows: Iterable[Row]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(
        [_harmless(cell) if isinstance(cell, str) else cell for cell in row] for row in rows
    )
    return text.getvalue().encode()


def _harmless(name: str) -> str:
    """A leading apostrophe stops a spreadsheet from running a name as a formula."""
    is_risky = name.lstrip().startswith(_FORMULA_STARTS) or name.startswith(("\t", "\r"))
    return f"'{name}" if is_risky else name


def _as_npz(files: Sequence[Arrays]) -> bytes:
    """Several files' maps, one after the other. A low rate leaves the top of the grid empty."""
    joined = {axis: np.unique(np.concatenate([each[axis] for each in files])) for axis in _AXES}

    def on_joined_grid(arrays: Arrays, name: str) -> NDArray[Any]:
        if name not in EMPTY_CELL:
            return arrays[name]
        slow, fast = (np.searchsorted(joined[axis], arrays[axis]) for axis in _AXES)
        shape = len(arrays[name]), *(len(joined[axis]) for axis in _AXES)
        values = np.full(shape, EMPTY_CELL[name], dtype=object)
        values[:, slow[:, None], fast] = arrays[name]
        return values.astype(type(EMPTY_CELL[name]))

    for name in [name for name in files[0] if name not in joined]:
        joined[name] = np.concatenate([on_joined_grid(each, name) for each in files])
    packed = io.BytesIO()
    np.savez_compressed(packed, **joined)  # type: ignore[arg-type]
    return packed.getvalue()


class _ReaderGoneError(Exception):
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
            raise _ReaderGoneError from None


class _ResultFile(AbstractContextManager["_ResultFile"]):
    """Checked at once, and written under another name, so that a failed run keeps the last one.

    Only an earlier result of the same kind is replaced. `analyze --out *.csv` would otherwise
    overwrite the first recording.
    """

    def __init__(self, output: Output, path: Path, inputs: Sequence[Path]) -> None:
        self._output, self._path = output, path
        self._opening = _REPORT_OPENING if output == "report" else b""
        if output in COLUMNS:
            self._opening = _as_csv([COLUMNS[output]])
        self._file: BinaryIO | None = None
        with self._reporting():
            self._check(inputs)
            is_pipe = path.exists() and not path.is_file()
        self._draft = path if is_pipe else Path(f"{path.resolve()}.partial")

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if self._file:
            with self._reporting():
                self._file.close()
                if failure:
                    log.warning("The results are incomplete. So far they are in %s.", self._draft)
                elif self._draft != self._path:
                    self._draft.replace(self._path.resolve())

    def write(self, data: bytes) -> None:
        with self._reporting():
            if self._file is None:
                self._file = self._draft.open("wb")
                self._file.write(self._opening)
            self._file.write(data)

    def _check(self, inputs: Sequence[Path]) -> None:
        path = self._path
        if path.is_dir():
            raise _cannot_write(path, "it is a folder")
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise _cannot_write(path, "it is read-only, or its folder is missing")
        if not path.is_file():
            return
        if any(source.exists() and path.samefile(source) for source in inputs):
            raise StreampacError(f"{path} is also an input. Choose another name for the output.")
        with path.open("rb") as file:
            if (start := file.read(_COMPARED_BYTES)) and not self._is_result(start):
                raise StreampacError(
                    f"{path} exists and is not an earlier result, so it is not overwritten. "
                    "Choose another name, or delete it."
                )

    def _is_result(self, start: bytes) -> bool:
        if self._output == "maps":
            # A recording may be an .npz too. A zip file names its first member from byte 30 on.
            return start.startswith(b"PK") and start[30:].startswith(b"slow_hz.npy")
        return start.startswith(self._opening[:_COMPARED_BYTES])

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise _cannot_write(self._path, error.strerror) from None


def _cannot_write(what: Path | str, reason: str | None) -> StreampacError:
    return StreampacError(f"Cannot write {what}: {reason}. Choose another place, or make room.")


def _run_batch(
    analyze: _Analysis,
    paths: Sequence[Path],
    write: Emit,
    scheduler: str | None,
    failures: dict[str, str],
) -> None:
    """Workers keep only a little ahead of `write`. A file that fails is added to `failures`."""
    pending: deque[tuple[int, str, Callable[[], _Result], Future[_Result]]] = deque()

    def write_next() -> None:
        number, file, job, future = pending.popleft()
        try:
            packed, warnings = _result(job, future)
        except StreampacError as error:
            failures[file] = str(error)
            log.error("[%d/%d] %s failed. %s", number, len(paths), file, str(error))
            return
        for warning in dict.fromkeys(warnings):
            log.warning("%s: %s", file, warning)
        _unpack(packed, write)
        log.info("[%d/%d] %s", number, len(paths), file)

    with (
        nullcontext() if scheduler else tempfile.TemporaryDirectory(prefix="streampac-") as folder,
        _cluster(scheduler) if scheduler else _processes(len(paths)) as (executor, n_workers),
    ):
        for number, path in enumerate(paths, 1):
            spool = Path(folder, str(number)) if folder else None
            job = partial(_work, analyze, path.absolute(), printable(path), spool)
            pending.append((number, printable(path), job, _submit(executor, job)))
            while len(pending) > _AHEAD_PER_WORKER * n_workers():
                write_next()
        while pending:
            write_next()


def _work(analyze: _Analysis, path: Path, file: str, spool: Path | None) -> _Result:
    """Pack the results into the file `spool`. A worker on a cluster has none, and sends them."""
    packed = spool or io.BytesIO()
    try:
        with _caught_warnings() as warnings, gzip.open(packed, "wb", compresslevel=1) as stream:
            analyze(path, file, lambda output, result: pickle.dump((output, result), stream))
    except OSError as error:
        raise StreampacError(
            f"Its results cannot be kept in {tempfile.gettempdir()}: {error.strerror}. Make room "
            "there, or set TMPDIR to another folder."
        ) from None
    return packed, [each.getMessage() for each in warnings]


def _unpack(packed: Path | io.BytesIO, write: Emit) -> None:
    with gzip.open(packed if isinstance(packed, Path) else io.BytesIO(packed.getvalue())) as stream:
        while stream.peek(1):
            write(*pickle.load(stream))
    if isinstance(packed, Path):
        packed.unlink()


def _submit(executor: Executor, job: Callable[[], _Result]) -> Future[_Result]:
    try:
        return executor.submit(job)
    except BrokenProcessPool as error:
        lost: Future[_Result] = Future()
        lost.set_exception(error)
        return lost


def _result(job: Callable[[], _Result], future: Future[_Result]) -> _Result:
    """Wait for a job. Whatever made it fail is raised as a `StreampacError`."""
    try:
        try:
            return future.result()
        except BrokenProcessPool:
            # One dead worker fails every file in its pool. Alone, only the culprit fails again.
            with _processes(1) as (alone, _):
                return alone.submit(job).result()
    except StreampacError as error:
        reason = str(error)
    except BrokenProcessPool:
        reason = "Its worker was killed. Try it alone, with more memory free."
    except Exception as error:
        reason = f"{error!r}. Analyse it alone to see the details."
    raise StreampacError(reason)


@contextmanager
def _processes(n_jobs: int) -> Iterator[_Workers]:
    n_workers = min(n_jobs, os.cpu_count() or 1, _MOST_PROCESSES)
    executor = ProcessPoolExecutor(
        n_workers,
        multiprocessing.get_context("spawn"),
        # Ctrl-C then ends a worker without a traceback.
        initializer=signal.signal,
        initargs=(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        yield executor, lambda: n_workers
    finally:
        executor.shutdown(cancel_futures=True)


@contextmanager
def _cluster(address: str) -> Iterator[_Workers]:
    try:
        from distributed import Client
        from distributed.comm.addressing import get_address_host_port
    except ImportError:
        raise StreampacError(
            "--scheduler needs Dask. Install it with: pip install 'streampac[dask]'"
        ) from None
    try:
        get_address_host_port(address)  # A client given a malformed one hangs on exit.
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise StreampacError(
            f"No Dask scheduler answers at {address} ({error}). "
            "Start one with `dask scheduler`, and give its address as tcp://HOST:PORT."
        ) from None
    with client:
        if not client.nthreads():
            log.warning("The scheduler at %s has no workers yet. Waiting for one.", address)
        yield client.get_executor(pure=False), lambda: sum(client.nthreads().values()) or 1


@contextmanager
def _caught_warnings() -> Iterator[list[logging.LogRecord]]:
    """Collect this thread's warnings alone, as a Dask worker analyses several files at once."""
    catcher, thread = BufferingHandler(capacity=sys.maxsize), threading.get_ident()
    catcher.addFilter(lambda record: record.thread == thread and record.levelno >= logging.WARNING)
    logging.getLogger("streampac").addHandler(catcher)
    try:
        yield catcher.buffer
    finally:
        logging.getLogger("streampac").removeHandler(catcher)
