"""Medtronic Percept's session reports. Each section that has time-domain data is a stream."""

import json
import logging
import re
from collections.abc import Iterator
from datetime import datetime
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from streampac.arrays import Floats
from streampac.errors import StreampacError
from streampac.sources.files.choosing import Stream, read_lfp
from streampac.sources.files.contract import Channel, Contents, Piece, Request
from streampac.text import open_text

log = logging.getLogger(__name__)

_Entry: TypeAlias = dict[str, Any]
"""One channel of one recording."""

_DATA_KEYS = ("TimeDomainData", "TimeDomainDatainMicroVolts")
_BY_PRIORITY = (
    "CalibrationTests",
    "SenseChannelTests",
    "LfpMontageTimeDomain",
    "IndefiniteStreaming",
    "BrainSenseTimeDomain",
)
_TICK_MS = 50
_TICKS_WRAP_MS = 2**16 * _TICK_MS


def read_percept(request: Request) -> Contents:
    """Channels that start together are one recording."""
    with open_text(request.folder / request.name) as file:
        report = json.load(file)
    recordings: dict[tuple[float, str, float, int], list[_Entry]] = {}
    for section, entry in _entries(report, ""):
        key = (_start_s(entry), section, float(entry["SampleRateInHz"]))
        repeat = 0
        while any(_label(e) == _label(entry) for e in recordings.get((*key, repeat), ())):
            repeat += 1
        recordings.setdefault((*key, repeat), []).append(entry)
    if not recordings:
        raise StreampacError(
            "It has no TimeDomainData. The only JSON that is read is a Medtronic Percept report "
            "of a session with streaming, a survey or a signal test."
        )
    origin_s = min(recordings)[0]
    streams = []
    for (start_s, section, fs_hz, _), entries in sorted(recordings.items()):
        channels = [Channel(_label(entry), "LFP", "uV") for entry in entries]
        load = partial(_load, entries, channels, fs_hz, start_s - origin_s)
        priority = _BY_PRIORITY.index(section) if section in _BY_PRIORITY else -1
        streams.append(Stream(section, load, channels, fs_hz, rank=(priority,)))
    return read_lfp(request, streams)


def _entries(node: Any, section: str) -> Iterator[tuple[str, _Entry]]:
    if isinstance(node, dict) and "SampleRateInHz" in node and _values(node):
        yield section, node
    elif isinstance(node, dict):
        for key, inner in node.items():
            yield from _entries(inner, f"{section}/{key}" if section else key)
    elif isinstance(node, list):
        for inner in node:
            yield from _entries(inner, section)


def _values(entry: _Entry) -> list[float]:
    return next((entry[key] for key in _DATA_KEYS if isinstance(entry.get(key), list)), [])


def _label(entry: _Entry) -> str:
    parts = (entry.get("Channel", ""), entry.get("Hemisphere", ""))
    return "_".join(str(part).rpartition(".")[2] for part in parts if part)


def _start_s(entry: _Entry) -> float:
    """Anonymised reports have no dates."""
    try:
        return datetime.fromisoformat(entry["FirstPacketDateTime"]).timestamp()
    except (KeyError, TypeError, ValueError):
        return 0.0


def _load(entries: list[_Entry], channels: list[Channel], fs_hz: float, start_s: float) -> Contents:
    """Channels can lose different packets. A sample that all of them lost is a gap."""
    places = [_places(entry, fs_hz) for entry in entries]
    kept = np.unique(np.concatenate(places))
    samples = np.full((len(entries), len(kept)), np.nan)
    for row, entry, place in zip(samples, entries, places, strict=True):
        row[np.searchsorted(kept, place)] = np.array(_values(entry), float)
    after_gaps = (0, *np.flatnonzero(np.diff(kept) > 1) + 1)
    starts_s = {int(i): start_s + kept[i] / fs_hz for i in after_gaps}
    pieces = Piece(len(kept), lambda start, stop: samples[:, start:stop]).split(starts_s, fs_hz)
    return Contents(channels, fs_hz, pieces, manufacturer="Medtronic")


def _places(entry: _Entry, fs_hz: float) -> Floats:
    """Each sample's number, had no packet been lost."""
    index = np.arange(len(_values(entry)), dtype=float)
    sizes, ticks_ms, sequence = (
        np.array(re.findall(r"\d+", str(entry.get(key, ""))), float)
        for key in ("GlobalPacketSizes", "TicksInMses", "GlobalSequences")
    )
    if sizes.sum() != len(index) or len(sizes) not in (len(ticks_ms), len(sequence)):
        log.warning(
            "The packets listed for %s do not match its samples, so lost ones cannot be found.",
            _label(entry),
        )
        return index
    if len(ticks_ms) == len(sizes):
        lost = _lost_by_ticks(ticks_ms, sizes, fs_hz)
    else:
        skipped = (np.diff(sequence) - 1) % (256 if sequence.max() < 256 else 2**16)
        lost = np.rint(skipped * sizes.mean())
    lost_before = np.concatenate([[0], np.cumsum(lost)])
    return np.asarray(index + np.repeat(lost_before, sizes.astype(int)))


def _lost_by_ticks(ticks_ms: Floats, sizes: Floats, fs_hz: float) -> Floats:
    """Ticks go before sequence numbers, which other kinds of packet use up too.

    A loss makes every later packet late by more than a tick.
    """
    steps_ms = np.diff(ticks_ms, prepend=ticks_ms[0])
    steps_ms[steps_ms < -1000] %= _TICKS_WRAP_MS
    lateness_ms = np.cumsum(steps_ms) - np.cumsum(sizes) * 1000 / fs_hz
    rises_ms = np.diff(np.minimum.accumulate(lateness_ms[::-1])[::-1])
    return np.where(rises_ms > 1.2 * _TICK_MS, np.rint(rises_ms * fs_hz / 1000), 0.0)
