"""The queue in front of the analysis thread: samples, markers, commands and breaks, in order."""

import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, replace
from typing import TypeAlias, TypeVar

from streampac.messages import Command
from streampac.settings import Plan
from streampac.sources.lsl.inlet import PULL_S
from streampac.stream import Chunk, Marker, StreamInfo, joined
from streampac.timebase.sample_times import Timebase

_OLDEST_WINDOW_S = 1.5
"""Of the windows that end in one burst, those that are older are skipped."""


@dataclass(frozen=True)
class Freshness:
    """Whether samples that have just arrived are current."""

    age_s: float
    """Of the newest sample."""
    stale: bool
    """Part of the backlog after a stall, or too old for feedback."""
    interruption: str | None
    """Why values stop here, if these are the first that are too old."""
    warning: str | None


@dataclass(frozen=True)
class Arrival:
    """Samples with their true times. The receiver cuts them where a window ends."""

    chunk: Chunk
    received_s: float
    """By `time.perf_counter`."""
    ends_window: bool
    freshness: Freshness

    @property
    def made_s(self) -> float:
        return self.received_s - self.freshness.age_s


@dataclass(frozen=True)
class Connection:
    """The source was found. `plan` is set once the kernels are ready for it."""

    info: StreamInfo
    source_id: str
    timebase: Timebase
    plan: Future[Plan]


@dataclass(frozen=True)
class Silence:
    """There are no current samples, for this reason."""

    detail: str


Item: TypeAlias = Arrival | Connection | Silence | Command | Marker
_Kind = TypeVar("_Kind", Arrival, Marker)


class Inbox:
    """A queue from any thread to one reader, who can see what is still to come."""

    def __init__(self) -> None:
        self._items: deque[Item] = deque()
        self._changed = threading.Condition()
        self._closed = False
        self._heed: Callable[[Command | Marker], None] = lambda _: None

    def watch(self, heed: Callable[[Command | Marker], None]) -> None:
        """Give `heed` each command and marker at once, and those that are in the queue already."""
        self._heed = heed
        for item in self._items.copy():
            if isinstance(item, Command | Marker):
                heed(item)

    def put(self, item: Item) -> None:
        if isinstance(item, Command | Marker):
            self._heed(item)
        with self._changed:
            self._items.append(item)
            self._changed.notify()

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify()

    def get(self) -> Item | None:
        """Waits for the next item. None once the inbox is closed."""
        with self._changed:
            self._changed.wait_for(lambda: self._items or self._closed)
            return None if self._closed else self._items.popleft()

    def take(self, kind: type[_Kind]) -> list[_Kind]:
        """All of a kind that wait, up to the next break in the stream. Others keep their place."""
        taken: list[_Kind] = []
        others: list[Item] = []
        with self._changed:
            while self._items and not isinstance(self._items[0], Connection | Silence):
                if isinstance(item := self._items.popleft(), kind):
                    taken.append(item)
                else:
                    others.append(item)
            self._items.extendleft(reversed(others))
        return taken

    def is_pressing(self) -> bool:
        """Whether something waits that a map must not hold up: a window, a stall or the end."""
        with self._changed:
            return self._closed or any(
                item.ends_window if isinstance(item, Arrival) else isinstance(item, Silence)
                for item in self._items
            )


class Batches:
    """Gathers samples for the analysis, which need only wake when a window is complete.

    The receiver runs ahead of the pipeline, so it cannot ask that where the next window ends. It
    counts for itself, by the same `Plan.window_end`.
    """

    def __init__(self, plan: Plan, inbox: Inbox, speed: float = 1.0) -> None:
        self._plan = plan
        self._inbox = inbox
        self._pace_hz = plan.fs_hz * speed
        self._n_samples = self.n_windows = 0
        self._waiting: list[Arrival] = []
        self._passed_s = time.perf_counter()

    @property
    def missing(self) -> int:
        """Samples until the next window ends."""
        return self._plan.window_end(self.n_windows) - self._n_samples

    def add(self, chunk: Chunk, received_s: float, freshness: Freshness) -> None:
        while chunk.times_s.size:
            part, chunk = chunk.part(0, self.missing), chunk.part(self.missing)
            self._n_samples += part.times_s.size
            older_s = chunk.times_s.size / self._pace_hz
            ends_window = self.missing == 0 and older_s <= _OLDEST_WINDOW_S
            self.n_windows += self.missing == 0
            aged = replace(freshness, age_s=freshness.age_s + older_s) if older_s else freshness
            self._waiting.append(Arrival(part, received_s, ends_window, aged))
            if ends_window:
                self.pass_on()
        if received_s - self._passed_s >= PULL_S:
            self.pass_on()

    def pass_on(self) -> None:
        if self._waiting:
            newest, chunk = self._waiting[-1], joined([each.chunk for each in self._waiting])
            self._inbox.put(replace(newest, chunk=chunk))
            self._waiting, self._passed_s = [], newest.received_s

    def restart(self) -> None:
        """Pass on what waits, and count from 0, as the pipeline does after a `Silence`."""
        self.pass_on()
        self._n_samples = self.n_windows = 0
