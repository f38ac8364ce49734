"""What a column holds, going by its label and its first values."""

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from streampac.arrays import Floats
from streampac.errors import StreampacError
from streampac.sources.channels import role, type_of_unit, words
from streampac.sources.counters import sample_steps
from streampac.sources.files.table import cells, devices, preamble

Kind: TypeAlias = Literal["number", "time", "date", "index", "block", "marker", "ignored"]

REMEDY = "Save it with one row a sample and one column a channel."
_LONG_FORM = ("channel", "chan", "ch", "electrode", "variable")
_BLOCK_LABELS = ("trial", "epoch", "block", "sweep", "segment")
UNIX_TIME = 9e8


@dataclass(frozen=True)
class Column:
    label: str
    """Empty where the table has no header."""
    kind: Kind
    declared: str = ""
    """A channel's type, where more than its label tells."""


def kind_of_column(
    label: str, by_cells: Kind, column: list[str], thousands: str, *, leads: bool
) -> Kind:
    by_name = role(label)
    if by_cells == "ignored" and words(label) in _LONG_FORM:
        raise _long_form(label)
    if words(label) in ("event date", "event duration"):
        return "ignored"
    if by_cells != "number":
        return "marker" if by_name == "trigger" or "marker" in words(label) else by_cells
    values = np.array([cells.number(cell, thousands) for cell in column], float)
    values = values[np.isfinite(values)]
    if by_name == "trigger" and np.all(values == np.rint(values)):
        return "marker"
    if not label and not len(values):
        return "ignored"
    return _kind_of_numbers(label, values, leads=leads)


def _kind_of_numbers(label: str, values: Floats, *, leads: bool) -> Kind:
    """Values that climb like no brain signal give away a first or unlabelled column as well."""
    by_name = role(label)
    steps = np.diff(values) if len(values) > 2 else np.zeros(1)
    counts_up = np.mean(steps == 1) >= 0.45 and np.all(values == np.rint(values))
    if label.casefold() in _LONG_FORM and counts_up:
        raise _long_form(label)
    if by_name == "time":
        return "time" if np.mean(steps >= 0) > 0.75 else "number"
    if by_name != "index" and label and not leads:
        return "number"
    if words(label) in _BLOCK_LABELS and np.mean(steps == 0) > 0.9:
        return "block"
    if sample_steps(values) is not None:
        return "index"
    climbs = np.mean(steps >= 0) > 0.98 and np.mean(steps > 0) > 0.5 and by_name != "index"
    climbs = climbs and (leads or steps.min() > -np.ptp(values) / 2)  # Not so a sawtooth.
    is_clock = (
        not label
        and len(values) > 2
        and values[0] > UNIX_TIME
        and 0 < np.ptp(values) < 1e-5 * values[0]
    )
    return "time" if climbs or is_clock else "number"


def with_types(
    columns: tuple[Column, ...], by_column: list[list[str]], above: list[str]
) -> tuple[Column, ...]:
    """With the types that follow from units, from a device's layout, or from being mostly empty."""
    found = list(columns)
    numbers = [place for place, column in enumerate(columns) if column.kind == "number"]
    filled = {p: np.array([not cells.is_missing(c) for c in by_column[p]]) for p in numbers}
    most = max((each.sum() for each in filled.values()), default=0)
    units = dict(enumerate(preamble.listed_units(above, len(columns))))
    for place, each in filled.items():
        is_slow = 1 < each.sum() <= 0.6 * most and not (each[1:] & each[:-1]).any()
        declared = "misc" if is_slow else type_of_unit(units.get(place, ""))
        found[place] = replace(columns[place], declared=declared)
    for place, (label, declared) in enumerate(devices.opensignals_columns(above)[: len(found)]):
        found[place] = replace(found[place], label=label, declared=declared)
    if any(column.label for column in found):
        return tuple(found)
    kinds = [column.kind for column in columns]
    if devices.is_brainflow(kinds, by_column, above):
        found[-1] = Column("", "marker")
        found[0] = found[0] if "index" in kinds else Column("", "index")
    n_electrodes = devices.electrode_count(kinds, by_column, above)
    numbers = [place for place in numbers if found[place].kind == "number"]
    for number, place in enumerate(numbers if n_electrodes else []):
        found[place] = replace(found[place], declared="EEG" if number < n_electrodes else "misc")
    return tuple(found)


def _long_form(label: str) -> StreampacError:
    return StreampacError(f"It lists the channels in the column {label!r}. {REMEDY}")
