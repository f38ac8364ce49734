"""NeuroScope: an .xml beside wide-band .dat and downsampled .lfp or .eeg samples.

It needs no extra, and Neo would give an .lfp the wide-band rate.
"""

import re
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

from streampac.errors import StreampacError
from streampac.sources.files.choosing import Stream, read_lfp
from streampac.sources.files.contract import Channel, Contents, Piece, Request
from streampac.sources.files.formats import files_in
from streampac.sources.files.storage import Records, require
from streampac.stream import Marker
from streampac.text import decode


def read_neuroscope(request: Request) -> Contents:
    """Channels are `ch0`, `ch1`, ..., as NeuroScope counts. Those that it skips are bad."""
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
        markers = [marker for file in events for marker in _markers(file)]
        return Contents(channels, fs_hz, [Piece(records.count, records.scaled(gain))], markers)

    streams = []
    for path in files_in(request.folder, rf"{stem}\.(lfp|eeg|dat)"):
        kind = path.suffix[1:].lower()
        where = (
            "acquisitionSystem/samplingRate" if kind == "dat" else "fieldPotentials/lfpSamplingRate"
        )
        fs_hz = number(where, request.fs_hz or 0.0)
        streams.append(Stream(kind, partial(load, path, fs_hz), channels, fs_hz, files=[path]))
    return read_lfp(request, streams)


def _markers(path: Path) -> list[Marker]:
    """Each line has milliseconds and a description."""
    line = r"^[ \t]*(\d+\.?\d*(?:[eE][-+]?\d+)?)[ \t]+(.*)$"
    found = re.findall(line, decode(path.read_bytes()), re.MULTILINE)
    return [Marker(float(time_ms) / 1000, text.strip()) for time_ms, text in found]
