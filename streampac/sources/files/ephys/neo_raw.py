"""Tracks and events from one of Neo's raw readers."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from streampac.arrays import Floats
from streampac.errors import StreampacError
from streampac.sources.files.ephys.tracks import Samples
from streampac.sources.files.extras import library
from streampac.stream import Marker


@contextmanager
def refusals(vendor: str) -> Iterator[None]:
    """Neo's own errors are about sound files of a kind that it does not read."""
    try:
        yield
    except (library("neo.core").NeoReadWriteError, NotImplementedError) as error:
        raise StreampacError(
            f"This kind of {vendor} file is not supported ({error}). "
            "Export its signals as NWB, EDF or MATLAB."
        ) from error


def segment_samples(
    reader: Any, segment: int, streams: Sequence[int], markers: Sequence[Marker]
) -> Samples:
    """Streams of one rate and start, side by side. One that ends early is missing from there."""
    sizes = [int(reader.get_signal_size(0, segment, stream)) for stream in streams]

    def scaled(stream: int, size: int, start: int, stop: int) -> Floats:
        block = np.full((reader.signal_channels_count(stream), stop - start), np.nan)
        if start < size:
            raw = reader.get_analogsignal_chunk(0, segment, start, min(stop, size), stream)
            block[:, : len(raw)] = reader.rescale_signal_raw_to_float(raw, "float64", stream).T
        return block

    def read(start: int, stop: int) -> Floats:
        blocks = [scaled(*pair, start, stop) for pair in zip(streams, sizes, strict=True)]
        return np.vstack(blocks)

    start_s = float(reader.get_signal_t_start(0, segment, streams[0]))
    return Samples(max(sizes), read, {0: start_s}, markers)


def segment_events(reader: Any, segment: int) -> Iterator[tuple[int, float, str]]:
    """Each event's channel, time and label."""
    for channel in range(reader.event_channels_count()):
        stamps, _, labels = reader.get_event_timestamps(0, segment, channel)
        times_s = reader.rescale_event_timestamp(stamps, "float64", channel)
        for time_s, label in zip(times_s, labels, strict=True):
            yield channel, float(time_s), str(label).partition("\0")[0].strip()
