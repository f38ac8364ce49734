"""A second connection to an outside broker, for triggers, which cannot wait for the event loop."""

import socket
from typing import Any

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from streampac.sinks.mqtt.client import TIMEOUT_S
from streampac.sinks.mqtt.link import Publication
from streampac.topics import BrokerAddress

_RETRY_S = 1


class ExpressClient:
    """It has paho's own thread. At QoS 0 paho keeps nothing for a later connection."""

    def __init__(self, address: BrokerAddress, identifier: str) -> None:
        self._client = client = Client(CallbackAPIVersion.VERSION2, identifier)
        client.username_pw_set(address.username, address.password)
        if address.tls:
            client.tls_set_context(address.tls)
        client.on_socket_open = _send_at_once
        client.reconnect_delay_set(_RETRY_S, _RETRY_S)
        client.connect_async(address.host, address.port, keepalive=TIMEOUT_S)
        client.loop_start()

    @property
    def is_connected(self) -> bool:
        return self._client.is_connected()

    def send(self, message: Publication) -> None:
        if self.is_connected and not self._client.want_write():
            self._client.publish(*message)

    def close(self) -> None:
        """Its thread ends by itself, at the latest when an attempt to connect times out."""
        self._client.disconnect()


def _send_at_once(client: Client, userdata: Any, connection: Any) -> None:
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
