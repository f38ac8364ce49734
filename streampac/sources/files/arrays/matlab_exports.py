"""The layouts in which EEGLAB, FieldTrip, LabChart and Spike2 save MATLAB files."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import count, takewhile
from pathlib import PureWindowsPath

import numpy as np

from streampac.arrays import Floats
from streampac.errors import StreampacError
from streampac.sources.files.arrays.variables import Numbers, Struct, Variables, structs_with
from streampac.sources.files.choosing import Stream, choose, read_side_by_side
from streampac.sources.files.contract import (
    UNKNOWN_GAP_S,
    Channel,
    Contents,
    Piece,
    Read,
    Request,
    cuts_at,
    marked_cuts,
    own_rate_hz,
    trials,
)
from streampac.sources.files.joining import split
from streampac.sources.files.storage import require, stored_piece
from streampac.sources.files.table.cells import SECONDS_PER_DAY, number
from streampac.sources.files.timestamps import measure_rate
from streampac.stream import Marker

log = logging.getLogger(__name__)

_COMMENT_COLUMNS = 5
"""Of LabChart's comments: channel, block, tick, kind, and the row of its text."""
_CODES_PER_MARK = 4


def read_export(request: Request, variables: Variables) -> Contents | None:
    """None if the variables are in none of these layouts, or if `--select` names another one."""
    readers = (_read_eeglab, _read_fieldtrip, _labchart_vector, _labchart_matrices, _read_spike2)
    return next(filter(None, (read(request, variables) for read in readers)), None)


def _chosen(request: Request, structs: list[Struct], samples_field: str) -> Struct | None:
    offered = [
        Stream(struct.prefix + samples_field, partial(replace, struct))
        for struct in structs
        if request.select in (None, struct.prefix[:-1], struct.prefix + samples_field)
    ]
    return choose(replace(request, select=None), offered, "recording")[0] if offered else None


def _read_eeglab(request: Request, variables: Variables) -> Contents | None:
    """A data set, whole or in epochs, with the samples inside or in an .fdt file."""
    eeg = _chosen(request, structs_with(variables, "pnts", "nbchan", "srate", "data"), "data")
    if eeg is None:
        return None
    n_channels, length = int(eeg.number("nbchan")), int(eeg.number("pnts"))
    n_trials = int(eeg.number("trials", 1))
    request.check_channel_count(n_channels)
    fs_hz = own_rate_hz(eeg.number("srate"), request.fs_hz)
    # A .set is given in volts, like the formats that MNE reads.
    scale, unit = (1e-6, "V") if request.path.suffix.lower() == ".set" else (1.0, "uV")

    def scaled(read: Read, start: int, stop: int) -> Floats:
        return scale * read(start, stop)

    stored = _eeglab_samples(request, eeg, n_channels, length, n_trials)
    labels, types = eeg.texts("chanlocs.labels"), eeg.texts("chanlocs.type")
    markers, epochs = _eeglab_events(eeg, fs_hz), range(0, n_trials * length, length or 1)
    return Contents(
        [Channel(labels.get(row, ""), types.get(row, ""), unit) for row in range(n_channels)],
        fs_hz,
        [replace(piece, read=partial(scaled, piece.read)) for piece in stored],
        markers,
        cuts=cuts_at(epochs) if n_trials > 1 else marked_cuts(markers, fs_hz),
        stretch_name="trial" if n_trials > 1 else "",
    )


def _eeglab_events(eeg: Struct, fs_hz: float) -> list[Marker]:
    names, lengths = eeg.texts("event.type"), eeg.texts("event.duration")
    markers = []
    for place, latency in eeg.texts("event.latency").items():
        name, length = names.get(place, "event"), number(lengths.get(place, "")) or 0
        # A boundary's duration is that of the samples that were cut out. 1 stands for an instant.
        duration_s = length / fs_hz if length > 1 and name != "boundary" else 0.0
        if latency not in ("", "nan"):
            markers.append(Marker((float(latency) - 1) / fs_hz, name, duration_s))
    return markers


