"""A run's samples on the even grids that BIDS needs, and its events as rows beside them."""

import heapq
import logging
import math
import re
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cached_property
from itertools import chain, pairwise

import numpy as np

from streampac.arrays import Floats
from streampac.messages import Trigger
from streampac.sources.files.timestamps import measure_rate
from streampac.stored.runs import Run, Segment
from streampac.stream import Chunk, StreamInfo
from streampac.text import printable
from streampac.timebase.sample_times import Timebase

log = logging.getLogger(__name__)

_LONGEST_FILLED_S = 60.0
_LARGEST_STEP_BACK_S = 0.1
_LONGEST_PAUSE_S = 86_400.0
"""A longer one is a jump of the stream's clock."""
_PIECE_VALUES = 2**20
_ANCHORS_HZ = 250

_NOT_RECORDED = "BAD_ACQ_SKIP"
DESCRIPTIONS = {
    "kind": "marker, reward, trigger, gap, note, state, warning, or the operator's command.",
    "lsl_time": "Seconds on the recording machine's LSL clock, not rounded to a sample.",
    "phase_deg": "The slow phase that a trigger aimed at, in degrees; 0 is the peak.",
    "sd_deg": "The expected circular deviation from that phase, in degrees.",
    "landed_deg": "The phase at which the trigger landed, in degrees.",
    "echo_t": "When the stimulus showed in the signal, on the clock of lsl_time.",
}
_TRIGGER_COLUMNS = ("phase_deg", "sd_deg", "landed_deg", "echo_t")
_TIME_LOCKED = ("marker", "trigger", "reward")
_ENDS_A_REWARD = ("pause", "restart_baseline")
_RISKY_STARTS = ("=", "+", "-", "@", '"')
_NUMBER = re.compile(r"[-+]\d+\.?\d*")
_OWN_CODES = 2**24
"""A trigger line's codes lie below this."""


@dataclass(frozen=True)
class Stretch:
    """Samples of a segment, from `start` up to `stop`, that fit in memory and hold no gap."""

    segment: Segment
    start: int
    stop: int
    position: int
    """Where its first sample lies in its take."""
    anchors: tuple[Floats, Floats]
    """The times of the first, the last and some between, and their positions in the take."""

    @property
    def end(self) -> int:
        return self.position + self.stop - self.start

    @property
    def last_s(self) -> float:
        return float(self.anchors[0][-1])


@dataclass
class Take:
    """One run of BIDS: stretches of one rate and one set of channels, with only short gaps."""

    info: StreamInfo
    stretches: list[Stretch] = field(default_factory=list)
    events: list["Row"] = field(default_factory=list)
    start: datetime | None = None
    """When it began, if that is known."""

    @property
    def n_samples(self) -> int:
        return self.stretches[-1].end if self.stretches else 0

    @cached_property
    def anchors(self) -> tuple[Floats, Floats]:
        """Times that never step back, and their positions. Events are placed between them."""
        times_s, positions = np.hstack([stretch.anchors for stretch in self.stretches])
        return np.fmax.accumulate(times_s), positions

    def add(self, segment: Segment, start: int, times_s: Floats, n_lost: int) -> None:
        position, n = self.n_samples + n_lost, times_s.size
        kept = np.append(np.arange(0, n, max(1, int(self.info.fs_hz / _ANCHORS_HZ))), n - 1)
        anchors = times_s[kept], kept + float(position)
        self.stretches.append(Stretch(segment, start, start + n, position, anchors))


def find_takes(run: Run) -> list[Take]:
    """Another rate, other channels, a long gap or a clock that jumps back begins a new take."""
    takes: list[Take] = []
    for segment in run.segments:
        info, start = segment.info, 0
        for times_s, n_lost in _unbroken(segment):
            if takes and (start == 0 or math.isinf(n_lost)):
                n_lost = (times_s[0] - takes[-1].stretches[-1].last_s) * info.fs_hz - 1
            is_short = -_LARGEST_STEP_BACK_S <= n_lost / info.fs_hz <= _LONGEST_FILLED_S
            if not (takes and takes[-1].info == info and is_short):
                takes.append(Take(info))
                n_lost = 0
            takes[-1].add(segment, start, times_s, max(0, round(n_lost)))
            start += times_s.size
    _set_starts(run, takes)
    _place_events(run, takes)
    return takes


def _set_starts(run: Run, takes: Sequence[Take]) -> None:
    """Before version 3 a run's start stands for its first sample, until the clock jumps."""
    firsts_s = [float(take.anchors[0][0]) for take in takes]
    assumed_s: float | None = datetime.fromisoformat(run.header.started).timestamp() - firsts_s[0]
    last_s = firsts_s[0]
    for take, first_s in zip(takes, firsts_s, strict=True):
        if not -_LARGEST_STEP_BACK_S <= first_s - last_s <= _LONGEST_PAUSE_S:
            assumed_s = None
        last_s = take.stretches[-1].last_s
        offset_s = take.stretches[0].segment.unix_offset_s or assumed_s
        if offset_s is not None:
            take.start = datetime.fromtimestamp(first_s + offset_s, UTC)


def _unbroken(segment: Segment) -> Iterator[tuple[Floats, float]]:
    """The times of each stretch, and how many samples were lost before it."""
    for chunk in _timed(segment):
        assert chunk.timing is not None
        n_lost = chunk.timing["n_lost"]
        for start, stop in pairwise(np.union1d(np.flatnonzero(n_lost), [0, n_lost.size])):
            yield chunk.times_s[start:stop], float(n_lost[start])


