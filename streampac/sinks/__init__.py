"""Where results go: one outside system to a module. `open_sinks` opens those asked for."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AsyncExitStack, asynccontextmanager

from streampac.messages import Command
from streampac.pipeline.listener import Listener
from streampac.settings import Settings
from streampac.sinks.lsl import LslSink, check_name_is_free
from streampac.sinks.mqtt import MqttSink
from streampac.sinks.names import reserved
from streampac.sinks.osc import OscSink
from streampac.sinks.recorder import Recorder
from streampac.sinks.terminal import Terminal
from streampac.sinks.trigger_box import TriggerBox
from streampac.topics import parse_broker


@asynccontextmanager
async def open_sinks(
    settings: Settings, name: str, on_command: Callable[[Command], None]
) -> AsyncIterator[list[Listener]]:
    """Listed so that those which close a loop hear of each hop first."""
    async with AsyncExitStack() as stack:
        # Before any output opens, as even closing one sends something to the other's listeners.
        for place in _shared_places(settings):
            stack.enter_context(reserved(name, place))
        if settings.lsl_out:
            await asyncio.to_thread(check_name_is_free, name)
        # First in and last out, as it carries the others' log lines.
        terminal = await stack.enter_async_context(Terminal(name))
        sinks: list[Listener] = []
        has_triggers = settings.trigger.target is not None
        if has_triggers and settings.trigger.serial:
            sinks.append(await stack.enter_async_context(TriggerBox(settings.trigger)))
        if settings.mqtt.lower() != "off":
            sinks.append(await stack.enter_async_context(MqttSink(settings, name, on_command)))
        if settings.osc:
            sinks.append(await stack.enter_async_context(OscSink(settings.osc, name)))
        if settings.lsl_out:
            has_feedback = settings.feedback.target is not None
            lsl = LslSink(
                name, has_feedback=has_feedback, has_triggers=has_triggers, rules=settings.rules
            )
            sinks.append(await stack.enter_async_context(lsl))
        # Last, so that a mistake in another output's settings leaves no empty run behind.
        if settings.record:
            sinks.append(await stack.enter_async_context(Recorder(settings.record, settings)))
        yield [*sinks, terminal]


def _shared_places(settings: Settings) -> Iterator[str]:
    """Where a second monitor could send too. An embedded broker guards its own topics."""
    if settings.mqtt.lower() not in ("off", "embedded"):
        yield f"the MQTT broker at {parse_broker(settings.mqtt)}"
    if settings.osc:
        yield f"OSC to {settings.osc.strip()}"
    if settings.lsl_out:
        yield "LSL"
