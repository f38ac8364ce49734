"""A subscription to monitors' topics, for the apps that run apart from a monitor."""

import functools
import logging
from collections.abc import Sequence
from typing import Any, Protocol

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
from streampac.mqtt.client import Client
from streampac.mqtt.packets import Message

_log = logging.getLogger(__name__)

_COMMAND_PATIENCE_S = 1.0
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
        self._client: Client | None = None
        self._is_away = False
        self._heard: set[str] = set()
        self._warned: set[tuple[str, str]] = set()

    def start(self, audience: Audience) -> None:
        """Stay subscribed for as long as the event loop runs."""
        audience.on_broker(f"Connecting to {self._broker}.")
        self._client = Client(
            self._broker,
            filters=dict.fromkeys(self._filters(audience.kinds), False),
            on_message=functools.partial(self._deliver, audience),
            on_state=functools.partial(self._note_state, audience),
        )

    def command(self, name: str, command: Command) -> None:
        """Now or never: a command that came late could do harm."""
        message = topics.Topics(name).control, encode(command)
        if not (self._client and self._client.send([message], _COMMAND_PATIENCE_S)):
            _log.warning("The command %r was not sent: there is no broker.", command.action)

    def _note_state(self, audience: Audience, fault: str | None) -> None:
        if fault is None:
            _log.info("Connected to the MQTT broker at %s.", self._broker)
        else:
            fault = f"No connection to {self._broker}: {fault}"
            if not self._is_away:
                _log.warning("%s Retrying.", fault)
        self._is_away = fault is not None
        audience.on_broker(fault)

    def _filters(self, kinds: Sequence[str]) -> list[str]:
        return [
            f"{topics.ROOT}/{level}/{'+/' if kind in _OF_A_CHANNEL else ''}{kind}"
            for level in [topics.escape(name) for name in self.names] or ["+"]
            for kind in kinds
        ]

    def _deliver(self, audience: Audience, message: Message) -> None:
        """Some brokers send what was not asked for. Only a status or meta may be retained."""
        topic = topics.parse_topic(message.topic)
        if not (topic and topic.kind in audience.kinds and self._follows(topic.name)):
            return
        if not message.payload or (message.retained and topic.kind not in ("status", "meta")):
            return
        try:
            content = msgspec.json.decode(message.payload, type=_MESSAGES[topic.kind])
            if getattr(content, "schema", SCHEMA) > SCHEMA:
                raise ValueError(f"its schema, {content.schema}, is newer than {SCHEMA}")
            audience.hear(topic.name, content, retained=message.retained)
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
