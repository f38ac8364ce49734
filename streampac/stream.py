"""What every source delivers, live or stored: a description, chunks of samples, and markers."""

from dataclasses import dataclass

from streampac.arrays import Floats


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
    """Shape (n,). As the source stamped them, jitter and all."""


@dataclass(frozen=True)
class Marker:
    """An annotation, on the same clock as the chunks."""

    t: float
    text: str
    duration_s: float = 0.0
