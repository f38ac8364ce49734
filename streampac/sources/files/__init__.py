"""Stored recordings.

`formats` finds the reader for a path. The reader keeps to the `contract`, and `joining` makes a
`Recording` of what it found.
"""

import os
import re
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from streampac import limits
from streampac.errors import StreampacError
from streampac.settings import Settings
from streampac.sources.files.contract import Request
from streampac.sources.files.events import find_events
from streampac.sources.files.formats import read_contents
from streampac.sources.files.joining import join
from streampac.sources.files.libraries import prints_to_stderr, reading
from streampac.sources.files.recording import Recording
from streampac.sources.files.run import open_run
from streampac.stored.runs import is_run

__all__ = ["Recording", "open_as_set", "open_recording"]

_BIDS_SIDECAR = re.compile(r"sub-.*_((channels|electrodes|events)\.tsv|\w+\.json)")


def open_recording(
    path: str | os.PathLike[str],
    *,
    fs_hz: float | None = None,
    select: str | None = None,
    channels: Sequence[str] = (),
    events: Path | None = None,
    start_s: float | None = None,
    stop_s: float | None = None,
) -> Recording:
    """Open a file, or the folder of a recording or a recorded run.

    Parameters
    ----------
    path : path-like
    fs_hz : float, optional
        Supplies or overrides the sampling rate.
    select : str, optional
        Names a stream, a variable, a sheet or a part of a run.
    channels : sequence of str
        Decides between parts of a file that cannot be read together, such as signals of
        different rates. The recording may hold more channels than these.
    events : Path, optional
        A file of further markers.
    start_s, stop_s : float, optional
        The part to read, in seconds from the first sample.

    Returns
    -------
    Recording
        To be used as a context manager.
    """
    path = Path(path)
    _check_path(path)
    if fs_hz is not None:
        limits.check_size(1, fs_hz, limits.MIN_WINDOW_S)
    if is_run(path):
        run = open_run(path, fs_hz=fs_hz, select=select)
        further = [replace(e, t=e.t + run.time_s(0)) for e in find_events(events, None)]
        return run.with_events(further).excerpt(start_s, stop_s)
    with prints_to_stderr, ExitStack() as resources, warnings.catch_warnings(action="ignore"):
        request = Request(path, fs_hz, select, tuple(channels), resources)
        with reading(path):
            contents = read_contents(request)
        recording = join(request, contents, find_events(events, path))
        recording = recording.excerpt(start_s, stop_s)
        recording.resources.callback(_close, resources.pop_all())
        return recording


def open_as_set(path: Path, settings: Settings, channels: Sequence[str]) -> Recording:
    """`open_recording`, with the settings `fs`, `select`, `events`, `start` and `stop`."""
    return open_recording(
        path,
        fs_hz=settings.fs,
        select=settings.select,
        channels=channels,
        events=settings.events,
        start_s=settings.start,
        stop_s=settings.stop,
    )


def _close(resources: ExitStack) -> None:
    with prints_to_stderr:
        resources.close()


def _check_path(path: Path) -> None:
    try:
        status = path.stat()
    except (FileNotFoundError, ValueError):
        raise StreampacError(f"There is no file {path}. Check the path.") from None
    except OSError as error:
        raise StreampacError(f"Cannot read {path}: {error.strerror}.") from error
    if path.is_file() and status.st_size == 0:
        raise StreampacError(f"{path.name} is empty. Copy or export the file again.")
    if _BIDS_SIDECAR.fullmatch(path.name):
        raise StreampacError(f"{path.name} only describes a recording. Open the data file by it.")
