"""The neurofeedback page's examples, taken from the page itself."""

import re
import subprocess
import sys
from pathlib import Path

from streampac.settings.load import load_settings
from tests.support.lab import Amplifier, hosted, unique_name
from tests.support.mosquitto import Mosquitto
from tests.support.processes import wait_until
from tests.support.signals import theta_gamma

PAGE = (Path(__file__).parents[2] / "docs/neurofeedback.md").read_text("utf-8")


def example(language):
    return "\n".join(re.findall(f"```{language}\n(.*?)```", PAGE, re.DOTALL))


def test_the_settings_load(tmp_path):
    (tmp_path / "p01.toml").write_text(example("toml"))
    feedback = load_settings(tmp_path / "p01.toml", {}).feedback
    assert (feedback.reward_rate, list(feedback.inhibit)) == (0.4, ["drowsy", "beta"])


def test_the_subscriber_follows_a_live_reward_until_the_source_stalls(tmp_path):
    name, log = unique_name(), tmp_path / "printed.txt"
    amplifier = Amplifier(name, 1)
    amplifier.samples = theta_gamma(60, mi=lambda t: 0.45 * (t > 6), snr=10)[None]
    with Mosquitto(tmp_path) as broker, log.open("w") as printed:
        code = example("python").replace("1883", str(broker.port)).replace("/EEG/", f"/{name}/")
        subscriber = subprocess.Popen([sys.executable, "-c", code], stdout=printed)
        try:
            with hosted(broker, name, feedback={"target": "t", "baseline": 3}, map=False):
                amplifier.send_until(lambda: log.read_text().endswith("on\n"), "a reward")
                wait_until(lambda: log.read_text().endswith("off\n"), "its withdrawal")
        finally:
            subscriber.kill()
            subscriber.wait()
            amplifier.close()
    assert log.read_text().startswith("reward on\nreward off\n")
