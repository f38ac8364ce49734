"""Open Ephys's binary format: structure.oebin, and a continuous.dat for each stream."""

import json
import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from streampac.errors import StreampacError
from streampac.sources.files.ephys.locate import OEBIN, Location, natural_order
from streampac.sources.files.ephys.records import Records, counted_starts_s
from streampac.sources.files.ephys.tracks import Samples, Track
from streampac.sources.files.request import Request
from streampac.stream import Marker
from streampac.text import decode


def find_tracks(location: Location, request: Request) -> list[Track]:
    headers = sorted(location.folder.rglob(OEBIN), key=natural_order)
    if not headers:
        raise StreampacError(
            f"The {OEBIN} that describes it is missing. Keep Open Ephys's folders as it wrote them."
        )
    has_nodes = len({header.parent.parent.parent for header in headers}) > 1
    tracks = []
    for header in headers:
        structure = json.loads(header.read_bytes())
        for stream in structure.get("continuous", ()):
            name = stream["folder_name"].strip("/")
            data = header.parent / "continuous" / name / "continuous.dat"
            labels = [channel["channel_name"] for channel in stream["channels"]]
            tracks.append(
                Track(
                    f"{header.parents[2].name}/{name}" if has_nodes else name,
                    float(stream["sample_rate"]),
                    labels,
                    ["aux" if _is_spare(label, name) else "" for label in labels],
                    partial(_load, data, stream, structure, header.parent),
                    [data] if data.exists() else [],
                    priority=data.exists(),
                )
            )
    return tracks


def _is_spare(label: str, stream: str) -> bool:
    return bool(re.search(r"AUX|ADC|SYNC|^AI\d", label) or re.search("NI-DAQ|memory_usage", stream))


def _load(data: Path, stream: dict[str, Any], structure: dict[str, Any], root: Path) -> Samples:
    fs_hz = float(stream["sample_rate"])
    samples = Records.interleaved(data, len(stream["channels"]))
    starts_s = {0: 0.0}
    if (numbers := _sample_numbers(data.parent)) and numbers.count:
        starts_s = counted_starts_s(numbers.read, min(numbers.count, samples.count), fs_hz)
    markers = [
        marker
        for source in structure.get("events", ())
        for marker in _markers(root / "events" / source["folder_name"], source, data.parent, fs_hz)
    ]
    read = samples.scaled([channel["bit_volts"] for channel in stream["channels"]])
    return Samples(samples.count, read, starts_s, markers)


def _sample_numbers(folder: Path) -> Records | None:
    """Before version 0.6 of the GUI, they were called timestamps."""
    return _column(folder / "sample_numbers.npy") or _column(folder / "timestamps.npy")


def _column(path: Path) -> Records | None:
    """An .npy file by its size, as the length in its header is wrong after a crash."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        np.lib.format.read_magic(file)
        return Records(path, np.lib.format.read_array_header_1_0(file)[2], file.tell())


def _markers(folder: Path, source: dict[str, Any], signal: Path, fs_hz: float) -> list[Marker]:
    """Rising TTL lines, by their number, and messages."""
    numbers = _sample_numbers(folder)
    states = _column(folder / "states.npy") or _column(folder / "channel_states.npy")
    values = states or _column(folder / "text.npy")
    if not (numbers and values and numbers.count):
        return []
    times_s = numbers.read(0, numbers.count) / float(source.get("sample_rate") or fs_hz)
    if signal.name not in folder.parts[-2:]:
        times_s = _synchronised(folder, signal, fs_hz, times_s)
    events = zip(times_s, values.read(0, values.count).tolist(), strict=False)
    if states:
        return [Marker(t_s, str(line)) for t_s, line in events if line > 0]
    return [Marker(t_s, decode(text) if isinstance(text, bytes) else text) for t_s, text in events]


def _synchronised(folder: Path, signal: Path, fs_hz: float, own_s: Any) -> Any:
    """Another device's events on the signal's clock, through the time that the GUI gave both."""
    events, stamps = _column(folder / "timestamps.npy"), _column(signal / "timestamps.npy")
    numbers = _column(signal / "sample_numbers.npy")
    if not (events and stamps and numbers and events.dtype.kind == stamps.dtype.kind == "f"):
        return own_s
    ends = (0, min(stamps.count, numbers.count) - 1)
    if ends[1] < 1:
        return own_s
    first_s, last_s = (stamps.read(i, i + 1)[0] for i in ends)
    first, last = (numbers.read(i, i + 1)[0] for i in ends)
    shared_s = events.read(0, events.count)
    if not 0 <= first_s < last_s or np.any(shared_s < 0):  # -1 stands for not synchronised.
        return own_s
    return (first + (shared_s - first_s) * (last - first) / (last_s - first_s)) / fs_hz
