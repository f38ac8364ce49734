"""Choosing among the streams, variables, sheets or rates that one file holds."""

import difflib
import logging
import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Generic, TypeAlias, TypeVar

from streampac.errors import StreampacError, listing
from streampac.sources.channels import unique_labels
from streampac.sources.files.contract import (
    RESTART_GAP_S,
    Channel,
    Contents,
    Piece,
    Request,
    own_rate_hz,
)
from streampac.stream import Marker

log = logging.getLogger(__name__)

_LOWEST_USEFUL_HZ = 128
_LOWEST_LFP_HZ = 500
_LFP = re.compile(r"lfp|\.lf$", re.IGNORECASE)
_Source = TypeVar("_Source")
_Source_co = TypeVar("_Source_co", covariant=True)


@dataclass(frozen=True)
class Stream(Generic[_Source_co]):
    """One of a file's choices, as far as its header describes it.

    Streams with one name, id and rate are consecutive parts of a recording, and are chosen
    together. Streams without names are chosen by `--channels` alone.
    """

    name: str
    source: _Source_co
    """Whatever the reader needs to read it, once it is chosen."""
    channels: Sequence[Channel] = ()
    fs_hz: float = 0.0
    rank: tuple[float, ...] = ()
    """The format's own preference, highest first, where nothing else decides."""
    files: Collection[Path] = ()
    """Naming one of these chooses the stream. If one is missing, other streams go first."""
    id: str = ""
    """A second name, for where streams can share the first."""
    note: str = ""
    """Describes it in a list of choices, in place of its channels and rate."""
    is_usable: bool = True


EphysStream: TypeAlias = Stream[Callable[[], Contents]]
"""An acquisition system's stream, with the function that reads it."""
_Choice: TypeAlias = list[Stream[_Source]]
"""The consecutive parts of one stream."""


def choose(request: Request, streams: Sequence[Stream[_Source]], noun: str) -> list[_Source]:
    """Find the stream that `--select` names, or else the one that is clearly preferred.

    `noun` is what the format calls a stream in messages, such as "sheet". Returns the `source`
    of each part of the chosen one.
    """
    choices = _by_name(streams)
    select = request.select if streams[0].name else None
    offered = listing(map(_described, choices))
    if select is None:
        _check_channels_go_together(request, choices)
        best = max(_preference(parts, request) for parts in choices)
        found = [parts for parts in choices if _preference(parts, request) == best]
        if not found[0][0].is_usable:
            raise StreampacError(f"None of its {noun}s can be analysed: {offered}.")
    elif not (found := _selected(select, choices)):
        nearest = difflib.get_close_matches(select, [parts[0].name for parts in choices], n=1)
        hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        raise StreampacError(
            f"It has no {noun} {select!r}.{hint} Choose one with --select: {offered}."
        )
    if len(found) > 1:
        raise StreampacError(f"It has several {noun}s. Choose one with --select: {offered}.")
    chosen = found[0]
    others = [parts for parts in choices if parts is not chosen and parts[0].is_usable]
    if others and select not in (chosen[0].name, chosen[0].id):
        log.info(
            "%s: reading %s. %s offers %s.",
            *(request.path.name, _described(chosen)),
            *("--select" if chosen[0].name else "--channels", listing(map(_described, others))),
        )
    return [part.source for part in chosen]


def read_lfp(request: Request, streams: Sequence[EphysStream]) -> Contents:
    """Read an acquisition system's chosen stream: by default, the one most like an LFP."""
    if not streams:
        raise StreampacError(
            "The recording has no continuous signal, only events, spikes or settings. "
            "Keep all its files together, under their original names."
        )

    def lfp_likeness(stream: EphysStream) -> tuple[float, ...]:
        names = (stream.name, *(channel.label for channel in stream.channels))
        # The calibrated rates of like probes differ a little, which is no reason to choose.
        rounded_hz = float(f"{stream.fs_hz:.3g}")
        return any(map(_LFP.search, names)), stream.fs_hz >= _LOWEST_LFP_HZ, -rounded_hz

    ranked = [replace(stream, rank=(*stream.rank, *lfp_likeness(stream))) for stream in streams]
    return _concatenate([read() for read in choose(request, ranked, "stream")])


def channels_of_one_rate(
    request: Request, channels: Sequence[Channel], rates_hz: Sequence[float]
) -> dict[int, Channel]:
    """The channels at the rate of `--channels`, or else of most signals, keyed by their index."""
    labels = unique_labels(channel.label for channel in channels)
    by_rate: dict[float, dict[int, Channel]] = {}
    for place, (channel, fs_hz) in enumerate(zip(channels, rates_hz, strict=True)):
        by_rate.setdefault(fs_hz, {})[place] = replace(channel, label=labels[place])
    streams = []
    for fs_hz, found in by_rate.items():
        roles = [channel.role for channel in found.values()]
        count = roles.count("signal") or roles.count("extra") or len(roles)
        rank = (count * (fs_hz >= _LOWEST_USEFUL_HZ), fs_hz)
        streams.append(Stream("", found, [*found.values()], fs_hz, rank))
    return choose(request, streams, "rate")[0]


