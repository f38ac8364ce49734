"""A stream's tracks end to end, on one clock that keeps the gaps."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streampac.arrays import Floats
from streampac.sources.channels import unique_labels
from streampac.sources.files.clock import Clock, steady_clock
from streampac.sources.files.ephys.tracks import Samples, Track
from streampac.sources.files.request import Contents, Request
from streampac.stream import Marker

_RESTART_GAP_S = 1.0
"""Stands for a pause of unknown length, where the device's clock started again."""
_JITTER_S = 0.005
"""Within a track, a smaller step back is not a new start."""


def join(tracks: Sequence[Track], request: Request, name: str) -> Contents:
    """A channel that a track lacks is missing for as long as that track lasts."""
    types = {
        label: kind
        for track in tracks
        for label, kind in zip(unique_labels(track.labels), track.types, strict=True)
    }
    request.check_channel_count(len(types))
    row_of = {label: row for row, label in enumerate(types)}
    parts = [
        (samples, [row_of[label] for label in unique_labels(track.labels)])
        for track in tracks
        if (samples := track.load()).count
    ]
    stated_hz = (parts[0][0].fs_hz if parts else None) or tracks[0].fs_hz
    steady = steady_clock(stated_hz, request.fs_hz)
    clock, markers = _timeline([samples for samples, _ in parts], stated_hz, steady)

    def read(start: int, stop: int) -> Floats:
        block = np.full((len(types), stop - start), np.nan)
        first = 0
        for samples, rows in parts:
            low, high = max(start, first), min(stop, first + samples.count)
            if low < high:
                block[rows, low - start : high - start] = samples.read(low - first, high - first)
            first += samples.count
        return block

    return Contents(
        list(types),
        sum(samples.count for samples, _ in parts),
        read,
        clock,
        types=list(types.values()),
        bad={label for track in tracks for label in track.bad},
        annotations=[steady.placed(marker) for marker in markers if marker.text],
        name=name,
    )


def _timeline(
    parts: Sequence[Samples], stated_hz: float, steady: Clock
) -> tuple[Clock, list[Marker]]:
    """Gaps are whole samples long, so that even one lost sample is told from jitter."""
    firsts: list[int] = []
    lost: list[int] = []
    markers: list[Marker] = []
    n_before, shift_s = 0, -parts[0].starts_s[0] if parts else 0.0
    for part in parts:
        for sample, start_s in part.starts_s.items():
            late = round((start_s + shift_s) * stated_hz) - (n_before + sample)
            jitter = _JITTER_S * stated_hz if sample else 1
            if lost and late < lost[-1] - jitter:
                late = lost[-1] + round(_RESTART_GAP_S * stated_hz)
                shift_s = (n_before + sample + late) / stated_hz - start_s
            if sample == 0:
                markers += [replace(marker, t=marker.t + shift_s) for marker in part.markers]
            firsts.append(n_before + sample)
            lost.append(max(late, lost[-1]) if lost else late)
        n_before += part.count
    first_samples, lost_samples = np.array(firsts), np.array(lost)

    def times_s(start: int, stop: int) -> Floats:
        if stamps_s := parts[0].stamps_s:
            return (stamps_s(start, stop) + shift_s) * steady.stretch
        index = np.arange(start, stop)
        stretch = np.searchsorted(first_samples, index, side="right") - 1
        return np.asarray((index + lost_samples[stretch]) / steady.fs_hz)

    return Clock(steady.fs_hz, times_s, steady.stretch), markers
