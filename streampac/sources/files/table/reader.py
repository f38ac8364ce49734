"""The kinds of file that hold tables: plain text, Excel, and LabChart's and Spike2's exports.

LabChart writes blocks under headers of `Key=` lines, with comments beside the samples. Spike2
writes a summary, and then one channel after another.
"""

import datetime
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, groupby, islice, pairwise
from typing import IO, Any

import numpy as np

from streampac import limits
from streampac.errors import StreampacError
from streampac.sources.files.choosing import Stream, choose, read_side_by_side
from streampac.sources.files.contract import UNKNOWN_GAP_S, Channel, Contents, Piece, Request
from streampac.sources.files.libraries import library
from streampac.sources.files.storage import first_bytes, spool, stored_piece
from streampac.sources.files.table import cells
from streampac.sources.files.table.body import Body
from streampac.sources.files.table.layout import find_layout, rate_of_interval_hz
from streampac.stream import Marker
from streampac.text import open_text

_HEAD_LINES = 600
_FEWEST_SAMPLES_IN_A_ROW = 128
_MOST_OTHER_COLUMNS = 16
"""Times and markers, which do not count towards the limit on channels."""

_COMPOUND_FILE = b"\xd0\xcf\x11\xe0"
_SNIFFED_ROWS = 200
_FEWEST_NUMBERS = 100
"""In those rows, for a sheet to hold samples rather than notes."""

_LABCHART_KEY = re.compile(r'"?([A-Za-z]+)="?(?:[\t,; ]|$)')
_LABCHART_COMMENT = re.compile(r'[\t,; ]"?#(?:\*|\d+) ')
_SPIKE2_CHANNEL = re.compile(r'"?CHANNEL"?([\t,; ])"?\w+')
_SPIKE2_WAVES = ("Waveform", "RealWave")
_BATCH_LINES = 2**14


def read_table(request: Request) -> Contents:
    with open_text(request.path) as file:
        return _read_lines(request, file)


def read_workbook(request: Request) -> Contents:
    """One sheet, which is read as if it had been saved as text."""
    is_compound = first_bytes(request.path).startswith(_COMPOUND_FILE)
    if is_compound or request.path.suffix.lower() not in (".xlsx", ".xlsm"):
        raise StreampacError(
            "Workbooks with a password, and .xls, .xlsb and .ods files, are not supported. "
            "Save it as .xlsx without a password, or as CSV."
        )
    load = partial(library("openpyxl").load_workbook, read_only=True, data_only=True)
    with request.path.open("rb") as file, closing(load(file)) as book:
        sheets = []
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs state a wrong size, which cuts rows off.
            top = (cell for row in islice(sheet.values, _SNIFFED_ROWS) for cell in row)
            holds_samples = sum(map(_is_number, top)) >= _FEWEST_NUMBERS
            sheets.append(Stream(sheet.title, sheet, rank=(holds_samples,)))
        return _read_lines(request, _sheet_lines(choose(request, sheets, "sheet")[0]))


def _read_lines(request: Request, lines: Iterator[str]) -> Contents:
    head, lines = _with_head(lines)
    if _is_spike2(head):
        return _read_spike2(request, lines)
    keys = {found[1] for found in map(_LABCHART_KEY.match, head[:20]) if found}
    if "Interval" in keys and len(keys) > 1:
        return _read_labchart(request, lines)
    return _read_body(request, lines).contents({})


def _with_head(lines: Iterator[str]) -> tuple[list[str], Iterator[str]]:
    """The first lines, cleaned, and all the lines as they were."""
    head = list(islice(lines, _HEAD_LINES))
    return [cells.clean(line) for line in head], chain(head, lines)


def _read_body(request: Request, lines: Iterator[str]) -> Body:
    head, lines = _with_head(lines)
    delimiter = cells.find_delimiter(head)
    if len(head) < _HEAD_LINES:
        head, lines = _with_head(_upright(list(lines), delimiter))
    width = cells.usual_width([cells.split(line, delimiter) for line in head[-3:]])
    if width > limits.MAX_CHANNELS + _MOST_OTHER_COLUMNS:
        request.check_channel_count(width)
    return Body(request, lines, find_layout(head, delimiter))


