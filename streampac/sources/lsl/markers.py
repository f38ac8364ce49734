"""An optional marker stream, which may come and go while the monitor runs."""

import logging
import math
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from streampac import liblsl
from streampac.errors import listing
from streampac.sources.lsl import discovery
from streampac.stream import Marker
from streampac.text import decode

log = logging.getLogger(__name__)

_PULL_S = 0.25
_ANSWER_S = 2.0
_SEARCH_AFTER_S = 5.0
"""A sender can die without a word, so in a silence this long its successor is looked for."""
_LONGEST_TEXT = 10_000
_MOST_CHANGES_IN_A_ROW = 100
"""A regular stream with more than this is a signal: a trigger line rests between its codes."""


class _NotMarkersError(Exception):
    pass


def follow_markers(name: str, stop: threading.Event) -> Iterator[Marker]:
    """Markers on this machine's clock, until `stop` is set."""
    errors = liblsl.load().util
    said = None
    while not stop.is_set():
        found = _named(name, discovery.look())
        if len(found) == 1:
            log.info("Markers come from %s.", found[0])
            try:
                yield from _read(found[0], stop)
            except (errors.LostError, errors.TimeoutError, errors.InternalError):
                pass
            except _NotMarkersError:
                log.warning("Stream %r is a signal, not markers. Check --markers.", name)
                return
            said = None
        elif (message := _waiting_message(name, found)) != said:
            log.warning("%s", said := message)


def _named(name: str, seen: list[discovery.Listing]) -> list[discovery.Listing]:
    """Where the signal's stream has the same name, the irregular one holds the markers."""
    found = [stream for stream in seen if stream.name == name]
    return [stream for stream in found if stream.problem()] or found


def _waiting_message(name: str, found: list[discovery.Listing]) -> str:
    if found:
        return f"Several marker streams share a name: {listing(map(str, found))}. Rename one."
    return f"Marker stream {name!r} is not there. Going on without it until it appears."


def _read(stream: discovery.Listing, stop: threading.Event) -> Iterator[Marker]:
    # A trigger line that is sampled regularly holds each code for many samples.
    held_s = 2 / stream.fs_hz if stream.fs_hz and stream.format != "string" else 0.0
    last = Marker(-math.inf, "")
    changes = 0
    for sample, time_s in _samples(stream, stop):
        marker = Marker(time_s, _text(sample))
        is_held = marker.text == last.text and abs(marker.t - last.t) < held_s
        changes = changes + 1 if held_s and not is_held else 0
        if changes > _MOST_CHANGES_IN_A_ROW:
            raise _NotMarkersError
        if not is_held and (any(sample) or not held_s):
            yield marker
        last = marker


def _samples(stream: discovery.Listing, stop: threading.Event) -> Iterator[tuple[list[Any], float]]:
    """When the sender goes, liblsl discards what is not pulled, unless the inlet may recover.

    That takes a source id, and hides the loss, so a second inlet watches for it.
    """
    pylsl = liblsl.load()
    inlet = pylsl.StreamInlet(stream.handle, 10, recover=True, as_numpy=True)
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


def _text(sample: list[Any]) -> str:
    texts = (decode(value) if isinstance(value, bytes) else f"{value:.15g}" for value in sample)
    return ", ".join(texts)[:_LONGEST_TEXT]
