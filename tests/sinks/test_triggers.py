"""`send_trigger` on each output. MQTT's is called as it is live, off the event loop."""

import json
import math
import os
import re
import select
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import serial
from pythonosc.osc_message import OscMessage

from streampac import StreampacError, liblsl
from streampac.messages import Trigger
from streampac.settings import Settings, load_settings
from streampac.sinks.lsl import LslSink
from streampac.sinks.mqtt import MqttSink
from tests.support.hosting import hosted
from tests.support.lab import unique_name
from tests.support.mosquitto import Mosquitto, Subscriber
from tests.support.outputs import output
from tests.support.processes import free_port, wait_until

termios = pytest.importorskip("termios")

FIELDS = {"t": 12.5, "phase_deg": 180.0, "sd_deg": 20.5, "unix_t": 1_800_000_000.123456}
TRIGGER = Trigger(**FIELDS)


def mqtt_sink(**settings):
    return MqttSink(Settings(trigger={"target": "t"}, **settings), "s", print)


def wait_for_health(sink, **health):
    wait_until(lambda: sink.health() == health, str(health))


@pytest.mark.parametrize("embedded", [True, False])
def test_mqtt_gets_it_while_the_event_loop_is_held_up_and_does_not_retain_it(tmp_path, embedded):
    with Mosquitto(tmp_path) as broker:
        port = free_port() if embedded else broker.port
        sink = mqtt_sink(mqtt="embedded" if embedded else broker.url, mqtt_port=port)
        is_held, release = threading.Event(), threading.Event()
        sink.hold = lambda: (is_held.set(), release.wait(90))
        with hosted(sink) as on_loop, Subscriber(port) as heard:
            wait_for_health(on_loop, mqtt="connected")
            (holder := threading.Thread(target=on_loop.hold)).start()
            is_held.wait(30)
            try:
                sink.send_trigger(TRIGGER, math.inf)
                assert heard.wait_for("streampac/s/trigger", timeout_s=20) == FIELDS
            finally:
                release.set()
                holder.join()
            with Subscriber(port) as later:
                later.publish("streampac/s/control", {"end": 1})
                later.wait_for("/control")
                assert not later.messages("/trigger")


def test_none_is_kept_for_a_broker_that_is_away(tmp_path):
    with Mosquitto(tmp_path) as broker, broker.subscribe() as heard:
        sink = mqtt_sink(mqtt=broker.url)
        with hosted(sink) as on_loop:
            wait_for_health(on_loop, mqtt="connected")
            broker.stop()
            sink.send_trigger(TRIGGER, math.inf)
            wait_for_health(on_loop, mqtt="disconnected")
            sink.send_trigger(TRIGGER, math.inf)
            broker.start()
            wait_for_health(on_loop, mqtt="connected")
            wait_until(heard.subscribed.is_set, "the subscriber")
            sink.send_trigger(Trigger(**FIELDS | {"t": 99.0}), math.inf)
            assert heard.wait_for("/trigger")["t"] == 99


def test_a_broker_that_hangs_is_not_left_a_burst(tmp_path):
    with Mosquitto(tmp_path) as broker, broker.subscribe() as heard:
        sink = mqtt_sink(mqtt=broker.url)
        with hosted(sink) as on_loop:
            wait_for_health(on_loop, mqtt="connected")
            broker.process.send_signal(signal.SIGSTOP)
            sink.send_trigger(TRIGGER, math.inf)
            wait_for_health(on_loop, mqtt="disconnected")
            sink.send_trigger(Trigger(**FIELDS | {"t": 50.0}), math.inf)
            broker.process.send_signal(signal.SIGCONT)
            wait_for_health(on_loop, mqtt="connected")
            sink.send_trigger(Trigger(**FIELDS | {"t": 99.0}), math.inf)
            heard.wait_for("/trigger", lambda trigger: trigger["t"] == 99)
    assert 50 not in [trigger["t"] for trigger in heard.messages("/trigger")]


def test_lsl_gets_it_as_a_marker_stamped_with_its_time():
    pylsl, name = liblsl.load(), unique_name()
    with hosted(sink := LslSink(Settings(trigger={"target": "t"}), name)):
        inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", f"{name}-trigger", timeout=30)[0])
        inlet.open_stream(30)
        sink.send_trigger(TRIGGER, math.inf)
        (text,), stamp_s = inlet.pull_sample(30)
    assert (json.loads(text), stamp_s) == (FIELDS, 12.5)


def test_osc_gets_its_phase_and_deviation_and_on_another_address_its_time():
    with socket.socket(type=socket.SOCK_DGRAM) as receiver:
        receiver.bind(("127.0.0.1", 0))
        receiver.settimeout(30)
        with output(osc=f"127.0.0.1:{receiver.getsockname()[1]}") as sink:
            sink.send_trigger(TRIGGER, math.inf)
            plain, timed = (OscMessage(receiver.recv(4096)) for _ in range(2))
    assert (plain.address, plain.params) == ("/streampac/s/trigger", [180, 20.5])
    assert timed.address == "/streampac/s/timed_trigger"
    assert timed.params == [TRIGGER.unix_t, 180, 20.5]
    assert not timed.address.startswith(plain.address), "some receivers match by prefix"


