"""An open file, whatever its format."""

import logging
import math
from bisect import bisect, insort
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import attrgetter
from typing import Self

from streampac.errors import StreampacError
from streampac.sources.channels import TriggerChannels
from streampac.stream import Chunk, Marker, StreamInfo

log = logging.getLogger(__name__)

BLOCK_VALUES = 2**18
"""How much is read at a time, over all channels."""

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
    trigger_rows: Sequence[int] = ()
    """The trigger channels whose codes are not yet among the annotations."""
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
        return tuple(sorted([*self.annotations, *self._triggers()], key=_time))

    def _triggers(self) -> list[Marker]:
        if not self.trigger_rows:
            return []
        channels = TriggerChannels(self.info)
        found: dict[int, list[Marker]] = {row: [] for row in channels.rows}
        for chunk in self.chunks(max(1, BLOCK_VALUES // len(self.info.labels))):
            for row, markers in channels.markers_by_row(chunk).items():
                found[row] += markers
        return [marker for row in channels.rows for marker in found[row]]

    def time_s(self, sample: int) -> float:
        return float(self.read(sample, sample + 1).times_s[0])

    def with_events(self, events: Sequence[Marker]) -> "Recording":
        """With further markers. One that it has already, to within a sample, is not repeated."""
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
        for event in events:
            slack_s = 1.01 / self.info.fs_hz
            near = range(*(bisect(markers, event.t + by, key=_time) for by in (-slack_s, slack_s)))
            # MNE gives a BrainVision comment its type as well.
            texts = (event.text, f"Comment/{event.text}")
            same = next((place for place in near if markers[place].text in texts), None)
            if same is None:
                insort(markers, event, key=_time)
            elif event.duration_s > markers[same].duration_s:
                markers[same] = replace(markers[same], duration_s=event.duration_s)
        return replace(self, annotations=markers, trigger_rows=())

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
            trigger_rows=(),
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.resources.close()
