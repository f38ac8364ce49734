"""A marker stream, which may come and go while the monitor runs."""

import logging
import math
import re
import socket
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from streampac import liblsl
from streampac.errors import listing
from streampac.sources.lsl import discovery
from streampac.sources.lsl.inlet import describe_channels
from streampac.stream import Marker
from streampac.text import decode

log = logging.getLogger(__name__)

_PULL_S = 0.25
_ANSWER_S = 2.0
_SEARCH_AFTER_S = 5.0
"""A sender can die without a word, so in a silence this long its successor is looked for."""
_LONGEST_TEXT = 10_000
_UNIX_TIME = re.compile(r"1\d{9}\.\d+")
_OLDEST_S = 10.0
_MOST_CHANGES_IN_A_ROW = 100
"""A regular stream with more than this is a signal: a trigger line rests between its codes."""


class _NotMarkersError(Exception):
    """The stream changes with every sample, as a signal does."""


def follow_markers(name: str, stop: threading.Event) -> Iterator[Marker]:
    """Markers with their stamps and LSL's clock correction, until `stop` is set."""
    errors, said = liblsl.load().util, None
    while not stop.is_set():
        found = _named(name, discovery.look())
        if len(found) == 1:
            log.info("Markers come from %s.", found[0])
            try:
                with suppress(errors.LostError, errors.TimeoutError, errors.InternalError):
                    yield from _read(found[0], stop)
            except _NotMarkersError:
                log.warning("Stream %r is a signal, not markers. Check --markers.", name)
                return
            said = None
            continue
        message = f"Marker stream {name!r} is not there. Going on without it until it appears."
        if found:
            message = (
                f"Several marker streams share a name: {listing(map(str, found))}. Rename one."
            )
        if message != said:
            log.warning("%s", said := message)


def _named(name: str, seen: list[discovery.Listing]) -> list[discovery.Listing]:
    """Where the signal's stream has the same name, the irregular one holds the markers."""
    found = [stream for stream in seen if stream.name == name]
    return [stream for stream in found if stream.problem()] or found


def _read(stream: discovery.Listing, stop: threading.Event) -> Iterator[Marker]:
    # When the sender goes, liblsl discards what is not pulled, unless the inlet may recover.
    inlet = liblsl.load().StreamInlet(stream.handle, 10, recover=True, as_numpy=True)
    labels = [""]
    if stream.n_channels > 1:
        labels, _, _ = describe_channels(inlet.info(_ANSWER_S).desc(), stream.n_channels)
    # A trigger line that is sampled regularly holds each code for many samples.
    held_s = 2 / stream.fs_hz if stream.fs_hz and stream.format != "string" else 0.0
    last = Marker(-math.inf, "")
    changes = 0
    for sample, time_s in _samples(inlet, stream, stop):
        marker = marker_from(sample, labels, time_s)
        is_held = marker.text == last.text and abs(marker.t - last.t) < held_s
        changes = changes + 1 if held_s and not is_held else 0
        if changes > _MOST_CHANGES_IN_A_ROW:
            raise _NotMarkersError
        if not is_held and (marker.text.strip("0, ") or not held_s):
            yield marker
        last = marker


def marker_from(sample: Sequence[Any], labels: Sequence[str], stamp_s: float) -> Marker:
    """Its text is that of all columns but those that hold times.

    Emotiv sends the event's time, its value, and the time of sending, and stamps it at the last.
    """
    texts = [decode(value) if isinstance(value, bytes) else f"{value:.15g}" for value in sample]
    is_time = [
        len(sample) > 1 and ("time" in label.lower() or _UNIX_TIME.fullmatch(text) is not None)
        for label, text in zip(labels, texts, strict=True)
    ]
    kept = [text for text, skip in zip(texts, is_time, strict=True) if not skip] or texts
    named = dict(zip(labels, texts, strict=True))
    with suppress(KeyError, ValueError):
        if 0 < (age_s := float(named["CurrentTime"]) - float(named["MarkerTime"])) < _OLDEST_S:
            stamp_s -= age_s
    return Marker(stamp_s, ", ".join(kept)[:_LONGEST_TEXT])


def _samples(
    inlet: Any, stream: discovery.Listing, stop: threading.Event
) -> Iterator[tuple[list[Any], float]]:
    """An inlet that may recover hides the loss of its sender, so a second one watches for that."""
    pylsl = liblsl.load()
    inlet.open_stream(_ANSWER_S)
    lookout = pylsl.StreamInlet(stream.handle, 1, recover=False, as_numpy=True)
    # liblsl takes 0.6 s over its first estimate. Until then, another machine's go by arrival.
    offset_s = 0.0 if stream.host == socket.gethostname() else None
    search, heard_s = None, time.monotonic()
    while not stop.is_set():
        with suppress(pylsl.util.TimeoutError):
            offset_s = inlet.time_correction(0.0)
        has_gone = _is_lost(lookout)
        samples, stamps_s = _pull(inlet, stream)
        if stamps_s:
            shift_s = pylsl.local_clock() - stamps_s[-1] if offset_s is None else offset_s
            yield from zip(samples, (stamp_s + shift_s for stamp_s in stamps_s), strict=True)
            search, heard_s = None, time.monotonic()
        elif has_gone:
            return
        silence_s = time.monotonic() - heard_s
        if silence_s > _SEARCH_AFTER_S and not search:
            search = discovery.Search()
        elif search and silence_s > _SEARCH_AFTER_S + discovery.LOOK_S:
            found = _named(stream.name, search.seen())
            if found and stream not in found:
                return


def _is_lost(inlet: Any) -> bool:
    try:
        inlet.pull_sample(0.0)
    except liblsl.load().util.LostError:
        return True
    return False


def _pull(inlet: Any, stream: discovery.Listing) -> tuple[list[list[Any]], list[float]]:
    """Markers come one by one, as a chunk is lost whole if the sender goes while it is pulled."""
    if stream.problem():
        sample, stamp_s = inlet.pull_sample(_PULL_S)
        return ([], []) if sample is None else ([sample.tolist()], [stamp_s])
    samples, stamps_s = inlet.pull_chunk(_PULL_S, min_samples=1)
    return samples.tolist(), stamps_s.tolist()
