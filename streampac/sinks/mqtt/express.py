"""A second connection to an outside broker, for triggers, which cannot wait for the event loop."""

import socket
import time
from collections import deque
from typing import Any

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from streampac.sinks.mqtt.client import TIMEOUT_S
from streampac.sinks.mqtt.link import Publication
from streampac.topics import BrokerAddress

_RETRY_S = 1
_PATIENCE_S = 0.1
"""A broker that takes longer to answer gets no more, or it would pass them on in a burst."""


class ExpressClient:
    """It has paho's own thread. At QoS 0 paho keeps nothing for a later connection."""

    def __init__(self, address: BrokerAddress, identifier: str) -> None:
        self._client = client = Client(CallbackAPIVersion.VERSION2, identifier)
        client.username_pw_set(address.username, address.password)
        if address.tls:
            client.tls_set_context(address.tls)
        self._asked_s: deque[float] = deque()
        client.on_socket_open = _send_at_once
        client.on_connect = lambda *_: self._asked_s.clear()
        client.on_unsubscribe = self._note_answer
        client.reconnect_delay_set(_RETRY_S, _RETRY_S)
        client.connect_async(address.host, address.port, keepalive=TIMEOUT_S)
        client.loop_start()

    @property
    def is_connected(self) -> bool:
        """And has answered in time since the last message."""
        overdue_s = time.monotonic() - _PATIENCE_S
        return self._client.is_connected() and all(s > overdue_s for s in self._asked_s.copy())

    def send(self, message: Publication) -> None:
        if self.is_connected and not self._client.want_write():
            self._client.publish(*message)
            # Always answered, like QoS 1, after which paho would send again on reconnecting.
            self._asked_s.append(time.monotonic())
            self._client.unsubscribe(message[0])

    def close(self) -> None:
        """Its thread ends by itself, at the latest when an attempt to connect times out."""
        self._client.disconnect()

    def _note_answer(self, *_: object) -> None:
        if self._asked_s:
            self._asked_s.popleft()


def _send_at_once(client: Client, userdata: Any, connection: Any) -> None:
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
