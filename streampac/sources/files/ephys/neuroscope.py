"""NeuroScope: an .xml beside wide-band .dat and downsampled .lfp or .eeg samples."""

import re
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

from streampac.errors import StreampacError
from streampac.sources.files.ephys.locate import Location, files_in
from streampac.sources.files.ephys.records import Records, require
from streampac.sources.files.ephys.tracks import Samples, Track
from streampac.sources.files.request import Request
from streampac.stream import Marker
from streampac.text import decode


def find_tracks(location: Location, request: Request) -> list[Track]:
    """Channels are `ch0`, `ch1`, ..., as NeuroScope counts. Those that it skips are bad."""
    root = ElementTree.parse(require(location.folder / f"{location.name}.xml")).getroot()

    def number(name: str, default: float = 0.0) -> float:
        return float((root.findtext(name) or "").strip() or default)

    n_channels = int(number("acquisitionSystem/nChannels"))
    if n_channels < 1:
        raise StreampacError(f"{location.name}.xml gives no nChannels. Set it in NeuroScope.")
    request.check_channel_count(n_channels)
    n_bits = number("acquisitionSystem/nBits", 16)
    range_uv = 1e6 * number("acquisitionSystem/voltageRange")
    gain = range_uv / 2**n_bits / (number("acquisitionSystem/amplification") or 1) or 1.0
    labels = [f"ch{channel}" for channel in range(n_channels)]
    skipped = root.findall("anatomicalDescription//channel[@skip='1']")
    bad = {f"ch{(channel.text or '').strip()}" for channel in skipped}
    stem = re.escape(location.name)

    def load(path: Path) -> Samples:
        records = Records.interleaved(path, n_channels, "<i4" if n_bits > 16 else "<i2")
        events = files_in(location.folder, rf"{stem}\.(\w{{3}}\.evt|evt\.\w{{3}}|evt)")
        markers = [marker for file in events for marker in _markers(file)]
        return Samples(records.count, records.scaled(gain), {0: 0.0}, markers)

    tracks = []
    for path in files_in(location.folder, rf"{stem}\.(lfp|eeg|dat)"):
        kind = path.suffix[1:].lower()
        where = (
            "acquisitionSystem/samplingRate" if kind == "dat" else "fieldPotentials/lfpSamplingRate"
        )
        fs_hz = number(where, request.fs_hz or 0.0)
        types = [""] * n_channels
        tracks.append(Track(kind, fs_hz, labels, types, partial(load, path), [path], bad))
    return tracks


def _markers(path: Path) -> list[Marker]:
    """Each line has milliseconds and a description."""
    line = r"^[ \t]*(\d+\.?\d*(?:[eE][-+]?\d+)?)[ \t]+(.*)$"
    found = re.findall(line, decode(path.read_bytes()), re.MULTILINE)
    return [Marker(float(time_ms) / 1000, text.strip()) for time_ms, text in found]
