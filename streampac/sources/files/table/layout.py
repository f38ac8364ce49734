"""What a table's first lines show: where its data begin, their rate, and what each column holds.

Some devices state little above their data, and are known by the order of their columns.
"""

import json
import re
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Literal, TypeAlias

import numpy as np

from streampac.arrays import Floats
from streampac.errors import StreampacError
from streampac.sources.channels import NOT_A_VOLTAGE, analysed_rows, role, type_of_unit, words
from streampac.sources.files.table import cells
from streampac.timebase.counters import sample_steps

_SAMPLED_ROWS = 100
_UNIX_TIME = 9e8
_DAY_ZERO = ("1970-01-01", "1969-12-31")
_REMEDY = "Save it with one row a sample and one column a channel."
_LONG_FORM = ("channel", "chan", "ch", "electrode", "variable")
_BLOCK_LABELS = ("trial", "epoch", "block", "sweep", "segment")
_UNIT = re.compile(r"[(\[]?([mnuµμ]?[sv]|m?sec|seconds?|\w*volts?|g|a\.?u\.?|-|)[)\]]?", re.I)

_RATE = re.compile(
    r"(?:sampl(?:e|ing)[ _-]*(?:rate|freq(?:uency)?)|\b(?:fs|srate|sfreq|abtastrate)|^\W*rate"
    r"|\bsampling(?=:))"
    r"(?:[ _]*[(\[]?(k?)hz[)\]]?)?[\s\"=:;,]*(?:of |is |eeg_)?"
    r"(\d(?:[\d.,]|[ '](?=\d{3}\b))*(?:e[+-]?\d+)?)\s*(khz|ks/s|ksps)?",
    re.IGNORECASE,
)
_PERIOD = r"(\d[\d.,]*(?:e[+-]?\d+)?)\s*([mµμu]?)s(?:ec(?:onds?)?)?\b"
_INTERVALS = (
    re.compile(rf"(?:^\W*|sampl(?:e|ing)[ _-]*)(?:interval|period|dt)[\s\"=:;,]+{_PERIOD}", re.I),
    re.compile(rf"^\W*{_PERIOD}/sample", re.I),
)
_LABELS = re.compile(
    r"(?:^|[^\w\s])\s*(?:labels|channel[ _]?(?:names|labels|titles?)|channels|columns?)\"?\s*[:=]",
    re.I,
)
_STATEMENT = re.compile(r" = |^OpenBCI Raw")
"""Such a line is no header, however many words it has."""
_UNITS = re.compile(r"\b(?:units|unitname)\s*[:=]", re.I)
_OPENBCI_COUNT = re.compile(r"%Number of channels = (\d+)")
_BRAINFLOW_ELECTRODES = {8: 4, 12: 8, 15: 4, 20: 16, 24: 8, 25: 4, 32: 16, 36: 32, 68: 64}
"""By the number of columns, for the boards that have more than electrodes."""
_BRAINBIT_COLUMNS = 12
_BRAINBIT_RESISTANCES = slice(5, 9)
_OPENSIGNALS_TYPES = {"EEG": "EEG", "RAW": "", "CUSTOM": ""}

Kind: TypeAlias = Literal["number", "time", "date", "index", "block", "marker", "ignored"]


@dataclass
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
    columns: list[Column]
    thousands: str
    fs_hz: float | None
    """As stated above the data."""
    blank_is_gap: bool
    """In a table of one column, an empty line is an empty cell, unless lines are double-spaced."""

    def places(self, *kinds: Kind) -> list[int]:
        """The indices of the columns of these kinds, kind by kind."""
        return [i for kind in kinds for i, column in enumerate(self.columns) if column.kind == kind]

    @cached_property
    def signal_places(self) -> list[int]:
        """The columns that are analysed by default, or all columns of numbers if none is."""
        places = self.places("number")
        columns = [self.columns[place] for place in places]
        rows = analysed_rows([each.label for each in columns], [each.declared for each in columns])
        return [places[row] for row in rows] or places


