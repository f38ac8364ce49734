"""Neuralynx and the older Open Ephys format, which keep a file of records for each channel.

A record has a `timestamp` in ticks, and `samples`, of which the first `valid` count.

Neo reads only the headers. For Neuralynx, its reader keeps the stated rate where the timestamps
show another, and fails on a folder in which one channel's file is cut short. For Open Ephys, it
would fill the pauses with samples.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from operator import attrgetter
from pathlib import Path

import numpy as np

from streampac.arrays import Floats, Ints
from streampac.errors import StreampacError
from streampac.sources.files.choosing import Stream, read_lfp
from streampac.sources.files.contract import Channel, Contents, Piece, Request
from streampac.sources.files.libraries import library
from streampac.sources.files.storage import Records, files_in
from streampac.sources.files.timestamps import SHORTEST_GAP_SAMPLES, after_pauses
from streampac.stream import Marker
from streampac.text import decode

_NEURALYNX_NEO = "neo.rawio.neuralynxrawio"
_NEURALYNX_HEADER_BYTES = 2**14
_NEURALYNX_TICK_S = 1e-6
_NEURALYNX_RECORD = [
    ("timestamp", "<u8"),
    ("channel_and_rate", "V8"),
    ("valid", "<u4"),
    ("samples", "<i2", 512),
]
_MOST_RATE_ERROR = 0.1

_OPEN_EPHYS_NEO = "neo.rawio.openephysrawio"
_OPEN_EPHYS_HEADER_BYTES = 1024
_OPEN_EPHYS_RECORD = [
    ("timestamp", "<i8"),
    ("valid", "<u2"),
    ("recording", "<u2"),
    ("samples", ">i2", 1024),
    ("end", "V10"),
]
_OPEN_EPHYS_NAME = re.compile(r"(?P<stream>\d+(_.+?)??)_[^_]+?(_(?P<experiment>\d+))?")
_TTL = 3


@dataclass(frozen=True)
class _File:
    """One channel's file, as its name and its header describe it."""

    path: Path
    channel: Channel
    gain: float
    stream: str
    fs_hz: float
    part: int
    """Rises each time that acquisition starts again."""


def read_neuralynx(request: Request) -> Contents:
    """Channels of one rate are a stream. Its later files are numbered: `CSC1_0001.ncs`."""
    if request.path.suffix.lower() == ".nrd":
        raise StreampacError("Neuralynx's raw .nrd files are not supported. Open an .ncs file.")
    paths = files_in(request.folder, r".*\.ncs")
    # A channel that was not recorded has only a header.
    files = [_neuralynx_file(p) for p in paths if p.stat().st_size > _NEURALYNX_HEADER_BYTES]

    def read(group: list[_File]) -> Contents:
        records = [Records(each.path, _NEURALYNX_RECORD, _NEURALYNX_HEADER_BYTES) for each in group]
        stated_hz = group[0].fs_hz
        fs_hz = _neuralynx_rate_hz(max(records, key=lambda each: each.count), stated_hz)
        pieces = _pieces(records, [each.gain for each in group], fs_hz, _NEURALYNX_TICK_S)
        is_first = group[0].part == min(each.part for each in files if each.fs_hz == stated_hz)
        markers = _neuralynx_markers(request.folder) if is_first else []
        channels = [each.channel for each in group]
        return Contents(channels, fs_hz, pieces, markers, manufacturer="Neuralynx")

    return _read_chosen(request, sorted(files, key=lambda each: (each.part, each.fs_hz)), read)


def _neuralynx_file(path: Path) -> _File:
    header = library(f"{_NEURALYNX_NEO}.nlxheader").NlxHeader(path, props_only=True)
    if "sampling_rate" not in header:
        raise ValueError(f"{path.name} has no Neuralynx header")
    name = str(next(iter(header.get("channel_names", ())), "unknown"))
    label = path.stem if name == "unknown" else name
    number = re.search(r"_(\d{4})$", path.stem) if label != path.stem else None
    sign = -1 if header.get("input_inverted") else 1
    gain, fs_hz = sign * header.get("bit_to_microVolt", [1.0])[0], float(header["sampling_rate"])
    part = int(number[1]) if number else -1
    return _File(path, Channel(label, unit="uV"), gain, f"{fs_hz:g}Hz", fs_hz, part)


