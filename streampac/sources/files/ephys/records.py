"""Finding pauses and pulses in a device's records, sample numbers and digital lines."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streampac.arrays import Floats, Ints
from streampac.errors import StreampacError
from streampac.sources.files.contract import Piece
from streampac.sources.files.joining import SHORTEST_GAP_SAMPLES, after_pauses, split
from streampac.sources.files.storage import Records
from streampac.stream import Marker

log = logging.getLogger(__name__)

_MOST_RATE_ERROR = 0.1
_SCANNED_STAMPS = 2**14
_MOST_GAPS = 100_000
_MOST_PULSES = 200_000


def record_pieces(
    files: Sequence[Records], gains: Sequence[float], fs_hz: float, tick_s: float
) -> list[Piece]:
    """The pieces of a file for each channel, as Neuralynx and Open Ephys write them.

    A record has a `timestamp` in ticks, and `samples`, of which the first `valid` count.
    """
    # Nearly always all files have the same records, and then only one needs to be scanned.
    alike: dict[tuple[int, ...], list[int]] = {}
    for row, file in enumerate(files):
        if file.count:
            probed = (file.read(n, n + 1)[0] for n in (0, file.count // 2, file.count - 1))
            alike.setdefault((file.count, *(r["timestamp"] for r in probed)), []).append(row)
    pieces = []
    for rows in alike.values():
        times_s, sizes = _stamps(files[rows[0]], tick_s)
        firsts, used = np.append(0, np.cumsum(sizes)), np.flatnonzero(sizes)
        starts_s = after_pauses(times_s[used], firsts[used], fs_hz)
        read = partial(_read_records, [(files[row], gains[row]) for row in rows], firsts)
        pieces += split(read, int(firsts[-1]), starts_s, fs_hz, rows)
    return pieces


def true_rate_hz(file: Records, stated_hz: float, tick_s: float) -> float:
    """The stated rate, unless it would drift from the records' timestamps.

    Older Neuralynx systems cut their period down to whole microseconds, which is several per cent.
    """
    times_s, sizes = _stamps(file, tick_s)
    steps_s, counts = np.diff(times_s[sizes > 0]), sizes[sizes > 0][:-1]
    periods_s = steps_s / counts
    plausible = np.abs(periods_s * stated_hz - 1) < _MOST_RATE_ERROR
    if np.count_nonzero(plausible) < 3:
        return stated_hz
    usual_s = np.quantile(periods_s[plausible], 0.5, method="lower")
    even = np.abs(steps_s / usual_s - counts) <= SHORTEST_GAP_SAMPLES
    n_samples, length_s = counts[even].sum(), steps_s[even].sum()
    drifts = abs(length_s * stated_hz - n_samples) >= 1
    return float(f"{n_samples / length_s:.12g}") if drifts else stated_hz


def _stamps(file: Records, tick_s: float) -> tuple[Floats, Ints]:
    """Each record's time, and its number of samples."""
    width = file.dtype["samples"].shape[0]
    return np.asarray(file.field("timestamp") * tick_s), np.minimum(file.field("valid"), width)


def _read_records(
    files: list[tuple[Records, float]], firsts: Ints, start: int, stop: int
) -> Floats:
    """`firsts` numbers the first sample of each record, and each file comes with its gain."""
    low = int(np.searchsorted(firsts, start, side="right")) - 1
    high = int(np.searchsorted(firsts, stop))
    places = np.arange(files[0][0].dtype["samples"].shape[0])
    is_counted = places < np.diff(firsts[low : high + 1])[:, None]
    rows = []
    for file, gain in files:
        records = file.read(low, high)
        values = np.where(places < records["valid"][:, None], records["samples"] * gain, np.nan)
        rows.append(values[is_counted][start - firsts[low] : stop - firsts[low]])
    return np.array(rows)


def counted_starts_s(
    numbers: Callable[[int, int], NDArray[Any]], count: int, fs_hz: float
) -> dict[int, float]:
    """The time of sample 0 and of each sample after a gap, from a number for each sample.

    A stretch is only searched if the numbers at its ends show that it has a gap.
    """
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
    """A marker wherever a digital line rises. `names` are by bit, and `words` come in batches."""
    rises: dict[int, list[int]] = {bit: [] for bit in names}
    n_before, last = 0, None
    for batch in words:
        word = batch.ravel().astype(np.uint16)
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
