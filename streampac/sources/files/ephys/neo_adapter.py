"""The one adapter from Neo's raw readers to our contract."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from streampac.arrays import Floats
from streampac.errors import StreampacError
from streampac.sources.files.choosing import Stream, read_lfp
from streampac.sources.files.contract import Channel, Contents, Request
from streampac.sources.files.joining import split
from streampac.sources.files.libraries import library
from streampac.stream import Marker


class NeoFile:
    """A file that Neo has opened. Each of Neo's segments is a part of the recording.

    A format's subclass names Neo's reader, and overrides only what Neo gets wrong or leaves out.
    In the methods, `stream` is the index of one of Neo's streams.
    """

    reader_class = ""
    manufacturer = ""
    stretch_name = ""

    def __init__(self, request: Request, path: Path, **options: Any) -> None:
        self._request, self.path = request, path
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

    def contents(self) -> Contents:
        return read_lfp(self._request, self.streams())

    def streams(self) -> list[Stream[Contents]]:
        groups: dict[tuple[str, float], list[int]] = {}
        for stream in range(self.neo.signal_streams_count()):
            groups.setdefault((self.stream_name(stream), self.rate_hz(stream)), []).append(stream)
        offered = []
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
            read = partial(self.read, segment, stream)
            pieces += split(read, n_samples, self.starts_s(segment, stream), fs_hz, rows)
        return Contents(
            channels,
            fs_hz,
            pieces,
            list(self.markers(segment)),
            stretch_name=self.stretch_name,
            manufacturer=self.manufacturer,
        )

    def _close(self) -> None:
        """Neo leaves its files to the garbage collector."""
        if hasattr(self.neo, "__del__"):
            self.neo.__del__()
        for file in getattr(self.neo, "_nsx_fids", {}).values():
            file.close()