def _neuralynx_rate_hz(file: Records, stated_hz: float) -> float:
    """The stated rate, unless it would drift from the records' timestamps.

    Older Neuralynx systems cut their period down to whole microseconds, which is several per cent.
    """
    times_s, sizes = _stamps(file, _NEURALYNX_TICK_S)
    steps_s, counts = np.diff(times_s[sizes > 0]), sizes[sizes > 0][:-1]
    periods_s = steps_s / counts
    plausible = np.abs(periods_s * stated_hz - 1) < _MOST_RATE_ERROR
    if np.count_nonzero(plausible) < 3:
        return stated_hz
    usual_s = np.quantile(periods_s[plausible], 0.5, method="lower")
    even = np.abs(steps_s / usual_s - counts) <= SHORTEST_GAP_SAMPLES
    n_samples, length_s = counts[even].sum(), steps_s[even].sum()
    drifts = abs(length_s * stated_hz - n_samples) >= 1
    return float(f"{n_samples / length_s:.12g}") if drifts else stated_hz


def _neuralynx_markers(folder: Path) -> list[Marker]:
    """A TTL input gives its value, unless that is 0. Other events give their text."""
    dtype = library(f"{_NEURALYNX_NEO}.neuralynxrawio").nev_dtype
    markers = []
    for path in files_in(folder, r".*\.nev"):
        for events in Records(path, dtype, _NEURALYNX_HEADER_BYTES).batches():
            for tick, value, raw in events[["timestamp", "ttl_input", "event_string"]].tolist():
                text = decode(raw.partition(b"\0")[0]).strip()
                if not text or text.startswith("TTL Input"):
                    text = str(value & 0xFFFF or "")
                markers.append(Marker(tick * _NEURALYNX_TICK_S, text))
    return markers


def read_open_ephys(request: Request) -> Contents:
    """Each start of acquisition after the first numbers its files: `100_CH1_2.continuous`."""

    def read(group: list[_File]) -> Contents:
        records = [Records(f.path, _OPEN_EPHYS_RECORD, _OPEN_EPHYS_HEADER_BYTES) for f in group]
        fs_hz, channels = group[0].fs_hz, [each.channel for each in group]
        pieces = _pieces(records, [each.gain for each in group], fs_hz, 1 / fs_hz)
        markers = list(_open_ephys_markers(group[0]))
        return Contents(channels, fs_hz, pieces, markers, manufacturer="Open Ephys")

    files = [_open_ephys_file(path) for path in files_in(request.folder, r".*\.continuous")]
    files.sort(key=lambda each: (each.part, each.stream, each.fs_hz, each.channel.type == "aux"))
    return _read_chosen(request, files, read)


def _open_ephys_file(path: Path) -> _File:
    header = library(_OPEN_EPHYS_NEO).read_file_header(path)
    if "sampleRate" not in header:
        raise ValueError(f"{path.name} has no Open Ephys header")
    label = header.get("channel", "").strip("'") or path.stem
    channel = Channel(label, *(("aux", "V") if re.search("AUX|ADC", label) else ("", "uV")))
    # The label comes between the stream and the experiment, unless the file was renamed.
    named = re.fullmatch(rf"(?P<stream>.+?)_{re.escape(label)}(_(?P<experiment>\d+))?", path.stem)
    named = named or _OPEN_EPHYS_NAME.fullmatch(path.stem)
    stream, part = (named["stream"], int(named["experiment"] or 1)) if named else ("continuous", 1)
    return _File(path, channel, header["bitVolts"], stream, header["sampleRate"], part)


