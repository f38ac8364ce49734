"""What the dashboard knows of each monitor: its newest values, whether they are still current,
and its recent past. It is held once for all tabs, in a fixed amount of memory.
"""

import math
import re
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from streampac import messages
from streampac.dashboard.link import Changes, TabChoice
from streampac.pipeline.listener import Listener
from streampac.pipeline.preview import preview
from streampac.pipeline.windows import Window
from streampac.plots.labels import TIMES, seconds
from streampac.plots.tallies import Course, MeanMap, course_row
from streampac.stream import StreamInfo

Clock: TypeAlias = Callable[[], float]

_SILENCE_S = 2.5
"""A monitor sends its status at least once a second."""
_GRACE_S = 1.0
"""How long an update may be overdue."""

AVERAGE_OVER_S = 60.0

_SPAN_S = 120.0
_LEAST_HOPS = 40
_LEAST_WINDOWS = 24
_MOST_ROWS = 480
_MOST_ROWS_IN_ALL = 500_000
"""Over all channels and targets. Beyond it, the history is kept more coarsely."""
_MAP_EVERY_S = 2.0
"""Windows overlap, so the maps in between would add little to the average."""
_MOST_MAPS = round(AVERAGE_OVER_S / _MAP_EVERY_S)

_MOST_TRIGGERS = 1000
_MOST_LANDINGS = 200
_RATE_OVER_S = 60.0

_MOST_EVENTS = 200
_LOG_LINES = 30
_LONGEST_EVENT_TEXT = 500
_COMMAND_LABELS = {"restart_baseline": "Baseline restarted", "pause": "Paused", "resume": "Resumed"}
_QUANTITY = re.compile(r"(\B'[^']*'\B)|\b\d[\d.,]*\b")
"""A number that is no part of a name. Its group is a name in quotes, which may hold numbers."""


@dataclass(frozen=True)
class Condition:
    """A state in the operator's words."""

    label: str
    tone: str
    """`live`, `warning` or `alarm`."""
    reason: str = ""


LIVE = Condition("Running", "live")
_NOT_RUNNING = {
    "waiting": Condition("Waiting", "warning", "The stream has not been found yet."),
    "filling": Condition("Filling", "warning", "Collecting a whole window of samples."),
    "stalled": Condition("Stalled", "alarm", "The stream has stopped sending samples."),
    "offline": Condition("Offline", "alarm", "The monitor has stopped."),
}


class Liveness:
    """A value is current while its monitor is heard to be running and the next is not overdue."""

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.status: messages.Status | None = None
        self.hop_s = 0.25
        self._status_at = -math.inf
        self._value_at = -math.inf

    def hear_status(self, status: messages.Status, *, retained: bool = False) -> None:
        """A retained status may be of any age."""
        self.status = status
        if not retained:
            self._status_at = self.clock()

    def hear_value(self) -> None:
        self._value_at = self.clock()

    def lose_contact(self) -> None:
        """Nothing heard so far counts as recent."""
        self._status_at = min(self._status_at, self.clock() - _SILENCE_S)

    @property
    def value_age_s(self) -> float:
        return self.clock() - self._value_at

    @property
    def current_status(self) -> messages.Status | None:
        return self.status if self.clock() - self._status_at < _SILENCE_S else None

    def is_recent(self, arrived_at: float) -> bool:
        return self.clock() - arrived_at < self.hop_s + _GRACE_S

    def condition(self) -> Condition:
        if self.status is None:
            return Condition("Waiting", "warning", "The monitor has not reported yet.")
        if self.status.state != "offline" and self.current_status is None:
            return Condition("Silent", "alarm", "Nothing is heard from the monitor.")
        if known := _NOT_RUNNING.get(self.status.state):
            return Condition(known.label, known.tone, self.status.detail or known.reason)
        if not self.is_recent(self._value_at):
            since = f"for {seconds(self.value_age_s)}" if self.value_age_s < math.inf else "yet"
            return Condition("Stale", "alarm", f"No new result {since}.")
        return LIVE


