"""An amplifier that misbehaves on request, and monitors to point at it."""

import asyncio
import signal
import subprocess
import threading
import time
import uuid
from contextlib import contextmanager

import numpy as np

from streampac import liblsl
from streampac.service.inbox import Inbox
from streampac.service.monitor import monitor
from streampac.settings import Settings
from streampac.sinks.mqtt import MqttSink
from tests.support.processes import STREAMPAC, wait_until
from tests.support.signals import coupled_signal

WINDOW_S = 2.0
TARGET = "6-8x70-76"


def unique_name():
    return f"test-{uuid.uuid4().hex[:8]}"


def outlet(name, n_channels=1, fs_hz=250, kind="double64", source_id="", labels=(), types=()):
    pylsl = liblsl.load()
    info = pylsl.StreamInfo(name, "EEG", n_channels, fs_hz, kind, source_id)
    channels = info.desc().append_child("channels")
    for label, channel_type in zip(labels, types or [""] * len(labels), strict=True):
        channel = channels.append_child("channel")
        channel.append_child_value("label", label).append_child_value("type", channel_type)
    return pylsl.StreamOutlet(info)


class Amplifier:
    """Sends in real time from the test's own thread, so it is silent between calls.

    What falls due during a silence is sent as a backlog, unless it is dropped.
    """

    def __init__(self, name, n_channels=2, fs_hz=250, *, declared_hz=None, burst=5, **options):
        self.fs_hz = fs_hz
        self.burst = burst
        self.samples = coupled_signal(n_channels, fs_hz)
        self.restamp = lambda times_s: times_s
        self.clock = liblsl.load().local_clock
        self._outlet = outlet(name, n_channels, declared_hz or fs_hz, **options)
        self._start_s = None
        self.n_sent = 0

    @property
    def next_s(self):
        """The time of the next sample."""
        return self._start_s + self.n_sent / self.fs_hz

    def send_until(self, condition, what, timeout_s=60):
        """The condition's first true value. Sending starts once a consumer has connected."""
        if self._start_s is None:
            wait_until(self._outlet.have_consumers, "a consumer", 240)
            self._start_s = self.clock()
        deadline = time.monotonic() + timeout_s
        while not (value := condition()):
            assert time.monotonic() < deadline, f"timed out waiting for {what}"
            time.sleep(max(0, self.next_s + (self.burst - 1) / self.fs_hz - self.clock()))
            while self.next_s + (self.burst - 1) / self.fs_hz <= self.clock():
                index = np.arange(self.n_sent, self.n_sent + self.burst)
                times_s = self.restamp(self._start_s + index / self.fs_hz)
                self._outlet.push_chunk(self.samples.take(index, 1, mode="wrap").T, list(times_s))
                self.n_sent += self.burst
        return value

    def drop(self, duration_s):
        """Lose the next samples. Returns the times between which they are missing."""
        began_s = self.next_s
        self.n_sent += round(duration_s * self.fs_hz)
        return began_s, self.next_s

    def send_for(self, duration_s):
        ends_s = self.clock() + duration_s
        self.send_until(lambda: self.clock() > ends_s, "the time to pass")

    def close(self):
        self._outlet = None


class Heard:
    """One monitor's messages so far, by way of a subscriber."""

    def __init__(self, subscriber, name):
        self.subscriber = subscriber
        self.name = name

    def on(self, topic):
        return self.subscriber.messages(f"streampac/{self.name}/{topic}")

    def updates(self, channel="ch1", *, after_s=-np.inf, quality=None):
        """Without the repeats that withdraw a value."""
        return [
            update
            for update in self.on(f"{channel}/update")
            if update["t"] > after_s and quality in (None, update["quality"])
            if update["quality"] != "stale"
        ]

    def status(self):
        return [{"state": None}, *self.on("status")][-1]

    def wait_for_state(self, state):
        return wait_until(lambda: (s := self.status())["state"] == state and s, state, 240)

    def states(self):
        return [event["text"] for event in self.on("event") if event["kind"] == "state"]


@contextmanager
def hosted(broker, name, *, outputs=(), broker_is_down=False, **options):
    """A monitor in this process, which saves starting one, publishing to a real broker."""
    defaults = {"stream": name, "window": WINDOW_S, "targets": {"t": TARGET}, "mqtt": broker.url}
    settings = Settings.model_validate(defaults | options)
    stop, inbox, loop, failures = asyncio.Event(), Inbox(), asyncio.SelectorEventLoop(), []

    async def serve():
        try:
            async with MqttSink(settings, name, inbox.put) as sink:
                await monitor(settings, [*outputs, sink], inbox, stop)
        except Exception as error:
            failures.append(error)

    thread = threading.Thread(target=loop.run_until_complete, args=[serve()])
    with broker.subscribe(f"streampac/{name}/#") as subscriber:
        if broker_is_down:
            broker.stop()
        thread.start()
        try:
            yield Heard(subscriber, name)
        finally:
            loop.call_soon_threadsafe(stop.set)
            thread.join()
            loop.close()
    if failures:
        raise failures[0]


class Launched:
    """A command in a process of its own, which is killed if it outlasts the block."""

    def __init__(self, folder, *arguments, **options):
        self._log = folder / f"{arguments[0]}-{uuid.uuid4().hex[:4]}.log"
        with self._log.open("w") as log:
            command = [*STREAMPAC, *map(str, arguments)]
            self.process = subprocess.Popen(command, stdout=log, stderr=log, **options)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        print(self.output)
        assert "Traceback" not in self.output

    @property
    def output(self):
        return self._log.read_text(encoding="utf-8")

    def wait_for(self, text):
        """The rest of the first line that holds this text."""
        wait_until(lambda: text in self.output or self.process.poll() is not None, text, 240)
        assert text in self.output, self.output
        return self.output.partition(text)[2].partition("\n")[0]

    def stop(self, number=signal.SIGINT):
        self.process.send_signal(number)
        return self.process.wait(60)
