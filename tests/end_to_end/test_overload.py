"""What gives way when the analysis or an output is too slow, or fails."""

import time

from streampac.coupling.live_map import LiveMap
from streampac.pipeline.listener import Listener
from streampac.pipeline.pipeline import Pipeline
from tests.support.lab import Amplifier, hosted


def slow_down(monkeypatch, owner, method, by_s):
    original = getattr(owner, method)

    def slowly(*arguments, **options):
        time.sleep(by_s)
        return original(*arguments, **options)

    monkeypatch.setattr(owner, method, slowly)


def test_slow_maps_take_turns_while_targets_keep_their_rate(broker, name, monkeypatch):
    slow_down(monkeypatch, LiveMap, "tested", 0.08)
    monkeypatch.setattr("streampac.service.analysis._LONGEST_WAIT_S", 2)
    monkeypatch.setattr("os.cpu_count", lambda: 2)
    channels = [f"ch{number}" for number in range(1, 9)]
    amplifier = Amplifier(name, len(channels), labels=channels, types=["EEG"] * len(channels))
    with hosted(broker, name) as heard:

        def each_had_two_maps():
            maps = [[u for u in heard.updates(each) if u.get("mapped", True)] for each in channels]
            return min(map(len, maps)) >= 2 and heard.status()["overloaded"] and heard.status()

        status = amplifier.send_until(each_had_two_maps, "maps on every channel")
        order = [
            message.topic.split("/")[3]
            for message in heard.subscriber.received[:]
            if "/ch" in message.topic
        ]
    assert status["skipped"] == 0
    assert status["maps_skipped"] > 0
    assert "Targets keep their rate" in status["detail"]
    assert order[:16] == ["target"] * 8 + ["update"] * 8


def test_slow_targets_jump_to_the_newest_window_and_every_hop_is_counted(broker, name, monkeypatch):
    slow_down(monkeypatch, Pipeline, "assess", 0.4)
    amplifier = Amplifier(name)
    with hosted(broker, name, hop=0.05) as heard:
        amplifier.send_until(lambda: heard.updates()[9:], "ten updates")
        assert heard.status()["overloaded"]
        assert "hops are being skipped" in heard.status()["detail"]
        status = heard.wait_for_state("stalled")
        updates = heard.updates()
    assert status["published"] + status["invalid"] == len(updates)
    assert status["skipped"] == updates[-1]["seq"] + 1 - len(updates) > 40


def test_one_failing_output_leaves_the_others_running(broker, name, caplog):
    class Faulty(Listener):
        def on_targets(self, updates):
            raise RuntimeError("a bug")

    amplifier = Amplifier(name)
    with hosted(broker, name, outputs=[Faulty()]) as heard:
        amplifier.send_until(lambda: heard.on("ch1/target/t")[3:], "targets")
        assert heard.status()["outputs"] == {"mqtt": "connected", "faulty": "failing"}
    assert caplog.text.count("The output faulty failed") == 1
