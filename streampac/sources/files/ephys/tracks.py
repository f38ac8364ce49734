"""What a recording offers, and the choice among its streams."""

import logging
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from streampac.errors import StreampacError, listing
from streampac.sources.channels import role
from streampac.sources.files.rate import LOWEST_USEFUL_HZ
from streampac.sources.files.request import ReadSamples, Request
from streampac.stream import Marker

log = logging.getLogger(__name__)

_LFP = re.compile(r"lfp|\.lf$", re.IGNORECASE)
_LOWEST_LFP_HZ = 500


@dataclass(frozen=True)
class Samples:
    """A track's samples and events. Times are on the device's clock."""

    count: int
    read: ReadSamples
    starts_s: Mapping[int, float]
    """The time of sample 0, and of each sample that follows a gap."""
    markers: Sequence[Marker] = ()
    fs_hz: float | None = None
    """Where timestamps tell the rate better than the header does."""
    stamps_s: ReadSamples | None = None
    """Where every sample has its own time, and a stream is one track."""


@dataclass(frozen=True)
class Track:
    """One stream's share of one file, or of one go of recording. Only its header has been read."""

    stream: str
    fs_hz: float
    labels: Sequence[str]
    types: Sequence[str]
    load: Callable[[], Samples]
    files: Collection[Path] = ()
    """Naming one of these chooses the stream."""
    bad: Collection[str] = ()
    priority: int = 0
    """Where the format itself says which streams matter most."""


def choose(tracks: Sequence[Track], request: Request) -> list[Track]:
    """The tracks of the stream that was asked for, or else of the one most like an LFP."""
    if not tracks:
        raise StreampacError(
            "The recording has no continuous signal, only events, spikes or settings. "
            "Keep all its files together, under their original names."
        )
    streams: dict[str, list[Track]] = {}
    for track in tracks:
        is_mixed = any(t.stream == track.stream and t.fs_hz != track.fs_hz for t in tracks)
        name = f"{track.stream}@{track.fs_hz:g}" if is_mixed else track.stream
        streams.setdefault(name, []).append(track)

    def described(names: Collection[str]) -> str:
        return listing(f"{name} ({_describe(streams[name])})" for name in names)

    if request.select is None:
        merits = {name: _merit(name, stream, request) for name, stream in streams.items()}
        names = [name for name in streams if merits[name] == max(merits.values())]
    else:
        names = _matching(request.select, streams)
    if len(names) != 1:
        cause = "several streams" if names else f"no stream {request.select!r}"
        raise StreampacError(f"It has {cause}. Choose one with --select: {described(streams)}.")
    if request.select is None and len(streams) > 1:
        others = described([name for name in streams if name not in names])
        log.info("%s: reading %s. --select offers %s.", request.path.name, described(names), others)
    return streams[names[0]]


def _matching(select: str, names: Collection[str]) -> list[str]:
    partly = [name for name in names if select.casefold() in name.casefold()]
    return [select] if select in names else partly


def _merit(name: str, stream: Sequence[Track], request: Request) -> tuple[float, ...]:
    first = stream[0]
    labels = {label for track in stream for label in track.labels}
    return (
        len(labels.intersection(request.channels)),
        any(
            file.name == request.path.name and file.samefile(request.path)
            for file in _files(stream)
        ),
        "signal" in map(role, first.labels, first.types),
        first.fs_hz >= LOWEST_USEFUL_HZ,
        first.priority,
        bool(_LFP.search(name)) or any(map(_LFP.search, labels)),
        first.fs_hz >= _LOWEST_LFP_HZ,
        # The calibrated rates of like probes differ a little, which is no reason to choose.
        -float(f"{first.fs_hz:.3g}"),
    )


def _files(stream: Sequence[Track]) -> list[Path]:
    return [file for track in stream for file in track.files]


def _describe(stream: Sequence[Track]) -> str:
    labels = list(dict.fromkeys(label for track in stream for label in track.labels))
    channels = labels[0] if len(labels) == 1 else f"{len(labels)} channels"
    return f"{channels} at {stream[0].fs_hz:g} Hz"
