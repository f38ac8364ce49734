"""Neurodata Without Borders, through pynwb. Each ElectricalSeries is a stream."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import h5py
import numpy as np

from streampac.arrays import Floats
from streampac.errors import StreampacError
from streampac.sources.files.choosing import Stream, read_lfp
from streampac.sources.files.contract import Channel, Contents, Piece, Request
from streampac.sources.files.libraries import library
from streampac.sources.files.timestamps import measure_rate
from streampac.stream import Marker

_LABEL_COLUMNS = ("channel_name", "label")
_MICROVOLTS = 1e6


def read_nwb(request: Request) -> Contents:
    pynwb = library("pynwb")
    file = request.resources.enter_context(h5py.File(request.folder / request.name, "r"))
    version = file.attrs.get("nwb_version", "")
    if not version or "NWB-1" in str(version):
        raise StreampacError(
            "It is HDF5, but not NWB 2, and NWB 1 is not supported. "
            "Rename it to .h5, and name the signal with --select."
        )
    io = request.resources.enter_context(pynwb.NWBHDF5IO(file=file, mode="r", load_namespaces=True))
    session = io.read()
    found = [each for each in session.objects.values() if isinstance(each, pynwb.TimeSeries)]
    signals = [
        series
        for series in found
        if isinstance(series, pynwb.ecephys.ElectricalSeries)
        and not isinstance(series, pynwb.ecephys.SpikeEventSeries)
    ] or [series for series in found if series.data.dtype.kind in "iuf"]
    streams = []
    for series in sorted(signals, key=_name):
        if len(series.data.shape) <= 2:
            unit = "uV" if series.unit == "volts" else str(series.unit)
            channels = [Channel(label, unit=unit) for label in _labels(series)]
            load = partial(_load, series, channels, session)
            streams.append(Stream(_name(series), load, channels, _rate(series)))
    return read_lfp(request, streams)


def _name(series: Any) -> str:
    """With the containers that it lies in: `ecephys/LFP/ElectricalSeries`."""
    is_top = series.parent is None or series.parent.parent is None
    return str(series.name) if is_top else f"{_name(series.parent)}/{series.name}"


def _rate(series: Any) -> float:
    if series.timestamps is None:
        return float(series.rate)
    return measure_rate(series.timestamps, prefer_whole=True) or 0.0


def _labels(series: Any) -> list[str]:
    n_channels = series.data.shape[1] if len(series.data.shape) == 2 else 1
    if (region := getattr(series, "electrodes", None)) is None:
        return [""] * n_channels
    rows = region.data[:]
    if len(rows) != n_channels and len(rows) == series.data.shape[0]:
        raise StreampacError(
            f"{series.name} has its channels along the first axis, where NWB has time. "
            "Write it again transposed, or rename the file to .h5 and use --select."
        )
    columns = [name for name in _LABEL_COLUMNS if name in region.table.colnames]
    if not columns or len(rows) != n_channels:
        return [""] * n_channels
    names = region.table[columns[0]].data[:]
    return [str(names[row]) for row in rows]


def _load(series: Any, channels: list[Channel], session: Any) -> Contents:
    unit = _MICROVOLTS if series.unit == "volts" else 1.0
    by_channel = getattr(series, "channel_conversion", None)
    gains = unit * series.conversion * np.asarray(1 if by_channel is None else by_channel[:], float)

    invalid = session.invalid_times
    columns = () if invalid is None else ("start_time", "stop_time")
    invalid_s = np.array([invalid[name].data[:] for name in columns]).T

    def read(start: int, stop: int) -> Floats:
        values = np.asarray(series.data[start:stop], float).reshape(stop - start, -1)
        values = values * gains + unit * series.offset
        if invalid_s.size:
            times_s = stamps_s(start, stop)
            is_near = (invalid_s[:, 1] >= times_s[0]) & (invalid_s[:, 0] <= times_s[-1])
            for first_s, last_s in invalid_s[is_near]:
                values[(first_s <= times_s) & (times_s < last_s)] = np.nan
        return np.asarray(values.T)

    def stamps_s(start: int, stop: int) -> Floats:
        if series.timestamps is None:
            return np.asarray((series.starting_time or 0) + np.arange(start, stop) / series.rate)
        return np.asarray(series.timestamps[start:stop], float)

    count = series.data.shape[0]
    if series.timestamps is not None:
        count = min(count, len(series.timestamps))
    makers = {getattr(device, "manufacturer", None) for device in session.devices.values()}
    return Contents(
        channels,
        _rate(series),
        [Piece(count, read, float(series.starting_time or 0))],
        list(_markers(session)),
        stamps_s=None if series.timestamps is None else stamps_s,
        manufacturer=(makers.pop() or "") if len(makers) == 1 else "",
    )


def _markers(session: Any) -> Iterator[Marker]:
    """Annotations give their text, and other intervals and events the name of their table."""
    for each in session.objects.values():
        kinds = {kind.__name__ for kind in type(each).__mro__}
        if "AnnotationSeries" in kinds:
            events = zip(each.get_timestamps()[:], each.data[:], strict=False)
            yield from (Marker(float(time_s), str(text)) for time_s, text in events)
        elif kinds & {"TimeIntervals", "EventsTable"}:
            times_s = each["start_time" if "TimeIntervals" in kinds else "timestamp"].data[:]
            has_texts = "annotation" in each.colnames
            texts = each["annotation"].data[:] if has_texts else [each.name] * len(times_s)
            lengths_s = np.zeros(len(times_s))
            if "TimeIntervals" in kinds:
                lengths_s = np.subtract(each["stop_time"].data[:], times_s)
            elif "duration" in each.colnames:
                lengths_s = each["duration"].data[:]
            for t_s, text, length_s in zip(times_s, texts, np.fmax(lengths_s, 0), strict=False):
                if np.isfinite(t_s):
                    yield Marker(float(t_s), str(text), float(length_s))
