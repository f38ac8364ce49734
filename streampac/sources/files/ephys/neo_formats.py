"""What Neo reads: Axon, Axona, Blackrock, Micromed, NeuroExplorer, Plexon, Spike2 and TDT.

Some corrections reach past Neo's public interface, which is why its minor version is pinned.
"""

import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from streampac.arrays import Floats
from streampac.errors import StreampacError
from streampac.sources.files.choosing import EphysStream, Stream, read_lfp
from streampac.sources.files.contract import Channel, Contents, Piece, Request
from streampac.sources.files.libraries import library
from streampac.sources.files.storage import Records, files_in, first_bytes, require
from streampac.sources.files.timestamps import after_pauses
from streampac.stream import Marker
from streampac.text import decode

log = logging.getLogger(__name__)

_UNSUPPORTED = {
    ".nex5": "NeuroExplorer's .nex5 files are not supported. Save it as .nex.",
    ".pl2": "Plexon's .pl2 files are not supported, as only Plexon's own library reads them. "
    "Convert it to .plx with PlexUtil.",
    ".smrx": "Spike2's 64-bit .smrx files are not supported, as only CED's own library reads them. "
    "Export it from Spike2 as 32-bit .smr, MATLAB or text.",
}
_BLACKROCK_MAGIC = (b"NEURALSG", b"NEURALCD", b"BRSMPGRP")
_PTP_TICK_S = 1e-9


class NeoFile:
    """A file that Neo has opened. Each of Neo's segments is a part of the recording.

    A format's subclass names Neo's reader, and overrides only what Neo gets wrong or leaves out.
    In the methods, `stream` is the index of one of Neo's streams.
    """

    reader_class = ""
    manufacturer = ""
    stretch_name = ""
    signature = b""
    """Neo does not look at it, and fails in odd ways on a file of another kind."""
    options: ClassVar[dict[str, Any]] = {}

    def __init__(self, request: Request, path: Path, **options: Any) -> None:
        self.path = path
        self.neo = getattr(library("neo.rawio"), self.reader_class)(str(path), **options)
        request.resources.callback(self._close)
        try:
            self.parse()
        except (library("neo.core").NeoReadWriteError, NotImplementedError) as error:
            # These are about sound files of a kind that Neo does not read.
            raise StreampacError(
                f"This kind of {self.manufacturer} file is not supported ({error}). "
                "Export its signals as NWB, EDF or MATLAB."
            ) from error

    @classmethod
    def open(cls, request: Request) -> Contents:
        """The format's reader."""
        return read_lfp(request, cls(request, cls.find(request), **cls.options).streams())

    @classmethod
    def find(cls, request: Request) -> Path:
        """The file to give Neo."""
        path = request.folder / request.name
        if reason := _UNSUPPORTED.get(path.suffix.lower()):
            raise StreampacError(reason)
        if cls.signature not in first_bytes(path)[:32].upper():
            raise ValueError(f"it does not begin with {cls.signature.decode()}")
        return path

    def streams(self) -> list[EphysStream]:
        groups: dict[tuple[str, float], list[int]] = {}
        for stream in range(self.neo.signal_streams_count()):
            groups.setdefault((self.stream_name(stream), self.rate_hz(stream)), []).append(stream)
        offered: list[EphysStream] = []
        for (name, fs_hz), group in groups.items():
            channels = [channel for stream in group for channel in self.channels(stream)]
            for segment in range(self.neo.segment_count(0)):
                load = partial(self._load, segment, group, channels)
                offered.append(Stream(name, load, channels, fs_hz, files=[self.path]))
        return offered

    def parse(self) -> None:
        self.neo.parse_header()

    def stream_name(self, stream: int) -> str:
        """What `--select` takes. Neo's streams with one name and rate are read side by side."""
        return str(self.neo.header["signal_streams"]["name"][stream])

    def rate_hz(self, stream: int) -> float:
        return float(f"{self.neo.get_signal_sampling_rate(stream):.12g}")

    def header_rows(self, stream: int) -> Any:
        """The places of the stream's channels among all of Neo's."""
        stream_id = self.neo.header["signal_streams"]["id"][stream]
        return np.flatnonzero(self.neo.header["signal_channels"]["stream_id"] == stream_id)

    def channels(self, stream: int) -> list[Channel]:
        listed = self.neo.header["signal_channels"][self.header_rows(stream)]
        return [Channel(str(each["name"]), unit=str(each["units"])) for each in listed]

    def starts_s(self, segment: int, stream: int) -> dict[int, float]:
        """The time of sample 0, and of each sample that follows a pause within the segment."""
        return {0: float(self.neo.get_signal_t_start(0, segment, stream))}

    def read(self, segment: int, stream: int, start: int, stop: int) -> Floats:
        raw = self.neo.get_analogsignal_chunk(0, segment, start, stop, stream)
        return np.asarray(self.neo.rescale_signal_raw_to_float(raw, "float64", stream).T)

    def markers(self, segment: int) -> Iterator[Marker]:
        for channel in range(self.neo.event_channels_count()):
            stamps, lengths, labels = self.neo.get_event_timestamps(0, segment, channel)
            times_s = self.neo.rescale_event_timestamp(stamps, "float64", channel)
            lengths_s = np.zeros(len(times_s))
            if lengths is not None and len(lengths):
                lengths_s = self.neo.rescale_epoch_duration(lengths, "float64", channel)
            about = self.neo.header["event_channels"][channel]
            texts = self.texts(about, [str(label).partition("\0")[0].strip() for label in labels])
            yield from map(Marker, times_s.tolist(), texts, lengths_s.tolist())

    def texts(self, channel: Any, labels: list[str]) -> list[str]:
        """The markers' texts for the events of one channel. An empty text gives no marker."""
        return [label or str(channel["name"]) for label in labels]

    def _load(self, segment: int, group: Sequence[int], channels: list[Channel]) -> Contents:
        fs_hz, pieces, n_rows = self.rate_hz(group[0]), [], 0
        for stream in group:
            rows = range(n_rows, n_rows + len(self.header_rows(stream)))
            n_rows = rows.stop
            n_samples = int(self.neo.get_signal_size(0, segment, stream))
            stored = Piece(n_samples, partial(self.read, segment, stream), rows=rows)
            pieces += stored.split(self.starts_s(segment, stream), fs_hz)
        markers, name = list(self.markers(segment)), self.stretch_name
        return Contents(
            channels, fs_hz, pieces, markers, stretch_name=name, manufacturer=self.manufacturer
        )

    def _close(self) -> None:
        """Neo leaves its files to the garbage collector."""
        if hasattr(self.neo, "__del__"):
            self.neo.__del__()
        for file in getattr(self.neo, "_nsx_fids", {}).values():
            file.close()


