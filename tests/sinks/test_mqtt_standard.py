"""The same cases of MQTT 3.1.1, byte for byte, against mosquitto and the embedded broker."""

import contextlib
import select
import socket
import time

import pytest

from tests.support.mosquitto import Mosquitto
from tests.support.outputs import output

PING, PONG, DISCONNECT = b"\xc0\0", b"\xd0\0", b"\xe0\0"


def text(value):
    return len(value).to_bytes(2) + value


def packet(first, body):
    return bytes([first, len(body)]) + body


def publish(topic, payload, flags=0, packet_id=b""):
    return packet(0x30 | flags, text(topic) + packet_id + payload)


class Client:
    def __init__(
        self,
        port,
        name,
        *,
        clean=True,
        will=None,
        will_topic=b"will",
        retain=False,
        keep_alive_s=60,
    ):
        self.socket = socket.create_connection(("127.0.0.1", port), 30)
        flags = 2 * clean | 4 * bool(will) | 32 * retain
        head = text(b"MQTT") + bytes([4, flags]) + keep_alive_s.to_bytes(2)
        self.send(
            packet(0x10, head + text(name) + (text(will_topic) + text(will) if will else b""))
        )
        self.resumed, self.code = self.read()[2:]

    def send(self, data):
        self.socket.sendall(data)

    def read(self):
        """The next packet, or nothing once the broker has hung up."""
        with contextlib.suppress(ConnectionResetError):
            if head := self.socket.recv(2, socket.MSG_WAITALL):
                return head + (self.socket.recv(head[1], socket.MSG_WAITALL) if head[1] else b"")
        return b""

    def ask(self, request):
        self.send(request)
        return self.read()

    def subscribe(self, topic_filter):
        assert self.ask(packet(0x82, b"\0\1" + text(topic_filter) + b"\0")) == b"\x90\x03\0\1\0"
        return self

    def heard(self):
        """All that the broker has sent before it answers a ping."""
        self.send(PING)
        packets = []
        while (received := self.read()) != PONG:
            assert received, "the broker hung up"
            packets.append(received)
        return packets


@pytest.fixture(params=["embedded", pytest.param("mosquitto", marks=pytest.mark.slow)])
def join(request, tmp_path):
    with contextlib.ExitStack() as stack:
        if request.param == "mosquitto":
            url = stack.enter_context(Mosquitto(tmp_path)).url
        else:
            url = stack.enter_context(output(mqtt_port=0)).url

        def join(name, **options):
            client = Client(int(url.rpartition(":")[2]), name, **options)
            stack.enter_context(client.socket)
            return client

        yield join


@pytest.mark.parametrize("was_clean", [True, False])
@pytest.mark.parametrize("is_clean", [True, False])
def test_a_takeover_closes_the_old_connection_and_no_will_comes_late(join, was_clean, is_clean):
    watcher = join(b"watcher").subscribe(b"will")
    old = join(b"rig", clean=was_clean, will=b"old").subscribe(b"a")
    new = join(b"rig", clean=is_clean, will=b"new")
    resumes = not (was_clean or is_clean)
    assert old.read() == b""
    assert new.resumed == resumes
    assert watcher.heard() == ([] if resumes else [publish(b"will", b"old")])
    old.socket.close()
    watcher.send(publish(b"a", b"1"))
    assert watcher.heard() == []
    assert new.heard() == ([publish(b"a", b"1")] if resumes else [])
    new.socket.close()
    assert watcher.read() == publish(b"will", b"new")


def test_a_persistent_session_keeps_its_subscriptions_but_no_old_value(join):
    sender = join(b"sender")
    assert join(b"rig", clean=False).subscribe(b"a").ask(DISCONNECT) == b""
    sender.send(publish(b"a", b"old", flags=1))
    sender.heard()
    back = join(b"rig", clean=False)
    sender.send(publish(b"a", b"new"))
    assert (back.resumed, back.read()) == (True, publish(b"a", b"new"))
    assert not join(b"rig").resumed
    assert not join(b"rig", clean=False).resumed


