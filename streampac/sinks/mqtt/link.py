"""What the sink asks of a broker, be it embedded or outside."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

Publication: TypeAlias = tuple[str, bytes]
"""A topic and its payload."""

# How far a connection may have fallen behind before new messages are dropped instead of queued.
# Maps give way first, so that targets get through a narrow connection.
MAP_PATIENCE_S = 0.25
TARGET_PATIENCE_S = 0.5
NEVER_DROP = math.inf

SEND_BUFFER_BYTES = 128 * 1024
"""The system's own limit is megabytes, in which values would grow old unseen."""


@dataclass(frozen=True)
class Control:
    """The topic to listen on."""

    topic: str
    receive: Callable[[bytes, bool], None]
    """Takes the payload, and whether it was retained."""


class Link(Protocol):
    """An async context manager, none of whose methods waits for the network."""

    @property
    def url(self) -> str: ...

    @property
    def state(self) -> str:
        """For `Status.outputs`."""

    async def __aenter__(self) -> object: ...

    async def __aexit__(self, *error: object) -> None:
        """Deliver what was published, if that takes no more than a moment."""

    def is_wanted(self, topic: str) -> bool:
        """False where it is known that nobody would receive it."""

    def publish(self, messages: Sequence[Publication], patience_s: float) -> None:
        """Send now or never."""

    def hurry(self, message: Publication) -> None:
        """From another thread, past the event loop. A connection that is behind misses it."""

    def retain(self, topic: str, payload: bytes) -> None:
        """Send, and keep for subscribers that come later."""
