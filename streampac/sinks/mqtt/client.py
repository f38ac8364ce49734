"""aiomqtt's client, for thousands of messages a second. All use of its insides is here.

Each use gives what was measured without it, on aiomqtt 2.5.1 and paho 2.1.
"""

import socket
import time
from collections import deque
from collections.abc import Sequence
from typing import Any

import aiomqtt
from paho.mqtt.client import Client, MQTTMessageInfo
from paho.mqtt.enums import MQTTErrorCode

from streampac.sinks.mqtt.link import SEND_BUFFER_BYTES, Publication
from streampac.sinks.mqtt.packets import PUBLISH, publish_packets
from streampac.topics import BrokerAddress

TIMEOUT_S = 5
"""For an answer from the broker, which sends the last will after 1.5 times as long a silence."""


class BatchClient(aiomqtt.Client):
    """Publishes without waiting. `publish` takes turns of the event loop for each message."""

    def __init__(
        self,
        address: BrokerAddress,
        identifier: str,
        will: Publication,
        protocol: aiomqtt.ProtocolVersion,
    ) -> None:
        super().__init__(
            address.host,
            address.port,
            username=address.username,
            password=address.password,
            tls_context=address.tls,
            identifier=identifier,
            protocol=protocol,
            will=aiomqtt.Will(*will, qos=1, retain=True),
            timeout=TIMEOUT_S,
            keepalive=TIMEOUT_S,
            socket_options=[
                (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1),
                (socket.SOL_SOCKET, socket.SO_SNDBUF, SEND_BUFFER_BYTES),
            ],
        )
        self._client.disable_logger()
        self._mqtt_5 = protocol == aiomqtt.ProtocolVersion.V5
        self._under_way: deque[tuple[float, MQTTMessageInfo]] = deque()

    def send(self, messages: Sequence[Publication]) -> None:
        """paho queues the batch as if it were one packet, which takes one system call.

        64 messages take 64 calls through either `publish`, and 12 times the processor time
        through paho's, 24 times through aiomqtt's.
        """
        if packets := publish_packets(messages, mqtt_5=self._mqtt_5):
            progress = MQTTMessageInfo(0)
            progress.rc = self._client._packet_queue(PUBLISH, packets, 0, 0, progress)
            self._follow(progress)

    def retain(self, topic: str, payload: bytes) -> None:
        """This is acknowledged, which shows whether the broker is still reading."""
        self._follow(self._client.publish(topic, payload, qos=1, retain=True))

    def is_idle(self) -> bool:
        """Whether all was sent, and all that is retained was acknowledged."""
        while self._under_way and self._under_way[0][1].is_published():
            self._under_way.popleft()
        return not self._under_way

    def behind_s(self) -> float:
        """The age of the oldest message that is still under way."""
        return 0.0 if self.is_idle() else time.monotonic() - self._under_way[0][0]

    def hang_up(self) -> None:
        """Release the socket, which aiomqtt leaves open when the broker does not answer.

        Ten attempts to connect to a silent broker left ten open.
        """
        self._client._sock_close()
        for outcome in (self._connected, self._disconnected):
            if outcome.done() and not outcome.cancelled():
                outcome.exception()  # Or asyncio would report that nobody had looked.

    def _follow(self, progress: MQTTMessageInfo) -> None:
        if progress.rc == MQTTErrorCode.MQTT_ERR_SUCCESS:
            self._under_way.append((time.monotonic(), progress))

    def _on_socket_register_write(self, client: Client, userdata: Any, sock: Any) -> None:
        """aiomqtt's own raises if the socket closes before the next turn of the loop: 10 of 10."""

        def watch() -> None:
            if sock.fileno() >= 0:
                self._loop.add_writer(sock.fileno(), client.loop_write)

        self._loop.call_soon_threadsafe(watch)
