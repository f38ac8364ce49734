"""Blackrock: an .ns1 to .ns6 file for each rate, and events in a .nev.

Neo reads them, but for the files in which a Gemini system has stamped every sample by PTP. Neo
would hold all those stamps in memory, and then time the samples by the stated rate.
"""

import logging
import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from streampac.arrays import Floats
from streampac.errors import StreampacError
from streampac.sources.files.choosing import Stream, read_lfp
from streampac.sources.files.contract import Channel, Contents, Piece, Request
from streampac.sources.files.ephys.neo_formats import NeoFile
from streampac.sources.files.formats import files_in
from streampac.sources.files.libraries import library
from streampac.sources.files.storage import Records, first_bytes
from streampac.text import decode

log = logging.getLogger(__name__)

_NEO = "neo.rawio.blackrockrawio"
_TICK_S = 1e-9
_MAGIC = (b"NEURALSG", b"NEURALCD", b"BRSMPGRP")


def read_blackrock(request: Request) -> Contents:
    """Each file is opened alone, as Neo refuses a set whose files paused at different times."""
    streams = []
    for path in files_in(request.folder, rf"{re.escape(request.name)}\.ns[1-6]"):
        _check(path)
        if stamped := _stamped_stream(request, path):
            streams.append(stamped)
            continue
        numbers = [int(path.suffix[-1])]
        file = _with_events(request, path, numbers)
        streams += (file or _Nsx(request, path, nsx_to_load=numbers, load_nev=False)).streams()
    return read_lfp(request, streams)


class _Nsx(NeoFile):
    reader_class, manufacturer = "BlackrockRawIO", "Blackrock"

    def stream_name(self, stream: int) -> str:
        return self.path.suffix[1:]

    def channels(self, stream: int) -> list[Channel]:
        return [_channel(each.label, each.unit) for each in super().channels(stream)]

    def texts(self, channel: Any, labels: list[str]) -> list[str]:
        """Digital and serial inputs give their value, unless that is 0, and comments their text."""
        return ["" if label == "0" else label for label in labels]


def _channel(label: str, unit: str) -> Channel:
    return Channel(label, "analog" if label.startswith("ainp") else "", unit)


def _check(path: Path) -> None:
    start = first_bytes(path)[:10]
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


def _with_events(request: Request, path: Path, numbers: list[int]) -> _Nsx | None:
    """None if there are no events that can be read. The signals are of use without them."""
    if not path.with_suffix(".nev").exists():
        return None
    library(_NEO)
    try:
        return _Nsx(request, path, nsx_to_load=numbers, load_nev=True)
    except Exception as error:
        log.warning("%s is read without the events in its .nev: %s", path.name, error)
        return None


def _stamped_stream(request: Request, path: Path) -> Stream[Contents] | None:
    """None unless every sample is a packet of its own, with a time in nanoseconds."""
    neo = library(_NEO)
    headers = np.fromfile(path, neo.NSX_BASIC_HEADER_TYPES["3.0"], 1)
    if not len(headers) or headers[0]["file_id"] != _MAGIC[2]:
        return None
    header = headers[0]
    if header["timestamp_resolution"] != round(1 / _TICK_S):
        return None
    kind, count = neo.NSX_EXT_HEADER_TYPES["3.0"], int(header["channel_count"])
    listed = np.fromfile(path, kind, count, offset=header.nbytes)
    channels = [
        _channel(*(decode(each[key].partition(b"\0")[0]) for key in ("electrode_label", "units")))
        for each in listed
    ]
    packet = [("flag", "u1"), ("tick", "<i8"), ("n", "<u4"), ("samples", "<i2", (count,))]
    first = np.fromfile(path, packet, 1, offset=int(header["bytes_in_headers"]))
    if first["n"].tolist() != [1]:
        return None
    packets = Records(path, packet, int(header["bytes_in_headers"]))
    fs_hz = 30000 / int(header["period"])
    load = partial(_load_stamped, request, packets, listed, channels, fs_hz)
    return Stream(path.suffix[1:], load, channels, fs_hz, files=[path])


def _load_stamped(
    request: Request, packets: Records, listed: Any, channels: list[Channel], fs_hz: float
) -> Contents:
    low, high, low_count, high_count = (
        listed[f"{end}_{kind}_val"].astype(float)
        for kind in ("analog", "digital")
        for end in ("min", "max")
    )
    gains = (high - low) / (high_count - low_count)
    origin = packets.read(0, 1)["tick"][0]

    def read(start: int, stop: int) -> Floats:
        return np.asarray((packets.read(start, stop)["samples"] - low_count) * gains + low).T

    def stamps_s(start: int, stop: int) -> Floats:
        return np.asarray((packets.read(start, stop)["tick"] - origin) * _TICK_S)

    file = _with_events(request, packets.path, [])
    markers = [
        replace(marker, t=marker.t - origin * _TICK_S)
        for segment in range(file.neo.segment_count(0) if file else 0)
        for marker in (file.markers(segment) if file else ())
    ]
    pieces = [Piece(packets.count, read)]
    return Contents(channels, fs_hz, pieces, markers, stamps_s, manufacturer=_Nsx.manufacturer)
