"""Spike2's MATLAB export: a struct for each channel, of a waveform or of events."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from streampac.arrays import Floats
from streampac.sources.files.request import Contents, Request
from streampac.sources.files.stored_arrays import Numbers, Struct, Variables, structs_with
from streampac.sources.files.traces import Piece, Trace, read_traces
from streampac.stream import Marker

_CODES_PER_MARK = 4


def read(request: Request, variables: Variables) -> Contents | None:
    waves = [
        (channel, values)
        for channel in structs_with(variables, "interval", "values", "title")
        if (values := channel.array("values")) and not channel.has("codes")
        if request.select in (None, channel.prefix[:-1], f"{channel.prefix}values")
    ]
    if not waves:
        return None
    marked = [s for s in structs_with(variables, "times", "title") if not s.has("values")]
    events = [event for channel in marked for event in _events(channel)]
    return read_traces(request, [_trace(*wave) for wave in waves], events)


def _trace(channel: Struct, values: Numbers) -> Trace:
    interval_s = channel.number("interval")
    stored = values.reader()
    is_raw = np.asarray(values.load()[:1, :1]).dtype.kind == "i"
    gain, offset = (channel.number("scale", 1), channel.number("offset")) if is_raw else (1, 0)

    def read_piece(first: int, start: int, stop: int) -> Floats:
        return stored(first + start, first + stop) * gain + offset

    times_s = channel.numbers("times")
    if len(times_s) != values.length:
        times_s = np.array([channel.number("start")])
    edges = [0, *(np.flatnonzero(np.diff(times_s) > 1.5 * interval_s) + 1).tolist(), values.length]
    pieces = [Piece(float(times_s[a]), b - a, partial(read_piece, a)) for a, b in pairwise(edges)]
    fs_hz = float(f"{1 / interval_s:.10g}") if interval_s else 0.0
    return Trace(channel.text("title") or channel.prefix[:-1], channel.text("units"), fs_hz, pieces)


def _events(channel: Struct) -> Iterator[Marker]:
    """Named by their text, or else by their key or code, or else by their channel."""
    title, texts = channel.text("title"), channel.texts("text")
    codes = channel.numbers("codes")[::_CODES_PER_MARK].astype(int).tolist()
    levels = channel.numbers("level")
    for place, t_s in enumerate(channel.numbers("times").tolist()):
        if len(levels) > place and not levels[place]:
            continue
        code = codes[place] if place < len(codes) else 0
        is_key = title == "Keyboard" and 32 < code < 127
        yield Marker(t_s, texts.get(place) or (chr(code) if is_key else str(code or title)))
