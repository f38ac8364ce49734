"""A monitor's recent past, in a fixed amount of memory: its results, triggers and events."""

import math
import re
import time
from collections import deque

import numpy as np

from streampac.messages import Event, Landing, Meta, Pair, Trigger, Update
from streampac.plots.labels import TIMES
from streampac.plots.tallies import Course, MeanMap, course_row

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


class History:
    """One channel's past: a ring of target values, and a sample of recent maps."""

    def __init__(self, meta: Meta) -> None:
        self.span_s = max(_SPAN_S, _LEAST_HOPS * meta.hop_s, _LEAST_WINDOWS * meta.window_s)
        self._targets = list(meta.targets)
        affordable = _MOST_ROWS_IN_ALL // max(1, len(meta.channels) * len(meta.targets))
        n_rows = min(_MOST_ROWS, max(_LEAST_HOPS, affordable))
        self._stride = math.ceil(self.span_s / meta.hop_s / n_rows)
        self.step_s = self._stride * meta.hop_s
        self._rows = np.empty((n_rows, len(course_row(0, None, self._targets))))
        self._count = 0
        self._seq, self._t = -self._stride, math.nan
        self._maps: deque[tuple[float, list[Pair]]] = deque(maxlen=_MOST_MAPS)
        """Each map's time and its coupled pairs."""

    def add(self, update: Update) -> None:
        """A hop out of order means that the monitor or its clock began anew, as does this."""
        if update.seq < self._seq or update.t < self._t - self.span_s:
            self._count = 0
            self._maps.clear()
        elif update.seq - self._seq < self._stride:
            return
        elif update.t - self._t > 2 * self.step_s + 1:
            self._append(self._t + self.step_s, None)
        self._append(update.t, update)
        self._seq, self._t = update.seq, update.t
        if update.mapped and update.quality == "ok":
            self._sample_map(update)

    def course(self, target: str) -> Course:
        """All that is kept of one target."""
        kept = np.arange(max(0, self._count - len(self._rows)), self._count) % len(self._rows)
        return Course.from_rows(self._rows[kept], self._targets.index(target))

    def mean_pairs(self, now: float) -> list[Pair]:
        """The mean of the recent cleaned maps."""
        recent = (pairs for t, pairs in self._maps if now - t <= AVERAGE_OVER_S)
        return MeanMap(recent).pairs(cleaned=True)

    def _append(self, t: float, update: Update | None) -> None:
        self._rows[self._count % len(self._rows)] = course_row(t, update, self._targets)
        self._count += 1

    def _sample_map(self, update: Update) -> None:
        if not self._maps or update.t - self._maps[-1][0] >= _MAP_EVERY_S:
            self._maps.append((update.t, [p for p in update.pairs if p.verdict == "coupled"]))


class RecentTriggers:
    """Fed with the updates of any channel; only one of them lists triggers."""

    def __init__(self) -> None:
        self.channel: str | None = None
        """The one that does, once that has shown."""
        self.sent: deque[Trigger] = deque(maxlen=_MOST_TRIGGERS)
        self.landings: tuple[Landing, ...] = ()
        """A new tuple after each landing, so that what is drawn from it can be kept."""
        self._since, self._seq = math.inf, -1

    def add(self, update: Update) -> None:
        """A hop out of order means that the monitor began anew, as does this."""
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
        self.on_timeline: deque[Event] = deque(maxlen=_MOST_EVENTS)
        """All but the warnings."""
        self.log: dict[object, tuple[int, str]] = {}
        """All but the markers, oldest first: how often each has come, and its line."""

    def add(self, event: Event) -> None:
        """A warning that repeats, even with other numbers in it, takes its last line's place."""
        if event.kind == "state":
            return
        text = _COMMAND_LABELS.get(event.kind, event.text)[:_LONGEST_EVENT_TEXT]
        if event.kind != "warning":
            self.on_timeline.append(Event(t=event.t, kind=event.kind, text=text))
        if event.kind != "marker":
            key = _QUANTITY.sub(r"\1", text) if event.kind == "warning" else object()
            count = 1 + self.log.pop(key, (0, ""))[0]
            times = f"({count}{TIMES}) " if count > 1 else ""
            self.log[key] = count, f"{time.strftime('%H:%M:%S')} {times}{text}"
        if len(self.log) > _LOG_LINES:
            del self.log[next(iter(self.log))]
