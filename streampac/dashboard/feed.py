"""A subscription to monitors' topics, for the apps that run apart from a monitor."""

import asyncio
import contextlib
import logging
from collections.abc import Sequence
from typing import Any, Protocol

import aiomqtt
import msgspec

from streampac import topics
from streampac.messages import (
    SCHEMA,
    Command,
    Event,
    EvidenceMap,
    FeedbackMessage,
    Meta,
    Preview,
    Status,
    Update,
    encode,
)

_log = logging.getLogger(__name__)

_RETRY_S = 1.0
_TIMEOUT_S = 5
_MOST_QUEUED = 5000
_MOST_MONITORS = 256
_MESSAGES: dict[str, Any] = {
    "status": Status,
    "meta": Meta,
    "update": Update,
    "preview": Preview,
    "evidence_map": EvidenceMap,
    "event": Event,
    "feedback": FeedbackMessage,
}
_OF_A_CHANNEL = ("update", "preview", "evidence_map")


class Audience(Protocol):
    """What a feed delivers to."""

    kinds: tuple[str, ...]
    """The last levels of the topics to subscribe to."""

    def hear(self, name: str, message: object, *, retained: bool) -> None:
        """A message of the named monitor."""

    def on_broker(self, fault: str | None) -> None:
        """The broker was lost, for this reason, or reached."""


class Feed:
    """Without names, it follows every monitor on the broker."""

    def __init__(self, broker: topics.BrokerAddress, names: Sequence[str]) -> None:
        self.names = tuple(names)
        self._broker = broker
        self._client: aiomqtt.Client | None = None
        self._heard: set[str] = set()
        self._warned: set[tuple[str, str]] = set()
        self._tasks: set[asyncio.Task[None]] = set()

    def start(self, audience: Audience) -> None:
        """Stay subscribed for as long as the event loop runs."""
        self._keep(asyncio.create_task(self._stay_subscribed(audience)))

    def command(self, name: str, command: Command) -> None:
        """Now or never: a command that came late could do harm."""
        self._keep(asyncio.create_task(self._publish(topics.Topics(name).control, command)))

    def _keep(self, task: asyncio.Task[None]) -> None:
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _publish(self, topic: str, command: Command) -> None:
        if self._client:
            with contextlib.suppress(aiomqtt.MqttError):
                return await self._client.publish(topic, encode(command))
        _log.warning("The command %r was not sent: there is no broker.", command.action)
        return None

    async def _stay_subscribed(self, audience: Audience) -> None:
        audience.on_broker(f"Connecting to {self._broker}.")
        first_try = True
        while True:
            try:
                await self._listen(audience)
            except aiomqtt.MqttError as error:
                fault = f"No connection to {self._broker}: {error}"
                if self._client or first_try:
                    _log.warning("%s. Check --mqtt and the broker; retrying.", fault.rstrip("."))
                self._client, first_try = None, False
                audience.on_broker(fault)
            await asyncio.sleep(_RETRY_S)

    async def _listen(self, audience: Audience) -> None:
        broker = self._broker
        async with aiomqtt.Client(
            broker.host,
            broker.port,
            username=broker.username,
            password=broker.password,
            tls_context=broker.tls,
            timeout=_TIMEOUT_S,
            keepalive=_TIMEOUT_S,
            max_queued_incoming_messages=_MOST_QUEUED,
        ) as client:
            await client.subscribe([(topic, 0) for topic in self._filters(audience.kinds)])
            self._client = client
            _log.info("Connected to the MQTT broker at %s.", broker)
            audience.on_broker(None)
            async for message in client.messages:
                self._deliver(message, audience)

    def _filters(self, kinds: Sequence[str]) -> list[str]:
        return [
            f"{topics.ROOT}/{level}/{'+/' if kind in _OF_A_CHANNEL else ''}{kind}"
            for level in [topics.escape(name) for name in self.names] or ["+"]
            for kind in kinds
        ]

    def _deliver(self, message: aiomqtt.Message, audience: Audience) -> None:
        """Some brokers send what was not asked for. Only a status or meta may be retained."""
        topic = topics.parse_topic(message.topic.value)
        if not (topic and topic.kind in audience.kinds and self._follows(topic.name)):
            return
        if not message.payload or (message.retain and topic.kind not in ("status", "meta")):
            return
        try:
            content = msgspec.json.decode(message.payload, type=_MESSAGES[topic.kind])
            if getattr(content, "schema", SCHEMA) > SCHEMA:
                raise ValueError(f"its schema, {content.schema}, is newer than {SCHEMA}")
            audience.hear(topic.name, content, retained=message.retain)
        except (ValueError, msgspec.DecodeError) as error:
            if (topic.name, topic.kind) not in self._warned:
                self._warned.add((topic.name, topic.kind))
                _log.warning(
                    "Cannot read the %s of monitor %r: %.200s. "
                    "Run the same version of streampac here as there.",
                    *(topic.kind, topic.name, error),
                )

    def _follows(self, name: str) -> bool:
        if not self.names and len(self._heard) < _MOST_MONITORS:
            self._heard.add(name)
        return name in self._heard or name in self.names