def _timed(segment: Segment) -> Iterator[Chunk]:
    """A run before version 3 holds the stream's own timestamps, which the timebase must judge."""
    chunks = segment.chunks(max(1, _PIECE_VALUES // len(segment.labels)))
    if segment.has_timing:
        yield from chunks
    else:
        first = next(chunks)
        # A source that is slower than it says loses nothing.
        timebase = Timebase(measure_rate(first.times_s) or segment.fs_hz)
        yield from filter(None, map(timebase.push, chain([first], chunks)))
        yield from filter(None, [timebase.finish()])


@dataclass(frozen=True)
class Row:
    """One event of a take."""

    t: float
    kind: str
    text: str
    duration_s: float = 0.0
    trigger: Trigger | None = None
    sample: int = 0
    """In its take, once it is placed."""

    @property
    def columns(self) -> dict[str, str | float]:
        found = {name: getattr(self.trigger, name, None) for name in _TRIGGER_COLUMNS}
        details = {name: "n/a" if value is None else value for name, value in found.items()}
        return {"kind": self.kind, "lsl_time": self.t, **details}


def cell(text: str) -> str:
    """Users' text for a BIDS table, which has no quoting and is opened in spreadsheets.

    Tabs and line breaks are spelt out. An apostrophe keeps a formula, or n/a, as text.
    """
    text = printable(text).strip()
    is_risky = text.startswith(_RISKY_STARTS) and not _NUMBER.fullmatch(text)
    return f"'{text}" if is_risky or text == "n/a" else text


def event_value(text: str) -> int:
    """The same in every run and dataset: a trigger code itself, or else a checksum of the text."""
    if re.fullmatch(r"0|[1-9][0-9]{0,7}", text) and int(text) < _OWN_CODES:
        return int(text)
    return _OWN_CODES + zlib.crc32(text.encode()) % (2**31 - _OWN_CODES)


def _place_events(run: Run, takes: Sequence[Take]) -> None:
    """Outside the signal, a note or a state moves to its nearest end, and a marker is left out."""
    spans_s = np.array([take.anchors[0][[0, -1]] for take in takes])
    n_outside = 0
    for row in (*_logged(run), *_triggers(run), *_rewards(run, takes)):
        distances_s = np.abs(np.clip(row.t, spans_s[:, 0], spans_s[:, 1]) - row.t)
        nearest = int(np.argmin(distances_s))
        take = takes[nearest]
        if row.kind in _TIME_LOCKED and distances_s[nearest] > 1.5 / take.info.fs_hz:
            n_outside += 1
            continue
        first, last = np.rint(np.interp([row.t, row.t + row.duration_s], *take.anchors))
        duration_s = float(last - first) / take.info.fs_hz
        take.events.append(replace(row, sample=int(first), duration_s=duration_s))
    if n_outside:
        log.warning("Markers or triggers that lie outside the signal are left out: %d.", n_outside)
    for take in takes:
        take.events = sorted([*_gaps(take), *take.events], key=lambda row: row.sample)


def _gaps(take: Take) -> Iterator[Row]:
    fs_hz = take.info.fs_hz
    for before, after in pairwise(take.stretches):
        if n_lost := after.position - before.end:
            t = before.last_s + 1 / fs_hz
            yield Row(t, "gap", _NOT_RECORDED, n_lost / fs_hz, sample=before.end)


def _logged(run: Run) -> Iterator[Row]:
    for event in run.events():
        prefix = "" if event.kind == "marker" else f"{event.kind}/"
        text = cell(prefix + event.text) if event.text.strip() else event.kind
        yield Row(event.t, event.kind, text)


def _triggers(run: Run) -> Iterator[Row]:
    """The last ones may be in no update. A landing says more than its trigger, and replaces it."""
    known: dict[float, Trigger] = {step.t: step for step in run.triggers() if step.state == "sent"}
    for update in run.updates():
        known |= {each.t: each for each in (*update.triggers, *update.landings)}
    return (Row(t, "trigger", "trigger", trigger=trigger) for t, trigger in known.items())


def _rewards(run: Run, takes: Sequence[Take]) -> Iterator[Row]:
    """Each reward lasts until a hop without one, a command that ends it, or the signal's end."""
    channels = {segment.feedback_channel for segment in run.segments}
    hops = (
        (update.t, bool(update.feedback and update.feedback.reward))
        for update in run.updates()
        if update.channel in channels and (update.feedback or len(channels) == 1)
    )
    stops_s = [event.t for event in run.events() if event.kind in _ENDS_A_REWARD]
    stretches = (each for take in takes for each in take.stretches)
    stops_s += [each.last_s for each in stretches if each.stop == each.segment.n_samples]
    onset_s = None
    stops = [(t, False) for t in sorted(stops_s)]
    for t, is_rewarded in heapq.merge(hops, stops, key=lambda change: change[0]):
        if is_rewarded and onset_s is None:
            onset_s = t
        elif not is_rewarded and onset_s is not None:
            yield Row(onset_s, "reward", "reward", t - onset_s)
            onset_s = None
    if onset_s is not None:
        yield Row(onset_s, "reward", "reward")
