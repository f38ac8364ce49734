"""Files of fixed-size records. They are read, not mapped, as mapped pages stay resident."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from streampac.errors import StreampacError
from streampac.sources.files.request import ReadSamples
from streampac.stream import Marker

log = logging.getLogger(__name__)

_PIECE_BYTES = 2**22
_SCANNED_STAMPS = 2**14
_MOST_GAPS = 100_000
_MOST_PULSES = 200_000


class Records:
    """As many whole records as follow the header."""

    def __init__(self, path: Path, dtype: DTypeLike, offset: int = 0) -> None:
        self.path, self.dtype, self._offset = path, np.dtype(dtype), offset
        require(path)
        self.count, rest = divmod(max(0, path.stat().st_size - offset), self.dtype.itemsize)
        if rest:
            log.warning("%s is cut short: reading its %d whole records.", path.name, self.count)

    @classmethod
    def interleaved(cls, path: Path, n_channels: int, dtype: DTypeLike = "<i2") -> "Records":
        """A record is one sample of every channel."""
        return cls(path, np.dtype((dtype, (n_channels,))))

    def read(self, start: int, stop: int) -> NDArray[Any]:
        offset = self._offset + start * self.dtype.itemsize
        return np.fromfile(self.path, self.dtype, stop - start, offset=offset)

    def pieces(self) -> Iterator[NDArray[Any]]:
        step = max(1, _PIECE_BYTES // self.dtype.itemsize)
        for start in range(0, self.count, step):
            yield self.read(start, min(start + step, self.count))

    def field(self, name: str) -> NDArray[np.int64]:
        """One integer of every record."""
        pieces = [piece[name].astype(np.int64) for piece in self.pieces()]
        return np.concatenate([np.zeros(0, np.int64), *pieces])

    def scaled(self, gains: ArrayLike) -> ReadSamples:
        """For interleaved samples."""
        return lambda start, stop: (self.read(start, stop) * np.asarray(gains, float)).T


def require(path: Path) -> Path:
    if not path.is_file():
        raise StreampacError(
            f"A file that goes with it is missing ({path}). "
            "Keep the recording's files together, under their original names."
        )
    return path


def counted_starts_s(
    numbers: Callable[[int, int], NDArray[Any]], count: int, fs_hz: float
) -> dict[int, float]:
    """From a number for each sample. Only stretches whose ends do not tally are looked into."""
    if not count:
        return {}

    def number(sample: int) -> int:
        return int(numbers(sample, sample + 1)[0])

    starts_s = {0: number(0) / fs_hz}
    pending = [(0, count - 1)]
    while pending:
        first, last = pending.pop()
        if number(last) - number(first) == last - first:
            continue
        if last - first > _SCANNED_STAMPS:
            pending += [((first + last) // 2, last), (first, (first + last) // 2)]
            continue
        found = numbers(first, last + 1).astype(np.int64)
        after = np.flatnonzero(np.diff(found) != 1) + 1
        starts_s |= {first + int(i): found[i] / fs_hz for i in after}
        if len(starts_s) > _MOST_GAPS:
            raise StreampacError(
                f"Its sample numbers jump over {_MOST_GAPS:,} times, so gaps cannot be placed. "
                "Copy the recording again, or convert it."
            )
    return starts_s


def pulses(
    words: Iterable[NDArray[Any]],
    names: Mapping[int, str],
    starts_s: Mapping[int, float],
    fs_hz: float,
) -> list[Marker]:
    """A marker wherever a digital line rises. `names` are by bit, and `words` come in pieces."""
    rises: dict[int, list[int]] = {bit: [] for bit in names}
    n_before, last = 0, None
    for piece in words:
        word = piece.ravel().astype(np.uint16)
        risen = word & ~np.concatenate([word[:1] if last is None else last, word[:-1]])
        changed = np.flatnonzero(risen)
        for bit in list(rises):
            rises[bit] += (changed[risen[changed] >> bit & 1 == 1] + n_before).tolist()
            if len(rises[bit]) > _MOST_PULSES:
                log.info("%s pulses like a clock, so it gives no markers.", names[bit])
                del rises[bit]
        n_before, last = n_before + len(word), word[-1:]
    firsts, times_s = np.array(list(starts_s)), np.array(list(starts_s.values()))
    markers = []
    for bit, samples in rises.items():
        stretch = np.searchsorted(firsts, samples, side="right") - 1
        onsets_s = times_s[stretch] + (samples - firsts[stretch]) / fs_hz
        markers += [Marker(float(onset_s), names[bit]) for onset_s in onsets_s]
    return markers
