"""The files of a run, and what their JSON holds. docs/recording.md describes them for users."""

from typing import Any, Literal, TypeAlias

import msgspec
import numpy as np

from streampac.messages import Command, Trigger, TriggerState

FORMAT = "streampac-run"
VERSION = 3
"""Versions 1 and 2 have no timing files, and their times are the stream's own timestamps. Version 1
has neither markers.jsonl nor triggers.jsonl."""
SAMPLE_TYPE = np.dtype("<f8")

HEADER = "run.json"
SEGMENTS = "segments.jsonl"
UPDATES = "updates.jsonl"
EVENTS = "events.jsonl"
COMMANDS = "commands.jsonl"
MARKERS = "markers.jsonl"
TRIGGERS = "triggers.jsonl"
BASELINE = "loaded-baseline.json"
SHAM = "sham.jsonl"

Cause: TypeAlias = Literal["connect", "stall", "loss"]


def samples_file(segment: int) -> str:
    return f"samples-{segment:03d}.f64"


def times_file(segment: int) -> str:
    return f"times-{segment:03d}.f64"


def timing_file(segment: int) -> str:
    """One record of `stream.TIMING` for each sample."""
    return f"timing-{segment:03d}.bin"


class Header(msgspec.Struct, frozen=True, kw_only=True):
    """Written once, before anything else."""

    format: str
    version: int
    streampac: str
    started: str
    """ISO 8601, with the time zone."""
    settings: dict[str, Any]


class SegmentHeader(msgspec.Struct, frozen=True, kw_only=True):
    """A stretch of samples that the pipeline took without interruption."""

    number: int = 0
    """From 1. It names the segment's two files."""
    cause: Cause
    """What came before it: the source was connected, it stalled, or the recorder lost samples."""
    stream: str
    fs_hz: float
    labels: tuple[str, ...]
    auxiliary: tuple[str, ...]
    feedback_channel: str | None
    types: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    manufacturer: str = ""
    unix_offset_s: float | None = None
    """Added to a sample's time, it gives the time on this computer's wall clock."""


class CommandTaken(Command, frozen=True, kw_only=True):
    """A command, and when it took effect."""

    seq: int
    """It came after every analysed hop below this one, and before all others."""


class TriggerStep(Trigger, frozen=True, kw_only=True):
    """A trigger has two: `decided`, and `sent` or `dropped`. They may come in either order."""

    state: TriggerState
    seq: int
    """The next hop. `[blank]` counts a trigger from that of its `decided` on."""


class MarkerTaken(msgspec.Struct, frozen=True, kw_only=True):
    """A marker, and when it arrived: `[blank]` counts it from hop `seq` on."""

    t: float
    text: str
    seq: int
