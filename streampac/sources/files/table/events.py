"""A table's markers, and its rows that hold an event or a slower value in place of a sample."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from streampac.arrays import Bools, Floats
from streampac.sources.channels import role
from streampac.sources.files.table import cells
from streampac.sources.files.table.body import Batch
from streampac.sources.files.table.layout import Layout


class Events:
    """Takes the batches in order."""

    def __init__(self, layout: Layout) -> None:
        self.n_samples = 0
        self.marks: list[tuple[int, str]] = []
        """Each marker's sample and text."""
        self.numbered: list[int] = []
        """For each row that is no sample but has a number in the counter, the sample after it."""
        self._layout = layout
        channels = layout.places("number")
        roles = [role(layout.columns[p].label, layout.columns[p].declared) for p in channels]
        wanted = "signal" if "signal" in roles else "extra"
        self._is_signal = (
            np.array(roles) == wanted if wanted in roles else np.ones(len(roles), bool)
        )
        self._signals = np.array(channels)[self._is_signal].tolist()
        self._texts = layout.places("marker", "ignored")
        self._others = self._texts + np.array(channels)[~self._is_signal].tolist()
        self._last = dict.fromkeys(layout.places("marker"), "")

    def sift(self, batch: Batch, values: Floats) -> tuple[Batch, Floats]:
        """The rows that are samples. `values` are the channels', with shape (rows, channels)."""
        aside, rare = self._rows_aside(
            batch, np.asarray(np.isnan(values[:, self._is_signal]).all(axis=1))
        )
        if aside.any():
            following = self.n_samples + np.cumsum(~aside)
            counters = self._layout.places("index")[:1]
            for row in np.flatnonzero(aside).tolist():
                texts = (_text(batch.columns[place][row]) for place in self._texts if place in rare)
                self.marks += [(int(following[row]), text) for text in texts if text]
                self.numbered += [following[row] for p in counters if batch.columns[p][row].strip()]
            batch, values = batch.only(~aside), values[~aside]
        for place in self._last if len(values) else ():
            self.marks += _changes(batch.columns[place], self._last[place], self.n_samples)
            self._last[place] = batch.columns[place][-1]
        self.n_samples += len(values)
        return batch, values

    def _rows_aside(self, batch: Batch, lacks_signal: Bools) -> tuple[Bools, list[int]]:
        """The rows that fill a rare column, as a lost sample does not, and those columns."""
        aside = np.zeros_like(lacks_signal)
        rare: list[int] = []
        if not lacks_signal.any():
            return aside, rare
        for place in self._others:
            column = batch.columns[place]
            if place in self._texts:
                filled = np.array([bool(cell and _text(cell)) for cell in column])
            else:
                filled = ~np.isnan(batch.values(place))
            if np.count_nonzero(filled & ~lacks_signal) <= np.count_nonzero(~lacks_signal) / 2:
                aside |= filled & lacks_signal
                rare.append(place)
        if not self._layout.places("time", "date"):
            # Nothing else would show the loss of a sample that is written out as NaN.
            aside &= np.array([not cell.strip() for cell in batch.columns[self._signals[0]]])
        return aside, rare


def _changes(column: Sequence[str], before: str, first_sample: int) -> list[tuple[int, str]]:
    pairs = enumerate(zip(column, chain([before], column), strict=False), first_sample)
    changes = ((sample, _text(cell)) for sample, (cell, previous) in pairs if cell != previous)
    return [(sample, text) for sample, text in changes if text]


def _text(cell: str) -> str:
    """Empty for nothing and for 0."""
    code = cells.number(cell)
    if code is None:
        return cell.strip()
    return f"{code:.15g}" if code and not np.isnan(code) else ""
