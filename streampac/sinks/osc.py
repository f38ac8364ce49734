"""Results as Open Sound Control messages over UDP."""

import asyncio
import functools
import logging
import socket
from collections.abc import Sequence
from typing import Self
from urllib.parse import quote

from pythonosc.osc_message_builder import OscMessageBuilder

from streampac.errors import StreampacError
from streampac.messages import FeedbackMessage, Status, Trigger, Update
from streampac.sinks.base import ValueSink, evidence_numbers, number, usable_share
from streampac.topics import ROOT

log = logging.getLogger(__name__)


class OscSink(ValueSink):
    """Sends under `/streampac/<name>/`, in the types that every OSC program reads."""

    def __init__(self, address: str, name: str) -> None:
        super().__init__()
        host, _, port = address.strip().rpartition(":")
        if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
            raise StreampacError(
                f"{address!r} is not an OSC address. Give --osc as HOST:PORT, such as "
                "127.0.0.1:9000."
            )
        self._host, self._port = host.strip("[]"), int(port)
        self._prefix = f"/{ROOT}/{_safe(name)}"
        self._failure: str | None = None

    async def __aenter__(self) -> Self:
        loop = asyncio.get_running_loop()
        try:
            found = await loop.getaddrinfo(self._host, self._port, type=socket.SOCK_DGRAM)
            # IPv4 where there is a choice, as with `localhost`: most receivers listen only there.
            chosen = min(found, key=lambda each: each[0] != socket.AF_INET)
            self._destination = chosen[4]
            self._socket = socket.socket(chosen[0], socket.SOCK_DGRAM)
        except (OSError, UnicodeError) as error:
            raise StreampacError(
                f"Cannot find the OSC host {self._host!r}: {error}. Check its name in --osc."
            ) from None
        self._socket.setblocking(False)
        log.info("OSC: %s/... to %s, port %d", self._prefix, self._host, self._port)
        return self

    async def __aexit__(self, *error: object) -> None:
        self.withdraw()
        self._send("status", "offline")
        self._socket.close()

    def health(self) -> dict[str, str]:
        return {"osc": self._failure or "sending"}

    def send_feedback(self, feedback: FeedbackMessage) -> None:
        reward = int(feedback.reward)
        self._send("feedback", reward, number(feedback.z), feedback.state, feedback.seq)

    def send_targets(self, updates: Sequence[Update]) -> None:
        updates = [update for batch in self.by_urgency(updates) for update in batch]
        for update in updates:
            for name, target in update.targets.items():
                values = map(number, (target.mi, target.phase_deg, target.p))
                path = f"{_safe(update.channel)}/target/{_safe(name)}"
                self._send(path, *values, target.verdict, update.seq)
        for update in updates:
            self._send_evidence(update)

    def send_trigger(self, trigger: Trigger, expires_s: float) -> None:
        aim = float(trigger.phase_deg), float(trigger.sd_deg)
        self._send("trigger", *aim)
        if trigger.unix_t is not None:
            # OSC's usual 32-bit float would round today's Unix time to two minutes. The address
            # must not begin with `trigger`: python-osc 1.9 would hand it to a `/*/trigger` handler.
            self._send("timed_trigger", trigger.unix_t, *aim, types="dff")

    def on_status(self, status: Status) -> None:
        super().on_status(status)
        self._send("status", status.state)

    def _send_evidence(self, update: Update) -> None:
        channel, seq = _safe(update.channel), update.seq
        for name, target in update.targets.items():
            if evidence := target.evidence:
                numbers = evidence_numbers(evidence)
                self._send(f"{channel}/evidence/{_safe(name)}", *numbers, evidence.verdict, seq)
                self._send(f"{channel}/waveform/{_safe(name)}", number(target.waveform), seq)
        if any(target.evidence for target in update.targets.values()):
            self._send(f"{channel}/usable", usable_share(update), seq)

    def _send(self, path: str, *arguments: float | str, types: str = "") -> None:
        message = OscMessageBuilder(f"{self._prefix}/{path}")
        for index, argument in enumerate(arguments):
            message.add_arg(argument, types[index] if types else None)
        try:
            self._socket.sendto(message.build().dgram, self._destination)
        except BlockingIOError:
            self._failure = "dropping values"
        except OSError as error:
            if not self._failure:
                log.warning("Cannot send OSC: %s. Check --osc and the network.", error.strerror)
            self._failure = f"cannot send ({error.strerror})"
        else:
            self._failure = None


@functools.cache
def _safe(name: str) -> str:
    """OSC addresses are ASCII, and give a meaning to spaces and to most punctuation."""
    return quote(name, safe="")
