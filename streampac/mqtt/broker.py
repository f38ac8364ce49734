"""The MQTT 3.1.1 broker inside a monitor's process. It delivers everything at QoS 0.

Where the standard leaves a choice, it does as mosquitto does. Python's only maintained broker,
amqtt, does not serve: it queues without bound for a subscriber that has stopped reading, neither
ends a connection whose id is taken over nor enforces keep-alive, and accepts malformed packets.
"""

import asyncio
import contextlib
import errno
import functools
import itertools
import logging
import math
import socket
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import Self

from paho.mqtt.matcher import MQTTMatcher

from streampac.errors import StreampacError
from streampac.mqtt.packets import (
    SEND_BUFFER_BYTES,
    Connect,
    Kind,
    Message,
    Packet,
    ProtocolError,
    Publication,
    packet,
    publish_packets,
)
from streampac.topics import BrokerAddress, Topics, monitor_of, trigger_client_id

log = logging.getLogger(__name__)

MAX_BEHIND_S = 10.0
MAX_UNSENT_BYTES = 32 * 2**20
_CACHED_TOPICS = 2**15
_MOST_REMEMBERED = 1000
"""How many sessions of absent clients are kept, and how many names of absent monitors."""
_RELAY_PATIENCE_S = 0.5
_CONNECT_TIMEOUT_S = 10.0
_CLOSE_TIMEOUT_S = 1.0
_REMINDER_S = 60.0
_KEEP_ALIVE_GRACE = 1.5
_PACKETS_A_TURN = 32
"""After this many packets, a client that floods must let the event loop do something else."""
_ACCEPTED, _UNKNOWN_VERSION, _ID_REJECTED = 0, 1, 2


class _Peer:
    """The connection to one client. Writing to it never waits.

    A client that falls behind misses values, and one that stays behind is disconnected.
    """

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

    def set_filters(self, filters: frozenset[str]) -> None:
        if filters != self.filters:
            self.filters, self.wants = filters, _matcher(filters)

    def offer(self, messages: Sequence[Publication], patience_s: float) -> None:
        """Send the messages that it subscribed to, unless it is more than `patience_s` behind."""
        if self.filters and self._behind_s() <= patience_s:
            self.write(publish_packets(each for each in messages if self.wants(each[0])))

    def send_now(self, message: Publication) -> None:
        """Write straight to the socket, from any thread. Skip it if earlier bytes still wait."""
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


class _Session:
    """A client's state. If `persistent`, it outlasts the connection, but nothing is queued."""

    def __init__(self, peer: _Peer, connect: Connect) -> None:
        self.peer, self.persistent, self.will = peer, connect.persistent, connect.will
        self.client_id = connect.client_id or uuid.uuid4().hex
        will_topic = connect.will.topic if connect.will else ""
        name = monitor_of(will_topic)
        self.monitor = name if name and will_topic == Topics(name).status else None
        """The name that it claims, if its will is a monitor's status."""
        self.unreleased: set[bytes] = set()
        """The ids of messages taken at QoS 2, which the client may yet send again."""


