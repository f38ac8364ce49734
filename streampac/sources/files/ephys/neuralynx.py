"""Neuralynx: an .ncs file for each channel, and events in .nev files."""

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from streampac.errors import StreampacError
from streampac.sources.files.ephys.channel_files import channel_samples
from streampac.sources.files.ephys.locate import Location, files_in
from streampac.sources.files.ephys.records import Records
from streampac.sources.files.ephys.tracks import Samples, Track
from streampac.sources.files.extras import library
from streampac.sources.files.request import Request
from streampac.stream import Marker
from streampac.text import decode

_NEO = "neo.rawio.neuralynxrawio"
_HEADER_BYTES = 2**14
_TICK_S = 1e-6
_RECORD = np.dtype(
    [
        ("timestamp", "<u8"),
        ("channel", "<u4"),
        ("fs_hz", "<u4"),
        ("valid", "<u4"),
        ("samples", "<i2", 512),
    ]
)


def find_tracks(location: Location, request: Request) -> list[Track]:
    """Channels of one rate are a stream. Its later files are numbered: `CSC1_0001.ncs`."""
    if request.path.suffix.lower() == ".nrd":
        raise StreampacError("Neuralynx's raw .nrd files are not supported. Open an .ncs file.")
    groups: dict[tuple[str, float], list[tuple[Path, str, float]]] = {}
    for path in files_in(location.folder, r".*\.ncs"):
        if path.stat().st_size <= _HEADER_BYTES:
            continue  # A channel that was not recorded.
        header = library(f"{_NEO}.nlxheader").NlxHeader(path, props_only=True)
        if "sampling_rate" not in header:
            raise ValueError(f"{path.name} has no Neuralynx header")
        label = _label(header, path)
        number = re.search(r"_\d{4}$", path.stem) if label != path.stem else None
        gain = header.get("bit_to_microVolt", [1.0])[0]
        key = (number[0] if number else "", float(header["sampling_rate"]))
        groups.setdefault(key, []).append(
            (path, label, -gain if header.get("input_inverted") else gain)
        )
    tracks: list[Track] = []
    for (_, fs_hz), found in sorted(groups.items()):
        paths, labels, gains = zip(*found, strict=True)
        is_first = all(track.fs_hz != fs_hz for track in tracks)
        load = partial(_load, paths, gains, fs_hz, with_events=is_first)
        tracks.append(Track(f"{fs_hz:g}Hz", fs_hz, labels, [""] * len(labels), load, paths))
    return tracks


def _label(header: Any, path: Path) -> str:
    name = next(iter(header.get("channel_names", ())), "unknown")
    return path.stem if name == "unknown" else str(name)


def _load(
    paths: tuple[Path, ...], gains: tuple[float, ...], fs_hz: float, *, with_events: bool
) -> Samples:
    files = [Records(path, _RECORD, _HEADER_BYTES) for path in paths]
    markers = _markers(paths[0].parent) if with_events else []
    return channel_samples(files, gains, fs_hz, _TICK_S, markers)


def _markers(folder: Path) -> list[Marker]:
    """A TTL input gives its value, unless that is 0. Other events give their text."""
    dtype = library(f"{_NEO}.neuralynxrawio").nev_dtype
    markers = []
    for path in files_in(folder, r".*\.nev"):
        for events in Records(path, dtype, _HEADER_BYTES).pieces():
            for tick, value, raw in events[["timestamp", "ttl_input", "event_string"]].tolist():
                text = decode(raw.partition(b"\0")[0]).strip()
                if not text or text.startswith("TTL Input"):
                    text = str(value & 0xFFFF or "")
                markers.append(Marker(tick * _TICK_S, text))
    return markers
