"""Where a monitor's stimuli truly land, behind amplifiers as they really are.

    python -m benchmarks.rig [--seed N] [CASE ...]

A simulated amplifier sends a rhythm whose phase is known at every moment. A stimulus happens when
the trigger reaches an MQTT subscriber, plus the rig's delay. The monitor's own `landed_deg` is not
believed. A case takes 45 s, and needs a quiet machine. A run of all cases rewrites the table of
docs/validation.md.
"""

import argparse
import json
import os
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.checks import Check
from benchmarks.pages import fill, table
from benchmarks.processes import command, free_port, scratch, subscriber
from streampac import liblsl
from streampac.arrays import Floats

SLOW_HZ = 6.5
SECONDS, SETTLED_S = 42, 24
"""Only what happens after `SETTLED_S` counts."""
BLANK = '[blank]\nmarkers = ["1"]\nspan = [-0.02, 0.08]\n'


@dataclass(frozen=True)
class Case:
    """How an amplifier and a rig behave, and the settings that their user would give."""

    fs: float = 1000
    chunk: int = 8
    stamps: str = "true"
    """Or `arrival` (liblsl's default), `count` (start + n / declared rate), `unix` or `ms`."""
    speed: float = 1
    """The true rate over the declared one."""
    offset_s: float = 0
    latency_s: float = 0
    """From the electrode to the sender."""
    jitter_s: float = 0
    lost_every_s: float = 0
    late_every_s: float = 0
    """One stamp is 3 ms late, and nothing is lost."""
    excursion_s: float = 0
    """For 0.3 s the stamps run this far ahead."""
    rig_s: float = 0
    """From the message to the stimulus, which shows on the channel `Trigger`."""
    cues: str = ""
    """A cue a second to blank, on that `channel` or on the first of two marker `streams`."""
    settings: str = ""
    trigger: str = ""


CASES = {
    "exact": Case(chunk=4),
    "chunks": Case(chunk=32, stamps="arrival"),
    "long-chunks": Case(chunk=100, stamps="arrival"),
    "bluetooth": Case(fs=256, chunk=12, stamps="arrival", jitter_s=0.015),
    "bluetooth-losses": Case(fs=256, chunk=12, stamps="arrival", jitter_s=0.008, lost_every_s=6),
    "late-stamps": Case(late_every_s=1),
    "ahead": Case(offset_s=0.04),
    "excursion": Case(excursion_s=0.09, trigger="lead = 0.1"),
    "fast-clock": Case(stamps="count", speed=1.001),
    "slow-clock": Case(stamps="count", speed=0.999),
    "milliseconds": Case(stamps="ms"),
    "known-latency": Case(stamps="arrival", latency_s=0.04, settings="input_latency = 0.04"),
    "echo": Case(
        stamps="arrival", latency_s=0.03, rig_s=0.02, trigger='echo = "Trigger"\ndelay = "auto"'
    ),
    "unix": Case(stamps="unix", cues="streams"),
    "cue-channel": Case(cues="channel"),
}
DESCRIPTIONS = {
    "exact": "Perfect stamps",
    "chunks": "Chunks of 32 ms, stamped on sending",
    "long-chunks": "Chunks of 100 ms",
    "bluetooth": "Bluetooth, 15 ms of jitter",
    "bluetooth-losses": "Bluetooth, a packet lost every 6 s",
    "late-stamps": "One stamp a second is 3 ms late",
    "ahead": "Stamps 40 ms ahead",
    "excursion": "Stamps ran ahead for 0.3 s, once",
    "fast-clock": "Stamps from a counter, 0.1% fast",
    "slow-clock": "The same, 0.1% slow",
    "milliseconds": "Stamps in milliseconds",
    "known-latency": "40 ms of latency, given as `input_latency`",
    "echo": "A loop of 50 ms, learnt from the echo",
}


