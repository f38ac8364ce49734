"""The one client of an outside broker: for a monitor's values, its triggers, and the views.

paho speaks the protocol, driven through its interface for external event loops. Values bypass its
`publish`, which takes a system call for each message and 12 times the processor time. The caller's
own thread writes them to paho's socket in one piece, so a trigger waits for no other thread.
"""

import asyncio
import contextlib
import select
import socket
import ssl
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.subscribeoptions import SubscribeOptions

from streampac.mqtt.packets import SEND_BUFFER_BYTES, Message, Publication, publish_packets
from streampac.settings.load import PASSWORD_VARIABLE, USER_VARIABLE
from streampac.topics import CA_VARIABLE, ROOT, BrokerAddress

_KEEP_ALIVE_S = 5
"""The broker sends the last will after 1.5 times as long a silence."""
_FIRST_RETRY_S = 0.1
_LONGEST_RETRY_S = 2.0
_CLOSE_TIMEOUT_S = 1.0
_TICK_S = 0.25
_MOST_UNDELIVERED = 5000


class Client:
    """Keeps a connection up on a thread of its own. Make and close it on the event loop.

    Any thread may send, and none waits for the network. Only what is retained is kept for a later
    connection. The broker publishes and retains the `will` if the connection is lost.

    `filters` are the topics to subscribe to, each with whether it matters that a message is
    published as retained while we listen. Only MQTT 5 shows that, so it is then tried first.

    Both callbacks come on the event loop. `on_state` gets None once the connection is made and the
    retained messages have come, and a sentence whenever it fails.
    """

    def __init__(
        self,
        address: BrokerAddress,
        client_id: str = "",
        *,
        will: Publication | None = None,
        filters: Mapping[str, bool] | None = None,
        on_message: Callable[[Message], None] = lambda _: None,
        on_state: Callable[[str | None], None] = lambda _: None,
    ) -> None:
        self.is_connected = False
        self._address, self._client_id, self._will = address, client_id, will
        self._filters = filters or {}
        self._on_message, self._on_state = on_message, on_state
        self._loop = asyncio.get_running_loop()
        self._room = threading.Semaphore(_MOST_UNDELIVERED)
        self._lock = threading.RLock()
        self._retained: dict[str, bytes] = {}
        self._unsent: deque[tuple[float, memoryview]] = deque()
        """Our own packets, with the time at which they were given."""
        self._unanswered: dict[int | None, float] = {}
        """When each of paho's requests was made, under its packet id."""
        self._paho_is_midway = False
        self._closing = threading.Event()
        self._wake_reader, self._wake_writer = socket.socketpair()
        self._wake_writer.setblocking(False)
        self._thread = threading.Thread(target=self._stay_connected, name="mqtt", daemon=True)
        self._thread.start()

    async def close(self) -> None:
        """Deliver what was sent, if that takes no more than a moment."""
        self._closing.set()
        self._wake()
        await asyncio.to_thread(self._thread.join, _CLOSE_TIMEOUT_S + 2 * _TICK_S)

    def behind_s(self) -> float:
        """The age of the oldest message that is not sent, or of a request not yet answered."""
        with self._lock:
            now_s = time.monotonic()
            unsent_s = self._unsent[0][0] if self._unsent else now_s
            return now_s - min(unsent_s, next(iter(self._unanswered.values()), now_s))

    def send(self, messages: Sequence[Publication], patience_s: float) -> bool:
        """Send at QoS 0, unless more than `patience_s` behind. Return whether they were taken."""
        with self._lock:
            if not (messages and self.is_connected and self.behind_s() <= patience_s):
                return False
            packets = publish_packets(messages, mqtt_5=self._paho.protocol == paho.MQTTv5)
            self._unsent.append((time.monotonic(), memoryview(packets)))
            self._write_or_wake()
            return True

    def retain(self, topic: str, payload: bytes) -> None:
        """Publish a retained message, now and on each later connection."""
        with self._lock:
            self._retained[topic] = payload
            if self.is_connected:
                self._expect(self._paho.publish(topic, payload, qos=1, retain=True).mid)

    def probe(self) -> None:
        """Ask for an answer, so that `behind_s` shows whether the broker is still reading."""
        with self._lock:
            if self.is_connected:
                self._ask()

    def _ask(self) -> None:
        # A broker answers this in its turn, even though there is no such subscription.
        self._expect(self._paho.unsubscribe(ROOT)[1])

    def _expect(self, packet_id: int | None) -> None:
        self._unanswered[packet_id] = time.monotonic()
        self._write_or_wake()

    def _write_or_wake(self) -> None:
        with contextlib.suppress(OSError):  # The client's own thread will meet the same error.
            self._write()
        if self._unsent or self._paho.want_write() or not self._paho.socket():
            self._wake()

    def _write(self) -> None:
        """Write what the socket takes. A packet that we or paho have begun is finished first."""
        with contextlib.suppress(BlockingIOError, ssl.SSLWantWriteError, ssl.SSLWantReadError):
            while self._unsent and not self._paho_is_midway:
                given_s, data = self._unsent[0]
                self._unsent[0] = given_s, data[self._socket.send(data) :]
                if not self._unsent[0][1]:
                    self._unsent.popleft()
        if self._paho_is_midway or not self._unsent:
            self._paho.loop_write()
            self._paho_is_midway = self._paho.want_write()

    def _wake(self) -> None:
        with contextlib.suppress(OSError):
            self._wake_writer.send(b"!")

    def _post(self, callback: Callable[..., None], argument: object) -> None:
        with contextlib.suppress(RuntimeError):  # The event loop is closed.
            self._loop.call_soon_threadsafe(callback, argument)

    def _stay_connected(self) -> None:
        versions = [paho.MQTTv5] * any(self._filters.values()) + [paho.MQTTv311]
        retry_s = _FIRST_RETRY_S
        with self._wake_reader, self._wake_writer:
            while not self._closing.is_set():
                began_s = time.monotonic()
                for version in versions:
                    if self._try_connection(version) or self._closing.is_set():
                        break
                if not self._closing.is_set():
                    self._post(self._on_state, self._fault)
                if time.monotonic() - began_s > 2 * _KEEP_ALIVE_S:
                    retry_s = _FIRST_RETRY_S
                self._closing.wait(retry_s)
                retry_s = min(2 * retry_s, _LONGEST_RETRY_S)

    def _try_connection(self, version: MQTTProtocolVersion) -> bool:
        """Connect, and serve until the connection ends. Return whether it was ever made."""
        self._paho = self._make_paho(version)
        self._fault = "it did not answer. Check its port, and whether it wants mqtt or mqtts."
        try:
            self._paho.connect(self._address.host, self._address.port, _KEEP_ALIVE_S)
            self._socket = cast(socket.socket, self._paho.socket())
            with self._socket:
                self._serve()
        except ssl.SSLCertVerificationError as error:
            self._fault = f"{error.verify_message}. Check the host's name and {CA_VARIABLE}."
        except Exception as error:  # paho raises all sorts at a server that does not speak MQTT.
            self._fault = (
                f"{error}. Check that it is running, its port, and whether it wants mqtt or mqtts."
            )
        with self._lock:
            was_connected, self.is_connected, self._paho_is_midway = self.is_connected, False, False
            self._unsent.clear()
            self._unanswered.clear()
        if was_connected:
            self._fault = "the connection was lost."
        return was_connected

    def _make_paho(self, version: MQTTProtocolVersion) -> paho.Client:
        """Each connection gets a new paho client, as an old one would resend what it held."""
        client = paho.Client(
            CallbackAPIVersion.VERSION2,
            self._client_id,
            protocol=version,
            reconnect_on_failure=False,
        )
        client.username_pw_set(self._address.username, self._address.password)
        if self._address.tls:
            client.tls_set_context(self._address.tls)
        if self._will:
            client.will_set(*self._will, qos=1, retain=True)
        client.on_connect = self._on_connect
        client.on_message = self._on_paho_message
        client.on_publish = client.on_unsubscribe = self._on_answer
        client.on_socket_register_write = lambda *_: None  # Then it writes only in `loop_write`.
        return client

    def _serve(self) -> None:
        connection = self._socket
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SEND_BUFFER_BYTES)
        while not self._closing.is_set() and self._paho.socket():
            self._turn()
        ends_s = time.monotonic() + _CLOSE_TIMEOUT_S
        while self._paho.socket() and time.monotonic() < ends_s:
            # A goodbye cancels the last will, so it is only for a broker that has heard all.
            with self._lock:
                if not (self._unsent or self._unanswered):
                    self._paho.disconnect()
            self._turn()

    def _turn(self) -> None:
        """Wait for the socket, and then read, write and keep the connection alive."""
        connection = self._socket
        writers = [connection] if self._unsent or self._paho.want_write() else []
        is_buffered = isinstance(connection, ssl.SSLSocket) and connection.pending()
        wait_s = 0 if is_buffered else _TICK_S
        readable, _, _ = select.select([connection, self._wake_reader], writers, [], wait_s)
        if self._wake_reader in readable:
            self._wake_reader.recv(4096)
        with self._lock:
            self._paho.loop_read()
            self._paho.loop_misc()
            self._write()

    def _on_connect(self, client: paho.Client, _: Any, __: Any, reason: Any, ___: Any) -> None:
        if reason in ("Not authorized", "Bad user name or password"):
            self._fault = f"it refused the login. Check {USER_VARIABLE} and {PASSWORD_VARIABLE}."
        elif reason.is_failure:
            self._fault = f"it refused the connection ({reason}). See its log."
        else:
            for topic, as_published in self._filters.items():
                if as_published and client.protocol == paho.MQTTv5:
                    client.subscribe(topic, options=SubscribeOptions(1, retainAsPublished=True))
                else:
                    client.subscribe(topic, qos=int(as_published))
            self._ask()

    def _on_answer(self, _: paho.Client, __: Any, packet_id: int, *___: Any) -> None:
        """The first answer follows the subscriptions and their retained messages."""
        self._unanswered.pop(packet_id, None)
        if not self.is_connected:
            self.is_connected = True
            for topic, payload in self._retained.items():
                self.retain(topic, payload)
            self._post(self._on_state, None)

    def _on_paho_message(self, _: paho.Client, __: Any, message: paho.MQTTMessage) -> None:
        if self._room.acquire(blocking=False):
            payload = bytes(message.payload)
            self._post(self._deliver, Message(message.topic, payload, message.retain))

    def _deliver(self, message: Message) -> None:
        self._room.release()
        self._on_message(message)
