"""Keeps whatever is meant for stderr from waiting on it. Ctrl-S or a full pipe stops a writer."""

import contextlib
import io
import logging
import sys
from collections.abc import Callable, Iterator
from typing import Any


class _Diversion(io.TextIOBase):
    """Hands on whole lines. A library that has kept hold of it finds stderr behind it later."""

    def __init__(self, take: Callable[[str], None]) -> None:
        self.take: Callable[[str], None] | None = take
        self._unfinished = ""

    def write(self, text: str) -> int:
        if self.take is None:
            return sys.stderr.write(text) if sys.stderr is not self else len(text)
        lines, ends, self._unfinished = (self._unfinished + text).rpartition("\n")
        if ends:
            self.take(lines)
        return len(text)


@contextlib.contextmanager
def diverted(take: Callable[[str], None]) -> Iterator[None]:
    """Every library's logging, warnings and prints. `take` is called on any thread."""
    diversion: Any = _Diversion(take)
    consoles = (sys.stderr, sys.__stderr__, sys.stdout, sys.__stdout__)
    streams = {
        handler: handler.stream
        for logger in (logging.root, *logging.root.manager.loggerDict.copy().values())
        for handler in getattr(logger, "handlers", ())
        if isinstance(handler, logging.StreamHandler) and vars(handler).get("stream") in consoles
    }
    for handler in streams:
        handler.stream = diversion
    try:
        with contextlib.redirect_stderr(diversion):
            yield
    finally:
        diversion.take = None
        for handler, stream in streams.items():
            handler.stream = stream
