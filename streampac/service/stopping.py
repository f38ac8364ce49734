"""Ctrl-C, SIGTERM and a closed console, which all mean: stop cleanly, and exit with status 0."""

import ctypes
import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from streampac.errors import StreampacError, enough_memory

THREAD_PREFIX = "streampac-"

# Closing the terminal must withdraw a reward too, unless the process was started with nohup.
_SIGNALS = [signal.SIGINT, signal.SIGTERM] + [
    number
    for number in signal.Signals
    if number.name in ("SIGHUP", "SIGBREAK") and signal.getsignal(number) != signal.SIG_IGN
]
_CLOSE, _LOGOFF, _SHUTDOWN = 2, 5, 6
_GRACE_S = 4.5
"""Windows allows five."""
_handlers: list[Any] = []
"""Kept for good, as Windows' thread may still be inside one when its context ends."""


@contextmanager
def on_stop_signal(stop: Callable[[], object]) -> Iterator[None]:
    """Call `stop` on the main thread. Unlike the event loop's handlers, this works on Windows."""
    previous = {number: signal.signal(number, lambda *_: stop()) for number in _SIGNALS}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


@contextmanager
def on_console_close(stop: Callable[[], object]) -> Iterator[None]:
    """Call `stop` on another thread, and keep the process alive until the context ends.

    Windows would end a process whose console is closed before any signal handler of Python's runs.
    """
    ended = threading.Event()

    def handle(event: int) -> bool:
        if event not in (_CLOSE, _LOGOFF, _SHUTDOWN) or ended.is_set():
            return False
        stop()
        ended.wait(_GRACE_S)
        return True

    _register(handle)
    try:
        yield
    finally:
        ended.set()


def _register(handle: Callable[[int], bool]) -> None:
    if sys.platform == "win32":
        _handlers.append(ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_ulong)(handle))
        ctypes.windll.kernel32.SetConsoleCtrlHandler(_handlers[-1], True)


@contextmanager
def until_stopped() -> Iterator[None]:
    """Around a command's whole body. A signal ends the body wherever it is, and is no error."""
    asked = False

    def interrupt(*_: object) -> None:
        nonlocal asked
        asked = True
        raise KeyboardInterrupt

    try:
        for number in _SIGNALS:
            signal.signal(number, interrupt)
        with enough_memory():
            yield
    except StreampacError as error:
        _abandon_busy_threads(f"Error: {error}")
        raise
    except BaseException:
        # An interrupt in the middle of an import can come out as any other exception.
        if not asked:
            _abandon_busy_threads(traceback.format_exc())
            raise
    finally:
        for number in _SIGNALS:
            signal.signal(number, signal.SIG_IGN)
    _abandon_busy_threads()


def start_thread(name: str, work: Callable[[], None]) -> threading.Thread:
    thread = threading.Thread(target=work, name=THREAD_PREFIX + name, daemon=True)
    thread.start()
    return thread


def _abandon_busy_threads(failure: str = "") -> None:
    """A compiler or a long map cannot be interrupted, and may crash or hang Python's exit."""
    if any(thread.name.startswith(THREAD_PREFIX) for thread in threading.enumerate()):
        with suppress(OSError):
            if failure:
                print(failure, file=sys.stderr, flush=True)
        os._exit(1 if failure else 0)