def _eeglab_samples(
    request: Request, eeg: Struct, n_channels: int, length: int, n_trials: int
) -> list[Piece]:
    array = eeg.array("data")
    if array is None:
        return [_from_fdt(request, eeg.text("data"), (length * n_trials, n_channels))]
    axes = (n_channels, length, n_trials)
    expected = replace(array, axes=axes[::-1] if array.is_reversed else axes)
    if array.shape != expected.shape:
        raise StreampacError(
            f"Its data do not have the {n_channels} channels, {length} points and {n_trials} "
            "trials that it states. Run eeg_checkset in EEGLAB, and save it again."
        )
    if len(array.shape) == 1:
        return [Piece(array.length, array.reader())]
    return expected.trials(1, 0 if array.is_reversed else 2)


def _from_fdt(request: Request, stated: str, shape: tuple[int, int]) -> Piece:
    name = PureWindowsPath(stated).name
    if not name.lower().endswith(".fdt"):
        raise StreampacError(
            "Its samples are neither in it nor in an .fdt. Save it again in EEGLAB."
        )
    path = request.path.with_name(name)
    if not path.exists() and (own := request.path.with_suffix(".fdt")).exists():
        log.warning("%s names %s, which is missing; reading %s.", request.path.name, name, own.name)
        path = own
    if require(path).stat().st_size != 4 * shape[0] * shape[1]:
        raise StreampacError(
            f"{path.name} does not hold the {shape[0]} samples of {shape[1]} channels that it "
            "should. Copy both files again."
        )
    return stored_piece(request.resources.enter_context(path.open("rb")), shape, "<f4")


