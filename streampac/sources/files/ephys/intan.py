"""Intan's .rhd and .rhs: all in one file, a file for each kind of signal, or for each channel.

Neo reads only the headers. Its reader gives no events for the digital inputs.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streampac.arrays import Floats
from streampac.sources.files.choosing import Stream, read_lfp
from streampac.sources.files.contract import Channel, Contents, Request
from streampac.sources.files.ephys.records import counted_starts_s, pulses
from streampac.sources.files.formats import files_in, intan_run
from streampac.sources.files.joining import split
from streampac.sources.files.libraries import library
from streampac.sources.files.storage import Records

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


def read_intan(request: Request) -> Contents:
    """Files whose sample numbers carry on from one to the next are one recording."""
    streams = []
    first_name, last_number = "", None
    for path in files_in(request.folder, r".*\.rh[ds]"):
        if intan_run(path) != request.name:
            continue
        file = _Folder(path) if path.stem == "info" else _OneFile(path)
        if not file.count or last_number is None or file.numbers(0, 1)[0] <= last_number:
            first_name = path.stem
        last_number = file.numbers(file.count - 1, file.count)[0] if file.count else None
        if file.channels:
            streams.append(Stream(first_name, file.load, file.described, file.fs_hz, files=[path]))
    return read_lfp(request, streams)


class _Layout:
    """Amplifier, auxiliary and analog channels are read; digital inputs give markers."""

    count: int

    def __init__(self, path: Path, layout: str) -> None:
        with path.open("rb") as file:
            if (kind := _MAGIC.get(file.read(4))) is None:
                raise ValueError(f"{path.name} has no Intan header")
        parse = getattr(library("neo.rawio.intanrawio"), f"read_{kind}")
        header, channels, self._dtype, self._header_bytes, self._block, _ = parse(path, layout)
        self.fs_hz = float(header["sampling_rate"])
        self.channels = [c for c in channels if c["signal_type"] in _FILES]
        self._lines = [c for c in channels if c["signal_type"] == _DIGITAL_IN[kind]]

    @property
    def described(self) -> list[Channel]:
        return [
            Channel(
                c["custom_channel_name"],
                "" if c["signal_type"] == _AMPLIFIER else "aux",
                c["units"],
            )
            for c in self.channels
        ]

    def load(self) -> Contents:
        starts_s = counted_starts_s(self.numbers, self.count, self.fs_hz)
        gains, offsets = (np.array([[c[key]] for c in self.channels]) for key in ("gain", "offset"))
        markers = [
            marker
            for words, names in (self._digital() if self._lines and self.count else ())
            for marker in pulses(words, names, starts_s, self.fs_hz)
        ]

        def read(start: int, stop: int) -> Floats:
            return np.asarray(self._counts(start, stop) * gains + offsets, float)

        pieces = split(read, self.count, starts_s, self.fs_hz)
        return Contents(self.described, self.fs_hz, pieces, markers, manufacturer="Intan")

    def numbers(self, start: int, stop: int) -> NDArray[Any]:
        raise NotImplementedError

    def _counts(self, start: int, stop: int) -> NDArray[Any]:
        raise NotImplementedError

    def _digital(self) -> list[tuple[Iterable[NDArray[Any]], dict[int, str]]]:
        raise NotImplementedError

    def _line_names(self) -> dict[int, str]:
        return {int(line["native_order"]): line["custom_channel_name"] for line in self._lines}


class _OneFile(_Layout):
    def __init__(self, path: Path) -> None:
        super().__init__(path, "header-attached")
        self._blocks = Records(path, self._dtype, self._header_bytes)
        self.count = self._blocks.count * self._block

    def numbers(self, start: int, stop: int) -> NDArray[Any]:
        return np.asarray(self._fields(["timestamp"], start, stop)[0])

    def _counts(self, start: int, stop: int) -> NDArray[Any]:
        return self._fields([c["native_channel_name"] for c in self.channels], start, stop)

    def _digital(self) -> list[tuple[Iterable[NDArray[Any]], dict[int, str]]]:
        return [((batch[_DIGITAL_FIELD] for batch in self._blocks.batches()), self._line_names())]

    def _fields(self, names: list[str], start: int, stop: int) -> NDArray[Any]:
        """Auxiliary inputs have a quarter of the rate, and each of their samples is held."""
        first, skipped = divmod(start, self._block)
        blocks = self._blocks.read(first, -(-stop // self._block))
        rows = [np.repeat(blocks[name], self._block // blocks[name].shape[1]) for name in names]
        return np.array(rows)[:, skipped : skipped + stop - start]


class _Folder(_Layout):
    def __init__(self, path: Path) -> None:
        super().__init__(path, "one-file-per-signal")
        self._folder = path.parent
        self._numbers = Records(self._folder / "time.dat", "<i4")
        found = {kind: self._files(kind) for kind in _FILES}
        self.channels = [c for kind in _FILES if found[kind] for c in self._of_kind(kind)]
        self._data = [file for files in found.values() for file in files]
        self.count = min(file.count for file in [self._numbers, *found[_AMPLIFIER]])

    def numbers(self, start: int, stop: int) -> NDArray[Any]:
        return self._numbers.read(start, stop)

    def _counts(self, start: int, stop: int) -> NDArray[Any]:
        return np.hstack([self._held(file, start, stop) for file in self._data]).T

    def _held(self, file: Records, start: int, stop: int) -> NDArray[Any]:
        """Auxiliary inputs are saved at the full rate or at a quarter of it."""
        step = 4 if file.count < self.count / 2 else 1
        index = np.minimum(np.arange(start, stop) // step, file.count - 1)
        return np.asarray(file.read(index[0], index[-1] + 1)[index - index[0]])

    def _digital(self) -> list[tuple[Iterable[NDArray[Any]], dict[int, str]]]:
        files = {self._folder / "digitalin.dat": self._line_names()} | {
            self._folder / f"board-{line['native_channel_name']}.dat": {
                0: line["custom_channel_name"]
            }
            for line in self._lines
        }
        return [(Records(p, "<u2").batches(), names) for p, names in files.items() if p.is_file()]

    def _of_kind(self, kind: int) -> list[dict[str, Any]]:
        return [channel for channel in self.channels if channel["signal_type"] == kind]

    def _files(self, kind: int) -> list[Records]:
        """Only the amplifiers' files must be there."""
        channels, (whole, prefix) = self._of_kind(kind), _FILES[kind]
        singles = [self._folder / f"{prefix}-{c['native_channel_name']}.dat" for c in channels]
        paths = singles if any(map(Path.is_file, singles)) else [self._folder / f"{whole}.dat"]
        if not channels or (
            kind != _AMPLIFIER and not all(p.is_file() and p.stat().st_size for p in paths)
        ):
            return []
        dtype = "<i2" if kind == _AMPLIFIER else "<u2"
        return [Records.interleaved(path, len(channels) // len(paths), dtype) for path in paths]
