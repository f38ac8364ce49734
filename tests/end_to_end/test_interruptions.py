"""A replay that loses packets and blinks, into a monitor, each in a process of its own."""

import numpy as np
import pytest

from tests.support.lab import TARGET, Heard, Launched
from tests.support.signals import coupled_signal

FS_HZ = 250
DURATION_S = 30


def write_interrupted(file):
    """12 ms are lost every 3 s, and there are 15 blinks a minute."""
    signal = coupled_signal(1, FS_HZ, DURATION_S)[0]
    times_s = np.arange(signal.size) / FS_HZ
    signal += 15 * np.exp(-0.5 * ((times_s % 4 - 2.3) / 0.06) ** 2)
    arrived = (np.arange(signal.size) + 100) % (3 * FS_HZ) >= 3
    table = np.column_stack([times_s, signal])[arrived]
    np.savetxt(file, table, "%.6f", ",", header="time,ch1", comments="")


@pytest.mark.slow
def test_targets_stay_valid_and_coupled(tmp_path, broker, name):
    write_interrupted(file := tmp_path / "interrupted.csv")
    flags = f"--stream {name} --target t={TARGET} --no-map --mqtt {broker.url} --dashboard off"
    with (
        broker.subscribe() as subscriber,
        Launched(tmp_path, "monitor", *flags.split()),
        Launched(tmp_path, "replay", file, "--name", name, "--speed", 8, "--wait") as replay,
    ):
        heard = Heard(subscriber, name)
        assert replay.process.wait(240) == 0
        heard.wait_for_state("stalled")
    targets = [each for each in heard.on("ch1/target/t") if each["quality"] != "stale"]
    valid = [each for each in targets if each["quality"] == "ok"]
    assert len(targets) > 30
    assert 0.7 < len(valid) / len(targets) < 1, "only a blink under way makes a window invalid"
    for target in valid:
        assert 0.6 <= target["usable"] < 1
        assert target["verdict"] == target["evidence"]["verdict"] == "coupled"
        assert abs(target["phase_deg"]) > 160
    assert heard.on("ch1/target/t")[-1]["evidence"]["verdict"] == "invalid"
