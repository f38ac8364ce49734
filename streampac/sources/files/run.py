"""A recorded run as a recording: its segments end to end, with gaps in the times between them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from streampac.errors import StreampacError
from streampac.sources.files.choosing import Stream, choose
from streampac.sources.files.contract import Request
from streampac.sources.files.libraries import reading
from streampac.sources.files.recording import Recording
from streampac.stored.runs import Run, Segment
from streampac.stream import Chunk, Marker, joined


def open_run(path: Path, *, fs_hz: float | None = None, select: str | None = None) -> Recording:
    """`select` is the number of a part, where the source came back with another layout."""
    run = Run(path)
    segments = _choose(run, select)
    info = segments[0].info
    return Recording(
        info=replace(info, fs_hz=fs_hz or run.settings.fs or info.fs_hz),
        n_samples=sum(segment.n_samples for segment in segments),
        read=partial(_read, segments),
        annotations=[Marker(e.t, e.text) for e in run.events() if e.kind in ("marker", "note")],
    )


def _choose(run: Run, select: str | None) -> list[Segment]:
    """Segments of one rate and one set of channels make a part."""
    by_layout: dict[tuple[float, tuple[str, ...]], list[Segment]] = {}
    for segment in run.segments:
        by_layout.setdefault((segment.info.fs_hz, segment.info.labels), []).append(segment)
    if not by_layout:
        raise StreampacError(f"The run {run.folder} holds no samples. It ended before any arrived.")
    parts: list[Stream[list[Segment]]] = []
    for number, ((fs_hz, labels), part) in enumerate(by_layout.items(), 1):
        length_s = sum(segment.n_samples for segment in part) / fs_hz
        note = f"{len(labels)} channels at {fs_hz:g} Hz for {length_s:.0f} s"
        parts.append(Stream(str(number), part.copy, note=note))
    with reading(run.folder):
        return choose(Request(run.folder, select=select), parts, "part")[0]


def _read(segments: Sequence[Segment], start: int, stop: int) -> Chunk:
    pieces = []
    for segment in segments:
        if start < segment.n_samples and stop > 0:
            pieces.append(segment.read(max(start, 0), min(stop, segment.n_samples)))
            timing = pieces[-1].timing
            if timing is not None and start <= 0 and segment is not segments[0]:
                timing["n_lost"][0] = math.inf
        start, stop = start - segment.n_samples, stop - segment.n_samples
    return joined(pieces)
