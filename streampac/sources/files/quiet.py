"""Keeps what libraries print off standard output, which carries the JSON."""

import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress

_STDOUT, _STDERR = 1, 2
_C_LIBRARY = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)


class _Diversion:
    """A process has one standard output: the first thread in diverts it, the last out restores."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._undo = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                with suppress(OSError):  # A process can be started without these descriptors.
                    self._undo.enter_context(_descriptor_diverted())
                self._undo.enter_context(redirect_stdout(sys.stderr))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


prints_to_stderr = _Diversion()
"""Within it, whatever Python or C prints goes to standard error."""


@contextmanager
def _descriptor_diverted() -> Iterator[None]:
    _flush()
    saved = os.dup(_STDOUT)
    try:
        os.dup2(_STDERR, _STDOUT)
        yield
    finally:
        _flush()
        os.dup2(saved, _STDOUT)
        os.close(saved)


def _flush() -> None:
    """Buffered text goes to wherever the descriptor points when it is flushed."""
    for stream in filter(None, (sys.stdout, sys.__stdout__)):
        with suppress(OSError, ValueError):
            stream.flush()
    _C_LIBRARY.fflush(None)