class Rig:
    """The amplifier, and the stimulator that listens to the monitor."""

    def __init__(self, case: Case, name: str, rng: np.random.Generator) -> None:
        self.case, self.name, self.rng = case, name, rng
        self.clock = liblsl.load().local_clock
        self.start_s = np.inf
        self.stimuli: list[tuple[float, dict[str, Any]]] = []
        self.usable: list[float] = []
        self._turns = rng.uniform(0, 2 * np.pi, 2)

    def phase(self, t: Floats | float) -> Floats:
        t = t - self.start_s
        wander = np.sin(0.9 * t + self._turns[1])
        return np.asarray(2 * np.pi * SLOW_HZ * t + self._turns[0] + wander)

    def hear(self, topic: str, payload: bytes) -> None:
        now, body = self.clock(), json.loads(payload)
        if topic.endswith("/trigger"):
            self.stimuli.append((now + self.case.rig_s, body))
        elif topic.endswith("/Cz/update") and now > self.start_s + SETTLED_S:
            self.usable.append(body.get("usable", 1))

    def run(self) -> None:
        case, pylsl = self.case, liblsl.load()
        info = pylsl.StreamInfo(self.name, "EEG", 2, case.fs, "float32", self.name)
        info.set_channel_labels(["Cz", "Trigger"])
        outlet = pylsl.StreamOutlet(info)
        cues = [
            pylsl.StreamOutlet(pylsl.StreamInfo(name, "Markers", 1, 0, "string", name))
            for name in (f"{self.name}-cues", f"{self.name}-notes")
        ]
        if not outlet.wait_for_consumers(120):
            return
        self.start_s = start = self.clock()
        unix_s, length_s = time.time() - start, case.chunk / case.fs
        for first in range(0, int(SECONDS * case.fs), case.chunk):
            t = start + (first + np.arange(case.chunk)) / (case.fs * case.speed)
            due = t[-1] + case.latency_s + self.rng.exponential(case.jitter_s)
            time.sleep(max(0, due - self.clock()))
            since = first / case.fs
            if case.cues == "streams" and since % 1 < length_s:
                cues[0].push_sample(["1"], t[0])
            if case.lost_every_s and since > 1 and since % case.lost_every_s < length_s:
                continue
            stamp = {
                "true": t[-1] + case.offset_s + case.excursion_s * (15 <= since < 15.3),
                "arrival": 0.0,
                "count": start + (first + case.chunk - 1) / case.fs,
                "unix": t[-1] + unix_s,
                "ms": 1000 * (t[-1] + unix_s),
            }[case.stamps]
            stamp += 0.003 * bool(case.late_every_s and since % case.late_every_s < length_s)
            outlet.push_chunk(self._samples(t).astype("f4"), stamp)

    def _samples(self, t: Floats) -> Floats:
        slow = np.cos(self.phase(t))
        fast = 8 * (1 + 0.6 * slow) * np.cos(2 * np.pi * 70 * t)
        line = (t - self.start_s) % 1 < 0.01 if self.case.cues == "channel" else np.zeros(t.size)
        for at, _ in self.stimuli[-2:] if self.case.rig_s else ():
            line = np.maximum(line, (at <= t) & (t < at + 0.01))
        return np.column_stack([50 * slow + fast + self.rng.normal(0, 5, t.size), line])


def trial(folder: Path, label: str, seed: int) -> Iterator[Check]:
    case, port = CASES[label], free_port()
    rig = Rig(case, f"rig-{os.getpid()}-{label}", np.random.default_rng(seed))
    settings = f'{case.settings}\n[targets]\nt = "5-8x60-80"\n' + BLANK * bool(case.cues)
    if not case.cues:
        settings += f'[trigger]\ntarget = "t"\nphase = 90\nmin_interval = 0.4\n{case.trigger}\n'
    (config := folder / f"{label}.toml").write_text(settings)
    flags: list[object] = ["--stream", rig.name, "--config", config, "--no-map"]
    flags += ["--mqtt-port", port, "--dashboard", "off", "--duration", 200]
    if case.cues == "streams":
        flags += ["--markers", f"{rig.name}-cues", "--markers", f"{rig.name}-notes"]
    topics = ["streampac/+/trigger", "streampac/+/+/update"]
    with command("monitor", *flags) as monitor, subscriber(port, topics, rig.hear):
        time.sleep(3)  # By then a monitor that refuses its settings has ended.
        if monitor.poll() is None:
            rig.run()

    if case.cues:
        yield Check(
            f"{label}: usable share", float(np.median(rig.usable or [np.nan])), low=0.8, high=0.92
        )
        return
    counted = [(at, body) for at, body in rig.stimuli if at > rig.start_s + SETTLED_S]
    yield Check(f"{label}: stimuli", len(counted), low=20)
    if counted:
        errors = [rig.phase(at) - np.radians(body["phase_deg"]) for at, body in counted]
        degrees = np.abs(np.angle(np.exp(1j * np.array(errors)), deg=True))
        yield Check(f"{label}: median error, in degrees", float(np.median(degrees)), high=10)
        yield Check(f"{label}: share over 30 degrees off", float(np.mean(degrees > 30)), high=0.1)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if unknown := set(args.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    checks, rows = [], []
    with scratch() as folder:
        for label in args.cases or CASES:
            found = list(trial(folder, label, args.seed))
            print(*found, sep="\n", flush=True)
            checks += found
            if label in DESCRIPTIONS and len(found) > 1:
                count, median_deg, share = (check.value for check in found)
                rows.append([DESCRIPTIONS[label], count, f"{median_deg:.1f}°", f"{share:.0%}"])
    if not args.cases:
        header = [
            "The amplifier",
            f"Stimuli in {SECONDS - SETTLED_S} s",
            "Median error",
            "Over 30°",
        ]
        fill("rig", table(header, rows))
    print(f"{sum(check.holds for check in checks)} of {len(checks)} hold")
    return 0 if all(check.holds for check in checks) else 1


if __name__ == "__main__":
    sys.exit(main())
