"""A stored recording, played as an LSL stream: evenly, or in chunks as an amplifier would."""

import itertools
import logging
import math
import time
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from streampac import liblsl, limits
from streampac.arrays import Floats
from streampac.errors import unknown
from streampac.settings import Settings
from streampac.sources.channels import NOT_A_VOLTAGE, TriggerChannels, role
from streampac.sources.files import Recording, open_as_set
from streampac.sources.files.recording import BLOCK_VALUES
from streampac.stream import Chunk, Marker

log = logging.getLogger(__name__)

_PIECE_S = 0.002
"""The time between sends. A trigger's `lead` must span it."""
_OTHER_PIECE_S = 0.005
"""The same at any other speed than 1."""
_BUFFER_S = 60
_LINGER_S = 0.5
"""liblsl discards what a consumer has not pulled by the time the outlet closes."""
_WAIT_SLICE_S = 0.1

LONGEST_GAP_S = 5.0
"""A longer step, like a long step back, is a clock jump: it is replayed as a short gap."""
_LONGEST_STEP_BACK_S = 1.5
_SHORTEST_BREAK_S = 0.1
_LONGEST_BREAK_S = 2.0


@dataclass(frozen=True)
class Piece:
    """What is sent at once. Its times count from the replay's first sample, at a speed of 1."""

    chunk: Chunk
    markers: Sequence[Marker]


def replay_file(
    path: Path,
    settings: Settings,
    *,
    name: str | None,
    speed: float,
    loop: bool,
    wait: bool,
    chunk_s: float | None = None,
    jitter_s: float | None = None,
) -> None:
    """Until the file or `settings.duration` ends. The last two imitate an amplifier."""
    liblsl.load()
    duration_s = settings.duration or math.inf
    with open_as_set(path, settings, settings.channels) as recording:
        info = recording.info
        name = name or info.name
        # The same replay started again is the same source, to a monitor or a recorder.
        layout = settings.channels, info.labels, info.fs_hz, speed
        source_id = liblsl.source_id(
            liblsl.REPLAY_ID, path.resolve(), settings.select, name, layout
        )
        player = Player(recording, name, source_id, channels=settings.channels, speed=speed)
        log.info(
            "Replaying %.1f s of %d channels at %g Hz as stream %r (source id %s).",
            recording.n_samples / info.fs_hz,
            len(settings.channels or info.labels),
            info.fs_hz,
            name,
            source_id,
        )
        if recording.markers:
            log.info("Its %d markers are in stream %r.", len(recording.markers), f"{name}-markers")
        if wait:
            log.info("Waiting for a consumer.")
        if not wait or player.wait_for_consumer(duration_s):
            piece_s = chunk_s or (_PIECE_S if speed == 1 else _OTHER_PIECE_S * speed)
            with closing(pieces(recording, piece_s, loop=loop)) as timeline:
                is_even = chunk_s is None and jitter_s is None
                player.play(timeline, duration_s, jitter_s=None if is_even else jitter_s or 0.0)


