"""Going through a table's rows: telling samples from events, and giving the samples their times.

The rows are parsed once, a batch at a time, and the samples go into a temporary file.
"""

import logging
import re
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from streampac.arrays import Bools, Floats
from streampac.errors import StreampacError
from streampac.sources.channels import role, words
from streampac.sources.files.contract import Channel, Contents, Request, cuts_at, own_rate_hz
from streampac.sources.files.storage import spool, stored_piece
from streampac.sources.files.table import cells
from streampac.sources.files.table.layout import Layout
from streampac.sources.files.timestamps import measure_rate, with_counter, with_stamps
from streampac.stream import Marker

log = logging.getLogger(__name__)

_BATCH_CELLS = 2**16
_RECENT_ROWS = 20
_SHORTEST_BLOCK = 32
"""A step back by fewer samples' time than this is jitter."""

_Batch: TypeAlias = NDArray[np.object_]
"""The cells of consecutive rows. One more column, the last, has each row's line number."""


class Body:
    """The samples, markers and times in a table's rows.

    `lines` are all of the file's, each with its ending if it has one.
    """

    def __init__(self, request: Request, lines: Iterable[str], layout: Layout) -> None:
        self._request, self._layout = request, layout
        self._channels = layout.places("number")
        if not self._channels:
            raise StreampacError("It has times or markers, but no column of samples.")
        request.check_channel_count(len(self._channels))
        for place in layout.places("time"):
            if role(label := layout.columns[place].label) != "time":
                name, column = request.path.name, label or place + 1
                log.info("%s: column %r climbs, so it is read as time.", name, column)
        self.marks: list[tuple[int, str]] = []
        """Each marker's sample and text."""
        self._durations_s: dict[int, float] = {}
        """By sample, where a column gives them, as OpenViBE's `Event Duration` does."""
        self._counted_events: list[int] = []
        """For each row that is no sample but has a number in the counter, the sample after it."""
        self._last_codes = dict.fromkeys(layout.places("marker"), "")
        self._timing: dict[int, list[Floats]] = defaultdict(list)
        self._stored, self._n_samples = spool(request.resources), 0
        rows = _data_rows(lines, layout, request.path.name)
        while batch := list(islice(rows, max(1, _BATCH_CELLS // len(layout.columns)))):
            self._add(np.array(batch, object))

    def contents(self, cuts: Mapping[int, float]) -> Contents:
        """`cuts` are the pauses between blocks that the file states outside its columns."""
        columns = [self._layout.columns[place] for place in self._channels]
        channels = [Channel(each.label, each.declared, each.unit) for each in columns]
        pieces = [stored_piece(self._stored, (self._n_samples, len(channels)), float)]
        contents = Contents(channels, self._layout.fs_hz, pieces, may_hide_sensors=True)
        if not self._n_samples:
            return contents
        contents, starts = self._timed(contents, [*cuts])

        def time_s(sample: int) -> float:
            if contents.stamps_s:
                return float(contents.stamps_s(sample, sample + 1)[0])
            return sample / own_rate_hz(contents.fs_hz, self._request.fs_hz)

        markers = [
            Marker(time_s(min(sample, self._n_samples - 1)), text, self._durations_s.get(sample, 0))
            for sample, text in self.marks
        ]
        cuts = {**cuts_at(starts), **cuts}
        return replace(contents, markers=markers, cuts=cuts, stretch_name="block")

    def _add(self, batch: _Batch) -> None:
        samples = np.column_stack([self._values(batch, place) for place in self._channels])
        if (aside := self._set_aside(batch, samples)).all():
            return
        batch = batch[~aside]
        self._stored.write(samples[~aside].tobytes())
        for place in self._layout.places("time", "date", "index", "block"):
            values = self._values(batch, place)
            self._timing[place].append(np.where(np.isinf(values), np.nan, values))
        for place, last in self._last_codes.items():
            codes = batch[:, place]
            for row in np.flatnonzero(codes != np.append(last, codes[:-1])).tolist():
                if text := _marker_text(codes[row]):
                    self.marks.append((self._n_samples + row, text))
            self._last_codes[place] = codes[-1]
        for place, column in enumerate(self._layout.columns):
            if words(column.label) == "event duration":
                lengths_s = enumerate(map(cells.number, batch[:, place]), self._n_samples)
                self._durations_s |= {sample: s for sample, s in lengths_s if s and s > 0}
        self._n_samples += len(batch)

    def _values(self, batch: _Batch, place: int) -> Floats:
        """A column's numbers, or its dates in seconds. Missing ones are NaN."""
        texts, column = batch[:, place].tolist(), self._layout.columns[place]
        is_date, thousands = column.kind == "date", self._layout.thousands
        joined = "\n".join(texts)
        if not (is_date or "_" in joined or (thousands and thousands in joined)):
            with suppress(ValueError):  # The quick way needs a plain number in every cell.
                return np.array(joined.replace(",", ".").split("\n"), float)
        values = [cells.instant_s(t) if is_date else cells.number(t, thousands) for t in texts]
        if None in values:
            row = values.index(None)
            raise StreampacError(
                f"Line {batch[row, -1]} has {texts[row].strip()[:40]!r} in column "
                f"{column.label or place + 1!r}, which is not a {'time' if is_date else 'number'}. "
                "Correct it, or empty the cell to make it a gap."
            )
        return np.array(values, float)

    def _set_aside(self, batch: _Batch, samples: Floats) -> Bools:
        """Find the rows that hold only an event or a slower sensor's value, and note the events.

        Like a lost sample, such a row has no signal. Unlike it, it fills a column that most
        samples leave empty.
        """
        layout, signals = self._layout, self._layout.signal_places
        lacks_signal = np.isnan(samples[:, np.isin(self._channels, signals)]).all(axis=1)
        aside = np.zeros(len(batch), bool)
        if not lacks_signal.any():
            return aside
        texts = {
            place: [cell and _marker_text(cell) for cell in batch[:, place]]
            for place in layout.places("marker", "ignored")
        }
        filled = {place: np.array(column, object) != "" for place, column in texts.items()}
        sensors = zip(self._channels, samples.T, strict=True)
        filled |= {place: ~np.isnan(values) for place, values in sensors if place not in signals}
        for place, is_filled in filled.items():
            if np.sum(is_filled & ~lacks_signal) <= np.sum(~lacks_signal) / 2:
                aside |= is_filled & lacks_signal
            else:
                texts.pop(place, None)
        if not layout.places("time", "date"):
            # Nothing else would show the loss of a sample that is written out as NaN.
            aside &= np.array([not cell.strip() for cell in batch[:, signals[0]]])
        following = (self._n_samples + np.cumsum(~aside)).tolist()
        counters = layout.places("index")
        for row in np.flatnonzero(aside).tolist():
            self.marks += [(following[row], each[row]) for each in texts.values() if each[row]]
            if counters and batch[row, counters[0]].strip():
                self._counted_events.append(following[row])
        return aside

    def _timed(self, contents: Contents, starts: list[int]) -> tuple[Contents, list[int]]:
        """The contents on a clock without pauses between blocks, and where later blocks begin.

        `starts` are the blocks that are known already.
        """
        layout, override_hz = self._layout, self._request.fs_hz
        columns = {place: np.concatenate(parts) for place, parts in self._timing.items()}
        periods = {
            place: 1 / rate
            for place in layout.places("time", "date")
            if (rate := measure_rate(columns[place][np.isfinite(columns[place])]))
        }
        counters = [columns[place] for place in layout.places("index")]
        # A device's counter wraps or skips, whereas a row number tells nothing.
        counts = max(counters, key=lambda each: bool(np.any(np.diff(each) != 1)), default=None)
        if not periods:
            for place in layout.places("block"):
                starts = starts or (np.flatnonzero(abs(np.diff(columns[place])) > 0) + 1).tolist()
            if counts is not None:
                contents = with_counter(contents, counts, override_hz)
            return contents, starts
        for place in layout.places("date"):
            _count_past_midnight(columns[place])
        restarts = {place: _restarts(columns[place], period) for place, period in periods.items()}
        place = max(periods, key=lambda p: (not restarts[p], np.count_nonzero(np.diff(columns[p]))))
        starts = sorted({*starts, *restarts[place]})
        stamps = _without_pauses(columns[place], starts, periods[place])
        if counts is not None and not np.any(np.diff(counts) < 0):
            counts = counts - np.searchsorted(self._counted_events, np.arange(len(counts)), "right")
        column = layout.columns[place]
        label = "seconds" if column.kind == "date" else column.label or "time"
        return with_stamps(contents, stamps, label, override_hz, counts), starts


def _data_rows(lines: Iterable[str], layout: Layout, name: str) -> Iterator[list[object]]:
    """The rows of a `_Batch`. Where no column tells the time, an empty row is a gap."""
    width = len(layout.columns)
    is_timed = bool(layout.places("time", "date", "index"))
    empties: list[int] = []
    recent: deque[list[str]] = deque(maxlen=_RECENT_ROWS)
    remarks: dict[str, list[int]] = defaultdict(list)
    for number, raw in islice(enumerate(lines, 1), layout.first_row, None):
        line = cells.clean(raw)
        if not line.strip(f' \t"{layout.delimiter}'):
            if not is_timed and (layout.blank_is_gap or line.strip(" ")):
                empties.append(number)
            continue
        if cells.is_comment(line):
            continue
        row = cells.split(line, layout.delimiter)
        if not raw.endswith("\n") and _is_cut_short(row, recent):
            remarks["is cut short, and is left out"].append(number)
            continue
        if not line[0].isdigit() and _is_remark(row, layout):
            remarks["holds no numbers, and is left out"].append(number)
            continue
        if empties:
            yield from ([*[""] * width, empty] for empty in empties)
            remarks["is empty, which is read as a gap"] += empties
            empties.clear()
        recent.append(row)
        yield [*(row if len(row) == width else _fitted(row, layout, number)), number]
    for remark, numbers in remarks.items():
        more = f" The same goes for {len(numbers) - 1} more." if len(numbers) > 1 else ""
        log.warning("%s: line %d %s.%s", name, numbers[0], remark, more)


def _is_remark(row: list[str], layout: Layout) -> bool:
    """A repeated header or a footer, but no event. A lone word in a lone column is a bad cell."""
    filled = [cell for cell in row if cell.strip()]
    if len(layout.columns) == 1 or any(cells.is_missing(x) or cells.is_value(x) for x in filled):
        return False
    kinds = {column.kind for cell, column in zip(row, layout.columns, strict=False) if cell.strip()}
    return bool(kinds - {"marker"})


def _is_cut_short(row: list[str], recent: Sequence[list[str]]) -> bool:
    """Whether a last line without an ending stops before the rows above it do."""
    if not recent or len(row) < min(map(len, recent)):
        return bool(recent)
    above = [other[len(row) - 1] for other in recent if len(other) >= len(row)]
    if not above or not all(map(cells.is_value, above)):
        return False
    # The characters from the decimal mark on, in the cells above and in the last one.
    *tails, tail = (len(re.sub(r"^[^.,]*", "", cell.strip())) for cell in [*above, row[-1]])
    has_fewer_digits = tail < min(tails) - (max(tails) - min(tails))
    return has_fewer_digits or not (cells.is_value(row[-1]) or row[-1].strip().lower() == "nan")


def _fitted(row: list[str], layout: Layout, number: int) -> list[str]:
    """A row that is too short or too long, at the table's width."""
    width = len(layout.columns)
    if any(cell.strip() for cell in row[width:]):
        raise StreampacError(
            f"Line {number} has {len(row)} cells, but the table has {width} columns. "
            "Correct the line, and put text that holds the delimiter in quotes."
        )
    before = [row[place] for place in layout.places("number") if place < len(row) - 1]
    is_only_text = before and not "".join(before).strip() and cells.number(row[-1]) is None
    if layout.columns[-1].kind == "marker" and is_only_text:
        # An event's text after too few empty cells, as Mind Monitor's receiver script writes it.
        return row[:-1] + [""] * (width - len(row)) + row[-1:]
    lacks_number = any(column.kind == "number" for column in layout.columns[len(row) :])
    if lacks_number and layout.delimiter == cells.BLANKS:
        # Nothing shows which of the cells is the missing one.
        return [""] * width
    return (row + [""] * width)[:width]


def _marker_text(cell: str) -> str:
    """Empty for nothing and for 0."""
    code = cells.number(cell)
    if code is None:
        return cell.strip()
    return f"{code:.15g}" if code and not np.isnan(code) else ""


def _restarts(stamps: Floats, period: float) -> list[int]:
    """Where time starts over, as it does for each trial or where files were joined."""
    begins_again = stamps[1:] <= np.nanmin(stamps[:_SHORTEST_BLOCK], initial=np.inf) + period
    falls = np.diff(stamps) < -_SHORTEST_BLOCK * period
    return [int(sample) + 1 for sample in np.flatnonzero(falls & begins_again)]


def _without_pauses(stamps: Floats, starts: list[int], period: float) -> Floats:
    after = np.array([start for start in starts if 0 < start < len(stamps)], int)
    shifts = np.zeros(len(stamps))
    shifts[after] = np.nan_to_num(stamps[after - 1] + period - stamps[after])
    return stamps + np.cumsum(shifts)


def _count_past_midnight(stamps_s: Floats) -> None:
    known = np.isfinite(stamps_s)
    if known.any() and stamps_s[known].max() <= cells.SECONDS_PER_DAY:
        stamps_s[known] = np.unwrap(stamps_s[known], period=cells.SECONDS_PER_DAY)
