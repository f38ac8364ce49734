"""NeuroScope, SpikeGLX and Open Ephys's binary format: interleaved integers beside a header.

NeuroScope and Open Ephys need no extra, and Neo would give NeuroScope's .lfp the wide-band rate.
For SpikeGLX, Neo reads only the headers. Its reader gives the events of one trigger for all of
them, on another clock than the samples, and only of the first eight digital lines.
"""

import json
import logging
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from streampac.errors import StreampacError
from streampac.sources.files.choosing import Stream, read_lfp
from streampac.sources.files.contract import Channel, Contents, Request
from streampac.sources.files.formats import OEBIN, spikeglx_run
from streampac.sources.files.libraries import library
from streampac.sources.files.storage import Records, files_in, natural_order, require
from streampac.sources.files.timestamps import counted_starts_s
from streampac.stream import Marker
from streampac.text import decode

log = logging.getLogger(__name__)

_NEUROSCOPE_EVENT = re.compile(r"^[ \t]*(\d+\.?\d*(?:[eE][-+]?\d+)?)[ \t]+(.*)$", re.MULTILINE)
"""Milliseconds and a description."""
_SPIKEGLX_NEO = "neo.rawio.spikeglxrawio"
_SPIKEGLX_TYPES = {"SY": "sync", "XD": "digital", "XA": "analog", "MA": "analog"}
_WORD_BITS = 16
_MOST_PULSES = 200_000


def read_neuroscope(request: Request) -> Contents:
    """An .xml beside wide-band .dat and downsampled .lfp or .eeg samples.

    Channels are `ch0`, `ch1`, ..., as NeuroScope counts. Those that it skips are bad.
    """
    root = ElementTree.parse(require(request.folder / f"{request.name}.xml")).getroot()

    def number(name: str, default: float = 0.0) -> float:
        return float((root.findtext(name) or "").strip() or default)

    n_channels = int(number("acquisitionSystem/nChannels"))
    if n_channels < 1:
        raise StreampacError(f"{request.name}.xml gives no nChannels. Set it in NeuroScope.")
    request.check_channel_count(n_channels)
    n_bits = number("acquisitionSystem/nBits", 16)
    range_uv = 1e6 * number("acquisitionSystem/voltageRange")
    gain = range_uv / 2**n_bits / (number("acquisitionSystem/amplification") or 1) or 1.0
    skipped = root.findall("anatomicalDescription//channel[@skip='1']")
    bad = {f"ch{(channel.text or '').strip()}" for channel in skipped}
    unit = "uV" if range_uv else ""
    channels = [Channel(f"ch{n}", "", unit, f"ch{n}" in bad) for n in range(n_channels)]
    stem = re.escape(request.name)

    def load(path: Path, fs_hz: float) -> Contents:
        records = Records(path, ("<i4" if n_bits > 16 else "<i2", (n_channels,)))
        events = files_in(request.folder, rf"{stem}\.(\w{{3}}\.evt|evt\.\w{{3}}|evt)")
        lines = (x for file in events for x in _NEUROSCOPE_EVENT.findall(decode(file.read_bytes())))
        markers = [Marker(float(time_ms) / 1000, text.strip()) for time_ms, text in lines]
        return Contents(channels, fs_hz, [records.piece(gain)], markers)

    wide_band, downsampled = "acquisitionSystem/samplingRate", "fieldPotentials/lfpSamplingRate"
    streams = []
    for path in files_in(request.folder, rf"{stem}\.(lfp|eeg|dat)"):
        kind = path.suffix[1:].lower()
        fs_hz = number(wide_band if kind == "dat" else downsampled, request.fs_hz or 0.0)
        streams.append(Stream(kind, partial(load, path, fs_hz), channels, fs_hz, files=[path]))
    return read_lfp(request, streams)


def read_spikeglx(request: Request) -> Contents:
    """A .bin and a .meta for each stream and trigger of a gate."""
    if request.path.suffix == ".bin":
        require(request.path.with_suffix(".meta"))
    folders = [request.folder, *filter(Path.is_dir, request.folder.glob("*_imec*"))]
    paths = sorted((p for each in folders for p in files_in(each, r".*\.meta")), key=natural_order)
    files = [_SpikeGlxFile(path) for path in paths if spikeglx_run(path) == request.name]
    streams = [
        Stream(file.stream, partial(file.load, files), file.channels, file.fs_hz, files=[file.data])
        for file in files
    ]
    return read_lfp(request, streams)


