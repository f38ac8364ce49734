"""An open file, whatever its format, and how it is put together from what its reader found.

A reader's pieces are joined end to end in time, and side by side by channel. Samples are numbered
without their gaps, which show as jumps in the times. A channel that lacks samples where another
has them is NaN there.
"""

import logging
import math
from bisect import bisect, insort
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from operator import attrgetter
from pathlib import Path
from typing import Self

import numpy as np

from streampac import limits
from streampac.arrays import Floats
from streampac.errors import StreampacError, listing
from streampac.sources.channels import (
    MOST_CHANNELS_TO_INFER,
    Interpolation,
    TriggerChannels,
    describe,
    infer_types,
)
from streampac.sources.files.contract import Contents, Piece, Request, own_rate_hz
from streampac.sources.files.libraries import prints_to_stderr, reading
from streampac.sources.files.timestamps import with_counter, with_stamps
from streampac.stream import Chunk, Marker, StreamInfo
from streampac.timebase.counters import sample_steps

log = logging.getLogger(__name__)

BLOCK_VALUES = 2**18
"""How much is read at a time, over all channels."""
_RAGGED_SAMPLES = 2
"""Channels that a converter samples in turn end this far apart."""
_COUNTS_AT_A_TIME = 2**12
_MOSTLY_MISSING = 0.75

_time = attrgetter("t")


