"""Doing again what the monitor did during a recorded run."""

import logging
from collections import deque
from concurrent.futures import Executor
from typing import Any

from pydantic import BaseModel

from streampac.messages import Command, Update
from streampac.pipeline.pipeline import Pipeline
from streampac.pipeline.windows.window import Window
from streampac.settings import Settings
from streampac.stored.runs import Run, Segment

log = logging.getLogger(__name__)

_CLOCK_SETTINGS = ("fs", "window", "hop")


class Rerun:
    """The run's settings with the given ones on top, and its skipped hops and commands.

    Hop numbers mean what they did live only while the hop clock is the same. Otherwise every hop
    is analysed, and commands take effect by their times.
    """

    def __init__(self, run: Run, given: Settings) -> None:
        feedback = run.settings.feedback.model_copy(update=_given(given.feedback))
        self.settings = run.settings.model_copy(update=_given(given) | {"feedback": feedback})
        self.segments = run.segments
        self._as_recorded = self.settings == run.settings and "map" not in given.model_fields_set
        same_clock = all(
            getattr(self.settings, name) == getattr(run.settings, name) for name in _CLOCK_SETTINGS
        )
        self._hops = run.hops() if same_clock else {}
        self._commands = deque(run.commands())
        self._timed_commands = deque(
            (event.t, Command(action=event.kind))
            for event in run.events()
            if event.kind in ("restart_baseline", "pause", "resume")
        )

    def enter(self, segment: Segment, pipeline: Pipeline) -> None:
        """Call before the first chunk of each segment."""
        pipeline.reconnect(segment.info)
        if segment.cause == "loss" and self._hops:
            log.warning(
                "The recorder lost samples after hop %d, so later windows differ from the "
                "recorded ones.",
                pipeline.next_seq - 1,
            )
            self._hops = {}

    def analyze(self, window: Window, pipeline: Pipeline, pool: Executor | None) -> list[Update]:
        """The window's updates; none if the monitor skipped it."""
        if not self._hops:
            while self._timed_commands and self._timed_commands[0][0] < window.t:
                pipeline.command(self._timed_commands.popleft()[1])
            return pipeline.complete(pipeline.assess(window, pool), pool=pool)
        if window.seq not in self._hops:
            return []
        while self._commands and self._commands[0].seq <= window.seq:
            pipeline.command(self._commands.popleft())
            if self._timed_commands:
                self._timed_commands.popleft()
        mapped = self._hops[window.seq]
        rows = [row for row, name in enumerate(pipeline.channels) if name in mapped]
        hop = pipeline.assess(window, pool)
        return pipeline.complete(hop, rows if self._as_recorded else None, pool)


def _given(table: BaseModel) -> dict[str, Any]:
    return {name: getattr(table, name) for name in table.model_fields_set}