def _open_ephys_markers(signal: _File) -> Iterator[Marker]:
    """Rising TTL lines, numbered from 1 as in the GUI, and messages."""
    ending = f"_{signal.part}" if signal.part > 1 else ""
    for path in files_in(signal.path.parent, rf".*{ending}\.events"):
        stem = path.stem.removesuffix(ending)
        if stem == "messages":
            text = decode(path.read_bytes()).replace("\0", "")
            for sample, message in re.findall(r"^(\d+),? (.*)$", text, re.MULTILINE):
                if not re.match(r"Software time|Start time|Processor:", message, re.IGNORECASE):
                    yield Marker(int(sample) / signal.fs_hz, message.strip())
        elif stem == "all_channels" or signal.path.name.startswith(f"{stem}_"):
            dtype = library(_OPEN_EPHYS_NEO).events_dtype
            for events in Records(path, dtype, _OPEN_EPHYS_HEADER_BYTES).batches():
                for rise in events[(events["event_type"] == _TTL) & (events["event_id"] == 1)]:
                    yield Marker(rise["timestamp"] / signal.fs_hz, str(int(rise["chan_id"]) + 1))


def _read_chosen(
    request: Request, files: list[_File], read: Callable[[list[_File]], Contents]
) -> Contents:
    """`files` are sorted by part and stream. `read` takes those of one part of one stream."""
    streams = []
    for (_, name, fs_hz), found in groupby(files, attrgetter("part", "stream", "fs_hz")):
        group = list(found)
        channels, paths = [each.channel for each in group], [each.path for each in group]
        streams.append(Stream(name, partial(read, group), channels, fs_hz, files=paths))
    return read_lfp(request, streams)


def _pieces(
    files: Sequence[Records], gains: Sequence[float], fs_hz: float, tick_s: float
) -> list[Piece]:
    # Nearly always all files have the same records, and then only one needs to be scanned.
    alike: dict[tuple[int, ...], list[int]] = {}
    for row, file in enumerate(files):
        if file.count:
            probed = (file.read(n, n + 1)[0] for n in (0, file.count // 2, file.count - 1))
            alike.setdefault((file.count, *(r["timestamp"] for r in probed)), []).append(row)
    pieces = []
    for rows in alike.values():
        times_s, sizes = _stamps(files[rows[0]], tick_s)
        firsts, used = np.append(0, np.cumsum(sizes)), np.flatnonzero(sizes)
        starts_s = after_pauses(times_s[used], firsts[used], fs_hz)
        read = partial(_read_records, [(files[row], gains[row]) for row in rows], firsts)
        pieces += Piece(int(firsts[-1]), read, rows=rows).split(starts_s, fs_hz)
    return pieces


def _stamps(file: Records, tick_s: float) -> tuple[Floats, Ints]:
    """Each record's time, and its number of samples."""
    pairs = [np.array([batch["timestamp"], batch["valid"]], np.int64) for batch in file.batches()]
    ticks, n_valid = np.hstack([np.zeros((2, 0), np.int64), *pairs])
    return ticks * tick_s, np.minimum(n_valid, file.dtype["samples"].shape[0])


def _read_records(
    files: list[tuple[Records, float]], firsts: Ints, start: int, stop: int
) -> Floats:
    """`firsts` numbers the first sample of each record, and each file comes with its gain."""
    low = int(np.searchsorted(firsts, start, side="right")) - 1
    high = int(np.searchsorted(firsts, stop))
    places = np.arange(files[0][0].dtype["samples"].shape[0])
    is_counted = places < np.diff(firsts[low : high + 1])[:, None]
    rows = []
    for file, gain in files:
        records = file.read(low, high)
        values = np.where(places < records["valid"][:, None], records["samples"] * gain, np.nan)
        rows.append(values[is_counted][start - firsts[low] : stop - firsts[low]])
    return np.array(rows)
