"""Open Ephys: a .continuous file for each channel, or the newer binary format.

Neo would fill the older format's pauses with samples. The binary format needs no extra.
"""

import json
import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from streampac.errors import StreampacError
from streampac.sources.files.choosing import Stream, read_lfp
from streampac.sources.files.contract import Channel, Contents, Request
from streampac.sources.files.ephys.records import counted_starts_s, record_pieces
from streampac.sources.files.formats import OEBIN, files_in, natural_order
from streampac.sources.files.joining import split
from streampac.sources.files.libraries import library
from streampac.sources.files.storage import Records
from streampac.stream import Marker
from streampac.text import decode

_NEO = "neo.rawio.openephysrawio"
_MANUFACTURER = "Open Ephys"
_HEADER_BYTES = 1024
_RECORD = [
    ("timestamp", "<i8"),
    ("valid", "<u2"),
    ("recording", "<u2"),
    ("samples", ">i2", 1024),
    ("end", "V10"),
]
_TTL = 3
_NAME = re.compile(r"(?P<stream>\d+(_.+?)??)_(?P<channel>[^_]+?)(_(?P<experiment>\d+))?")


def read_continuous(request: Request) -> Contents:
    """Each start of acquisition after the first numbers its files: `100_CH1_2.continuous`."""
    groups: dict[tuple[int, str, float], list[tuple[Path, Channel, float]]] = {}
    for path in files_in(request.folder, r".*\.continuous"):
        header = library(_NEO).read_file_header(path)
        if "sampleRate" not in header:
            raise ValueError(f"{path.name} has no Open Ephys header")
        label = header.get("channel", "").strip("'") or path.stem
        channel = Channel(label, *(("aux", "V") if re.search("AUX|ADC", label) else ("", "uV")))
        stream, experiment = _parse_name(path.stem, label)
        key = (experiment, stream, header["sampleRate"])
        groups.setdefault(key, []).append((path, channel, header["bitVolts"]))

    def load(found: list[tuple[Path, Channel, float]], fs_hz: float, experiment: int) -> Contents:
        paths, channels, gains = zip(*found, strict=True)
        files = [Records(path, _RECORD, _HEADER_BYTES) for path in paths]
        pieces = record_pieces(files, gains, fs_hz, 1 / fs_hz)
        markers = _continuous_markers(paths[0], fs_hz, experiment)
        return Contents(channels, fs_hz, pieces, markers, manufacturer=_MANUFACTURER)

    streams = []
    for (experiment, name, fs_hz), found in sorted(groups.items()):
        found.sort(key=lambda each: each[1].type == "aux")
        paths, channels, _ = zip(*found, strict=True)
        read = partial(load, found, fs_hz, experiment)
        streams.append(Stream(name, read, channels, fs_hz, files=paths))
    return read_lfp(request, streams)


def _parse_name(stem: str, label: str) -> tuple[str, int]:
    """The stream and the experiment. The label comes between them, unless the file was renamed."""
    named = re.fullmatch(rf"(?P<stream>.+?)_{re.escape(label)}(_(?P<experiment>\d+))?", stem)
    parts = named or _NAME.fullmatch(stem)
    return (parts["stream"], int(parts["experiment"] or 1)) if parts else ("continuous", 1)


def _continuous_markers(signal: Path, fs_hz: float, experiment: int) -> list[Marker]:
    """Rising TTL lines, numbered from 1 as in the GUI, and messages."""
    markers = []
    ending = f"_{experiment}" if experiment > 1 else ""
    for path in files_in(signal.parent, rf".*{ending}\.events"):
        stem = path.stem.removesuffix(ending)
        if stem == "messages":
            markers += _messages(decode(path.read_bytes()), fs_hz)
        elif stem == "all_channels" or signal.name.startswith(f"{stem}_"):
            for events in Records(path, library(_NEO).events_dtype, _HEADER_BYTES).batches():
                rises = events[(events["event_type"] == _TTL) & (events["event_id"] == 1)]
                markers += [
                    Marker(e["timestamp"] / fs_hz, str(int(e["chan_id"]) + 1)) for e in rises
                ]
    return markers


def _messages(text: str, fs_hz: float) -> list[Marker]:
    lines = re.findall(r"^(\d+),? (.*)$", text.replace("\0", ""), re.MULTILINE)
    return [
        Marker(int(sample) / fs_hz, message.strip())
        for sample, message in lines
        if not re.match(r"Software time|Start time|Processor:", message, re.IGNORECASE)
    ]


def read_binary(request: Request) -> Contents:
    """Each recording has a structure.oebin, and a continuous.dat for each of its streams."""
    headers = sorted(request.folder.rglob(OEBIN), key=natural_order)
    if not headers:
        raise StreampacError(
            f"The {OEBIN} that describes it is missing. Keep Open Ephys's folders as it wrote them."
        )
    has_nodes = len({header.parent.parent.parent for header in headers}) > 1
    streams = []
    for header in headers:
        structure = json.loads(header.read_bytes())
        for stream in structure.get("continuous", ()):
            name = stream["folder_name"].strip("/")
            data = header.parent / "continuous" / name / "continuous.dat"
            channels = [_binary_channel(channel, name) for channel in stream["channels"]]
            name = f"{header.parents[2].name}/{name}" if has_nodes else name
            load = partial(_load_binary, data, channels, stream, header.parent, structure)
            fs_hz = float(stream["sample_rate"])
            streams.append(Stream(name, load, channels, fs_hz, files=[data]))
    return read_lfp(request, streams)


def _binary_channel(about: dict[str, Any], stream: str) -> Channel:
    label = about["channel_name"]
    is_spare = re.search(r"AUX|ADC|SYNC|^AI\d", label) or re.search("NI-DAQ|memory_usage", stream)
    return Channel(label, "aux" if is_spare else "", about.get("units", ""))


def _load_binary(
    data: Path, channels: list[Channel], stream: Any, root: Path, structure: Any
) -> Contents:
    fs_hz = float(stream["sample_rate"])
    samples = Records(data, ("<i2", (len(channels),)))
    starts_s = {0: 0.0}
    if (numbers := _sample_numbers(data.parent)) and numbers.count:
        starts_s = counted_starts_s(numbers.read, min(numbers.count, samples.count), fs_hz)
    markers = []
    for source in structure.get("events", ()):
        folder = root / "events" / source["folder_name"]
        markers += _binary_markers(folder, source, data.parent, fs_hz)
    read = samples.scaled([channel["bit_volts"] for channel in stream["channels"]])
    pieces = split(read, samples.count, starts_s, fs_hz)
    return Contents(channels, fs_hz, pieces, markers, manufacturer=_MANUFACTURER)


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


def _binary_markers(
    folder: Path, source: dict[str, Any], signal: Path, fs_hz: float
) -> list[Marker]:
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
