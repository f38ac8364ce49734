"""NumPy's files, and how the signals, rate and labels are found among any file's named arrays.

Of .npy and .npz files only headers and plain numbers are read, so nothing is ever unpickled.
"""

import logging
import math
import os
import re
import shutil
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import accumulate, pairwise
from typing import IO, Any, TypeAlias

import numpy as np

from streampac.arrays import Floats
from streampac.errors import StreampacError, listing
from streampac.sources.channels import role, words
from streampac.sources.files.choosing import Stream, choose
from streampac.sources.files.contract import Channel, Contents, Piece, Request, trials
from streampac.sources.files.storage import DiskMatrix, spool
from streampac.sources.files.timestamps import with_stamps
from streampac.text import decode

log = logging.getLogger(__name__)

_RATE_NAME = re.compile(
    r"(fs|sr|sf|srate|sfreq|fsample|rate|(sample|sampling|samp)(rate|freq|frequency))(hz)?"
)
_LABELS_NAME = re.compile(r"(ch|chan|channel)?(labels?|names|titles)|channels|chans|electrodes")
_ANONYMOUS = re.compile(r"data|samples|signals?|arr_0")
_FEWEST_SAMPLES = 64
"""Shorter arrays beside longer ones are parameters, positions and the like."""
_REAL_KINDS = "fiub"
_MOST_TEXT_BYTES = 2**22


@dataclass(frozen=True)
class LazyArray:
    """An array of real numbers that is read on demand."""

    axes: tuple[int, ...]
    """Their lengths, as stored."""
    load: Callable[[], Any]
    """Gives something that takes a slice for each axis of `shape`, and has two axes at least."""
    is_reversed: bool = False
    """Whether the program that saved it shows the axes in the opposite order."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The axes whose length is not 1."""
        return tuple(size for size in self.axes if size != 1)

    @property
    def length(self) -> int:
        """The longest axis, which is time."""
        return max(self.shape, default=1)

    @property
    def width(self) -> int:
        return min(self.shape) if len(self.shape) > 1 else 1

    def piece(self, *, is_time_first: bool | None = None) -> Piece:
        """For one or two axes. Unless it is told which is time, that is the longer."""
        matrix = self.load()
        n_rows, n_columns = matrix.shape
        if is_time_first is None:
            is_time_first = n_columns != self.length
        if is_time_first:
            return Piece(n_rows, lambda start, stop: np.asarray(matrix[start:stop, :], float).T)
        return Piece(n_columns, lambda start, stop: np.asarray(matrix[:, start:stop], float))

    def trials(self, time_axis: int, trial_axis: int) -> list[Piece]:
        """For three axes, counted as stored. The remaining one holds the channels."""
        stored = self.load()
        axes = [axis for axis, size in enumerate(self.axes) if size != 1]

        def read(trial: int, start: int, stop: int) -> Floats:
            parts = {time_axis: slice(start, stop), trial_axis: slice(trial, trial + 1)}
            values = np.asarray(stored[tuple(parts.get(axis, slice(None)) for axis in axes)], float)
            return np.moveaxis(values, axes.index(time_axis), -1).reshape(-1, stop - start)

        return [Piece(self.axes[time_axis], partial(read, n)) for n in range(self.axes[trial_axis])]

    def whole(self) -> Floats:
        """A vector or a small matrix, flat, in the order of the rows that its program shows."""
        if 0 in self.axes:
            return np.zeros(0)
        matrix = np.asarray(self.load()[:, :], float)
        return (matrix.T if self.is_reversed else matrix).ravel()


Variable: TypeAlias = LazyArray | list[str]


