"""Turns what the monitor reports into MQTT messages, and control messages into commands."""

import itertools
import logging
from collections.abc import Callable, Sequence
from typing import Self

import msgspec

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
from streampac.pipeline.preview import preview
from streampac.pipeline.windows.window import Window
from streampac.settings import Settings
from streampac.sinks.mqtt.link import (
    MAP_PATIENCE_S,
    NEVER_DROP,
    TARGET_PATIENCE_S,
    Control,
    Link,
    Publication,
)
from streampac.sinks.mqtt.outside import OutsideBroker
from streampac.sinks.values import ValueSink, withdrawn
from streampac.stream import StreamInfo
from streampac.topics import Topics, parse_broker

log = logging.getLogger(__name__)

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
        self._on_command = on_command
        self._control = (
            Control(self._topics.control, self._receive) if settings.mqtt_control else None
        )
        self._link = self._make_link(settings)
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
        if self._control:
            log.info("MQTT commands are accepted on %s", self._control.topic)
        return self

    async def __aexit__(self, *error: object) -> None:
        last = self._status
        if not last or last.state != "offline":
            self.on_status(
                msgspec.structs.replace(last or _LAST_WILL, state="offline", detail=None)
            )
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
        self._link.hurry((self._topics.trigger, encode(trigger)))

    def retract(self, standing: Sequence[Update]) -> None:
        """Only what a subscriber may be acting on, so other topics keep to one message a hop."""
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

    def _make_link(self, settings: Settings) -> Link:
        if settings.mqtt.lower() == "embedded":
            from streampac.sinks.mqtt.embedded import EmbeddedBroker  # amqtt is slow to import

            return EmbeddedBroker(settings.bind, settings.mqtt_port, self._control)
        will = (self._topics.status, encode(_LAST_WILL))
        hurries = settings.trigger.target is not None
        return OutsideBroker(parse_broker(settings.mqtt), will, self._control, hurries=hurries)

    def _targets(self, updates: Sequence[Update]) -> list[Publication]:
        messages = []
        for update in updates:
            for name, target in update.targets.items():
                fields = msgspec.structs.asdict(target)
                message = TargetMessage(
                    **fields,
                    seq=update.seq,
                    t=update.t,
                    quality=update.quality,
                    usable=update.usable,
                )
                messages.append((self._topics.target(update.channel, name), encode(message)))
        return messages

    def _updates(self, updates: Sequence[Update]) -> list[Publication]:
        return [(self._topics.update(update.channel), encode(update)) for update in updates]

    def _previews(self, updates: Sequence[Update], window: Window) -> list[Publication]:
        """A few channels a hop, in turn."""
        messages = []
        for _ in updates[:PREVIEWS_A_HOP]:
            row = next(self._turn) % len(updates)
            channel = updates[row].channel
            if self._link.is_wanted(topic := self._topics.preview(channel)):
                messages.append((topic, encode(preview(window, row, channel, self._fs_hz))))
        return messages

    def _receive(self, payload: bytes, retained: bool) -> None:
        if not payload:  # How a retained message is cleared.
            return
        if retained:
            log.warning("Ignored a retained command. Publish commands without the retain flag.")
            return
        try:
            if len(payload) > MAX_COMMAND_BYTES:
                raise ValueError(f"it is longer than {MAX_COMMAND_BYTES} bytes")
            command = msgspec.json.decode(payload, type=Command)
        except (ValueError, msgspec.DecodeError) as error:
            log.warning(
                'Ignored a malformed command: %.200s. Send JSON such as {"action": "pause"}; '
                "the actions are restart_baseline, pause, resume and note.",
                error,
            )
        else:
            self._on_command(command)


def _is_coupled(update: Update) -> bool:
    """In its window, or by its evidence."""
    found = (each for target in update.targets.values() for each in (target, target.evidence))
    return any(each and each.verdict == "coupled" for each in found)