class _SpikeGlxFile:
    def __init__(self, path: Path) -> None:
        self.data = path.with_suffix(".bin")
        self._path = path
        self._meta: dict[str, Any] = library(_SPIKEGLX_NEO).read_meta_file(path)
        self.trigger, _, device = path.stem.removeprefix(spikeglx_run(path)).partition(".")
        self.stream = ("cat." if self.trigger == "_tcat" else "") + (device or path.stem)
        rates = (float(value) for key, value in self._meta.items() if key.endswith("SampRate"))
        self.fs_hz = next(rates, 0.0)
        self.start_s = int(self._meta.get("firstSample", 0)) / self.fs_hz
        names = [entry.partition(";")[0] for entry in self._meta.get("snsChanMap", ())]
        n_channels = int(self._meta["nSavedChans"])
        labels = names if len(names) == n_channels else [""] * n_channels
        self.channels = [Channel(label, _SPIKEGLX_TYPES.get(label[:2], "")) for label in labels]

    def load(self, run: list["_SpikeGlxFile"]) -> Contents:
        """With the markers of all the run's devices."""
        records = self.records()
        markers = [m for other in run if other.trigger == self.trigger for m in other.markers()]
        gains, unit = self.scale()
        are_bits = [channel.type in ("sync", "digital") for channel in self.channels]
        units = ("" if is_bits else unit for is_bits in are_bits)
        channels = [replace(c, unit=unit) for c, unit in zip(self.channels, units, strict=True)]
        piece = records.piece(np.where(are_bits, 1.0, gains), self.start_s)
        return Contents(channels, self.fs_hz, [piece], markers)

    def records(self) -> Records:
        if not self.data.exists() and self.data.with_suffix(".cbin").exists():
            raise StreampacError(
                "Compressed SpikeGLX files (.cbin) are not supported. Unpack it with mtsdecomp."
            )
        return Records(self.data, ("<i2", (len(self.channels),)))

    def scale(self) -> tuple[Any, str]:
        """The gains and their unit. An unknown probe is still read, as coupling has no scale."""
        # Neo tells the stream by the name that the file was recorded under, and takes no spaces.
        meta = self._meta | {"fileName": re.sub(r"\s", "_", self._meta.get("fileName", ""))}
        try:
            about = library(_SPIKEGLX_NEO).extract_stream_info(self._path, meta)
        except (ValueError, LookupError) as error:
            log.info("%s: the gain is unknown (%s), so values are counts.", self.data.name, error)
            return 1.0, ""
        return about["channel_gains"], about["units"]

    def markers(self) -> list[Marker]:
        """Rising lines of the digital words, as `XD0`, `XD1`, ..."""
        markers = []
        columns = [place for place, each in enumerate(self.channels) if each.type == "digital"]
        for word, column in enumerate(columns if self.data.exists() else ()):
            names = {bit: f"XD{word * _WORD_BITS + bit}" for bit in range(_WORD_BITS)}
            words = (batch[:, column] for batch in self.records().batches())
            markers += pulses(words, names, {0: self.start_s}, self.fs_hz)
        return markers


def pulses(
    words: Iterable[NDArray[Any]],
    names: Mapping[int, str],
    starts_s: Mapping[int, float],
    fs_hz: float,
) -> list[Marker]:
    """A marker wherever a digital line rises. `names` are by bit, and `words` come in batches."""
    rises: dict[int, list[int]] = {bit: [] for bit in names}
    n_before, last = 0, None
    for batch in words:
        word = batch.ravel().astype(np.uint16)
        risen = word & ~np.concatenate([word[:1] if last is None else last, word[:-1]])
        changed = np.flatnonzero(risen)
        for bit in list(rises):
            rises[bit] += (changed[risen[changed] >> bit & 1 == 1] + n_before).tolist()
            if len(rises[bit]) > _MOST_PULSES:
                log.info("%s pulses like a clock, so it gives no markers.", names[bit])
                del rises[bit]
        n_before, last = n_before + len(word), word[-1:]
    firsts, times_s = np.array(list(starts_s)), np.array(list(starts_s.values()))
    markers = []
    for bit, samples in rises.items():
        stretch = np.searchsorted(firsts, samples, side="right") - 1
        onsets_s = times_s[stretch] + (samples - firsts[stretch]) / fs_hz
        markers += [Marker(float(onset_s), names[bit]) for onset_s in onsets_s]
    return markers


def read_open_ephys(request: Request) -> Contents:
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
        events = structure.get("events", ())
        for stream in structure.get("continuous", ()):
            name = stream["folder_name"].strip("/")
            data = header.parent / "continuous" / name / "continuous.dat"
            channels = [_open_ephys_channel(channel, name) for channel in stream["channels"]]
            name = f"{header.parents[2].name}/{name}" if has_nodes else name
            load = partial(_load_open_ephys, data, channels, stream, header.parent, events)
            fs_hz = float(stream["sample_rate"])
            streams.append(Stream(name, load, channels, fs_hz, files=[data]))
    return read_lfp(request, streams)


def _open_ephys_channel(about: dict[str, Any], stream: str) -> Channel:
    label = about["channel_name"]
    is_spare = re.search(r"AUX|ADC|SYNC|^AI\d", label) or re.search("NI-DAQ|memory_usage", stream)
    return Channel(label, "aux" if is_spare else "", about.get("units", ""))


def _load_open_ephys(
    data: Path, channels: list[Channel], stream: Any, root: Path, events: Any
) -> Contents:
    fs_hz = float(stream["sample_rate"])
    samples = Records(data, ("<i2", (len(channels),)))
    starts_s = {0: 0.0}
    if (numbers := _sample_numbers(data.parent)) and numbers.count:
        starts_s = counted_starts_s(numbers.read, min(numbers.count, samples.count), fs_hz)
    markers = [m for each in events for m in _open_ephys_markers(root, each, data.parent, fs_hz)]
    pieces = samples.piece([c["bit_volts"] for c in stream["channels"]]).split(starts_s, fs_hz)
    return Contents(channels, fs_hz, pieces, markers, manufacturer="Open Ephys")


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


def _open_ephys_markers(root: Path, source: Any, signal: Path, fs_hz: float) -> list[Marker]:
    """Rising TTL lines, by their number, and messages."""
    folder = root / "events" / source["folder_name"]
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
