"""Whole commands: how soon they start, and how `analyze` grows with the file."""

import contextlib
import socket
import sys
import threading
import time
from pathlib import Path

import numpy as np
import psutil

from benchmarks import data
from benchmarks.pages import table
from benchmarks.processes import command, free_port, scratch, subscriber
from benchmarks.soak import wait_until
from streampac.simulate import simulate


def measure() -> dict[str, str]:
    with scratch() as folder:
        help_s = np.median([_finish("--help")[0] for _ in range(9)])
        _first_update_s()
        rows = [
            ("`streampac --help`", f"{help_s:.2f} s"),
            ("`streampac demo`, to its first update, kernels cached", f"{_first_update_s():.1f} s"),
            *(_analyze(folder, minutes) for minutes in (2, 20)),
            *(_summarize_sleep(folder, hours) for hours in (1, 8)),
        ]
    return {"commands": table(["Measure", "Result"], rows)}


def _analyze(folder: Path, minutes: int) -> tuple[str, str]:
    minute = simulate("one-band", duration_s=60, n_channels=8).samples
    np.save(folder / "signal.npy", np.tile(minute, minutes))
    seconds, peak_mb = _finish("analyze", folder / "signal.npy", "--fs", 1000)
    return f"`analyze`: {minutes} min of 8 channels at 1 kHz", f"{seconds:.1f} s, {peak_mb:.0f} MB"


def _summarize_sleep(folder: Path, hours: int) -> tuple[str, str]:
    """Each channel repeats the sleep recording, with its artefacts, from a place of its own."""
    night, path = data.person("sleep"), folder / "sleep.npy"
    fs_hz, n_channels = int(night["fs"]), 32
    rows = np.lib.format.open_memmap(path, "w+", np.float32, (n_channels, hours * 3600 * fs_hz))
    for index, row in enumerate(rows):
        row[:] = np.resize(np.roll(night["data"], index * 37 * fs_hz), row.size)
    rows.flush()
    options = "--summary", folder / f"{hours}h.csv", "--no-map", "--preset", "sleep"
    seconds, peak_mb = _finish("analyze", path, "--fs", fs_hz, *options)
    return (
        f"`analyze --summary --no-map --preset sleep`: {hours} h of 32 channels at {fs_hz} Hz",
        f"{seconds:.0f} s, {peak_mb:.0f} MB",
    )


def _finish(*arguments: object) -> tuple[float, float]:
    """A command's time in seconds, and its peak memory in MB."""
    began_s, peak_mb = time.perf_counter(), 0.0
    with command(*arguments) as process:
        while process.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                peak_mb = max(peak_mb, process.memory_info().rss / 1e6)
            time.sleep(0.01)
    if process.returncode:
        sys.exit(f"streampac {arguments[0]} failed with status {process.returncode}.")
    return time.perf_counter() - began_s, peak_mb


def _first_update_s() -> float:
    port, heard, began_s = free_port(), threading.Event(), time.perf_counter()

    def listening() -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with command("demo", "--mqtt-port", port, "--dashboard", 0, "--duration", 240):
        wait_until(listening, "the broker")
        with subscriber(port, ["streampac/+/+/update"], lambda *_: heard.set()):
            wait_until(heard.is_set, "the demo's first update")
            return time.perf_counter() - began_s
