"""Finding the signals, their rate and their labels among a file's named arrays."""

import logging
import re
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise

from streampac.errors import StreampacError, listing
from streampac.sources.channels import role, words
from streampac.sources.files.arrays.variables import Numbers, Struct, Variables
from streampac.sources.files.choosing import Stream, choose
from streampac.sources.files.contract import Channel, Contents, Piece, Request, trials
from streampac.sources.files.timestamps import with_stamps

log = logging.getLogger(__name__)

_RATE_NAME = re.compile(
    r"(fs|sr|sf|srate|sfreq|fsample|rate|(sample|sampling|samp)(rate|freq|frequency))(hz)?"
)
_LABELS_NAME = re.compile(r"(ch|chan|channel)?(labels?|names|titles)|channels|chans|electrodes")
_ANONYMOUS = re.compile(r"data|samples|signals?|arr_0")
_FEWEST_SAMPLES = 64
"""Shorter arrays beside longer ones are parameters, positions and the like."""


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
        return Stream(
            " + ".join(group), partial(list, group), channels, note=_shape(arrays[group[0]])
        )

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
        groups.setdefault((array.length, *_rates(name, arrays)) if is_channel else name, []).append(
            name
        )
    return list(groups.values())


def _may_be_signal(name: str, array: Numbers) -> bool:
    """A vector named `trial` numbers the trials, whereas a larger array holds them."""
    return role(_leaf(name)) == "signal" or (array.width > 1 and _leaf(name) in ("trial", "epoch"))


def _companions(length: int, arrays: dict[str, Numbers], wanted: str) -> list[str]:
    """The vectors in a role that have a value for each of the signal's samples."""
    return [
        name
        for name, array in arrays.items()
        if array.shape == (length,) and role(_leaf(name)) == wanted
    ]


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
        return with_stamps(contents, arrays[time].values(), _leaf(time), override_hz)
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
    return {float(arrays[key].values()[0]): key for key in keys}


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
