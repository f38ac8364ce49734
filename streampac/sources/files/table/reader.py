"""Reading a text table. Its samples are parsed once, into a temporary file."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from streampac import limits
from streampac.arrays import Floats
from streampac.errors import StreampacError
from streampac.sources.channels import role
from streampac.sources.files.contract import Channel, Contents, Request, cuts_at, own_rate_hz
from streampac.sources.files.storage import spool, stored_piece
from streampac.sources.files.table import cells, exports
from streampac.sources.files.table.body import Events, batches
from streampac.sources.files.table.layout import Layout, find_layout
from streampac.sources.files.timestamps import measure_rate, with_counter, with_stamps
from streampac.stream import Marker
from streampac.text import open_text

log = logging.getLogger(__name__)

_HEAD_LINES = 600
_FEWEST_SAMPLES_IN_A_ROW = 128
_MOST_OTHER_COLUMNS = 16
"""Times and markers, which do not count towards the limit on channels."""
_SHORTEST_BLOCK = 32
"""A step back by fewer samples' time than this is jitter."""


def read_table(request: Request) -> Contents:
    with open_text(request.path) as file:
        head = list(islice(file, _HEAD_LINES))
        if exports.is_spike2(head):
            return exports.read_spike2(request, chain(head, file))
        export = exports.LabChart()
        source: Iterator[str] = chain(head, file)
        if exports.is_labchart(head):
            source = export.as_table(source)
        head = list(islice(source, _HEAD_LINES))
        delimiter = cells.find_delimiter([cells.clean(line) for line in head])
        lines = chain(_upright(head, delimiter), source)
        head = list(islice(lines, _HEAD_LINES))
        width = cells.usual_width([cells.split(line, delimiter) for line in head[-3:]])
        if width > limits.MAX_CHANNELS + _MOST_OTHER_COLUMNS:
            request.check_channel_count(width)
        layout = find_layout([cells.clean(line) for line in head], delimiter)
        return _read_body(request, chain(head, lines), layout, export)


def _upright(lines: list[str], delimiter: str) -> Iterable[str]:
    """A table of a few very long rows has a channel in each: the longer axis is time."""
    if len(lines) == _HEAD_LINES:
        return lines
    table = [cells.split(cells.clean(line), delimiter) for line in lines]
    width = max(map(len, table), default=0)
    if width < max(_FEWEST_SAMPLES_IN_A_ROW, len(table)):
        return lines
    above = [line for line, row in zip(lines, table, strict=True) if len(row) < width / 2]
    channels = [row + [""] * (width - len(row)) for row in table if len(row) >= width / 2]
    quoted = ([f'"{cell}"' if delimiter in cell else cell for cell in row] for row in channels)
    turned = (delimiter.join(sample) + "\n" for sample in zip(*quoted, strict=True))
    return chain((f"# {line}" for line in above), turned)


def _read_body(
    request: Request, lines: Iterable[str], layout: Layout, export: exports.LabChart
) -> Contents:
    channels = layout.places("number")
    if not channels:
        raise StreampacError("It has times or markers, but no column of samples.")
    request.check_channel_count(len(channels))
    for place in layout.places("time"):
        if role(label := layout.columns[place].label) != "time":
            name, column = request.path.name, label or place + 1
            log.info("%s: column %r climbs, so it is read as time.", name, column)
    stored = spool(request.resources)
    timing: dict[int, list[Floats]] = {
        p: [] for p in layout.places("time", "date", "index", "block")
    }
    events = Events(layout)
    for mixed in batches(lines, layout, request.path.name):
        batch, samples = events.sift(mixed, np.column_stack([mixed.values(p) for p in channels]))
        stored.write(samples.tobytes())
        for place, parts in timing.items():
            parts.append(batch.values(place) if len(samples) else np.zeros(0))
    n_samples = events.n_samples
    columns = {place: np.concatenate(parts) for place, parts in timing.items() if parts}
    contents = Contents(
        [Channel(c.label, c.declared, c.unit) for c in map(layout.columns.__getitem__, channels)],
        layout.fs_hz,
        [stored_piece(stored, (n_samples, len(channels)), float)],
        stretch_name="block",
        may_hide_sensors=True,
    )
    cuts = export.cuts()
    contents, starts = _timed(contents, layout, columns, request.fs_hz, [*cuts], events.numbered)

    def time_s(sample: int) -> float:
        if contents.stamps_s:
            return float(contents.stamps_s(sample, sample + 1)[0])
        return sample / own_rate_hz(contents.fs_hz, request.fs_hz)

    markers = [
        Marker(time_s(min(sample, n_samples - 1)), text, events.durations_s.get(sample, 0))
        for sample, text in events.marks + export.comments
        if n_samples
    ]
    return replace(contents, markers=markers, cuts=cuts_at(starts) | cuts)