class History:
    """One channel's past: a ring of target values, and a sample of recent maps."""

    def __init__(self, meta: messages.Meta) -> None:
        self.span_s = max(_SPAN_S, _LEAST_HOPS * meta.hop_s, _LEAST_WINDOWS * meta.window_s)
        self._targets = list(meta.targets)
        affordable = _MOST_ROWS_IN_ALL // max(1, len(meta.channels) * len(meta.targets))
        n_rows = min(_MOST_ROWS, max(_LEAST_HOPS, affordable))
        self._stride = math.ceil(self.span_s / meta.hop_s / n_rows)
        self.step_s = self._stride * meta.hop_s
        self._rows = np.empty((n_rows, len(course_row(0, None, self._targets))))
        self._count = 0
        self._seq, self._t = -self._stride, math.nan
        self._maps: deque[tuple[float, list[messages.Pair]]] = deque(maxlen=_MOST_MAPS)
        """Each map's time and its coupled pairs."""

    def add(self, update: messages.Update) -> None:
        """A hop out of order means that the monitor or its clock restarted, which clears this."""
        if update.seq < self._seq or update.t < self._t - self.span_s:
            self._count = 0
            self._maps.clear()
        elif update.seq - self._seq < self._stride:
            return
        elif update.t - self._t > 2 * self.step_s + 1:
            self._append(self._t + self.step_s, None)
        self._append(update.t, update)
        self._seq, self._t = update.seq, update.t
        is_due = not self._maps or update.t - self._maps[-1][0] >= _MAP_EVERY_S
        if is_due and update.mapped and update.quality == "ok":
            self._maps.append((update.t, [p for p in update.pairs if p.verdict == "coupled"]))

    def course(self, target: str) -> Course:
        """All that is kept of one target."""
        kept = np.arange(max(0, self._count - len(self._rows)), self._count) % len(self._rows)
        return Course.from_rows(self._rows[kept], self._targets.index(target))

    def mean_pairs(self, now: float) -> list[messages.Pair]:
        """The mean of the recent cleaned maps."""
        recent = (pairs for t, pairs in self._maps if now - t <= AVERAGE_OVER_S)
        return MeanMap(recent).pairs(cleaned=True)

    def _append(self, t: float, update: messages.Update | None) -> None:
        self._rows[self._count % len(self._rows)] = course_row(t, update, self._targets)
        self._count += 1


class RecentTriggers:
    """The latest triggers and landings, which the updates of one channel list."""

    def __init__(self) -> None:
        self.channel: str | None = None
        """That channel, once it has listed a trigger."""
        self.sent: deque[messages.Trigger] = deque(maxlen=_MOST_TRIGGERS)
        self.landings: tuple[messages.Landing, ...] = ()
        """A new tuple after each landing, so that what is drawn from it can be kept."""
        self._since, self._seq = math.inf, -1

    def add(self, update: messages.Update) -> None:
        """A hop out of order means that the monitor restarted, which clears this."""
        if update.seq < self._seq:
            self.sent.clear()
            self.landings, self._since = (), math.inf
        self._since, self._seq = min(self._since, update.t), update.seq
        if update.triggers:
            self.channel = update.channel
            self.sent.extend(update.triggers)
        if update.landings:
            self.landings = (*self.landings, *update.landings)[-_MOST_LANDINGS:]

    def per_minute(self, now: float) -> float | None:
        """Over the last minute, or as much of it as is known. None if that is next to nothing."""
        known = self.sent[0].t if len(self.sent) == _MOST_TRIGGERS else self._since
        start = max(now - _RATE_OVER_S, known)
        if now - start < 1:
            return None
        return 60 * sum(start < each.t <= now for each in self.sent) / (now - start)


class RecentEvents:
    """Markers, notes, commands and warnings."""

    def __init__(self) -> None:
        self.on_timeline: deque[messages.Event] = deque(maxlen=_MOST_EVENTS)
        """All but the warnings."""
        self.log: dict[object, tuple[int, str]] = {}
        """All but the markers, oldest first: how often each has come, and its line."""

    def add(self, event: messages.Event) -> None:
        """A warning that repeats, even with other numbers in it, takes its last line's place."""
        if event.kind == "state":
            return
        text = _COMMAND_LABELS.get(event.kind, event.text)[:_LONGEST_EVENT_TEXT]
        if event.kind != "warning":
            self.on_timeline.append(messages.Event(t=event.t, kind=event.kind, text=text))
        if event.kind != "marker":
            key = _QUANTITY.sub(r"\1", text) if event.kind == "warning" else object()
            count = 1 + self.log.pop(key, (0, ""))[0]
            times = f"({count}{TIMES}) " if count > 1 else ""
            self.log[key] = count, f"{time.strftime('%H:%M:%S')} {times}{text}"
        if len(self.log) > _LOG_LINES:
            del self.log[next(iter(self.log))]


