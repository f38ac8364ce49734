"""Ctrl-C and SIGTERM, both of which mean: stop cleanly, and exit with status 0."""

import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from streampac.errors import StreampacError, enough_memory

THREAD_PREFIX = "streampac-"

# Closing the terminal must withdraw a reward too, unless the process was started with nohup.
_SIGNALS = [signal.SIGINT, signal.SIGTERM] + [
    number
    for number in signal.Signals
    if number.name in ("SIGHUP", "SIGBREAK") and signal.getsignal(number) != signal.SIG_IGN
]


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
