"""Blackrock: an .ns1 to .ns6 file for each rate, and events in a .nev."""

import logging
import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from streampac.arrays import Floats
from streampac.errors import StreampacError
from streampac.sources.files.ephys.locate import Location, files_in
from streampac.sources.files.ephys.neo_raw import refusals, segment_events, segment_samples
from streampac.sources.files.ephys.records import Records
from streampac.sources.files.ephys.tracks import Samples, Track
from streampac.sources.files.extras import library
from streampac.sources.files.request import Request
from streampac.stream import Marker
from streampac.text import decode

log = logging.getLogger(__name__)

_NEO = "neo.rawio.blackrockrawio"
_TICK_S = 1e-9
_MAGIC = (b"NEURALSG", b"NEURALCD", b"BRSMPGRP")


def find_tracks(location: Location, request: Request) -> list[Track]:
    """Each file is opened alone, as Neo refuses a set whose files paused at different times."""
    tracks = []
    for path in files_in(location.folder, rf"{re.escape(location.name)}\.ns[1-6]"):
        _check(path)
        if track := _stamped_track(path):
            tracks.append(track)
            continue
        with refusals("Blackrock"):
            reader = _open(path)
        request.resources.callback(_close, reader)
        channels = reader.header["signal_channels"]
        labels = [str(name) for name in channels["name"]]
        for segment in range(reader.segment_count(0) if labels else 0):
            load = partial(_load, reader, segment)
            fs_hz = float(channels["sampling_rate"][0])
            tracks.append(Track(path.suffix[1:], fs_hz, labels, _types(labels), load, [path]))
    return tracks


def _types(labels: list[str]) -> list[str]:
    return ["analog" if label.startswith("ainp") else "" for label in labels]


def _check(path: Path) -> None:
    with path.open("rb") as file:
        start = file.read(10)
    if not start.startswith(_MAGIC):
        raise ValueError(f"{path.name} has no Blackrock header")
    version = tuple(start[8:])
    if not start.startswith(_MAGIC[0]) and version not in ((2, 2), (2, 3), (3, 0)):
        raise StreampacError(
            f"Version {'.'.join(map(str, version))} of Blackrock's format is not supported, "
            "only 2.1 to 3.0. Export its signals as NWB or MATLAB."
        )
    if not path.suffix.islower():
        raise StreampacError(f"Neo needs the extension of {path.name} in lower case. Rename it.")


def _open(path: Path) -> Any:
    numbers = [int(path.suffix[-1])]
    return _with_events(path, numbers) or _parsed(path, numbers, load_nev=False)


def _close(reader: Any) -> None:
    """Neo leaves its files to the garbage collector."""
    for file in getattr(reader, "_nsx_fids", {}).values():
        file.close()


def _with_events(path: Path, numbers: list[int]) -> Any:
    """None if there are none that can be read. The signals are of use without them."""
    library(_NEO)
    try:
        return _parsed(path, numbers, load_nev=True) if path.with_suffix(".nev").exists() else None
    except Exception as error:
        log.warning("%s is read without the events in its .nev: %s", path.name, error)
        return None


def _parsed(path: Path, numbers: list[int], *, load_nev: bool) -> Any:
    reader = library(_NEO).BlackrockRawIO(str(path), nsx_to_load=numbers, load_nev=load_nev)
    reader.parse_header()
    return reader


def _load(reader: Any, segment: int) -> Samples:
    return segment_samples(reader, segment, [0], _markers(reader, segment))


def _markers(reader: Any, segment: int) -> list[Marker]:
    """Digital and serial inputs give their value, unless that is 0. Comments give their text."""
    return [Marker(t_s, text) for _, t_s, text in segment_events(reader, segment) if text != "0"]


def _stamped_track(path: Path) -> Track | None:
    """Gemini systems stamp every sample by PTP. Neo would hold all of such a file in memory."""
    neo = library(_NEO)
    headers = np.fromfile(path, neo.NSX_BASIC_HEADER_TYPES["3.0"], 1)
    if not len(headers) or headers[0]["file_id"] != _MAGIC[2]:
        return None
    header = headers[0]
    if header["timestamp_resolution"] != round(1 / _TICK_S):
        return None
    kind, count = neo.NSX_EXT_HEADER_TYPES["3.0"], int(header["channel_count"])
    channels = np.fromfile(path, kind, count, offset=header.nbytes)
    labels = [decode(label.partition(b"\0")[0]) for label in channels["electrode_label"]]
    packet = [("flag", "u1"), ("tick", "<i8"), ("n", "<u4"), ("samples", "<i2", (count,))]
    first = np.fromfile(path, packet, 1, offset=int(header["bytes_in_headers"]))
    if first["n"].tolist() != [1]:
        return None
    packets = Records(path, packet, int(header["bytes_in_headers"]))
    load = partial(_load_stamped, packets, channels)
    return Track(
        path.suffix[1:], 30000 / int(header["period"]), labels, _types(labels), load, [path]
    )


def _load_stamped(packets: Records, channels: Any) -> Samples:
    low, high, low_count, high_count = (
        channels[f"{end}_{kind}_val"].astype(float)
        for kind in ("analog", "digital")
        for end in ("min", "max")
    )
    gains = (high - low) / (high_count - low_count)
    origin = packets.read(0, 1)["tick"][0]

    def read(start: int, stop: int) -> Floats:
        return np.asarray((packets.read(start, stop)["samples"] - low_count) * gains + low).T

    def stamps_s(start: int, stop: int) -> Floats:
        return np.asarray((packets.read(start, stop)["tick"] - origin) * _TICK_S)

    reader = _with_events(packets.path, [])
    segments = range(reader.segment_count(0) if reader else 0)
    events = [marker for segment in segments for marker in _markers(reader, segment)]
    markers = [Marker(marker.t - origin * _TICK_S, marker.text) for marker in events]
    return Samples(packets.count, read, {0: 0.0}, markers, stamps_s=stamps_s)
