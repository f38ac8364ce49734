"""Results as LSL streams: numbers for windows and evidence, markers for rewards and triggers."""

import asyncio
import logging
import math
import socket
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self

from streampac import liblsl, messages
from streampac.settings import Settings
from streampac.sinks.base import (
    ENDS_A_REWARD,
    EVIDENCE_UNITS,
    ValueSink,
    evidence_numbers,
    name_in_use,
    number,
    usable_share,
)
from streampac.stream import StreamInfo
from streampac.text import printable

log = logging.getLogger(__name__)

_TARGET_UNITS = {"mi": "", "phase_deg": "degrees", "p": "", "coupled": ""}
_FEEDBACK_UNITS = {"z": "", "reward": ""}
_BUFFERED = 10
"""How much is kept for a consumer that has stopped reading, in hundreds of samples."""
_LINGER_S = 0.5
"""Closing an outlet discards what its consumers have not pulled yet."""
_OVERDUE_S = 1.0
_SEARCH_S = 1.0
"""Long enough for liblsl to ask by multicast, and then to ask its known peers."""
_TYPES = {"pac": "PAC", "evidence": "PACEvidence", "reward": "Markers", "trigger": "Markers"}
"""Each outlet's type, under the end of its name."""
_MEANINGS = ("reference", "bipolar", "profile", "targets")
"""The settings that change what a label stands for."""


class _Column(NamedTuple):
    label: str
    type: str
    unit: str


class LslSink(ValueSink):
    """The streams of numbers open when the channels are known, and those of markers at once."""

    def __init__(self, settings: Settings, name: str) -> None:
        super().__init__()
        self._name = name
        self._is_first_release = settings.rules == 1
        self._has_feedback = settings.feedback.target is not None
        self._has_triggers = settings.trigger.target is not None
        self._outlets: dict[str, Any] = {}
        self._rewarding = False
        self._stamp_s = self._hop_heard_s = -math.inf
        self._hop_s = 0.0

    async def __aenter__(self) -> Self:
        self._pylsl = liblsl.load()
        if self._has_feedback:
            self._open("reward")
        if self._has_triggers:
            self._open("trigger")
        return self

    async def __aexit__(self, *error: object) -> None:
        self.withdraw()
        if any(outlet.have_consumers() for outlet in self._outlets.values()):
            await asyncio.sleep(_LINGER_S)
        self._outlets = {}

    def health(self) -> dict[str, str]:
        return {"lsl": "sending" if "pac" in self._outlets else "waiting"}

    def on_connect(self, source: StreamInfo, meta: messages.Meta) -> None:
        super().on_connect(source, meta)
        self._has_feedback = meta.feedback_target is not None
        self._hop_s = meta.hop_s
        self._open("pac", list(_columns(meta)), _meaning(meta))
        if not self._is_first_release:
            meaning = [*_meaning(meta), meta.settings.get("horizon")]
            self._open("evidence", list(_evidence_columns(meta)), meaning)
        if self._has_feedback:
            self._open("reward")

    def on_status(self, status: messages.Status) -> None:
        """Repeat the state of the reward, unless it is on and the next hop is overdue."""
        super().on_status(status)
        is_current = time.monotonic() - self._hop_heard_s < self._hop_s + _OVERDUE_S
        if not self._is_first_release and (is_current or not self._rewarding):
            self._push("reward", ["reward_held" if self._rewarding else "reward_off"])

    def on_feedback(self, updates: Sequence[messages.Update]) -> None:
        self._stamp_s, self._hop_heard_s = updates[0].t, time.monotonic()
        super().on_feedback(updates)

    def on_event(self, event: messages.Event) -> None:
        if event.kind in ENDS_A_REWARD:
            self._stamp_s = max(self._stamp_s, event.t)
        super().on_event(event)

    def withdraw(self) -> None:
        # This describes no data, so it bears the time at which it happens.
        self._stamp_s = max(self._stamp_s, self._pylsl.local_clock())
        super().withdraw()

    def send_feedback(self, feedback: messages.FeedbackMessage) -> None:
        if feedback.reward != self._rewarding:
            self._rewarding = feedback.reward
            self._push("reward", ["reward_on" if feedback.reward else "reward_off"])

    def send_targets(self, updates: Sequence[messages.Update]) -> None:
        self._push("pac", (x for update in updates for x in _values(update, self._has_feedback)))
        self._push("evidence", (x for update in updates for x in _evidence_values(update)))

    def send_trigger(self, trigger: messages.Trigger, expires_s: float) -> None:
        self._outlets["trigger"].push_sample([messages.encode(trigger).decode()], trigger.t)

    def _push(self, suffix: str, sample: Iterable[float | str]) -> None:
        if outlet := self._outlets.get(suffix):
            outlet.push_sample(list(sample), self._stamp_s)

    def _open(
        self, suffix: str, columns: list[_Column] | None = None, meaning: object = None
    ) -> None:
        """Open an outlet, of markers if there are no `columns`. One with the same id stays open.

        Markers keep one id, so that a restart reaches those whom a kill left with a reward.
        """
        name, pylsl = f"{self._name}-{suffix}", self._pylsl
        source_id = _source_id(socket.gethostname(), name)
        if columns:
            source_id, value_type = liblsl.source_id(source_id, columns, meaning), "double64"
        else:
            columns, value_type = [_Column(suffix, "", "")], "string"
        if old := self._outlets.get(suffix):
            if old.get_info().source_id() == source_id:
                return
            # The timer keeps the old outlet open, for its consumers to pull the withdrawal.
            asyncio.get_running_loop().call_later(_LINGER_S, lambda _: None, old)
        # Irregular, so that no reader evens out the timestamps across skipped hops.
        shape = len(columns), pylsl.IRREGULAR_RATE, value_type
        info = pylsl.StreamInfo(name, _TYPES[suffix], *shape, source_id)
        channels = info.desc().append_child("channels")
        for column in columns:
            channel = channels.append_child("channel")
            for key, value in column._asdict().items():
                channel.append_child_value(key, value)
        log.info("LSL outlet: %s", name)
        self._outlets[suffix] = pylsl.StreamOutlet(info, max_buffered=_BUFFERED)


