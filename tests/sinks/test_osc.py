import math
import socket

import pytest
from pythonosc.osc_message import OscMessage

from streampac import StreampacError
from streampac.messages import Event
from tests.support.outputs import output
from tests.support.processes import free_port
from tests.support.reports import GATHERED, connect, deliver, hop, status

NAN = pytest.approx(math.nan, nan_ok=True)
WITHDRAWAL = [
    ("/streampac/s/feedback", [0, NAN, "running", 3]),
    ("/streampac/s/a/target/t", [NAN, NAN, NAN, "invalid", 3]),
]


@pytest.fixture
def receiver():
    with socket.socket(type=socket.SOCK_DGRAM) as receiver:
        receiver.bind(("127.0.0.1", 0))
        receiver.settimeout(30)
        yield receiver


def sink_for(receiver, name="s"):
    return output(name, osc=f"127.0.0.1:{receiver.getsockname()[1]}")


def receive(receiver, count):
    messages = [OscMessage(receiver.recv(4096)) for _ in range(count)]
    return [(message.address, message.params) for message in messages]


def test_a_hop_goes_out_under_safe_names(receiver):
    with sink_for(receiver, "my eeg") as sink:
        connect(sink, ["é/*#"])
        deliver(sink, hop(3, ["é/*#"]))
        assert receive(receiver, 2) == [
            ("/streampac/my%20eeg/feedback", [1, 2.5, "running", 3]),
            (
                "/streampac/my%20eeg/%C3%A9%2F%2A%23/target/t",
                pytest.approx([0.42, 175, 1e-5, "coupled", 3]),
            ),
        ]


def test_a_stall_withdraws_the_reward_and_repeats_that(receiver):
    with sink_for(receiver) as sink:
        connect(sink, ["a"])
        deliver(sink, hop(3, ["a"]))
        sink.on_status(status("stalled"))
        sink.on_status(status("stalled"))
        stalled = ("/streampac/s/status", ["stalled"])
        assert receive(receiver, 7)[2:] == [*WITHDRAWAL, stalled, WITHDRAWAL[0], stalled]


@pytest.mark.parametrize("kind", ["pause", "restart_baseline"])
def test_an_operator_ends_the_reward_before_the_next_hop(receiver, kind):
    with sink_for(receiver) as sink:
        connect(sink, ["a"])
        deliver(sink, hop(3, ["a"]))
        sink.on_event(Event(t=3, kind=kind))
        assert receive(receiver, 3)[2] == ("/streampac/s/feedback", [0, 2.5, "running", 3])


def test_a_stop_withdraws_the_reward(receiver):
    with sink_for(receiver) as sink:
        connect(sink, ["a"])
        deliver(sink, hop(3, ["a"]))
    assert receive(receiver, 5)[2:] == [*WITHDRAWAL, ("/streampac/s/status", ["offline"])]


def test_nobody_need_be_listening():
    with output(osc=f"127.0.0.1:{free_port()}") as sink:
        connect(sink)
        deliver(sink, hop(0))
        deliver(sink, hop(1))
        assert sink.health() == {"osc": "sending"}


@pytest.mark.parametrize("address", ["9000", "127.0.0.1", "127.0.0.1:0", "127.0.0.1:70000", ":x"])
def test_a_bad_address_is_refused(address):
    with pytest.raises(StreampacError, match="HOST:PORT"), output(osc=address):
        pass


def test_evidence_follows_the_targets_and_is_withdrawn_with_them(receiver):
    with sink_for(receiver) as sink:
        connect(sink, ["a"], feedback=False)
        deliver(sink, hop(3, ["a"], usable=0.75, targets={"t": GATHERED}))
        sink.on_status(status("stalled"))
        messages = receive(receiver, 8)
    assert messages[1:4] == [
        (
            "/streampac/s/a/evidence/t",
            pytest.approx([0.24, 178, 1e-9, 0.21, 0.27, 6, 58, 0.04, "coupled", 3]),
        ),
        ("/streampac/s/a/waveform/t", pytest.approx([0.31, 3])),
        ("/streampac/s/a/usable", [0.75, 3]),
    ]
    withdrawn = [[*[NAN] * 6, 0, NAN, "invalid", 3], [NAN, 3], [NAN, 3]]
    assert [arguments for _, arguments in messages[5:]] == withdrawn
