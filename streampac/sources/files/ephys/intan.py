"""Intan's .rhd and .rhs: all in one file, a file for each kind of signal, or for each channel.

Neo reads only the headers. Its reader gives no events for the digital inputs, and refuses a file
that is cut short.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streampac.sources.files.choosing import Stream, read_lfp
from streampac.sources.files.contract import Channel, Contents, Piece, Request
from streampac.sources.files.ephys.interleaved import pulses
from streampac.sources.files.formats import intan_run
from streampac.sources.files.libraries import library
from streampac.sources.files.storage import Records, files_in, first_bytes
from streampac.sources.files.timestamps import counted_starts_s

_MAGIC = {b"\x02\x27\x91\xc6": "rhd", b"\xac\x27\x91\xd6": "rhs"}
_AMPLIFIER, _AUXILIARY, _ANALOG_IN = 0, 1, 3
_DIGITAL_IN = {"rhd": 4, "rhs": 5}
_DIGITAL_FIELD = "USB board digital input channel"
_FILES = {
    _AMPLIFIER: ("amplifier", "amp"),
    _AUXILIARY: ("auxiliary", "aux"),
    _ANALOG_IN: ("analogin", "board"),
}
"""The file of all channels of a kind, and how the files of single channels begin."""


@dataclass(frozen=True)
class _Signals:
    """What one header describes, wherever its layout keeps it."""

    channels: list[dict[str, Any]]
    """Amplifier, auxiliary and analog inputs, as Neo lists them."""
    count: int
    numbers: Callable[[int, int], NDArray[Any]]
    counts: Callable[[int, int], NDArray[Any]]
    digital: list[tuple[Iterable[NDArray[Any]], dict[int, str]]]
    """Batches of digital words, with the names of their bits."""


def read_intan(request: Request) -> Contents:
    """Files whose sample numbers carry on from one to the next are one recording."""
    streams = []
    first_name, last_number = "", None
    for path in files_in(request.folder, r".*\.rh[ds]"):
        if intan_run(path) != request.name:
            continue
        file, fs_hz = _open(path)
        if not file.count or last_number is None or file.numbers(0, 1)[0] <= last_number:
            first_name = path.stem
        last_number = file.numbers(file.count - 1, file.count)[0] if file.count else None
        if channels := list(map(_channel, file.channels)):
            load = partial(_load, file, channels, fs_hz)
            streams.append(Stream(first_name, load, channels, fs_hz, files=[path]))
    return read_lfp(request, streams)


def _channel(about: dict[str, Any]) -> Channel:
    kind = "" if about["signal_type"] == _AMPLIFIER else "aux"
    return Channel(about["custom_channel_name"], kind, about["units"])


def _load(file: _Signals, channels: list[Channel], fs_hz: float) -> Contents:
    starts_s = counted_starts_s(file.numbers, file.count, fs_hz)
    gains, offsets = (np.array([[c[key]] for c in file.channels]) for key in ("gain", "offset"))
    digital = [(words, names) for words, names in file.digital if names and file.count]
    markers = [m for words, names in digital for m in pulses(words, names, starts_s, fs_hz)]
    pieces = Piece(file.count, file.counts).scaled(gains, offsets).split(starts_s, fs_hz)
    return Contents(channels, fs_hz, pieces, markers, manufacturer="Intan")


def _open(path: Path) -> tuple[_Signals, float]:
    if (kind := _MAGIC.get(first_bytes(path)[:4])) is None:
        raise ValueError(f"{path.name} has no Intan header")
    parse = getattr(library("neo.rawio.intanrawio"), f"read_{kind}")
    layout = "one-file-per-signal" if path.stem == "info" else "header-attached"
    header, listed, dtype, header_bytes, block_size, _ = parse(path, layout)
    channels = [c for c in listed if c["signal_type"] in _FILES]
    lines = [c for c in listed if c["signal_type"] == _DIGITAL_IN[kind]]
    fs_hz = float(header["sampling_rate"])
    if path.stem == "info":
        return _in_folder(path.parent, channels, lines), fs_hz
    return _in_blocks(Records(path, dtype, header_bytes), block_size, channels, lines), fs_hz


def _in_blocks(blocks: Records, size: int, channels: list[Any], lines: list[Any]) -> _Signals:
    def fields(names: list[str], start: int, stop: int) -> NDArray[Any]:
        """Auxiliary inputs have a quarter of the rate, and each of their samples is held."""
        first, skipped = divmod(start, size)
        read = blocks.read(first, -(-stop // size))
        rows = [np.repeat(read[name], size // read[name].shape[1]) for name in names]
        return np.array(rows)[:, skipped : skipped + stop - start]

    return _Signals(
        channels,
        blocks.count * size,
        lambda start, stop: fields(["timestamp"], start, stop)[0],
        partial(fields, [c["native_channel_name"] for c in channels]),
        [((batch[_DIGITAL_FIELD] for batch in blocks.batches()), _by_bit(lines))],
    )


def _in_folder(folder: Path, listed: list[Any], lines: list[Any]) -> _Signals:
    """Only the sample numbers and the amplifiers' files must be there."""
    numbers = Records(folder / "time.dat", "<i4")
    count, channels, files = numbers.count, [], []
    for kind, (whole, prefix) in _FILES.items():
        own = [c for c in listed if c["signal_type"] == kind]
        singles = [folder / f"{prefix}-{c['native_channel_name']}.dat" for c in own]
        paths = singles if any(map(Path.is_file, singles)) else [folder / f"{whole}.dat"]
        if own and (kind == _AMPLIFIER or all(p.is_file() and p.stat().st_size for p in paths)):
            dtype = ("<i2" if kind == _AMPLIFIER else "<u2", (len(own) // len(paths),))
            files += [Records(path, dtype) for path in paths]
            channels += own
        if kind == _AMPLIFIER:
            count = min(file.count for file in [numbers, *files])

    def held(file: Records, start: int, stop: int) -> NDArray[Any]:
        """Auxiliary inputs are saved at the full rate or at a quarter of it."""
        step = 4 if file.count < count / 2 else 1
        index = np.minimum(np.arange(start, stop) // step, file.count - 1)
        return np.asarray(file.read(index[0], index[-1] + 1)[index - index[0]])

    bits = {folder / "digitalin.dat": _by_bit(lines)} if lines else {}
    for line in lines:
        bits[folder / f"board-{line['native_channel_name']}.dat"] = {0: line["custom_channel_name"]}
    return _Signals(
        channels,
        count,
        numbers.read,
        lambda start, stop: np.hstack([held(file, start, stop) for file in files]).T,
        [(Records(p, "<u2").batches(), names) for p, names in bits.items() if p.is_file()],
    )


def _by_bit(lines: list[Any]) -> dict[int, str]:
    return {int(line["native_order"]): line["custom_channel_name"] for line in lines}
