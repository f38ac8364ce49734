"""Results as LSL streams: numbers for windows and evidence, markers for rewards and triggers."""

import asyncio
import logging
import math
import socket
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

from streampac import liblsl
from streampac.messages import (
    NO_EVIDENCE,
    Event,
    FeedbackMessage,
    Meta,
    Status,
    Trigger,
    Update,
    encode,
)
from streampac.sinks.names import name_in_use
from streampac.sinks.values import (
    ENDS_A_REWARD,
    EVIDENCE_UNITS,
    ValueSink,
    evidence_numbers,
    number,
    usable_share,
)
from streampac.stream import StreamInfo
from streampac.text import printable

log = logging.getLogger(__name__)

_TARGET_UNITS = {"mi": "", "phase_deg": "degrees", "p": "", "coupled": ""}
_FEEDBACK_UNITS = {"z": "", "reward": ""}
_BUFFERED = 10
"""Hundreds of samples, kept for a consumer that has stopped reading."""
_LINGER_S = 0.5
"""Closing an outlet discards what its consumers have not pulled yet."""
_OVERDUE_S = 1.0
_SEARCH_S = 1.0
"""Long enough for liblsl to ask by multicast, and then to ask its known peers."""
_SUFFIXES = ("pac", "evidence", "reward", "trigger")
_MEANINGS = ("reference", "bipolar", "profile", "targets")
"""The settings that change what a label stands for."""


class _Column(NamedTuple):
    label: str
    type: str
    unit: str


class _Outlet(NamedTuple):
    source_id: str
    stream: Any


class LslSink(ValueSink):
    """The streams of numbers open when the channels are known, and those of markers at once."""

    def __init__(
        self, name: str, *, has_feedback: bool = False, has_triggers: bool = False, rules: int = 2
    ) -> None:
        super().__init__()
        self._name = name
        self._is_first_release = rules == 1
        self._has_feedback = has_feedback
        self._numbers: dict[str, _Outlet] = {}
        self._markers: Any = None
        self._has_triggers = has_triggers
        self._triggers: Any = None
        self._rewarding = False
        self._stamp_s = self._hop_heard_s = -math.inf
        self._hop_s = 0.0

    async def __aenter__(self) -> Self:
        self._pylsl = liblsl.load()
        self._open_markers()
        if self._has_triggers:
            source_id, columns = self._prefix("trigger"), [_Column("trigger", "", "")]
            self._triggers = self._open("trigger", source_id, "Markers", "string", columns)
        return self

    async def __aexit__(self, *error: object) -> None:
        self.withdraw()
        outlets = [self._markers, self._triggers, *(each.stream for each in self._numbers.values())]
        if any(outlet and outlet.have_consumers() for outlet in outlets):
            await asyncio.sleep(_LINGER_S)
        self._numbers, self._markers, self._triggers = {}, None, None

    def health(self) -> dict[str, str]:
        return {"lsl": "sending" if self._numbers else "waiting"}

    def on_connect(self, source: StreamInfo, meta: Meta) -> None:
        super().on_connect(source, meta)
        self._has_feedback = meta.feedback_target is not None
        self._hop_s = meta.hop_s
        self._open_numbers("pac", "PAC", list(_columns(meta)), _meaning(meta))
        if not self._is_first_release:
            meaning = [*_meaning(meta), meta.settings.get("horizon")]
            self._open_numbers("evidence", "PACEvidence", list(_evidence_columns(meta)), meaning)
        self._open_markers()

    def on_status(self, status: Status) -> None:
        """Repeats the state of the reward, but vouches for none whose next hop is overdue."""
        super().on_status(status)
        is_current = time.monotonic() - self._hop_heard_s < self._hop_s + _OVERDUE_S
        if self._markers and not self._is_first_release and (is_current or not self._rewarding):
            marker = "reward_held" if self._rewarding else "reward_off"
            self._markers.push_sample([marker], self._stamp_s)

    def on_feedback(self, updates: Sequence[Update]) -> None:
        self._stamp_s, self._hop_heard_s = updates[0].t, time.monotonic()
        super().on_feedback(updates)

    def on_event(self, event: Event) -> None:
        if event.kind in ENDS_A_REWARD:
            self._stamp_s = max(self._stamp_s, event.t)
        super().on_event(event)

    def withdraw(self) -> None:
        # This describes no data, so it bears the time at which it happens.
        self._stamp_s = max(self._stamp_s, self._pylsl.local_clock())
        super().withdraw()

    def send_feedback(self, feedback: FeedbackMessage) -> None:
        if feedback.reward != self._rewarding:
            self._rewarding = feedback.reward
            marker = "reward_on" if feedback.reward else "reward_off"
            self._markers.push_sample([marker], self._stamp_s)

    def send_targets(self, updates: Sequence[Update]) -> None:
        sample = [value for update in updates for value in _values(update, self._has_feedback)]
        self._numbers["pac"].stream.push_sample(sample, self._stamp_s)
        if outlet := self._numbers.get("evidence"):
            sample = [value for update in updates for value in _evidence_values(update)]
            outlet.stream.push_sample(sample, self._stamp_s)

    def send_trigger(self, trigger: Trigger, expires_s: float) -> None:
        self._triggers.push_sample([encode(trigger).decode()], trigger.t)

    def _prefix(self, suffix: str) -> str:
        return _source_id(socket.gethostname(), self._name, suffix)

    def _open_numbers(
        self, suffix: str, kind: str, columns: list[_Column], meaning: list[object]
    ) -> None:
        source_id = liblsl.source_id(self._prefix(suffix), columns, meaning)
        if old := self._numbers.get(suffix):
            if old.source_id == source_id:
                return
            # The timer keeps the old outlet open, for its consumers to pull the withdrawal.
            asyncio.get_running_loop().call_later(_LINGER_S, lambda _: None, old)
        stream = self._open(suffix, source_id, kind, "double64", columns)
        self._numbers[suffix] = _Outlet(source_id, stream)

    def _open_markers(self) -> None:
        """Always under one id, so that a restart reaches those whom a kill left with a reward."""
        if self._has_feedback and not self._markers:
            source_id, columns = self._prefix("reward"), [_Column("reward", "", "")]
            self._markers = self._open("reward", source_id, "Markers", "string", columns)

    def _open(
        self, suffix: str, source_id: str, kind: str, value_type: str, columns: Sequence[_Column]
    ) -> Any:
        """Irregular, so that no reader evens out the timestamps across skipped hops."""
        name = f"{self._name}-{suffix}"
        info = self._pylsl.StreamInfo(
            name, kind, len(columns), self._pylsl.IRREGULAR_RATE, value_type, source_id
        )
        channels = info.desc().append_child("channels")
        for column in columns:
            channel = channels.append_child("channel")
            for key, value in column._asdict().items():
                channel.append_child_value(key, value)
        log.info("LSL outlet: %s", name)
        return self._pylsl.StreamOutlet(info, max_buffered=_BUFFERED)