@dataclass(frozen=True)
class Recording:
    """Samples that are read in pieces. Use it as a context manager, which closes the file.

    Times are seconds into the file, with gaps kept; a recorded run keeps its LSL times.
    """

    info: StreamInfo
    n_samples: int
    read: Callable[[int, int], Chunk]
    """The samples from `start` up to `stop`, where 0 <= start < stop <= n_samples."""
    annotations: Sequence[Marker] = ()
    has_unread_triggers: bool = False
    """Whether it has trigger channels whose codes are not yet among the annotations."""
    resources: ExitStack = field(default_factory=ExitStack)
    """What `read` needs open."""

    def chunks(self, max_samples: int) -> Iterator[Chunk]:
        """All samples in order, from the start on every call."""
        chunks_per_block = max(1, BLOCK_VALUES // (len(self.info.labels) * max_samples))
        block_samples = chunks_per_block * max_samples
        for start in range(0, self.n_samples, block_samples):
            block = self.read(start, min(start + block_samples, self.n_samples))
            for offset in range(0, len(block.times_s), max_samples):
                yield block.part(offset, offset + max_samples)

    @cached_property
    def markers(self) -> tuple[Marker, ...]:
        """Annotations and the codes on trigger channels, in order of time."""
        triggers = self._triggers() if self.has_unread_triggers else []
        return tuple(sorted([*self.annotations, *triggers], key=_time))

    def _triggers(self) -> list[Marker]:
        """Without those of a channel that turns out to carry a signal."""
        channels = TriggerChannels(self.info)
        found: dict[int, list[Marker]] = {row: [] for row in channels.rows}
        for chunk in self.chunks(max(1, BLOCK_VALUES // len(self.info.labels))):
            for row, markers in channels.markers_by_row(chunk).items():
                found[row] += markers
        return [marker for row in channels.rows for marker in found[row]]

    def time_s(self, sample: int) -> float:
        return float(self.read(sample, sample + 1).times_s[0])

    def with_events(self, events: Sequence[Marker]) -> "Recording":
        """A copy with further markers. One that it has already, to within a sample, is left out."""
        if not events:
            return self
        end_s = self.time_s(self.n_samples - 1)
        if (n_late := sum(event.t > end_s for event in events)) > len(events) / 2:
            log.warning(
                "%d of the %d events lie after the recording's end, at %g s. Their onsets must be "
                "in seconds from its first sample.",
                *(n_late, len(events), end_s),
            )
        markers = list(self.markers)
        slack_s = 1.01 / self.info.fs_hz
        for event in events:
            near = range(*(bisect(markers, event.t + by, key=_time) for by in (-slack_s, slack_s)))
            # MNE gives a BrainVision comment its type as well.
            texts = (event.text, f"Comment/{event.text}")
            same = next((place for place in near if markers[place].text in texts), None)
            if same is None:
                insort(markers, event, key=_time)
            elif event.duration_s > markers[same].duration_s:
                markers[same] = replace(markers[same], duration_s=event.duration_s)
        return replace(self, annotations=markers, has_unread_triggers=False)

    def excerpt(self, start_s: float | None, stop_s: float | None) -> "Recording":
        """The part between these seconds from the first sample, whose times stay as they were.

        It keeps the markers that begin in it or last into it.
        """
        if not start_s and stop_s is None:
            return self
        start_s = start_s or 0
        if stop_s is not None and stop_s <= start_s:
            raise StreampacError(
                f"--stop is {stop_s:g}, which is not after --start, {start_s:g}. "
                "Both count seconds from the file's first sample."
            )
        origin_s, slack_s = self.time_s(0), 0.01 / self.info.fs_hz
        begin_s = origin_s + start_s - slack_s
        end_s = math.inf if stop_s is None else origin_s + stop_s - slack_s
        first, last = (bisect(range(self.n_samples), t, key=self.time_s) for t in (begin_s, end_s))
        if first >= last:
            raise StreampacError(
                f"{self.info.name} has no samples from {start_s:g} s "
                f"{'on' if stop_s is None else f'to {stop_s:g} s'}. It lasts "
                f"{self.time_s(self.n_samples - 1) - origin_s + 1 / self.info.fs_hz:g} s. "
                "Check --start and --stop."
            )
        return replace(
            self,
            n_samples=last - first,
            read=lambda start, stop: self.read(first + start, first + stop),
            annotations=[
                marker
                for marker in self.markers
                if marker.t < end_s
                and (marker.t >= begin_s or marker.t + marker.duration_s > begin_s + 2 * slack_s)
            ],
            has_unread_triggers=False,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.resources.close()


def join(request: Request, contents: Contents, events: Sequence[Marker] = ()) -> Recording:
    """Make a recording of what a reader found.

    `events` are further markers, in seconds from the first sample on the file's clock.
    """
    path = request.path
    with reading(path):
        if not contents.has_samples:
            raise StreampacError("It holds no samples. Check the recording, or export it again.")
        request.check_channel_count(sum(each.role != "trigger" for each in contents.channels))
        own_hz = own_rate_hz(contents.fs_hz, request.fs_hz)
        limits.check_size(1, request.fs_hz or own_hz, limits.MIN_WINDOW_S)
        samples = _Samples(contents.pieces, len(contents.channels), own_hz)
        if contents.may_hide_sensors:
            if 1 < len(contents.channels) <= MOST_CHANNELS_TO_INFER:
                contents = _with_inferred_types(path, contents, samples)
            contents = _timed_by_counter(contents, samples, own_hz)
        times = _Times(contents, samples, request.fs_hz)
        info = _stream_info(contents, path, times.fs_hz)
        _warn_of_missing_channels(request, info, samples)
    interpolation = Interpolation(info)

    def read(start: int, stop: int) -> Chunk:
        with prints_to_stderr, reading(path):
            values, times_s = samples.read(start, stop), times.read(start, stop)
        values[np.isinf(values)] = np.nan
        return Chunk(interpolation.removed(values), times_s)

    markers = times.stretch_markers(contents.stretch_name)
    markers += [times.placed(marker) for marker in contents.markers if marker.text]
    recording = Recording(info, samples.count, read, markers, bool(TriggerChannels(info).rows))
    return recording.with_events([times.placed(replace(e, t=e.t + times.origin_s)) for e in events])


class _Samples:
    """Where each piece lies among the numbered samples."""

    def __init__(self, pieces: Sequence[Piece], n_channels: int, fs_hz: float) -> None:
        self._n_channels = n_channels
        self._pieces = sorted((p for p in pieces if p.n_samples), key=lambda piece: piece.start_s)
        self._firsts, self._ends = np.zeros((2, len(self._pieces)), int)
        self.count = 0
        self.starts_s: dict[int, float] = {}
        """The first sample of each stretch in which any channel has samples, with its time."""
        place = 0
        while place < len(self._pieces):
            place = self._add_stretch(place, fs_hz)

    def _add_stretch(self, first_place: int, fs_hz: float) -> int:
        """Lay out pieces until one begins after a gap, and return that one's place."""
        self.starts_s[self.count] = start_s = self._pieces[first_place].start_s
        ends = np.zeros(self._n_channels, int)
        place = first_place
        while place < len(self._pieces):
            piece = self._pieces[place]
            offset = (piece.start_s - start_s) * fs_hz
            if offset > ends.max() + 0.5:
                break
            rows = slice(None) if piece.rows is None else list(piece.rows)
            # Rounding down keeps channels together that are sampled in turn, within one period.
            first = max(math.floor(offset + 0.01), int(ends[rows].max()))
            ends[rows] = first + piece.n_samples
            self._firsts[place] = self.count + first
            self._ends[place] = self.count + first + piece.n_samples
            place += 1
        self.count += int(ends[(ends > 0) & (ends >= ends.max() - _RAGGED_SAMPLES)].min())
        self._ends[first_place:place] = np.minimum(self._ends[first_place:place], self.count)
        return place

    def read(self, start: int, stop: int) -> Floats:
        samples = np.full((self._n_channels, stop - start), np.nan)
        lows, highs = np.maximum(self._firsts, start), np.minimum(self._ends, stop)
        for place in np.flatnonzero(lows < highs).tolist():
            piece, first = self._pieces[place], int(self._firsts[place])
            low, high = int(lows[place]), int(highs[place])
            rows = slice(None) if piece.rows is None else list(piece.rows)
            samples[rows, low - start : high - start] = piece.read(low - first, high - first)
        return samples

    def excerpts(self, n_stretches: int, length: int) -> Floats:
        """A few short stretches from all over the file, end to end."""
        starts = range(0, self.count, max(length, -(-self.count // n_stretches)))
        return np.hstack([self.read(start, min(start + length, self.count)) for start in starts])


class _Times:
    """Turns the file's clock into seconds from the first sample, with every gap and cut in it."""

    def __init__(self, contents: Contents, samples: _Samples, override_hz: float | None) -> None:
        own_hz = own_rate_hz(contents.fs_hz, override_hz)
        self.fs_hz = override_hz or own_hz
        self._scale = own_hz / self.fs_hz
        self._stamps_s = contents.stamps_s
        self.origin_s = float(self._stamps_s(0, 1)[0]) if self._stamps_s else samples.starts_s[0]
        self._firsts = np.array(list(samples.starts_s))
        # Gaps are whole samples long, so that even one lost sample is told from jitter.
        places = np.rint((np.array(list(samples.starts_s.values())) - self.origin_s) * own_hz)
        self._n_lost = np.maximum.accumulate(places - self._firsts)
        self._cuts = np.array(sorted(cut for cut in contents.cuts if 0 < cut < samples.count), int)
        self._shifts_s = np.cumsum([0.0, *(contents.cuts[cut] for cut in self._cuts)])
        # A marker just before a cut goes with it, as EEGLAB's boundaries lie between two samples.
        after_cuts_s = np.array([self._uncut_s(cut, cut + 1)[0] for cut in self._cuts])
        self._cuts_s = after_cuts_s - 0.75 / self.fs_hz

    def read(self, start: int, stop: int) -> Floats:
        n_cuts = np.searchsorted(self._cuts, np.arange(start, stop), side="right")
        return np.asarray(self._uncut_s(start, stop) + self._shifts_s[n_cuts])

    def placed(self, marker: Marker) -> Marker:
        """A marker from the file's clock. One that lasts across a cut grows by that cut."""
        t, duration_s = (marker.t - self.origin_s) * self._scale, marker.duration_s * self._scale
        last_s = t + max(0, duration_s - 1 / self.fs_hz)
        before_s, until_s = self._shifts_s[np.searchsorted(self._cuts_s, [t, last_s])]
        return Marker(float(t + before_s), marker.text, float(duration_s + (until_s - before_s)))

    def stretch_markers(self, name: str) -> list[Marker]:
        firsts = sorted({*self._firsts.tolist(), *self._cuts.tolist()})
        return [
            Marker(float(self.read(first, first + 1)[0]), f"{name} {number}")
            for number, first in enumerate(firsts if name and len(firsts) > 1 else [], 1)
        ]

    def _uncut_s(self, start: int, stop: int) -> Floats:
        if self._stamps_s:
            return (self._stamps_s(start, stop) - self.origin_s) * self._scale
        numbers = np.arange(start, stop)
        stretches = np.searchsorted(self._firsts, numbers, side="right") - 1
        return np.asarray((numbers + self._n_lost[stretches]) / self.fs_hz)


def _stream_info(contents: Contents, path: Path, fs_hz: float) -> StreamInfo:
    channels = contents.channels
    labels, kinds = [each.label for each in channels], [each.kind for each in channels]
    units = [each.unit for each in channels]
    info = describe(contents.name or path.stem, float(fs_hz), labels, kinds, units)
    bad = {label for label, channel in zip(info.labels, channels, strict=True) if channel.is_bad}
    return replace(info, auxiliary=info.auxiliary | bad, manufacturer=contents.manufacturer)


def _with_inferred_types(path: Path, contents: Contents, samples: _Samples) -> Contents:
    """Channels whose labels say nothing are judged by their values."""
    channels = contents.channels
    labels, kinds = [each.label for each in channels], [each.kind for each in channels]
    kinds = infer_types(path.name, labels, kinds, samples.excerpts(4, 256))
    typed = [replace(each, type=kind) for each, kind in zip(channels, kinds, strict=True)]
    return replace(contents, channels=typed)


def _timed_by_counter(contents: Contents, samples: _Samples, fs_hz: float) -> Contents:
    """With a gap wherever a counter among the channels skips. Markers stay with their samples."""
    row = next((row for row, each in enumerate(contents.channels) if each.role == "index"), None)
    if row is None or any(0 < cut < samples.count for cut in contents.cuts):
        return contents
    edges = [*range(0, samples.count, _COUNTS_AT_A_TIME), samples.count]
    counts = np.concatenate([samples.read(*span)[row].copy() for span in pairwise(edges)])
    if (steps := sample_steps(counts)) is None or steps.max() == 1:
        return contents
    steady_s = np.arange(samples.count) / fs_hz
    before_s = contents.stamps_s(0, samples.count) if contents.stamps_s else steady_s
    contents = replace(contents, fs_hz=fs_hz)
    if np.allclose(np.diff(before_s), 1 / fs_hz):
        contents = with_counter(contents, counts, None)
    else:
        contents = with_stamps(contents, before_s, "seconds", None, counts)
    after_s = contents.stamps_s(0, samples.count) if contents.stamps_s else steady_s
    before_s = np.maximum.accumulate(before_s)
    shifts_s = np.interp([marker.t for marker in contents.markers], before_s, after_s - before_s)
    moved = zip(contents.markers, shifts_s.tolist(), strict=True)
    return replace(contents, markers=[replace(each, t=each.t + by_s) for each, by_s in moved])


def _warn_of_missing_channels(request: Request, info: StreamInfo, samples: _Samples) -> None:
    """Without this, a channel whose file was cut short would only show as a run of gaps."""
    shares = np.isnan(samples.excerpts(24, 8)).mean(axis=1)
    wanted = set(request.channels) or set(info.labels) - info.auxiliary
    missing = zip(info.labels, shares >= _MOSTLY_MISSING, strict=True)
    if labels := [label for label, is_missing in missing if is_missing and label in wanted]:
        log.warning(
            "%s: these channels are missing for most of the recording, so they will give few "
            "results or none: %s. Check that its files are complete.",
            *(request.path.name, listing(labels)),
        )