def test_a_silent_client_is_cut_off_unless_it_pings_or_has_no_keep_alive(join):
    watcher = join(b"watcher", keep_alive_s=0).subscribe(b"will")
    pinging = join(b"pinging", will=b"wrongly", keep_alive_s=1)
    began_s = time.monotonic()
    silent = join(b"silent", will=b"gone", keep_alive_s=1)
    while not select.select([watcher.socket], [], [], 0.2)[0]:
        assert pinging.heard() == []
        assert time.monotonic() - began_s < 30
    assert watcher.read() == publish(b"will", b"gone")
    assert time.monotonic() - began_s > 1
    assert silent.read() == b""
    assert watcher.heard() == []


def test_a_will_may_be_retained_and_a_goodbye_cancels_it(join):
    watcher = join(b"watcher").subscribe(b"will")
    assert join(b"polite", will=b"no").ask(DISCONNECT) == b""
    join(b"abrupt", will=b"yes", retain=True).socket.close()
    assert watcher.read() == publish(b"will", b"yes")
    assert join(b"late").subscribe(b"will").heard() == [publish(b"will", b"yes", flags=1)]


def test_messages_are_acknowledged_and_at_qos_2_taken_once(join):
    watcher, sender = join(b"watcher").subscribe(b"+/b/#"), join(b"sender")
    assert sender.ask(publish(b"a/b", b"1", 2, b"\0\7")) == b"\x40\2\0\7"
    for flags in (4, 4 | 8):
        assert sender.ask(publish(b"a/b", b"2", flags, b"\0\7")) == b"\x50\2\0\7"
    assert sender.ask(b"\x62\2\0\7") == b"\x70\2\0\7"
    assert watcher.heard() == [publish(b"a/b", b"1"), publish(b"a/b", b"2")]
    assert watcher.ask(packet(0xA2, b"\0\2" + text(b"+/b/#"))) == b"\xb0\2\0\2"
    sender.ask(publish(b"a/b", b"3", 2, b"\0\7"))
    assert watcher.heard() == []


def test_only_a_clean_session_may_go_without_an_id(join):
    first, second = join(b""), join(b"")
    assert first.heard() == second.heard() == []
    assert join(b"", clean=False).code == 2


BREACHES = {
    "wildcard in a topic": publish(b"a/+", b"1"),
    "empty topic": publish(b"", b"1"),
    "topic not UTF-8": publish(b"\xff", b"a payload"),
    "surrogate in a topic": publish(b"\xed\xa0\x80", b"1"),
    "null in a topic": publish(b"a\0", b"1"),
    "topic longer than the packet": packet(0x30, b"\0\x09a"),
    "QoS 3": publish(b"a", b"1", 6, b"\0\1"),
    "packet id 0": publish(b"a", b"1", 2, b"\0\0"),
    "no packet id": publish(b"a", b"", 2),
    "# inside a filter": packet(0x82, b"\0\1" + text(b"a/#/b") + b"\0"),
    "SUBSCRIBE's flags": packet(0x80, b"\0\1" + text(b"a") + b"\0"),
    "SUBSCRIBE with id 0": packet(0x82, b"\0\0" + text(b"a") + b"\0"),
    "SUBSCRIBE to nothing": packet(0x82, b"\0\1"),
    "SUBSCRIBE at QoS 3": packet(0x82, b"\0\1" + text(b"a") + b"\3"),
    "SUBSCRIBE without a QoS": packet(0x82, b"\0\1" + text(b"a")),
    "filter not UTF-8": packet(0x82, b"\0\1" + text(b"\xff") + b"\0"),
    "UNSUBSCRIBE's flags": packet(0xA0, b"\0\1" + text(b"a")),
    "UNSUBSCRIBE from nothing": packet(0xA2, b"\0\1"),
    "PUBREL's flags": packet(0x60, b"\0\1"),
    "reserved type 0": b"\0\0",
    "reserved type 15": b"\xf0\0",
    "length of five bytes": b"\x30\x80\x80\x80\x80\0",
    "reserved bits in a QoS": packet(0x82, b"\0\1" + text(b"a") + b"\x40"),
    "DISCONNECT's flags": b"\xe1\0",
    "DISCONNECT with a body": b"\xe0\1\0",
}
MOSQUITTO_DIFFERS = {
    "second CONNECT": packet(0x10, text(b"MQTT") + b"\4\2\0\0" + text(b"again")),
    "repeat at QoS 0": publish(b"a", b"1", 8),
    "PINGREQ's flags": b"\xc1\0",
    "PINGREQ with a body": b"\xc0\1\0",
}
embedded_only = pytest.mark.parametrize("join", ["embedded"], indirect=True)


