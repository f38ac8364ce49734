"""What a table's first lines show: where its data begin, and what each column holds."""

import re
from dataclasses import dataclass, replace
from itertools import islice
from typing import Literal, TypeAlias

import numpy as np

from streampac.arrays import Floats
from streampac.errors import StreampacError
from streampac.sources.channels import NOT_A_VOLTAGE, role, type_of_unit, words
from streampac.sources.files.table import cells, header
from streampac.timebase.counters import sample_steps

_SAMPLED_ROWS = 100
_DAY_ZERO = ("1970-01-01", "1969-12-31")
_UNIT = re.compile(r"[(\[]?([mnuµμ]?[sv]|m?sec|seconds?|\w*volts?|g|a\.?u\.?|-|)[)\]]?", re.I)
Kind: TypeAlias = Literal["number", "time", "date", "index", "block", "marker", "ignored"]

_REMEDY = "Save it with one row a sample and one column a channel."
_LONG_FORM = ("channel", "chan", "ch", "electrode", "variable")
_BLOCK_LABELS = ("trial", "epoch", "block", "sweep", "segment")
_UNIX_TIME = 9e8


@dataclass(frozen=True)
class Column:
    label: str
    """Empty where the table has no header."""
    kind: Kind
    declared: str = ""
    """A channel's type, where more than its label tells."""
    unit: str = ""


@dataclass(frozen=True)
class Layout:
    delimiter: str
    first_row: int
    """How many lines precede the data."""
    columns: tuple[Column, ...]
    thousands: str
    fs_hz: float | None
    """As stated above the data."""
    blank_is_gap: bool
    """In a table of one column, an empty line is an empty cell, unless lines are double-spaced."""

    def places(self, *kinds: Kind) -> list[int]:
        return [i for kind in kinds for i, column in enumerate(self.columns) if column.kind == kind]


def find_layout(lines: list[str], delimiter: str) -> Layout:
    table = {
        index: cells.split(line, delimiter)
        for index, line in enumerate(lines)
        if line.strip(f' \t"{delimiter}') and not cells.is_comment(line)
    }
    with_values = [row for row in table.values() if any(map(cells.is_value, row))]
    width = cells.usual_width(with_values)
    sample = [row for row in with_values if len(row) == width][-_SAMPLED_ROWS:]
    whole = zip(*(row for row in with_values if len(row) == width), strict=True)
    kinds = [_kind_of_cells(column) for column in whole]
    first_row = _first_row(table, kinds)
    if first_row is None or "number" not in kinds:
        raise StreampacError(f"No column of numbers was found near its top. {_REMEDY}")
    if _numbers_the_columns(table[first_row], sample):
        first_row += 1
    above = lines[:first_row]
    ends_in_delimiter = width > 1 and not any(row[-1].strip() for row in sample)
    labels = header.listed_labels(above, width - ends_in_delimiter) or _labels(
        above, delimiter, width
    )
    if not labels and width > 1 and table.get(first_row, [""])[0] == "1":
        # R's header has no cell above its row numbers.
        labels = ["", *_labels(lines[first_row - 1 : first_row], delimiter, width - 1)][:width]
    if not labels and ends_in_delimiter:
        labels = _labels(lines[:first_row], delimiter, width - 1)  # Only the data end in a comma.
    first = table.get(first_row, [])
    if _is_placeholder(first, sample[-1]) or header.is_biopac_count(first, above):
        first_row += 1
    data = [row for index, row in table.items() if index >= first_row]
    by_column = [
        [row[place] for row in data if place < len(row)] for place in range(max(width, len(labels)))
    ]
    thousands = cells.thousands_mark(column[:_SAMPLED_ROWS] for column in by_column)
    kinds += ["ignored"] * (len(by_column) - width)
    labels += [""] * (len(by_column) - len(labels))
    columns = tuple(
        Column(label, _kind_of_column(label, kind, column, thousands, leads=place == 0))
        for place, (label, kind, column) in enumerate(zip(labels, kinds, by_column, strict=True))
    )
    columns = _with_types(columns, by_column, above)
    double_spaced = len(data) < 0.6 * (max(table) + 1 - first_row)
    blank_is_gap = len(columns) == 1 and not double_spaced
    return Layout(delimiter, first_row, columns, thousands, header.rate_hz(above), blank_is_gap)


def _kind_of_cells(column: tuple[str, ...]) -> Kind:
    present = list(islice((c for c in reversed(column) if not cells.is_missing(c)), _SAMPLED_ROWS))
    if sum(cells.number(cell) is None for cell in present) <= len(present) / 2:
        return "number"
    dates = sum(cells.instant_s(cell) is not None for cell in present)
    return "date" if dates > len(present) / 2 else "ignored"


