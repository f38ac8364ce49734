"""A file's named arrays and texts, and how the signals, rate and labels are found among them."""

import logging
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np

from streampac.arrays import Floats
from streampac.errors import StreampacError, listing
from streampac.sources.channels import role, words
from streampac.sources.files.choosing import Stream, choose
from streampac.sources.files.contract import Channel, Contents, Piece, Read, Request, trials
from streampac.sources.files.timestamps import with_stamps

log = logging.getLogger(__name__)

_RATE_NAME = re.compile(
    r"(fs|sr|sf|srate|sfreq|fsample|rate|(sample|sampling|samp)(rate|freq|frequency))(hz)?"
)
_LABELS_NAME = re.compile(r"(ch|chan|channel)?(labels?|names|titles)|channels|chans|electrodes")
_ANONYMOUS = re.compile(r"data|samples|signals?|arr_0")
_FEWEST_SAMPLES = 64
"""Shorter arrays beside longer ones are parameters, positions and the like."""


@dataclass(frozen=True)
class Numbers:
    """A real array that is read on demand."""

    axes: tuple[int, ...]
    """Their lengths, as stored."""
    load: Callable[[], Any]
    """Gives something that takes a slice for each axis of `shape`, and has two axes at least."""
    is_reversed: bool = False
    """Whether the program that saved it shows the axes in the opposite order."""

    @property
    def shape(self) -> tuple[int, ...]:
        return squeezed(self.axes)

    @property
    def length(self) -> int:
        """The longest axis, which is time."""
        return max(self.shape, default=1)

    @property
    def width(self) -> int:
        return min(self.shape) if len(self.shape) > 1 else 1

    def reader(self) -> Read:
        matrix = self.load()
        if matrix.shape[0] > matrix.shape[1]:
            return lambda start, stop: np.asarray(matrix[start:stop, :], float).T
        return lambda start, stop: np.asarray(matrix[:, start:stop], float)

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


Variable: TypeAlias = Numbers | list[str]
Variables: TypeAlias = Mapping[str, Variable]
"""Arrays and lists of text. A struct's fields are `struct.field`, a cell's items `cell{1}`."""


def has_array(variables: Variables) -> bool:
    """Whether any of them is more than a text or a single number."""
    return any(isinstance(each, Numbers) and each.shape for each in variables.values())