def read_side_by_side(
    request: Request, waveforms: Sequence[Contents], markers: Sequence[Marker]
) -> Contents:
    """Join those of one rate, for a file that stores each channel apart and at its own rate."""
    waveforms = [each for each in waveforms if each.has_samples]
    if not waveforms:
        raise StreampacError("It holds no waveform. Export it again, with the signal's channels.")
    rates_hz = [each.fs_hz or 0.0 for each in waveforms]
    chosen = channels_of_one_rate(request, [each.channels[0] for each in waveforms], rates_hz)
    pieces = [
        replace(piece, rows=[row])
        for row, place in enumerate(chosen)
        for piece in waveforms[place].pieces
    ]
    fs_hz = rates_hz[next(iter(chosen))]
    return Contents(list(chosen.values()), fs_hz, pieces, markers, stretch_name="block")


def _concatenate(parts: Sequence[Contents]) -> Contents:
    """The consecutive files or segments of a recording as one. Channels are matched by label."""
    parts = [part for part in parts if part.has_samples] or parts[:1]
    if len(parts) == 1:
        return parts[0]
    period_s = 1 / own_rate_hz(parts[0].fs_hz, None)
    channels: dict[str, Channel] = {}
    pieces: list[Piece] = []
    markers: list[Marker] = []
    shift_s, end_s = 0.0, -math.inf
    for part in parts:
        labels = unique_labels(channel.label for channel in part.channels)
        channels |= {x: replace(c, label=x) for x, c in zip(labels, part.channels, strict=True)}
        row_of = {label: row for row, label in enumerate(channels)}
        rows = [row_of[label] for label in labels]
        start_s = min(piece.start_s for piece in part.pieces)
        if start_s + shift_s < end_s - 1.5 * period_s:
            shift_s = end_s + RESTART_GAP_S - start_s
        for piece in part.pieces:
            own = rows if piece.rows is None else [rows[row] for row in piece.rows]
            pieces.append(replace(piece, start_s=piece.start_s + shift_s, rows=own))
            end_s = max(end_s, piece.start_s + shift_s + piece.n_samples * period_s)
        markers += [replace(marker, t=marker.t + shift_s) for marker in part.markers]
    return replace(parts[0], channels=list(channels.values()), pieces=pieces, markers=markers)


def _by_name(streams: Sequence[Stream[_Source]]) -> list[_Choice[_Source]]:
    """A name that stands for several rates gets the rate added, as in `lfp@250`."""
    n_rates = Counter(key[:2] for key in {(each.name, each.id, each.fs_hz) for each in streams})
    choices: dict[tuple[str, str, float], _Choice[_Source]] = {}
    for stream in streams:
        if stream.name and n_rates[stream.name, stream.id] > 1:
            stream = replace(stream, name=f"{stream.name}@{stream.fs_hz:g}")
        choices.setdefault((stream.name, stream.id, stream.fs_hz), []).append(stream)
    return list(choices.values())


def _selected(select: str, choices: list[_Choice[_Source]]) -> list[_Choice[_Source]]:
    """By name, or else by id, or else by a part of the name."""
    found = (
        [parts for parts in choices if parts[0].name == select]
        or [parts for parts in choices if parts[0].id == select]
        or [parts for parts in choices if select.casefold() in parts[0].name.casefold()]
    )
    return [parts for parts in found if parts[0].is_usable] or found[:1]


def _preference(parts: _Choice[_Source], request: Request) -> tuple[float, ...]:
    """A key to sort by, best last. The first item in which two streams differ decides."""
    first, path = parts[0], request.path
    roles = {channel.role for channel in first.channels}
    files = [file for part in parts for file in part.files if file.exists()]
    return (
        first.is_usable,
        len(set(_labels(parts)).intersection(request.channels)),
        any(file.name == path.name and file.samefile(path) for file in files),
        "signal" in roles,
        bool(roles & {"signal", "extra"}),
        first.fs_hz >= _LOWEST_USEFUL_HZ,
        all(map(Path.exists, first.files)),
        *first.rank,
    )


def _check_channels_go_together(request: Request, choices: list[_Choice[_Source]]) -> None:
    held = [set(request.channels).intersection(_labels(parts)) for parts in choices]
    homes = {x: choices[n][0] for x in request.channels for n in range(len(held)) if x in held[n]}
    if set(homes) not in held:
        places = (f"{x} ({home.name or f'{home.fs_hz:g} Hz'})" for x, home in homes.items())
        raise StreampacError(
            f"The chosen channels differ in rate or stream: {listing(places)}. "
            "Give --channels of one at a time."
        )


def _labels(parts: _Choice[_Source]) -> list[str]:
    by_part = (unique_labels(channel.label for channel in part.channels) for part in parts)
    return list(dict.fromkeys(label for labels in by_part for label in labels))


def _described(parts: _Choice[_Source]) -> str:
    first, labels = parts[0], _labels(parts)
    if not first.name:
        return f"{listing(labels)} ({first.fs_hz:g} Hz)"
    about = first.note
    if labels and not about:
        about = f"{len(labels)} channel{'s' * (len(labels) > 1)} at {first.fs_hz:g} Hz"
        if len(labels) == 1 and first.channels[0].label:
            about = f"{labels[0]}, {about}"
    details = ", ".join(filter(None, (first.id and f"id {first.id}", about)))
    return f"{first.name} ({details})" if details else first.name
