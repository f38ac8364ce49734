"""Spike2's text export: a summary, then one channel after another. Its spreadsheet is a table."""

import re
from collections.abc import Iterable, Iterator
from itertools import groupby, islice
from typing import IO

import numpy as np

from streampac.errors import StreampacError
from streampac.sources.files.matrix import DiskMatrix, spool
from streampac.sources.files.request import Contents, Request
from streampac.sources.files.table import cells, rows
from streampac.sources.files.traces import Piece, Trace, read_traces
from streampac.stream import Marker

_CHANNEL = re.compile(r'"?CHANNEL"?([\t,; ])"?\w+')
_WAVES = ("Waveform", "RealWave")
_SPIKES = ("WaveMark", "RealMark")
_BATCH_LINES = 2**14


def is_export(head: list[str]) -> bool:
    starts = [rows.clean(line).lstrip('"') for line in head if line.strip()]
    return bool(starts) and (
        starts[0].startswith(("INFORMATION", "SUMMARY", "CHANNEL"))
        and any(map(_CHANNEL.match, starts))
        and any(line.startswith((*_WAVES, "Evt", "Marker", "TextMark")) for line in starts)
    )


def read_export(request: Request, lines: Iterable[str]) -> Contents:
    stored = spool(request.resources)
    summary: list[str] = []
    traces: list[Trace] = []
    events: list[Marker] = []
    for heading, section in _sections(lines):
        if not (found := _CHANNEL.match(heading)):
            summary = list(section)
            continue
        delimiter = found[1]
        table = (rows.split(line, delimiter) for line in section)
        kind, _, title = (row[0].strip() for row in islice(table, 3))
        if kind in _WAVES:
            number = rows.split(heading, delimiter)[1]
            listed = (rows.split(line, delimiter) for line in summary)
            about = next((row for row in listed if row[:2] == [number, kind]), [])
            traces.append(_trace(title, table, about, stored))
        elif kind not in _SPIKES:
            events += _events(title, table)
    return read_traces(request, traces, events)


def _sections(lines: Iterable[str]) -> Iterator[tuple[str, Iterator[str]]]:
    """Each CHANNEL line with the lines under it, after the lines above the first."""
    heading = ""

    def heading_of(line: str) -> str:
        nonlocal heading
        heading = line if _CHANNEL.match(line) else heading
        return heading

    for found, section in groupby(filter(str.strip, map(rows.clean, lines)), heading_of):
        yield found, islice(section, 1 if found else 0, None)


def _trace(title: str, table: Iterator[list[str]], about: list[str], stored: IO[bytes]) -> Trace:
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
    return Trace(title, unit, actual_hz or (1 / interval_s if interval_s else 0.0), pieces)


def _piece(start_s: float, table: Iterator[list[str]], stored: IO[bytes]) -> Piece:
    offset, n_samples = stored.tell(), 0
    while batch := [cells.number(row[0]) for row in islice(table, _BATCH_LINES)]:
        stored.write(np.array(batch, float).tobytes())
        n_samples += len(batch)
    matrix = DiskMatrix(stored, offset, (n_samples, 1), float)
    return Piece(start_s, n_samples, lambda start, stop: matrix[start:stop, :].T)


def _events(title: str, table: Iterator[list[str]]) -> Iterator[Marker]:
    """Named by their text, or else by their key or code, or else by their channel."""
    for time, *rest in table:
        if time.strip() and (t_s := cells.number(time)) is not None:
            texts = [
                text for cell in rest if cells.number(cell) is None if (text := cell.strip("? "))
            ]
            codes = [cell.strip() for cell in rest if cells.number(cell)]
            yield Marker(t_s, [title, *codes[:1], *texts][-1])
