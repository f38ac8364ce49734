"""Turns what the monitor reports into MQTT messages, and control messages into commands."""

import asyncio
import contextlib
import functools
import itertools
import logging
import math
import time
import uuid
from collections import deque
from collections.abc import Callable, Sequence
from typing import Self

import msgspec
from msgspec.structs import asdict, replace

from streampac.messages import (
    Command,
    Event,
    EvidenceMap,
    FeedbackMessage,
    Meta,
    Status,
    TargetMessage,
    Trigger,
    Update,
    encode,
)
from streampac.mqtt.broker import EmbeddedBroker
from streampac.mqtt.client import Client
from streampac.mqtt.packets import Message, Publication
from streampac.pipeline.preview import preview
from streampac.pipeline.windows import Window
from streampac.settings import Settings
from streampac.sinks.base import ValueSink, name_in_use, withdrawn
from streampac.stream import StreamInfo
from streampac.topics import BrokerAddress, Topics, parse_broker, trigger_client_id

log = logging.getLogger(__name__)

# How far a connection may have fallen behind before new messages are dropped instead of queued.
# Maps give way first, so that targets get through a narrow connection. A broker that is late in
# answering gets no more triggers, as it would pass them on in a burst.
TRIGGER_PATIENCE_S = 0.1
MAP_PATIENCE_S = 0.25
TARGET_PATIENCE_S = 0.5
NEVER_DROP = math.inf

SILENCE_S = 2.5
"""A live monitor sends its status at least once a second. After this long it counts as gone."""
_REMINDER_S = 60.0
_RECENT_STATUSES = 100
PREVIEWS_A_HOP = 4
MAX_COMMAND_BYTES = 10_000
_LAST_WILL = Status(
    state="offline",
    detail="The monitor's connection was lost.",
    published=0,
    invalid=0,
    skipped=0,
    maps_skipped=0,
    overloaded=False,
    data_age_s=None,
    latency_ms=None,
    measured_fs_hz=None,
    outputs={},
)


