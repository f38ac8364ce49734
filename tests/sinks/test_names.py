"""Two monitors of one name. Sinks that are opened singly stand for one on another computer."""

import asyncio
import contextlib
import errno
import math
import select
import socket
import subprocess
import sys
import threading

import pytest

from streampac import StreampacError
from streampac.messages import Trigger, encode
from streampac.settings import Settings
from streampac.sinks import open_sinks
from streampac.sinks.lsl import LslSink
from streampac.sinks.mqtt import MqttSink
from tests.support.hosting import hosted
from tests.support.lab import outlet, unique_name
from tests.support.mosquitto import Mosquitto, Subscriber
from tests.support.processes import free_port, wait_until
from tests.support.reports import status

TRIGGER = Trigger(t=1.0, phase_deg=0.0, sd_deg=9.0)


def refusal():
    return pytest.raises(StreampacError, match=r"already running on .* its own --name")


def monitor(name, **settings):
    return hosted(open_sinks(Settings(**{"mqtt": "off"} | settings), name, print))


@contextlib.contextmanager
def running(name, published=1, **settings):
    """An MQTT output that sends its status as a monitor does."""
    stop = threading.Event()
    with hosted(MqttSink(Settings(trigger={"target": "t"}, **settings), name, print)) as sink:

        def beat():
            while not stop.wait(0.1):
                sink.on_status(status("running", published=published))

        sink.on_status(status("running", published=published))
        (thread := threading.Thread(target=beat)).start()
        try:
            yield sink
        finally:
            stop.set()
            thread.join()


def wait_for_health(sink, state):
    wait_until(lambda: sink.health() == {"mqtt": state}, state)


@pytest.mark.parametrize("first", ["host", "guest", "on mosquitto"])
def test_a_name_that_is_live_on_a_broker_is_refused_and_its_owner_undisturbed(tmp_path, first):
    with contextlib.ExitStack() as stack:
        enter = stack.enter_context
        if first == "on mosquitto":
            url = enter(Mosquitto(tmp_path)).url
        else:
            owner = enter(running("s" if first == "host" else "host", mqtt_port=0))
            url = owner.url
        heard = enter(Subscriber(int(url.rpartition(":")[2]), "streampac/s/#"))
        if first != "host":
            owner = enter(running("s", mqtt=url))
        heard.wait_for("/status")
        with refusal(), running("s", mqtt=url):
            pass
        with running("another", mqtt=url):
            wait_for_health(owner, "connected")
            owner.send_trigger(TRIGGER, math.inf)
            heard.wait_for("/trigger")
        assert {each["state"] for each in heard.messages("/status")} == {"running"}


def test_the_status_that_a_crash_has_left_does_not_prevent_a_restart(tmp_path, monkeypatch):
    # A timer may end a little early, on Windows by 15 ms.
    wait_for = asyncio.wait_for
    monkeypatch.setattr(asyncio, "wait_for", lambda what, wait_s: wait_for(what, wait_s - 0.1))
    with Mosquitto(tmp_path) as broker, broker.subscribe() as heard:
        heard.publish("streampac/s/status", encode(status("running")), retain=True)
        with running("s", published=2, mqtt=broker.url) as sink:
            wait_for_health(sink, "connected")
            sink.send_trigger(TRIGGER, math.inf)
            heard.wait_for("/trigger")


def test_two_that_meet_after_starting_send_no_trigger_until_one_is_stopped(tmp_path, caplog):
    with Mosquitto(tmp_path) as broker:
        broker.stop()
        with running("s", 1, mqtt=broker.url) as first, contextlib.ExitStack() as stack:
            with running("s", 2, mqtt=broker.url) as second:
                broker.start()
                heard = stack.enter_context(broker.subscribe())
                for sink in (first, second):
                    wait_for_health(sink, "name in use")
                    sink.send_trigger(TRIGGER, math.inf)
            wait_for_health(first, "connected")
            first.send_trigger(Trigger(t=2.0, phase_deg=0.0, sd_deg=9.0), math.inf)
            assert heard.wait_for("/trigger")["t"] == 2
    assert "its own --name" in caplog.text


def test_lsl_outlets_of_the_name_refuse_it_unless_they_are_another_programs():
    name = unique_name()
    foreign = outlet(f"{name}-pac", source_id="a replay")
    with monitor(name, lsl_out=True):
        del foreign
    with (
        hosted(LslSink(Settings(trigger={"target": "t"}), name)),
        refusal(),
        monitor(name, lsl_out=True),
    ):
        pass


@pytest.mark.parametrize("output", ["lsl_out", "mqtt"])
def test_on_one_computer_a_name_is_refused_even_before_anything_is_sent(output):
    name, value = unique_name(), output == "lsl_out" or f"mqtt://127.0.0.1:{free_port()}"
    with monitor(name, **{output: value}), refusal(), monitor(name, **{output: value}):
        pass


def test_an_osc_receiver_hears_nothing_of_a_refused_monitor_and_a_kill_frees_the_name():
    name = unique_name()
    with socket.socket(type=socket.SOCK_DGRAM) as receiver:
        receiver.bind(("127.0.0.1", 0))
        port = receiver.getsockname()[1]
        script = (
            "from tests.sinks.test_names import monitor\n"
            f"with monitor({name!r}, osc='localhost:{port}'): input('open\\n')"
        )
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen([sys.executable, "-c", script], **pipes) as first:
            assert first.stdout.readline() == b"open\n"
            with refusal(), monitor(name, osc=f"127.0.0.1:{port}"):
                pass
            with monitor(name, osc=f"127.0.0.1:{free_port()}"):
                first.kill()
        assert not select.select([receiver], [], [], 0)[0]
        with monitor(name, osc=f"127.0.0.1:{port}"):
            pass


def test_a_temporary_folder_without_locks_does_not_prevent_a_start(monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    with monitor(unique_name(), osc=f"127.0.0.1:{free_port()}"):
        pass
