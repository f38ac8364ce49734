"""What the analysis has yet to deal with, in the order in which it happened."""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

from streampac.messages import Command
from streampac.settings import Plan
from streampac.sources.lsl.watchdog import Freshness
from streampac.stream import Chunk, Marker, StreamInfo
from streampac.timebase.sample_times import Timebase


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
        """For what cannot wait its turn: `heed` gets those that wait, and others as they come."""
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
