"""The live monitor: opens the outputs, starts the threads, and stops them all again.

receiver thread ──▶ inbox ──▶ analysis thread ──▶ relay ──▶ outputs, on the event loop
   │                  ▲─────────────────── commands ───────────────┘
   └──▶ trigger thread ──▶ outputs, directly
"""

import asyncio
import functools
import math
import threading
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager

from streampac import experiment, liblsl
from streampac.messages import Command
from streampac.pipeline.hops import warm_up
from streampac.pipeline.listener import Listener
from streampac.service import preflight, tuning
from streampac.service.analysis import Analysis
from streampac.service.inbox import Inbox
from streampac.service.receiver import Receiver
from streampac.service.relay import OutputRelay
from streampac.service.stopping import on_console_close, on_stop_signal, start_thread
from streampac.service.trigger_sender import TriggerSender
from streampac.settings import Settings
from streampac.sinks import open_sinks
from streampac.sources.lsl.collection import wait_for_stream
from streampac.sources.lsl.markers import follow_markers

_LAST_HOP_S = 0.5
"""How long the hop in progress may take to finish, once the monitor is told to stop."""


def run_monitor(settings: Settings) -> None:
    """Until a signal comes or the duration is over. It takes over the main thread and process."""
    ends_s = time.monotonic() + (settings.duration or math.inf)
    preflight.trial_plan(settings)
    experiment.check_files(settings)
    liblsl.load()
    if not (settings.name or settings.stream):
        preflight.check_addresses(settings)
        try:
            stream = wait_for_stream(settings, ends_s)
        except TimeoutError:
            return
        settings = settings.model_copy(update={"stream": stream.name})
    tuning.prefer_low_latency(has_triggers=bool(settings.trigger.target))
    # Windows' default loop lacks what the MQTT client and the dashboard need.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        loop, stop = runner.get_loop(), asyncio.Event()
        if settings.duration:
            loop.call_later(ends_s - time.monotonic(), stop.set)
        ask_to_stop = functools.partial(loop.call_soon_threadsafe, stop.set)
        with on_stop_signal(ask_to_stop), on_console_close(ask_to_stop):
            runner.run(_serve(settings, stop))


async def _serve(settings: Settings, stop: asyncio.Event) -> None:
    inbox = Inbox()
    async with _open_outputs(settings, inbox.put) as outputs:
        await monitor(settings, outputs, inbox, stop)


@asynccontextmanager
async def _open_outputs(
    settings: Settings, on_command: Callable[[Command], None]
) -> AsyncIterator[list[Listener]]:
    name = settings.name or str(settings.stream)
    async with AsyncExitStack() as stack:
        pages: list[Listener] = []
        # Before the sinks, so that a port in use leaves no empty recording behind.
        if settings.dashboard != "off":
            from streampac.dashboard.server import Dashboard

            pages.append(await stack.enter_async_context(Dashboard(settings, name, on_command)))
        sinks = await stack.enter_async_context(open_sinks(settings, name, on_command))
        yield [*sinks, *pages]


async def monitor(
    settings: Settings, outputs: Sequence[Listener], inbox: Inbox, stop: asyncio.Event
) -> None:
    """Until `stop` is set or a thread fails. Either way, the outputs hear `offline` last."""
    relay = OutputRelay(outputs, expects_maps=settings.map)
    triggers = TriggerSender(settings, outputs, relay.warn) if settings.trigger.target else None
    relay.counters.triggers = triggers
    ending = threading.Event()
    failures: list[Exception] = []

    def start(name: str, work: Callable[[], None]) -> threading.Thread:
        def guarded() -> None:
            try:
                work()
            except Exception as error:
                failures.append(error)
                relay.post(stop.set)

        return start_thread(name, guarded)

    start("compiler", lambda: warm_up(settings))  # While the stream is looked for.
    finishing = []
    if triggers:
        inbox.watch(triggers.heed)
        finishing.append(start("triggers", functools.partial(triggers.run, relay.triggered)))
    finishing.append(start("analysis", Analysis(settings, inbox, relay, triggers).run))
    receiver = Receiver(settings, inbox, ending, relay.warn, triggers)
    start("receiver", receiver.run)
    for name in settings.marker_streams:
        start("markers", functools.partial(_take_markers, name, receiver, ending))
    try:
        await stop.wait()
    finally:
        if triggers:
            triggers.close()
        ending.set()
        inbox.close()
        for thread in finishing:
            await asyncio.to_thread(thread.join, _LAST_HOP_S)
        relay.close(str(failures[0]) if failures else None)
    if failures:
        raise failures[0]


def _take_markers(name: str, receiver: Receiver, ending: threading.Event) -> None:
    for marker in follow_markers(name, ending):
        receiver.take_marker(marker, name)
