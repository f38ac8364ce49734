"""The evidence in a whole recording, and in each of its conditions."""

import logging
from collections.abc import Mapping
from typing import TypeAlias

from streampac.messages import Evidence
from streampac.offline.markers import Condition
from streampac.offline.sweep import Sweep
from streampac.pipeline.evidence.gatherer import Gatherer
from streampac.pipeline.hops import Hop

log = logging.getLogger(__name__)

WHOLE = "all"
Summary: TypeAlias = dict[tuple[str, str, str], Evidence]
"""By channel, target and condition, in that order."""


class Summarizer:
    """Takes every hop of a sweep."""

    def __init__(self, sweep: Sweep, conditions: Mapping[str, Condition]) -> None:
        self._plan, self._channels, self._conditions = sweep.plan, sweep.channels, conditions
        self._gatherers = {
            name: Gatherer(sweep.plan, len(sweep.channels)) for name in (WHOLE, *conditions)
        }

    def add(self, hop: Hop) -> None:
        self._gatherers[WHOLE].add(hop.findings)
        end_s = hop.window.t + 1 / self._plan.fs_hz
        for name, condition in self._conditions.items():
            if spans := condition.spans(end_s - self._plan.window_s, end_s):
                self._gatherers[name].add(hop.findings, spans)

    def summary(self) -> Summary:
        found = {name: gatherer.evidence() for name, gatherer in self._gatherers.items()}
        for name, targets in found.items():
            if not any(each.seconds for column in targets.values() for each in column):
                log.warning(
                    "%s has too little usable signal for a result. %s",
                    "The recording" if name == WHOLE else f"The condition {name!r}",
                    "--out shows each window's quality." if name == WHOLE else "Check its span.",
                )
        return {
            (channel, target, condition): targets[target][row]
            for row, channel in enumerate(self._channels)
            for target in self._plan.targets
            for condition, targets in found.items()
        }