def check_name_is_free(name: str) -> None:
    """Refuse if a monitor anywhere on the network has outlets of this name. It takes a second."""
    for found in liblsl.load().resolve_streams(_SEARCH_S):
        for suffix in _SUFFIXES:
            # The source id tells a monitor's outlet from another program's, or from a replay.
            source_id = _source_id(found.hostname(), name, suffix)
            if found.name() == f"{name}-{suffix}" and found.source_id().startswith(source_id):
                raise name_in_use(name, f"LSL, from {printable(found.hostname())}")


def _source_id(host: str, name: str, suffix: str) -> str:
    return f"streampac-{host}-{name}-{suffix}"


def _columns(meta: Meta) -> Iterator[_Column]:
    groups = [(target, _TARGET_UNITS) for target in meta.targets]
    if meta.feedback_target is not None:
        groups.append(("feedback", _FEEDBACK_UNITS))
    for channel in meta.channels:
        for group, units in groups:
            for quantity, unit in units.items():
                yield _Column(f"{channel}/{group}/{quantity}", quantity, unit)


def _evidence_columns(meta: Meta) -> Iterator[_Column]:
    for channel in meta.channels:
        yield _Column(f"{channel}/usable", "usable", "")
        for target in meta.targets:
            yield _Column(f"{channel}/{target}/waveform", "waveform", "")
            for quantity, unit in (EVIDENCE_UNITS | {"coupled": ""}).items():
                yield _Column(f"{channel}/{target}/evidence/{quantity}", quantity, unit)


def _evidence_values(update: Update) -> Iterator[float]:
    """In the order of `_evidence_columns`."""
    yield usable_share(update)
    for target in update.targets.values():
        evidence = target.evidence or NO_EVIDENCE
        yield number(target.waveform)
        yield from evidence_numbers(evidence)
        yield float(evidence.verdict == "coupled")


def _meaning(meta: Meta) -> list[object]:
    """Without what only steers a run, so that one which is resumed stays the same source."""
    settings = [meta.settings.get(name) for name in _MEANINGS]
    return [meta.stream, meta.targets, meta.feedback_target, meta.feedback_channel, settings]


def _values(update: Update, has_feedback: bool) -> Iterator[float]:
    """In the order of `_columns`."""
    for target in update.targets.values():
        yield from map(number, (target.mi, target.phase_deg, target.p))
        yield float(target.verdict == "coupled")
    if has_feedback:
        feedback = update.feedback
        yield from (number(feedback.z), float(feedback.reward)) if feedback else (math.nan, 0.0)
