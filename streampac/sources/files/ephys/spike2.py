"""CED Spike2's 32-bit .smr files."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streampac.errors import StreampacError
from streampac.sources.channels import type_of_unit
from streampac.sources.files.ephys.locate import Location
from streampac.sources.files.ephys.neo_raw import refusals, segment_events, segment_samples
from streampac.sources.files.ephys.tracks import Samples, Track
from streampac.sources.files.extras import library
from streampac.sources.files.request import Request
from streampac.stream import Marker

_CODED = 5
"""The kind of channel whose events have four code bytes, such as the keyboard's."""


def find_tracks(location: Location, request: Request) -> list[Track]:
    """Channels of one rate are a stream. The converter takes them in turn, within one period."""
    path = location.folder / location.name
    if path.suffix.lower() == ".smrx":
        raise StreampacError(
            "Spike2's 64-bit .smrx files are not supported, as only CED's own library reads them. "
            "Export it from Spike2 as 32-bit .smr, MATLAB or text."
        )
    with path.open("rb") as file:
        if b"CED" not in file.read(12):
            raise ValueError("no Spike2 header")
    reader = _reader(path)
    with refusals("Spike2"):
        _parse(reader)
    channels = reader.header["signal_channels"]
    groups: dict[tuple[float, int], list[int]] = {}
    for stream, rate_hz in enumerate(channels["sampling_rate"]):
        lag_s = _start_s(reader, stream) - min(
            _start_s(reader, other)
            for other, hz in enumerate(channels["sampling_rate"])
            if hz == rate_hz
        )
        groups.setdefault((float(f"{rate_hz:.10g}"), int(lag_s * rate_hz + 1e-6)), []).append(
            stream
        )
    return [
        Track(
            f"{fs_hz:g}Hz" + (f"+{lag / fs_hz:g}s" if lag else ""),
            fs_hz,
            [str(name) for name in channels["name"][streams]],
            [type_of_unit(str(unit)) for unit in channels["units"][streams]],
            partial(_load, reader, segment, streams),
        )
        for (fs_hz, lag), streams in groups.items()
        for segment in range(reader.segment_count(0))
    ]


class _Bytes:
    """A file, sliced like an array."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def __getitem__(self, span: slice) -> NDArray[np.uint8]:
        return np.fromfile(
            self._path, np.uint8, int(span.stop - span.start), offset=int(span.start)
        )


def _reader(path: Path) -> Any:
    """Neo's, but reading where it would map the file, whose pages would all stay resident."""
    unmapped = {"_memmap": property(lambda _: _Bytes(path), lambda *_: None)}
    kind = type("Spike2Reader", (library("neo.rawio").Spike2RawIO,), unmapped)
    return kind(str(path), ced_units=False, try_signal_grouping=False)


def _parse(reader: Any) -> None:
    """Neo takes the first channel's pauses for all. It fails on fewer, and splices more."""
    uneven = NotImplementedError("its channels pause at different times")
    try:
        reader.parse_header()
    except IndexError as error:
        if hasattr(reader, "_sig_t_starts"):  # Every block was found, so the file is sound.
            raise uneven from error
        raise
    for number, segments in reader._by_seg_data_blocks.items():
        if segments and _has_hidden_pause(reader, number, segments[-1]):
            raise uneven


def _has_hidden_pause(reader: Any, number: int, blocks: Any) -> bool:
    neo = library("neo.rawio.spike2rawio")
    period_s = neo.get_sample_interval(reader._global_info, reader._channel_infos[number])
    steps = blocks["start_time"][1:] - blocks["end_time"][:-1]
    return bool((steps * reader._time_factor > 1.5 * period_s).any())


def _start_s(reader: Any, stream: int) -> float:
    return float(reader.get_signal_t_start(0, 0, stream))


def _load(reader: Any, segment: int, streams: list[int]) -> Samples:
    """An event gives its text, its key or code, or else the name of its channel."""
    markers = []
    for channel, time_s, text in segment_events(reader, segment):
        name, number = reader.header["event_channels"][["name", "id"]][channel]
        if reader._channel_infos[int(number)]["kind"] == _CODED:
            code = int(text) & 0xFF
            text = chr(code) if name == "Keyboard" and chr(code).isalnum() else str(code)
        markers.append(Marker(time_s, text or str(name)))
    return segment_samples(reader, segment, streams, markers)