def test_a_breach_of_the_protocol_ends_that_client_and_sends_its_will(join, request):
    watcher = join(b"watcher").subscribe(b"#")
    is_embedded = request.node.callspec.params["join"] == "embedded"
    for name, breach in (BREACHES | MOSQUITTO_DIFFERS if is_embedded else BREACHES).items():
        assert join(b"rig", will=b"gone").ask(breach) == b"", name
        assert watcher.read() == publish(b"will", b"gone"), name


@embedded_only
def test_a_malformed_connect_gets_no_answer(join):
    def connect(flags, rest=b"", first=0x10, name=b"rig"):
        return packet(first, text(b"MQTT") + bytes([4, flags, 0, 0]) + text(name) + rest)

    def answer(request):
        with socket.create_connection(address, 30) as client, contextlib.suppress(ConnectionError):
            client.sendall(request)
            return client.recv(4)

    will, address = text(b"will") + text(b"gone"), join(b"watcher").socket.getpeername()
    for name, malformed in {
        "its flags": connect(2, first=0x11),
        "reserved bit": connect(3),
        "QoS without a will": connect(2 | 8),
        "retain without a will": connect(2 | 32),
        "will at QoS 3": connect(2 | 4 | 24, will),
        "wildcard in the will": connect(2 | 4, text(b"a/#") + text(b"gone")),
        "missing will": connect(2 | 4),
        "password without a user": connect(2 | 64, text(b"secret")),
        "missing user": connect(2 | 128),
        "bytes left over": connect(2, will),
        "id not UTF-8": connect(2, name=b"\xff"),
        "null in the id": connect(2, name=b"a\0"),
        "another packet first": PING,
    }.items():
        assert not answer(malformed), name
    login = text(b"user") + text(b"\xff")
    assert answer(connect(2 | 4 | 64 | 128, will + login)) == b"\x20\2\0\0"


@embedded_only
@pytest.mark.parametrize("name", [b"s", b"%73", b"guest"])
def test_under_a_monitors_topics_others_may_write_only_control(join, name):
    prefix, watcher = b"streampac/" + name, join(b"watcher").subscribe(b"#")
    join(b"monitor1", will=b"offline", will_topic=b"streampac/guest/status")
    for ending in (b"/trigger", b"/status", b"/a/target/t", b"/control/update", b""):
        sender = join(b"monitor2", will=b"will", will_topic=prefix + ending, retain=True)
        assert sender.ask(publish(prefix + ending, b"1", 2 | 1, b"\0\7")) == b"\x40\2\0\7"
        assert sender.ask(b"\0\0") == b""
    allowed = [b"streampac/s/control", b"streampac/guest/control", b"streampac/free/x", b"lab"]
    watcher.send(b"".join(publish(topic, b"1") for topic in allowed))
    assert watcher.heard() == [publish(topic, b"1") for topic in allowed]
    assert join(b"late").subscribe(b"#").heard() == []


@embedded_only
def test_a_guest_monitors_topics_are_cleared_for_it_and_stay_closed_after_it(join):
    trigger, status = b"streampac/guest/trigger", b"streampac/guest/status"
    other = join(b"other")
    other.send(publish(trigger, b"left earlier", flags=1))
    other.heard()
    guest = join(b"guest", will=b"offline", will_topic=status)
    assert other.subscribe(b"#").heard() == []
    guest.send(publish(trigger, b"true"))
    guest.socket.close()
    assert [other.read(), other.read()] == [publish(trigger, b"true"), publish(status, b"offline")]
    other.send(publish(trigger, b"false"))
    assert other.heard() == []


@embedded_only
def test_a_restarted_guest_gets_its_name_once_the_old_connection_ends(join):
    will = {"will": b"offline", "will_topic": b"streampac/guest/status"}
    old, new = join(b"old", **will), join(b"new", **will)
    old.socket.close()
    assert new.read() == b""
    again, message = join(b"new", **will).subscribe(b"#"), publish(b"streampac/guest/meta", b"1")
    assert again.ask(message) == message