class Player:
    """Timestamps keep the recording's spacing at any speed, so rate and gaps read true.

    At another speed they leave the clock behind. The stream's description gives the speed, so
    that a monitor does not take that for the data's age.
    """

    def __init__(
        self,
        recording: Recording,
        name: str,
        source_id: str,
        *,
        channels: Sequence[str] = (),
        speed: float = 1.0,
    ) -> None:
        self._pylsl = pylsl = liblsl.load()
        self._speed = speed
        labels = recording.info.labels
        for channel in channels:
            if channel not in labels:
                raise unknown("channel", channel, labels)
        self._rows = [labels.index(channel) for channel in dict.fromkeys(channels or labels)]
        limits.check_size(len(self._rows), recording.info.fs_hz, limits.MIN_WINDOW_S)
        # As doubles, every format's samples arrive exactly as `analyze` reads them.
        info = pylsl.StreamInfo(
            name, "EEG", len(self._rows), recording.info.fs_hz, "double64", source_id
        )
        self._describe(info.desc(), recording, chosen=bool(channels))
        self._markers: Any = None
        if recording.markers:
            marker_info = pylsl.StreamInfo(
                f"{name}-markers",
                "Markers",
                1,
                pylsl.IRREGULAR_RATE,
                "string",
                f"{source_id}-markers",
            )
            self._markers = pylsl.StreamOutlet(marker_info)
        self._outlet = pylsl.StreamOutlet(info, max_buffered=_BUFFER_S)

    def wait_for_consumer(self, timeout_s: float = math.inf) -> bool:
        ends_s = time.monotonic() + timeout_s
        # In slices, as Ctrl-C does not reach into liblsl.
        while not self._outlet.wait_for_consumers(_WAIT_SLICE_S):
            if time.monotonic() > ends_s:
                return False
        return True

    def play(
        self,
        timeline: Iterable[Piece],
        duration_s: float = math.inf,
        *,
        lead_s: float = 0.0,
        jitter_s: float | None = None,
    ) -> None:
        """Each piece is due by the clock, so no drift adds up. The first `lead_s` go at once.

        With `jitter_s`, each piece is late by that much on average, and is stamped as it is sent,
        as most amplifiers' programs do it.
        """
        clock, rng = self._pylsl.local_clock, np.random.default_rng(0)
        start_s = clock() - lead_s
        for piece in timeline:
            times_s = piece.chunk.times_s
            if times_s[-1] / self._speed > duration_s:
                break
            samples = piece.chunk.samples[self._rows].T.copy()
            due_s = (times_s[-1] + rng.exponential(jitter_s or 0.0)) / self._speed
            if (early_s := start_s + due_s - clock()) > 0:
                time.sleep(early_s)
            if jitter_s is not None:
                times_s = times_s + (clock() - start_s) * self._speed - times_s[-1]
            self._outlet.push_chunk(samples, (start_s + times_s).tolist())
            for marker in piece.markers:
                self._markers.push_sample([marker.text], start_s + marker.t)
        if any(outlet and outlet.have_consumers() for outlet in (self._outlet, self._markers)):
            time.sleep(_LINGER_S)

    def _describe(self, description: Any, recording: Recording, *, chosen: bool) -> None:
        description.append_child("replay").append_child_value("speed", repr(self._speed))
        channels = description.append_child("channels")
        trigger_rows = TriggerChannels(recording.info).rows
        for row in self._rows:
            label = recording.info.labels[row]
            declared = recording.info.types[row] if recording.info.types else ""
            is_body = declared.upper() in ("EOG", "ECG", "EMG")
            kind = declared if declared and role("", declared) == "signal" else "EEG"
            if label in recording.info.auxiliary and not chosen:
                kind = "stim" if row in trigger_rows else declared if is_body else NOT_A_VOLTAGE
            channel = channels.append_child("channel")
            channel.append_child_value("label", label).append_child_value("type", kind)
            if recording.info.units:
                channel.append_child_value("unit", recording.info.units[row])


def pieces(
    recording: Recording, piece_s: float, *, loop: bool = False, seamless: bool = False
) -> Generator[Piece, None, None]:
    """The recording's own steps in time, jitter and gaps included, except for clock jumps.

    The signal jumps where a loop starts again, so that is a gap, unless the loop is `seamless`.
    """
    period_s = 1 / recording.info.fs_hz
    block_samples = max(1, BLOCK_VALUES // len(recording.info.labels))
    last_s = -period_s
    for lap in itertools.count() if loop else [0]:
        markers = deque(recording.markers)
        last_file_s = None
        for block in _read_ahead(recording.chunks(block_samples)):
            before_s = block.times_s[0] - period_s if last_file_s is None else last_file_s
            steps_s = np.diff(block.times_s, prepend=before_s)
            is_break = ~((steps_s >= -_LONGEST_STEP_BACK_S) & (steps_s <= LONGEST_GAP_S))
            is_break[0] |= last_file_s is None and lap > 0 and not seamless
            steps_s[is_break] = _break_s(steps_s[~is_break], period_s)
            times_s = last_s + np.cumsum(steps_s)
            last_s, last_file_s = times_s[-1], block.times_s[-1]
            for part in _parts(times_s + period_s / 2, piece_s):
                due = _take_due(markers, block.times_s[part], times_s[part])
                yield Piece(Chunk(block.samples[:, part], times_s[part]), due)


def _read_ahead(blocks: Iterator[Chunk]) -> Iterator[Chunk]:
    """The next block is read while this one plays, so that no piece waits for the disk."""
    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(next, blocks, None)
        while block := coming.result():
            coming = reader.submit(next, blocks, None)
            yield block


def _break_s(usual_steps_s: Floats, period_s: float) -> float:
    """As short a gap as cannot be mistaken for this recording's jitter."""
    jitter_s = np.abs(usual_steps_s).max(initial=period_s)
    return float(min(_SHORTEST_BREAK_S + 4 * jitter_s, _LONGEST_BREAK_S))


def _parts(times_s: Floats, piece_s: float) -> Iterator[slice]:
    ticks = np.maximum.accumulate(times_s) // piece_s
    edges = [0, *(np.flatnonzero(np.diff(ticks)) + 1).tolist(), times_s.size]
    return itertools.starmap(slice, itertools.pairwise(edges))


def _take_due(markers: deque[Marker], file_s: Floats, times_s: Floats) -> list[Marker]:
    """Each keeps its distance from the next sample, unless a gap lies between them."""
    due = []
    while markers and markers[0].t <= file_s[-1]:
        marker = markers.popleft()
        index = int(np.argmax(file_s >= marker.t))
        early_s = file_s[index] - marker.t
        early_s = early_s if early_s <= LONGEST_GAP_S else 0.0
        due.append(Marker(float(times_s[index] - early_s), marker.text))
    return due
