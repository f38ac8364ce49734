"""A sped-up hour of dropped packets, pulses, blinks and restarts, against a real monitor.

    python -m benchmarks.soak [--minutes 60] [--channels 32] [--speed 10]

It exits with status 1 if a hop goes uncounted, a fault is taken for signal, publishing does not
resume, or memory grows. It needs mosquitto, and keeps all traffic on this machine.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.processes import command, free_port, scratch, subscriber
from streampac import liblsl

FS_HZ = 1000
WINDOW = 5000
HOP = 250
PACKET = 50
EDGE = 250
"""These four are in samples."""
FAULT_EVERY_S = 4
LOSSES = (1, 12, 100, 900)
ARTEFACTS = (np.full(2, 60.0), 25 * np.hanning(350))
"""A pulse and a blink. Where one is over half its height, it must be left out."""
SESSION_S = 600
"""The source and the broker each restart this often, and at least once."""
MOST_GROWTH_MB = 25
MOST_MB_AT_64_CHANNELS = 600


@dataclass
class Findings:
    """What was sent, and what came back. Samples are numbered from 0, lost ones included."""

    expected_hops: int = 0
    restarts: list[int] = field(default_factory=list)
    """The first sample after each."""
    faults: list[tuple[int, int]] = field(default_factory=list)
    """The start and stop of each loss and artefact."""
    usable: dict[int, float] = field(default_factory=dict)
    """By last sample, the usable share of each valid update that was heard over MQTT."""
    n_coupled: int = 0
    origin_s: float = 0.0
    is_valid: dict[int, bool] = field(default_factory=dict)
    """By last sample, each hop on the monitor's LSL outlet, which no broker restart affects."""
    status: dict[str, Any] = field(default_factory=dict)
    seqs: list[int] = field(default_factory=list)
    """As heard over MQTT."""
    heard_at_restarts: list[int] = field(default_factory=list)
    memory_mb: list[float] = field(default_factory=list)
    exit_status: int | None = None

    def hear(self, topic: str, payload: bytes) -> None:
        message = json.loads(payload)
        if topic.endswith("/status"):
            self.status = message
        elif message["quality"] != "stale":
            self.seqs.append(message["seq"])
            if message["quality"] == "ok":
                self.usable[round((message["t"] - self.origin_s) * FS_HZ)] = message.get(
                    "usable", 1
                )
                self.n_coupled += message["targets"]["theta_gamma"]["verdict"] == "coupled"

    def took_fault_for_signal(self, end: int) -> bool:
        """At either edge of the window, too little of an artefact may show to tell."""
        first = end + 1 - WINDOW
        spoilt = sum(
            max(0, min(stop, end + 1) - max(start, first))
            for start, stop in self.faults
            if stop < end - EDGE and start > first + EDGE
        )
        return self.usable[end] > 1 - spoilt / WINDOW + 1e-9

    @property
    def growth_mb(self) -> float:
        """From the second quarter of the run to the last."""
        quarters = np.array_split(self.memory_mb, 4)
        return float(np.median(quarters[3]) - np.median(quarters[1]))

    def violations(self, n_channels: int) -> Iterator[str]:
        yield from self._of_hops()
        yield from self._of_service(n_channels)

    def _of_hops(self) -> Iterator[str]:
        published, invalid, skipped = (self.status[k] for k in ("published", "invalid", "skipped"))
        valid = np.array([end for end, is_valid in self.is_valid.items() if is_valid])
        if published + invalid + skipped != self.expected_hops:
            yield f"the counters do not add up to the {self.expected_hops} hops that were sent"
        if (valid.size, len(self.is_valid) - valid.size) != (published, invalid):
            yield f"{valid.size} of {len(self.is_valid)} hops came out valid, unlike the counters"
        if spanned := [g for g in self.restarts if np.any((valid >= g) & (valid < g + WINDOW - 1))]:
            yield f"valid updates span the restarts before samples {spanned}"
        if taken := list(filter(self.took_fault_for_signal, self.usable)):
            yield f"a fault was taken for signal in the windows that end at samples {taken}"
        if self.n_coupled < 0.95 * len(self.usable) or published < 2 * invalid:
            yield "the faults cost more than their own stretches"
        if published < self.expected_hops / 20:
            yield "too few hops were analysed to judge by: lower --speed"

    def _of_service(self, n_channels: int) -> Iterator[str]:
        if self.seqs != sorted(set(self.seqs)):
            yield "MQTT repeated a hop, or sent an old one"
        if np.any(np.diff([0, *self.heard_at_restarts, len(self.seqs)]) == 0):
            yield "publishing did not resume after a broker restart"
        if self.growth_mb > MOST_GROWTH_MB:
            yield f"memory grew by more than {MOST_GROWTH_MB} MB"
        if n_channels <= 64 and max(self.memory_mb) > MOST_MB_AT_64_CHANNELS:
            yield f"memory passed {MOST_MB_AT_64_CHANNELS} MB"
        if self.exit_status != 0:
            yield f"the monitor exited with status {self.exit_status}"