def _read_fieldtrip(request: Request, variables: Variables) -> Contents | None:
    """Raw data: a cell of trials, each of channels by time."""
    found = [s for s in structs_with(variables, "trial", "label") if "cfg." not in s.prefix]
    data = _chosen(request, found, "trial")
    arrays = [t for t in data.cell("trial").values() if isinstance(t, Numbers)] if data else []
    if data is None or not arrays or any(len(trial.shape) > 2 for trial in arrays):
        return None
    labels = list(data.texts("label").values())
    request.check_channel_count(len(labels))
    lengths = [int(np.prod(trial.shape)) // max(1, len(labels)) for trial in arrays]
    n_rows = {(trial.shape or (1,))[-1 if trial.is_reversed else 0] for trial in arrays}
    if len(labels) > 1 and n_rows != {len(labels)}:
        raise StreampacError(
            f"Its trials do not all have a row for each of its {len(labels)} labels. "
            "Save it again in FieldTrip."
        )
    stated_hz = data.number("fsample") or None
    times = data.cell("time").get(0)
    if stated_hz is None and isinstance(times, Numbers):
        stated_hz = measure_rate(times.whole(), prefer_whole=True)
    pieces = [Piece(n, partial(_read_trial, each)) for n, each in zip(lengths, arrays, strict=True)]
    return trials([Channel(label) for label in labels], stated_hz, pieces)


def _read_trial(trial: Numbers, start: int, stop: int) -> Floats:
    if len(trial.shape) < 2:
        return trial.reader()(start, stop)
    stored, part = trial.load(), slice(start, stop)
    return np.asarray(stored[part, :].T if trial.is_reversed else stored[:, part], float)


def _labchart_vector(request: Request, variables: Variables) -> Contents | None:
    """Every channel's blocks are in one vector."""
    file = Struct(variables, "")
    data, titles = file.array("data"), file.texts("titles")
    is_theirs = file.has("datastart", "dataend", "samplerate")
    if not (data and is_theirs and request.select in (None, "data")):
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
    onsets_s = _onsets_s(durations_s, file.numbers("blocktimes") * SECONDS_PER_DAY)
    gains, offsets = by_block("scaleunits", 1), by_block("scaleoffset")
    stored, units, unit_rows = data.reader(), file.texts("unittext"), by_block("unittextmap")

    def read_piece(at: tuple[int, int], start: int, stop: int) -> Floats:
        return np.asarray((stored(firsts[at] + start, firsts[at] + stop) + offsets[at]) * gains[at])

    singles = [
        Contents(
            [Channel(titles.get(row, ""), unit=units.get(int(unit_rows[row].max()) - 1, ""))],
            float(fs_hz),
            [
                Piece(int(lengths[row, block]), partial(read_piece, (row, block)), onsets_s[block])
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
    return read_side_by_side(request, singles, comments)


def _labchart_matrices(request: Request, variables: Variables) -> Contents | None:
    """Each block has a matrix."""
    file = Struct(variables, "")
    if request.select or not file.has("data_block1", "titles_block1", "ticktimes_block1"):
        return None
    pieces: dict[tuple[str, int, float], list[Piece]] = {}
    comments: list[Marker] = []
    onset_s = 0.0
    for block in takewhile(lambda n: file.has(f"data_block{n}"), count(1)):
        if not (data := file.array(f"data_block{block}")):
            continue
        ticks_s = file.numbers(f"ticktimes_block{block}")
        fs_hz = own_rate_hz(measure_rate(ticks_s, prefer_whole=True), None)
        stored = data.reader()
        for row, title in file.texts(f"titles_block{block}").items():
            piece = Piece(data.length, partial(_row, stored, row), onset_s)
            pieces.setdefault((title, row, fs_hz), []).append(piece)
        texts = file.texts(f"comtext_block{block}").values()
        ticks = file.numbers(f"comtick_block{block}").tolist()
        comments += [Marker(onset_s + t / fs_hz, x) for t, x in zip(ticks, texts, strict=False)]
        onset_s += data.length / fs_hz + UNKNOWN_GAP_S
    singles = [Contents([Channel(title)], hz, each) for (title, _, hz), each in pieces.items()]
    return read_side_by_side(request, singles, comments)


def _row(stored: Read, row: int, start: int, stop: int) -> Floats:
    return stored(start, stop)[row : row + 1]


def _onsets_s(durations_s: Floats, dates_s: Floats) -> list[float]:
    """By the blocks' dates, where these leave room for a gap."""
    steps_s = np.diff(dates_s) if dates_s.shape == durations_s.shape else 0.0
    return [0.0, *np.cumsum(np.fmax(steps_s, durations_s[:-1] + UNKNOWN_GAP_S)).tolist()]


def _read_spike2(request: Request, variables: Variables) -> Contents | None:
    """Each channel is a struct, of a waveform or of events."""
    waves = [
        (channel, values)
        for channel in structs_with(variables, "interval", "values", "title")
        if (values := channel.array("values")) and not channel.has("codes")
        if request.select in (None, channel.prefix[:-1], f"{channel.prefix}values")
    ]
    if not waves:
        return None
    marked = [s for s in structs_with(variables, "times", "title") if not s.has("values")]
    events = [event for channel in marked for event in _spike2_events(channel)]
    return read_side_by_side(request, [_spike2_channel(request, *wave) for wave in waves], events)


def _spike2_channel(request: Request, channel: Struct, values: Numbers) -> Contents:
    interval_s = channel.number("interval")
    stored = values.reader()
    is_raw = np.asarray(values.load()[:1, :1]).dtype.kind == "i"
    gain, offset = (channel.number("scale", 1), channel.number("offset")) if is_raw else (1, 0)

    def read(start: int, stop: int) -> Floats:
        return stored(start, stop) * gain + offset

    times_s = channel.numbers("times")
    if len(times_s) != values.length:
        times_s = np.array([channel.number("start")])
    firsts = [0, *(np.flatnonzero(np.diff(times_s) > 1.5 * interval_s) + 1).tolist()]
    fs_hz = own_rate_hz(float(f"{1 / interval_s:.10g}") if interval_s else 0.0, request.fs_hz)
    pieces = split(read, values.length, {first: float(times_s[first]) for first in firsts}, fs_hz)
    label = channel.text("title") or channel.prefix[:-1]
    return Contents([Channel(label, unit=channel.text("units"))], fs_hz, pieces)


def _spike2_events(channel: Struct) -> Iterator[Marker]:
    """Named by their text, or else by their key or code, or else by their channel."""
    title, texts = channel.text("title"), channel.texts("text")
    codes = channel.numbers("codes")[::_CODES_PER_MARK].astype(int).tolist()
    levels = channel.numbers("level")
    for place, t_s in enumerate(channel.numbers("times").tolist()):
        if len(levels) > place and not levels[place]:
            continue
        code = codes[place] if place < len(codes) else 0
        is_key = title == "Keyboard" and 32 < code < 127
        yield Marker(t_s, texts.get(place) or (chr(code) if is_key else str(code or title)))
