"""What holds on either broker."""

import contextlib

import pytest
from msgspec.structs import replace

from streampac.messages import Command, Event
from tests.support.mosquitto import Mosquitto, Subscriber
from tests.support.outputs import output
from tests.support.processes import free_port, wait_until
from tests.support.reports import (
    COUPLED,
    GATHERED,
    REWARD,
    connect,
    deliver,
    hop,
    status,
    window_of,
)


class Rig:
    def __init__(self, mqtt, port):
        self.mqtt, self.port, self.commands = mqtt, port, []

    def sink(self, **settings):
        return output("s", self.commands.append, mqtt=self.mqtt, mqtt_port=self.port, **settings)

    @contextlib.contextmanager
    def open(self, **settings):
        with self.sink(**settings) as sink, Subscriber(self.port) as heard:
            wait_until(lambda: sink.health() == {"mqtt": "connected"}, "the connection")
            yield sink, heard


@pytest.fixture(params=["embedded", "mosquitto"])
def rig(request, tmp_path):
    if request.param == "embedded":
        yield Rig("embedded", free_port())
    else:
        with Mosquitto(tmp_path) as broker:
            yield Rig(broker.url, broker.port)


def settle(sink, heard):
    """Wait until all that was published so far has arrived."""
    mark = len(heard.received)
    sink.on_event(Event(t=mark, kind="note", text="mark"))
    heard.wait_for("/event", lambda event: event["t"] == mark)


def test_a_hop_sends_feedback_then_targets_then_updates(rig):
    with rig.open() as (sink, heard):
        connect(sink)
        deliver(sink, hop(3))
        heard.wait_for("b/preview")
    order = [
        "meta",
        "feedback",
        "a/target/t",
        "b/target/t",
        "a/update",
        "b/update",
        "a/preview",
        "b/preview",
    ]
    assert [each.topic for each in heard.received[:8]] == [f"streampac/s/{end}" for end in order]
    assert heard.messages("a/target/t")[0] == {
        **{"mi": 0.42, "phase_deg": 175.0, "p": 1e-5, "type": "monophasic", "verdict": "coupled"},
        **{"seq": 3, "t": 2.75, "quality": "ok"},
    }


def test_only_status_and_meta_are_retained(rig):
    with rig.open() as (sink, heard):
        connect(sink)
        sink.on_status(status("running"))
        deliver(sink, hop(0))
        settle(sink, heard)
        with Subscriber(rig.port) as late:
            settle(sink, late)
    kept = {(each.topic, each.retained) for each in late.received}
    assert kept == {
        ("streampac/s/meta", True),
        ("streampac/s/status", True),
        ("streampac/s/event", False),
    }


def test_awkward_names_and_long_messages_arrive(rig):
    channels = ["<b>a/b+#</b>", "\0\x7f\ufffe é"]
    with rig.open(mqtt_control=True) as (sink, heard):
        connect(sink, channels)
        deliver(sink, hop(0, channels))
        assert heard.wait_for("<b>a%2Fb%2B%23<%2Fb>/update")["channel"] == channels[0]
        assert heard.wait_for("%00%7F%EF%BF%BE é/update")["channel"] == channels[1]
        for length in [*range(70, 80), *range(16325, 16335), 3_000_000]:
            sink.on_event(Event(t=0, kind="note", text="x" * length))
            heard.wait_for("/event", lambda event, length=length: len(event["text"]) == length)


def test_the_feedback_topic_does_not_give_a_sham_away(rig):
    with rig.open() as (sink, heard):
        connect(sink)
        deliver(sink, hop(0))
        sham = replace(REWARD, threshold_mi=0.9)
        deliver(sink, hop(0, feedback=sham, true_feedback=replace(REWARD, reward=False)))
        settle(sink, heard)
        true, shammed = (each.payload for each in heard.received if "feedback" in each.topic)
    assert true == shammed


