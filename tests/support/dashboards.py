"""A made-up monitor whose values a test chooses, to feed dashboards in-process or over MQTT."""

import asyncio
import concurrent.futures
import contextlib
import threading

from streampac.dashboard.link import TabChoice
from streampac.dashboard.operator_page import draw
from streampac.dashboard.state import Board, Monitor
from streampac.stream import StreamInfo
from tests.support.reports import HOP_S, deliver, make_evidence_map, make_meta, make_update, status


class Rig:
    """Opens an output, such as a `Dashboard` or an `MqttSink`, on its own thread, and feeds it.

    Set `state`, `changes` (to every update) and `by_channel` to choose what the next hops say.
    """

    def __init__(self, make_output, meta):
        self.meta = meta
        self.state = "running"
        self.changes = {}
        self.by_channel = {}
        self.sends_maps = False
        self.commands = []
        self.seq = 0
        self._make_output = make_output
        self._opened = concurrent.futures.Future()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._run()), daemon=True)

    def __enter__(self):
        self._thread.start()
        self.output = self._opened.result(60)
        return self

    def __exit__(self, *_):
        self.stop()

    def stop(self):
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._stopped.set)
            self._thread.join(60)

    def call(self, function, *arguments):
        """Run a function on the output's event loop."""
        self._loop.call_soon_threadsafe(function, *arguments)

    @contextlib.contextmanager
    def hung(self):
        """Block the event loop, with every socket left open."""
        released = threading.Event()
        self.call(released.wait, 60)
        try:
            yield
        finally:
            released.set()

    async def _run(self):
        self._loop, self._stopped = asyncio.get_running_loop(), asyncio.Event()
        try:
            async with self._make_output(self.commands.append) as output:
                source = StreamInfo(self.meta.stream, self.meta.fs_hz, self.meta.channels)
                output.on_connect(source, self.meta)
                self._opened.set_result(output)
                while not self._stopped.is_set():
                    self.hop(output)
                    await asyncio.sleep(HOP_S)
        except Exception as error:
            self._opened.set_exception(error)

    def hop(self, output):
        if self.state == "running":
            updates = [self.update(channel) for channel in self.meta.channels]
            deliver(output, updates, self.meta.window_s)
            if self.sends_maps:
                for update in updates:
                    output.on_evidence_map(make_evidence_map(self.meta, update.channel, update.t))
            self.seq += 1
        if self.state != "silent":
            output.on_status(status(self.state))

    def update(self, channel):
        changes = self.changes | self.by_channel.get(channel, {})
        return make_update(self.meta, self.seq, channel, **changes)


class Clock:
    """Stands still until `now` is changed."""

    now = 1000.0

    def __call__(self):
        return self.now


class Bench:
    """A monitor's state on a clock that the test moves."""

    def __init__(self, meta=None):
        self.meta = meta or make_meta()
        self.clock = Clock()
        self.board = Board()
        self.monitor = self.board.monitors["rig"] = Monitor("rig", self.board.changes, self.clock)
        self.monitor.on_meta(self.meta)
        self.seq = 0

    def hops(self, count=1, **changes):
        for _ in range(count):
            self.clock.now += self.meta.hop_s
            updates = [make_update(self.meta, self.seq, c, **changes) for c in self.meta.channels]
            deliver(self.monitor, updates, self.meta.window_s)
            self.monitor.on_status(status())
            self.seq += 1
        return self

    def frame(self, **selection):
        return draw(self.board, TabChoice(**selection))

    def data(self, name, **selection):
        return self.frame(**selection)[name]["data"]


def shows(page, selector, text):
    """Wait until the element is visible and has exactly this text."""
    page.wait_for_function(
        """([selector, text]) => [...document.querySelectorAll(selector)].some(
            (it) => it.textContent === text && it.checkVisibility({visibilityProperty: true}))""",
        arg=[selector, text],
    )