@dataclass(frozen=True)
class Struct:
    """A file's variables, or those whose names begin alike. What is missing reads as empty."""

    variables: Mapping[str, Variable]
    """Arrays and lists of text. A struct's fields are `struct.field`, a cell's items `cell{1}`."""
    prefix: str = ""
    """With its dot, or empty for the file itself."""

    @cached_property
    def arrays(self) -> dict[str, LazyArray]:
        return {name: each for name, each in self.variables.items() if isinstance(each, LazyArray)}

    @property
    def has_array(self) -> bool:
        """Whether the file holds more than texts and single numbers."""
        return any(array.shape for array in self.arrays.values())

    def has(self, *fields: str) -> bool:
        names = (self.prefix + field for field in fields)
        return all(name in self.variables or f"{name}{{1}}" in self.variables for name in names)

    def array(self, field: str) -> LazyArray | None:
        found = self.variables.get(self.prefix + field)
        return found if isinstance(found, LazyArray) and 0 not in found.axes else None

    def numbers(self, field: str) -> Floats:
        return array.whole() if (array := self.array(field)) else np.zeros(0)

    def number(self, field: str, default: float = 0.0) -> float:
        return float(next(iter(self.numbers(field)), default))

    def text(self, field: str) -> str:
        return self.texts(field).get(0, "")

    def cell(self, field: str) -> dict[int, Variable]:
        """The items by their place from 0. What is no cell is its only item."""
        name = self.prefix + field
        if name in self.variables:
            return {0: self.variables[name]}
        numbered = re.compile(rf"{re.escape(name)}\{{(\d+)\}}")
        found = filter(None, map(numbered.fullmatch, self.variables))
        return {int(each[1]) - 1: self.variables[each[0]] for each in found}

    def texts(self, field: str) -> dict[int, str]:
        """By place, from a list of texts or a cell of texts and single numbers."""
        texts: dict[int, str] = {}
        for place, item in self.cell(field).items():
            each = item if isinstance(item, list) else [f"{x:.15g}" for x in item.whole()[:1]]
            texts |= {place + n: text.strip("\0 ") for n, text in enumerate(each)}
        return texts

    def structs_with(self, first: str, *others: str) -> "list[Struct]":
        """The structs anywhere in the file that have all these fields."""
        ending = re.compile(rf"(.*\.|){first}(\{{1\}})?")
        found = (Struct(self.variables, m[1]) for m in map(ending.fullmatch, self.variables) if m)
        return [struct for struct in found if struct.has(*others)]


def read_npy(request: Request) -> Contents:
    file = request.resources.enter_context(request.path.open("rb"))
    axes, is_reversed, dtype = _npy_header(file)
    if dtype.kind not in _REAL_KINDS:
        raise _not_real(dtype)
    data = LazyArray(axes, partial(_npy_matrix, file), is_reversed)
    return read_variables(request, Struct({"data": data}))


def read_npz(request: Request) -> Contents:
    archive = request.resources.enter_context(zipfile.ZipFile(request.path))

    @cache
    def unpack(member: str) -> Any:
        file = spool(request.resources)
        with archive.open(member) as packed:
            shutil.copyfileobj(packed, file)
        return _npy_matrix(file)

    variables: dict[str, Variable] = {}
    pickled = None
    for member in (name for name in archive.namelist() if name.endswith(".npy")):
        name = member.removesuffix(".npy")
        with archive.open(member) as packed:
            axes, is_reversed, dtype = _npy_header(packed)
            if dtype.hasobject:
                pickled = _not_real(dtype)
            elif dtype.kind in _REAL_KINDS:
                variables[name] = LazyArray(axes, partial(unpack, member), is_reversed)
            elif dtype.kind in "US" and 0 < math.prod(axes) * dtype.itemsize <= _MOST_TEXT_BYTES:
                texts = np.frombuffer(packed.read(math.prod(axes) * dtype.itemsize), dtype).tolist()
                variables[name] = [decode(x) if isinstance(x, bytes) else x for x in texts]
    if pickled and not Struct(variables).has_array:
        raise pickled
    return read_variables(request, Struct(variables))


def _not_real(dtype: np.dtype[Any]) -> StreampacError:
    what = f"values of type {dtype}"
    if dtype.hasobject:
        what = "Python objects, which are never unpickled"
    return StreampacError(f"It holds {what}. Save the samples as one array of real numbers.")


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """The axes as stored, whether NumPy shows them in the opposite order, and the values' type."""
    file.seek(0)
    npy: Any = np.lib.format
    is_old = npy.read_magic(file) == (1, 0)
    read = npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0
    shape, is_fortran, dtype = read(file)
    return shape[::-1] if is_fortran else shape, is_fortran, dtype


def _npy_matrix(file: IO[bytes]) -> Any:
    axes, _, dtype = _npy_header(file)
    offset, n_bytes = file.tell(), math.prod(axes) * dtype.itemsize
    stored_bytes = file.seek(0, os.SEEK_END) - offset
    if stored_bytes < n_bytes:
        raise StreampacError(
            f"It is cut short: {stored_bytes:,} of {n_bytes:,} bytes of samples are there. "
            "Copy or export the file again."
        )
    shape = tuple(size for size in axes if size != 1)
    if len(shape) == 3:
        return np.memmap(file, dtype, "r", offset, shape)
    rows, columns = (*shape, 1, 1)[:2]
    return DiskMatrix(file, offset, (rows, columns), dtype)


