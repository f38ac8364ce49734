"""Picks the evidence maps that are worth sending after a hop."""

import math
from collections.abc import Iterator, Sequence

from streampac.messages import EvidenceMap, Update
from streampac.pipeline.pipeline import Pipeline

MAPS_A_HOP = 4


class NewEvidenceMaps:
    """A map changes every half window at most, and reading one takes a millisecond."""

    def __init__(self) -> None:
        self._sent_t: dict[str, float] = {}

    def after(self, updates: Sequence[Update], pipeline: Pipeline) -> Iterator[EvidenceMap]:
        """A few that have changed, longest unsent first. Each is read as it is taken."""
        soonest_s = pipeline.plan.window_s / 2 - pipeline.plan.settings.hop / 2
        waited_s = {
            row: abs(update.t - self._sent_t.get(update.channel, math.inf))
            for row, update in enumerate(updates)
            if update.mapped and update.quality == "ok"
        }
        for row in sorted(waited_s, key=lambda row: -waited_s[row])[:MAPS_A_HOP]:
            found = pipeline.evidence_map(row) if waited_s[row] >= soonest_s else None
            if found and found.t != self._sent_t.get(found.channel):
                self._sent_t[found.channel] = found.t
                yield found
