"""What concerns the whole process: its threads, how promptly they run, and how it stops.

Ctrl-C, SIGTERM and a closed console all mean: stop cleanly, and exit with status 0.
"""

import ctypes
import gc
import itertools
import os
import platform
import signal
import struct
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

from streampac.errors import StreampacError, enough_memory

_THREAD_PREFIX = "streampac-"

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

_SWITCH_INTERVAL_S = 0.0005
"""By default, a thread waits 5 ms for a busy one on waking, and after every system call."""
_TRIGGER_SWITCH_INTERVAL_S = 0.0001
"""A trigger waits so long on waking, and again for each output."""
_BACKSTOP_THRESHOLD = 200_000
_COLLECT_EVERY_S = 1.0
_YOUNG_EVERY_FULL = 30
_MOST_THREADS = 8
_KEPT_BYTES = 2**27
_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3
_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274}
"""The number of this system call, which only the newest glibc offers by name."""
_SHORTEST_SLICE_NS = 100_000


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

    if sys.platform == "win32":
        _handlers.append(ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_ulong)(handle))
        ctypes.windll.kernel32.SetConsoleCtrlHandler(_handlers[-1], True)
    try:
        yield
    finally:
        ended.set()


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
    thread = threading.Thread(target=work, name=_THREAD_PREFIX + name, daemon=True)
    thread.start()
    return thread


def _abandon_busy_threads(failure: str = "") -> None:
    """A compiler or a long map cannot be interrupted, and may crash or hang Python's exit."""
    if any(thread.name.startswith(_THREAD_PREFIX) for thread in threading.enumerate()):
        with suppress(OSError):
            if failure:
                print(failure, file=sys.stderr, flush=True)
        os._exit(1 if failure else 0)


def prefer_low_latency(*, has_triggers: bool = False) -> None:
    """Keep pauses of the interpreter and the system out of the way from a sample to its message."""
    sys.setswitchinterval(_TRIGGER_SWITCH_INTERVAL_S if has_triggers else _SWITCH_INTERVAL_S)
    gc.set_threshold(_BACKSTOP_THRESHOLD)
    wake_promptly()
    if platform.libc_ver()[0] == "glibc":
        # Otherwise each window's memory is given back, and faulted in again a hop later. The pad
        # keeps the further heaps that a thread gets for large windows.
        for option in (_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD):
            ctypes.CDLL(None).mallopt(option, _KEPT_BYTES)


def wake_promptly(is_urgent: bool = True) -> None:
    """Ask for short time slices, for this thread and those that it starts; or for the usual ones.

    From Linux 6.12, a thread that wakes goes ahead of a busy one with longer slices, such as a
    browser that is drawing. That takes no privilege, as its share of the processor stays the same.
    """
    if sys.platform == "linux" and (number := _SCHED_SETATTR.get(platform.machine())):
        with suppress(OSError):  # It is only a hint, which musl and some containers refuse.
            policy, slice_ns = os.sched_getscheduler(0), _SHORTEST_SLICE_NS if is_urgent else 0
            # A `struct sched_attr`: size, policy, flags, nice, priority, runtime, deadline, period.
            attributes = struct.pack("IIQiIQQQ", 48, policy, 0, os.nice(0), 0, slice_ns, 0, 0)
            if policy == os.SCHED_OTHER and sys.maxsize > 2**32:
                ctypes.CDLL(None).syscall(number, 0, attributes, 0)


def worker_pool(name: str) -> ThreadPoolExecutor:
    """A thread for each core. Their work is long, so the other threads may interrupt it."""
    return ThreadPoolExecutor(n_threads(), _THREAD_PREFIX + name, wake_promptly, (False,))


def n_threads() -> int:
    """For a pool."""
    n_cores = os.cpu_count() or 1
    if sys.platform == "linux":
        n_cores = len(os.sched_getaffinity(0))
    return min(n_cores, _MOST_THREADS)


def garbage_collections() -> Iterator[None]:
    """Each step collects garbage if that is due, before Python chooses a worse moment.

    The first exempts all that start-up has made, which takes a tenth of a second to look through.
    """
    gc.collect()
    gc.freeze()
    for count in itertools.count(1):
        due_s = time.perf_counter() + _COLLECT_EVERY_S
        while time.perf_counter() < due_s:
            yield
        gc.collect(1 if count % _YOUNG_EVERY_FULL else 2)
