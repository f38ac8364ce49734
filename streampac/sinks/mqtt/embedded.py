"""The broker inside the monitor's process."""

import asyncio
import contextlib
import errno
from collections.abc import Sequence
from typing import Self

from streampac.errors import StreampacError
from streampac.sinks.mqtt.conversation import converse
from streampac.sinks.mqtt.link import Control, Publication
from streampac.sinks.mqtt.peer import Peer
from streampac.sinks.mqtt.router import Router
from streampac.topics import BrokerAddress

_MOMENT_S = 1.0


class EmbeddedBroker:
    """The monitor's own messages go straight to the subscribers, without a client of its own."""

    state = "connected"

    def __init__(self, host: str, port: int, control: Control | None) -> None:
        self._host = host
        self._port = port
        self._router = Router(control)
        self._clients: dict[Peer, asyncio.Task[None]] = {}

    @property
    def url(self) -> str:
        return str(BrokerAddress(self._host, self._port))

    async def __aenter__(self) -> Self:
        try:
            self._server = await asyncio.start_server(self._accept, self._host, self._port)
        except (OSError, UnicodeError) as error:
            raise self._cannot_listen(error) from None
        self._port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *error: object) -> None:
        self._server.close()
        for peer in self._clients:
            peer.finish()
        if self._clients:
            await asyncio.wait(self._clients.values(), timeout=_MOMENT_S)
        for peer, task in self._clients.items():
            peer.abort()
            task.cancel()
        await asyncio.gather(*self._clients.values(), return_exceptions=True)

    def is_wanted(self, topic: str) -> bool:
        return self._router.is_wanted(topic)

    def publish(self, messages: Sequence[Publication], patience_s: float) -> None:
        self._router.deliver(messages, patience_s)

    def hurry(self, message: Publication) -> None:
        self._router.hurry(message)

    def retain(self, topic: str, payload: bytes) -> None:
        self._router.retain(topic, payload)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        peer = Peer(writer)
        self._clients[peer] = asyncio.create_task(self._serve(reader, peer))

    async def _serve(self, reader: asyncio.StreamReader, peer: Peer) -> None:
        try:
            # Whatever a client sends, and whatever amqtt makes of it, ends that client only.
            with contextlib.suppress(Exception):
                await converse(reader, peer, self._router)
        finally:
            peer.abort()
            del self._clients[peer]

    def _cannot_listen(self, error: Exception) -> StreampacError:
        if getattr(error, "errno", None) == errno.EADDRINUSE:
            return StreampacError(
                f"Port {self._port} is in use, so the embedded MQTT broker cannot start. If a "
                f"broker runs there, use it with --mqtt {self.url}; otherwise choose another "
                "--mqtt-port, or --mqtt off."
            )
        return StreampacError(
            f"The embedded MQTT broker cannot listen on {self._host}, port {self._port}: {error}. "
            "Give --bind an address of this machine, and --mqtt-port a port above 1023."
        )