class MqttSink(ValueSink):
    """Publishes under `streampac/<name>/`, on the embedded broker or an outside one."""

    def __init__(
        self, settings: Settings, name: str, on_command: Callable[[Command], None]
    ) -> None:
        super().__init__()
        self._topics = Topics(name)
        # Escaping the names anew would cost as much as encoding the message.
        self._target_topic = functools.cache(self._topics.target)
        self._update_topic = functools.cache(self._topics.update)
        self._on_command = on_command
        self._on_control = self._receive if settings.mqtt_control else None
        self._link: EmbeddedBroker | OutsideBroker
        if settings.mqtt.lower() == "embedded":
            self._link = EmbeddedBroker(settings.bind, settings.mqtt_port, name, self._on_control)
        else:
            address, has_triggers = parse_broker(settings.mqtt), bool(settings.trigger.target)
            self._link = OutsideBroker(address, name, self._on_control, has_triggers=has_triggers)
        self._status: Status | None = None
        self._withdrawn_seq: int | None = None
        self._fs_hz = 0.0
        self._turn = itertools.count()

    @property
    def url(self) -> str:
        return self._link.url

    async def __aenter__(self) -> Self:
        await self._link.__aenter__()
        log.info("MQTT broker: %s", self.url)
        log.info("MQTT topics: %s/<channel>/update", self._topics.prefix)
        log.info("             %s/<channel>/target/<name>", self._topics.prefix)
        log.info("             %s/{status,meta,feedback,event,trigger}", self._topics.prefix)
        if self._on_control:
            log.info("MQTT commands are accepted on %s", self._topics.control)
        return self

    async def __aexit__(self, *error: object) -> None:
        if not self._status or self._status.state != "offline":
            self.on_status(replace(self._status or _LAST_WILL, state="offline", detail=None))
        await self._link.__aexit__(*error)

    def health(self) -> dict[str, str]:
        return {"mqtt": self._link.state}

    def on_connect(self, source: StreamInfo, meta: Meta) -> None:
        super().on_connect(source, meta)
        self._fs_hz = meta.fs_hz
        self._link.retain(self._topics.meta, encode(meta))

    def send_feedback(self, feedback: FeedbackMessage) -> None:
        self._link.publish([(self._topics.feedback, encode(feedback))], TARGET_PATIENCE_S)

    def send_targets(self, updates: Sequence[Update]) -> None:
        for batch in filter(None, self.by_urgency(updates)):
            self._link.publish(self._targets(batch), TARGET_PATIENCE_S)

    def send_trigger(self, trigger: Trigger, expires_s: float) -> None:
        self._link.send_trigger((self._topics.trigger, encode(trigger)))

    def retract(self, standing: Sequence[Update]) -> None:
        """Take back only what may be acted on, so that other topics keep to one message a hop."""
        self._withdrawn_seq = standing[0].seq
        coupled = [withdrawn(each) for each in standing if _is_coupled(each)]
        rewarded = [withdrawn(each) for each in standing if each.feedback and each.feedback.reward]
        self._link.publish(self._targets(coupled) + self._updates(rewarded), NEVER_DROP)

    def on_updates(self, updates: Sequence[Update], window: Window) -> None:
        # However late a hop's map comes, it must not bring back a reward that was withdrawn.
        if window.seq != self._withdrawn_seq:
            self._link.publish(self._updates(updates), MAP_PATIENCE_S)
            self._link.publish(self._previews(updates, window), MAP_PATIENCE_S)

    def on_evidence_map(self, evidence_map: EvidenceMap) -> None:
        topic = self._topics.evidence_map(evidence_map.channel)
        if self._standing and self._link.is_wanted(topic):
            self._link.publish([(topic, encode(evidence_map))], MAP_PATIENCE_S)

    def on_status(self, status: Status) -> None:
        super().on_status(status)
        self._status = status
        self._link.retain(self._topics.status, encode(status))

    def on_event(self, event: Event) -> None:
        super().on_event(event)
        self._link.publish([(self._topics.event, encode(event))], TARGET_PATIENCE_S)

    def _targets(self, updates: Sequence[Update]) -> list[Publication]:
        """Here and below, nothing is encoded for a topic that is known to have no subscriber."""
        messages = []
        for each in updates:
            for name, target in each.targets.items():
                if self._link.is_wanted(topic := self._target_topic(each.channel, name)):
                    message = TargetMessage(
                        **asdict(target),
                        seq=each.seq,
                        t=each.t,
                        quality=each.quality,
                        usable=each.usable,
                    )
                    messages.append((topic, encode(message)))
        return messages

    def _updates(self, updates: Sequence[Update]) -> list[Publication]:
        named = ((self._update_topic(update.channel), update) for update in updates)
        return [(topic, encode(update)) for topic, update in named if self._link.is_wanted(topic)]

    def _previews(self, updates: Sequence[Update], window: Window) -> list[Publication]:
        """The channels take turns to send a preview, a few in each hop."""
        messages = []
        for _ in updates[:PREVIEWS_A_HOP]:
            row = next(self._turn) % len(updates)
            channel = updates[row].channel
            if self._link.is_wanted(topic := self._topics.preview(channel)):
                messages.append((topic, encode(preview(window, row, channel, self._fs_hz))))
        return messages

    def _receive(self, message: Message) -> None:
        if not message.payload:  # How a retained message is cleared.
            return
        if message.retained:
            log.warning("Ignored a retained command. Publish commands without the retain flag.")
            return
        try:
            if len(message.payload) > MAX_COMMAND_BYTES:
                raise ValueError(f"it is longer than {MAX_COMMAND_BYTES} bytes")
            command = msgspec.json.decode(message.payload, type=Command)
        except (ValueError, msgspec.DecodeError) as error:
            log.warning(
                'Ignored a malformed command: %.200s. Send JSON such as {"action": "pause"}; '
                "the actions are restart_baseline, pause, resume and note.",
                error,
            )
        else:
            self._on_command(command)