def read_variables(request: Request, file: Struct) -> Contents:
    """A matrix is a recording; so are vectors of one length, as channels named after them."""
    names, arrays = _choose(request, file), file.arrays
    first = arrays[names[0]]
    if len(names) == 1 and (axes := _trial_axes(request, first, file)):
        return _read_trials(request, names[0], axes, file)
    request.check_channel_count(sum(arrays[name].width for name in names))
    labels = [label for name in names for label in _labels(name, file)]
    if len(names) == 1 and _ANONYMOUS.fullmatch(labels[0]) and labels[0] not in request.channels:
        labels = [""]
    triggers = [name for name in _companions(first.length, arrays, "trigger") if name not in names]
    names, labels = names + triggers, labels + triggers
    edges = accumulate((arrays[name].width for name in names), initial=0)
    pieces = [
        replace(arrays[name].piece(), rows=range(*rows))
        for name, rows in zip(names, pairwise(edges), strict=True)
    ]
    contents = Contents([Channel(label) for label in labels], None, pieces, may_hide_sensors=True)
    return _timed(contents, names[0], file, request.fs_hz)


def _trial_axes(request: Request, array: LazyArray, file: Struct) -> tuple[int, int] | None:
    """Which of three axes are time and trials, going by the times and labels beside them.

    Failing those, MNE and FieldTrip keep trials first. EEGLAB, and other MATLAB code that puts
    time before the last axis, keep them last.
    """
    if len(array.axes) != 3 or len(array.shape) < 2 or 0 in array.axes:
        return None
    vectors = {name: other for name, other in file.arrays.items() if len(other.shape) == 1}
    n_times = [other.length for name, other in vectors.items() if role(_leaf(name)) == "time"]
    n_labels = _label_lists(file).keys()
    shown = [2, 1, 0] if array.is_reversed else [0, 1, 2]
    time = max(shown, key=lambda axis: (array.axes[axis] in n_times, array.axes[axis]))
    trial, channel = (axis for axis in shown if axis != time)
    if time == shown[0] or (time == shown[1] and request.path.suffix.lower() == ".mat"):
        trial, channel = channel, trial
    if array.axes[trial] in n_labels and array.axes[channel] not in n_labels:
        trial, channel = channel, trial
    return (time, trial) if array.axes[trial] > 1 else None


def _read_trials(request: Request, name: str, axes: tuple[int, int], file: Struct) -> Contents:
    array = file.arrays[name]
    length, n_trials, n_channels = (array.axes[axis] for axis in (*axes, 3 - sum(axes)))
    request.check_channel_count(n_channels)
    labels = _label_lists(file).get(n_channels, [""] * n_channels)
    log.log(
        logging.INFO if any(labels) else logging.WARNING,
        "%s is read as %d trials of %d channels and %d samples. If that is wrong, save it as "
        "trials by channels by time.",
        *(request.path.name, n_trials, n_channels, length),
    )
    contents = trials([Channel(label) for label in labels], None, array.trials(*axes))
    # The times are those of one trial, so they give only the rate.
    contents = _timed(contents, name, file, request.fs_hz)
    return replace(contents, stamps_s=None, may_hide_sensors=True)


def _choose(request: Request, file: Struct) -> list[str]:
    """The names of the variables to read."""
    arrays = file.arrays
    usable = {name: a for name, a in arrays.items() if len(a.shape) < 3 or len(a.axes) == 3}
    usable = {name: a for name, a in usable.items() if a.shape and a.width}
    if not usable:
        found = listing(f"{name} ({_shape(array)})" for name, array in arrays.items()) or "none"
        raise StreampacError(
            f"It holds no array of real numbers with up to three axes (numeric arrays: {found}). "
            "Save the samples as one array of channels by time."
        )

    def offered(group: list[str]) -> Stream[list[str]]:
        labels = (x for name in group for x in _labels(name, file))
        channels = [Channel(label) for label in labels] if request.channels else []
        return Stream(" + ".join(group), group, channels, note=_shape(arrays[group[0]]))

    if request.select is not None:
        return choose(request, [offered([name]) for name in usable], "variable")[0]
    groups = _groups(usable, arrays)
    names = choose(request, list(map(offered, groups)), "variable")[0] if groups[1:] else groups[0]
    shape = (usable[names[0]].length,)
    others = (n for n, array in usable.items() if array.shape == shape and n not in names)
    if left_out := [name for name in others if role(_leaf(name)) not in ("time", "trigger")]:
        log.info(
            "%s: not read unless --select names one: %s.", request.path.name, listing(left_out)
        )
    if len(names) > 1 and not request.channels:
        log.info(
            "%s: the variables %s are read as channels. Choose with --channels or --select.",
            *(request.path.name, listing(names)),
        )
    return names


