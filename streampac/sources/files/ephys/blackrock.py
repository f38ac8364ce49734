"""Blackrock: an .ns1 to .ns6 file for each rate, and events in a .nev."""

import logging
import re
from functools import partial
from pathlib import Path
from typing import Any

from streampac.errors import StreampacError
from streampac.sources.files.ephys.locate import Location, files_in
from streampac.sources.files.ephys.neo_raw import refusals, segment_events, segment_samples
from streampac.sources.files.ephys.tracks import Samples, Track
from streampac.sources.files.extras import library
from streampac.sources.files.request import Request
from streampac.stream import Marker

log = logging.getLogger(__name__)

_MAGIC = (b"NEURALSG", b"NEURALCD", b"BRSMPGRP")


def find_tracks(location: Location, request: Request) -> list[Track]:
    """Each file is opened alone, as Neo refuses a set whose files paused at different times."""
    tracks = []
    for path in files_in(location.folder, rf"{re.escape(location.name)}\.ns[1-6]"):
        _check(path)
        with refusals("Blackrock"):
            reader = _open(path)
        channels = reader.header["signal_channels"]
        labels = [str(name) for name in channels["name"]]
        types = ["analog" if label.startswith("ainp") else "" for label in labels]
        for segment in range(reader.segment_count(0) if labels else 0):
            load = partial(_load, reader, segment)
            fs_hz = float(channels["sampling_rate"][0])
            tracks.append(Track(path.suffix[1:], fs_hz, labels, types, load, [path]))
    return tracks


def _check(path: Path) -> None:
    with path.open("rb") as file:
        start = file.read(10)
    if not start.startswith(_MAGIC):
        raise ValueError(f"{path.name} has no Blackrock header")
    version = tuple(start[8:])
    if not start.startswith(_MAGIC[0]) and version not in ((2, 2), (2, 3), (3, 0)):
        raise StreampacError(
            f"Version {'.'.join(map(str, version))} of Blackrock's format is not supported, "
            "only 2.1 to 3.0. Export its signals as NWB or MATLAB."
        )
    if not path.suffix.islower():
        raise StreampacError(f"Neo needs the extension of {path.name} in lower case. Rename it.")


def _open(path: Path) -> Any:
    def parsed(*, load_nev: bool) -> Any:
        reader = library("neo.rawio").BlackrockRawIO(
            str(path), nsx_to_load=int(path.suffix[-1]), load_nev=load_nev, gap_tolerance_ms=0
        )
        reader.parse_header()
        return reader

    if path.with_suffix(".nev").exists():
        try:
            return parsed(load_nev=True)
        except Exception as error:  # The signals are of use without the events.
            log.warning("%s is read without the events in its .nev: %s", path.name, error)
    return parsed(load_nev=False)


def _load(reader: Any, segment: int) -> Samples:
    """Digital and serial inputs give their value, unless that is 0. Comments give their text."""
    markers = [Marker(t_s, text) for _, t_s, text in segment_events(reader, segment) if text != "0"]
    return segment_samples(reader, segment, [0], markers)