def _upright(lines: list[str], delimiter: str) -> Iterator[str]:
    """A table of a few very long rows has a channel in each: the longer axis is time."""
    table = [cells.split(cells.clean(line), delimiter) for line in lines]
    width = max(map(len, table), default=0)
    if width < max(_FEWEST_SAMPLES_IN_A_ROW, len(table)):
        return iter(lines)
    above = [line for line, row in zip(lines, table, strict=True) if len(row) < width / 2]
    channels = [row + [""] * (width - len(row)) for row in table if len(row) >= width / 2]
    quoted = ([f'"{cell}"' if delimiter in cell else cell for cell in row] for row in channels)
    turned = (delimiter.join(sample) + "\n" for sample in zip(*quoted, strict=True))
    return chain((f"# {line}" for line in above), turned)


def _is_number(cell: object) -> bool:
    is_numeral = isinstance(cell, str) and cell.strip().lstrip("-")[:1].isdigit()
    return is_numeral or isinstance(cell, int | float)


def _sheet_lines(sheet: Any) -> Iterator[str]:
    """Empty rows at the end are only formatting, and are left out."""
    width, n_empty = 0, 0
    for row in sheet.values:
        texts = [_sheet_text(cell) for cell in row]
        while texts and not texts[-1]:
            texts.pop()
        if not texts:
            n_empty += 1
            continue
        width = max(width, len(texts))
        yield from ["\t" * (width - 1) + "\n"] * n_empty
        yield "\t".join(texts + [""] * (width - len(texts))) + "\n"
        n_empty = 0


def _sheet_text(cell: object) -> str:
    if isinstance(cell, datetime.datetime | datetime.time):
        return cell.isoformat(timespec="microseconds")
    if isinstance(cell, datetime.timedelta):
        return repr(cell.total_seconds())
    if isinstance(cell, bool):
        return str(int(cell))
    return "" if cell is None else " ".join(str(cell).split())


@dataclass
class _LabChartBlock:
    first_sample: int
    header: dict[str, str] = field(default_factory=dict)
    first_row: str = ""

    @property
    def onset_s(self) -> float:
        """NaN if the header has no date."""
        days = _first_number(self.header.get("ExcelDateTime", ""))
        is_relative = "StartOfBlock" in self.header.get("TimeFormat", "")
        has_times = self.first_row.count("\t") > self.header.get("ChannelTitle", "").count("\t")
        into_block_s = _first_number(self.first_row) if is_relative and has_times else 0
        return days * cells.SECONDS_PER_DAY + into_block_s


def _read_labchart(request: Request, lines: Iterable[str]) -> Contents:
    blocks: list[_LabChartBlock] = []
    comments: list[tuple[int, str]] = []
    body = _read_body(request, _labchart_lines(lines, blocks, comments))
    body.marks += comments
    cuts = {}
    for before, after in pairwise(blocks):
        fs_hz = rate_of_interval_hz(f"Interval={before.header.get('Interval')}") or 1
        gap_s = after.onset_s - before.onset_s - (after.first_sample - before.first_sample) / fs_hz
        cuts[after.first_sample] = gap_s if gap_s > UNKNOWN_GAP_S else UNKNOWN_GAP_S
    return body.contents(cuts)


def _labchart_lines(
    lines: Iterable[str], blocks: list[_LabChartBlock], comments: list[tuple[int, str]]
) -> Iterator[str]:
    """The lines as those of one plain table. Fills `blocks` and `comments` as they pass."""
    n_samples = 0
    for number, line in enumerate(lines, 1):
        if found := _LABCHART_KEY.match(cells.clean(line)):
            if not blocks or blocks[-1].first_row:
                blocks.append(_LabChartBlock(n_samples))
            key, value = found[1], found.string[found.end() :].rstrip("\t,; ")
            blocks[-1].header[key] = value
            if key in ("Interval", "ChannelTitle") and value != blocks[0].header.get(key, value):
                raise StreampacError(
                    f"The block at line {number} has another {key} than the first. "
                    "Export blocks of one rate and one set of channels at a time."
                )
            yield f"# {key}={found[0][-1] if value else ''}{value}\n"
            continue
        row, *texts = _LABCHART_COMMENT.split(line) if "#" in line else [line]
        comments += [(n_samples, text.strip('\n\t "')) for text in texts]
        if blocks and row.strip('\n\t,; "') and not cells.is_comment(row):
            blocks[-1].first_row = blocks[-1].first_row or row.rstrip()
            n_samples += 1
        yield f"{row}\n" if texts else row


