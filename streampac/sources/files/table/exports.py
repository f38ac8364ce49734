"""The text that LabChart and Spike2 export, which is more than one table.

LabChart writes blocks under headers of `Key=` lines, with comments beside the samples. Spike2
writes a summary, and then one channel after another.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import groupby, islice, pairwise
from typing import IO

import numpy as np

from streampac.errors import StreampacError
from streampac.sources.files.choosing import read_side_by_side
from streampac.sources.files.contract import UNKNOWN_GAP_S, Channel, Contents, Piece, Request
from streampac.sources.files.storage import spool, stored_piece
from streampac.sources.files.table import cells, header
from streampac.stream import Marker

_KEY = re.compile(r'"?([A-Za-z]+)="?(?:[\t,; ]|$)')
_COMMENT = re.compile(r'[\t,; ]"?#(?:\*|\d+) ')
_MUST_STAY = ("Interval", "ChannelTitle")
_CHANNEL = re.compile(r'"?CHANNEL"?([\t,; ])"?\w+')
_WAVES = ("Waveform", "RealWave")
_SPIKES = ("WaveMark", "RealMark")
_BATCH_LINES = 2**14


def is_labchart(head: list[str]) -> bool:
    keys = {found[1] for line in head[:20] if (found := _KEY.match(cells.clean(line)))}
    return "Interval" in keys and len(keys) > 1


@dataclass
class _Block:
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


class LabChart:
    """Collects blocks and comments while the lines pass. Of any other table it has none."""

    def __init__(self) -> None:
        self.comments: list[tuple[int, str]] = []
        self._blocks: list[_Block] = []

    def cuts(self) -> dict[int, float]:
        """The first sample of each later block, and the pause before it by the blocks' dates."""
        cuts = {}
        for before, after in pairwise(self._blocks):
            fs_hz = header.rate_of_interval_hz(f"Interval={before.header.get('Interval')}") or 1
            length_s = (after.first_sample - before.first_sample) / fs_hz
            gap_s = after.onset_s - before.onset_s - length_s
            cuts[after.first_sample] = gap_s if gap_s > UNKNOWN_GAP_S else UNKNOWN_GAP_S
        return cuts

    def as_table(self, lines: Iterable[str]) -> Iterator[str]:
        """The same lines, with the headers as comments and without the comments."""
        n_samples = 0
        for number, line in enumerate(lines, 1):
            if key := _KEY.match(cells.clean(line)):
                if not self._blocks or self._blocks[-1].first_row:
                    self._blocks.append(_Block(n_samples))
                value = cells.clean(line)[key.end() :].rstrip("\t,; ")
                self._note(key[1], value, number)
                yield f"# {key[1]}={key[0][-1] if value else ''}{value}\n"
                continue
            row, *comments = _COMMENT.split(line) if "#" in line else [line]
            self.comments += [(n_samples, text.strip('\n\t "')) for text in comments]
            if self._blocks and row.strip('\n\t,; "') and not cells.is_comment(row):
                self._blocks[-1].first_row = self._blocks[-1].first_row or row.rstrip()
                n_samples += 1
            yield f"{row}\n" if comments else row

    def _note(self, key: str, value: str, line_number: int) -> None:
        self._blocks[-1].header[key] = value
        if key in _MUST_STAY and value != self._blocks[0].header.get(key, value):
            raise StreampacError(
                f"The block at line {line_number} has another {key} than the first. "
                "Export blocks of one rate and one set of channels at a time."
            )


def _first_number(text: str) -> float:
    found = cells.number(re.split(r"[\t; ]", text.strip())[0])
    return float("nan") if found is None else found


def is_spike2(head: list[str]) -> bool:
    starts = [cells.clean(line).lstrip('"') for line in head if line.strip()]
    return bool(starts) and (
        starts[0].startswith(("INFORMATION", "SUMMARY", "CHANNEL"))
        and any(map(_CHANNEL.match, starts))
        and any(line.startswith((*_WAVES, "Evt", "Marker", "TextMark")) for line in starts)
    )


def read_spike2(request: Request, lines: Iterable[str]) -> Contents:
    stored = spool(request.resources)
    summary: list[str] = []
    singles: list[Contents] = []
    events: list[Marker] = []
    for heading, section in _sections(lines):
        if not (found := _CHANNEL.match(heading)):
            summary = list(section)
            continue
        delimiter = found[1]
        table = (cells.split(line, delimiter) for line in section)
        kind, _, title = (row[0].strip() for row in islice(table, 3))
        if kind in _WAVES:
            number = cells.split(heading, delimiter)[1]
            listed = (cells.split(line, delimiter) for line in summary)
            about = next((row for row in listed if row[:2] == [number, kind]), [])
            singles.append(_waveform(title, table, about, stored))
        elif kind not in _SPIKES:
            events += _events(title, table)
    return read_side_by_side(request, singles, events)


def _sections(lines: Iterable[str]) -> Iterator[tuple[str, Iterator[str]]]:
    """Each CHANNEL line with the lines under it, after the lines above the first."""
    heading = ""

    def heading_of(line: str) -> str:
        nonlocal heading
        heading = line if _CHANNEL.match(line) else heading
        return heading

    for found, section in groupby(filter(str.strip, map(cells.clean, lines)), heading_of):
        yield found, islice(section, 1 if found else 0, None)


def _waveform(
    title: str, table: Iterator[list[str]], about: list[str], stored: IO[bytes]
) -> Contents:
    """`about` is the channel's row in the summary, whose rate is less rounded than the interval."""
    unit, start_s, interval_s = "", None, 0.0
    pieces = []
    for is_value, group in groupby(table, lambda row: cells.number(row[0]) is not None):
        if is_value and start_s is not None:
            pieces.append(_piece(start_s, group, stored))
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


def _piece(start_s: float, table: Iterator[list[str]], stored: IO[bytes]) -> Piece:
    offset, n_samples = stored.tell(), 0
    while batch := [cells.number(row[0]) for row in islice(table, _BATCH_LINES)]:
        stored.write(np.array(batch, float).tobytes())
        n_samples += len(batch)
    return replace(stored_piece(stored, (n_samples, 1), float, offset), start_s=start_s)


def _events(title: str, table: Iterator[list[str]]) -> Iterator[Marker]:
    """Named by their text, or else by their key or code, or else by their channel."""
    for time, *rest in table:
        if time.strip() and (t_s := cells.number(time)) is not None:
            texts = filter(None, (cell.strip("? ") for cell in rest if cells.number(cell) is None))
            codes = [cell.strip() for cell in rest if cells.number(cell)]
            yield Marker(t_s, [title, *codes[:1], *texts][-1])
