"""Where results go: one outside system to a module. `open_sinks` opens those asked for."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager

from streampac.messages import Command
from streampac.pipeline.listener import Listener
from streampac.settings import Settings
from streampac.sinks.base import reserved
from streampac.sinks.lsl import LslSink, check_name_is_free
from streampac.sinks.mqtt import MqttSink
from streampac.sinks.osc import OscSink
from streampac.sinks.recorder import Recorder
from streampac.sinks.terminal import Terminal
from streampac.sinks.trigger_box import TriggerBox
from streampac.topics import parse_broker


@asynccontextmanager
async def open_sinks(
    settings: Settings, name: str, on_command: Callable[[Command], None]
) -> AsyncIterator[list[Listener]]:
    """Open the outputs, listed so that those which close a loop hear of each hop first."""
    async with AsyncExitStack() as stack:
        # Before any output opens, as even closing one sends something to the other's listeners.
        for place in _shared_places(settings):
            stack.enter_context(reserved(name, place))
        if settings.lsl_out:
            await asyncio.to_thread(check_name_is_free, name)
        # First in and last out, as it carries the others' log lines.
        terminal = await stack.enter_async_context(Terminal(name))
        outputs = _outputs(settings, name, on_command)
        yield [*[await stack.enter_async_context(each) for each in outputs], terminal]


def _outputs(
    settings: Settings, name: str, on_command: Callable[[Command], None]
) -> Iterator[AbstractAsyncContextManager[Listener]]:
    if settings.trigger.target and settings.trigger.serial:
        yield TriggerBox(settings.trigger)
    if settings.mqtt.lower() != "off":
        yield MqttSink(settings, name, on_command)
    if settings.osc:
        yield OscSink(settings.osc, name)
    if settings.lsl_out:
        yield LslSink(settings, name)
    # Last, so that a mistake in another output's settings leaves no empty run behind.
    if settings.record:
        yield Recorder(settings.record, settings)


def _shared_places(settings: Settings) -> Iterator[str]:
    """Where a second monitor could send too. An embedded broker guards its own topics."""
    if settings.mqtt.lower() not in ("off", "embedded"):
        yield f"the MQTT broker at {parse_broker(settings.mqtt)}"
    if settings.osc:
        yield f"OSC to {settings.osc.strip()}"
    if settings.lsl_out:
        yield "LSL"
