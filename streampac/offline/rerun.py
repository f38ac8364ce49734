"""Doing again what the monitor did during a recorded run."""

import logging
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Executor

from streampac.messages import Command, Update
from streampac.offline.markers import MarkerFeed
from streampac.offline.recorded_triggers import RecordedTriggers
from streampac.pipeline.pipeline import Pipeline
from streampac.pipeline.windows.window import Window
from streampac.settings import Settings
from streampac.stored.runs import Run, Segment
from streampac.stream import Chunk, Marker, StreamInfo

log = logging.getLogger(__name__)

_CLOCK_SETTINGS = ("fs", "window", "hop")


class Rerun:
    """The run's settings with the given ones on top, and its skipped hops and commands.

    Hop numbers mean what they did live only while the hop clock is the same. Otherwise every hop
    is analysed, and commands take effect by their times.
    """

    def __init__(self, run: Run, given: Settings) -> None:
        self.settings = _with_given(run, given)
        self.segments = run.segments
        self._info: StreamInfo | None = None
        self._as_recorded = self.settings == run.settings and "map" not in given.model_fields_set
        same_clock = all(
            getattr(self.settings, name) == getattr(run.settings, name) for name in _CLOCK_SETTINGS
        )
        self._hops = run.hops() if same_clock else {}
        self._commands = deque(run.commands())
        self.markers = [
            Marker(event.t, event.text) for event in run.events() if event.kind == "marker"
        ]
        self._taken_markers = deque(run.taken_markers() if self._hops else ())
        self._feed = MarkerFeed([] if self._taken_markers else self.markers)
        self._markers_since_hop: list[Marker] = []
        self._triggers = RecordedTriggers(run, self.settings)
        self.stimuli_s = [each.t for each in run.triggers() if each.state == "sent"]
        self._timed_commands = deque(
            (event.t, Command(action=event.kind))
            for event in run.events()
            if event.kind in ("restart_baseline", "pause", "resume")
        )

    def enter(self, segment: Segment, pipeline: Pipeline) -> None:
        """Call before the first chunk of each segment."""
        if segment.cause == "connect" or segment.info != self._info:
            pipeline.reconnect(segment.info)
            self._triggers.attach(pipeline)
            # They may have come after the reconnection, which forgets those before it.
            for marker in self._markers_since_hop:
                pipeline.mark(marker)
        else:
            pipeline.interrupt()
        self._info = segment.info
        if segment.cause == "loss" and self._hops:
            log.warning(
                "The recorder lost samples after hop %d, so later windows differ from the "
                "recorded ones.",
                pipeline.next_seq - 1,
            )
            self._hops = {}

    def windows(self, chunk: Chunk, pipeline: Pipeline) -> Iterator[Window]:
        """Each is cut after the markers that the monitor had by then; failing that, after all."""
        self._feed.before(chunk, pipeline)
        if not self._hops:
            self._triggers.blank_by_time(chunk, pipeline)
        windows = pipeline.push(chunk)
        while True:
            while self._taken_markers and self._taken_markers[0].seq <= pipeline.next_seq:
                taken = self._taken_markers.popleft()
                self._markers_since_hop.append(marker := Marker(taken.t, taken.text))
                pipeline.mark(marker)
            if self._hops:
                self._triggers.blank_by_hop(pipeline)
            if not (window := next(windows, None)):
                return
            yield window

    def analyze(
        self, window: Window, pipeline: Pipeline, pool: Executor | None, *, maps: bool
    ) -> list[Update]:
        """The window's updates; none if the monitor skipped it."""
        if not self._hops:
            while self._timed_commands and self._timed_commands[0][0] < window.t:
                pipeline.command(self._timed_commands.popleft()[1])
            updates = pipeline.complete(pipeline.assess(window, pool), None if maps else [], pool)
            return self._triggers.list_in(updates, by_hop=False)
        if window.seq not in self._hops:
            return []
        while self._commands and self._commands[0].seq <= window.seq:
            pipeline.command(self._commands.popleft())
            if self._timed_commands:
                self._timed_commands.popleft()
        self._markers_since_hop.clear()
        mapped = self._hops[window.seq]
        rows = [row for row, name in enumerate(pipeline.channels) if name in mapped]
        hop = pipeline.assess(window, pool)
        updates = hop.updates
        if maps:
            updates = pipeline.complete(hop, rows if self._as_recorded else None, pool)
        return self._triggers.list_in(updates, by_hop=True)


def _with_given(run: Run, given: Settings) -> Settings:
    """A run from before there was a `rules` setting did not choose one, so it imposes none."""
    recorded = run.settings
    if "rules" not in run.header.settings:
        recorded = recorded.model_copy(update={"rules": Settings().rules})
    return recorded.overridden(given)
