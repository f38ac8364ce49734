"""Opening a file, a recorded run, an array or one of MNE's objects as a `Recording`.

`formats` finds the reader for a path. The reader keeps to the `contract`, and `recording` joins
what it found.
"""

import math
import os
import re
import sys
import warnings
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from streampac import limits
from streampac.arrays import Floats
from streampac.errors import StreampacError
from streampac.settings import Settings
from streampac.sources.channels import role
from streampac.sources.files.choosing import Stream, choose
from streampac.sources.files.contract import Channel, Contents, Piece, Request, trials
from streampac.sources.files.events import find_events
from streampac.sources.files.formats import read_contents
from streampac.sources.files.libraries import prints_to_stderr, reading
from streampac.sources.files.mne_formats import read_epochs, read_raw
from streampac.sources.files.recording import Recording, join
from streampac.sources.files.timestamps import with_stamps
from streampac.stored.runs import Run, Segment, is_run
from streampac.stream import Chunk, Marker, joined

__all__ = ["Recording", "from_array", "from_mne", "is_from_mne", "open_as_set", "open_recording"]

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
        run = _open_run(path, fs_hz, select)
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


def _open_run(path: Path, fs_hz: float | None, select: str | None) -> Recording:
    """A run's segments end to end. Those of one rate and one set of channels make a part."""
    run = Run(path)
    by_layout: dict[tuple[float, tuple[str, ...]], list[Segment]] = {}
    for segment in run.segments:
        by_layout.setdefault((segment.info.fs_hz, segment.info.labels), []).append(segment)
    if not by_layout:
        raise StreampacError(f"The run {run.folder} holds no samples. It ended before any arrived.")
    parts = []
    for number, ((own_hz, labels), part) in enumerate(by_layout.items(), 1):
        length_s = sum(segment.n_samples for segment in part) / own_hz
        note = f"{len(labels)} channels at {own_hz:g} Hz for {length_s:.0f} s"
        parts.append(Stream(str(number), part, note=note))
    with reading(run.folder):
        segments = choose(Request(run.folder, select=select), parts, "part")[0]
    info = segments[0].info
    return Recording(
        info=replace(info, fs_hz=fs_hz or run.settings.fs or info.fs_hz),
        n_samples=sum(segment.n_samples for segment in segments),
        read=partial(_read_segments, segments),
        annotations=[Marker(e.t, e.text) for e in run.events() if e.kind in ("marker", "note")],
    )


def _read_segments(segments: Sequence[Segment], start: int, stop: int) -> Chunk:
    pieces = []
    for segment in segments:
        if start < segment.n_samples and stop > 0:
            pieces.append(segment.read(max(start, 0), min(stop, segment.n_samples)))
            timing = pieces[-1].timing
            if timing is not None and start <= 0 and segment is not segments[0]:
                timing["n_lost"][0] = math.inf
        start, stop = start - segment.n_samples, stop - segment.n_samples
    return joined(pieces)


def is_from_mne(data: object) -> bool:
    """Whether it is a `Raw` or `Epochs`. Whoever has one has imported MNE already."""
    mne = sys.modules.get("mne")
    return bool(mne and isinstance(data, mne.io.BaseRaw | mne.BaseEpochs))


def from_mne(data: Any, settings: Settings) -> Recording:
    """A `Raw` or `Epochs`, read as its saved file would be. The object is left as it was."""
    if not hasattr(data, "events"):
        return _recording("Raw", read_raw(data, {}), settings)
    kept = data if data.preload else data.copy().drop_bad(verbose="error")
    return _recording("Epochs", read_epochs(kept), settings)


def from_array(
    data: Any,
    settings: Settings,
    labels: Sequence[str] | None,
    markers: Iterable[Sequence[Any]],
) -> Recording:
    """Any array. Of two axes, time is the longer. Three are trials, channels, time."""
    array = _three_axes(data)
    n_trials, n_channels, length = array.shape
    if labels is None:
        columns = getattr(data, "columns", ())
        labels = columns if len(columns) == n_channels else [""] * n_channels
    is_one = isinstance(labels, str) or not isinstance(labels, Iterable)
    labels = [str(label) for label in ([labels] if is_one else labels)]
    if len(labels) != n_channels:
        raise StreampacError(
            f"There are {len(labels)} labels for {n_channels} channels. Give one for each, with "
            "samples of shape (channels, n) or (trials, channels, n)."
        )

    def read(trial: int, start: int, stop: int) -> Floats:
        return np.ma.filled(array[trial, :, start:stop].astype(np.float64), np.nan)

    pieces = [Piece(length, partial(read, trial)) for trial in range(n_trials)]
    contents = trials([Channel(label) for label in labels], None, pieces)
    for row, label in enumerate(labels if n_trials == 1 else ()):
        if role(label) == "time" and np.sum(np.diff(array[0, row]) >= 0) > 0.75 * length:
            contents = with_stamps(contents, np.asarray(array[0, row], float), label, settings.fs)
            break
    if not (contents.fs_hz or settings.fs):
        raise StreampacError("An array does not say its sampling rate. Give it as fs_hz.")
    contents = replace(contents, markers=_markers(markers), may_hide_sensors=True)
    return _recording("array", contents, settings)


def _recording(name: str, contents: Contents, settings: Settings) -> Recording:
    if not contents.has_samples:
        raise StreampacError(f"The {name} holds no samples. Check how it was cut or chosen.")
    request = Request(Path(name), settings.fs, None, settings.channels)
    recording = join(request, contents, find_events(settings.events, None))
    return recording.excerpt(settings.start, settings.stop)


def _three_axes(data: Any) -> Any:
    try:
        array = data if isinstance(data, np.ma.MaskedArray) else np.asarray(data)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "iuf" or not 1 <= array.ndim <= 3:
        raise StreampacError(
            f"This {type(data).__name__} cannot be analysed. Give a path, an MNE Raw or Epochs, or "
            "real numbers of shape (n,), (channels, n) or (trials, channels, n)."
        )
    if array.ndim == 2 and array.shape[0] > array.shape[1]:
        array = array.T
    return array[(None,) * (3 - array.ndim)]


def _markers(pairs: Iterable[Sequence[Any]]) -> list[Marker]:
    try:
        markers = [Marker(float(t), str(text), *map(float, rest)) for t, text, *rest in pairs]
        if all(math.isfinite(marker.t) and 0 <= marker.duration_s < math.inf for marker in markers):
            return markers
    except (TypeError, ValueError):
        pass
    raise StreampacError(
        'Give markers as pairs of seconds and text, such as [(1.5, "cue")], or with a duration in '
        'seconds as well, such as [(30, "N2", 90)].'
    )