def _first_row(table: dict[int, list[str]], kinds: list[Kind]) -> int | None:
    """The first sound row, or a spoilt one just above it, which must not pass for the header."""
    first = next((index for index, row in table.items() if _is_sound(row, kinds)), None)
    while first and len(above := table.get(first - 1, [])) == len(kinds):
        measured = [cell for cell in above if cells.is_value(cell) and not cell.strip().isdigit()]
        if not measured or header.RATE.search(" ".join(above)):
            break
        first -= 1
    return first


def _is_sound(row: list[str], kinds: list[Kind]) -> bool:
    parsers = {"number": cells.number, "date": cells.instant_s}
    values = [
        parsers[kind](cell)
        for cell, kind in zip(row, kinds, strict=False)
        if kind in parsers and cell.strip(" -")
    ]
    return len(row) >= len(kinds) and bool(values) and None not in values


def _numbers_the_columns(row: list[str], sample: list[list[str]]) -> bool:
    """`0,1,2` above decimals is the header that pandas gives to a bare array."""
    names = [cell.strip() for cell in row if cell.strip()]
    counts = [[str(n) for n in range(first, first + len(names))] for first in (0, 1)]
    whole = all(cell.strip().lstrip("-").isdigit() for cell in sample[-1])
    return len(row) > 1 and names in counts and not whole


def _is_placeholder(row: list[str], later: list[str]) -> bool:
    """The row of zeros with which OpenBCI begins, where the others have a time of day."""
    has_clock = any(":" in cell or (cells.number(cell) or 0) > _UNIX_TIME for cell in later)
    zeros = (cells.number(cell) == 0 or cell.strip().startswith(_DAY_ZERO) for cell in row)
    return has_clock and len(row) > 2 and all(zeros)


def _labels(above: list[str], delimiter: str, width: int) -> list[str]:
    """The nearest line above the data that names the columns, with a time column's unit."""
    units: list[str] = []
    for line in reversed(above):
        line = cells.uncommented(line)
        if header.STATEMENT.search(line) and (delimiter == cells.BLANKS or delimiter not in line):
            continue
        names = [" ".join(name.split()) for name in cells.split(line, delimiter)]
        if len(names) > width and delimiter == cells.BLANKS:
            names = re.split(r"\s{2,}|\t", re.sub(r" (?=[(\[])", "", line.strip()))
        elif len(names) < width and len(line.split()) == width:
            names = line.split()
        named = sum(map(bool, names))
        is_title = header.RATE.search(line) or (
            named <= 1 < width and (names[0] if names else True)
        )
        if len(names) < width or is_title or re.fullmatch(r"[\W_]*", line):
            continue
        if not units and width > 1 and all(map(_UNIT.fullmatch, names)):
            units = names
            continue
        return [
            f"{name} ({unit})" if unit and role(name) == "time" else name
            for name, unit in zip(names, units + [""] * len(names), strict=False)
        ]
    return units


def _kind_of_column(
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
        and values[0] > _UNIX_TIME
        and 0 < np.ptp(values) < 1e-5 * values[0]
    )
    return "time" if climbs or is_clock else "number"


def _with_types(
    columns: tuple[Column, ...], by_column: list[list[str]], above: list[str]
) -> tuple[Column, ...]:
    """With the types that follow from units, from a device's layout, or from being mostly empty."""
    found = list(columns)
    numbers = [place for place, column in enumerate(columns) if column.kind == "number"]
    filled = {p: np.array([not cells.is_missing(c) for c in by_column[p]]) for p in numbers}
    most = max((each.sum() for each in filled.values()), default=0)
    units = dict(enumerate(header.listed_units(above, len(columns))))
    for place, each in filled.items():
        is_slow = 1 < each.sum() <= 0.6 * most and not (each[1:] & each[:-1]).any()
        unit = units.get(place, "")
        declared = NOT_A_VOLTAGE if is_slow else type_of_unit(unit)
        found[place] = replace(columns[place], declared=declared, unit=unit)
    for place, (label, declared) in enumerate(header.opensignals_columns(above)[: len(found)]):
        found[place] = replace(found[place], label=label, declared=declared)
    if any(column.label for column in found):
        return tuple(found)
    kinds = [column.kind for column in columns]
    if header.is_brainflow(kinds, by_column, above):
        found[-1] = Column("", "marker")
        found[0] = found[0] if "index" in kinds else Column("", "index")
    n_electrodes = header.electrode_count(kinds, by_column, above)
    numbers = [place for place in numbers if found[place].kind == "number"]
    for number, place in enumerate(numbers if n_electrodes else []):
        found[place] = replace(found[place], declared="EEG" if number < n_electrodes else "misc")
    return tuple(found)


def _long_form(label: str) -> StreampacError:
    return StreampacError(f"It lists the channels in the column {label!r}. {_REMEDY}")
