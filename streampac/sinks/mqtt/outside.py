"""A connection to an outside broker, which is kept up for as long as the monitor runs."""

import asyncio
import contextlib
import logging
import time
import uuid
from collections.abc import Sequence
from typing import Self

import aiomqtt
from aiomqtt import ProtocolVersion
from paho.mqtt.subscribeoptions import SubscribeOptions

from streampac import topics
from streampac.settings.login import PASSWORD_VARIABLE, USER_VARIABLE
from streampac.sinks.mqtt.client import TIMEOUT_S, BatchClient
from streampac.sinks.mqtt.express import ExpressClient
from streampac.sinks.mqtt.link import MAP_PATIENCE_S, TARGET_PATIENCE_S, Control, Publication

log = logging.getLogger(__name__)

FIRST_RETRY_S = 0.1
LONGEST_RETRY_S = 2.0
_MOMENT_S = 1.0
_REMINDER_S = 60.0


class OutsideBroker:
    """While the broker is away, values are dropped and the retained messages are kept for it."""

    def __init__(
        self,
        address: topics.BrokerAddress,
        will: Publication,
        control: Control | None,
        *,
        hurries: bool = False,
    ) -> None:
        self.url = str(address)
        self._address = address
        self._will = will
        self._control = control
        # The same on each connection, so that the broker ends an old one before taking the new.
        self._identifier = f"streampac{uuid.uuid4().hex[:14]}"
        self._retained: dict[str, bytes] = {}
        self._client: BatchClient | None = None
        self._hurries = hurries
        self._express: ExpressClient | None = None
        self._answering = False
        self._tried = asyncio.Event()
        self._warned_at: float | None = None

    @property
    def state(self) -> str:
        if not self._client or (self._express and not self._express.is_connected):
            return "disconnected"
        return "dropping values" if self._client.behind_s() > TARGET_PATIENCE_S else "connected"

    async def __aenter__(self) -> Self:
        if self._hurries:
            self._express = ExpressClient(self._address, f"{self._identifier[:-1]}t")
        self._task = asyncio.create_task(self._stay_connected())
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._tried.wait(), _MOMENT_S)
        return self

    async def __aexit__(self, *error: object) -> None:
        if self._express:
            self._express.close()
        deadline = time.monotonic() + _MOMENT_S
        while self._client and not self._client.is_idle() and time.monotonic() < deadline:  # noqa: ASYNC110
            await asyncio.sleep(0.005)
        # Python 3.11's `wait_for`, which aiomqtt uses, can swallow a cancellation.
        while self._task.cancel():
            await asyncio.wait([self._task], timeout=2 * _MOMENT_S)
        with contextlib.suppress(asyncio.CancelledError):
            self._task.result()

    def is_wanted(self, topic: str) -> bool:
        return self._client is not None

    def publish(self, messages: Sequence[Publication], patience_s: float) -> None:
        if self._client and self._client.behind_s() <= patience_s:
            self._client.send(messages)

    def hurry(self, message: Publication) -> None:
        if self._express and self._answering:
            self._express.send(message)

    def retain(self, topic: str, payload: bytes) -> None:
        # The status comes twice a second, so a broker that hangs is soon given no more triggers.
        self._answering = self._client is not None and self._client.behind_s() <= MAP_PATIENCE_S
        self._retained[topic] = payload
        if self._client:
            self._client.retain(topic, payload)

    async def _stay_connected(self) -> None:
        retry_s = FIRST_RETRY_S
        while True:
            began = time.monotonic()
            try:
                await self._session()
            except aiomqtt.MqttError as error:
                self._warn(error)
            self._tried.set()
            if time.monotonic() - began > 2 * TIMEOUT_S:
                retry_s = FIRST_RETRY_S
            await asyncio.sleep(retry_s)
            retry_s = min(2 * retry_s, LONGEST_RETRY_S)

    async def _session(self) -> None:
        """Connect, and stay until the connection fails or the task is cancelled."""
        client = await self._connect()
        try:
            self._client, self._answering = client, True
            for topic, payload in self._retained.items():
                client.retain(topic, payload)
            if self._warned_at is not None:
                log.info("Connected to the MQTT broker at %s.", self.url)
            self._warned_at = None
            self._tried.set()
            async for message in client.messages:
                if self._control and message.topic.value == self._control.topic:
                    self._control.receive(message.payload, message.retain)
        finally:
            self._client = None
            # Saying goodbye cancels the last will, so it is only for a broker that has heard all.
            if client.is_idle():
                with contextlib.suppress(aiomqtt.MqttError, TimeoutError):
                    await asyncio.wait_for(client.__aexit__(None, None, None), _MOMENT_S)
            client.hang_up()

    async def _connect(self) -> BatchClient:
        """Only MQTT 5 shows that a command was published as retained just now, so it is tried."""
        if self._control:
            try:
                return await self._open(ProtocolVersion.V5)
            except aiomqtt.MqttError as error:
                log.debug("No MQTT 5 connection: %s", error)
        return await self._open(ProtocolVersion.V311)

    async def _open(self, protocol: ProtocolVersion) -> BatchClient:
        client = BatchClient(self._address, self._identifier, self._will, protocol)
        try:
            await client.__aenter__()
            if self._control:
                as_published = SubscribeOptions(qos=1, retainAsPublished=True)
                if protocol == ProtocolVersion.V5:
                    await client.subscribe(self._control.topic, options=as_published)
                else:
                    await client.subscribe(self._control.topic, qos=1)
        except BaseException:
            client.hang_up()
            raise
        return client

    def _warn(self, error: aiomqtt.MqttError) -> None:
        now = time.monotonic()
        if self._warned_at is None or now - self._warned_at > _REMINDER_S:
            self._warned_at = now
            log.warning(
                "No connection to the MQTT broker at %s: %s Retrying; values are being dropped.",
                self.url,
                _explain(error),
            )


def _explain(error: aiomqtt.MqttError) -> str:
    reason = str(error)
    if "authorized" in reason or "password" in reason:
        return f"it refused the login. Check {USER_VARIABLE} and {PASSWORD_VARIABLE}."
    if "CERTIFICATE" in reason:
        return f"{reason}. Check the host's name and {topics.CA_VARIABLE}."
    if "Disconnected" in reason:
        return "the connection was lost."
    return f"{reason}. Check that it is running, its port, and whether it wants mqtt or mqtts."
