"""A table's clock, from its times, its counter or both, and where its blocks begin."""

import numpy as np

from streampac.arrays import Floats
from streampac.sources.files.clock import Clock, counter_clock, stamped_clock, steady_clock
from streampac.sources.files.rate import measure_rate
from streampac.sources.files.table import cells
from streampac.sources.files.table.layout import Layout

_SHORTEST_BLOCK = 32
"""A step back by fewer samples' time than this is jitter."""


def find_clock(
    layout: Layout,
    columns: dict[int, Floats],
    override_hz: float | None,
    starts: list[int],
    numbered: list[int],
) -> tuple[Clock, list[int]]:
    """A clock on which the blocks follow each other, and their first samples, but for 0.

    `starts` are those known already. `numbered` are the samples that follow a row which the
    counter counted, although it was no sample.
    """
    columns = {place: np.where(np.isinf(each), np.nan, each) for place, each in columns.items()}
    rates = {
        place: rate
        for place in layout.places("time", "date")
        if place in columns and (rate := measure_rate(columns[place][np.isfinite(columns[place])]))
    }
    counters = [columns[place] for place in layout.places("index") if place in columns]
    # A device's counter wraps or skips, whereas a row number tells nothing.
    counts = max(counters, key=lambda each: bool(np.any(np.diff(each) != 1)), default=None)
    if not rates:
        for place in layout.places("block"):
            starts = starts or (np.flatnonzero(np.abs(np.diff(columns[place])) > 0) + 1).tolist()
        if counts is None:
            return steady_clock(layout.fs_hz, override_hz), starts
        return counter_clock(counts, layout.fs_hz, override_hz), starts
    for place in layout.places("date"):
        _count_past_midnight(columns[place])
    restarts = {place: _restarts(columns[place], 1 / rate) for place, rate in rates.items()}
    place = max(rates, key=lambda p: (not restarts[p], np.count_nonzero(np.diff(columns[p]))))
    starts = sorted({*starts, *restarts[place]})
    stamps = _joined(columns[place], starts, 1 / rates[place])
    if counts is not None and numbered and not np.any(np.diff(counts) < 0):
        counts = counts - np.searchsorted(numbered, np.arange(len(counts)), side="right")
    column = layout.columns[place]
    label = "seconds" if column.kind == "date" else column.label or "time"
    return stamped_clock(stamps, label, layout.fs_hz, override_hz, counts), starts


def _restarts(stamps: Floats, period: float) -> list[int]:
    """Where time starts over, as it does for each trial or where files were joined."""
    begins_again = stamps[1:] <= np.nanmin(stamps[:_SHORTEST_BLOCK], initial=np.inf) + period
    falls = np.diff(stamps) < -_SHORTEST_BLOCK * period
    return [int(sample) + 1 for sample in np.flatnonzero(falls & begins_again)]


def _joined(stamps: Floats, starts: list[int], period: float) -> Floats:
    if not starts:
        return stamps
    after = np.array([start for start in starts if 0 < start < len(stamps)], int)
    shifts = np.zeros(len(stamps))
    shifts[after] = np.nan_to_num(stamps[after - 1] + period - stamps[after])
    return stamps + np.cumsum(shifts)


def _count_past_midnight(stamps_s: Floats) -> None:
    known = np.isfinite(stamps_s)
    if known.any() and stamps_s[known].max() <= cells.SECONDS_PER_DAY:
        stamps_s[known] = np.unwrap(stamps_s[known], period=cells.SECONDS_PER_DAY)
