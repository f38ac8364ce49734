"""The samples of one hop."""

from dataclasses import dataclass, field

from streampac.arrays import Bools, Causes, Floats


@dataclass(frozen=True)
class Window:
    """A copy, which later chunks leave alone. Samples that were lost are there, as NaN."""

    seq: int
    t: float
    """Time of the last sample."""
    samples: Floats
    """Shape (channels, samples)."""
    left_out: Causes | None = None
    """What is known to spoil all channels: lost samples and blanked stimuli."""
    position: int = 0
    """How many samples came before it, lost ones too, since the buffer was last emptied."""
    holes: dict[int, Bools] = field(default_factory=dict)
    """Once it has been screened: all that is left out, for each row that has any."""
