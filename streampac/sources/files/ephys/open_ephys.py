"""Open Ephys's older format: a .continuous file for each channel."""

import re
from functools import partial
from pathlib import Path

import numpy as np

from streampac.sources.files.ephys.channel_files import channel_samples
from streampac.sources.files.ephys.locate import Location, files_in
from streampac.sources.files.ephys.records import Records
from streampac.sources.files.ephys.tracks import Samples, Track
from streampac.sources.files.extras import library
from streampac.sources.files.request import Request
from streampac.stream import Marker
from streampac.text import decode

_NEO = "neo.rawio.openephysrawio"
_HEADER_BYTES = 1024
_RECORD = np.dtype(
    [
        ("timestamp", "<i8"),
        ("valid", "<u2"),
        ("recording", "<u2"),
        ("samples", ">i2", 1024),
        ("end", "V10"),
    ]
)
_TTL = 3
_NAME = re.compile(r"(?P<stream>\d+(_.+?)??)_(?P<channel>[^_]+?)(_(?P<experiment>\d+))?")


def find_tracks(location: Location, request: Request) -> list[Track]:
    """Each start of acquisition after the first numbers its files: `100_CH1_2.continuous`."""
    groups: dict[tuple[int, str, float], list[tuple[Path, str, float]]] = {}
    for path in files_in(location.folder, r".*\.continuous"):
        header = library(_NEO).read_file_header(path)
        if "sampleRate" not in header:
            raise ValueError(f"{path.name} has no Open Ephys header")
        label = header.get("channel", "").strip("'") or path.stem
        stream, experiment = _parse_name(path.stem, label)
        key = (experiment, stream, header["sampleRate"])
        groups.setdefault(key, []).append((path, label, header["bitVolts"]))
    tracks = []
    for (experiment, stream, fs_hz), found in sorted(groups.items()):
        paths, labels, gains = zip(*sorted(found, key=lambda f: _is_spare(f[1])), strict=True)
        types = ["aux" if _is_spare(label) else "" for label in labels]
        load = partial(_load, paths, gains, fs_hz, experiment)
        tracks.append(Track(stream, fs_hz, labels, types, load, paths))
    return tracks


def _parse_name(stem: str, label: str) -> tuple[str, int]:
    """The stream and the experiment. The label comes between them, unless the file was renamed."""
    named = re.fullmatch(rf"(?P<stream>.+?)_{re.escape(label)}(_(?P<experiment>\d+))?", stem)
    parts = named or _NAME.fullmatch(stem)
    return (parts["stream"], int(parts["experiment"] or 1)) if parts else ("continuous", 1)


def _is_spare(label: str) -> bool:
    return bool(re.search("AUX|ADC", label))


def _load(
    paths: tuple[Path, ...], gains: tuple[float, ...], fs_hz: float, experiment: int
) -> Samples:
    files = [Records(path, _RECORD, _HEADER_BYTES) for path in paths]
    markers = _markers(paths[0], fs_hz, experiment)
    return channel_samples(files, gains, fs_hz, 1 / fs_hz, markers)


def _markers(signal: Path, fs_hz: float, experiment: int) -> list[Marker]:
    """Rising TTL lines, numbered from 1 as in the GUI, and messages."""
    markers = []
    ending = f"_{experiment}" if experiment > 1 else ""
    for path in files_in(signal.parent, rf".*{ending}\.events"):
        stem = path.stem.removesuffix(ending)
        if stem == "messages":
            markers += _messages(decode(path.read_bytes()), fs_hz)
        elif stem == "all_channels" or signal.name.startswith(f"{stem}_"):
            for events in Records(path, library(_NEO).events_dtype, _HEADER_BYTES).pieces():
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
