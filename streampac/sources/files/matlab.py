"""MATLAB's files and other HDF5, with the layouts of EEGLAB, FieldTrip, LabChart and Spike2.

Version 7.3 is HDF5, and is read in pieces. Of older versions, SciPy loads a whole variable.
"""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import count, takewhile
from pathlib import PureWindowsPath
from typing import IO, Any

import h5py
import numpy as np
import scipy.io

from streampac.arrays import Floats
from streampac.errors import StreampacError
from streampac.sources.files.arrays import LazyArray, Struct, Variable, read_variables
from streampac.sources.files.choosing import Stream, choose, read_side_by_side
from streampac.sources.files.contract import (
    UNKNOWN_GAP_S,
    Channel,
    Contents,
    Piece,
    Request,
    cuts_at,
    marked_cuts,
    own_rate_hz,
    trials,
)
from streampac.sources.files.storage import first_bytes, require, stored_piece
from streampac.sources.files.table import cells
from streampac.sources.files.timestamps import measure_rate
from streampac.stream import Marker

log = logging.getLogger(__name__)

_CONTAINERS = ("struct", "cell", "char")
_OBJECTS_WORKSPACE = "__function_workspace__"
_NUMERIC = ("double", "single", "int", "uint", "logical")
_MOST_ITEMS = 200_000
"""Larger cell arrays and texts hold neither labels, events nor a recording."""
_DEEPEST = 8
_CHUNK_CACHE_BYTES = 2**24

_COMMENT_COLUMNS = 5
"""Of LabChart's comments: channel, block, tick, kind, and the row of its text."""
_SPIKE2_CODES_PER_MARK = 4


def read_fdt(request: Request) -> Contents:
    """EEGLAB's samples, through the .set that describes them."""
    header = request.path.with_suffix(".SET" if request.path.suffix.isupper() else ".set")
    return read_mat(replace(request, path=require(header)))


def read_mat(request: Request) -> Contents:
    if first_bytes(request.path).startswith(b"# Created by Octave"):
        raise StreampacError(
            "It is in Octave's text format, which is not supported. Save it with -v7."
        )
    file = request.resources.enter_context(request.path.open("rb"))
    if scipy.io.matlab.matfile_version(file)[0] >= 2:
        return read_hdf5(request)

    @cache
    def load(name: str) -> Any:
        file.seek(0)
        return scipy.io.loadmat(file, variable_names=[name], simplify_cells=True)[name]

    variables: dict[str, Variable] = {}
    listed = _listed(file)
    for name, shape, kind in listed:
        if kind in _CONTAINERS:
            variables.update(_struct_variables(name, load(name)))
        elif kind.startswith(_NUMERIC) and name != _OBJECTS_WORKSPACE:
            variables[name] = LazyArray(shape, partial(lambda n: _real(load(n)), name))
    has_objects = any(name == _OBJECTS_WORKSPACE for name, _, _ in listed)
    return _read_any_layout(request, Struct(variables), has_objects=has_objects)


def _read_any_layout(request: Request, file: Struct, *, has_objects: bool) -> Contents:
    if has_objects and not file.has_array:
        raise StreampacError(
            "It holds MATLAB objects, such as a table or a timeseries, which only MATLAB can read. "
            "Save the samples as a plain array, as from table2array."
        )
    # Each gives None if the layout is not its own, or if --select names another variable.
    labchart = (_read_labchart_vector, _read_labchart_blocks)
    for read in (_read_eeglab, _read_fieldtrip, *labchart, _read_spike2):
        if contents := read(request, file):
            return contents
    return read_variables(request, file)


def _listed(file: IO[bytes]) -> list[tuple[str, tuple[int, ...], str]]:
    """Each variable's name, shape and class."""
    try:
        return list(scipy.io.whosmat(file))
    except TypeError:  # It cannot list a file that holds an object, but can load the rest.
        file.seek(0)
        loaded = scipy.io.loadmat(file).items()
        return [
            (name, value.shape, "double" if value.dtype.kind in "fiub" else "struct")
            for name, value in loaded
            if isinstance(value, np.ndarray) and not isinstance(value, scipy.io.matlab.MatlabOpaque)
        ]