def find_layout(lines: list[str], delimiter: str) -> Layout:
    """From the table's first lines, cleaned."""
    table = {
        index: cells.split(line, delimiter)
        for index, line in enumerate(lines)
        if line.strip(f' \t"{delimiter}') and not cells.is_comment(line)
    }
    with_values = [row for row in table.values() if any(map(cells.is_value, row))]
    width = cells.usual_width(with_values)
    full = [row for row in with_values if len(row) == width]
    kinds = [_kind_of_cells(column) for column in zip(*full, strict=True)]
    first_row = _first_row(table, kinds)
    if first_row is None or "number" not in kinds:
        raise StreampacError(f"No column of numbers was found near its top. {_REMEDY}")
    if _numbers_the_columns(table[first_row], full[-1]):
        first_row += 1
    above, first = lines[:first_row], table.get(first_row, [])
    labels = _labels(above, delimiter, first, full[-_SAMPLED_ROWS:])
    if _is_openbci_zeros(first, full[-1]) or _is_biopac_count(first, above):
        first_row += 1
    data = [row for index, row in table.items() if index >= first_row]
    kinds += ["ignored"] * (len(labels) - width)
    by_column = [[row[place] for row in data if place < len(row)] for place in range(len(kinds))]
    thousands = cells.thousands_mark(column[:_SAMPLED_ROWS] for column in by_column)
    columns = [
        Column(label, _kind_of_column(label, kind, column, thousands, leads=place == 0))
        for place, (label, kind, column) in enumerate(zip(labels, kinds, by_column, strict=True))
    ]
    _add_types(columns, by_column, above)
    if not any(column.label for column in columns):
        _add_device_types(columns, by_column, above)
    double_spaced = len(data) < 0.6 * (max(table) + 1 - first_row)
    blank_is_gap = len(columns) == 1 and not double_spaced
    return Layout(delimiter, first_row, columns, thousands, _stated_rate_hz(above), blank_is_gap)


def _kind_of_cells(column: tuple[str, ...]) -> Kind:
    present = list(islice((c for c in reversed(column) if not cells.is_missing(c)), _SAMPLED_ROWS))
    if sum(cells.number(cell) is None for cell in present) <= len(present) / 2:
        return "number"
    dates = sum(cells.instant_s(cell) is not None for cell in present)
    return "date" if dates > len(present) / 2 else "ignored"


def _first_row(table: dict[int, list[str]], kinds: list[Kind]) -> int | None:
    """The first valid row, or a damaged one just above it, which must not pass for the header."""
    first = next((index for index, row in table.items() if _is_valid(row, kinds)), None)
    while first and len(above := table.get(first - 1, [])) == len(kinds):
        measured = [cell for cell in above if cells.is_value(cell) and not cell.strip().isdigit()]
        if not measured or _RATE.search(" ".join(above)):
            break
        first -= 1
    return first


def _is_valid(row: list[str], kinds: list[Kind]) -> bool:
    parsers = {"number": cells.number, "date": cells.instant_s}
    values = [
        parsers[kind](cell)
        for cell, kind in zip(row, kinds, strict=False)
        if kind in parsers and cell.strip(" -")
    ]
    return len(row) >= len(kinds) and bool(values) and None not in values


def _numbers_the_columns(row: list[str], later: list[str]) -> bool:
    """`0,1,2` above decimals is the header that pandas gives to a bare array."""
    names = [cell.strip() for cell in row if cell.strip()]
    counts = [[str(n) for n in range(first, first + len(names))] for first in (0, 1)]
    whole = all(cell.strip().lstrip("-").isdigit() for cell in later)
    return len(row) > 1 and names in counts and not whole


def _is_openbci_zeros(row: list[str], later: list[str]) -> bool:
    """The row of zeros with which OpenBCI begins, where the others have a time of day."""
    has_clock = any(":" in cell or (cells.number(cell) or 0) > _UNIX_TIME for cell in later)
    zeros = (cells.number(cell) == 0 or cell.strip().startswith(_DAY_ZERO) for cell in row)
    return has_clock and len(row) > 2 and all(zeros)


def _is_biopac_count(row: list[str], above: list[str]) -> bool:
    """Under its header, AcqKnowledge says how many samples each column has."""
    counts = [cell.strip() for cell in row if cell.strip()]
    is_biopac = any(line.rstrip().endswith("sec/sample") for line in above)
    return is_biopac and "CH" in above[-1] and all(map(str.isdigit, counts))


def _stated_rate_hz(above: list[str]) -> float | None:
    """None unless the lines that state a rate agree. An interval counts where none does."""
    rates_hz = set()
    for found in filter(None, map(_RATE.search, above)):
        text = re.sub("[ ']", "", found[2].rstrip(".,"))
        if stated := cells.number(text, "," if "," in text else ""):
            rates_hz.add(stated * (1000 if found[1] or found[3] else 1))
    rates_hz = rates_hz or set(filter(None, map(rate_of_interval_hz, above)))
    return rates_hz.pop() if len(rates_hz) == 1 else None


