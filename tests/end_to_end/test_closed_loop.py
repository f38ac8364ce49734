"""A whole experiment over real LSL, mosquitto and UDP: reward, stall, kill -9, reanalysis, sham."""

import json
import socket

import numpy as np
import pytest
from pythonosc.osc_message import OscMessage

from streampac import liblsl, to_json
from streampac.stored.runs import Run
from tests.support.lab import TARGET, Heard, Launched
from tests.support.processes import analyze, wait_until
from tests.support.signals import coupled_signal

FS_HZ = 250
REST_S = 70
SPEED = 10


class Rig:
    """A replayed participant who rests and then trains, and everything that listens."""

    def __init__(self, folder, broker, name, udp):
        self.folder, self.broker, self.name, self.udp = folder, broker, name, udp
        self._osc = []

    def participant(self, mi):
        samples = coupled_signal(1, FS_HZ, REST_S + 30, lambda t: mi * (t > REST_S), seed=1)
        samples += np.random.default_rng(2).normal(0, 0.3, samples.shape)
        np.save(file := self.folder / f"mi-{mi}.npy", samples)
        flags = ["--name", self.name, "--fs", FS_HZ, "--speed", SPEED, "--wait"]
        return Launched(self.folder, "replay", file, *flags)

    def monitor(self, run, **feedback):
        lines = [f"{key} = {json.dumps(str(value))}" for key, value in feedback.items()]
        (config := self.folder / f"{run}.toml").write_text("\n".join(["[feedback]", *lines]))
        flags = f"--stream {self.name} --target t={TARGET} --feedback t --baseline 40 --lsl-out"
        flags += f" --mqtt {self.broker.url} --mqtt-control --dashboard off"
        flags += " --slow 6,7,8 --fast 70,73,76"
        flags += f" --osc 127.0.0.1:{self.udp.getsockname()[1]}"
        files = ["--config", config, "--record", self.folder / run]
        return Launched(self.folder, "monitor", *flags.split(), *files)

    def osc_rewards(self):
        """Call this often: a UDP socket holds little."""
        while True:
            try:
                message = OscMessage(self.udp.recv(4096))
            except BlockingIOError:
                return self._osc
            if message.address.endswith("/feedback"):
                self._osc.append(message.params[0])

    def wait_for_stall(self, heard):
        def stalled():
            self.osc_rewards()
            return "running" in heard.states() and heard.status()["state"] == "stalled"

        wait_until(stalled, "the replay to end", 240)


@pytest.fixture
def rig(tmp_path, broker, name):
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", 0))
        udp.setblocking(False)
        yield Rig(tmp_path, broker, name, udp)


def reward_markers(name):
    pylsl = liblsl.load()
    inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", f"{name}-reward", timeout=240)[0])
    inlet.open_stream(60)
    markers = []

    def so_far():
        markers.extend(text for (text,) in inlet.pull_chunk()[0])
        return markers

    return so_far


def reward_share(updates, from_s, to_s, key="feedback"):
    """Over the windows that end between these times in the file."""
    return np.mean([u[key]["reward"] for u in updates if from_s <= 5 + u["seq"] / 4 < to_s])


def test_a_true_run_and_then_its_sham(rig, broker, name, tmp_path):
    with (
        broker.subscribe() as subscriber,
        rig.participant(mi=0.45),
        rig.monitor("true", save_baseline=tmp_path / "baseline.json") as monitor,
    ):
        heard, markers = Heard(subscriber, name), reward_markers(name)
        heard.wait_for_state("running")
        subscriber.publish(f"streampac/{name}/control", {"action": "note", "text": "eyes open"})
        rig.wait_for_stall(heard)

        live = heard.updates()
        assert not any(u["feedback"]["reward"] for u in live if u["feedback"]["state"] != "running")
        assert reward_share(live, 50, REST_S) <= 0.15
        assert reward_share(live, REST_S + 6, np.inf) >= 0.9
        assert live[-1]["feedback"]["reward"]
        assert not heard.on("feedback")[-1]["reward"]
        assert heard.on("ch1/target/t")[-1]["verdict"] == "invalid"
        wait_until(lambda: 1 in rig.osc_rewards() and not rig.osc_rewards()[-1], "OSC's withdrawal")
        wait_until(
            lambda: "reward_on" in markers() and markers()[-1] == "reward_off", "LSL's withdrawal"
        )

        wait_until(lambda: heard.status()["data_age_s"] > 1.5, "a second without news")
        monitor.process.kill()
        heard.wait_for_state("offline")

    run = Run(tmp_path / "true")
    recorded = [json.loads(to_json(update)) for update in run.updates()]
    assert run.segments[0].n_samples == (REST_S + 30) * FS_HZ
    assert all(update in recorded for update in live)
    assert analyze(tmp_path / "true") == recorded
    assert [event.text for event in run.events() if event.kind == "note"] == ["eyes open"]
    assert (tmp_path / "baseline.json").is_file()

    name = rig.name = f"{name}-sham"
    with (
        broker.subscribe() as subscriber,
        rig.participant(mi=0),
        rig.monitor("sham", sham=tmp_path / "true") as monitor,
    ):
        heard = Heard(subscriber, name)
        rig.wait_for_stall(heard)
        assert monitor.stop() == 0
    analysed = {update["seq"] for update in recorded}  # A busy machine skips some.
    shown = [update for update in heard.updates() if update["seq"] in analysed]
    assert reward_share(shown, REST_S + 10, np.inf) >= 0.9
    kept = [json.loads(to_json(update)) for update in Run(tmp_path / "sham").updates()]
    assert reward_share(kept, REST_S + 10, np.inf, "true_feedback") <= 0.3
    assert analyze(tmp_path / "sham") == kept
