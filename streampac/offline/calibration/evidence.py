"""The evidence for many candidate targets, pooled over windows that do not overlap."""

import cmath
import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

from streampac.messages import Target
from streampac.offline.progress import Progress
from streampac.offline.tallies import Tally
from streampac.pipeline.pipeline import Pipeline
from streampac.settings import FeedbackSettings, Settings, TargetSettings
from streampac.settings.trigger import TriggerSettings
from streampac.stream import Chunk, StreamInfo

_LARGEST_WEIGHT = 3.0
"""That of p = 0.0001, so that no single window can make a finding."""


@dataclass(frozen=True)
class Source:
    """A baseline that can be read more than once."""

    info: StreamInfo
    n_samples: int
    chunks: Callable[[], Iterable[Chunk]]


class Evidence:
    """One candidate on one channel."""

    def __init__(self, channel: str, candidate: TargetSettings) -> None:
        self.channel = channel
        self.candidate = candidate
        self.tally = Tally()
        self._vector = 0j
        self._surprise = 0.0

    def add(self, found: Target) -> None:
        if found.p is None or found.phase_deg is None:
            return
        self.tally.add(found)
        surprise = -math.log(max(found.p, math.ulp(0)))
        weight = min(math.sqrt(surprise), _LARGEST_WEIGHT)
        self._vector += cmath.rect(weight, math.radians(found.phase_deg))
        if found.verdict in ("coupled", "none"):
            self._surprise += surprise

    @property
    def n_windows(self) -> int:
        return self.tally.verdicts.total()

    @property
    def pooled_p(self) -> float:
        """Small where windows agree on the phase, even if none is significant alone.

        Without coupling, p is uniform and so is the phase. A vector of length sqrt(-ln p) at that
        phase is then standard complex normal, as is the sum of n of them divided by sqrt(n).
        """
        return math.exp(-(abs(self._vector) ** 2) / max(1, self.n_windows))

    @property
    def strength(self) -> float:
        """The mean of -ln p, counting 0 for a window that was rejected as spurious."""
        return self._surprise / max(1, self.n_windows)

    def share(self, *verdicts: str) -> float:
        counts = (count for verdict, count in self.tally.verdicts.items() if verdict in verdicts)
        return sum(counts) / max(1, self.n_windows)


@dataclass(frozen=True)
class Survey:
    """The evidence for every candidate, by channel."""

    channels: dict[str, list[Evidence]]
    rate_warning: str | None


def survey(
    source: Source, settings: Settings, candidates: Sequence[TargetSettings], pool: Executor | None
) -> Survey:
    """Run the live analysis with every candidate as a target."""
    changes = {
        "trigger": TriggerSettings(),
        "targets": {str(candidate): candidate for candidate in candidates},
        "hop": settings.window,
        "map": False,
        "profile": "live",
        "measures": (),
        "feedback": FeedbackSettings(),
    }
    pipeline = Pipeline(settings.model_copy(update=changes), source.info)
    channels = {name: [Evidence(name, c) for c in candidates] for name in pipeline.channels}
    progress = Progress(f"Testing {len(candidates)} pairs of bands")
    for chunk in source.chunks():
        for window in pipeline.push(chunk):
            for update in pipeline.assess(window, pool).updates:
                found = zip(channels[update.channel], update.targets.values(), strict=True)
                for evidence, target in found:
                    evidence.add(target)
            progress.reach((window.seq + 1) * pipeline.plan.window_samples / source.n_samples)
    return Survey(channels, pipeline.rate_warning)