def squeezed(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


@dataclass(frozen=True)
class Struct:
    """The variables whose names begin alike. What is missing reads as empty."""

    variables: Variables
    prefix: str
    """With its dot, or empty for the file itself."""

    def has(self, *fields: str) -> bool:
        names = (self.prefix + field for field in fields)
        return all(name in self.variables or f"{name}{{1}}" in self.variables for name in names)

    def array(self, field: str) -> Numbers | None:
        found = self.variables.get(self.prefix + field)
        return found if isinstance(found, Numbers) and 0 not in found.axes else None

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


def structs_with(variables: Variables, first: str, *others: str) -> list[Struct]:
    """Those that have all these fields."""
    ending = re.compile(rf"(.*\.|){first}(\{{1\}})?")
    found = (Struct(variables, m[1]) for m in map(ending.fullmatch, variables) if m)
    return [struct for struct in found if struct.has(*others)]


def read_variables(request: Request, variables: Variables) -> Contents:
    """A matrix is a recording; so are vectors of one length, as channels named after them."""
    arrays = {name: array for name, array in variables.items() if isinstance(array, Numbers)}
    names = _choose(request, arrays, variables)
    first = arrays[names[0]]
    if len(names) == 1 and (axes := _trial_axes(request, first, variables)):
        return _read_trials(request, names[0], first, axes, variables)
    request.check_channel_count(sum(arrays[name].width for name in names))
    labels = [label for name in names for label in _labels(name, arrays[name], variables)]
    if len(names) == 1 and _ANONYMOUS.fullmatch(labels[0]) and labels[0] not in request.channels:
        labels = [""]
    triggers = [name for name in _companions(first.length, arrays, "trigger") if name not in names]
    names, labels = names + triggers, labels + triggers
    edges = accumulate((arrays[name].width for name in names), initial=0)
    pieces = [
        Piece(first.length, arrays[name].reader(), rows=range(*rows))
        for name, rows in zip(names, pairwise(edges), strict=True)
    ]
    channels = [Channel(label) for label in labels]
    contents = Contents(channels, None, pieces, may_hide_sensors=True)
    return _timed(contents, names[0], variables, request.fs_hz)


def _trial_axes(request: Request, array: Numbers, variables: Variables) -> tuple[int, int] | None:
    """Which of three axes are time and trials, going by the times and labels beside them.

    Failing those, MNE and FieldTrip keep trials first. EEGLAB, and other MATLAB code that puts
    time before the last axis, keep them last.
    """
    if len(array.axes) != 3 or len(array.shape) < 2 or 0 in array.axes:
        return None
    n_times = [
        other.length
        for name, other in variables.items()
        if isinstance(other, Numbers) and len(other.shape) == 1 and role(_leaf(name)) == "time"
    ]
    n_labels = [len(texts) for texts in _label_lists(variables)]
    shown = [2, 1, 0] if array.is_reversed else [0, 1, 2]
    time = max(shown, key=lambda axis: (array.axes[axis] in n_times, array.axes[axis]))
    trial, channel = (axis for axis in shown if axis != time)
    if time == shown[0] or (time == shown[1] and request.path.suffix.lower() == ".mat"):
        trial, channel = channel, trial
    if array.axes[trial] in n_labels and array.axes[channel] not in n_labels:
        trial, channel = channel, trial
    return (time, trial) if array.axes[trial] > 1 else None


def _read_trials(
    request: Request, name: str, array: Numbers, axes: tuple[int, int], variables: Variables
) -> Contents:
    length, n_trials, n_channels = (array.axes[axis] for axis in (*axes, 3 - sum(axes)))
    request.check_channel_count(n_channels)
    fitting = (texts for texts in _label_lists(variables) if len(texts) == n_channels)
    labels = next(fitting, [""] * n_channels)
    log.log(
        logging.INFO if any(labels) else logging.WARNING,
        "%s is read as %d trials of %d channels and %d samples. If that is wrong, save it as "
        "trials by channels by time.",
        *(request.path.name, n_trials, n_channels, length),
    )
    contents = trials([Channel(label) for label in labels], None, array.trials(*axes))
    # The times are those of one trial, so they give only the rate.
    contents = _timed(contents, name, variables, request.fs_hz)
    return replace(contents, stamps_s=None, may_hide_sensors=True)


def _choose(request: Request, arrays: dict[str, Numbers], variables: Variables) -> list[str]:
    """The names of the variables to read."""
    usable = {name: a for name, a in arrays.items() if len(a.shape) < 3 or len(a.axes) == 3}
    usable = {name: a for name, a in usable.items() if a.shape and a.width}
    if not usable:
        found = listing(f"{name} ({_shape(array)})" for name, array in arrays.items()) or "none"
        raise StreampacError(
            f"It holds no array of real numbers with up to three axes (numeric arrays: {found}). "
            "Save the samples as one array of channels by time."
        )

    def offered(group: list[str]) -> Stream[list[str]]:
        labels = (x for name in group for x in _labels(name, arrays[name], variables))
        channels = [Channel(label) for label in labels] if request.channels else []
        return Stream(" + ".join(group), group.copy, channels, note=_shape(arrays[group[0]]))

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


def _groups(usable: dict[str, Numbers], arrays: dict[str, Numbers]) -> list[list[str]]:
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


def _may_be_signal(name: str, array: Numbers) -> bool:
    """A vector named `trial` numbers the trials, whereas a larger array holds them."""
    return role(_leaf(name)) == "signal" or (array.width > 1 and _leaf(name) in ("trial", "epoch"))


def _companions(length: int, arrays: dict[str, Numbers], wanted: str) -> list[str]:
    """The vectors in a role that have a value for each of the signal's samples."""
    fitting = (name for name, array in arrays.items() if array.shape == (length,))
    return [name for name in fitting if role(_leaf(name)) == wanted]


def _timed(
    contents: Contents, name: str, variables: Variables, override_hz: float | None
) -> Contents:
    """With the rate and the times that other variables give for this one."""
    arrays = {key: array for key, array in variables.items() if isinstance(array, Numbers)}
    rates = _rates(name, arrays)
    if len(rates) > 1 and not override_hz:
        choices = listing(f"{key} = {hz:g}" for hz, key in rates.items())
        raise StreampacError(f"It gives several sampling rates: {choices}. Add --fs HZ.")
    stated_hz = next(iter(rates)) if len(rates) == 1 else _biopac_rate_hz(Struct(variables, ""))
    contents = replace(contents, fs_hz=stated_hz)
    length = contents.pieces[0].n_samples
    times = [other for other in _companions(length, arrays, "time") if other != name]
    for time in _nearest_first(name, times):
        return with_stamps(contents, arrays[time].whole(), _leaf(time), override_hz)
    return contents


def _biopac_rate_hz(file: Struct) -> float | None:
    per_second = {"ms": 1000.0, "s": 1.0}.get(file.text("isi_units"))
    return per_second / file.number("isi") if per_second and file.number("isi") else None


def _rates(name: str, arrays: dict[str, Numbers]) -> dict[float, str]:
    """Each rate that could be this variable's, and its name. One named after it, `lfp_fs`, wins."""
    scalars = [key for key in arrays if not arrays[key].shape]
    own = _leaf(name).casefold()

    def is_own(key: str) -> bool:
        leaf = _leaf(key).casefold()
        return own in leaf and _is_named(leaf.replace(own, "", 1), _RATE_NAME)

    keys = _nearest_first(name, [key for key in scalars if is_own(key)])
    keys = keys or _nearest_first(name, [key for key in scalars if _is_named(key, _RATE_NAME)])
    return {float(arrays[key].whole()[0]): key for key in keys}


def _labels(name: str, array: Numbers, variables: Variables) -> list[str]:
    alone = sum(isinstance(v, Numbers) and v.shape == array.shape for v in variables.values()) == 1
    if array.width > 1 or alone or _ANONYMOUS.fullmatch(name):
        for texts in _label_lists(variables):
            if len(texts) == array.width:
                return texts
    return [name] if array.width == 1 else [""] * array.width


def _label_lists(variables: Variables) -> list[list[str]]:
    lists = ((key, texts) for key, texts in variables.items() if isinstance(texts, list))
    return [texts for key, texts in lists if _is_named(key, _LABELS_NAME)]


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


def _shape(array: Numbers) -> str:
    return " x ".join(map(str, array.shape)) or "1"