def _first_number(text: str) -> float:
    found = cells.number(re.split(r"[\t; ]", text.strip())[0])
    return math.nan if found is None else found


def _is_spike2(head: list[str]) -> bool:
    starts = [line.lstrip('"') for line in head if line.strip()]
    return bool(starts) and (
        starts[0].startswith(("INFORMATION", "SUMMARY", "CHANNEL"))
        and any(map(_SPIKE2_CHANNEL.match, starts))
        and any(line.startswith((*_SPIKE2_WAVES, "Evt", "Marker", "TextMark")) for line in starts)
    )


def _read_spike2(request: Request, lines: Iterable[str]) -> Contents:
    stored = spool(request.resources)
    summary: list[str] = []
    waveforms: list[Contents] = []
    events: list[Marker] = []
    for heading, section in _spike2_sections(lines):
        if not (found := _SPIKE2_CHANNEL.match(heading)):
            summary = list(section)
            continue
        delimiter = found[1]
        table = (cells.split(line, delimiter) for line in section)
        kind, _, title = (row[0].strip() for row in islice(table, 3))
        if kind in _SPIKE2_WAVES:
            number = cells.split(heading, delimiter)[1]
            listed = (cells.split(line, delimiter) for line in summary)
            about = next((row for row in listed if row[:2] == [number, kind]), [])
            waveforms.append(_spike2_waveform(title, table, about, stored))
        elif kind not in ("WaveMark", "RealMark"):  # These are spikes.
            events += _spike2_events(title, table)
    return read_side_by_side(request, waveforms, events)


def _spike2_sections(lines: Iterable[str]) -> Iterator[tuple[str, Iterator[str]]]:
    """Each CHANNEL line with the lines under it, after the lines above the first."""
    heading = ""

    def heading_of(line: str) -> str:
        nonlocal heading
        heading = line if _SPIKE2_CHANNEL.match(line) else heading
        return heading

    for found, section in groupby(filter(str.strip, map(cells.clean, lines)), heading_of):
        yield found, islice(section, 1 if found else 0, None)


def _spike2_waveform(
    title: str, table: Iterator[list[str]], about: list[str], stored: IO[bytes]
) -> Contents:
    """`about` is the channel's row in the summary, whose rate is less rounded than the interval."""
    unit, start_s, interval_s = "", None, 0.0
    pieces = []
    for is_value, group in groupby(table, lambda row: cells.number(row[0]) is not None):
        if is_value and start_s is not None:
            pieces.append(_spike2_piece(start_s, group, stored))
            start_s = None
            continue
        for row in group:
            if row[0] == "START":
                start_s, interval_s = (cells.number(cell) or 0.0 for cell in row[1:3])
            elif not interval_s:
                unit = row[0]
            elif row[0] != "GAP":
                raise StreampacError(
                    f"Channel {title!r} has {row[0][:40]!r} where a sample or START is expected. "
                    "Export it again."
                )
    actual_hz = cells.number(about[5]) if len(about) > 5 else None
    fs_hz = actual_hz or (1 / interval_s if interval_s else 0.0)
    return Contents([Channel(title, unit=unit)], fs_hz, pieces)


def _spike2_piece(start_s: float, table: Iterator[list[str]], stored: IO[bytes]) -> Piece:
    offset, n_samples = stored.tell(), 0
    while batch := [cells.number(row[0]) for row in islice(table, _BATCH_LINES)]:
        stored.write(np.array(batch, float).tobytes())
        n_samples += len(batch)
    return replace(stored_piece(stored, (n_samples, 1), float, offset), start_s=start_s)


def _spike2_events(title: str, table: Iterator[list[str]]) -> Iterator[Marker]:
    """Named by their text, or else by their key or code, or else by their channel."""
    for time, *rest in table:
        if time.strip() and (t_s := cells.number(time)) is not None:
            texts = filter(None, (cell.strip("? ") for cell in rest if cells.number(cell) is None))
            codes = [cell.strip() for cell in rest if cells.number(cell)]
            yield Marker(t_s, [title, *codes[:1], *texts][-1])
