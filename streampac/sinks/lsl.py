"""Results as LSL streams: one of numbers, and one of markers for rewards."""

import asyncio
import logging
import math
import socket
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

from streampac import liblsl
from streampac.messages import Event, FeedbackMessage, Meta, Status, Update
from streampac.sinks.values import ENDS_A_REWARD, ValueSink, number
from streampac.stream import StreamInfo

log = logging.getLogger(__name__)

_TARGET_UNITS = {"mi": "", "phase_deg": "degrees", "p": "", "coupled": ""}
_FEEDBACK_UNITS = {"z": "", "reward": ""}
_BUFFERED = 10
"""Hundreds of samples, kept for a consumer that has stopped reading."""
_LINGER_S = 0.5
"""Closing an outlet discards what its consumers have not pulled yet."""
_OVERDUE_S = 1.0
_MEANINGS = ("reference", "bipolar", "profile", "targets")
"""The settings that change what a label stands for."""


class _Column(NamedTuple):
    label: str
    type: str
    unit: str


class LslSink(ValueSink):
    """`<name>-pac` and `<name>-reward`. The first opens when the channels are known."""

    def __init__(self, name: str, *, has_feedback: bool = False) -> None:
        super().__init__()
        self._name = name
        self._source_id = ""
        self._has_feedback = has_feedback
        self._values: Any = None
        self._markers: Any = None
        self._rewarding = False
        self._stamp_s = self._hop_heard_s = -math.inf
        self._hop_s = 0.0

    async def __aenter__(self) -> Self:
        self._pylsl = liblsl.load()
        self._open_markers()
        return self

    async def __aexit__(self, *error: object) -> None:
        self.withdraw()
        if any(outlet and outlet.have_consumers() for outlet in (self._values, self._markers)):
            await asyncio.sleep(_LINGER_S)
        self._values = self._markers = None

    def health(self) -> dict[str, str]:
        return {"lsl": "sending" if self._values else "waiting"}

    def on_connect(self, source: StreamInfo, meta: Meta) -> None:
        super().on_connect(source, meta)
        self._has_feedback = meta.feedback_target is not None
        columns = list(_columns(meta))
        self._hop_s = meta.hop_s
        source_id = liblsl.source_id(self._prefix("pac"), columns, _meaning(meta))
        if source_id != self._source_id:
            if self._values:
                # The timer keeps the old outlet open, for its consumers to pull the withdrawal.
                asyncio.get_running_loop().call_later(_LINGER_S, lambda _: None, self._values)
            self._source_id = source_id
            self._values = self._open("pac", source_id, "PAC", "double64", columns)
        self._open_markers()

    def on_status(self, status: Status) -> None:
        """Repeats the state of the reward, but vouches for none whose next hop is overdue."""
        super().on_status(status)
        is_current = time.monotonic() - self._hop_heard_s < self._hop_s + _OVERDUE_S
        if self._markers and (is_current or not self._rewarding):
            marker = "reward_held" if self._rewarding else "reward_off"
            self._markers.push_sample([marker], self._stamp_s)

    def on_targets(self, updates: Sequence[Update]) -> None:
        self._stamp_s, self._hop_heard_s = updates[0].t, time.monotonic()
        super().on_targets(updates)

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
        self._values.push_sample(sample, self._stamp_s)

    def _prefix(self, suffix: str) -> str:
        return f"streampac-{socket.gethostname()}-{self._name}-{suffix}"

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


def _columns(meta: Meta) -> Iterator[_Column]:
    groups = [(target, _TARGET_UNITS) for target in meta.targets]
    if meta.feedback_target is not None:
        groups.append(("feedback", _FEEDBACK_UNITS))
    for channel in meta.channels:
        for group, units in groups:
            for quantity, unit in units.items():
                yield _Column(f"{channel}/{group}/{quantity}", quantity, unit)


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