def _groups(usable: dict[str, LazyArray], arrays: dict[str, LazyArray]) -> list[list[str]]:
    """The sets of variables that could each be the recording."""
    names = [name for name in usable if usable[name].length >= _FEWEST_SAMPLES] or list(usable)
    names = [name for name in names if role(_leaf(name)) != "time"] or names
    names = [name for name in names if _may_be_signal(name, usable[name])] or names
    groups: dict[object, list[str]] = {}
    for name in names:
        array = usable[name]
        is_channel = array.width == 1 and "{" not in name
        key = (array.length, *_rates(name, arrays)) if is_channel else name
        groups.setdefault(key, []).append(name)
    return list(groups.values())


def _may_be_signal(name: str, array: LazyArray) -> bool:
    """A vector named `trial` numbers the trials, whereas a larger array holds them."""
    return role(_leaf(name)) == "signal" or (array.width > 1 and _leaf(name) in ("trial", "epoch"))


def _companions(length: int, arrays: dict[str, LazyArray], wanted: str) -> list[str]:
    """The time or trigger vectors, as `wanted`, that have a value for each sample."""
    fitting = (name for name, array in arrays.items() if array.shape == (length,))
    return [name for name in fitting if role(_leaf(name)) == wanted]


def _timed(contents: Contents, name: str, file: Struct, override_hz: float | None) -> Contents:
    """With the rate and the times that other variables give for this one."""
    rates = _rates(name, file.arrays)
    if len(rates) > 1 and not override_hz:
        choices = listing(f"{key} = {hz:g}" for hz, key in rates.items())
        raise StreampacError(f"It gives several sampling rates: {choices}. Add --fs HZ.")
    stated_hz = next(iter(rates)) if len(rates) == 1 else _biopac_rate_hz(file)
    contents = replace(contents, fs_hz=stated_hz)
    fitting = _companions(contents.pieces[0].n_samples, file.arrays, "time")
    if times := _nearest_first(name, [other for other in fitting if other != name]):
        return with_stamps(contents, file.numbers(times[0]), _leaf(times[0]), override_hz)
    return contents


def _biopac_rate_hz(file: Struct) -> float | None:
    per_second = {"ms": 1000.0, "s": 1.0}.get(file.text("isi_units"))
    return per_second / file.number("isi") if per_second and file.number("isi") else None


def _rates(name: str, arrays: dict[str, LazyArray]) -> dict[float, str]:
    """Each rate that could be this variable's, and its name. One named after it, `lfp_fs`, wins."""
    scalars = [key for key in arrays if not arrays[key].shape]
    own = _leaf(name).casefold()

    def is_own(key: str) -> bool:
        leaf = _leaf(key).casefold()
        return own in leaf and _is_named(leaf.replace(own, "", 1), _RATE_NAME)

    keys = _nearest_first(name, [key for key in scalars if is_own(key)])
    keys = keys or _nearest_first(name, [key for key in scalars if _is_named(key, _RATE_NAME)])
    return {float(arrays[key].whole()[0]): key for key in keys}


def _labels(name: str, file: Struct) -> list[str]:
    array = file.arrays[name]
    is_alone = sum(other.shape == array.shape for other in file.arrays.values()) == 1
    own = [name] if array.width == 1 else [""] * array.width
    may_be_listed = array.width > 1 or is_alone or _ANONYMOUS.fullmatch(name)
    return _label_lists(file).get(array.width, own) if may_be_listed else own


def _label_lists(file: Struct) -> dict[int, list[str]]:
    """The first list of labels of each length."""
    lists = [(key, texts) for key, texts in file.variables.items() if isinstance(texts, list)]
    return {len(texts): texts for key, texts in reversed(lists) if _is_named(key, _LABELS_NAME)}


def _nearest_first(name: str, others: list[str]) -> list[str]:
    """Those in the variable's own struct, then those outside any, then a sole one elsewhere."""
    struct = name.rpartition(".")[0]
    own = [other for other in others if other.rpartition(".")[0] == struct]
    outer = [other for other in others if "." not in other]
    return own or outer or (others if len(others) == 1 else [])


def _leaf(name: str) -> str:
    return name.rpartition(".")[2]


def _is_named(name: str, pattern: re.Pattern[str]) -> bool:
    return bool(pattern.fullmatch(words(_leaf(name)).replace(" ", "")))


def _shape(array: LazyArray) -> str:
    return " x ".join(map(str, array.shape)) or "1"
