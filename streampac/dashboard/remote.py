"""Following monitors through an MQTT broker, for the views that run apart from a monitor."""

import functools
import logging
from collections.abc import Sequence
from typing import Any, Protocol

import msgspec

from streampac import limits, messages, topics
from streampac.dashboard.link import Page
from streampac.dashboard.operator_page import operator_page
from streampac.dashboard.state import Board, Condition, Monitor
from streampac.mqtt.client import Client
from streampac.mqtt.packets import Message

_log = logging.getLogger(__name__)

_COMMAND_PATIENCE_S = 1.0
_MOST_MONITORS = 256
_MESSAGES: dict[str, Any] = {
    "status": messages.Status,
    "meta": messages.Meta,
    "update": messages.Update,
    "preview": messages.Preview,
    "evidence_map": messages.EvidenceMap,
    "event": messages.Event,
    "feedback": messages.FeedbackMessage,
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
    """A subscription to monitors' topics. Without names, it follows every monitor on the broker."""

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
        filters = [
            f"{topics.ROOT}/{level}/{'+/' if kind in _OF_A_CHANNEL else ''}{kind}"
            for level in [topics.escape(name) for name in self.names] or ["+"]
            for kind in audience.kinds
        ]
        self._client = Client(
            self._broker,
            filters=dict.fromkeys(filters, False),
            on_message=functools.partial(self._deliver, audience),
            on_state=functools.partial(self._note_state, audience),
        )

    def command(self, name: str, command: messages.Command) -> None:
        """Now or never: a command that came late could do harm."""
        message = topics.Topics(name).control, messages.encode(command)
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

    def _deliver(self, audience: Audience, message: Message) -> None:
        """Some brokers send what was not asked for. Only a status or meta may be retained."""
        name, kind = topics.monitor_of(message.topic), topics.kind_of(message.topic)
        if not (name and kind and kind in audience.kinds and self._follows(name)):
            return
        if not message.payload or (message.retained and kind not in ("status", "meta")):
            return
        try:
            content = msgspec.json.decode(message.payload, type=_MESSAGES[kind])
            if getattr(content, "schema", messages.SCHEMA) > messages.SCHEMA:
                raise ValueError(f"its schema, {content.schema}, is newer than {messages.SCHEMA}")
            audience.hear(name, content, retained=message.retained)
        except (ValueError, msgspec.DecodeError) as error:
            if (name, kind) not in self._warned:
                self._warned.add((name, kind))
                _log.warning(
                    "Cannot read the %s of monitor %r: %.200s. "
                    "Run the same version of streampac here as there.",
                    *(kind, name, error),
                )

    def _follows(self, name: str) -> bool:
        if not self.names and len(self._heard) < _MOST_MONITORS:
            self._heard.add(name)
        return name in self._heard or name in self.names


def remote_operator_page(feed: Feed) -> Page:
    """The operator's page of the monitors that the feed follows."""
    remote = RemoteBoard(feed)
    feed.start(remote)
    return operator_page(remote.board)


class RemoteBoard:
    """Shows the monitors that were named, or else all but those that went offline long ago."""

    kinds: tuple[str, ...] = ("status", "meta", "event", "update", "preview", "evidence_map")

    def __init__(self, feed: Feed) -> None:
        self.board = Board()
        self._feed = feed
        self._known = {name: Monitor(name, self.board.changes) for name in feed.names}
        self.board.monitors |= self._known

    def hear(self, name: str, message: object, *, retained: bool) -> None:
        if name not in self._known:
            self._known[name] = Monitor(name, self.board.changes)
        monitor = self._known[name]
        match message:
            case messages.Update():
                monitor.on_update(message)
            case messages.Preview():
                monitor.on_preview(message)
            case messages.EvidenceMap():
                _check_map(message)
                monitor.on_evidence_map(message)
            case messages.Event():
                monitor.on_event(message)
            case messages.Meta():
                _check(message)
                monitor.on_meta(message)
                accepts = message.settings.get("mqtt_control") is True
                monitor.send = functools.partial(self._feed.command, name) if accepts else None
            case messages.Status():
                monitor.on_status(message, retained=retained)
                if not retained or message.state != "offline":
                    self.board.monitors[name] = monitor

    def on_broker(self, fault: str | None) -> None:
        self.board.fault = Condition("No broker", "alarm", fault) if fault else None
        if fault:
            for monitor in self._known.values():
                monitor.liveness.lose_contact()
        self.board.changes.announce()


def _check(meta: messages.Meta) -> None:
    """Memory is set aside by what a meta says, and anybody may have published it."""
    limits.check_size(len(meta.channels), meta.fs_hz, meta.window_s)
    if len(meta.targets) > limits.MAX_TARGETS or meta.hop_s < limits.MIN_HOP_S:
        raise ValueError("its targets or its hop are past the limits")


def _check_map(evidence: messages.EvidenceMap) -> None:
    n_slow, n_fast = len(evidence.slow_hz), len(evidence.fast_hz)
    tables = (evidence.mi, evidence.phase_deg, evidence.verdict)
    if not n_slow * n_fast or any(list(map(len, each)) != [n_fast] * n_slow for each in tables):
        raise ValueError("its tables do not fit its frequencies")
