"""The live monitor: opens the outputs, starts the threads, and stops them all again.

receiver thread ──▶ inbox ──▶ analysis thread ──▶ relay ──▶ outputs, on the event loop
   │                  ▲─────────────────── commands ───────────────┘
   └──▶ trigger thread ──▶ outputs, directly
"""

import asyncio
import functools
import math
import socket
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack

from streampac import build_pipeline, liblsl, limits
from streampac.mqtt.broker import cannot_listen
from streampac.pipeline.hops import warm_up
from streampac.pipeline.listener import Listener
from streampac.service import process
from streampac.service.analysis import Analysis
from streampac.service.inbox import Inbox
from streampac.service.receiver import Receiver
from streampac.service.relay import OutputRelay
from streampac.service.trigger_sender import TriggerSender
from streampac.settings import Plan, Settings, make_plan
from streampac.sinks import open_sinks
from streampac.sources.lsl.discovery import wait_for_stream
from streampac.topics import parse_broker

_LAST_HOP_S = 0.5
"""How long the hop in progress may take to finish, once the monitor is told to stop."""

_USUAL_RATE_HZ = 1000.0


def run_monitor(settings: Settings) -> None:
    """Until a signal comes or the duration is over. It takes over the main thread and process."""
    ends_s = time.monotonic() + (settings.duration or math.inf)
    trial_plan(settings)  # Mistakes in the settings show now, so that nobody waits in vain.
    build_pipeline.check_files(settings)
    liblsl.load()
    if not (settings.name or settings.stream):
        _check_addresses(settings)
        try:
            stream = wait_for_stream(settings, ends_s)
        except TimeoutError:
            return
        settings = settings.model_copy(update={"stream": stream.name})
    process.prefer_low_latency(has_triggers=bool(settings.trigger.target))
    # Windows' default loop lacks what the MQTT client and the dashboard need.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        loop, stop = runner.get_loop(), asyncio.Event()
        if settings.duration:
            loop.call_later(ends_s - time.monotonic(), stop.set)
        ask_to_stop = functools.partial(loop.call_soon_threadsafe, stop.set)
        with process.on_stop_signal(ask_to_stop), process.on_console_close(ask_to_stop):
            runner.run(_serve(settings, stop))


async def _serve(settings: Settings, stop: asyncio.Event) -> None:
    name, inbox = settings.name or str(settings.stream), Inbox()
    async with AsyncExitStack() as stack:
        pages: list[Listener] = []
        # Before the sinks, so that a port in use leaves no empty recording behind.
        if settings.dashboard != "off":
            from streampac.dashboard.server import Dashboard

            pages.append(await stack.enter_async_context(Dashboard(settings, name, inbox.put)))
        sinks = await stack.enter_async_context(open_sinks(settings, name, inbox.put))
        await monitor(settings, [*sinks, *pages], inbox, stop)


async def monitor(
    settings: Settings, outputs: Sequence[Listener], inbox: Inbox, stop: asyncio.Event
) -> None:
    """Until `stop` is set or a thread fails. Either way, the outputs hear `offline` last."""
    relay = OutputRelay(outputs, expects_maps=settings.map)
    triggers = TriggerSender(settings, outputs, relay.warn) if settings.trigger.target else None
    relay.triggers = triggers
    ending = threading.Event()
    failures: list[Exception] = []

    def start(name: str, work: Callable[[], None]) -> threading.Thread:
        def guarded() -> None:
            try:
                work()
            except Exception as error:
                failures.append(error)
                relay.post(stop.set)

        return process.start_thread(name, guarded)

    start("compiler", lambda: warm_up(settings))  # While the stream is looked for.
    finishing = []
    if triggers:
        inbox.watch(triggers.heed)
        finishing.append(start("triggers", functools.partial(triggers.run, relay.triggered)))
    finishing.append(start("analysis", Analysis(settings, inbox, relay, triggers).run))
    receiver = Receiver(settings, inbox, ending, relay.warn, triggers)
    start("receiver", receiver.run)
    for name in settings.marker_streams:
        start("markers", functools.partial(receiver.follow_markers, name))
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


def trial_plan(settings: Settings) -> Plan:
    """The settings at a rate that carries all their frequencies, unless `fs` says otherwise."""
    fast_hz = [*(settings.fast or ()), *(each.fast.high_hz for each in settings.targets.values())]
    ample_hz = min(max(_USUAL_RATE_HZ, 4 * max(fast_hz, default=0)), limits.MAX_RATE_HZ)
    return make_plan(settings, settings.fs or ample_hz)


def _check_addresses(settings: Settings) -> None:
    """Report a port in use now, although the outputs must wait for the stream to give its name."""
    if settings.mqtt.lower() == "embedded":
        family = socket.AF_INET6 if ":" in settings.bind else socket.AF_INET
        try:
            socket.create_server((settings.bind, settings.mqtt_port), family=family).close()
        except (OSError, TypeError) as error:
            raise cannot_listen(settings.bind, settings.mqtt_port, error) from None
    elif settings.mqtt.lower() != "off":
        parse_broker(settings.mqtt)
    if settings.dashboard != "off":
        from streampac.dashboard.server import listen

        listen(settings.bind, settings.dashboard).close()
