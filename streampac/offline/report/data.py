"""What a report shows of one recording, gathered in memory that does not grow with its length.

This module does not import Bokeh, so that workers can fill it cheaply and send it back.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
from msgspec.structs import replace

from streampac.arrays import Floats
from streampac.messages import Meta, Preview, Quality, Trigger, Update
from streampac.offline.summary import Summary
from streampac.pipeline.preview import preview
from streampac.pipeline.windows import Window
from streampac.plots.tallies import MeanMap, Tally, course_row

_MOST_POINTS = 1000


@dataclass
class ChannelTallies:
    """The sums over one channel's windows, and its time course."""

    qualities: Counter[Quality] = field(default_factory=Counter)
    targets: defaultdict[str, Tally] = field(default_factory=lambda: defaultdict(Tally))
    mean_map: MeanMap = field(default_factory=MeanMap)
    rows: list[Floats] = field(default_factory=list)
    """The `course_row` of every `stride`th window."""
    stride: int = 1

    def add(self, update: Update, targets: Iterable[str]) -> None:
        if self.qualities.total() % self.stride == 0:
            self.rows.append(course_row(update.t, update, targets))
        if len(self.rows) > _MOST_POINTS:
            self.rows, self.stride = self.rows[::2], 2 * self.stride
        self.qualities[update.quality] += 1
        for name, target in update.targets.items():
            self.targets[name].add(target)
        if update.mapped and update.quality == "ok":
            self.mean_map.add(update.pairs)


class SignalSample:
    """A channel's mean spectrum, and one of its windows as a piece of the trace."""

    def __init__(self) -> None:
        self._power: Floats | float = 0.0
        self._n_spectra = 0
        self._hz: tuple[float, ...] = ()
        self._window: Preview | None = None
        self._least_lost_s = math.inf
        self._n_as_good = 0
        self.window_s = 0.0

    def add(self, window: Preview, window_s: float) -> None:
        if window.spectrum_hz:
            self._hz = window.spectrum_hz
            self._power += 10 ** (np.array(window.spectrum_db) / 10)
            self._n_spectra += 1
        lost_s = sum(end - start for start, end in window.holes) if window.spectrum_hz else window_s
        if lost_s < self._least_lost_s:
            self._least_lost_s, self._n_as_good = lost_s, 0
        if lost_s == self._least_lost_s:
            self._n_as_good += 1
            # Keeping the 1st, 2nd, 4th, 8th and so on ends on one well past the recording's start.
            if self._n_as_good.bit_count() == 1:
                self._window, self.window_s = window, window_s

    def preview(self) -> Preview | None:
        """One of the windows with the least left out, but with the whole recording's spectrum."""
        if self._window is None or not self._n_spectra:
            return self._window
        db = np.round(10 * np.log10(self._power / self._n_spectra), 1)
        return replace(self._window, spectrum_hz=self._hz, spectrum_db=tuple(db.tolist()))


class Tallies:
    """One recording, by channel."""

    def __init__(self, file: str, meta: Meta) -> None:
        self.file = file
        self.meta = meta
        self.channels: defaultdict[str, ChannelTallies] = defaultdict(ChannelTallies)
        self.signals: defaultdict[str, SignalSample] = defaultdict(SignalSample)

    def add(self, updates: Sequence[Update]) -> None:
        for update in updates:
            self.channels[update.channel].add(update, self.meta.targets)

    def add_window(self, window: Window, channels: Sequence[str], fs_hz: float) -> None:
        """Take a window after the montage, with a row for each channel. All are equally long."""
        window_s = window.samples.shape[1] / fs_hz
        for row, name in enumerate(channels):
            self.signals[name].add(preview(window, row, name, fs_hz), window_s)


@dataclass(frozen=True)
class ReportData:
    """One recording's part of a report."""

    tallies: Tallies
    summary: Summary
    triggers: list[Trigger]
    """One that landed is a `Landing`."""
    note: str | None = None
    """What the results rest on, for a run from another release."""
