"""An array, or one of MNE's objects, as a recording."""

import math
import sys
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from streampac.arrays import Floats
from streampac.errors import StreampacError
from streampac.settings import Settings
from streampac.sources.channels import role
from streampac.sources.files.contract import Channel, Contents, Piece, Request, trials
from streampac.sources.files.events import find_events
from streampac.sources.files.joining import join
from streampac.sources.files.mne_formats import read_epochs, read_raw
from streampac.sources.files.recording import Recording
from streampac.sources.files.timestamps import with_stamps
from streampac.stream import Marker


def is_from_mne(data: object) -> bool:
    """Whoever has such an object has imported MNE already."""
    mne = sys.modules.get("mne")
    return bool(mne and isinstance(data, mne.io.BaseRaw | mne.BaseEpochs))


def from_mne(data: Any, settings: Settings) -> Recording:
    """As the file that it would be saved to. The object is left as it was."""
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
    """Of two axes, time is the longer. Three are trials, channels and time."""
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