@dataclass
class Channel:
    """The newest of each thing known about a channel. Ask `Monitor.current` if it still holds."""

    name: str
    history: History
    update: messages.Update | None = None
    updated_at: float = 0.0
    mapped: messages.Update | None = None
    """The newest update with a map, unless invalid data came after it."""
    preview: messages.Preview | None = None
    evidence_map: messages.EvidenceMap | None = None


class Monitor(Listener):
    """One monitor's state, fed in its own process or from MQTT. Every call only stores."""

    def __init__(self, name: str, changes: Changes, clock: Clock = time.monotonic) -> None:
        self.name = name
        self.liveness = Liveness(clock)
        self.meta: messages.Meta | None = None
        self.channels: dict[str, Channel] = {}
        self.events = RecentEvents()
        self.triggers = RecentTriggers()
        self.rewards_paused = self.triggers_paused = False
        """Triggers can be paused alone, as they are after a change of source."""
        self.send: Callable[[messages.Command], None] | None = None
        """None while the monitor takes no commands from here."""
        self._changes = changes
        self._t = 0.0
        self._window: Window | None = None

    def on_connect(self, source: StreamInfo, meta: messages.Meta) -> None:
        self.on_meta(meta)

    def on_meta(self, meta: messages.Meta) -> None:
        """The history outlives a reconnection that changes nothing."""
        if meta != self.meta:
            self.meta = meta
            self.liveness.hop_s = meta.hop_s
            self.channels = {name: Channel(name, History(meta)) for name in meta.channels}
            self.triggers = RecentTriggers()
            self._window = None
            self._changes.announce()

    def on_updates(self, updates: Sequence[messages.Update], window: Window) -> None:
        self._window = window
        for update in updates:
            self.on_update(update)

    def on_update(self, update: messages.Update) -> None:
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
            self.rewards_paused = update.feedback.paused
        self._t = update.t
        self.liveness.hear_value()
        if update.channel == self.meta.channels[-1]:
            self._changes.announce()

    def on_preview(self, preview: messages.Preview) -> None:
        if channel := self.channels.get(preview.channel):
            channel.preview = preview

    def on_evidence_map(self, evidence_map: messages.EvidenceMap) -> None:
        if channel := self.channels.get(evidence_map.channel):
            channel.evidence_map = evidence_map

    def on_status(self, status: messages.Status, *, retained: bool = False) -> None:
        before = self.liveness.status
        self.liveness.hear_status(status, retained=retained)
        if status.triggers:
            self.triggers_paused = status.triggers.paused
        if before is None or before.state != status.state:
            if status.state != "running":
                self._forget_values()
            self._changes.announce()

    def on_event(self, event: messages.Event) -> None:
        self.events.add(event)
        if event.kind in ("pause", "resume"):
            self.rewards_paused = self.triggers_paused = event.kind == "pause"

    @property
    def trigger_settings(self) -> dict[str, Any] | None:
        """None while triggers are off."""
        settings = self.meta.settings.get("trigger") if self.meta else None
        return settings if isinstance(settings, dict) and settings.get("target") else None

    @property
    def pauses(self) -> list[bool]:
        """Whether rewards are paused and whether triggers are, of those that this monitor gives."""
        status = self.liveness.status
        has_rewards = bool(self.meta and self.meta.feedback_target)
        has_triggers = bool(self.trigger_settings or (status and status.triggers))
        return [self.rewards_paused] * has_rewards + [self.triggers_paused] * has_triggers

    @property
    def now(self) -> float:
        """The present on the updates' clock, which runs on when they stop."""
        age_s = self.liveness.value_age_s
        has_stopped = age_s < math.inf and self.liveness.condition() is not LIVE
        return self._t + age_s if has_stopped else self._t

    def current(self) -> dict[str, messages.Update]:
        """The updates that may be shown as the present state of their channels."""
        if self.liveness.condition() is not LIVE:
            return {}
        return {
            name: channel.update
            for name, channel in self.channels.items()
            if channel.update and self.liveness.is_recent(channel.updated_at)
        }

    def preview_of(self, channel: Channel) -> messages.Preview | None:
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

    def chosen(self, selection: TabChoice) -> Monitor | None:
        """The selected monitor, or else the first that has channels."""
        if selection.monitor in self.monitors:
            return self.monitors[selection.monitor]
        return min(self.monitors.values(), key=lambda m: (not m.channels, m.name), default=None)
