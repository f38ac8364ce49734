"""Triggers as pulses on a serial trigger box: one code to begin a pulse, and one to end it."""

import asyncio
import contextlib
import logging
import os
import select
import threading
import time
from queue import Empty, SimpleQueue
from typing import Any, Self

import serial

from streampac.errors import StreampacError
from streampac.messages import Trigger
from streampac.pipeline.listener import Listener
from streampac.settings.model import TriggerSettings, code_bytes

log = logging.getLogger(__name__)

PULSE_S = 0.01
_BITS_A_BYTE = 10
"""With its start and stop bits."""
_CHECK_EVERY_S = 0.5
_CLOSE_TIMEOUT_S = 1.0


class TriggerBox(Listener):
    """Sends pulses from a thread of its own, so that a port that hangs holds nothing else up."""

    def __init__(self, settings: TriggerSettings) -> None:
        self._settings = settings
        n_bytes = max(len(code_bytes(code)) for code in (settings.code, settings.end_code))
        sending_s = n_bytes * _BITS_A_BYTE / settings.baud
        self._pulse_s = sending_s + min(PULSE_S, settings.min_interval / 2)
        self._expiries_s: SimpleQueue[float | None] = SimpleQueue()
        self._closing = threading.Event()
        self._port: Any = None
        self._failure: str | None = None
        self._alive_s = 0.0
        self._thread = threading.Thread(target=self._work, name="trigger box", daemon=True)

    async def __aenter__(self) -> Self:
        try:
            await asyncio.to_thread(self._open)
        except serial.SerialTimeoutException:
            self._fail("blocked")
        except (OSError, ValueError) as error:
            self._close()
            code = getattr(error, "errno", None)
            raise StreampacError(
                f"Cannot open the trigger box at {self._settings.serial!r}: "
                f"{os.strerror(code) if code else error}. Check serial and baud under [trigger], "
                "that no other program has the port, and that this user may open it."
            ) from None
        log.info("Trigger box: %s", self._settings.serial)
        self._alive_s = time.monotonic()
        self._thread.start()
        return self

    async def __aexit__(self, *error: object) -> None:
        self._closing.set()
        self._expiries_s.put(None)
        await asyncio.to_thread(self._thread.join, _CLOSE_TIMEOUT_S)

    def health(self) -> dict[str, str]:
        hangs = time.monotonic() - self._alive_s > 4 * _CHECK_EVERY_S
        return {"serial": self._failure or ("blocked" if hangs else "sending")}

    def send_trigger(self, trigger: Trigger, expires_s: float) -> None:
        self._expiries_s.put(expires_s)

    def _open(self) -> None:
        """Open the port and reset the lines, which power-up or a killed monitor may leave high."""
        settings = self._settings
        self._port = serial.Serial(settings.serial, settings.baud, write_timeout=0, exclusive=True)
        # Opening the port restarts an Arduino, which is deaf until it has booted.
        self._closing.wait(settings.boot_time)
        self._write(settings.end_code)
        self._hold()
        self._alive_s = time.monotonic()

    def _work(self) -> None:
        while (expires_s := self._next()) is not None:
            try:
                if self._port and time.perf_counter() <= expires_s:
                    self._write(self._settings.code)
                    self._hold()
                    self._write(self._settings.end_code)
                else:
                    self._check()
            except serial.SerialTimeoutException:
                self._fail("blocked")
            except Exception:  # A port that has gone also raises termios' own errors.
                self._fail("disconnected")
        self._close()

    def _next(self) -> float | None:
        """When the next trigger expires. Without one it gives 0, which has the port checked."""
        self._alive_s = time.monotonic()
        try:
            return self._expiries_s.get(timeout=_CHECK_EVERY_S)
        except Empty:
            return 0.0

    def _write(self, code: int | tuple[int, ...]) -> None:
        """Write at once or raise. pyserial would keep trying, and send the code however late."""
        if os.name == "posix" and not select.select([], [self._port], [], 0)[1]:
            raise serial.SerialTimeoutException
        data = code_bytes(code)
        if self._port.write(data) != len(data):
            raise serial.SerialTimeoutException

    def _hold(self) -> None:
        """Wait for the length of a pulse, by when a working port has sent what it was given."""
        time.sleep(self._pulse_s)
        if self._port.out_waiting:
            raise serial.SerialTimeoutException

    def _check(self) -> None:
        """Poll an open port, which raises if it was unplugged, or else open it again."""
        if self._port:
            self._port.read(self._port.in_waiting)
            return
        self._open()
        self._failure = None
        log.info("The trigger box at %s is back.", self._settings.serial)

    def _fail(self, failure: str) -> None:
        """Close the port and discard its buffer, which would fire when the port recovers."""
        if not self._failure:
            log.warning(
                "The trigger box at %s is %s, and misses triggers. Check its cable.",
                self._settings.serial,
                failure,
            )
        self._failure = failure
        with contextlib.suppress(Exception):
            self._port.reset_output_buffer()
        self._close()

    def _close(self) -> None:
        port, self._port = self._port, None
        if port:
            with contextlib.suppress(OSError):
                port.close()
