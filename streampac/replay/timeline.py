"""When a replay sends each sample of a recording, and with which timestamp."""

import itertools
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from streampac.arrays import Floats
from streampac.sources.files.recording import BLOCK_VALUES, Recording
from streampac.stream import Chunk, Marker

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
