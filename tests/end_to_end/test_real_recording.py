"""A rat's LFP, from `replay` through `monitor` to mosquitto_sub and Chromium, each a process."""

import json
import re
import subprocess

import numpy as np
import pytest
from scipy.io import loadmat

from tests.support.browser import chromium, open_tab
from tests.support.lab import Launched
from tests.support.mosquitto import find_program
from tests.support.processes import analyze

TARGET = ["--target", "t=7-9x60-100"]
HOPS = 20


def test_the_monitor_reports_what_analyze_does(shared, broker, name, tmp_path):
    file = [shared / "data/recordings/LFP_HG_HFO.mat", "--select", "lfpHG", "--fs", 1000]
    outputs = ["--mqtt", broker.url, "--dashboard", 0]
    topic = f"streampac/{name}/+/update"
    subscribe = [find_program("mosquitto_sub"), "-h", "127.0.0.1", "-p", str(broker.port)]
    subscribe += ["-t", topic, "-C", str(HOPS), "-W", "240"]
    with (
        (tmp_path / "heard").open("w") as heard,
        subprocess.Popen(subscribe, stdout=heard) as subscriber,
        Launched(tmp_path, "replay", *file, "--name", name, "--wait"),
        Launched(tmp_path, "monitor", "--stream", name, *TARGET, *outputs) as monitor,
        chromium() as browser,
    ):
        tab = open_tab(browser, monitor.wait_for("Dashboard: "))
        assert subscriber.wait() == 0
        tab.page.get_by_text("running").first.wait_for()
        tab.page.locator("#verdict").get_by_text("Coupled", exact=True).wait_for()
        tab.page.get_by_text(re.compile(r"^\W?1[67]\d°$")).first.wait_for()
        tab.page.screenshot(path=tmp_path / "dashboard.png")
        assert tab.problems == []
        assert monitor.stop() == 0

    live = [json.loads(line) for line in (tmp_path / "heard").read_text().splitlines()]
    assert np.median(np.diff([update["t"] for update in live])) == pytest.approx(0.25, abs=0.01)
    targets = [update["targets"]["t"] for update in live]
    assert np.mean([target["verdict"] == "coupled" for target in targets]) >= 0.9
    phases = np.exp(1j * np.radians([t["phase_deg"] for t in targets if t["mi"] is not None]))
    assert abs(np.angle(phases.mean() / np.exp(1j * np.radians(178)), deg=True)) < 15

    lfp = loadmat(file[0])["lfpHG"].ravel()
    np.save(heard_part := tmp_path / "lfp.npy", lfp[: 5000 + 250 * live[-1]["seq"]])
    stored = analyze(heard_part, "--fs", 1000, *TARGET)
    start_s = live[0]["t"] - stored[live[0]["seq"]]["t"]
    for update in live:
        same = stored[update["seq"]]
        assert update["t"] - start_s == pytest.approx(same["t"], abs=0.02)
        assert update["targets"] == same["targets"]
        assert update["pairs"] == (same["pairs"] if update.get("mapped", True) else [])
    assert any(update["pairs"] for update in live)
