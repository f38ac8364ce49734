"""Channels that a file stores one by one, each with its own rate and its own pieces."""

import logging
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from streampac.arrays import Floats
from streampac.errors import StreampacError, listing
from streampac.sources.channels import describe, type_of_unit, unique_labels
from streampac.sources.files.blocks import end_to_end, with_gaps
from streampac.sources.files.clock import steady_clock
from streampac.sources.files.rate import LOWEST_USEFUL_HZ
from streampac.sources.files.request import Contents, ReadSamples, Request
from streampac.stream import Marker

log = logging.getLogger(__name__)

_RAGGED_SAMPLES = 2
"""Channels that are sampled in turn end this far apart."""


@dataclass(frozen=True)
class Piece:
    """Consecutive samples of one channel."""

    start_s: float
    n_samples: int
    read: ReadSamples


@dataclass(frozen=True)
class Trace:
    label: str
    unit: str
    fs_hz: float
    pieces: Sequence[Piece]


@dataclass
class _Block:
    start_s: float
    members: list[tuple[int, int, Piece]]
    """Each piece, after its channel's row and its first sample's place in the block."""

    @property
    def n_samples(self) -> int:
        ends = [offset + piece.n_samples for _, offset, piece in self.members]
        return min(end for end in ends if end >= max(ends) - _RAGGED_SAMPLES)

    def read(self, n_channels: int, start: int, stop: int) -> Floats:
        samples = np.full((n_channels, stop - start), np.nan)
        for row, offset, piece in self.members:
            first, last = max(start, offset), min(stop, offset + piece.n_samples)
            if first < last:
                samples[row, first - start : last - start] = piece.read(
                    first - offset, last - offset
                )
        return samples


def rows_of_one_rate(
    request: Request, labels: Sequence[str], types: Sequence[str], rates: Sequence[float]
) -> dict[str, int]:
    """The labels and places of the channels at the chosen ones' rate, or else at most signals'."""
    info = describe("", 0, labels, types)
    rates_hz = dict(zip(info.labels, rates, strict=True))

    def with_rates(labels: list[str]) -> str:
        return listing(f"{label} ({rates_hz[label]:g} Hz)" for label in labels)

    asked = [label for label in request.channels if label in rates_hz]
    if len({rates_hz[label] for label in asked}) > 1:
        raise StreampacError(
            f"The chosen channels differ in rate: {with_rates(asked)}. "
            "Give --channels of one rate at a time."
        )
    usual = [label for label in rates_hz if label not in info.auxiliary]
    counts = Counter(rates_hz[label] for label in asked or usual or rates_hz)
    fs_hz = max(counts, key=lambda hz: (counts[hz] * (hz >= LOWEST_USEFUL_HZ), hz))
    if not asked and (others := [label for label in rates_hz if rates_hz[label] != fs_hz]):
        log.info(
            "%s: reading the channels at %g Hz. To read %s instead, name them in --channels.",
            *(request.path.name, fs_hz, with_rates(others)),
        )
    return {label: row for row, label in enumerate(info.labels) if rates_hz[label] == fs_hz}


def read_traces(request: Request, traces: Sequence[Trace], events: Sequence[Marker]) -> Contents:
    """Traces of one rate, side by side. `events` are on the clock of the pieces' starts."""
    traces = [trace for trace in traces if any(piece.n_samples for piece in trace.pieces)]
    if not traces:
        raise StreampacError("It holds no waveform. Export it again, with the signal's channels.")
    types = [type_of_unit(trace.unit) for trace in traces]
    labels = unique_labels(trace.label for trace in traces)
    rows = rows_of_one_rate(request, labels, types, [trace.fs_hz for trace in traces])
    request.check_channel_count(len(rows))
    chosen = [traces[row] for row in rows.values()]
    fs_hz = chosen[0].fs_hz
    clock = steady_clock(fs_hz, request.fs_hz)
    blocks = _blocks(chosen, fs_hz)
    lengths = [block.n_samples for block in blocks]
    read = end_to_end([partial(block.read, len(chosen)) for block in blocks], lengths)
    gaps_s = np.diff([block.start_s for block in blocks]) - np.array(lengths[:-1]) / fs_hz
    contents = with_gaps(
        Contents(list(rows), sum(lengths), read, clock, [types[row] for row in rows.values()]),
        np.cumsum(lengths[:-1]).tolist(),
        "block",
        (gaps_s * clock.stretch).tolist(),
    )
    markers = [Marker((each.t - blocks[0].start_s) * clock.stretch, each.text) for each in events]
    return replace(contents, annotations=[*contents.annotations, *markers])


def _blocks(traces: Sequence[Trace], fs_hz: float) -> list[_Block]:
    """The stretches in which any channel has samples."""
    pieces = [(row, each) for row, trace in enumerate(traces) for each in trace.pieces]
    blocks: list[_Block] = []
    end_s = -math.inf
    for row, piece in sorted(pieces, key=lambda found: found[1].start_s):
        if not piece.n_samples:
            continue
        if piece.start_s > end_s + 0.5 / fs_hz:
            blocks.append(_Block(piece.start_s, []))
        offset = math.floor((piece.start_s - blocks[-1].start_s) * fs_hz + 0.01)
        blocks[-1].members.append((row, offset, piece))
        end_s = max(end_s, piece.start_s + piece.n_samples / fs_hz)
    return blocks
