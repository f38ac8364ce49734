"""Opens the outputs that the settings ask for."""

from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager

from streampac.messages import Command
from streampac.pipeline.listener import Listener
from streampac.settings import Settings
from streampac.sinks.lsl import LslSink
from streampac.sinks.mqtt import MqttSink
from streampac.sinks.osc import OscSink
from streampac.sinks.recorder import Recorder
from streampac.sinks.terminal import Terminal
from streampac.sinks.trigger_box import TriggerBox


@asynccontextmanager
async def open_sinks(
    settings: Settings, name: str, on_command: Callable[[Command], None]
) -> AsyncIterator[list[Listener]]:
    """Listed so that those which close a loop hear of each hop first."""
    async with AsyncExitStack() as stack:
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
            lsl = LslSink(name, has_feedback=has_feedback, has_triggers=has_triggers)
            sinks.append(await stack.enter_async_context(lsl))
        # Last, so that a mistake in another output's settings leaves no empty run behind.
        if settings.record:
            sinks.append(await stack.enter_async_context(Recorder(settings.record, settings)))
        yield [*sinks, terminal]