def _real(value: Any) -> Any:
    if np.iscomplexobj(value):
        raise StreampacError("Its samples are complex. Save them as real numbers.")
    return np.atleast_2d(value)


def _struct_variables(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    """The arrays and texts within structs and cells, under MATLAB's names for them."""
    if isinstance(value, dict):
        for field, inner in value.items():
            yield from _struct_variables(f"{name}.{field}", inner)
        return
    array = np.array(value, dtype=object) if isinstance(value, list) else np.asarray(value)
    if array.dtype.kind in "fiub":
        yield name, LazyArray(array.shape, partial(_real, array))
        return
    items = array.ravel().tolist() if array.dtype.kind in "UO" else []
    if all(isinstance(item, str) for item in items):
        yield name, items
    elif all(isinstance(item, dict) for item in items):
        for field in items[0]:
            cell = np.fromiter((item.get(field) for item in items), object)
            yield from _struct_variables(f"{name}.{field}", cell)
    elif array.ndim:
        for number, item in enumerate(items, 1):
            yield from _struct_variables(f"{name}{{{number}}}", item)


class _Hdf5Matrix:
    """A dataset seen without its axes of length 1, and with two axes at least."""

    def __init__(self, dataset: Any) -> None:
        settings = dataset.id.get_create_plist()
        for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
            if not h5py.h5z.filter_avail(code):
                raise StreampacError(
                    f"Its compression ({name.decode(errors='replace') or code}) is not supported. "
                    "Save it again with gzip, as `h5repack -f GZIP=4` does."
                )
        shape = [size for size in dataset.shape if size != 1]
        self.shape = (*shape, 1, 1)[: max(2, len(shape))]
        self._dataset = dataset

    def __getitem__(self, where: tuple[slice, ...]) -> Any:
        parts = iter(where)
        values = self._dataset[tuple(0 if n == 1 else next(parts) for n in self._dataset.shape)]
        return np.reshape(values, (-1, 1)) if self.shape[1] == 1 else values


def read_hdf5(request: Request) -> Contents:
    file = h5py.File(request.path, "r", rdcc_nbytes=_CHUNK_CACHE_BYTES)
    request.resources.enter_context(file)
    variables = dict(_hdf5_variables("", file, 0))
    return _read_any_layout(request, Struct(variables), has_objects="#subsystem#" in file)


def _hdf5_variables(name: str, node: Any, depth: int) -> Iterator[tuple[str, Variable]]:
    """The arrays and texts within groups and cells, under MATLAB's names for them."""
    if depth > _DEEPEST or "MATLAB_object_decode" in node.attrs:
        return
    prefix = f"{name}." if name else ""
    for key, value in node.attrs.items():
        is_number = np.size(value) == 1 and np.asarray(value).dtype.kind in "fiu"
        if is_number and not key.startswith("MATLAB_"):
            yield prefix + key, LazyArray((), partial(np.reshape, value, (1, 1)))
    if isinstance(node, h5py.Group):
        for key in node:
            if not key.startswith("#") and isinstance(node.get(key, getlink=True), h5py.HardLink):
                yield from _hdf5_variables(prefix + key, node[key], depth + 1)
    elif isinstance(node, h5py.Dataset) and node.size and not node.attrs.get("MATLAB_empty"):
        yield from _dataset_variables(name, node, depth)


def _dataset_variables(name: str, dataset: Any, depth: int) -> Iterator[tuple[str, Variable]]:
    is_char = dataset.attrs.get("MATLAB_class") in (b"char", "char")
    if dataset.dtype.kind in "fiub" and not is_char:
        is_matlab = dataset.file.userblock_size > 0 or "MATLAB_class" in dataset.attrs
        yield name, LazyArray(dataset.shape, partial(_Hdf5Matrix, dataset), is_matlab)
    elif dataset.size > _MOST_ITEMS:
        return
    elif is_char:
        yield name, ["".join(map(chr, row)) for row in np.atleast_2d(dataset[()].T)]
    elif h5py.check_string_dtype(dataset.dtype):
        yield name, np.ravel(dataset.asstr(errors="replace")[()]).tolist()
    elif h5py.check_ref_dtype(dataset.dtype):
        items: dict[str, Variable] = {}
        for number, reference in enumerate(np.ravel(dataset[()]), 1):
            items.update(_hdf5_variables(f"{name}{{{number}}}", dataset.file[reference], depth + 1))
        texts = [text for value in items.values() if isinstance(value, list) for text in value]
        yield from [(name, texts)] if len(texts) == dataset.size else items.items()


def _chosen(request: Request, structs: list[Struct], samples_field: str) -> Struct | None:
    offered = [
        Stream(struct.prefix + samples_field, struct)
        for struct in structs
        if request.select in (None, struct.prefix[:-1], struct.prefix + samples_field)
    ]
    return choose(replace(request, select=None), offered, "recording")[0] if offered else None


def _read_eeglab(request: Request, file: Struct) -> Contents | None:
    """A data set, whole or in epochs, with the samples inside or in an .fdt file."""
    eeg = _chosen(request, file.structs_with("pnts", "nbchan", "srate", "data"), "data")
    if eeg is None:
        return None
    n_channels, length = int(eeg.number("nbchan")), int(eeg.number("pnts"))
    n_trials = int(eeg.number("trials", 1))
    request.check_channel_count(n_channels)
    fs_hz = own_rate_hz(eeg.number("srate"), request.fs_hz)
    # A .set is given in volts, like the formats that MNE reads.
    scale, unit = (1e-6, "V") if request.path.suffix.lower() == ".set" else (1.0, "uV")
    stored = _eeglab_samples(request, eeg, n_channels, length, n_trials)
    labels, types = eeg.texts("chanlocs.labels"), eeg.texts("chanlocs.type")
    markers, epochs = _eeglab_events(eeg, fs_hz), range(0, n_trials * length, length or 1)
    return Contents(
        [Channel(labels.get(row, ""), types.get(row, ""), unit) for row in range(n_channels)],
        fs_hz,
        [piece.scaled(scale) for piece in stored],
        markers,
        cuts=cuts_at(epochs) if n_trials > 1 else marked_cuts(markers, fs_hz),
        stretch_name="trial" if n_trials > 1 else "",
    )


def _eeglab_events(eeg: Struct, fs_hz: float) -> list[Marker]:
    names, lengths = eeg.texts("event.type"), eeg.texts("event.duration")
    markers = []
    for place, latency in eeg.texts("event.latency").items():
        name, length = names.get(place, "event"), cells.number(lengths.get(place, "")) or 0
        # A boundary's duration is that of the samples that were cut out. 1 stands for an instant.
        duration_s = length / fs_hz if length > 1 and name != "boundary" else 0.0
        if latency not in ("", "nan"):
            markers.append(Marker((float(latency) - 1) / fs_hz, name, duration_s))
    return markers


def _eeglab_samples(
    request: Request, eeg: Struct, n_channels: int, length: int, n_trials: int
) -> list[Piece]:
    array = eeg.array("data")
    if array is None:
        return [_from_fdt(request, eeg.text("data"), (length * n_trials, n_channels))]
    axes = (n_channels, length, n_trials)
    expected = replace(array, axes=axes[::-1] if array.is_reversed else axes)
    if array.shape != expected.shape:
        raise StreampacError(
            f"Its data do not have the {n_channels} channels, {length} points and {n_trials} "
            "trials that it states. Run eeg_checkset in EEGLAB, and save it again."
        )
    if len(array.shape) == 1:
        return [array.piece()]
    return expected.trials(1, 0 if array.is_reversed else 2)


def _from_fdt(request: Request, stated: str, shape: tuple[int, int]) -> Piece:
    name = PureWindowsPath(stated).name
    if not name.lower().endswith(".fdt"):
        raise StreampacError(
            "Its samples are neither in it nor in an .fdt. Save it again in EEGLAB."
        )
    path = request.path.with_name(name)
    if not path.exists() and (own := request.path.with_suffix(".fdt")).exists():
        log.warning("%s names %s, which is missing; reading %s.", request.path.name, name, own.name)
        path = own
    if require(path).stat().st_size != 4 * shape[0] * shape[1]:
        raise StreampacError(
            f"{path.name} does not hold the {shape[0]} samples of {shape[1]} channels that it "
            "should. Copy both files again."
        )
    return stored_piece(request.resources.enter_context(path.open("rb")), shape, "<f4")


def _read_fieldtrip(request: Request, file: Struct) -> Contents | None:
    """Raw data: a cell of trials, each of channels by time."""
    found = [s for s in file.structs_with("trial", "label") if "cfg." not in s.prefix]
    data = _chosen(request, found, "trial")
    arrays = [t for t in data.cell("trial").values() if isinstance(t, LazyArray)] if data else []
    if data is None or not arrays or any(len(trial.shape) > 2 for trial in arrays):
        return None
    labels = list(data.texts("label").values())
    request.check_channel_count(len(labels))
    lengths = [math.prod(trial.shape) // max(1, len(labels)) for trial in arrays]
    n_rows = {(trial.shape or (1,))[-1 if trial.is_reversed else 0] for trial in arrays}
    if len(labels) > 1 and n_rows != {len(labels)}:
        raise StreampacError(
            f"Its trials do not all have a row for each of its {len(labels)} labels. "
            "Save it again in FieldTrip."
        )
    stated_hz = data.number("fsample") or None
    times = data.cell("time").get(0)
    if stated_hz is None and isinstance(times, LazyArray):
        stated_hz = measure_rate(times.whole(), prefer_whole=True)
    pieces = [
        trial.piece(is_time_first=trial.is_reversed if trial.width > 1 else None).part(0, length, 0)
        for trial, length in zip(arrays, lengths, strict=True)
    ]
    return trials([Channel(label) for label in labels], stated_hz, pieces)


def _read_labchart_vector(request: Request, file: Struct) -> Contents | None:
    """LabChart's layout in which every block of every channel is a part of one vector."""
    data, titles = file.array("data"), file.texts("titles")
    is_theirs = file.has("datastart", "dataend", "samplerate")
    if not (data and is_theirs and request.select in (None, "data")):
        return None
    n_channels = max(titles, default=file.numbers("datastart").size - 1) + 1

    def by_block(field: str, default: float = 0.0) -> Floats:
        """With shape (channels, blocks)."""
        values = file.numbers(field)
        shaped = values.reshape(n_channels, -1) if values.size > 1 else file.number(field, default)
        return np.broadcast_to(shaped, (n_channels, file.numbers("datastart").size // n_channels))

    firsts, rates_hz = by_block("datastart").astype(int) - 1, by_block("samplerate")
    lengths = np.where(firsts < 0, 0, by_block("dataend").astype(int) - firsts)
    durations_s = (lengths / np.where(lengths, rates_hz, 1)).max(axis=0)
    onsets_s = _onsets_s(durations_s, file.numbers("blocktimes") * cells.SECONDS_PER_DAY)
    gains, offsets = by_block("scaleunits", 1), by_block("scaleoffset")
    stored, units, unit_rows = data.piece(), file.texts("unittext"), by_block("unittextmap")

    def piece(row: int, block: int) -> Piece:
        at = row, block
        part = stored.part(int(firsts[at]), int(firsts[at] + lengths[at]), onsets_s[block])
        return part.scaled(1.0, offsets[at]).scaled(gains[at])

    waveforms = [
        Contents(
            [Channel(titles.get(row, ""), unit=units.get(int(unit_rows[row].max()) - 1, ""))],
            float(fs_hz),
            [piece(row, block) for block in np.flatnonzero(rates_hz[row] == fs_hz).tolist()],
        )
        for row in range(n_channels)
        for fs_hz in dict.fromkeys(rates_hz[row, lengths[row] > 0])
    ]
    ticks_hz = np.resize(file.numbers("tickrate"), len(onsets_s))
    ticks_hz, texts = np.where(ticks_hz, ticks_hz, rates_hz.max(axis=0)), file.texts("comtext")
    comments = [
        Marker(onsets_s[block - 1] + float(tick / ticks_hz[block - 1]), texts.get(text - 1, ""))
        for _, block, tick, _, text in file.numbers("com").astype(int).reshape(-1, _COMMENT_COLUMNS)
    ]
    return read_side_by_side(request, waveforms, comments)


def _read_labchart_blocks(request: Request, file: Struct) -> Contents | None:
    """LabChart's layout with a matrix for each block."""
    if request.select or not file.has("data_block1", "titles_block1", "ticktimes_block1"):
        return None
    pieces: dict[tuple[str, int, float], list[Piece]] = {}
    comments: list[Marker] = []
    onset_s = 0.0
    for block in takewhile(lambda n: file.has(f"data_block{n}"), count(1)):
        if not (data := file.array(f"data_block{block}")):
            continue
        ticks_s = file.numbers(f"ticktimes_block{block}")
        fs_hz = own_rate_hz(measure_rate(ticks_s, prefer_whole=True), None)
        stored = data.piece()
        for row, title in file.texts(f"titles_block{block}").items():
            piece = Piece(data.length, partial(_row, stored, row), onset_s)
            pieces.setdefault((title, row, fs_hz), []).append(piece)
        texts = file.texts(f"comtext_block{block}").values()
        ticks = file.numbers(f"comtick_block{block}").tolist()
        comments += [Marker(onset_s + t / fs_hz, x) for t, x in zip(ticks, texts, strict=False)]
        onset_s += data.length / fs_hz + UNKNOWN_GAP_S
    waveforms = [Contents([Channel(title)], hz, each) for (title, _, hz), each in pieces.items()]
    return read_side_by_side(request, waveforms, comments)


def _row(stored: Piece, row: int, start: int, stop: int) -> Floats:
    return stored.read(start, stop)[row : row + 1]


def _onsets_s(durations_s: Floats, dates_s: Floats) -> list[float]:
    """By the blocks' dates, where these leave room for a gap."""
    steps_s = np.diff(dates_s) if dates_s.shape == durations_s.shape else 0.0
    return [0.0, *np.cumsum(np.fmax(steps_s, durations_s[:-1] + UNKNOWN_GAP_S)).tolist()]


def _read_spike2(request: Request, file: Struct) -> Contents | None:
    """Each channel is a struct, of a waveform or of events."""
    waves = [
        (channel, values)
        for channel in file.structs_with("interval", "values", "title")
        if (values := channel.array("values")) and not channel.has("codes")
        if request.select in (None, channel.prefix[:-1], f"{channel.prefix}values")
    ]
    if not waves:
        return None
    marked = [s for s in file.structs_with("times", "title") if not s.has("values")]
    events = [event for channel in marked for event in _spike2_events(channel)]
    return read_side_by_side(request, [_spike2_channel(request, *wave) for wave in waves], events)


def _spike2_channel(request: Request, channel: Struct, values: LazyArray) -> Contents:
    interval_s = channel.number("interval")
    is_raw = np.asarray(values.load()[:1, :1]).dtype.kind == "i"
    gain, offset = (channel.number("scale", 1), channel.number("offset")) if is_raw else (1, 0)
    times_s = channel.numbers("times")
    if len(times_s) != values.length:
        times_s = np.array([channel.number("start")])
    firsts = [0, *(np.flatnonzero(np.diff(times_s) > 1.5 * interval_s) + 1).tolist()]
    fs_hz = own_rate_hz(float(f"{1 / interval_s:.10g}") if interval_s else 0.0, request.fs_hz)
    starts_s = {first: float(times_s[first]) for first in firsts}
    pieces = values.piece().scaled(gain, offset).split(starts_s, fs_hz)
    label = channel.text("title") or channel.prefix[:-1]
    return Contents([Channel(label, unit=channel.text("units"))], fs_hz, pieces)


def _spike2_events(channel: Struct) -> Iterator[Marker]:
    """Named by their text, or else by their key or code, or else by their channel."""
    title, texts = channel.text("title"), channel.texts("text")
    codes = channel.numbers("codes")[::_SPIKE2_CODES_PER_MARK].astype(int).tolist()
    levels = channel.numbers("level")
    for place, t_s in enumerate(channel.numbers("times").tolist()):
        if len(levels) > place and not levels[place]:
            continue
        code = codes[place] if place < len(codes) else 0
        is_key = title == "Keyboard" and 32 < code < 127
        yield Marker(t_s, texts.get(place) or (chr(code) if is_key else str(code or title)))