class Axon(NeoFile):
    reader_class, manufacturer, stretch_name = "AxonRawIO", "Molecular Devices", "trial"
    signature = b"ABF"

    def markers(self, segment: int) -> Iterator[Marker]:
        """Neo times the tags in samples, drops their comments, and misplaces those of ABF 1."""
        info = self.neo._axon_info
        tick_s = 1e-6 * info.get("protocol", info)["fSynchTimeUnit"]
        tick_s = tick_s or 1 / (self.rate_hz(0) * len(self.neo.header["signal_channels"]))
        is_old = "lTagSectionPtr" in info
        block = info["lTagSectionPtr"] if is_old else info["sections"]["TagSection"]["uBlockIndex"]
        n_tags = len(info["listTag"]) if segment == 0 else 0
        for tick, comment, _ in np.fromfile(self.path, "<i4,S56,V4", n_tags, offset=512 * block):
            yield Marker(float(tick * tick_s), decode(comment).strip() or "Tag")


class Axona(NeoFile):
    reader_class, manufacturer = "AxonaRawIO", "Axona"

    @classmethod
    def find(cls, request: Request) -> Path:
        if not (request.folder / f"{request.name}.bin").is_file():
            raise StreampacError(
                f"Of Axona's files, only the raw {request.name}.bin is read, and it is missing. "
                "Keep it beside the .set, or export the .eeg or .egf files as EDF or MATLAB."
            )
        return request.folder / f"{request.name}.set"

    def channels(self, stream: int) -> list[Channel]:
        """Neo numbers the tetrodes on from the first, even where some were not recorded."""
        tetrodes = self.neo.get_active_tetrode()
        return [Channel(f"{number}{wire}", unit="uV") for number in tetrodes for wire in "abcd"]

    def read(self, segment: int, stream: int, start: int, stop: int) -> Floats:
        """Unless it is given a slice, Neo reads the first tetrodes and not the recorded ones."""
        raw = self.neo.get_analogsignal_chunk(0, segment, start, stop, stream, slice(None))
        gains = np.array(self.neo._get_channel_gain())[self.neo._get_active_channels()]
        return np.asarray((raw * gains).T)


