"""XDF, as LabRecorder writes it. Timestamps are not dejittered, because that would hide gaps."""

import logging

import numpy as np

from streampac.errors import StreampacError, listing
from streampac.sources.channels import describe, role, type_of_unit
from streampac.sources.files.clock import stamped_clock
from streampac.sources.files.housekeeping import timed_by_counter, with_inferred_types
from streampac.sources.files.rate import LOWEST_USEFUL_HZ
from streampac.sources.files.request import Contents, Request
from streampac.sources.files.xdf.load import load_streams
from streampac.sources.files.xdf.stream import Stream
from streampac.stream import Marker

log = logging.getLogger(__name__)


def read_xdf(request: Request) -> Contents:
    """One stream, with the file's marker streams as annotations."""
    streams = load_streams(request)
    stream = _choose(request, streams)
    request.check_channel_count(stream.n_channels)
    clock = stamped_clock(stream.stamps_s, "seconds", stream.fs_hz or None, request.fs_hz)
    annotations = [
        Marker(float((stamp_s - stream.stamps_s[0]) * clock.stretch), text)
        for other in streams
        if other is not stream
        for stamp_s, text in zip(other.stamps_s, _marker_texts(other), strict=False)
        if text
    ]
    matrix = stream.matrix()
    declared = zip(stream.channel_field("type"), stream.channel_field("unit"), strict=True)
    contents = Contents(
        stream.channel_field("label"),
        len(stream.stamps_s),
        lambda start, stop: np.asarray(matrix[start:stop, :], float).T,
        clock,
        types=[kind or type_of_unit(unit) for kind, unit in declared],
        annotations=annotations,
        name=stream.field("name"),
    )
    return timed_by_counter(with_inferred_types(request, contents))


def _choose(request: Request, streams: list[Stream]) -> Stream:
    choices = listing(map(str, streams)) or "none"
    if request.select is None:
        matches = _likeliest([stream for stream in streams if not stream.objection], request)
        if not matches:
            raise StreampacError(f"None of its streams can be analysed: {choices}.")
    else:
        matches = [stream for stream in streams if stream.field("name") == request.select]
        matches = matches or [stream for stream in streams if stream.id == request.select]
        if not matches:
            raise StreampacError(
                f"There is no stream {request.select!r}. --select one by name or id: {choices}."
            )
        matches = [stream for stream in matches if not stream.objection] or matches[:1]
    if len(matches) > 1:
        raise StreampacError(
            f"It holds several streams: {listing(map(str, matches))}. "
            "Choose with --select NAME or --select ID."
        )
    stream = matches[0]
    if stream.objection and not (request.fs_hz and stream.spooled and len(stream.stamps_s)):
        raise StreampacError(
            f"The stream {stream.field('name')!r} {stream.objection}, so it cannot be analysed. "
            f"--select another by name or id: {choices}."
        )
    if others := [other for other in streams if other is not stream and not other.objection]:
        log.info(
            "%s: reading the stream %s, not %s. Choose with --select.",
            *(request.path.name, stream, listing(map(str, others))),
        )
    return stream


def _likeliest(streams: list[Stream], request: Request) -> list[Stream]:
    """Those with the channels asked for, and rather a signal than a sensor or a slow stream."""

    def merit(stream: Stream) -> tuple[bool, bool, bool]:
        info = describe("", 0, stream.channel_field("label"), stream.channel_field("type"))
        has_signal = role(stream.field("type")) == "signal" and set(info.labels) > info.auxiliary
        has_asked = set(info.labels).issuperset(request.channels)
        return has_asked, has_signal, stream.fs_hz >= LOWEST_USEFUL_HZ

    best = max(map(merit, streams), default=None)
    return [stream for stream in streams if merit(stream) == best]


def _marker_texts(stream: Stream) -> list[str]:
    """One text a sample, or none at all if this is not a marker stream."""
    if stream.spooled is None:
        return [", ".join(filter(None, sample)) for sample in stream.loaded["time_series"]]
    if stream.objection and "trigger" in (role(stream.field("type")), role(stream.field("name"))):
        return [", ".join(f"{code:.15g}" for code in sample) for sample in stream.matrix()[:, :]]
    return []