def test_a_stall_withdraws_the_reward_on_every_topic_and_a_late_map_leaves_it_so(rig):
    with rig.open() as (sink, heard):
        connect(sink)
        updates = hop(7)
        sink.on_feedback(updates)
        sink.on_targets(updates)
        sink.on_status(status("stalled"))
        sink.on_updates(updates, window_of(updates))
        sink.on_status(status("stalled"))
        settle(sink, heard)
        assert [each["reward"] for each in heard.messages("/feedback")] == [True, False, False]
        assert [each["verdict"] for each in heard.messages("b/target/t")] == ["coupled", "invalid"]
        (update,) = heard.messages("b/update")
    assert (update["quality"], update["targets"]["t"]["mi"]) == ("stale", None)
    assert (update["feedback"]["reward"], update["feedback"]["z"]) == (False, None)


def test_a_stall_repeats_no_hop_that_nobody_could_be_acting_on(rig):
    with rig.open() as (sink, heard):
        connect(sink, feedback=False)
        deliver(sink, hop(7, feedback=None, targets={"t": replace(COUPLED, verdict="none")}))
        sink.on_status(status("stalled"))
        settle(sink, heard)
        assert len(heard.messages("a/update")) == len(heard.messages("a/target/t")) == 1


def test_a_clean_stop_withdraws_the_reward_and_says_offline(rig):
    with contextlib.ExitStack() as subscribers:
        with rig.sink() as sink:
            heard = subscribers.enter_context(Subscriber(rig.port))
            connect(sink)
            sink.on_status(status("running", published=5))
            deliver(sink, hop(0))
            heard.wait_for("/update")
        last = heard.wait_for("/status", lambda each: each["state"] == "offline")
    assert last["published"] == 5
    assert heard.messages("/feedback")[-1]["reward"] is False


def test_no_hop_of_many_channels_is_lost(rig):
    channels = [f"ch{row}" for row in range(384)]
    with rig.open() as (sink, heard):
        connect(sink, channels)
        for seq in range(3):
            deliver(sink, hop(seq, channels))
            heard.wait_for("ch383/update", lambda update, seq=seq: update["seq"] == seq)
        assert len(heard.messages("/update")) == len(heard.messages("/target/t")) == 3 * 384


def test_commands_are_taken_but_not_retained_or_malformed_ones(rig, caplog):
    control = "streampac/s/control"
    with rig.open(mqtt_control=True) as (_, operator):
        operator.publish(control, {"action": "pause"}, retain=True)
        for malformed in (b"\xff", b"pause", {"action": "explode"}, b" " * 20_000):
            operator.publish(control, malformed)
        operator.publish(control, {"action": "note", "text": "hello"})
        wait_until(lambda: rig.commands, "the command")
    assert rig.commands == [Command(action="note", text="hello")]
    assert caplog.text.count("Ignored a retained command") == 1
    assert caplog.text.count("Ignored a malformed command") == 4


def test_commands_are_off_by_default(rig):
    with rig.open() as (sink, operator):
        operator.publish("streampac/s/control", {"action": "pause"})
        operator.wait_for("/control")
        settle(sink, operator)
    assert not rig.commands


def test_the_feedback_channel_goes_first_and_coupled_evidence_is_withdrawn(rig):
    targets = {"t": replace(GATHERED, verdict="none")}
    with rig.open() as (sink, heard):
        connect(sink, ["b", "a"])
        deliver(sink, hop(3, ["a", "b"], usable=0.75, targets=targets))
        sink.on_status(status("stalled"))
        settle(sink, heard)
    assert next(each.topic for each in heard.received if "/target/" in each.topic).endswith(
        "b/target/t"
    )
    sent, taken_back = heard.messages("a/target/t")
    assert (sent["usable"], sent["waveform"], sent["evidence"]["mi"]) == (0.75, 0.31, 0.24)
    assert (taken_back["evidence"]["verdict"], taken_back["evidence"]["mi"]) == ("invalid", None)


def test_a_subscriber_that_comes_after_some_hops_gets_the_next_one(rig):
    with rig.sink() as sink:
        connect(sink)
        deliver(sink, hop(0))
        with Subscriber(rig.port) as heard:
            deliver(sink, hop(1))
            for topic in ("b/target/t", "b/update"):
                heard.wait_for(topic, lambda each: each["seq"] == 1)