class Micromed(NeoFile):
    reader_class, manufacturer, signature = "MicromedRawIO", "Micromed", b"MICROMED"

    def texts(self, channel: Any, labels: list[str]) -> list[str]:
        """Triggers give their code and notes their text. The two kinds of interval have names."""
        return [str(channel["name"])] * len(labels) if channel["type"] == b"epoch" else labels

    def markers(self, segment: int) -> Iterator[Marker]:
        """The file counts stored samples, and Neo does not add the pauses between segments."""
        (origin, _), (start, n_before) = (self.neo.info_segments[n] for n in (0, segment))
        paused_s = (start - origin - n_before) / self.rate_hz(0)
        return (replace(marker, t=marker.t + paused_s) for marker in super().markers(segment))


class NeuroExplorer(NeoFile):
    reader_class, manufacturer, signature = "NeuroExplorerRawIO", "NeuroExplorer", b"NEX1"

    def stream_name(self, stream: int) -> str:
        return f"{self.rate_hz(stream):g}Hz"

    def starts_s(self, segment: int, stream: int) -> dict[int, float]:
        """Neo splices a channel's fragments. Their times and first samples precede the samples."""
        about = self.neo._entity_headers[int(self.neo.header["signal_channels"]["id"][stream])]
        listed = np.fromfile(self.path, "<i4", 2 * int(about["n"]), offset=int(about["offset"]))
        ticks, firsts = np.split(listed, 2)
        return after_pauses(ticks / self.neo.global_header["freq"], firsts, self.rate_hz(stream))


