"""Windows ends a process whose console is closed before any of Python's signal handlers runs."""

import ctypes
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_CLOSE, _LOGOFF, _SHUTDOWN = 2, 5, 6
_GRACE_S = 4.5
"""Windows allows five."""
_handlers: list[Any] = []
"""Kept for good, as Windows' thread may still be inside one when its context ends."""


@contextmanager
def on_console_close(stop: Callable[[], object]) -> Iterator[None]:
    """Call `stop` on another thread, and keep the process alive until the context ends."""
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
