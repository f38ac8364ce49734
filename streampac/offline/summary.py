"""The evidence in a whole recording, and in each of its conditions."""

import logging
from collections.abc import Mapping
from typing import TypeAlias

from streampac.messages import Evidence
from streampac.offline.markers import Condition
from streampac.offline.sweep import Sweep
from streampac.pipeline.evidence.cycles import Cycle, CycleAverager
from streampac.pipeline.evidence.gatherer import Gatherer
from streampac.pipeline.hops import Hop

log = logging.getLogger(__name__)

WHOLE = "all"
Key: TypeAlias = tuple[str, str, str]
"""Channel, target and condition."""
Summary: TypeAlias = dict[Key, Evidence]


class Summarizer:
    """Takes every hop of a sweep."""

    def __init__(
        self, sweep: Sweep, conditions: Mapping[str, Condition], *, with_cycles: bool
    ) -> None:
        self._plan, self._channels, self._conditions = sweep.plan, sweep.channels, conditions
        names, n_channels = (WHOLE, *conditions), len(sweep.channels)
        self._gatherers = {name: Gatherer(sweep.plan, n_channels) for name in names}
        self._averagers = {
            name: CycleAverager(sweep.plan, n_channels) for name in names if with_cycles
        }

    def add(self, hop: Hop) -> None:
        end_s = hop.window.t + 1 / self._plan.fs_hz
        start_s = end_s - self._plan.window_s
        for name, gatherer in self._gatherers.items():
            spans = None if name == WHOLE else self._conditions[name].spans(start_s, end_s)
            gatherer.add(hop.findings, spans)
            if self._averagers:
                self._averagers[name].add(hop, spans)

    def cycles(self) -> dict[Key, Cycle]:
        return {
            (channel, target, condition): averager.cycle(target, row)
            for row, channel in enumerate(self._channels)
            for target in self._plan.targets
            for condition, averager in self._averagers.items()
        }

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
