import gc
import math
import re
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from streampac.messages import Command, Trigger
from tests.support.mosquitto import Mosquitto, Subscriber
from tests.support.outputs import output
from tests.support.processes import wait_until
from tests.support.reports import connect, deliver, hop, status

LOGIN = ("somebody", "s3cret-word")


def sink_for(broker, on_command=print, **settings):
    return output("s", on_command, mqtt=broker.url, **settings)


def wait_for_health(sink, state):
    wait_until(lambda: sink.health() == {"mqtt": state}, state)


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture
def secure(tmp_path, monkeypatch):
    with Mosquitto(tmp_path, login=LOGIN, tls=True) as broker:
        monkeypatch.setenv("STREAMPAC_MQTT_USER", LOGIN[0])
        monkeypatch.setenv("STREAMPAC_MQTT_PASSWORD", LOGIN[1])
        monkeypatch.setenv("STREAMPAC_MQTT_CA_FILE", str(broker.ca_file))
        yield broker


@pytest.mark.parametrize("down_at_start", [True, False])
def test_a_broker_that_comes_back_gets_meta_and_status_but_no_old_value(
    broker, caplog, down_at_start
):
    if down_at_start:
        broker.stop()
    with sink_for(broker) as sink:
        connect(sink)
        sink.on_status(status("running"))
        broker.stop()
        wait_for_health(sink, "disconnected")
        deliver(sink, hop(0))
        broker.start()
        with broker.subscribe() as heard:
            heard.wait_for("/meta")
            heard.wait_for("/status", lambda each: each["state"] == "running")
            deliver(sink, hop(1))
            assert heard.wait_for("/update")["seq"] == 1
    assert caplog.text.count(f"No connection to the MQTT broker at {broker.url}") == 1


def test_a_broker_that_dies_in_mid_flow_raises_nothing(broker):
    with sink_for(broker) as sink:
        connect(sink)
        for _ in range(5):
            wait_for_health(sink, "connected")
            broker.process.kill()
            deadline = time.monotonic() + 60
            while sink.health() != {"mqtt": "disconnected"}:
                assert time.monotonic() < deadline
                deliver(sink, hop(0))
            broker.restart()
        wait_for_health(sink, "connected")


def test_values_are_dropped_while_the_broker_hangs(broker):
    process = psutil.Process(broker.process.pid)
    with sink_for(broker) as sink, broker.subscribe() as heard:
        connect(sink)
        heard.wait_for("/meta")
        process.suspend()
        sink.on_status(status("running"))
        wait_for_health(sink, "dropping values")
        deliver(sink, hop(0))
        process.resume()
        wait_for_health(sink, "connected")
        deliver(sink, hop(1))
        assert heard.wait_for("/target/t")["seq"] == heard.wait_for("/update")["seq"] == 1


def test_a_stop_does_not_wait_for_a_hanging_broker_whose_last_word_is_still_offline(broker):
    process = psutil.Process(broker.process.pid)
    with broker.subscribe() as heard:
        with sink_for(broker) as sink:
            sink.on_status(status("running"))
            heard.wait_for("/status")
            process.suspend()
        process.resume()
        heard.wait_for("/status", lambda each: each["state"] == "offline")


def test_offline_stays_retained_after_a_stop(broker):
    with sink_for(broker) as sink:
        wait_for_health(sink, "connected")
        sink.on_status(status("running", published=3))
    with broker.subscribe() as heard:
        last = heard.wait_for("/status")
    assert (last["state"], last["published"]) == ("offline", 3)


def test_a_killed_monitor_leaves_offline_as_its_will(broker):
    script = f"""
from tests.support.outputs import output
from tests.support.reports import status
with output(mqtt={broker.url!r}) as sink:
    sink.on_status(status("running"))
    input()
"""
    command = [sys.executable, "-c", script]
    with broker.subscribe() as heard, subprocess.Popen(command, stdin=subprocess.PIPE) as monitor:
        heard.wait_for("/status")
        monitor.kill()
        heard.wait_for("/status", lambda each: each["state"] == "offline")
    with broker.subscribe() as late:
        assert late.wait_for("/status")["state"] == "offline"


def test_a_command_retained_before_the_start_is_ignored(broker, caplog):
    commands = []
    with broker.subscribe() as operator:
        operator.publish("streampac/s/control", {"action": "pause"}, retain=True)
        with sink_for(broker, commands.append, mqtt_control=True):
            wait_until(lambda: "Ignored a retained command" in caplog.text, "the warning")
    assert not commands


def test_tls_and_a_password(secure):
    channels = [f"ch{row}" for row in range(2000)]
    with sink_for(secure) as sink, secure.subscribe("+/+/ch1999/update") as heard:
        wait_for_health(sink, "connected")
        connect(sink, channels)
        wait_until(lambda: deliver(sink, hop(0, channels)) or heard.received, "an update")


def test_a_connection_that_backs_up_mixes_no_two_packets(secure):
    """Hops that overflow the socket, with statuses between them, reach a broker that halts."""
    process, channels = psutil.Process(secure.process.pid), [f"ch{row}" for row in range(2000)]
    with sink_for(secure) as sink, secure.subscribe("+/+/status") as heard:
        connect(sink, channels)
        for seq in range(3):
            wait_for_health(sink, "connected")
            process.suspend()
            for _ in range(3):
                sink.on_targets(hop(seq, channels))
                sink.on_status(status("running", published=seq))
            process.resume()
            heard.wait_for("/status", lambda each, seq=seq: each["published"] == seq)
        assert {each["state"] for each in heard.messages("/status")} == {"running"}


def test_the_manuals_access_list_leaves_others_only_control(tmp_path, monkeypatch):
    manual = (Path(__file__).parents[2] / "docs" / "messages.md").read_text("utf-8")
    acl, commands = re.search(r"```text\n(.*?)```", manual, re.DOTALL)[1], []
    monkeypatch.setenv("STREAMPAC_MQTT_USER", "monitor")
    monkeypatch.setenv("STREAMPAC_MQTT_PASSWORD", LOGIN[1])
    with Mosquitto(tmp_path, login=("monitor", LOGIN[1]), acl=acl) as broker:
        settings = {"mqtt": broker.url, "mqtt_control": True, "trigger": "t"}
        with (
            output("s", commands.append, **settings) as sink,
            Subscriber(broker.port) as rig,
        ):
            wait_for_health(sink, "connected")
            rig.publish("streampac/s/trigger", {"t": 1}, retain=True)
            rig.publish("streampac/s/control", {"action": "pause"})
            assert wait_until(lambda: commands, "the command") == [Command(action="pause")]
            sink.send_trigger(Trigger(t=2, phase_deg=0, sd_deg=9), math.inf)
            assert rig.wait_for("/trigger")["t"] == 2


# paho leaves the socket of a failed handshake to the garbage collector.
@pytest.mark.filterwarnings("ignore:unclosed <ssl.SSLSocket:ResourceWarning")
@pytest.mark.parametrize("variable", ["STREAMPAC_MQTT_PASSWORD", "STREAMPAC_MQTT_CA_FILE"])
def test_a_refusal_names_the_variable_to_check_and_no_secret(secure, variable, monkeypatch, caplog):
    caplog.set_level("DEBUG")
    monkeypatch.setenv(variable, "wrong-word" if "PASSWORD" in variable else "")
    with sink_for(secure) as sink:
        wait_until(lambda: variable in caplog.text, "the warning")
        assert sink.health() == {"mqtt": "disconnected"}
    gc.collect()
    assert "-word" not in caplog.text
    assert LOGIN[0] not in caplog.text
