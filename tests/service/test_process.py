import ctypes
import errno
import os
import platform
import re
import sys
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from threading import Event
from types import SimpleNamespace

import pytest

from streampac.service.process import on_console_close, wake_promptly, worker_pool

CTRL_C, CLOSE = 0, 2


def test_a_closed_console_stops_the_monitor_and_waits_for_it(monkeypatch):
    """With a stand-in for Windows, on which nothing here has been run."""
    handlers, stop = [], Event()
    kernel32 = SimpleNamespace(SetConsoleCtrlHandler=lambda handler, _: handlers.append(handler))
    monkeypatch.setattr(ctypes, "windll", SimpleNamespace(kernel32=kernel32), raising=False)
    monkeypatch.setattr(ctypes, "WINFUNCTYPE", ctypes.CFUNCTYPE, raising=False)
    monkeypatch.setattr(sys, "platform", "win32")
    with ThreadPoolExecutor() as windows:
        with on_console_close(stop.set):
            (handler,) = handlers
            assert not handler(CTRL_C)
            assert not stop.is_set()
            handled = windows.submit(handler, CLOSE)
            assert stop.wait(30)
            assert wait([handled], 0.1).not_done
        assert handled.result(2)


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
def test_short_time_slices_keep_the_priority_and_leave_out_the_workers():
    kernel = tuple(map(int, re.findall(r"\d+", platform.release())[:2]))
    path = Path("/proc/thread-self/sched")
    shows_slices = kernel >= (6, 12) and path.exists()

    def slice_ns():
        return int(re.search(r"se\.slice\s*:\s*(\d+)", path.read_text())[1])

    def in_a_thread():
        niceness = os.nice(1)
        wake_promptly()
        with worker_pool("test") as pool:
            if shows_slices:
                assert slice_ns() == 100_000 < pool.submit(slice_ns).result()
        assert os.nice(0) == niceness

    with ThreadPoolExecutor(1) as thread:
        thread.submit(in_a_thread).result()


def test_a_system_that_refuses_the_hint_still_runs(monkeypatch):
    def refuse(_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(os, "sched_getscheduler", refuse, raising=False)
    wake_promptly()
    with worker_pool("test") as pool:
        assert pool.submit(sum, [1, 2]).result() == 3
