"""CSV, TSV and TXT, as people really save them. The text is parsed once, into a spool."""

import logging
from collections.abc import Iterable, Iterator
from itertools import chain, islice

import numpy as np

from streampac import limits
from streampac.arrays import Floats
from streampac.errors import StreampacError
from streampac.sources.channels import role
from streampac.sources.files.blocks import with_gaps
from streampac.sources.files.housekeeping import with_inferred_types
from streampac.sources.files.matrix import DiskMatrix, spool
from streampac.sources.files.request import Contents, Request
from streampac.sources.files.table import labchart, rows, spike2
from streampac.sources.files.table.body import batches
from streampac.sources.files.table.events import Events
from streampac.sources.files.table.layout import Layout, find_layout
from streampac.sources.files.table.times import find_clock
from streampac.stream import Marker
from streampac.text import open_text

log = logging.getLogger(__name__)

_HEAD_LINES = 600
_FEWEST_SAMPLES_IN_A_ROW = 128
_MOST_OTHER_COLUMNS = 16
"""Times and markers, which do not count towards the limit on channels."""


def read_table(request: Request) -> Contents:
    with open_text(request.path) as file:
        head = list(islice(file, _HEAD_LINES))
        if spike2.is_export(head):
            return spike2.read_export(request, chain(head, file))
        export = labchart.Export()
        source: Iterator[str] = chain(head, file)
        if labchart.is_export(head):
            source = export.as_table(source)
        head = list(islice(source, _HEAD_LINES))
        delimiter = rows.find_delimiter([rows.clean(line) for line in head])
        lines = chain(_upright(head, delimiter), source)
        head = list(islice(lines, _HEAD_LINES))
        width = rows.usual_width([rows.split(line, delimiter) for line in head[-3:]])
        if width > limits.MAX_CHANNELS + _MOST_OTHER_COLUMNS:
            request.check_channel_count(width)
        layout = find_layout([rows.clean(line) for line in head], delimiter)
        return _read_body(request, chain(head, lines), layout, export)


def _upright(lines: list[str], delimiter: str) -> Iterable[str]:
    """A table of a few very long rows has a channel in each: the longer axis is time."""
    if len(lines) == _HEAD_LINES:
        return lines
    table = [rows.split(rows.clean(line), delimiter) for line in lines]
    width = max(map(len, table), default=0)
    if width < max(_FEWEST_SAMPLES_IN_A_ROW, len(table)):
        return lines
    above = [line for line, row in zip(lines, table, strict=True) if len(row) < width / 2]
    channels = [row + [""] * (width - len(row)) for row in table if len(row) >= width / 2]
    quoted = ([f'"{cell}"' if delimiter in cell else cell for cell in row] for row in channels)
    turned = (delimiter.join(sample) + "\n" for sample in zip(*quoted, strict=True))
    return chain((f"# {line}" for line in above), turned)


def _read_body(
    request: Request, lines: Iterable[str], layout: Layout, export: labchart.Export
) -> Contents:
    channels = layout.places("number")
    if not channels:
        raise StreampacError("It has times or markers, but no column of samples.")
    request.check_channel_count(len(channels))
    for place in layout.places("time"):
        if role(label := layout.columns[place].label) != "time":
            log.info(
                "%s: column %r climbs, so it is read as time.",
                request.path.name,
                label or place + 1,
            )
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
    clock, starts = find_clock(layout, columns, request.fs_hz, export.starts, events.numbered)
    marks = [(min(sample, n_samples - 1), text) for sample, text in events.marks + export.comments]
    matrix = DiskMatrix(stored, 0, (n_samples, len(channels)), float)
    contents = Contents(
        [layout.columns[place].label for place in channels],
        n_samples,
        lambda start, stop: matrix[start:stop, :].T,
        clock,
        types=[layout.columns[place].declared for place in channels],
        annotations=[Marker(clock.time_s(sample), text) for sample, text in marks if n_samples],
    )
    gaps_s = export.gaps_s() if starts == export.starts else []
    return with_gaps(with_inferred_types(request, contents), starts, "block", gaps_s)
