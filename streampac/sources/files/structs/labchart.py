"""LabChart's MATLAB export: every channel's blocks in one vector, or a matrix for each block."""

from functools import partial
from itertools import count, takewhile

import numpy as np

from streampac.arrays import Floats
from streampac.sources.files.blocks import UNKNOWN_GAP_S
from streampac.sources.files.clock import stamped_clock
from streampac.sources.files.request import Contents, ReadSamples, Request
from streampac.sources.files.stored_arrays import Struct, Variables
from streampac.sources.files.traces import Piece, Trace, read_traces
from streampac.stream import Marker

_SECONDS_PER_DAY = 86_400
_COMMENT_COLUMNS = 5
"""Channel, block, tick, kind, and the row of its text."""


def read(request: Request, variables: Variables) -> Contents | None:
    file = Struct(variables, "")
    if file.has("data", "datastart", "dataend", "samplerate") and request.select in (None, "data"):
        return _read_vector(request, file)
    if file.has("data_block1", "titles_block1", "ticktimes_block1") and request.select is None:
        return _read_matrices(request, file)
    return None


def _read_vector(request: Request, file: Struct) -> Contents | None:
    data, titles = file.array("data"), file.texts("titles")
    if data is None:
        return None
    n_channels = max(titles, default=file.numbers("datastart").size - 1) + 1

    def by_block(field: str, default: float = 0.0) -> Floats:
        """With shape (channels, blocks)."""
        values = file.numbers(field)
        shaped = values.reshape(n_channels, -1) if values.size > 1 else file.number(field, default)
        return np.broadcast_to(shaped, (n_channels, file.numbers("datastart").size // n_channels))

    firsts, rates_hz = by_block("datastart").astype(int) - 1, by_block("samplerate")
    lengths = np.where(firsts < 0, 0, by_block("dataend").astype(int) - firsts)
    durations_s = (lengths / np.where(lengths, rates_hz, 1)).max(axis=0)
    onsets_s = _onsets_s(durations_s, file.numbers("blocktimes") * _SECONDS_PER_DAY)
    gains, offsets = by_block("scaleunits", 1), by_block("scaleoffset")
    stored, units = data.reader(), file.texts("unittext")

    def read_piece(at: tuple[int, int], start: int, stop: int) -> Floats:
        return np.asarray((stored(firsts[at] + start, firsts[at] + stop) + offsets[at]) * gains[at])

    traces = [
        Trace(
            titles.get(row, ""),
            units.get(int(by_block("unittextmap")[row].max()) - 1, ""),
            float(fs_hz),
            [
                Piece(onsets_s[block], int(lengths[row, block]), partial(read_piece, (row, block)))
                for block in np.flatnonzero(rates_hz[row] == fs_hz).tolist()
            ],
        )
        for row in range(n_channels)
        for fs_hz in dict.fromkeys(rates_hz[row, lengths[row] > 0])
    ]
    ticks_hz = np.resize(file.numbers("tickrate"), len(onsets_s))
    ticks_hz, texts = np.where(ticks_hz, ticks_hz, rates_hz.max(axis=0)), file.texts("comtext")
    comments = [
        Marker(onsets_s[block - 1] + float(tick / ticks_hz[block - 1]), texts.get(text - 1, ""))
        for _, block, tick, _, text in file.numbers("com").astype(int).reshape(-1, _COMMENT_COLUMNS)
    ]
    return read_traces(request, traces, comments)


def _read_matrices(request: Request, file: Struct) -> Contents:
    pieces: dict[tuple[str, int, float], list[Piece]] = {}
    comments: list[Marker] = []
    onset_s = 0.0
    for block in takewhile(lambda n: file.has(f"data_block{n}"), count(1)):
        if not (data := file.array(f"data_block{block}")):
            continue
        fs_hz = stamped_clock(file.numbers(f"ticktimes_block{block}"), "seconds", None, None).fs_hz
        stored = data.reader()
        for row, title in file.texts(f"titles_block{block}").items():
            piece = Piece(onset_s, data.length, partial(_row, stored, row))
            pieces.setdefault((title, row, fs_hz), []).append(piece)
        texts = file.texts(f"comtext_block{block}").values()
        ticks = file.numbers(f"comtick_block{block}").tolist()
        comments += [Marker(onset_s + t / fs_hz, x) for t, x in zip(ticks, texts, strict=False)]
        onset_s += data.length / fs_hz + UNKNOWN_GAP_S
    traces = [Trace(title, "", fs_hz, each) for (title, _, fs_hz), each in pieces.items()]
    return read_traces(request, traces, comments)


def _row(stored: ReadSamples, row: int, start: int, stop: int) -> Floats:
    return stored(start, stop)[row : row + 1]


def _onsets_s(durations_s: Floats, dates_s: Floats) -> list[float]:
    """By the blocks' dates, where these leave room for a gap."""
    steps_s = np.diff(dates_s) if dates_s.shape == durations_s.shape else 0.0
    return [0.0, *np.cumsum(np.fmax(steps_s, durations_s[:-1] + UNKNOWN_GAP_S)).tolist()]
