"""The embedded broker's side of MQTT 3.1.1 with one client. amqtt reads and builds the packets."""

import asyncio
import itertools
import re
from typing import Any

from amqtt.adapters import BufferReader, StreamReaderAdapter
from amqtt.mqtt import packet_class
from amqtt.mqtt.connack import (
    CONNECTION_ACCEPTED,
    IDENTIFIER_REJECTED,
    UNACCEPTABLE_PROTOCOL_VERSION,
    ConnackPacket,
)
from amqtt.mqtt.connect import ConnectPacket
from amqtt.mqtt.disconnect import DisconnectPacket
from amqtt.mqtt.packet import CONNECT, MQTTFixedHeader
from amqtt.mqtt.pingreq import PingReqPacket
from amqtt.mqtt.pingresp import PingRespPacket
from amqtt.mqtt.puback import PubackPacket
from amqtt.mqtt.pubcomp import PubcompPacket
from amqtt.mqtt.publish import PublishPacket
from amqtt.mqtt.pubrec import PubrecPacket
from amqtt.mqtt.pubrel import PubrelPacket
from amqtt.mqtt.suback import SubackPacket
from amqtt.mqtt.subscribe import SubscribePacket
from amqtt.mqtt.unsuback import UnsubackPacket
from amqtt.mqtt.unsubscribe import UnsubscribePacket

from streampac.sinks.mqtt.peer import MAX_UNSENT_BYTES, Peer
from streampac.sinks.mqtt.router import Router, Session, Will

_MQTT_311 = b"\0\x04MQTT\x04"
_GREETING_TIMEOUT_S = 10.0
_KEEP_ALIVE_GRACE = 1.5
_PACKETS_A_TURN = 32
"""Of the event loop, which a client that floods must not keep to itself."""
_TOPIC = re.compile(r"[^+#\0]+")
_FILTER = re.compile(r"(?=.)((\+|[^+#/\0]*)/)*(\+|#|[^+#/\0]*)", re.DOTALL)


class ProtocolError(Exception):
    """The standard's answer to every one is to close the connection."""


async def converse(reader: asyncio.StreamReader, peer: Peer, router: Router) -> None:
    """Until the client says goodbye. Any other end raises, and sends the client's will."""
    if not (greeting := await _greeting(reader, peer)):
        return
    client_id = str(greeting.client_id)
    session = Session(client_id, peer, not greeting.clean_session_flag, _will(greeting))
    is_resumed = router.join(session)
    try:
        peer.write(ConnackPacket.build(int(is_resumed), CONNECTION_ACCEPTED).to_bytes())
        for count in itertools.count(1):
            header, body = await _read(reader, _KEEP_ALIVE_GRACE * greeting.keep_alive or None)
            packet = await packet_class(header).from_stream(BufferReader(body), header)
            if isinstance(packet, DisconnectPacket):
                session.will = None
                return
            _answer(packet, body, session, router)
            if count % _PACKETS_A_TURN == 0:
                await asyncio.sleep(0)
    finally:
        router.leave(session)


async def _read(
    reader: asyncio.StreamReader, timeout_s: float | None
) -> tuple[MQTTFixedHeader, bytes]:
    async with asyncio.timeout(timeout_s):
        header = await MQTTFixedHeader.from_stream(StreamReaderAdapter(reader))
        if header is None or header.remaining_length > MAX_UNSENT_BYTES:
            raise ProtocolError
        return header, await reader.readexactly(header.remaining_length)


async def _greeting(reader: asyncio.StreamReader, peer: Peer) -> ConnectPacket | None:
    """None where the client was refused, and told why."""
    header, body = await _read(reader, _GREETING_TIMEOUT_S)
    if header.packet_type != CONNECT:
        raise ProtocolError
    refusal = UNACCEPTABLE_PROTOCOL_VERSION
    if body.startswith(_MQTT_311):
        greeting = await ConnectPacket.from_stream(BufferReader(body), header)
        if greeting.reserved_flag:
            raise ProtocolError
        if greeting.clean_session_flag or not greeting.client_id_is_random:
            return greeting
        refusal = IDENTIFIER_REJECTED
    peer.write(ConnackPacket.build(0, refusal).to_bytes())
    return None


def _will(greeting: ConnectPacket) -> Will | None:
    if not greeting.will_flag:
        return None
    topic = _checked(greeting.will_topic, _TOPIC)
    return Will(topic, bytes(greeting.will_message or b""), greeting.will_retain_flag)


def _answer(packet: Any, body: bytes, session: Session, router: Router) -> None:
    write = session.peer.write
    match packet:
        case PublishPacket():
            _take(packet, body, session, router)
        case PubrelPacket():
            session.unreleased.discard(packet.packet_id)
            write(PubcompPacket.build(packet.packet_id).to_bytes())
        case SubscribePacket(variable_header=header, payload=asked) if header and asked:
            filters = [_checked(each, _FILTER) for each, _ in asked.topics]
            write(SubackPacket.build(header.packet_id, [0] * len(filters)).to_bytes())
            for each in filters:
                router.subscribe(session, each)
        case UnsubscribePacket(variable_header=header, payload=asked) if header and asked:
            session.filters -= set(asked.topics)
            write(UnsubackPacket.build(header.packet_id).to_bytes())
        case PingReqPacket():
            write(PingRespPacket.build().to_bytes())
        case _:
            raise ProtocolError


def _take(packet: PublishPacket, body: bytes, session: Session, router: Router) -> None:
    topic, packet_id = _checked(packet.topic_name, _TOPIC), packet.packet_id or 0
    # amqtt makes something up for a topic that is not UTF-8.
    if not body.startswith(topic.encode(), 2) or packet.qos not in (0, 1, 2):
        raise ProtocolError
    if not (packet.qos == 2 and packet_id in session.unreleased):
        router.take(topic, bytes(packet.data or b""), packet.retain_flag)
    if packet.qos == 1:
        session.peer.write(PubackPacket.build(packet_id).to_bytes())
    elif packet.qos == 2:
        session.unreleased.add(packet_id)
        session.peer.write(PubrecPacket.build(packet_id).to_bytes())


def _checked(text: str | None, pattern: re.Pattern[str]) -> str:
    if text is None or not pattern.fullmatch(text):
        raise ProtocolError
    return text
