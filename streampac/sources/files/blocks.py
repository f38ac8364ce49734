"""Trials and blocks: stored end to end, but not recorded so."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streampac.arrays import Floats
from streampac.sources.files.request import Contents, ReadSamples
from streampac.stream import Marker

UNKNOWN_GAP_S = 2.0
"""Too long to be taken for jitter, or for a hole that can be bridged."""


def end_to_end(readers: Sequence[ReadSamples], lengths: Sequence[int]) -> ReadSamples:
    """One reader for consecutive pieces, each of which counts its samples from 0."""
    edges = np.cumsum([0, *lengths]).tolist()

    def read(start: int, stop: int) -> Floats:
        first, last = np.searchsorted(edges, [start, stop - 1], side="right") - 1
        return np.hstack(
            [
                readers[n](max(start - edges[n], 0), min(stop - edges[n], lengths[n]))
                for n in range(first, last + 1)
                if lengths[n]
            ]
        )

    return read


def with_gaps(
    contents: Contents, starts: Sequence[int], word: str = "", gaps_s: Sequence[float] = ()
) -> Contents:
    """With a jump in time before each of these samples, of the given length if there is one.

    With a `word`, each piece begins with a marker such as `trial 1`.
    """
    gaps = dict(zip(starts, gaps_s or [UNKNOWN_GAP_S] * len(starts), strict=True))
    starts = sorted(start for start in gaps if 0 < start < contents.n_samples)
    if not starts:
        return contents
    spliced = contents.clock
    shifts_s = np.cumsum([0.0, *(gaps[start] for start in starts)])
    edges = np.array(starts)

    def times_s(start: int, stop: int) -> Floats:
        pieces = np.searchsorted(edges, np.arange(start, stop), side="right")
        return np.asarray(spliced.times_s(start, stop) + shifts_s[pieces])

    # An event may lie between two samples, as EEGLAB's boundaries do.
    edges_s = np.array([spliced.time_s(start) for start in starts]) - 0.75 / spliced.fs_hz

    def shifted(marker: Marker) -> Marker:
        last_s = marker.t + max(0, marker.duration_s - 1 / spliced.fs_hz)
        before_s, until_s = shifts_s[np.searchsorted(edges_s, [marker.t, last_s])].tolist()
        return Marker(marker.t + before_s, marker.text, marker.duration_s + until_s - before_s)

    clock = replace(spliced, times_s=times_s)
    if not gaps_s:
        clock = replace(clock, past_cuts=lambda marker: shifted(spliced.past_cuts(marker)))
    markers = [
        Marker(clock.time_s(start), f"{word} {number}")
        for number, start in enumerate([0, *starts] if word else [], 1)
    ]
    markers += map(shifted, contents.annotations)
    return replace(contents, clock=clock, annotations=markers)


def with_splices_opened(contents: Contents) -> Contents:
    """With a gap at each annotation by which EEGLAB, MNE and BrainVision mark a cut."""
    cuts_s = [
        marker.t
        for marker in contents.annotations
        if marker.text in ("boundary", "BAD boundary", "EDGE boundary")
        or marker.text.startswith("New Segment/")
    ]
    samples = range(contents.n_samples)
    slack_s = 0.25 / contents.clock.fs_hz
    return with_gaps(
        contents, [bisect_left(samples, t - slack_s, key=contents.clock.time_s) for t in cuts_s]
    )