class OutsideBroker:
    """A monitor's connections to another process's broker, with `EmbeddedBroker`'s methods.

    It listens to its own status topic, where another monitor of the same name would show. That
    refuses the start. If two meet later, as when the broker was away, both hold their values back.
    """

    def __init__(
        self,
        address: BrokerAddress,
        name: str,
        on_control: Callable[[Message], None] | None,
        *,
        has_triggers: bool,
    ) -> None:
        self.url = str(address)
        self._address, self._name, self._topics = address, name, Topics(name)
        self._on_control = on_control
        self._has_triggers = has_triggers
        self._triggers: Client | None = None
        self._own_statuses: deque[bytes] = deque(maxlen=_RECENT_STATUSES)
        self._warned_s = -math.inf
        self._namesake_s = -math.inf
        """When another monitor of this name was last heard."""
        self._tried, self._namesake_spoke = asyncio.Event(), asyncio.Event()

    @property
    def state(self) -> str:
        is_up = all(each.is_connected for each in (self._client, self._triggers) if each)
        if not is_up or (self._triggers and self._triggers.behind_s() > TRIGGER_PATIENCE_S):
            return "disconnected"
        if self._has_namesake:
            return "name in use"
        return "dropping values" if self._client.behind_s() > TARGET_PATIENCE_S else "connected"

    async def __aenter__(self) -> Self:
        client_id, topics = f"streampac{uuid.uuid4().hex[:14]}", self._topics
        self._client = Client(
            self._address,
            client_id,
            will=(topics.status, encode(_LAST_WILL)),
            filters={topics.status: False} | ({topics.control: True} if self._on_control else {}),
            on_message=self._hear,
            on_state=self._note_state,
        )
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._tried.wait(), SILENCE_S)
            if self._has_namesake:  # A retained status may be all that a crash has left.
                await asyncio.wait_for(self._namesake_spoke.wait(), SILENCE_S)
        if self._has_namesake and self._namesake_spoke.is_set():
            await self._client.close()
            raise name_in_use(self._name, f"the MQTT broker at {self.url}")
        if self._has_triggers:  # On a connection of their own, where no map is ahead of them.
            self._triggers = Client(self._address, trigger_client_id(client_id))
        return self

    async def __aexit__(self, *error: object) -> None:
        await asyncio.gather(*(each.close() for each in (self._triggers, self._client) if each))

    def is_wanted(self, topic: str) -> bool:
        return self._client.is_connected

    def publish(self, messages: Sequence[Publication], patience_s: float) -> None:
        if patience_s == NEVER_DROP or not self._has_namesake:
            self._client.send(messages, patience_s)

    def send_trigger(self, message: Publication) -> None:
        may_send = self._client.is_connected and not self._has_namesake
        if may_send and self._triggers and self._triggers.send([message], TRIGGER_PATIENCE_S):
            self._triggers.probe()

    def retain(self, topic: str, payload: bytes) -> None:
        self._client.retain(topic, payload)
        if topic == self._topics.status:
            self._own_statuses.append(payload)
            if self._triggers:  # So a broker that hangs is soon given no more triggers.
                self._triggers.probe()

    @property
    def _has_namesake(self) -> bool:
        return time.monotonic() - self._namesake_s < SILENCE_S

    def _hear(self, message: Message) -> None:
        if self._on_control and message.topic == self._topics.control:
            self._on_control(message)
        elif message.topic == self._topics.status and message.payload not in self._own_statuses:
            with contextlib.suppress(msgspec.DecodeError, UnicodeError):
                self._hear_namesake(msgspec.json.decode(message.payload, type=Status), message)

    def _hear_namesake(self, status: Status, message: Message) -> None:
        self._namesake_s = -math.inf if status.state == "offline" else time.monotonic()
        if not message.retained:
            self._namesake_spoke.set()
            if self._has_namesake and self._own_statuses:
                self._warn(f"{name_in_use(self._name, self.url)} Until then nothing is sent there.")

    def _note_state(self, fault: str | None) -> None:
        self._tried.set()
        if fault:
            self._warn(
                f"No connection to the MQTT broker at {self.url}: {fault} "
                "Retrying; values are being dropped."
            )
        elif math.isfinite(self._warned_s):
            self._warned_s = -math.inf
            log.info("Connected to the MQTT broker at %s.", self.url)

    def _warn(self, text: str) -> None:
        if time.monotonic() - self._warned_s > _REMINDER_S:
            self._warned_s = time.monotonic()
            log.warning("%s", text)


def _is_coupled(update: Update) -> bool:
    """Whether any target is coupled, in its window or by its evidence."""
    found = (each for target in update.targets.values() for each in (target, target.evidence))
    return any(each and each.verdict == "coupled" for each in found)
