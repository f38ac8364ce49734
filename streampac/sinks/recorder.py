"""Records samples, updates and events as a run, on a thread of its own."""

import asyncio
import logging
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Self

import msgspec

from streampac import liblsl
from streampac.messages import Event, Meta, Status, Trigger, TriggerState, Update
from streampac.pipeline.listener import Listener
from streampac.pipeline.windows import Window
from streampac.settings import Settings
from streampac.stored.runs import layout
from streampac.stored.runs.writer import BackgroundWriter, RunWriter, json_lines
from streampac.stream import Chunk, StreamInfo

log = logging.getLogger(__name__)


class Recorder(Listener):
    """Notes, besides the data, all that the pipeline went through, so that it can be run again."""

    def __init__(self, folder: Path, settings: Settings) -> None:
        self.folder = folder
        """Once entered, where the run really is: a folder that is not empty is left alone."""
        self._settings = settings
        self._segment: layout.SegmentHeader | None = None
        self._has_samples = False
        self._next_seq = 0

    async def __aenter__(self) -> Self:
        writer = await asyncio.to_thread(RunWriter, self.folder, self._settings)
        if writer.folder != self.folder:
            log.warning("%s is not empty, and is left as it is.", self.folder)
        self.folder = writer.folder
        log.info("Recording in %s", self.folder)
        self._writer = BackgroundWriter(writer)
        return self

    async def __aexit__(self, *error: object) -> None:
        await asyncio.to_thread(self._writer.close)

    def health(self) -> dict[str, str]:
        return {"record": self._writer.state}

    def on_connect(self, source: StreamInfo, meta: Meta) -> None:
        self._has_samples = False
        self._segment = layout.SegmentHeader(
            cause="connect",
            stream=source.name,
            fs_hz=source.fs_hz,
            labels=source.labels,
            auxiliary=tuple(sorted(source.auxiliary)),
            feedback_channel=meta.feedback_channel,
            types=source.types,
            units=source.units,
            manufacturer=source.manufacturer,
            unix_offset_s=time.time() - liblsl.load().local_clock(),
        )

    def on_chunk(self, chunk: Chunk) -> None:
        if self._segment and len(chunk.times_s):
            self._has_samples = True
            self._writer.add_samples(self._segment, chunk)

    def on_targets(self, updates: Sequence[Update]) -> None:
        self._next_seq = updates[0].seq + 1

    def on_updates(self, updates: Sequence[Update], window: Window) -> None:
        self._writer.add_lines(layout.UPDATES, json_lines(updates))

    def on_status(self, status: Status) -> None:
        if status.state == "stalled" and self._segment and self._has_samples:
            self._has_samples = False
            self._segment = msgspec.structs.replace(self._segment, cause="stall")

    def on_trigger(self, trigger: Trigger, state: TriggerState) -> None:
        fields = msgspec.structs.asdict(trigger)
        step = layout.TriggerStep(**fields, state=state, seq=self._next_seq)
        self._writer.add_lines(layout.TRIGGERS, json_lines([step]))

    def on_event(self, event: Event) -> None:
        self._writer.add_lines(layout.EVENTS, json_lines([event]))
        if event.kind == "marker":
            marker = layout.MarkerTaken(t=event.t, text=event.text, seq=self._next_seq)
            self._writer.add_lines(layout.MARKERS, json_lines([marker]))
        if event.kind in ("restart_baseline", "pause", "resume"):
            command = layout.CommandTaken(action=event.kind, seq=self._next_seq)
            self._writer.add_lines(layout.COMMANDS, json_lines([command]))