def test_the_manuals_subscriber_drops_late_triggers(tmp_path):
    manual = (Path(__file__).parents[2] / "docs" / "messages.md").read_text("utf-8")
    example = re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1]
    with Mosquitto(tmp_path) as broker, broker.subscribe() as monitor:

        def send(phase_deg, age_s, retain=False):
            trigger = FIELDS | {"phase_deg": phase_deg, "unix_t": time.time() - age_s}
            monitor.publish("streampac/EEG/trigger", trigger, retain=retain)

        send(1, -60, retain=True)
        command = [sys.executable, "-c", example.replace("1883", str(broker.port))]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as stimulator:
            try:
                first = stimulator.stdout.readline()
                send(2, 2)
                send(3, -60)
                lines = [first, stimulator.stdout.readline(), stimulator.stdout.readline()]
            finally:
                stimulator.kill()
    assert [line.split()[0] for line in lines] == ["dropped", "dropped", "stimulate"]


class Box:
    """A pseudo-terminal behind a link, as a USB port is."""

    def __init__(self, link):
        self.link = link
        self.plug()

    def plug(self):
        self.far, self.near = os.openpty()
        self.link.symlink_to(os.ttyname(self.near))

    def unplug(self):
        self.link.unlink()
        os.close(self.far)
        os.close(self.near)

    def sink(self, **settings):
        return output(trigger={"target": "t", "serial": str(self.link), "boot_time": 0} | settings)

    def read(self, count):
        data = b""
        while len(data) < count and select.select([self.far], [], [], 30)[0]:
            data += os.read(self.far, 100)
        return data


@pytest.fixture
def box(tmp_path):
    yield (box := Box(tmp_path / "port"))
    box.unplug()


@pytest.mark.parametrize(
    ("codes", "begin", "end"),
    [
        ({"code": 10}, b"\n", b"\0"),
        ({"code": [109, 104, 1, 0], "end_code": [109, 104, 0, 0]}, b"mh\1\0", b"mh\0\0"),
    ],
)
def test_the_box_is_zeroed_and_then_gets_a_pulse_but_nothing_late(box, codes, begin, end):
    with box.sink(**codes) as sink:
        assert box.read(len(end)) == end
        sink.send_trigger(TRIGGER, 0.0)
        sink.send_trigger(TRIGGER, math.inf)
    assert box.read(len(begin + end)) == begin + end
    assert not select.select([box.far], [], [], 0)[0]


def test_a_long_code_on_a_slow_port_is_given_time_to_leave(box, monkeypatch):
    """A pseudo-terminal sends at once, so the time that a real port takes is put in."""
    write, sent_s = serial.Serial.write, [0.0]

    def slow_write(port, data):
        sent_s[0] = time.monotonic() + 10 * len(data) / port.baudrate
        return write(port, data)

    monkeypatch.setattr(serial.Serial, "write", slow_write)
    monkeypatch.setattr(
        serial.Serial, "out_waiting", property(lambda _: time.monotonic() < sent_s[0])
    )
    begin, end = b"SET LINE 1 HIGH NOW\r\n", b"SET LINE 1 LOW NOW\r\n"
    with box.sink(baud=9600, code=list(begin), end_code=list(end)) as sink:
        assert sink.health() == {"serial": "sending"}
        sink.send_trigger(TRIGGER, math.inf)
        assert box.read(len(end + begin + end)) == end + begin + end


def test_a_box_that_boots_is_sent_nothing_until_it_can_hear(box):
    opened_s = time.monotonic()
    with ThreadPoolExecutor() as pool:
        first = pool.submit(lambda: (box.read(1), time.monotonic()))
        with box.sink(boot_time=0.3):
            byte, heard_s = first.result()
    assert byte == b"\0"
    assert heard_s - opened_s >= 0.3


@pytest.mark.parametrize(
    ("codes", "remedy"),
    [
        ("code = 0", "must differ"),
        ("code = [1]\nend_code = 1", "must differ"),
        ("code = [109, 104, 1, 0]", "needs a list as end_code"),
        ("code = []", "a byte from 0 to 255"),
        ("end_code = [256]", "a byte from 0 to 255"),
    ],
)
def test_codes_that_make_no_pulse_are_refused(tmp_path, codes, remedy):
    (path := tmp_path / "box.toml").write_text(f"[trigger]\n{codes}")
    with pytest.raises(StreampacError, match=remedy):
        load_settings(path, {})


@pytest.mark.parametrize("fault", ["blocked", "disconnected"])
def test_a_fault_of_the_box_shows_and_what_it_missed_never_comes(box, fault):
    with box.sink() as sink:
        assert box.read(1) == b"\0"
        box.unplug() if fault == "disconnected" else termios.tcflow(box.near, termios.TCOOFF)
        sink.send_trigger(TRIGGER, math.inf)
        wait_for_health(sink, serial=fault)
        box.plug() if fault == "disconnected" else termios.tcflow(box.near, termios.TCOON)
        wait_for_health(sink, serial="sending")
        sink.send_trigger(TRIGGER, math.inf)
        assert box.read(3) == b"\0\1\0"


def test_a_missing_box_is_refused(tmp_path):
    box = output(trigger={"target": "t", "serial": str(tmp_path / "none")})
    with pytest.raises(StreampacError, match=r"No such file.*under \[trigger\]"), box:
        pass
