"""An array, or one of MNE's objects, as a recording."""

import math
import sys
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from streampac.arrays import Floats
from streampac.errors import StreampacError
from streampac.settings import Settings
from streampac.sources.channels import role
from streampac.sources.files import Recording, make_recording
from streampac.sources.files.blocks import end_to_end, with_gaps
from streampac.sources.files.clock import stamped_clock, steady_clock
from streampac.sources.files.events import find_events
from streampac.sources.files.housekeeping import timed_by_counter, with_inferred_types
from streampac.sources.files.mne_formats import read_epochs, read_raw
from streampac.sources.files.request import Contents, Request
from streampac.stream import Marker


def is_from_mne(data: object) -> bool:
    """Whoever has such an object has imported MNE already."""
    mne = sys.modules.get("mne")
    return bool(mne and isinstance(data, mne.io.BaseRaw | mne.BaseEpochs))


def from_mne(data: Any, settings: Settings) -> Recording:
    """As the file that it would be saved to. The object is left as it was."""
    is_raw = not hasattr(data, "events")
    name = Path("Raw" if is_raw else "Epochs")
    request = Request(name, settings.fs, None, settings.channels, ExitStack())
    if not (is_raw or data.preload):
        data = data.copy().drop_bad(verbose="error")
    return _checked(
        name, read_raw(request, data, {}) if is_raw else read_epochs(request, data), settings
    )


def from_array(
    data: Any,
    settings: Settings,
    labels: Sequence[str] | None,
    markers: Iterable[Sequence[Any]],
) -> Recording:
    """Of two axes, time is the longer. Three are trials, channels and time."""
    trials, fs_hz = _trials(data), settings.fs
    n_trials, n_channels, length = trials.shape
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
        return np.ma.filled(trials[trial, :, start:stop].astype(np.float64), np.nan)

    timed = [
        (np.asarray(trials[0, row], float), label)
        for row, label in enumerate(labels if n_trials == 1 else ())
        if role(label) == "time" and np.sum(np.diff(trials[0, row]) >= 0) > 0.75 * length
    ]
    if timed:
        clock = stamped_clock(*timed[0], None, fs_hz)
    elif fs_hz is None:
        raise StreampacError("An array does not say its sampling rate. Give it as fs_hz.")
    else:
        clock = steady_clock(None, fs_hz)
    contents = Contents(
        labels,
        n_trials * length,
        end_to_end([partial(read, trial) for trial in range(n_trials)], [length] * n_trials),
        clock,
        annotations=_markers(markers),
    )
    name = Path("array")
    contents = with_inferred_types(Request(name, fs_hz, None, (), ExitStack()), contents)
    if n_trials == 1:
        return _checked(name, timed_by_counter(contents), settings)
    return _checked(
        name, with_gaps(contents, range(0, contents.n_samples, length or 1), "trial"), settings
    )


def _checked(name: Path, contents: Contents, settings: Settings) -> Recording:
    if not (contents.n_samples and contents.labels):
        raise StreampacError(f"The {name} holds no samples. Check how it was cut or chosen.")
    return make_recording(name, contents, find_events(settings.events, None)).excerpt(
        settings.start, settings.stop
    )


def _trials(data: Any) -> Any:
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