def rate_of_interval_hz(line: str) -> float | None:
    for found in filter(None, (pattern.search(line) for pattern in _INTERVALS)):
        if interval := cells.number(found[1]):
            rate = {"": 1, "m": 1e3}.get(found[2].lower(), 1e6) / interval
            return float(round(rate) if abs(rate - round(rate)) < 1e-5 * rate else rate)
    return None


def _labels(above: list[str], delimiter: str, first: list[str], rows: list[list[str]]) -> list[str]:
    """One for each cell of the data's `rows`, or more. `first` is the first row of the data."""
    width = len(rows[0])
    ends_in_delimiter = width > 1 and not any(row[-1].strip() for row in rows)
    n_filled = width - ends_in_delimiter
    labels = _biopac_labels(above, n_filled) or _listed_labels(above, n_filled)
    labels = labels or _header_labels(above, delimiter, width)
    if not labels and width > 1 and first[:1] == ["1"]:
        # R's header has no cell above its row numbers.
        labels = ["", *_header_labels(above[-1:], delimiter, width - 1)][:width]
    if not labels and ends_in_delimiter:
        labels = _header_labels(above, delimiter, n_filled)  # Only the data end in a comma.
    return labels + [""] * (width - len(labels))


def _header_labels(above: list[str], delimiter: str, width: int) -> list[str]:
    """The nearest line above the data that names the columns, with a time column's unit."""
    units: list[str] = []
    for line in reversed(above):
        line = cells.uncommented(line)
        if _STATEMENT.search(line) and (delimiter == cells.BLANKS or delimiter not in line):
            continue
        names = [" ".join(name.split()) for name in cells.split(line, delimiter)]
        if len(names) > width and delimiter == cells.BLANKS:
            names = re.split(r"\s{2,}|\t", re.sub(r" (?=[(\[])", "", line.strip()))
        elif len(names) < width and len(line.split()) == width:
            names = line.split()
        is_title = _RATE.search(line) or (width > 1 and any(names) and not any(names[1:]))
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


def _listed_labels(above: list[str], width: int) -> list[str]:
    """From a line such as `labels: Fz Cz`, which need not name the time columns in front."""
    is_last = _LABELS.search(next(filter(str.strip, reversed(above)), ""))
    has_header = any(
        len(re.split(r"[\t,;]", line)) >= width and not re.search(r"[:=]", line)
        for line in filter(str.strip, above[-2:])
    )
    return _listed(_LABELS, above, width) if is_last or not has_header else []


def _biopac_labels(above: list[str], width: int) -> list[str]:
    """After `2 channels`, a line for each name and a line for its unit; then the time's unit."""
    for place, line in enumerate(above):
        if (found := re.fullmatch(r"(\d+) channels?", line.strip())) and "CH" in above[-1]:
            names = [name.strip() for name in above[place + 1 : -1 : 2]]
            if len(names) == int(found[1]) and width - len(names) in (0, 1):
                time_unit = re.split(r"[^a-zA-Z]", above[-1])[0]
                return [f"time ({time_unit})"] * (width - len(names)) + names
    return []


def _listed(key: re.Pattern[str], above: list[str], width: int) -> list[str]:
    for found in (found for line in above for found in key.finditer(line)):
        rest = found.string[found.end() :]
        if rest.startswith("\t"):
            names = rest[1:].rstrip("\t").split("\t")
        else:
            # The list ends at its bracket, or where the line's next `key:` begins.
            rest = re.split(r"\]|,[^,]*:", rest)[0].strip(" [,")
            names = re.split(r"[,;\t]" if re.search(r"[,;\t]", rest) else r"\s+", rest)
        names = [name.strip(" \"'") for name in names]
        is_count = len(names) == 1 and not rest.startswith("\t") and names[0][:1].isdigit()
        if max(1, width - 2) <= len(names) <= width and any(names) and not is_count:
            return [""] * (width - len(names)) + names
    return []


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
    """By its label. A first or unlabelled column is also a time or an index if it keeps rising."""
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
    climbs = climbs and (leads or steps.min() > -np.ptp(values) / 2)  # A sawtooth is no time.
    may_be_clock = not label and len(values) > 2 and values[0] > _UNIX_TIME
    is_clock = may_be_clock and 0 < np.ptp(values) < 1e-5 * values[0]
    return "time" if climbs or is_clock else "number"