class EmbeddedBroker:
    """A broker whose own monitor publishes straight to the subscribers, without being a client.

    Under a monitor's topics other clients may write only `control`. That also protects monitors
    that connect as clients, which are known by their last will on `streampac/<name>/status`.
    """

    state = "connected"

    def __init__(
        self, host: str, port: int, name: str, on_control: Callable[[Message], None] | None
    ) -> None:
        self._host, self._port, self._name = host, port, name
        self._control = Topics(name).control
        self._on_control = on_control
        self._connections: dict[_Peer, asyncio.Task[None]] = {}
        self._present: dict[str, _Session] = {}
        self._absent: dict[str, _Session] = {}
        self._guests: dict[str, str] = {}
        """The client id of each other monitor that is or was connected, under its name."""
        self._retained: dict[str, bytes] = {}
        self._warned_s = -math.inf

    @property
    def url(self) -> str:
        return str(BrokerAddress(self._host, self._port))

    async def __aenter__(self) -> Self:
        try:
            self._server = await asyncio.start_server(self._accept, self._host, self._port)
        except (OSError, UnicodeError) as error:
            raise cannot_listen(self._host, self._port, error) from None
        self._port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *error: object) -> None:
        self._server.close()
        for peer in self._connections:
            peer.close(after_sending=True)
        if self._connections:
            await asyncio.wait(self._connections.values(), timeout=_CLOSE_TIMEOUT_S)
        for peer, task in self._connections.items():
            peer.close()
            task.cancel()
        await asyncio.gather(*self._connections.values(), return_exceptions=True)

    def is_wanted(self, topic: str) -> bool:
        """Whether any client has subscribed to the topic."""
        return any(session.peer.wants(topic) for session in self._present.values())

    def publish(self, messages: Sequence[Publication], patience_s: float) -> None:
        """A subscriber that is further behind than `patience_s` misses these."""
        for session in self._present.values():
            session.peer.offer(messages, patience_s)

    def send_trigger(self, message: Publication) -> None:
        """Send at once or not at all. This is the only method that other threads may call."""
        for session in self._present.copy().values():
            session.peer.send_now(message)

    def retain(self, topic: str, payload: bytes) -> None:
        if payload:
            self._retained[topic] = payload
        else:
            self._retained.pop(topic, None)
        self.publish([(topic, payload)], math.inf)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        peer = _Peer(writer)
        self._connections[peer] = asyncio.create_task(self._serve(reader, peer))

    async def _serve(self, reader: asyncio.StreamReader, peer: _Peer) -> None:
        try:
            # paho's matcher recurses, and fails on a topic of a thousand levels.
            with contextlib.suppress(ProtocolError, EOFError, OSError, RecursionError):
                async with asyncio.timeout(_CONNECT_TIMEOUT_S):
                    connect = (await Packet.read(reader)).connect()
                if connect and (connect.client_id or not connect.persistent):
                    await self._converse(reader, peer, connect)
                else:
                    refusal = _ID_REJECTED if connect else _UNKNOWN_VERSION
                    peer.write(packet(Kind.CONNACK, bytes([0, refusal])))
        finally:
            peer.close()
            del self._connections[peer]

    async def _converse(self, reader: asyncio.StreamReader, peer: _Peer, connect: Connect) -> None:
        """Answer a client until it disconnects. Any other end raises, and sends its last will."""
        session = _Session(peer, connect)
        is_resumed = self._join(session)
        try:
            peer.write(packet(Kind.CONNACK, bytes([is_resumed, _ACCEPTED])))
            for count in itertools.count(1):
                async with asyncio.timeout(_KEEP_ALIVE_GRACE * connect.keep_alive_s or None):
                    received = await Packet.read(reader)
                if received.kind == Kind.DISCONNECT:
                    received.end()
                    session.will = None
                    return
                self._answer(received, session)
                if count % _PACKETS_A_TURN == 0:
                    await asyncio.sleep(0)
        finally:
            self._leave(session)

    def _answer(self, received: Packet, session: _Session) -> None:
        peer = session.peer
        match received.kind:
            case Kind.PUBLISH:
                message, qos, packet_id = received.publish()
                if not (qos == 2 and packet_id in session.unreleased):
                    self._relay(message, session, _RELAY_PATIENCE_S)
                if qos == 2:
                    session.unreleased.add(packet_id)
                if qos:
                    peer.write(packet(Kind.PUBACK if qos == 1 else Kind.PUBREC, packet_id))
            case Kind.PUBREL:
                session.unreleased.discard(packet_id := received.packet_id())
                received.end()
                peer.write(packet(Kind.PUBCOMP, packet_id))
            case Kind.SUBSCRIBE:
                packet_id, filters = received.packet_id(), received.filters()
                peer.write(packet(Kind.SUBACK, packet_id + bytes(len(filters))))
                peer.set_filters(peer.filters.union(filters))
                is_new = _matcher(filters)
                retained = (each for each in self._retained.items() if is_new(each[0]))
                peer.write(publish_packets(retained, retained=True))
            case Kind.UNSUBSCRIBE:
                packet_id = received.packet_id()
                peer.set_filters(peer.filters.difference(received.filters()))
                peer.write(packet(Kind.UNSUBACK, packet_id))
            case Kind.PINGREQ:
                received.end()
                peer.write(packet(Kind.PINGRESP))
            case _:
                raise ProtocolError

    def _join(self, session: _Session) -> bool:
        """Ends any other connection under this id. Returns whether a session is resumed."""
        if old := self._present.get(session.client_id):
            if old.persistent and session.persistent:
                old.will = None
            old.peer.close()
            self._leave(old)
        self._note_guest(session)
        self._present[session.client_id] = session
        earlier = self._absent.pop(session.client_id, None)
        if earlier and session.persistent:
            session.peer.set_filters(earlier.peer.filters)
            session.unreleased = earlier.unreleased
        return bool(earlier and session.persistent)

    def _leave(self, session: _Session) -> None:
        if self._present.get(session.client_id) is not session:
            return
        del self._present[session.client_id]
        if session.persistent:
            self._absent[session.client_id] = session
            if len(self._absent) > _MOST_REMEMBERED:
                del self._absent[next(iter(self._absent))]
        if session.will:
            self._relay(session.will, session, math.inf)
        if session.monitor and self._guests.get(session.monitor) == session.client_id:
            # A monitor that was restarted before its old connection timed out connects again,
            # and then gets the name.
            for other in self._present.values():
                if other.monitor == session.monitor:
                    other.peer.close()

    def _note_guest(self, session: _Session) -> None:
        """A monitor gets its name unless one that is connected has it."""
        name = session.monitor
        if name and name != self._name and self._guests.get(name) not in self._present:
            gone = [each for each, its_id in self._guests.items() if its_id not in self._present]
            for each in gone[:-_MOST_REMEMBERED]:
                del self._guests[each]
            self._guests[name] = session.client_id
            # Anybody may have left a retained trigger there while the name was free.
            self._retained = {t: p for t, p in self._retained.items() if monitor_of(t) != name}

    def _may_publish(self, client_id: str, topic: str) -> bool:
        name = monitor_of(topic)
        if name is None or topic == Topics(name).control:
            return True
        if guest_id := self._guests.get(name):
            return client_id in (guest_id, trigger_client_id(guest_id))
        return name != self._name

    def _relay(self, message: Message, sender: _Session, patience_s: float) -> None:
        """Pass a client's message on if it is allowed. MQTT 3.1.1 cannot tell it of a refusal."""
        topic, payload, retained = message
        if not self._may_publish(sender.client_id, topic):
            if time.monotonic() - self._warned_s > _REMINDER_S:
                self._warned_s = time.monotonic()
                log.warning(
                    "Dropped a message from the MQTT client at %s on %.200r. Under a monitor's "
                    "topics, other programs may write only to control.",
                    sender.peer.address,
                    topic,
                )
            return
        if retained:
            self.retain(topic, payload)
        else:
            self.publish([(topic, payload)], patience_s)
        if self._on_control and topic == self._control:
            self._on_control(message)


def cannot_listen(host: str, port: int, error: Exception) -> StreampacError:
    """The error for an address on which the broker cannot start."""
    if getattr(error, "errno", None) == errno.EADDRINUSE:
        return StreampacError(
            f"Port {port} is in use, so the embedded MQTT broker cannot start. If an earlier "
            "monitor is still running, stop it first. To run a second one on purpose, give it "
            "its own --name. To use the broker on that port, add --mqtt "
            f"{BrokerAddress(host, port)}; otherwise choose another --mqtt-port, or --mqtt off."
        )
    return StreampacError(
        f"The embedded MQTT broker cannot listen on {host}, port {port}: {error}. "
        "Give --bind an address of this machine, and --mqtt-port a port above 1023."
    )
