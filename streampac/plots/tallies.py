"""What is kept of many windows in order to draw them: a target's time course, and the mean map."""

import cmath
import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Self, get_args

import numpy as np
from numpy.typing import NDArray

from streampac import messages
from streampac.arrays import Floats

RAREST_SHOWN = 0.05
"""A pair that was found in no more than this share of the maps is put down to chance."""

_VERDICTS = np.array(get_args(messages.Verdict), dtype=object)
_CODES = {verdict: code for code, verdict in enumerate(_VERDICTS)}
_SHARED_COLUMNS, _TARGET_COLUMNS = 4, 6


@dataclass(frozen=True)
class Course:
    """One target over time, oldest first. Where there was no value, numbers are NaN."""

    t: Floats
    usable: Floats
    reward: Floats
    """As the participant got it, which in a sham run does not follow from MI and the threshold."""
    threshold_mi: Floats
    verdict: NDArray[np.object_]
    mi: Floats
    phase_deg: Floats
    evidence_mi: Floats
    evidence_low: Floats
    evidence_high: Floats

    @classmethod
    def from_rows(cls, rows: Floats, target_index: int) -> Self:
        """Take one target out of a table whose rows are from `course_row`."""
        t, usable, reward, threshold_mi = rows[:, :_SHARED_COLUMNS].T
        first = _SHARED_COLUMNS + _TARGET_COLUMNS * target_index
        code, *values = rows[:, first : first + _TARGET_COLUMNS].T
        return cls(t, usable, reward, threshold_mi, _VERDICTS[code.astype(np.int64)], *values)

    def without_feedback(self) -> Self:
        """A copy without reward and threshold, for a target that does not drive the feedback."""
        nothing = np.full_like(self.t, np.nan)
        return replace(self, reward=nothing, threshold_mi=nothing)


def course_row(t: float, update: messages.Update | None, targets: Iterable[str]) -> Floats:
    """All that a `Course` needs of one update. Without an update, a row that breaks the lines."""
    shown = update and update.feedback
    true = update and (update.true_feedback or update.feedback)
    usable = update.usable if update else None
    row = [t, usable, bool(shown and shown.reward), true.threshold_mi if true else None]
    for name in targets:
        target = (
            update.targets.get(name, messages.INVALID_TARGET) if update else messages.INVALID_TARGET
        )
        evidence = target.evidence or messages.NO_EVIDENCE
        row += (_CODES[target.verdict], target.mi, target.phase_deg)
        row += (evidence.mi, evidence.mi_low, evidence.mi_high)
    return np.array(row, np.float64)  # None becomes NaN.


@dataclass
class Tally:
    """The sums over valid windows for one target, or for one pair of the grid."""

    verdicts: Counter[messages.Verdict] = field(default_factory=Counter)
    mi: float = 0.0
    coupled_mi: float = 0.0
    direction: complex = 0j
    """The sum of the phases as unit vectors."""
    coupled_direction: complex = 0j
    discriminator: int = 0

    def add(self, found: messages.Pair | messages.Target) -> None:
        if found.mi is None or found.phase_deg is None:
            return
        direction = cmath.rect(1, math.radians(found.phase_deg))
        self.verdicts[found.verdict] += 1
        self.mi += found.mi
        self.direction += direction
        if found.verdict == "coupled":
            self.coupled_mi += found.mi
            self.coupled_direction += direction
        if isinstance(found, messages.Pair):
            self.discriminator += found.discriminator


class MeanMap:
    """The mean of single windows' maps."""

    def __init__(self, maps: Iterable[Iterable[messages.Pair]] = ()) -> None:
        self._n_maps = 0
        self._tallies: defaultdict[tuple[float, float], Tally] = defaultdict(Tally)
        for pairs in maps:
            self.add(pairs)

    def add(self, pairs: Iterable[messages.Pair]) -> None:
        """Take one window's map."""
        self._n_maps += 1
        for pair in pairs:
            self._tallies[pair.slow_hz, pair.fast_hz].add(pair)

    def pairs(self, *, cleaned: bool) -> list[messages.Pair]:
        """Each pair's MI averaged over all maps, counting 0 where it was not found.

        `cleaned` counts it only where it was coupled. Verdict and sign are the commonest.
        """
        means = []
        for (slow_hz, fast_hz), tally in self._tallies.items():
            count = tally.verdicts["coupled"] if cleaned else tally.verdicts.total()
            if count > RAREST_SHOWN * self._n_maps:
                mi = (tally.coupled_mi if cleaned else tally.mi) / self._n_maps
                pair = messages.Pair(
                    slow_hz=slow_hz,
                    fast_hz=fast_hz,
                    mi=round(mi, 4),
                    phase_deg=angle_deg(tally.coupled_direction if cleaned else tally.direction),
                    type=messages.coupling_type(mi),
                    verdict="coupled" if cleaned else tally.verdicts.most_common(1)[0][0],
                    discriminator=1 if tally.discriminator > 0 else -1,
                )
                means.append(pair)
        return means

    def phase_by_fast(self) -> dict[float, tuple[float, int]]:
        """For each fast frequency, the mean phase of its coupled pairs and their number."""
        directions: dict[float, complex] = defaultdict(complex)
        counts: dict[float, int] = defaultdict(int)
        for (_, fast_hz), tally in self._tallies.items():
            if (count := tally.verdicts["coupled"]) > RAREST_SHOWN * self._n_maps:
                directions[fast_hz] += tally.coupled_direction
                counts[fast_hz] += count
        return {hz: (angle_deg(directions[hz]), count) for hz, count in counts.items()}


def angle_deg(direction: complex) -> float:
    return round(math.degrees(cmath.phase(direction)), 1)
