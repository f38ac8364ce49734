"""What every source delivers, live or stored: a description, chunks of samples, and markers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from streampac.arrays import Floats

TIMING = np.dtype([("stamp_s", "<f8"), ("sd_s", "<f4"), ("n_lost", "<f4")])
"""What the timebase knows of a sample, besides its time.

stamp_s : the timestamp that the source gave it.
sd_s : the expected error of its time. Infinite if it may belong on either side of a gap.
n_lost : how many samples are missing just before it. Infinite after a jump of the clock.
"""
Timing: TypeAlias = NDArray[np.void]


@dataclass(frozen=True)
class StreamInfo:
    """A regularly sampled source."""

    name: str
    fs_hz: float
    labels: tuple[str, ...]
    """One unique label per row of a chunk."""
    auxiliary: frozenset[str] = frozenset()
    """Labels of triggers, accelerometers and the like, which are analysed only on request."""
    types: tuple[str, ...] = ()
    """Each row's declared type, such as `EEG` or `EOG`, or "". Empty if the source gives none."""
    units: tuple[str, ...] = ()
    """Each row's declared unit, likewise."""
    manufacturer: str = ""


@dataclass(frozen=True)
class Chunk:
    """Consecutive samples. A missing value is NaN; missing samples show in the timestamps."""

    samples: Floats
    """Shape (channels, n)."""
    times_s: Floats
    """Shape (n,). From a source, its timestamps, jitter and all. From the timebase, true times."""
    timing: Timing | None = None
    """Shape (n,), of `TIMING`. None until the chunk has been through the timebase."""

    def part(self, start: int, stop: int | None = None) -> "Chunk":
        timing = None if self.timing is None else self.timing[start:stop]
        return Chunk(self.samples[:, start:stop], self.times_s[start:stop], timing)


def joined(chunks: Sequence[Chunk]) -> Chunk:
    """One chunk from several that follow each other."""
    if len(chunks) == 1:
        return chunks[0]
    timings = [each.timing for each in chunks if each.timing is not None]
    return Chunk(
        np.concatenate([each.samples for each in chunks], axis=1),
        np.concatenate([each.times_s for each in chunks]),
        np.concatenate(timings, dtype=TIMING) if timings else None,
    )


@dataclass(frozen=True)
class Marker:
    """An annotation, on the same clock as the chunks."""

    t: float
    text: str
    duration_s: float = 0.0
