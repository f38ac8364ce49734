"""MQTT packets as bytes: those that we send, and a strict reader of what a client sends.

Numbers such as MQTT-3.3.2-2 name the rules of the MQTT 3.1.1 standard.
"""

import asyncio
import functools
import re
from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple, TypeAlias

Publication: TypeAlias = tuple[str, bytes]
"""A topic and its payload."""

MAX_PACKET_BYTES = 32 * 2**20
SEND_BUFFER_BYTES = 128 * 1024
"""For each socket. The system's own limit is megabytes, in which values would grow old unseen."""

_TOPIC = re.compile(r"[^+#]+")
_FILTER = re.compile(r"(?=.)((\+|[^+#/]*)/)*(\+|#|[^+#/]*)", re.DOTALL)


class Kind(IntEnum):
    """A packet's first byte. The lower four bits are fixed, except in PUBLISH (MQTT-2.2.2-1)."""

    CONNECT = 0x10
    CONNACK = 0x20
    PUBLISH = 0x30
    PUBACK = 0x40
    PUBREC = 0x50
    PUBREL = 0x62
    PUBCOMP = 0x70
    SUBSCRIBE = 0x82
    SUBACK = 0x90
    UNSUBSCRIBE = 0xA2
    UNSUBACK = 0xB0
    PINGREQ = 0xC0
    PINGRESP = 0xD0
    DISCONNECT = 0xE0


class ProtocolError(Exception):
    """A packet breaks the standard, whose answer is to close the connection (MQTT-4.8.0-1)."""


class Message(NamedTuple):
    """What a client publishes, or leaves as its last will."""

    topic: str
    payload: bytes
    retained: bool


class Connect(NamedTuple):
    """What a client says first."""

    client_id: str
    persistent: bool
    keep_alive_s: int
    will: Message | None


def packet(first: int, body: bytes = b"") -> bytes:
    return _header(first, len(body)) + body


@functools.lru_cache(maxsize=4096)
def _header(first: int, length: int) -> bytes:
    """The first byte, and the body's length in groups of seven bits."""
    head = [first]
    while length > 0x7F:
        head.append(length & 0x7F | 0x80)
        length >>= 7
    return bytes((*head, length))


def publish_packets(
    messages: Iterable[Publication], *, retained: bool = False, mqtt_5: bool = False
) -> bytes:
    """PUBLISH packets at QoS 0, joined so that a whole hop costs one system call."""
    first, properties = Kind.PUBLISH | retained, b"\0" if mqtt_5 else b""
    parts: list[bytes] = []
    for topic, payload in messages:
        name = topic.encode()
        header = _header(first, 2 + len(name) + len(properties) + len(payload))
        parts += header, len(name).to_bytes(2), name, properties, payload
    return b"".join(parts)


class Packet:
    """A client's packet, read from front to back. A malformed one raises `ProtocolError`."""

    def __init__(self, first: int, body: bytes) -> None:
        self.kind = Kind.PUBLISH if first & 0xF0 == Kind.PUBLISH else first
        self._flags = first & 0x0F
        self._rest = memoryview(body)

    @classmethod
    async def read(cls, reader: asyncio.StreamReader) -> "Packet":
        (first,), length = await reader.readexactly(1), 0
        for shift in (0, 7, 14, 21):
            (byte,) = await reader.readexactly(1)
            length |= (byte & 0x7F) << shift
            if byte < 0x80:
                _require(length <= MAX_PACKET_BYTES)
                return cls(first, await reader.readexactly(length))
        raise ProtocolError

    def connect(self) -> Connect | None:
        """Read a CONNECT. The result is None if the client speaks another version of MQTT."""
        _require(self.kind == Kind.CONNECT)
        name, version = self._text(), self._number(1)
        _require(name in ("MQTT", "MQIsdp"))
        if (name, version) != ("MQTT", 4):
            return None
        flags = self._number(1)
        reserved, clean, has_will, qos_1, qos_2, retained, has_password, has_user = (
            bool(flags >> bit & 1) for bit in range(8)
        )
        _require(not reserved and not (qos_1 and qos_2))  # MQTT-3.1.2-3 and -14
        _require(has_will or not (qos_1 or qos_2 or retained))  # MQTT-3.1.2-13 and -15
        _require(has_user or not has_password)  # MQTT-3.1.2-22
        keep_alive_s, client_id = self._number(2), self._text()
        will = Message(self._text(_TOPIC), self._field(), retained) if has_will else None
        if has_user:
            self._text()
        if has_password:
            self._field()
        self.end()
        return Connect(client_id, not clean, keep_alive_s, will)

    def publish(self) -> tuple[Message, int, bytes]:
        """Read a PUBLISH: the message, its QoS, and its packet id, which is empty at QoS 0."""
        is_repeat, qos, retained = self._flags >> 3, self._flags >> 1 & 3, bool(self._flags & 1)
        _require(qos < 3 and not (is_repeat and qos == 0))  # MQTT-3.3.1-4 and -2
        topic, packet_id = self._text(_TOPIC), self.packet_id() if qos else b""
        return Message(topic, bytes(self._rest), retained), qos, packet_id

    def filters(self) -> list[str]:
        """Read the one or more filters that follow the id of a SUBSCRIBE or UNSUBSCRIBE."""
        found: list[str] = []
        while self._rest or not found:
            found.append(self._text(_FILTER))
            if self.kind == Kind.SUBSCRIBE:
                _require(self._number(1) < 3)  # The QoS that is asked for: MQTT-3.8.3-4
        return found

    def packet_id(self) -> bytes:
        packet_id = self._take(2)
        _require(any(packet_id))  # MQTT-2.3.1-1
        return packet_id

    def end(self) -> None:
        """Nothing may be left over."""
        _require(not self._rest)

    def _take(self, count: int) -> bytes:
        _require(count <= len(self._rest))
        taken, self._rest = self._rest[:count], self._rest[count:]
        return bytes(taken)

    def _number(self, size: int) -> int:
        return int.from_bytes(self._take(size))

    def _field(self) -> bytes:
        return self._take(self._number(2))

    def _text(self, pattern: re.Pattern[str] | None = None) -> str:
        """Well-formed UTF-8 without a null character (MQTT-1.5.3-1 and -2)."""
        try:
            text = self._field().decode()
        except UnicodeError:
            raise ProtocolError from None
        _require("\0" not in text and (pattern is None or bool(pattern.fullmatch(text))))
        return text


def _require(condition: bool) -> None:
    if not condition:
        raise ProtocolError
