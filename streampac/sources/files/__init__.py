"""Stored recordings. Each format's reader, and its library, is imported when it is needed."""

import importlib
import os
import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import cast

import numpy as np

from streampac import limits
from streampac.errors import StreampacError
from streampac.settings import Settings
from streampac.sources.channels import describe
from streampac.sources.files.ephys import locate, read_ephys
from streampac.sources.files.events import find_events
from streampac.sources.files.quiet import prints_to_stderr
from streampac.sources.files.recording import Recording
from streampac.sources.files.request import Contents, Request, reading
from streampac.sources.lost_samples import Interpolation
from streampac.sources.trigger_channels import TriggerChannels
from streampac.stored.runs import is_run
from streampac.stream import Chunk, Marker

__all__ = ["Recording", "make_recording", "open_as_set", "open_recording"]

_READERS = {
    "npy.read_npy": (".npy",),
    "npy.read_npz": (".npz",),
    "mat.read_mat": (".mat",),
    "hdf5.read_hdf5": (".h5", ".hdf5"),
    "edf.read_edf": (".edf", ".bdf"),
    "xdf.read_xdf": (".xdf", ".xdfz", ".xdf.gz"),
    "table.read_table": (".csv", ".tsv", ".txt"),
    "workbook.read_workbook": (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods"),
}
_OTHER_READER = "mne_formats.read_with_mne"
_MNE_FOLDERS = (".ds", ".mff", ".mefd")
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
    """Open a file, or the folder of a recording or a recorded run, as a context manager.

    `fs_hz` supplies or overrides the rate. `select` names a stream or variable. `channels` only
    decides between parts of a file that cannot be read together, such as EDF signals of
    different rates: the recording may hold more channels than those. `events` is a file of further
    markers. `start_s` and `stop_s` bound the part that is read.
    """
    path = Path(path)
    _check_path(path)
    if fs_hz is not None:
        limits.check_size(1, fs_hz, limits.MIN_WINDOW_S)
    if is_run(path):
        from streampac.sources.files.run import open_run

        run = open_run(path, fs_hz=fs_hz, select=select)
        further = [replace(e, t=e.t + run.time_s(0)) for e in find_events(events, None)]
        return run.with_events(further).excerpt(start_s, stop_s)
    with prints_to_stderr, ExitStack() as resources, warnings.catch_warnings(action="ignore"):
        with reading(path):
            contents = _reader(path)(Request(path, fs_hz, select, tuple(channels), resources))
            if contents.n_samples == 0:
                raise StreampacError(
                    "It holds no samples. Check the recording, or export it again."
                )
            limits.check_size(1, contents.clock.fs_hz, limits.MIN_WINDOW_S)
        recording = make_recording(path, contents, find_events(events, path))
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


def _reader(path: Path) -> Callable[[Request], Contents]:
    is_other_formats_folder = path.is_dir() and path.suffix.lower() in _MNE_FOLDERS
    if not is_other_formats_folder and (location := locate(path)):
        return partial(read_ephys, location)
    known = (name for name, endings in _READERS.items() if path.name.lower().endswith(endings))
    module, function = next(known, _OTHER_READER).split(".")
    reader = getattr(importlib.import_module(f"{__name__}.{module}"), function)
    return cast("Callable[[Request], Contents]", reader)


def make_recording(path: Path, contents: Contents, events: Sequence[Marker]) -> Recording:
    """What a reader found, with its channels described. `path` names it in errors."""
    name, clock = contents.name or path.stem, contents.clock
    info = describe(name, float(clock.fs_hz), contents.labels, contents.types, bad=contents.bad)
    info = replace(info, types=tuple(contents.types))
    interpolation = Interpolation(info)

    def read(start: int, stop: int) -> Chunk:
        with prints_to_stderr, reading(path):
            samples, times_s = contents.read(start, stop), clock.times_s(start, stop)
        samples = np.ascontiguousarray(np.where(np.isinf(samples), np.nan, samples))
        return Chunk(interpolation.removed(samples), times_s.copy())

    trigger_rows = TriggerChannels(info).rows
    recording = Recording(info, contents.n_samples, read, contents.annotations, trigger_rows)
    return recording.with_events([clock.placed(event) for event in events])
