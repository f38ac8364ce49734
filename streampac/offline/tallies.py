"""What a report shows of the single windows, in memory that does not grow with their number."""

import cmath
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from streampac.messages import Meta, Pair, Quality, Target, Update, Verdict, coupling_type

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


class Tallies:
    """One recording, by channel."""

    def __init__(self, file: str, meta: Meta) -> None:
        self.file = file
        self.meta = meta
        self.channels: defaultdict[str, ChannelTallies] = defaultdict(ChannelTallies)

    def add(self, updates: Sequence[Update]) -> None:
        for update in updates:
            self.channels[update.channel].add(update)


def degrees(direction: complex) -> float:
    return math.degrees(cmath.phase(direction))
