import contextlib
import socket
import tracemalloc

import psutil
import pytest

from streampac import StreampacError
from streampac.messages import Command, Pair
from tests.support.mosquitto import Subscriber
from tests.support.outputs import output
from tests.support.processes import wait_until
from tests.support.reports import connect, deliver, hop, status

PAIR = Pair(
    slow_hz=8, fast_hz=80, mi=0.4, phase_deg=1, type="monophasic", verdict="none", discriminator=1
)
CONNECT = b"\x10\x0d\0\x04MQTT\x04\x02\0\0\0\x01x"
DISCONNECT = b"\xe0\0"
SUBSCRIBE_TO_ALL = b"\x82\x06\0\x01\0\x01#\x01"


@contextlib.contextmanager
def broker(**settings):
    with output(**{"mqtt_port": 0} | settings) as sink:
        yield sink, int(sink.url.rpartition(":")[2])


@contextlib.contextmanager
def stuck_subscriber(port):
    """It subscribes to everything and never reads again."""
    with socket.socket() as client:
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        client.connect(("127.0.0.1", port))
        client.sendall(CONNECT)
        assert client.recv(4) == b"\x20\x02\0\0"
        client.sendall(SUBSCRIBE_TO_ALL)
        assert client.recv(5) == b"\x90\x03\0\x01\0"
        yield client


def test_it_listens_on_loopback_only():
    with broker() as (_, port):
        sockets = psutil.Process().net_connections()
        assert [each.laddr.ip for each in sockets if each.laddr.port == port] == ["127.0.0.1"]


def test_a_port_in_use_gives_cause_and_remedy():
    with broker() as (_, port), pytest.raises(StreampacError) as refusal, broker(mqtt_port=port):
        pass
    assert f"Port {port} is in use" in str(refusal.value)
    assert "its own --name" in str(refusal.value)
    assert f"--mqtt mqtt://127.0.0.1:{port}" in str(refusal.value)


def test_a_client_gets_only_what_it_subscribed_to():
    with broker() as (sink, port), Subscriber(port):
        connect(sink)
        sink.on_status(status("running"))
        with Subscriber(port, "streampac/+/feedback") as participant:
            deliver(sink, hop(0))
            deliver(sink, hop(1))
            participant.wait_for("/feedback", lambda each: each["seq"] == 1)
    assert {each.topic for each in participant.received} == {"streampac/s/feedback"}


def test_a_stuck_subscriber_delays_nobody_and_holds_no_more_memory(monkeypatch):
    monkeypatch.setattr("streampac.mqtt.broker.MAX_UNSENT_BYTES", 2**20)
    with (
        broker() as (sink, port),
        stuck_subscriber(port),
        Subscriber(port, "+/+/feedback") as heard,
    ):
        connect(sink)
        tracemalloc.start()
        for seq in range(200):
            deliver(sink, hop(seq, pairs=(PAIR,) * 600))
        _, peak_bytes = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        wait_until(lambda: len(heard.received) == 200, "every hop")
    assert peak_bytes < 5 * 2**20, "of 28 MB that were published"


def test_a_subscriber_that_stays_behind_is_disconnected(monkeypatch, caplog):
    monkeypatch.setattr("streampac.mqtt.broker.MAX_BEHIND_S", 0.2)
    with broker() as (sink, port), stuck_subscriber(port):
        connect(sink)
        deliver(sink, hop(0, pairs=(PAIR,) * 10_000))
        wait_until(
            lambda: sink.on_status(status("running")) or "stopped reading" in caplog.text, "the cut"
        )


def test_it_stops_with_a_stuck_subscriber_and_a_silent_client():
    with contextlib.ExitStack() as clients, broker() as (sink, port):
        silent = clients.enter_context(socket.create_connection(("127.0.0.1", port)))
        clients.enter_context(stuck_subscriber(port))
        connect(sink)
        deliver(sink, hop(0, pairs=(PAIR,) * 10_000))
        silent = silent.dup()
    with silent:
        assert silent.recv(1) == b""


@pytest.mark.parametrize("junk", [b"", b"GET / HTTP/1.1\r\n\r\n", b"\x10\xff\xff\xff\xff\xff"])
def test_a_client_that_is_not_mqtt_harms_nobody(junk):
    with broker() as (sink, port):
        with socket.create_connection(("127.0.0.1", port)) as client:
            client.sendall(junk)
        with Subscriber(port) as heard:
            connect(sink)
            heard.wait_for("/meta")


def test_an_mqtt_5_client_is_told_at_once_that_the_version_is_not_spoken():
    with broker() as (_, port), socket.create_connection(("127.0.0.1", port), 30) as client:
        client.sendall(b"\x10\x0e\0\x04MQTT\x05\x02\0\0\0\0\x01x")
        assert client.recv(4) == b"\x20\x02\0\x01"


def test_commands_from_a_client_that_leaves_at_once_are_taken():
    commands = []
    packets = b'\x30\x28\0\x13streampac/s/control{"action": "pause"}' * 20
    with output("s", commands.append, mqtt_port=0, mqtt_control=True) as sink:
        with socket.create_connection(("127.0.0.1", int(sink.url.rpartition(":")[2]))) as client:
            client.sendall(CONNECT)
            client.recv(4)
            client.sendall(packets + DISCONNECT)
        wait_until(lambda: len(commands) == 20, "the commands")


def test_it_serves_a_second_monitor_too():
    commands = []
    with broker() as (first, port), Subscriber(port) as heard:
        with output("second", commands.append, mqtt=first.url, mqtt_control=True) as second:
            wait_until(lambda: second.health() == {"mqtt": "connected"}, "the connection")
            connect(second)
            deliver(second, hop(0))
            heard.wait_for("second/b/update")
            heard.publish("streampac/second/control", {"action": "pause"})
            assert wait_until(lambda: commands, "the command") == [Command(action="pause")]
        heard.wait_for("second/status", lambda each: each["state"] == "offline")
