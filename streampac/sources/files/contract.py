"""The contract of every format's reader: a function that takes a `Request` and gives `Contents`.

A reader only says what the file holds, in the file's own times. Choosing among streams is in
`choosing`. Placing gaps, applying `--fs` and telling signals from sensors is in `recording`.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from pathlib import Path
from typing import TypeAlias

from streampac import limits
from streampac.arrays import Floats
from streampac.errors import StreampacError
from streampac.sources.channels import Role, role, type_of_unit
from streampac.stream import Marker

Read: TypeAlias = Callable[[int, int], Floats]
"""Gives the values from sample `start` up to `stop`, with time as the last axis."""

UNKNOWN_GAP_S = 2.0
"""Stands for a pause of unknown length. It is too long to be taken for jitter or to be bridged."""
RESTART_GAP_S = 1.0
"""Stands for the pause where a device's clock started again."""
_JITTER_S = 0.005
"""Within one file, a smaller step back in time is not a new start."""


@dataclass(frozen=True)
class Request:
    """A file to open, and the user's choices."""

    path: Path
    fs_hz: float | None = None
    select: str | None = None
    channels: tuple[str, ...] = ()
    resources: ExitStack = field(default_factory=ExitStack)
    """Closed with the recording, or as soon as opening it fails."""
    folder: Path = Path()
    """Where an acquisition system's recording lies. `path` may be any of its files or folders."""
    name: str = ""
    """What the names of that recording's files share, where a folder can hold several."""

    def check_channel_count(self, n_channels: int) -> None:
        """Refuse too many channels, unless some of them are being chosen."""
        limits.check_size(len(self.channels) or n_channels, 1.0, limits.MIN_WINDOW_S)


@dataclass(frozen=True)
class Channel:
    """What a file says of a channel. Each text is empty where it says nothing."""

    label: str = ""
    type: str = ""
    unit: str = ""
    """That of the values that the reader gives."""
    is_bad: bool = False

    @property
    def kind(self) -> str:
        """The declared type, or else the one that the unit implies."""
        return self.type or type_of_unit(self.unit)

    @property
    def role(self) -> Role:
        return role(self.label, self.kind)


@dataclass(frozen=True)
class Piece:
    """Consecutive samples, which are read on demand with shape (channels, n)."""

    n_samples: int
    read: Read
    start_s: float = 0.0
    """On the file's clock. Pieces never overlap, so those without times follow each other."""
    rows: Sequence[int] | None = None
    """The channels that it holds, unless it holds all."""

    def part(self, first: int, last: int, start_s: float) -> "Piece":
        """Its samples from `first` up to `last`, as a piece that begins at `start_s`."""
        return Piece(last - first, lambda a, b: self.read(first + a, first + b), start_s, self.rows)

    def scaled(self, gain: float | Floats, offset: float | Floats = 0.0) -> "Piece":
        """With its values multiplied by `gain`, and `offset` added. Arrays have a row a channel."""
        return replace(self, read=lambda start, stop: self.read(start, stop) * gain + offset)

    def split(self, starts_s: Mapping[int, float], fs_hz: float) -> "list[Piece]":
        """Its parts, where samples are stored end to end though they were recorded with pauses.

        `starts_s` gives the time of sample 0, and of each sample that follows a pause.
        """
        pieces = []
        shift_s, end_s = 0.0, -math.inf
        for first, last in pairwise([*sorted(starts_s), self.n_samples]):
            if starts_s[first] + shift_s < end_s - _JITTER_S:
                shift_s = end_s + RESTART_GAP_S - starts_s[first]
            pieces.append(self.part(first, last, max(starts_s[first] + shift_s, end_s)))
            end_s = pieces[-1].start_s + (last - first) / fs_hz
        return pieces


@dataclass(frozen=True)
class Contents:
    """The signals of one rate that a file holds."""

    channels: Sequence[Channel]
    fs_hz: float | None
    """The file's own rate, whatever `--fs` says. None if it gives none."""
    pieces: Sequence[Piece]
    markers: Sequence[Marker] = ()
    """On the file's clock."""
    stamps_s: Read | None = None
    """Each sample's time on the file's clock, where the file has one for each."""
    cuts: Mapping[int, float] = field(default_factory=dict)
    """The samples before which time passed that the file's clock leaves out, and how much."""
    stretch_name: str = ""
    """`trial` or `block`, to begin each stretch between gaps with a marker such as `trial 1`."""
    may_hide_sensors: bool = False
    """Whether counters, flags and sensors may be among the channels without a label to say so."""
    name: str = ""
    """The stream's own name, where it has one."""
    manufacturer: str = ""

    @property
    def has_samples(self) -> bool:
        return bool(self.channels) and any(piece.n_samples for piece in self.pieces)


def own_rate_hz(stated_hz: float | None, override_hz: float | None) -> float:
    """The rate that the file's times go by: the stated one, or failing that the user's."""
    if stated_hz and 0 < stated_hz < math.inf:
        return float(stated_hz)
    if override_hz:
        return override_hz
    if stated_hz is None:
        raise StreampacError("It does not give its sampling rate. Add --fs HZ.")
    raise StreampacError(f"Its sampling rate is given as {stated_hz:g} Hz. Add --fs HZ.")


def cuts_at(samples: Iterable[int]) -> dict[int, float]:
    """`Contents.cuts` of unknown length."""
    return dict.fromkeys(samples, UNKNOWN_GAP_S)


def marked_cuts(markers: Iterable[Marker], fs_hz: float) -> dict[int, float]:
    """`Contents.cuts` at the annotations by which EEGLAB, MNE and BrainVision mark a splice."""
    return cuts_at(
        math.ceil(marker.t * fs_hz - 0.25)
        for marker in markers
        if marker.text in ("boundary", "BAD boundary", "EDGE boundary")
        or marker.text.startswith("New Segment/")
    )


def trials(channels: Sequence[Channel], fs_hz: float | None, pieces: Sequence[Piece]) -> Contents:
    """Contents with a cut after each piece. Markers count time as if there were no cuts."""
    ends = accumulate(piece.n_samples for piece in pieces)
    return Contents(channels, fs_hz, pieces, cuts=cuts_at(ends), stretch_name="trial")
