"""A monitor process that stimulates: a rig answers, and there is a pause, a freeze and a stall."""

import json
import os
import signal

import numpy as np
import pytest

from streampac import liblsl, to_json
from streampac.stored.runs import Run
from tests.support.lab import TARGET, Amplifier, Heard, Launched, outlet
from tests.support.processes import analyze, wait_until

DELAY_S = 0.02
CONFIG = """
[blank]
markers = ["pulse"]
span = [-0.005, 0.015]
[trigger]
target = "t"
phase = 180
delay = {delay}
lead = 0.04
min_interval = 0.3
serial = "{port}"
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs signals and a pseudo-terminal")
def test_triggers_go_out_when_they_may_and_the_run_gives_them_again(tmp_path, broker, name):
    far, near = os.openpty()
    (config := tmp_path / "c.toml").write_text(CONFIG.format(delay=DELAY_S, port=os.ttyname(near)))
    flags = f"--stream {name} --window 2 --target t={TARGET} --no-map --markers {name}-rig"
    flags += f" --mqtt {broker.url} --mqtt-control --dashboard off"
    files = "--config", config, "--record", tmp_path / "run"
    amplifier, rig = Amplifier(name, 1, burst=1), outlet(f"{name}-rig", 1, 0, "string")
    clock, answered = liblsl.load().local_clock, []

    with (
        broker.subscribe() as subscriber,
        Launched(tmp_path, "monitor", *flags.split(), *files) as monitor,
    ):
        heard = Heard(subscriber, name)

        def stimulate(count):
            """The rig takes 30 ms, and its reports come later than the samples they spoil."""
            wanted = len(heard.on("trigger")) + count
            amplifier.send_until(lambda: len(heard.on("trigger")) >= wanted, "triggers", 120)
            for trigger in heard.on("trigger")[len(answered) :]:
                answered.append(trigger)
                rig.push_sample(["pulse"], trigger["t"] - DELAY_S + 0.03)

        def command(action):
            subscriber.publish(f"streampac/{name}/control", {"action": action})
            amplifier.send_until(
                lambda: action in [event["kind"] for event in heard.on("event")], action
            )
            return clock()

        stimulate(4)
        paused_s = command("pause")
        amplifier.send_for(0.7)
        amplifier.send_until(lambda: heard.status()["triggers"].get("paused"), "the status")
        silences = [(paused_s, clock())]
        command("resume")
        stimulate(1)

        monitor.process.send_signal(signal.SIGSTOP)
        frozen_s = clock()
        amplifier.send_for(0.6)
        silences.append((frozen_s + 0.02, clock() - 0.01))
        monitor.process.send_signal(signal.SIGCONT)
        stimulate(1)

        stalled_s = clock()
        heard.wait_for_state("stalled")
        silences.append((stalled_s + 0.1, clock()))
        stimulate(1)
        wait_until(lambda: heard.status()["state"] == "stalled", "the second stall")
        assert monitor.stop() == 0
        counts = heard.wait_for_state("offline")["triggers"]

    run = Run(tmp_path / "run")
    steps = [each for each in run.triggers() if each.state == "sent"]
    sent = [{"t": each.t, "phase_deg": each.phase_deg, "sd_deg": each.sd_deg} for each in steps]
    # On a busy machine an output may miss one, and rightly so.
    unix_offset_s = run.segments[0].unix_offset_s
    for trigger in map(dict, heard.on("trigger")):
        assert trigger.pop("unix_t") - unix_offset_s == pytest.approx(trigger["t"], abs=0.05)
        assert trigger in sent
    states = [each.state for each in run.triggers()]
    assert counts["sent"] == len(sent)
    assert counts["dropped"] == states.count("dropped") == states.count("decided") - len(sent)
    assert 24 < counts["delay_ms"] < 30.1
    assert "The rig's delay is" in monitor.output
    due_s = np.array([each["t"] for each in sent]) - DELAY_S
    assert not [each for each in due_s for begin_s, end_s in silences if begin_s < each < end_s]
    pulses = os.read(far, 1000)
    os.close(far)
    os.close(near)
    assert pulses == b"\0" + b"\1\0" * (len(pulses) // 2)
    assert 0 < pulses.count(1) <= len(sent)

    recorded = [json.loads(to_json(update)) for update in run.updates()]
    listed = [trigger for update in recorded for trigger in update.get("triggers", ())]
    assert listed[:4] == sent[:4]
    landed = [each["landed_deg"] for update in recorded for each in update.get("landings", ())]
    assert abs(np.angle(-np.exp(1j * np.radians(landed)).mean(), deg=True)) < 20
    assert analyze(tmp_path / "run") == recorded
