"""The embedded broker's connection to one client. Writing to it never waits."""

import asyncio
import contextlib
import functools
import logging
import socket
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence

from paho.mqtt.matcher import MQTTMatcher

from streampac.mqtt.packets import SEND_BUFFER_BYTES, Publication, publish_packets

log = logging.getLogger(__name__)

MAX_BEHIND_S = 10.0
MAX_UNSENT_BYTES = 32 * 2**20
_CACHED_TOPICS = 2**15


class Peer:
    """A client that falls behind misses values, and one that stays behind is disconnected."""

    def __init__(self, writer: asyncio.StreamWriter) -> None:
        self._writer = writer
        """Held, as from Python 3.13 a writer that is let go closes its connection."""
        self._transport = writer.transport
        # asyncio has set TCP_NODELAY.
        connection = writer.get_extra_info("socket")
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SEND_BUFFER_BYTES)
        self._direct: socket.socket = connection.dup()
        self._direct.setblocking(False)
        self._writing = threading.Lock()
        self._written = 0
        self._under_way: deque[tuple[float, int]] = deque()
        """When each write was made, and the count of bytes at its end."""
        self.address = "{}:{}".format(*writer.get_extra_info("peername") or "??")
        self.filters: frozenset[str] = frozenset()
        self.wants = _matcher(self.filters)
        """Whether a topic matches one of the filters."""

    def subscribe(self, filters: Iterable[str], retained: Iterable[Publication] = ()) -> None:
        """Add the filters, and send those of the retained messages that match them."""
        is_new = _matcher(filters)
        self._set_filters(self.filters.union(filters))
        self.write(publish_packets((each for each in retained if is_new(each[0])), retained=True))

    def unsubscribe(self, filters: Iterable[str]) -> None:
        self._set_filters(self.filters.difference(filters))

    def offer(self, messages: Sequence[Publication], patience_s: float) -> None:
        """Send those that it wants, unless the client is further behind than `patience_s`."""
        if self.filters and self._behind_s() <= patience_s:
            self.write(publish_packets(each for each in messages if self.wants(each[0])))

    def send_now(self, message: Publication) -> None:
        """From any thread, straight into the socket, unless earlier bytes still wait for that."""
        if not self.wants(message[0]):
            return
        packet = publish_packets([message])
        with self._writing, contextlib.suppress(OSError):
            if self._transport.is_closing() or self._transport.get_write_buffer_size():
                return
            if self._direct.send(packet) < len(packet):
                # It has stopped reading, and the rest could only come late.
                self._direct.shutdown(socket.SHUT_RDWR)

    def write(self, data: bytes) -> None:
        if not data or self._transport.is_closing():
            return
        unsent = self._transport.get_write_buffer_size()
        if self._behind_s() > MAX_BEHIND_S or unsent > MAX_UNSENT_BYTES:
            log.warning("Disconnected the MQTT subscriber at %s: it stopped reading.", self.address)
            self.close()
            return
        with self._writing:
            self._transport.write(data)
        self._written += len(data)
        self._under_way.append((time.monotonic(), self._written))

    def close(self, *, after_sending: bool = False) -> None:
        with self._writing:
            self._direct.close()
        (self._transport.close if after_sending else self._transport.abort)()

    def _set_filters(self, filters: frozenset[str]) -> None:
        if filters != self.filters:
            self.filters, self.wants = filters, _matcher(filters)

    def _behind_s(self) -> float:
        sent = self._written - self._transport.get_write_buffer_size()
        while self._under_way and self._under_way[0][1] <= sent:
            self._under_way.popleft()
        return time.monotonic() - self._under_way[0][0] if self._under_way else 0.0


def _matcher(filters: Iterable[str]) -> Callable[[str], bool]:
    tree = MQTTMatcher()
    for topic_filter in filters:
        tree[topic_filter] = True
    return functools.lru_cache(_CACHED_TOPICS)(lambda topic: any(tree.iter_match(topic)))