def _timed(
    contents: Contents,
    layout: Layout,
    columns: dict[int, Floats],
    override_hz: float | None,
    starts: list[int],
    numbered: list[int],
) -> tuple[Contents, list[int]]:
    """The contents on a clock without pauses between blocks, and where the later blocks begin.

    `columns` are the times, counters and block numbers. `starts` are the blocks known already.
    `numbered` are the samples that follow a row which the counter counted, but was no sample.
    """
    columns = {place: np.where(np.isinf(each), np.nan, each) for place, each in columns.items()}
    rates = {
        place: rate
        for place in layout.places("time", "date")
        if place in columns and (rate := measure_rate(columns[place][np.isfinite(columns[place])]))
    }
    counters = [columns[place] for place in layout.places("index") if place in columns]
    # A device's counter wraps or skips, whereas a row number tells nothing.
    counts = max(counters, key=lambda each: bool(np.any(np.diff(each) != 1)), default=None)
    if not rates:
        for place in layout.places("block"):
            starts = starts or (np.flatnonzero(np.abs(np.diff(columns[place])) > 0) + 1).tolist()
        if counts is None:
            return contents, starts
        return with_counter(contents, counts, override_hz), starts
    for place in layout.places("date"):
        _count_past_midnight(columns[place])
    restarts = {place: _restarts(columns[place], 1 / rate) for place, rate in rates.items()}
    place = max(rates, key=lambda p: (not restarts[p], np.count_nonzero(np.diff(columns[p]))))
    starts = sorted({*starts, *restarts[place]})
    stamps = _joined(columns[place], starts, 1 / rates[place])
    if counts is not None and numbered and not np.any(np.diff(counts) < 0):
        counts = counts - np.searchsorted(numbered, np.arange(len(counts)), side="right")
    column = layout.columns[place]
    label = "seconds" if column.kind == "date" else column.label or "time"
    return with_stamps(contents, stamps, label, override_hz, counts), starts


def _restarts(stamps: Floats, period: float) -> list[int]:
    """Where time starts over, as it does for each trial or where files were joined."""
    begins_again = stamps[1:] <= np.nanmin(stamps[:_SHORTEST_BLOCK], initial=np.inf) + period
    falls = np.diff(stamps) < -_SHORTEST_BLOCK * period
    return [int(sample) + 1 for sample in np.flatnonzero(falls & begins_again)]


def _joined(stamps: Floats, starts: list[int], period: float) -> Floats:
    if not starts:
        return stamps
    after = np.array([start for start in starts if 0 < start < len(stamps)], int)
    shifts = np.zeros(len(stamps))
    shifts[after] = np.nan_to_num(stamps[after - 1] + period - stamps[after])
    return stamps + np.cumsum(shifts)


def _count_past_midnight(stamps_s: Floats) -> None:
    known = np.isfinite(stamps_s)
    if known.any() and stamps_s[known].max() <= cells.SECONDS_PER_DAY:
        stamps_s[known] = np.unwrap(stamps_s[known], period=cells.SECONDS_PER_DAY)
