"""A file to a channel, each a row of stamped records, as Neuralynx and Open Ephys write them."""

from collections.abc import Sequence

import numpy as np

from streampac.arrays import Floats, Ints
from streampac.sources.files.ephys.records import Records
from streampac.sources.files.ephys.tracks import Samples
from streampac.stream import Marker

_SAME_RATE = 0.02
_SHORTEST_GAP_SAMPLES = 0.75


def channel_samples(
    files: Sequence[Records],
    gains: Sequence[float],
    fs_hz: float,
    tick_s: float,
    markers: Sequence[Marker],
) -> Samples:
    """A record has a `timestamp` in ticks, and `samples`, of which the first `valid` count.

    The longest file sets the times. Records that another lacks are missing in that channel.
    """
    longest = max(files, key=lambda file: file.count)
    if not longest.count:
        return Samples(0, lambda *_: np.empty((len(files), 0)), {})
    width = longest.dtype["samples"].shape[0]
    stamps, sizes = longest.field("timestamp"), np.minimum(longest.field("valid"), width)
    firsts = np.concatenate([[0], np.cumsum(sizes)])
    places = [_places(file, stamps, 0.5 / fs_hz / tick_s) for file in files]

    def read(start: int, stop: int) -> Floats:
        low = int(np.searchsorted(firsts, start, side="right")) - 1
        high = int(np.searchsorted(firsts, stop))
        block = np.full((len(files), high - low, width), np.nan)
        for row, file, place in zip(block, files, places, strict=True):
            wanted = np.arange(low, high) if place is None else place[low:high]
            if len(there := wanted[wanted >= 0]):
                records = file.read(there.min(), there.max() + 1)[there - there.min()]
                is_valid = np.arange(width) < records["valid"][:, None]
                row[wanted >= 0] = np.where(is_valid, records["samples"], np.nan)
        samples = block[:, np.arange(width) < sizes[low:high, None]]
        samples = samples[:, start - firsts[low] : stop - firsts[low]]
        return np.asarray(samples * np.array(gains)[:, None])

    used = np.flatnonzero(sizes)
    times_s, counts = stamps[used] * tick_s, sizes[used][:-1]
    steps_s = np.diff(times_s)
    true_hz = _true_rate(steps_s, counts, fs_hz)
    breaks = np.flatnonzero(np.abs(steps_s * true_hz - counts) > _SHORTEST_GAP_SAMPLES) + 1
    starts_s = {int(firsts[used[i]]): float(times_s[i]) for i in (0, *breaks) if len(used)}
    return Samples(int(firsts[-1]), read, starts_s, markers, true_hz)


def _places(file: Records, stamps: Ints, tolerance: float) -> Ints | None:
    """The file's record for each stamp, or -1. None where they simply correspond."""
    if not file.count:
        return np.full(len(stamps), -1)
    ends = (0, len(stamps) // 2, len(stamps) - 1)
    if file.count == len(stamps) and all(
        file.read(i, i + 1)["timestamp"][0] == stamps[i] for i in ends
    ):
        return None
    own = file.field("timestamp")
    order = np.argsort(own, kind="stable")
    nearest = order[np.minimum(np.searchsorted(own[order], stamps - tolerance), len(own) - 1)]
    return np.where(np.abs(own[nearest] - stamps) <= tolerance, nearest, -1)


def _true_rate(steps_s: Floats, counts: Ints, stated_hz: float) -> float:
    """The stated rate, unless it would drift from the stamps, as on older Neuralynx systems."""
    periods_s = steps_s / counts
    plausible = np.abs(periods_s * stated_hz - 1) < _SAME_RATE
    if np.count_nonzero(plausible) < 3:
        return stated_hz
    usual_s = np.quantile(periods_s[plausible], 0.5, method="lower")
    even = np.abs(steps_s / usual_s - counts) <= _SHORTEST_GAP_SAMPLES
    n_samples, length_s = counts[even].sum(), steps_s[even].sum()
    return stated_hz if abs(length_s * stated_hz - n_samples) < 1 else float(n_samples / length_s)
