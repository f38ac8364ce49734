"""EEGLAB's data sets, whole or in epochs, with the samples inside or in an .fdt file."""

import logging
from dataclasses import replace
from pathlib import PureWindowsPath

from streampac.errors import StreampacError
from streampac.sources.files.blocks import with_gaps, with_splices_opened
from streampac.sources.files.clock import steady_clock
from streampac.sources.files.matrix import DiskMatrix
from streampac.sources.files.request import Contents, ReadSamples, Request
from streampac.sources.files.stored_arrays import Struct, Variables, structs_with
from streampac.sources.files.structs.choice import chosen
from streampac.sources.files.table.cells import number
from streampac.sources.files.trials import Trials
from streampac.stream import Marker

log = logging.getLogger(__name__)

_VOLTS = 1e-6
"""A .set is given in volts, like MNE's other formats."""


def read(request: Request, variables: Variables) -> Contents | None:
    eeg = chosen(request, structs_with(variables, "pnts", "nbchan", "srate", "data"), "data")
    if eeg is None:
        return None
    n_channels, length = int(eeg.number("nbchan")), int(eeg.number("pnts"))
    n_trials = int(eeg.number("trials", 1))
    request.check_channel_count(n_channels)
    stated_hz = eeg.number("srate")
    clock = steady_clock(stated_hz, request.fs_hz)
    stored = _samples(request, eeg, n_channels, length, n_trials)
    scale = _VOLTS if request.path.suffix.lower() in (".set", ".fdt") else 1.0
    labels, types, names = map(eeg.texts, ("chanlocs.labels", "chanlocs.type", "event.type"))
    # A boundary's duration is that of the samples which were cut out, and 1 stands for an instant.
    lengths = {
        place: float(text)
        for place, text in eeg.texts("event.duration").items()
        if (number(text) or 0) > 1 and names.get(place) != "boundary"
    }
    contents = Contents(
        [labels.get(row, "") for row in range(n_channels)],
        length * n_trials,
        lambda start, stop: scale * stored(start, stop),
        clock,
        types=[types.get(row, "") for row in range(n_channels)],
        annotations=[
            Marker(
                (float(latency) - 1) / clock.fs_hz,
                names.get(place, "event"),
                lengths.get(place, 0) / clock.fs_hz,
            )
            for place, latency in eeg.texts("event.latency").items()
            if latency not in ("", "nan")
        ],
    )
    if n_trials == 1:
        return with_splices_opened(contents)
    return with_gaps(contents, range(0, contents.n_samples, length), "trial")


def _samples(
    request: Request, eeg: Struct, n_channels: int, length: int, n_trials: int
) -> ReadSamples:
    array = eeg.array("data")
    if array is None:
        return _from_fdt(request, eeg.text("data"), (length * n_trials, n_channels))
    axes = (n_channels, length, n_trials)
    expected = replace(array, axes=axes[::-1] if array.is_reversed else axes)
    if array.shape != expected.shape:
        raise StreampacError(
            f"Its data do not have the {n_channels} channels, {length} points and {n_trials} "
            "trials that it states. Run eeg_checkset in EEGLAB, and save it again."
        )
    if len(array.shape) == 1:
        return array.reader()
    return Trials(expected, 1, 0 if array.is_reversed else 2).reader()


def _from_fdt(request: Request, stated: str, shape: tuple[int, int]) -> ReadSamples:
    name = PureWindowsPath(stated).name
    if not name.lower().endswith(".fdt"):
        raise StreampacError(
            "Its samples are neither in it nor in an .fdt. Save it again in EEGLAB."
        )
    path = request.path.with_name(name)
    if not path.exists() and (path := request.path.with_suffix(".fdt")).exists():
        log.warning(
            "%s names %s, which is missing; reading %s.", request.path.name, name, path.name
        )
    if not path.exists():
        raise StreampacError(
            f"A file that goes with it is missing ({name}). Keep the recording's files together."
        )
    if path.stat().st_size != 4 * shape[0] * shape[1]:
        raise StreampacError(
            f"{path.name} does not hold the {shape[0]} samples of {shape[1]} channels that it "
            "should. Copy both files again."
        )
    matrix = DiskMatrix(request.resources.enter_context(path.open("rb")), 0, shape, "<f4")
    return lambda start, stop: matrix[start:stop, :].T.astype(float)