def check_name_is_free(name: str) -> None:
    """Refuse if a monitor anywhere on the network has outlets of this name. It takes a second."""
    ours = {f"{name}-{suffix}" for suffix in _TYPES}
    for found in liblsl.load().resolve_streams(_SEARCH_S):
        # The source id tells a monitor's outlet from another program's, or from a replay.
        is_monitors = found.source_id().startswith(_source_id(found.hostname(), found.name()))
        if is_monitors and found.name() in ours:
            raise name_in_use(name, f"LSL, from {printable(found.hostname())}")


def _source_id(host: str, outlet_name: str) -> str:
    return f"streampac-{host}-{outlet_name}"


def _columns(meta: messages.Meta) -> Iterator[_Column]:
    groups = [(target, _TARGET_UNITS) for target in meta.targets]
    if meta.feedback_target is not None:
        groups.append(("feedback", _FEEDBACK_UNITS))
    for channel in meta.channels:
        for group, units in groups:
            for quantity, unit in units.items():
                yield _Column(f"{channel}/{group}/{quantity}", quantity, unit)


def _evidence_columns(meta: messages.Meta) -> Iterator[_Column]:
    for channel in meta.channels:
        yield _Column(f"{channel}/usable", "usable", "")
        for target in meta.targets:
            yield _Column(f"{channel}/{target}/waveform", "waveform", "")
            for quantity, unit in (EVIDENCE_UNITS | {"coupled": ""}).items():
                yield _Column(f"{channel}/{target}/evidence/{quantity}", quantity, unit)


def _evidence_values(update: messages.Update) -> Iterator[float]:
    """In the order of `_evidence_columns`."""
    yield usable_share(update)
    for target in update.targets.values():
        evidence = target.evidence or messages.NO_EVIDENCE
        yield number(target.waveform)
        yield from evidence_numbers(evidence)
        yield float(evidence.verdict == "coupled")


def _meaning(meta: messages.Meta) -> list[object]:
    """What the columns stand for. Other settings are left out, so a resumed run keeps its id."""
    settings = [meta.settings.get(name) for name in _MEANINGS]
    return [meta.stream, meta.targets, meta.feedback_target, meta.feedback_channel, settings]


def _values(update: messages.Update, has_feedback: bool) -> Iterator[float]:
    """In the order of `_columns`."""
    for target in update.targets.values():
        yield from map(number, (target.mi, target.phase_deg, target.p))
        yield float(target.verdict == "coupled")
    if has_feedback:
        feedback = update.feedback
        yield from (number(feedback.z), float(feedback.reward)) if feedback else (math.nan, 0.0)
