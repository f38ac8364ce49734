"""The running service: `replay`, `monitor` with its broker, a subscriber and a browser."""

import copy
import json
import shutil
import sys
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from playwright.sync_api import Page, sync_playwright

from benchmarks.data import rat_recordings
from benchmarks.pages import table
from benchmarks.processes import command, free_port, scratch, subscriber
from benchmarks.soak import wait_until
from streampac import liblsl
from streampac.arrays import Floats
from streampac.simulate import simulate

RUN_S = 40
_DELAY_S = 0.02
TRIGGERS = f"""
[trigger]
target = "t"
phase = 180
delay = {_DELAY_S}
min_interval = 0.2
"""
_QUIET_CHROMIUM = [
    "--disable-gpu",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]


@dataclass
class Run:
    status: dict[str, Any] = field(default_factory=dict)
    latencies_ms: list[float] = field(default_factory=list)
    trigger_errors_ms: list[float] = field(default_factory=list)
    memory_mb: list[float] = field(default_factory=list)
    cores: float = 0.0
    is_page_live: bool = False
    """Whether the dashboard's page was still changing at the end."""
    exit_status: int | None = None

    def latency(self) -> str:
        median, p99 = np.percentile(self.latencies_ms, [50, 99])
        return f"median {median:.1f} ms, p99 {p99:.1f} ms, over {len(self.latencies_ms)} messages"

    def growth_mb(self) -> float:
        """From the second quarter of the run to the last."""
        _, early, _, late = (np.median(part) for part in np.array_split(self.memory_mb, 4))
        return float(late - early)

    def punctuality(self) -> str:
        median, p95 = np.percentile(np.abs(self.trigger_errors_ms), [50, 95])
        return (
            f"median {median:.2f} ms, 95% within {p95:.2f} ms, over {len(self.trigger_errors_ms)} "
            f"triggers; {self.status['triggers']['dropped']} dropped"
        )

    def load(self) -> str:
        hops = sum(self.status[kind] for kind in ("published", "invalid", "skipped"))
        return (
            f"{self.status['skipped']} of {hops} hops skipped, {self.status['maps_skipped']} maps "
            f"put off, {self.cores:.2f} cores, {max(self.memory_mb):.0f} MB"
        )


def measure() -> dict[str, str]:
    with scratch() as folder:
        watched = [monitored(folder, 8, 1000, browser=True).latency() for _ in range(3)]
        widest = monitored(folder, 384, 2500, "--no-map")
        rows = [
            ("Sample to subscriber: 8 channels at 1 kHz, dashboard open", "<br>".join(watched)),
            ("A trigger's receipt against `t - delay`: the same", _triggered(folder).punctuality()),
            ("256 channels of `lfpHG` at 1 kHz, full grid", _many_rats(folder)),
            ("384 channels at 2.5 kHz, `--no-map`", f"{widest.latency()}<br>{widest.load()}"),
            ("`streampac demo`, with no page open", _idle_demo()),
        ]
    return {"service": table(["Measure", "Result"], rows)}


def _idle_demo() -> str:
    """Its source is in the same process, and it aims triggers at one of its four channels."""
    port, heard = free_port(), threading.Event()
    outputs = "--mqtt-port", port, "--dashboard", free_port()
    with command("demo", *outputs, "--duration", RUN_S + 300) as demo:
        with subscriber(port, ["streampac/+/+/update"], lambda *_: heard.set()):
            wait_until(heard.is_set, "the demo's first update")
        demo.cpu_percent()
        time.sleep(RUN_S)
        return f"{demo.cpu_percent() / 100:.2f} cores"


def _triggered(folder: Path) -> Run:
    (config := folder / "triggers.toml").write_text(TRIGGERS)
    return monitored(folder, 8, 1000, "--config", str(config), browser=True)


def _many_rats(folder: Path, n_channels: int = 256) -> str:
    """Each channel starts at another place in the recording."""
    lfp = rat_recordings()[0]
    n = (RUN_S + 30) * lfp.fs_hz
    starts = np.linspace(0, lfp.samples.size - n, n_channels).astype(int)
    samples = np.array([lfp.samples[start : start + n] for start in starts])
    run = monitored(folder, n_channels, lfp.fs_hz, samples=samples, target=lfp.target)
    hops = sum(run.status[kind] for kind in ("published", "skipped"))
    n_maps = run.status["published"] * n_channels - run.status["maps_skipped"]
    return f"{n_maps / (hops * n_channels):.0%} of maps; {run.load()}"


def monitored(
    folder: Path,
    n_channels: int,
    fs_hz: int,
    *flags: str,
    browser: bool = False,
    run_s: float | None = None,
    replay_flags: Sequence[object] = (),
    samples: Floats | None = None,
    target: str = "6-7x55-60",
) -> Run:
    """By default every channel is coupled, which is the most work."""
    run_s = run_s or RUN_S
    if samples is None:
        samples = simulate("one-band", duration_s=RUN_S + 30, fs_hz=fs_hz, n_channels=8).samples
    copies = (n_channels // len(samples), 1)
    np.save(folder / "signal.npy", np.tile(samples.astype(np.float32), copies).T.copy())
    name, broker, dashboard = uuid.uuid4().hex, free_port(), free_port()
    run, clock = Run(), liblsl.load().local_clock

    def hear(topic: str, payload: bytes) -> None:
        now_s = clock()
        if topic.endswith("/status"):
            run.status = json.loads(payload)
        elif topic.endswith("/trigger"):
            run.trigger_errors_ms.append(1000 * (now_s - json.loads(payload)["t"] + _DELAY_S))
        else:
            run.latencies_ms.append(1000 * (now_s - json.loads(payload)["t"]))

    with ExitStack() as stack:
        limit = "--duration", run_s + 300
        outputs = "--mqtt-port", broker, "--dashboard", dashboard, "--target", f"t={target}"
        monitor = stack.enter_context(
            command("monitor", "--stream", name, *outputs, *flags, *limit)
        )
        stack.enter_context(
            subscriber(
                broker, [f"streampac/+/{end}" for end in ("status", "trigger", "+/target/#")], hear
            )
        )
        wait_until(lambda: run.status, "the monitor")
        page = stack.enter_context(_open_page(dashboard)) if browser else None
        pace = "--fs", fs_hz, *replay_flags, "--loop", "--wait"
        stack.enter_context(command("replay", folder / "signal.npy", "--name", name, *pace, *limit))
        wait_until(lambda: run.latencies_ms, "the first update")
        monitor.cpu_percent()
        for _ in range(round(run_s)):
            time.sleep(1)
            run.memory_mb.append(monitor.memory_info().rss / 1e6)
        run.cores = monitor.cpu_percent() / 100
        measured = copy.deepcopy(run)
        if page:
            before = page.screenshot()
            page.wait_for_timeout(1000)
            measured.is_page_live = page.screenshot() != before
        monitor.terminate()
        measured.exit_status = monitor.wait(60)
        return measured


@contextmanager
def _open_page(port: int) -> Iterator[Page]:
    path = shutil.which("chromium") or sys.exit("This benchmark needs chromium on PATH.")
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=path, args=_QUIET_CHROMIUM)
        page = chromium.new_page(viewport={"width": 1366, "height": 768})
        page.goto(f"http://127.0.0.1:{port}/")
        yield page
        chromium.close()
