"""SpikeGLX: a .bin and a .meta for each stream and trigger of a gate.

Neo reads only the headers. Its reader gives the events of one trigger for all of them, on another
clock than the samples, and only of the first eight digital lines.
"""

import logging
import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from streampac.errors import StreampacError
from streampac.sources.files.choosing import Stream, read_lfp
from streampac.sources.files.contract import Channel, Contents, Piece, Request
from streampac.sources.files.ephys.records import pulses
from streampac.sources.files.formats import files_in, natural_order, spikeglx_run
from streampac.sources.files.libraries import library
from streampac.sources.files.storage import Records, require
from streampac.stream import Marker

log = logging.getLogger(__name__)

_NEO = "neo.rawio.spikeglxrawio"
_TYPES = {"SY": "sync", "XD": "digital", "XA": "analog", "MA": "analog"}
_WORD_BITS = 16


def read_spikeglx(request: Request) -> Contents:
    if request.path.suffix == ".bin":
        require(request.path.with_suffix(".meta"))
    folders = [request.folder, *filter(Path.is_dir, request.folder.glob("*_imec*"))]
    paths = [path for folder in folders for path in files_in(folder, r".*\.meta")]
    files = [_File(p) for p in sorted(paths, key=natural_order) if spikeglx_run(p) == request.name]
    streams = [
        Stream(file.stream, partial(file.load, files), file.channels, file.fs_hz, files=[file.data])
        for file in files
    ]
    return read_lfp(request, streams)


class _File:
    def __init__(self, path: Path) -> None:
        self.data = path.with_suffix(".bin")
        self._path = path
        self._meta: dict[str, Any] = library(_NEO).read_meta_file(path)
        self.trigger, _, device = path.stem.removeprefix(spikeglx_run(path)).partition(".")
        self.stream = ("cat." if self.trigger == "_tcat" else "") + (device or path.stem)
        rates = (float(value) for key, value in self._meta.items() if key.endswith("SampRate"))
        self.fs_hz = next(rates, 0.0)
        self.start_s = int(self._meta.get("firstSample", 0)) / self.fs_hz
        names = [entry.partition(";")[0] for entry in self._meta.get("snsChanMap", ())]
        n_channels = int(self._meta["nSavedChans"])
        labels = names if len(names) == n_channels else [""] * n_channels
        self.channels = [Channel(label, _TYPES.get(label[:2], "")) for label in labels]

    def load(self, run: list["_File"]) -> Contents:
        """With the markers of all the run's devices."""
        records = self.records()
        markers = [m for other in run if other.trigger == self.trigger for m in other.markers()]
        gains, unit = self.scale()
        are_bits = [channel.type in ("sync", "digital") for channel in self.channels]
        units = ("" if is_bits else unit for is_bits in are_bits)
        channels = [replace(c, unit=unit) for c, unit in zip(self.channels, units, strict=True)]
        piece = Piece(records.count, records.scaled(np.where(are_bits, 1.0, gains)), self.start_s)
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
            about = library(_NEO).extract_stream_info(self._path, meta)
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