class Plexon(NeoFile):
    reader_class, manufacturer, signature = "PlexonRawIO", "Plexon", b"PLEX"
    options: ClassVar = {"progress_bar": False}

    def parse(self) -> None:
        """Neo misplaces the blocks that follow one of another length, so they are counted again."""
        super().parse()
        for blocks in self.neo._data_blocks[5].values():
            blocks["cumsum"] = (np.cumsum(blocks["size"]) - blocks["size"]) // 2

    def stream_name(self, stream: int) -> str:
        return str(self.neo.header["signal_streams"]["id"][stream])

    def channels(self, stream: int) -> list[Channel]:
        kind = "analog" if self.stream_name(stream).startswith("AI") else ""
        return [replace(channel, type=kind, unit="mV") for channel in super().channels(stream)]

    def starts_s(self, segment: int, stream: int) -> dict[int, float]:
        """Neo starts every signal at 0, and splices its pauses."""
        blocks = self._blocks(self.header_rows(stream)[0])
        times_s = blocks["timestamp"] / self.neo._global_ssampling_rate
        return after_pauses(times_s, blocks["cumsum"], self.rate_hz(stream))

    def read(self, segment: int, stream: int, start: int, stop: int) -> Floats:
        """Neo gives zeros for the last block, if a read ends exactly where that block does."""
        samples = super().read(segment, stream, start, stop)
        if stop == self.neo.get_signal_size(0, segment, stream):
            for values, row in zip(samples, self.header_rows(stream), strict=True):
                last, gain = self._blocks(row)[-1], self.neo.header["signal_channels"]["gain"][row]
                counts = np.fromfile(self.path, "<i2", last["size"] // 2, offset=last["pos"])
                values[-len(counts) :] = gain * counts[-len(values) :]
        return samples

    def texts(self, channel: Any, labels: list[str]) -> list[str]:
        """Only the strobed channel's events have a code. The others are named by their channel."""
        return [str(channel["name"]) if label == "0" else label for label in labels]

    def _blocks(self, row: int) -> Any:
        return self.neo._data_blocks[5][int(self.neo.header["signal_channels"]["id"][row])]


class Spike2(NeoFile):
    reader_class, manufacturer, signature = "Spike2RawIO", "CED", b"CED"
    options: ClassVar = {"ced_units": False, "try_signal_grouping": False}
    _CODED = 5
    """The kind of channel whose events have four code bytes, such as the keyboard's."""

    def parse(self) -> None:
        """Neo takes the first channel's pauses for all. It fails on fewer, and splices more."""
        uneven = NotImplementedError("its channels pause at different times")
        try:
            super().parse()
        except IndexError as error:
            if hasattr(self.neo, "_sig_t_starts"):  # Every block was found, so the file is sound.
                raise uneven from error
            raise
        interval_s = library("neo.rawio.spike2rawio").get_sample_interval
        for number, segments in self.neo._by_seg_data_blocks.items():
            for blocks in segments[-1:]:
                period_s = interval_s(self.neo._global_info, self.neo._channel_infos[number])
                steps = blocks["start_time"][1:] - blocks["end_time"][:-1]
                if (steps * self.neo._time_factor > 1.5 * period_s).any():
                    raise uneven

    def rate_hz(self, stream: int) -> float:
        return float(f"{super().rate_hz(stream):.10g}")

    def stream_name(self, stream: int) -> str:
        """Channels of one rate go together if the converter took them in turn, within a period."""
        fs_hz, all_streams = self.rate_hz(stream), range(self.neo.signal_streams_count())
        first_s = min(
            self.starts_s(0, each)[0] for each in all_streams if self.rate_hz(each) == fs_hz
        )
        lag = int((self.starts_s(0, stream)[0] - first_s) * fs_hz + 1e-6)
        return f"{fs_hz:g}Hz" + (f"+{lag / fs_hz:g}s" if lag else "")

    def texts(self, channel: Any, labels: list[str]) -> list[str]:
        """An event gives its text, its key or code, or else the name of its channel."""
        if self.neo._channel_infos[int(channel["id"])]["kind"] != self._CODED:
            return super().texts(channel, labels)
        keys = (chr(int(label) & 0xFF) for label in labels)
        return [k if channel["name"] == "Keyboard" and k.isalnum() else str(ord(k)) for k in keys]


class Tdt(NeoFile):
    reader_class, manufacturer = "TdtRawIO", "Tucker-Davis Technologies"

    @classmethod
    def find(cls, request: Request) -> Path:
        """One block. Given its folder instead of its index, Neo would look for a whole tank."""
        indexes = files_in(request.folder, r".*\.tsq")
        named = [path for path in indexes if request.path.name.startswith(path.stem)]
        index = require((named or indexes or [request.path.with_suffix(".tsq")])[0])
        for suffix in (".Tbk", ".tev"):
            require(index.with_suffix(suffix))
        if not files_in(request.folder, r".*\.tdx"):
            require(index.with_suffix(".Tdx"))
        return index

    def channels(self, stream: int) -> list[Channel]:
        """The file states no unit, and the one that Neo gives is a guess."""
        return [Channel(channel.label) for channel in super().channels(stream)]

    def read(self, segment: int, stream: int, start: int, stop: int) -> Floats:
        """Where a file is cut short, Neo gives zeros or fails. Those samples are missing."""
        rows, size = self.header_rows(stream), int(self.neo._sig_sample_per_chunk[stream])
        dtype, first = self.neo._sig_dtype_by_group[stream], start // size
        samples = np.full((len(rows), -(-stop // size) - first, size), np.nan)
        for blocks, row in zip(samples, rows, strict=True):
            stored = self.neo._sigs_data_buf[segment][row]
            offsets = self.neo._sigs_index[segment][row]["offset"][first:]
            for block, offset in zip(blocks, offsets, strict=False):
                if offset + size * dtype.itemsize <= len(stored):
                    block[:] = np.frombuffer(stored, dtype, size, offset)
        return samples.reshape(len(rows), -1)[:, start - first * size : stop - first * size]

    def texts(self, channel: Any, labels: list[str]) -> list[str]:
        """The store's name, with the event's value unless that only counts or never changes."""
        values = np.array(labels).astype(np.int64).view(np.float64)  # Neo shows a float's bits.
        if set(np.diff(values)) in ({0}, {1}, set()):
            return [str(channel["name"])] * len(labels)
        return [f"{channel['name']} {value:g}" for value in values]


def read_blackrock(request: Request) -> Contents:
    """An .ns1 to .ns6 file for each rate, and events in a .nev.

    Each file is opened alone, as Neo refuses a set whose files paused at different times.
    """
    streams = []
    for path in files_in(request.folder, rf"{re.escape(request.name)}\.ns[1-6]"):
        _check_blackrock(path)
        numbers = [int(path.suffix[-1])]
        if stamped := _ptp_stream(request, path):
            streams.append(stamped)
        elif file := _with_events(request, path, numbers):
            streams += file.streams()
        else:
            streams += _Blackrock(request, path, nsx_to_load=numbers, load_nev=False).streams()
    return read_lfp(request, streams)


class _Blackrock(NeoFile):
    reader_class, manufacturer = "BlackrockRawIO", "Blackrock"

    def stream_name(self, stream: int) -> str:
        return self.path.suffix[1:]

    def channels(self, stream: int) -> list[Channel]:
        return [_blackrock_channel(each.label, each.unit) for each in super().channels(stream)]

    def texts(self, channel: Any, labels: list[str]) -> list[str]:
        """Digital and serial inputs give their value, unless that is 0, and comments their text."""
        return ["" if label == "0" else label for label in labels]


def _blackrock_channel(label: str, unit: str) -> Channel:
    return Channel(label, "analog" if label.startswith("ainp") else "", unit)


def _check_blackrock(path: Path) -> None:
    start = first_bytes(path)[:10]
    if not start.startswith(_BLACKROCK_MAGIC):
        raise ValueError(f"{path.name} has no Blackrock header")
    version = tuple(start[8:])
    if not start.startswith(_BLACKROCK_MAGIC[0]) and version not in ((2, 2), (2, 3), (3, 0)):
        raise StreampacError(
            f"Version {'.'.join(map(str, version))} of Blackrock's format is not supported, "
            "only 2.1 to 3.0. Export its signals as NWB or MATLAB."
        )
    if not path.suffix.islower():
        raise StreampacError(f"Neo needs the extension of {path.name} in lower case. Rename it.")


def _with_events(request: Request, path: Path, numbers: list[int]) -> _Blackrock | None:
    """None if there are no events that can be read. The signals are of use without them."""
    if not path.with_suffix(".nev").exists():
        return None
    try:
        return _Blackrock(request, path, nsx_to_load=numbers, load_nev=True)
    except Exception as error:
        log.warning("%s is read without the events in its .nev: %s", path.name, error)
        return None


def _ptp_stream(request: Request, path: Path) -> EphysStream | None:
    """None unless a Gemini system has made every sample a packet, with a PTP time in nanoseconds.

    Neo would hold all those times in memory, and then time the samples by the stated rate.
    """
    neo = library("neo.rawio.blackrockrawio")
    headers = np.fromfile(path, neo.NSX_BASIC_HEADER_TYPES["3.0"], 1)
    if headers[["file_id", "timestamp_resolution"]].tolist() != [(_BLACKROCK_MAGIC[2], 10**9)]:
        return None
    header = headers[0]
    count, offset = int(header["channel_count"]), int(header["bytes_in_headers"])
    listed = np.fromfile(path, neo.NSX_EXT_HEADER_TYPES["3.0"], count, offset=header.nbytes)
    packet = [("flag", "u1"), ("tick", "<i8"), ("n", "<u4"), ("samples", "<i2", (count,))]
    first = np.fromfile(path, packet, 1, offset=offset)
    if first["n"].tolist() != [1]:
        return None
    packets, origin = Records(path, packet, offset), first["tick"][0]
    fs_hz = 30000 / int(header["period"])
    channels = [
        _blackrock_channel(*(decode(text.partition(b"\0")[0]) for text in texts))
        for texts in listed[["electrode_label", "units"]].tolist()
    ]
    low, low_count = listed["min_analog_val"].astype(float), listed["min_digital_val"].astype(float)

    def read(start: int, stop: int) -> Floats:
        gains = (listed["max_analog_val"] - low) / (listed["max_digital_val"] - low_count)
        return np.asarray((packets.read(start, stop)["samples"] - low_count) * gains + low).T

    def stamps_s(start: int, stop: int) -> Floats:
        return np.asarray((packets.read(start, stop)["tick"] - origin) * _PTP_TICK_S)

    def load() -> Contents:
        markers = []
        if file := _with_events(request, path, []):
            found = (m for n in range(file.neo.segment_count(0)) for m in file.markers(n))
            markers = [replace(marker, t=marker.t - origin * _PTP_TICK_S) for marker in found]
        pieces = [Piece(packets.count, read)]
        return Contents(channels, fs_hz, pieces, markers, stamps_s, manufacturer="Blackrock")

    return Stream(path.suffix[1:], load, channels, fs_hz, files=[path])
