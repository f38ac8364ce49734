"""SpikeGLX: a .bin and a .meta for each stream and trigger of a gate."""

import logging
import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from streampac.errors import StreampacError
from streampac.sources.files.ephys.locate import Location, files_in, natural_order, spikeglx_run
from streampac.sources.files.ephys.records import Records, pulses, require
from streampac.sources.files.ephys.tracks import Samples, Track
from streampac.sources.files.extras import library
from streampac.sources.files.request import Request
from streampac.stream import Marker

log = logging.getLogger(__name__)

_NEO = "neo.rawio.spikeglxrawio"
_TYPES = {"SY": "sync", "XD": "digital", "XA": "analog", "MA": "analog"}
_WORD_BITS = 16


def find_tracks(location: Location, request: Request) -> list[Track]:
    if request.path.suffix == ".bin":
        require(request.path.with_suffix(".meta"))
    folders = [location.folder, *filter(Path.is_dir, location.folder.glob("*_imec*"))]
    paths = [path for folder in folders for path in files_in(folder, r".*\.meta")]
    files = [_File(p) for p in sorted(paths, key=natural_order) if spikeglx_run(p) == location.name]
    return [
        Track(
            file.stream,
            file.fs_hz,
            file.labels,
            [_TYPES.get(label[:2], "") for label in file.labels],
            partial(_load, file, files),
            [file.data] if file.data.exists() else [],
            priority=file.data.exists(),
        )
        for file in files
    ]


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
        self.labels = names if len(names) == n_channels else [""] * n_channels

    def records(self) -> Records:
        if not self.data.exists() and self.data.with_suffix(".cbin").exists():
            raise StreampacError(
                "Compressed SpikeGLX files (.cbin) are not supported. Unpack it with mtsdecomp."
            )
        return Records.interleaved(self.data, len(self.labels))

    def gains(self) -> Any:
        """Coupling does not depend on the scale, so an unknown probe is still read."""
        # Neo tells the stream by the name that the file was recorded under, and takes no spaces.
        meta = self._meta | {"fileName": re.sub(r"\s", "_", self._meta.get("fileName", ""))}
        try:
            gains = library(_NEO).extract_stream_info(self._path, meta)["channel_gains"]
        except (ValueError, LookupError) as error:
            log.info("%s: the gain is unknown (%s), so values are counts.", self.data.name, error)
            gains = 1.0
        return np.where([label[:2] in ("SY", "XD") for label in self.labels], 1.0, gains)

    def markers(self) -> list[Marker]:
        """Rising lines of the digital words, as `XD0`, `XD1`, ..."""
        markers = []
        columns = [column for column, label in enumerate(self.labels) if label.startswith("XD")]
        for word, column in enumerate(columns if self.data.exists() else ()):
            names = {bit: f"XD{word * _WORD_BITS + bit}" for bit in range(_WORD_BITS)}
            words = (piece[:, column] for piece in self.records().pieces())
            markers += pulses(words, names, {0: self.start_s}, self.fs_hz)
        return markers


def _load(file: _File, files: list[_File]) -> Samples:
    records = file.records()
    markers = [m for other in files if other.trigger == file.trigger for m in other.markers()]
    return Samples(records.count, records.scaled(file.gains()), {0: file.start_s}, markers)
