"""Runs a view that is fed by MQTT: for `streampac view`, `python` or `bokeh serve`."""

import argparse
import asyncio
import contextlib
import functools
import logging
import os
import queue
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from bokeh.io import curdoc

from streampac import stderr
from streampac.dashboard.link import Access, Page
from streampac.dashboard.remote import Feed
from streampac.dashboard.server import serve
from streampac.errors import StreampacError
from streampac.topics import parse_broker

_PORT_REMEDY = "Choose another with --port PORT (0 picks a free one)."
_MOST_WAITING_LINES = 1000
_CLOSE_TIMEOUT_S = 1.0


@dataclass(frozen=True)
class App:
    """A page that is fed by MQTT."""

    make_page: Callable[[Feed], Page]
    port: int
    description: str | None = None

    def run(self, module_name: str) -> None:
        """`bokeh serve` runs the script once for each tab, under another name than `__main__`."""
        try:
            if module_name == "__main__":
                self._main()
            else:
                page, access = _under_bokeh_serve(self)
                page.open(curdoc(), access)
        except StreampacError as error:
            sys.exit(f"Error: {error}")

    def arguments(self) -> argparse.Namespace:
        parser = argparse.ArgumentParser(
            description=self.description, formatter_class=argparse.RawDescriptionHelpFormatter
        )
        add = parser.add_argument
        add("--mqtt", metavar="URL", default="mqtt://127.0.0.1:1883", help="default: %(default)s")
        add("--name", action="append", default=[], help="a monitor to follow; default: all")
        add("--port", type=_port, default=self.port, help="default: %(default)s")
        add("--bind", metavar="ADDRESS", default="127.0.0.1", help="default: %(default)s")
        return parser.parse_args()

    def _main(self) -> None:
        arguments = self.arguments()
        log = logging.getLogger("streampac")
        log.addHandler(logging.StreamHandler())
        log.setLevel(logging.INFO)
        self.serve(arguments.mqtt, arguments.name, arguments.bind, arguments.port)

    def serve(self, mqtt: str, names: Sequence[str], bind: str, port: int) -> None:
        """Until the process is told to stop."""
        feed = Feed(parse_broker(mqtt), names)
        # Bokeh's server needs a selector loop, which is not the default on Windows.
        with (
            _stderr_from_a_thread(),
            asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner,
        ):
            runner.run(self._serve(feed, bind, port))

    async def _serve(self, feed: Feed, bind: str, port: int) -> None:
        loop, stop = asyncio.get_running_loop(), asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop.set))
        async with serve(self.make_page(feed), bind, port, _PORT_REMEDY):
            await stop.wait()


@contextlib.contextmanager
def _stderr_from_a_thread() -> Iterator[None]:
    """So that Ctrl-S or a full pipe does not freeze the page at the next log line."""
    lines: queue.SimpleQueue[str | None] = queue.SimpleQueue()
    encoding = sys.stderr.encoding

    def take(line: str) -> None:
        if lines.qsize() < _MOST_WAITING_LINES:
            lines.put(line)

    def write() -> None:
        with contextlib.suppress(OSError):
            while (line := lines.get()) is not None:
                os.write(2, f"{line}\n".encode(encoding, "replace"))

    writer = threading.Thread(target=write, name="stderr", daemon=True)
    writer.start()
    try:
        with stderr.diverted(take):
            yield
    finally:
        lines.put(None)
        writer.join(_CLOSE_TIMEOUT_S)


@functools.cache
def _under_bokeh_serve(app: App) -> tuple[Page, Access]:
    """One page, and one connection to the broker, for all tabs.

    Where that server listens is not known here, so each tab is judged by its own address.
    """
    arguments, access = app.arguments(), Access(exposed=False)
    page = app.make_page(Feed(parse_broker(arguments.mqtt), arguments.name))
    if page.obey:
        note = f"For the controls on another machine, add ?token={access.token} to the address."
        print(note, file=sys.stderr, flush=True)
    return page, access


def _port(text: str) -> int:
    if not (text.isdecimal() and int(text) <= 65535):
        raise argparse.ArgumentTypeError(f"{text!r} is not a port from 0 to 65535")
    return int(text)
