"""Neuralynx: an .ncs file for each channel, and events in .nev files.

Neo reads only the headers. Its reader keeps the stated rate where the timestamps show another,
and fails on a folder in which one channel's file is cut short.
"""

import re
from functools import partial
from pathlib import Path

from streampac.errors import StreampacError
from streampac.sources.files.choosing import Stream, read_lfp
from streampac.sources.files.contract import Channel, Contents, Request
from streampac.sources.files.ephys.records import record_pieces, true_rate_hz
from streampac.sources.files.formats import files_in
from streampac.sources.files.libraries import library
from streampac.sources.files.storage import Records
from streampac.stream import Marker
from streampac.text import decode

_NEO = "neo.rawio.neuralynxrawio"
_HEADER_BYTES = 2**14
_TICK_S = 1e-6
_RECORD = [
    ("timestamp", "<u8"),
    ("channel_and_rate", "V8"),
    ("valid", "<u4"),
    ("samples", "<i2", 512),
]


def read_neuralynx(request: Request) -> Contents:
    """Channels of one rate are a stream. Its later files are numbered: `CSC1_0001.ncs`."""
    if request.path.suffix.lower() == ".nrd":
        raise StreampacError("Neuralynx's raw .nrd files are not supported. Open an .ncs file.")
    groups: dict[tuple[str, float], dict[Path, tuple[Channel, float]]] = {}
    for path in files_in(request.folder, r".*\.ncs"):
        if path.stat().st_size <= _HEADER_BYTES:
            continue  # A channel that was not recorded.
        header = library(f"{_NEO}.nlxheader").NlxHeader(path, props_only=True)
        if "sampling_rate" not in header:
            raise ValueError(f"{path.name} has no Neuralynx header")
        name = str(next(iter(header.get("channel_names", ())), "unknown"))
        label = path.stem if name == "unknown" else name
        number = re.search(r"_\d{4}$", path.stem) if label != path.stem else None
        gain = header.get("bit_to_microVolt", [1.0])[0] * (
            -1 if header.get("input_inverted") else 1
        )
        key = (number[0] if number else "", float(header["sampling_rate"]))
        groups.setdefault(key, {})[path] = Channel(label, unit="uV"), gain

    def load(number: str, stated_hz: float) -> Contents:
        files = [Records(path, _RECORD, _HEADER_BYTES) for path in groups[number, stated_hz]]
        channels, gains = zip(*groups[number, stated_hz].values(), strict=True)
        fs_hz = true_rate_hz(max(files, key=lambda file: file.count), stated_hz, _TICK_S)
        pieces = record_pieces(files, gains, fs_hz, _TICK_S)
        is_first = number == min(other for other, hz in groups if hz == stated_hz)
        markers = _markers(request.folder) if is_first else []
        return Contents(channels, fs_hz, pieces, markers, manufacturer="Neuralynx")

    streams = [
        Stream(
            f"{hz:g}Hz", partial(load, number, hz), [c for c, _ in files.values()], hz, files=files
        )
        for (number, hz), files in sorted(groups.items())
    ]
    return read_lfp(request, streams)


def _markers(folder: Path) -> list[Marker]:
    """A TTL input gives its value, unless that is 0. Other events give their text."""
    dtype = library(f"{_NEO}.neuralynxrawio").nev_dtype
    markers = []
    for path in files_in(folder, r".*\.nev"):
        for events in Records(path, dtype, _HEADER_BYTES).batches():
            for tick, value, raw in events[["timestamp", "ttl_input", "event_string"]].tolist():
                text = decode(raw.partition(b"\0")[0]).strip()
                if not text or text.startswith("TTL Input"):
                    text = str(value & 0xFFFF or "")
                markers.append(Marker(tick * _TICK_S, text))
    return markers
