"""Electrophysiology formats, in which a recording is often many files and several streams.

`locate` finds the recording that a path belongs to. The format's module lists its tracks,
`tracks` chooses one stream's, and `joining` lays them end to end.

Neo reads the headers. Where its raw readers map and scan whole files, or fill gaps in, the
samples are read through `records` instead.
"""

import importlib

from streampac.sources.files.ephys.joining import join
from streampac.sources.files.ephys.locate import Location, locate
from streampac.sources.files.ephys.tracks import choose
from streampac.sources.files.request import Contents, Request

__all__ = ["locate", "read_ephys"]


def read_ephys(location: Location, request: Request) -> Contents:
    module = importlib.import_module(f"{__name__}.{location.format}")
    tracks = choose(module.find_tracks(location, request), request)
    return join(tracks, request, location.name or location.folder.name)