def _long_form(label: str) -> StreampacError:
    return StreampacError(f"It lists the channels in the column {label!r}. {_REMEDY}")


def _add_types(columns: list[Column], by_column: list[list[str]], above: list[str]) -> None:
    """Those that follow from listed units and sensors, or from a column being mostly empty."""
    numbers = [place for place, column in enumerate(columns) if column.kind == "number"]
    filled = {p: np.array([not cells.is_missing(c) for c in by_column[p]]) for p in numbers}
    most = max((each.sum() for each in filled.values()), default=0)
    units = _listed(_UNITS, above, len(columns)) or [""] * len(columns)
    for place, each in filled.items():
        is_slow = 1 < each.sum() <= 0.6 * most and not (each[1:] & each[:-1]).any()
        columns[place].unit = units[place]
        columns[place].declared = NOT_A_VOLTAGE if is_slow else type_of_unit(units[place])
    for column, (label, declared) in zip(columns, _opensignals_columns(above), strict=False):
        column.label, column.declared = label, declared


def _opensignals_columns(above: list[str]) -> list[tuple[str, str]]:
    """Each column's label and type, from the header's JSON. Its devices stand side by side."""
    if len(above) < 2 or "OpenSignals" not in above[0]:
        return []
    try:
        header = json.loads(above[1].lstrip("# "))
        found: list[tuple[str, str]] = []
        for device in sorted(header.values(), key=lambda device: device.get("position", 0)):
            labels, sensors = device["column"], device["sensor"]
            types = [_OPENSIGNALS_TYPES.get(re.split(r"\W|BIT", s)[0], "aux") for s in sensors]
            found += zip(labels, ["digital"] * (len(labels) - len(types)) + types, strict=True)
    except (AttributeError, KeyError, TypeError, ValueError):
        return []
    return found


def _add_device_types(columns: list[Column], by_column: list[list[str]], above: list[str]) -> None:
    """Without labels, OpenBCI, Unicorn and BrainFlow put the electrodes before other numbers."""
    kinds = [column.kind for column in columns]
    # A Unicorn has 8 electrodes, 6 motion sensors and its battery, and then a counter.
    is_unicorn = kinds[:16] == ["number"] * 15 + ["index"] and len(kinds) in (17, 18, 19)
    n_electrodes = 8 if is_unicorn else 0
    if stated := next(filter(None, map(_OPENBCI_COUNT.match, above)), None):
        n_electrodes = int(stated[1])
    elif any(line.startswith("%OpenBCI Raw") for line in above):
        n_electrodes = next((n for n in (16, 8, 4) if 0 <= kinds.count("number") - n <= 3), 0)
    elif not above and _is_brainflow(kinds, by_column, is_unicorn=is_unicorn):
        are_still = all(len(set(column)) == 1 for column in by_column[_BRAINBIT_RESISTANCES])
        is_brainbit = len(kinds) == _BRAINBIT_COLUMNS and are_still
        n_electrodes = 4 if is_brainbit else _BRAINFLOW_ELECTRODES.get(len(kinds), n_electrodes)
        columns[-1] = Column("", "marker")
        if "index" not in kinds:
            columns[0] = Column("", "index")
    numbers = [column for column in columns if column.kind == "number"]
    for number, column in enumerate(numbers if n_electrodes else []):
        column.declared = "EEG" if number < n_electrodes else "misc"


def _is_brainflow(kinds: list[Kind], by_column: list[list[str]], *, is_unicorn: bool) -> bool:
    """Its rows have a sample's or a packet's number, and end in a time and a marker."""
    if len(kinds) < 4 or kinds[-2] != "time":
        return False
    first = by_column[0]
    numbers_packets = all(map(_is_code, first)) and len(set(first)) < 0.6 * len(first)
    is_numbered = kinds[0] == "index" or numbers_packets or is_unicorn
    marks = [cell for cell in by_column[-1] if cells.number(cell)]
    return is_numbered and (all(map(_is_code, marks)) or len(marks) < len(first) / 10)


def _is_code(cell: str) -> bool:
    return (cells.number(cell) or 0.0).is_integer()
