"""Shows log lines and the latest values from a thread, so that a blocked stderr stalls nothing."""

import asyncio
import contextlib
import io
import logging
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Self, TextIO

from rich.console import Console
from rich.live import Live
from rich.text import Text

from streampac import stderr
from streampac.messages import Meta, Status, Update
from streampac.pipeline.listener import Listener
from streampac.pipeline.windows.window import Window
from streampac.sinks.terminal.table import TableView, summary, table
from streampac.stream import StreamInfo
from streampac.text import printable

REFRESH_S = 0.4
"""The table is drawn after the first hop that comes this much later, or else after twice this."""
SUMMARY_EVERY_S = 10.0
MAX_WAITING_LINES = 1000
_CLOSE_TIMEOUT_S = 1.0


class _Lines(logging.Handler):
    """Holds the newest log lines until they can be shown."""

    def __init__(self, wake: threading.Event) -> None:
        super().__init__()
        self.waiting: deque[Text] = deque(maxlen=MAX_WAITING_LINES)
        self._wake = wake

    def emit(self, record: logging.LogRecord) -> None:
        self.add(self.format(record), "yellow" if record.levelno >= logging.WARNING else "")

    def add(self, text: str, style: str = "yellow") -> None:
        self.waiting.append(Text("\n".join(map(printable, text.split("\n"))), style))
        self._wake.set()


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """rich's own would exit, and discard stdout."""
        self.quiet = True


class Terminal(Listener):
    """A live table on a terminal, and a line now and then elsewhere. It takes over stderr."""

    def __init__(self, name: str, stream: TextIO | None = None) -> None:
        self._console = _Console(file=stream or _unbuffered(sys.stderr), soft_wrap=True)
        self._view = TableView(name)
        self._wake = threading.Event()
        self._lines = _Lines(self._wake)
        self._closing = False
        self._drawn_s = 0.0
        self._thread = threading.Thread(target=self._work, name="terminal", daemon=True)
        self._cleanup = contextlib.ExitStack()

    async def __aenter__(self) -> Self:
        self._cleanup.enter_context(_logging_to(self._lines))
        self._cleanup.enter_context(stderr.diverted(self._lines.add))
        self._thread.start()
        return self

    async def __aexit__(self, *error: object) -> None:
        self._closing = True
        self._wake.set()
        await asyncio.to_thread(self._thread.join, _CLOSE_TIMEOUT_S)
        if not self._thread.is_alive():  # Otherwise the next log line would block for ever.
            self._cleanup.close()

    def on_connect(self, source: StreamInfo, meta: Meta) -> None:
        self._view = replace(self._view, meta=meta, updates=())

    def on_targets(self, updates: Sequence[Update]) -> None:
        self._view = replace(self._view, updates=updates)

    def on_updates(self, updates: Sequence[Update], window: Window) -> None:
        """Drawing takes milliseconds, and now the next hop is furthest off."""
        if time.monotonic() - self._drawn_s > REFRESH_S:
            self._wake.set()

    def on_status(self, status: Status) -> None:
        self._view = replace(self._view, status=status)

    def _work(self) -> None:
        console = self._console
        # An OSError is a closed terminal. The monitor goes on without it.
        with contextlib.suppress(OSError):
            if console.is_terminal and not console.is_dumb_terminal:
                self._show_table()
            else:
                self._show_summaries()

    def _show_table(self) -> None:
        with Live(
            console=self._console,
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        ) as live:
            self._console.show_cursor()  # A killed monitor could not bring it back.
            for _ in self._ticks():
                live.update(table(self._view, *self._console.size), refresh=True)

    def _show_summaries(self) -> None:
        due = 0.0
        for _ in self._ticks():
            view = self._view
            if view.is_current and time.monotonic() >= due:
                due = time.monotonic() + SUMMARY_EVERY_S
                self._console.print(Text(summary(view)))

    def _ticks(self) -> Iterator[None]:
        """Prints the waiting log lines, then yields, until the terminal is closed."""
        while True:
            self._wake.clear()
            closing = self._closing
            while self._lines.waiting:
                self._console.print(self._lines.waiting.popleft())
            if closing:
                return
            self._drawn_s = time.monotonic()
            yield
            self._wake.wait(2 * REFRESH_S)


def _unbuffered(stream: TextIO) -> TextIO:
    """A thread that is stuck in a buffered stream would hold its lock against all others."""
    try:
        raw = open(stream.fileno(), "wb", buffering=0, closefd=False)  # noqa: SIM115
    except (OSError, ValueError):
        return stream
    return io.TextIOWrapper(raw, stream.encoding, errors="replace", write_through=True)


@contextlib.contextmanager
def _logging_to(handler: logging.Handler) -> Iterator[None]:
    """Our own lines keep their level, which gives their colour."""
    ours = logging.getLogger("streampac")
    replaced = [each for each in ours.handlers if type(each) is logging.StreamHandler]
    for each in replaced:
        ours.removeHandler(each)
    ours.addHandler(handler)
    try:
        yield
    finally:
        ours.removeHandler(handler)
        for each in replaced:
            ours.addHandler(each)
