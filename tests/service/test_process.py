"""With a stand-in for Windows, on which nothing here has been run."""

import ctypes
import sys
from concurrent.futures import ThreadPoolExecutor, wait
from threading import Event
from types import SimpleNamespace

from streampac.service.process import on_console_close

CTRL_C, CLOSE = 0, 2


def test_a_closed_console_stops_the_monitor_and_waits_for_it(monkeypatch):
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