class Broker:
    """A mosquitto that keeps its port when it is restarted."""

    def __init__(self, folder: Path) -> None:
        program = shutil.which("mosquitto", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
        self.port = free_port()
        config = folder / "mosquitto.conf"
        config.write_text(f"listener {self.port} 127.0.0.1\nallow_anonymous true\nlog_dest none\n")
        self._command = [program or sys.exit("The soak needs mosquitto."), "-c", str(config)]
        self._process = subprocess.Popen(self._command)

    def restart(self) -> None:
        self.close()
        self._process = subprocess.Popen(self._command)

    def close(self) -> None:
        self._process.kill()
        self._process.wait()


class Soak:
    """Plays the amplifier, and reads the monitor's LSL outlet."""

    def __init__(self, n_channels: int, speed: float) -> None:
        self.name = f"soak-{uuid.uuid4().hex[:8]}"
        self.findings = Findings()
        self._pylsl = liblsl.load()
        self._speed = speed
        self._rng = np.random.default_rng(0)
        t = np.arange(20 * FS_HZ)[:, np.newaxis] / FS_HZ
        theta = np.cos(2 * np.pi * 7 * t)
        signal = theta + 0.3 * (1 - 0.5 * theta) * np.cos(2 * np.pi * 73.5 * t)
        self._samples = signal + 0.3 * self._rng.standard_normal((t.size, n_channels))
        # Ahead of the clock for good, so that no withdrawal gets a timestamp of its own.
        self._origin_s = self._pylsl.local_clock() + 3600
        self.findings.origin_s = self._origin_s
        self._next = 0
        self._added = np.zeros(0)
        self._results: Any = None

    def session(self, duration_s: float, broker: Broker, monitor: psutil.Process) -> None:
        """One life of the source. The broker restarts a quarter of the way through."""
        outlet = self._connect()
        self.findings.restarts.append(self._next)
        n_packets = round(duration_s * FS_HZ / PACKET)
        began_s = time.monotonic()
        for packet in range(1, n_packets + 1):
            time.sleep(max(0, began_s + packet * PACKET / FS_HZ / self._speed - time.monotonic()))
            index = np.arange(self._next, self._next + PACKET)
            stamps_s = (self._origin_s + index / FS_HZ).tolist()
            samples = self._samples.take(index, 0, mode="wrap")
            added, self._added = self._added[:PACKET], self._added[PACKET:]
            samples[: added.size] += added[:, None]
            outlet.push_chunk(samples, stamps_s)
            self._next += PACKET
            if packet % (FAULT_EVERY_S * FS_HZ // PACKET) == 0:
                self._spoil()
            if packet == n_packets // 4:
                broker.restart()
                self.findings.heard_at_restarts.append(len(self.findings.seqs))
            if packet % (FS_HZ // PACKET) == 0:
                self.read_results()
                self.findings.memory_mb.append(monitor.memory_info().rss / 1e6)
        self.findings.expected_hops += (n_packets * PACKET - WINDOW) // HOP + 1
        wait_until(lambda: self.findings.status.get("state") == "stalled", "the stall")
        self.read_results()

    def _spoil(self) -> None:
        """Each kind of fault in turn."""
        kind, start = len(self.findings.faults) % (len(LOSSES) + len(ARTEFACTS)), self._next
        if kind < len(LOSSES):
            self._next += LOSSES[kind]
            self.findings.faults.append((start, self._next))
        else:
            self._added = ARTEFACTS[kind - len(LOSSES)]
            high = start + np.flatnonzero(self._added > self._added.max() / 2)
            self.findings.faults.append((int(high[0]), int(high[-1]) + 1))

    def read_results(self) -> None:
        values, stamps_s = self._results.pull_chunk(0.0, 4096, as_numpy=True)
        for row, stamp_s in zip(values, stamps_s, strict=True):
            # A withdrawal has no values, and is stamped with the last hop's time.
            end = round((stamp_s - self._origin_s) * FS_HZ)
            self.findings.is_valid.setdefault(end, bool(np.isfinite(row[0::4]).any()))

    def _connect(self) -> Any:
        pylsl = self._pylsl
        n_channels = self._samples.shape[1]
        info = pylsl.StreamInfo(self.name, "EEG", n_channels, FS_HZ, "float32", self.name)
        info.desc().append_child("replay").append_child_value("speed", str(self._speed))
        outlet = pylsl.StreamOutlet(info)
        wait_until(outlet.have_consumers, "the monitor to connect")
        if not self._results:
            (found,) = pylsl.resolve_byprop("name", f"{self.name}-pac", timeout=30)
            self._results = pylsl.StreamInlet(found)
            self._results.open_stream(30)
        return outlet


def wait_until(condition: Callable[[], object], what: str, timeout_s: float = 240) -> None:
    deadline = time.monotonic() + timeout_s
    while not condition():
        if time.monotonic() > deadline:
            sys.exit(f"Violation: waited {timeout_s:g} s for {what}.")
        time.sleep(0.02)


def run(minutes: float, n_channels: int, speed: float) -> Findings:
    with scratch() as folder, closing(Broker(folder)) as broker:
        soak = Soak(n_channels, speed)
        findings = soak.findings
        flags = f"--stream {soak.name} --mqtt mqtt://127.0.0.1:{broker.port} --dashboard 0"
        # It stops by itself even if this process is killed.
        flags += f" --lsl-out --duration {minutes * 60 / speed + minutes * 5 + 600}"
        topics = ["streampac/+/status", "streampac/+/ch1/update"]
        with (
            subscriber(broker.port, topics, findings.hear),
            command("monitor", *flags.split()) as monitor,
        ):
            n_sessions = max(2, round(minutes * 60 / SESSION_S))
            for _ in range(n_sessions):
                soak.session(minutes * 60 / n_sessions, broker, monitor)
            monitor.terminate()
            findings.exit_status = monitor.wait(60)
            wait_until(lambda: findings.status["state"] == "offline", "`offline`", 30)
    return findings


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--minutes", type=float, default=60, help="of signal (default: 60)")
    parser.add_argument("--channels", type=int, default=32, help="at 1 kHz (default: 32)")
    parser.add_argument("--speed", type=float, default=10, help="times real time (default: 10)")
    options = parser.parse_args()
    if not (1.5 <= options.minutes <= 1440 and 1 <= options.channels <= 512 and options.speed > 1):
        parser.error("give 1.5 to 1440 minutes, 1 to 512 channels and a speed above 1")
    findings = run(options.minutes, options.channels, options.speed)
    counters = ", ".join(f"{findings.status[k]} {k}" for k in ("published", "invalid", "skipped"))
    print(f"{findings.expected_hops} hops sent: {counters}")
    print(f"{len(findings.faults)} faults, {len(findings.heard_at_restarts)} broker restarts")
    print(f"Memory: peak {max(findings.memory_mb):.0f} MB, growth {findings.growth_mb:+.1f} MB")
    violations = list(findings.violations(options.channels))
    for violation in violations:
        print(f"Violation: {violation}.")
    sys.exit(1 if violations else 0)


if __name__ == "__main__":
    main()
