"""Going through a table's rows a batch at a time, and telling samples from events."""

import logging
import re
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, compress, islice

import numpy as np

from streampac.arrays import Bools, Floats
from streampac.errors import StreampacError
from streampac.sources.channels import role, words
from streampac.sources.files.table import cells
from streampac.sources.files.table.layout import Layout

log = logging.getLogger(__name__)

_BATCH_CELLS = 2**16
_RECENT_ROWS = 20


@dataclass(frozen=True)
class Batch:
    """Consecutive rows, by column."""

    layout: Layout
    line_numbers: Sequence[int]
    columns: Sequence[Sequence[str]]

    def values(self, place: int) -> Floats:
        """A column's numbers, or its dates in seconds. Missing ones are NaN."""
        texts, is_date = self.columns[place], self.layout.columns[place].kind == "date"
        if not is_date and (plain := self._plain_numbers(texts)) is not None:
            return plain
        thousands = self.layout.thousands
        values = [cells.instant_s(t) if is_date else cells.number(t, thousands) for t in texts]
        if None in values:
            row = values.index(None)
            column = self.layout.columns[place].label or place + 1
            raise StreampacError(
                f"Line {self.line_numbers[row]} has {texts[row].strip()[:40]!r} in column "
                f"{column!r}, which is not a {'time' if is_date else 'number'}. "
                "Correct it, or empty the cell to make it a gap."
            )
        return np.array(values, float)

    def only(self, kept: Bools) -> "Batch":
        columns = [list(compress(column, kept)) for column in self.columns]
        return Batch(self.layout, list(compress(self.line_numbers, kept)), columns)

    def _plain_numbers(self, texts: Sequence[str]) -> Floats | None:
        """The quick way, for a column with no empty cells and no thousands marks."""
        joined = "\n".join(texts)
        if "_" in joined or (self.layout.thousands and self.layout.thousands in joined):
            return None
        try:
            return np.array(joined.replace(",", ".").split("\n"), float)
        except ValueError:
            return None


