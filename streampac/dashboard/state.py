"""All that the operator's pages show, held once for all tabs. Nothing here grows with time."""

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from streampac.dashboard.history import History
from streampac.dashboard.link import Changes
from streampac.dashboard.liveness import LIVE, Clock, Condition, Liveness
from streampac.dashboard.triggers import RecentTriggers
from streampac.messages import Command, Event, EvidenceMap, Meta, Preview, Status, Update
from streampac.pipeline.listener import Listener
from streampac.pipeline.preview import preview
from streampac.pipeline.windows.window import Window
from streampac.stream import StreamInfo

_MOST_EVENTS = 200
_LOG_LINES = 30
_LONGEST_EVENT_TEXT = 500
_COMMAND_LABELS = {"restart_baseline": "Baseline restarted", "pause": "Paused", "resume": "Resumed"}


@dataclass
class Channel:
    """The newest of each thing known about a channel. Ask `Monitor.current` if it still holds."""

    name: str
    history: History
    update: Update | None = None
    updated_at: float = 0.0
    mapped: Update | None = None
    """The newest update with a map, unless invalid data came after it."""
    preview: Preview | None = None
    evidence_map: EvidenceMap | None = None


class Monitor(Listener):
    """One monitor's state, fed in its own process or from MQTT. Every call only stores."""

    def __init__(self, name: str, changes: Changes, clock: Clock = time.monotonic) -> None:
        self.name = name
        self.liveness = Liveness(clock)
        self.meta: Meta | None = None
        self.channels: dict[str, Channel] = {}
        self.events: deque[Event] = deque(maxlen=_MOST_EVENTS)
        """Markers, notes and commands, for the timeline."""
        self.log: deque[str] = deque(maxlen=_LOG_LINES)
        """Notes, commands and warnings, each with the time of day."""
        self.triggers = RecentTriggers()
        self.paused = False
        self.send: Callable[[Command], None] | None = None
        """None while the monitor takes no commands from here."""
        self._changes = changes
        self._t = 0.0
        self._window: Window | None = None

    def on_connect(self, source: StreamInfo, meta: Meta) -> None:
        self.on_meta(meta)

    def on_meta(self, meta: Meta) -> None:
        """The history outlives a reconnection that changes nothing."""
        if meta != self.meta:
            self.meta = meta
            self.liveness.hop_s = meta.hop_s
            self.channels = {name: Channel(name, History(meta)) for name in meta.channels}
            self.triggers = RecentTriggers()
            self._window = None
            self._changes.announce()

    def on_updates(self, updates: Sequence[Update], window: Window) -> None:
        self._window = window
        for update in updates:
            self.on_update(update)

    def on_update(self, update: Update) -> None:
        """Tabs are redrawn once a hop's last channel is in."""
        if self.meta is None or (channel := self.channels.get(update.channel)) is None:
            return
        if update.quality == "stale":  # Not a result, but the last one taken back.
            channel.update = None
            return
        channel.update, channel.updated_at = update, self.liveness.clock()
        channel.history.add(update)
        self.triggers.add(update)
        if update.quality != "ok":
            channel.mapped = None
        elif update.mapped:
            channel.mapped = update
        if update.feedback:
            self.paused = update.feedback.paused
        self._t = update.t
        self.liveness.hear_value()
        if update.channel == self.meta.channels[-1]:
            self._changes.announce()

    def on_preview(self, preview: Preview) -> None:
        if channel := self.channels.get(preview.channel):
            channel.preview = preview

    def on_evidence_map(self, evidence_map: EvidenceMap) -> None:
        if channel := self.channels.get(evidence_map.channel):
            channel.evidence_map = evidence_map

    def on_status(self, status: Status, *, retained: bool = False) -> None:
        before = self.liveness.status
        self.liveness.hear_status(status, retained=retained)
        if status.triggers:
            self.paused = status.triggers.paused
        if before is None or before.state != status.state:
            if status.state != "running":
                self._forget_values()
            self._changes.announce()

    def on_event(self, event: Event) -> None:
        if event.kind == "state":
            return
        text = _COMMAND_LABELS.get(event.kind, event.text)[:_LONGEST_EVENT_TEXT]
        if event.kind != "warning":
            self.events.append(Event(t=event.t, kind=event.kind, text=text))
        if event.kind != "marker":
            self.log.append(f"{time.strftime('%H:%M:%S')} {text}")
        if event.kind in ("pause", "resume"):
            self.paused = event.kind == "pause"

    @property
    def trigger_settings(self) -> dict[str, Any] | None:
        """None while triggers are off."""
        settings = self.meta.settings.get("trigger") if self.meta else None
        return settings if isinstance(settings, dict) and settings.get("target") else None

    @property
    def now(self) -> float:
        """The present on the updates' clock, which runs on when they stop."""
        age_s = self.liveness.value_age_s
        has_stopped = age_s < math.inf and self.liveness.condition() is not LIVE
        return self._t + age_s if has_stopped else self._t

    def current(self) -> dict[str, Update]:
        """The updates that may be shown as the present state of their channels."""
        if self.liveness.condition() is not LIVE:
            return {}
        return {
            name: channel.update
            for name, channel in self.channels.items()
            if channel.update and self.liveness.is_recent(channel.updated_at)
        }

    def preview_of(self, channel: Channel) -> Preview | None:
        """Beside the monitor, a preview is made only for a channel that somebody looks at."""
        window, meta = self._window, self.meta
        if window and meta and (channel.preview is None or channel.preview.seq != window.seq):
            row = meta.channels.index(channel.name)
            channel.preview = preview(window, row, channel.name, meta.fs_hz)
        return channel.preview

    def _forget_values(self) -> None:
        self._window = None
        for channel in self.channels.values():
            channel.update = channel.mapped = channel.preview = channel.evidence_map = None


@dataclass
class Board:
    """The monitors that one dashboard shows."""

    changes: Changes = field(default_factory=Changes)
    monitors: dict[str, Monitor] = field(default_factory=dict)
    fault: Condition | None = None
    """Why no monitor can be heard, where they are heard through a broker."""
