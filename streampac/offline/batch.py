"""Many files at once, on this machine's cores or on a Dask cluster. One's failure is its own."""

import gzip
import io
import logging
import multiprocessing
import os
import signal
import sys
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import TypeAlias

from streampac.errors import StreampacError
from streampac.offline.analysis import Kept, Output, Wanted, Write, analyze_file
from streampac.settings import Settings
from streampac.text import printable

log = logging.getLogger(__name__)

_CONNECT_S = 10
_UNPACK_BYTES = 2**20
_MOST_PROCESSES = 61
"""Windows allows no more."""
_AHEAD_PER_WORKER = 2

_Workers: TypeAlias = tuple[Executor, Callable[[], int]]
"""And how many there are just now."""


@dataclass(frozen=True)
class Job:
    """All that a worker needs for one file."""

    path: Path
    file: str
    """The path as the user gave it."""
    settings: Settings
    wanted: Wanted
    spool: Path | None = None
    """Where its output waits for its turn. A worker on another machine sends it instead."""


@dataclass(frozen=True)
class Result:
    """What a worker sends back."""

    file: str
    outputs: Mapping[Output, bytes | Path] = field(default_factory=dict)
    """Compressed: see `unpack`."""
    kept: Kept = field(default_factory=Kept)
    warnings: Sequence[str] = ()
    error: str | None = None


def analyze_many(
    paths: Sequence[Path], settings: Settings, wanted: Wanted, scheduler: str | None
) -> Generator[Result, None, None]:
    """Each file's result, in the order of `paths`. Work keeps only a little ahead of the taker."""
    with (
        nullcontext() if scheduler else tempfile.TemporaryDirectory(prefix="streampac-") as folder,
        _cluster(scheduler) if scheduler else _processes(len(paths)) as (executor, n_workers),
    ):
        pending: deque[tuple[Job, Future[Result]]] = deque()
        for number, path in enumerate(paths):
            spool = Path(folder, str(number)) if folder else None
            job = Job(path.absolute(), printable(path), settings, wanted, spool)
            pending.append((job, _submit(executor, job)))
            while len(pending) > _AHEAD_PER_WORKER * n_workers():
                yield _result(*pending.popleft())
        while pending:
            yield _result(*pending.popleft())


def unpack(result: Result, write: Write) -> None:
    for output, packed in result.outputs.items():
        with gzip.open(packed if isinstance(packed, Path) else io.BytesIO(packed)) as file:
            write(output, b"")
            while data := file.read(_UNPACK_BYTES):
                write(output, data)
        if isinstance(packed, Path):
            packed.unlink()


def _submit(executor: Executor, job: Job) -> Future[Result]:
    try:
        return executor.submit(_work, job)
    except BrokenProcessPool as error:
        lost: Future[Result] = Future()
        lost.set_exception(error)
        return lost


def _work(job: Job) -> Result:
    places = {
        output: job.spool.with_suffix(f".{output}") if job.spool else io.BytesIO()
        for output in job.wanted.outputs
    }
    try:
        with ExitStack() as stack:
            warnings = stack.enter_context(_caught_warnings())
            files = {
                output: stack.enter_context(gzip.open(place, "wb", compresslevel=1))
                for output, place in places.items()
            }
            kept = analyze_file(
                job.path, job.file, job.settings, job.wanted, lambda to, data: files[to].write(data)
            )
    except OSError as error:
        raise StreampacError(
            f"Its results cannot be kept in {tempfile.gettempdir()}: {error.strerror}. Make room "
            "there, or set TMPDIR to another folder."
        ) from None
    outputs = {output: p if isinstance(p, Path) else p.getvalue() for output, p in places.items()}
    return Result(job.file, outputs, kept, [each.getMessage() for each in warnings])


def _result(job: Job, future: Future[Result]) -> Result:
    try:
        try:
            return future.result()
        except BrokenProcessPool:
            # One dead worker fails every file in its pool. Alone, only the culprit fails again.
            with _processes(1) as (alone, _):
                return alone.submit(_work, job).result()
    except StreampacError as error:
        return Result(job.file, error=str(error))
    except BrokenProcessPool:
        return Result(job.file, error="Its worker was killed. Try it alone, with more memory free.")
    except Exception as error:
        return Result(job.file, error=f"{error!r}. Analyse it alone to see the details.")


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
    """Only this thread's: a Dask worker analyses several files at once."""
    catcher, thread = BufferingHandler(capacity=sys.maxsize), threading.get_ident()
    catcher.addFilter(lambda record: record.thread == thread and record.levelno >= logging.WARNING)
    logging.getLogger("streampac").addHandler(catcher)
    try:
        yield catcher.buffer
    finally:
        logging.getLogger("streampac").removeHandler(catcher)