def batches(lines: Iterable[str], layout: Layout, name: str) -> Iterator[Batch]:
    """`lines` are all of the file's, each with its ending if it has one."""
    data = _data_rows(lines, layout, name)
    while batch := list(islice(data, max(1, _BATCH_CELLS // len(layout.columns)))):
        line_numbers, table = zip(*batch, strict=True)
        yield Batch(layout, line_numbers, list(zip(*table, strict=True)))


def _data_rows(lines: Iterable[str], layout: Layout, name: str) -> Iterator[tuple[int, list[str]]]:
    """Rows of full width. Where no column tells the time, an empty row between them is a gap."""
    width = len(layout.columns)
    timed = any(column.kind in ("time", "date", "index") for column in layout.columns)
    empties: list[int] = []
    recent: deque[list[str]] = deque(maxlen=_RECENT_ROWS)
    remarks: dict[str, list[int]] = defaultdict(list)
    for number, raw in islice(enumerate(lines, 1), layout.first_row, None):
        line = cells.clean(raw)
        if not line.strip(f' \t"{layout.delimiter}'):
            if not timed and (layout.blank_is_gap or line.strip(" ")):
                empties.append(number)
            continue
        if cells.is_comment(line):
            continue
        row = cells.split(line, layout.delimiter)
        if not raw.endswith("\n") and _is_cut_short(row, recent):
            remarks["is cut short, and is left out"].append(number)
            continue
        if not line[0].isdigit() and _is_text(row, width) and not _is_event(row, layout):
            remarks["holds no numbers, and is left out"].append(number)
            continue
        if empties:
            yield from ((empty, [""] * width) for empty in empties)
            remarks["is empty, which is read as a gap"] += empties
            empties.clear()
        recent.append(row)
        yield number, row if len(row) == width else _fitted(row, layout, number)
    for remark, numbers in remarks.items():
        more = f" The same goes for {len(numbers) - 1} more." if len(numbers) > 1 else ""
        log.warning("%s: line %d %s.%s", name, numbers[0], remark, more)


def _is_text(row: list[str], width: int) -> bool:
    """A repeated header or a footer. A lone word in a lone column is rather a bad cell."""
    filled = [cell for cell in row if cell.strip()]
    return width > 1 and not any(cells.is_missing(cell) or cells.is_value(cell) for cell in filled)


def _is_event(row: list[str], layout: Layout) -> bool:
    filled = [column for cell, column in zip(row, layout.columns, strict=False) if cell.strip()]
    return all(column.kind == "marker" for column in filled)


def _is_short_event(row: list[str], layout: Layout) -> bool:
    """An event's text after too few empty cells, as Mind Monitor's receiver script writes it."""
    before = [row[place] for place in layout.places("number") if place < len(row) - 1]
    return bool(before) and not "".join(before).strip() and cells.number(row[-1]) is None


def _is_cut_short(row: list[str], recent: Sequence[list[str]]) -> bool:
    """Whether a last line without an ending stops before the rows above it do."""
    if not recent or len(row) < min(map(len, recent)):
        return bool(recent)
    above = [other[len(row) - 1] for other in recent if len(other) >= len(row)]
    if not above or not all(map(cells.is_value, above)):
        return False
    tails = {len(_tail(cell)) for cell in above}
    has_fewer_digits = len(_tail(row[-1])) < min(tails) - (max(tails) - min(tails))
    return has_fewer_digits or not (cells.is_value(row[-1]) or row[-1].strip().lower() == "nan")


def _tail(cell: str) -> str:
    """From the decimal mark on."""
    return re.sub(r"^[^.,]*", "", cell.strip())


def _fitted(row: list[str], layout: Layout, number: int) -> list[str]:
    width = len(layout.columns)
    if any(cell.strip() for cell in row[width:]):
        raise StreampacError(
            f"Line {number} has {len(row)} cells, but the table has {width} columns. "
            "Correct the line, and put text that holds the delimiter in quotes."
        )
    if layout.columns[-1].kind == "marker" and _is_short_event(row, layout):
        return row[:-1] + [""] * (width - len(row)) + row[-1:]
    lacks_number = any(column.kind == "number" for column in layout.columns[len(row) :])
    if lacks_number and layout.delimiter == cells.BLANKS:
        # Nothing shows which of the cells is the missing one.
        return [""] * width
    return (row + [""] * width)[:width]


class Events:
    """Collects markers, and sets aside the rows that hold an event or a slower sensor's value.

    It takes the batches in order.
    """

    def __init__(self, layout: Layout) -> None:
        self.n_samples = 0
        self.marks: list[tuple[int, str]] = []
        """Each marker's sample and text."""
        self.durations_s: dict[int, float] = {}
        """By sample, where a column gives them, as OpenViBE's `Event Duration` does."""
        self.numbered: list[int] = []
        """For each row that is no sample but has a number in the counter, the sample after it."""
        self._layout = layout
        channels = layout.places("number")
        roles = [role(layout.columns[p].label, layout.columns[p].declared) for p in channels]
        wanted = "signal" if "signal" in roles else "extra"
        self._is_signal = (
            np.array(roles) == wanted if wanted in roles else np.ones(len(roles), bool)
        )
        self._signals = np.array(channels)[self._is_signal].tolist()
        self._texts = layout.places("marker", "ignored")
        self._others = self._texts + np.array(channels)[~self._is_signal].tolist()
        labels = (words(column.label) for column in layout.columns)
        self._duration_columns = [p for p, label in enumerate(labels) if label == "event duration"]
        self._last = dict.fromkeys(layout.places("marker"), "")

    def sift(self, batch: Batch, values: Floats) -> tuple[Batch, Floats]:
        """The rows that are samples. `values` are the channels', with shape (rows, channels)."""
        aside, rare = self._rows_aside(
            batch, np.asarray(np.isnan(values[:, self._is_signal]).all(axis=1))
        )
        if aside.any():
            following = self.n_samples + np.cumsum(~aside)
            counters = self._layout.places("index")[:1]
            for row in np.flatnonzero(aside).tolist():
                texts = (_text(batch.columns[place][row]) for place in self._texts if place in rare)
                self.marks += [(int(following[row]), text) for text in texts if text]
                self.numbered += [following[row] for p in counters if batch.columns[p][row].strip()]
            batch, values = batch.only(~aside), values[~aside]
        for place in self._last if len(values) else ():
            self.marks += _changes(batch.columns[place], self._last[place], self.n_samples)
            self._last[place] = batch.columns[place][-1]
        for place in self._duration_columns if len(values) else ():
            lengths_s = enumerate(map(cells.number, batch.columns[place]), self.n_samples)
            self.durations_s |= {sample: each for sample, each in lengths_s if each and each > 0}
        self.n_samples += len(values)
        return batch, values

    def _rows_aside(self, batch: Batch, lacks_signal: Bools) -> tuple[Bools, list[int]]:
        """The rows that fill a rare column, as a lost sample does not, and those columns."""
        aside = np.zeros_like(lacks_signal)
        rare: list[int] = []
        if not lacks_signal.any():
            return aside, rare
        for place in self._others:
            column = batch.columns[place]
            if place in self._texts:
                filled = np.array([bool(cell and _text(cell)) for cell in column])
            else:
                filled = ~np.isnan(batch.values(place))
            if np.count_nonzero(filled & ~lacks_signal) <= np.count_nonzero(~lacks_signal) / 2:
                aside |= filled & lacks_signal
                rare.append(place)
        if not self._layout.places("time", "date"):
            # Nothing else would show the loss of a sample that is written out as NaN.
            aside &= np.array([not cell.strip() for cell in batch.columns[self._signals[0]]])
        return aside, rare


def _changes(column: Sequence[str], before: str, first_sample: int) -> list[tuple[int, str]]:
    pairs = enumerate(zip(column, chain([before], column), strict=False), first_sample)
    changes = ((sample, _text(cell)) for sample, (cell, previous) in pairs if cell != previous)
    return [(sample, text) for sample, text in changes if text]


def _text(cell: str) -> str:
    """Empty for nothing and for 0."""
    code = cells.number(cell)
    if code is None:
        return cell.strip()
    return f"{code:.15g}" if code and not np.isnan(code) else ""
