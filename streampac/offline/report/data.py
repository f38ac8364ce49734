"""What a report shows of one recording, gathered in memory that does not grow with its length.

This module does not import Bokeh, so that workers can fill it cheaply and send it back.
"""

import cmath
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from msgspec.structs import replace

from streampac.arrays import Floats
from streampac.messages import (
    EvidenceMap,
    Meta,
    Pair,
    Preview,
    Quality,
    Target,
    Trigger,
    Update,
    Verdict,
    coupling_type,
)
from streampac.offline.summary import Key, Summary
from streampac.pipeline.evidence.cycles import Cycle
from streampac.pipeline.preview import preview
from streampac.pipeline.windows.window import Window

RAREST_SHOWN = 0.05
"""A pair that was found in no more than this share of the maps is put down to chance."""
_MOST_POINTS = 1000


@dataclass
class Tally:
    """The sums over windows for one target, or for one pair of the grid."""

    verdicts: Counter[Verdict] = field(default_factory=Counter)
    mi: float = 0.0
    coupled_mi: float = 0.0
    coupled_direction: complex = 0j
    direction: complex = 0j
    discriminator: int = 0

    def add(self, found: Pair | Target) -> None:
        if found.mi is None or found.phase_deg is None:
            return
        direction = cmath.rect(1, math.radians(found.phase_deg))
        self.verdicts[found.verdict] += 1
        self.mi += found.mi
        self.direction += direction
        if found.verdict == "coupled":
            self.coupled_mi += found.mi
            self.coupled_direction += direction
        if isinstance(found, Pair):
            self.discriminator += found.discriminator


@dataclass
class ChannelTallies:
    """One channel's tallies and time course."""

    qualities: Counter[Quality] = field(default_factory=Counter)
    n_maps: int = 0
    targets: defaultdict[str, Tally] = field(default_factory=lambda: defaultdict(Tally))
    pairs: defaultdict[tuple[float, float], Tally] = field(
        default_factory=lambda: defaultdict(Tally)
    )
    course: list[tuple[float, float, dict[str, Target]]] = field(default_factory=list)
    """The time, the usable share and the targets of every `stride`th window."""
    stride: int = 1

    def add(self, update: Update) -> None:
        if self.qualities.total() % self.stride == 0:
            self.course.append((update.t, update.usable, update.targets))
        if len(self.course) > _MOST_POINTS:
            self.course, self.stride = self.course[::2], 2 * self.stride
        self.qualities[update.quality] += 1
        self.n_maps += update.mapped and update.quality == "ok"
        for name, target in update.targets.items():
            self.targets[name].add(target)
        for pair in update.pairs:
            self.pairs[pair.slow_hz, pair.fast_hz].add(pair)

    def mean_pairs(self, *, cleaned: bool) -> list[Pair]:
        """Each pair's MI averaged over all maps, counting 0 where it was not found.

        `cleaned` counts it only where it was coupled. Verdict and sign are the commonest.
        """
        means = []
        for (slow_hz, fast_hz), tally in self.pairs.items():
            count = tally.verdicts["coupled"] if cleaned else tally.verdicts.total()
            if count > RAREST_SHOWN * self.n_maps:
                mi = (tally.coupled_mi if cleaned else tally.mi) / self.n_maps
                pair = Pair(
                    slow_hz=slow_hz,
                    fast_hz=fast_hz,
                    mi=mi,
                    phase_deg=degrees(tally.coupled_direction if cleaned else tally.direction),
                    type=coupling_type(mi),
                    verdict="coupled" if cleaned else tally.verdicts.most_common(1)[0][0],
                    discriminator=1 if tally.discriminator > 0 else -1,
                )
                means.append(pair)
        return means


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

    def __init__(self, file: str, meta: Meta, note: str | None = None) -> None:
        self.file = file
        self.meta = meta
        self.note = note
        """What the results rest on, for a run from another release."""
        self.channels: defaultdict[str, ChannelTallies] = defaultdict(ChannelTallies)
        self.signals: defaultdict[str, SignalSample] = defaultdict(SignalSample)

    def add(self, updates: Sequence[Update]) -> None:
        for update in updates:
            self.channels[update.channel].add(update)

    def add_window(self, window: Window, channels: Sequence[str], fs_hz: float) -> None:
        """Take a window after the montage, with a row for each channel. All are equally long."""
        window_s = window.samples.shape[1] / fs_hz
        for row, name in enumerate(channels):
            self.signals[name].add(preview(window, row, name, fs_hz), window_s)


@dataclass(frozen=True)
class ReportData:
    """One recording's part of a report."""

    tallies: Tallies
    length_s: float
    summary: Summary
    cycles: dict[Key, Cycle]
    maps: dict[str, EvidenceMap | None]
    """By channel."""
    triggers: list[Trigger]
    """One that landed is a `Landing`."""


def degrees(direction: complex) -> float:
    return math.degrees(cmath.phase(direction))
