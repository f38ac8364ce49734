"""The samples of one hop."""

from dataclasses import dataclass

from streampac.arrays import Floats


@dataclass(frozen=True)
class Window:
    """A copy, which later chunks leave alone."""

    seq: int
    t: float
    """Time of the last sample."""
    samples: Floats
    """Shape (channels, samples)."""
    spans_gap: bool
