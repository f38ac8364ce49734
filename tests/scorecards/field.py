"""Many people's real recordings, in the cases of `benchmarks.cohort`."""

import tempfile
import tomllib
from itertools import pairwise
from pathlib import Path

import numpy as np

from benchmarks.checks import Check
from benchmarks.cohort import analytic, blinking, part, shifted
from benchmarks.signals import FS, Bench
from tests.scorecards.common import analyze, apart, share, shared_data, streampac, summary

# Each: the recordings, the slow and the fast band, and the frequency that parts them.
CASES = [
    ("rest", (4, 8), (30, 45), 18),
    ("rest", (8, 12), (30, 45), 16),
    ("headset", (4, 9), (35, 90), 22),
]
STAGES = {5: "W", 4: "REM", 3: "N1", 2: "N2", 1: "N3", 0: "N3"}
EPOCH_S = 5


def load(name):
    stored = np.load(shared_data(f"cohort/{name}.npz"))
    return stored["data"].astype(float), float(stored["fs"])


def names_of(kind):
    return sorted(path.stem for path in shared_data("cohort").glob(f"{kind}_*.npz"))


def stages_of(name):
    codes = np.load(shared_data(f"cohort/{name}.npz"))["stages"]
    return np.array([STAGES.get(code, "?") for code in codes])


def target(slow, fast):
    """Its name, and the settings that ask for it."""
    name = "{}-{}x{}-{}".format(*slow, *fast)
    return name, f'[targets]\nt = "{name}"\n'


def coupled(rows):
    return float(np.mean([row["verdict"] == "coupled" for row in rows]))


def hilbert_p(data, fs, slow, fast):
    """A Hilbert analysis' p-value, against all shifts of over 10 s."""
    rotor = np.exp(1j * np.angle(analytic(data, fs, *slow)))
    size = np.abs(analytic(data, fs, *fast))
    size = np.minimum(size, 2.5 * np.median(size))
    power = np.abs(np.fft.ifft(np.fft.fft(rotor) * np.fft.fft(size - size.mean()).conj())) ** 2
    return float(np.exp(-power[0] / power[int(10 * fs) : -int(10 * fs)].mean()))


def found(seed):
    """True coupling is not explained away."""
    rng = np.random.default_rng(seed)
    for kind, slow, fast, split in CASES[:2]:
        data, fs = load(kind)
        name, settings = target(slow, fast)
        above = part(data, fs, split)
        below, above = data - above, shifted(above, rng)
        aim_deg = rng.uniform(-180, 180)
        gain = 0.3 * np.cos(np.angle(analytic(below, fs, *slow)) - np.radians(aim_deg))
        for what, carrier in (("broadband", above), ("the band alone", part(above, fs, *fast))):
            rows = summary(below + above + gain * carrier, settings, fs)
            errors = apart([float(row["phase_deg"] or "nan") for row in rows], aim_deg)
            yield Check(f"{kind} {name}, {what}: coupled", coupled(rows), low=0.85)
            yield Check(f"{kind} {name}, {what}: phase error", np.nanmedian(errors), high=12)

    headset, fs = load("headset")
    data, coupling = blinking(headset, fs, rng)
    rows = summary(data + coupling, target((4, 9), (35, 90))[1], fs)
    yield Check("headset, between real blinks: coupled", coupled(rows), low=0.8)

    data, fs = load("bursts")
    (run,) = analyze(data, "hop = 1\n" + target((5, 7), (80, 120))[1], fs)
    yield Check("bursts: windows coupled", share(run, "t"), low=0.9)

    for name in names_of("anaesthesia"):
        data, fs = load(name)
        if hilbert_p(data, fs, (0.3, 1), (8, 14)) < 1e-6:
            rows = summary(data, 'preset = "anaesthesia"\n', fs)
            yield Check(f"{name}, awake minutes included: coupled", coupled(rows), low=1)


def spared(seed):
    """What is not the brain's coupling is not called so."""
    rng = np.random.default_rng(seed)
    rows = []
    for kind, slow, fast, split in CASES:
        data, fs = load(kind)
        above = part(data, fs, split)
        rows += summary(data - above + shifted(above, rng), target(slow, fast)[1], fs)
    yield Check("shifted copies: coupled", coupled(rows), high=0.1)

    headset, fs = load("headset")
    data, _ = blinking(headset, fs, rng)
    rows = summary(data, target((4, 9), (35, 90))[1], fs)
    significant = np.mean([row["verdict"] not in ("none", "invalid") for row in rows])
    yield Check("headset, real blinks alone: coupled", coupled(rows), high=0.1)
    yield Check("headset, real blinks alone: coupled or rejected", significant, high=0.18)

    # These were filtered at 45 Hz: above that lies only rounding.
    data, fs = load("rest")
    rows = summary(data, target((9, 12), (96, 200))[1], fs)
    yield Check("rest, a band that was filtered out: coupled", coupled(rows), high=0)
    yield Check("rest, calibrate: targets in that band", empty_targets(data[:12], fs), high=0)


def evoked_wave(seed):
    """In every trial a wave and a burst follow the stimulus, and neither drives the other."""
    bench = Bench(seed, 240)
    since = bench.t % 3 - 0.6
    wave = 2 * np.exp(-((since / 0.12) ** 2)) * np.cos(2 * np.pi * 5 * since)
    burst = 0.8 * np.exp(-((since / 0.05) ** 2))
    data = [bench.unit(0.5, FS / 2) + wave + burst * bench.unit(50, 70) for _ in range(20)]
    settings = target((4, 8), (50, 70))[1] + '[conditions]\nc = { marker = "1", span = [0, 1.2] }\n'
    rows = summary(data, settings, trigger=(np.arange(bench.n) % (3 * FS) == 1) * 1)
    called = coupled([r for r in rows if r["condition"] == "c"])
    yield Check("an evoked wave: coupled", called, high=0.2)


def empty_targets(data, fs):
    """How many of the targets that `calibrate` proposes lie above 70 Hz."""
    with tempfile.TemporaryDirectory() as folder:
        source, out = Path(folder) / "x.npz", Path(folder) / "x.toml"
        np.savez(source, data=data, fs=fs)
        streampac("calibrate", source, "--out", out)
        targets = tomllib.loads(out.read_text("utf-8"))["targets"] if out.exists() else {}
    return sum(float(bands.split("x")[1].split("-")[0]) > 70 for bands in targets.values())


def sleep(seed):
    """Stimuli wait for true coupling, or for sleep."""
    rng = np.random.default_rng(seed)
    settings = 'preset = "sleep"\nhop = 2\n[trigger]\ntarget = "slow_spindle"\n'
    names = names_of("sleep")

    def times(data, fs, more):
        (run,) = analyze(data, settings + more, fs)
        return [trigger["t"] for update in run for trigger in update.get("triggers", ())]

    opened = []
    for name in 4 * names:
        data, fs = load(name)
        phases = np.exp(2j * np.pi * rng.random(data.size // 2 + 1))
        opened.append(bool(times(np.fft.irfft(np.fft.rfft(data - data.mean()) * phases), fs, "")))
    opened_share = np.mean(opened)
    yield Check(
        "half-hours of noise with a trigger at the preferred phase", opened_share, high=0.25
    )
    reached = sum(len(times(*load(name), "")) >= 10 for name in names)
    yield Check("sleepers with ten triggers at the preferred phase", reached, low=1)

    fired, scored = [], []
    for name in names:
        own = stages_of(name)
        at = times(*load(name), 'phase = 0\nmin_interval = 2.5\nwhen = "asleep"\n')
        fired += [own[min(int(t / EPOCH_S), own.size - 1)] for t in at]
        scored += list(own)
    awake, asleep = (
        np.isin(fired, kinds).sum() / (np.isin(scored, kinds).sum() * EPOCH_S / 60)
        for kinds in (["W"], ["N2", "N3"])
    )
    yield Check("when asleep: triggers a minute of N2 and N3", asleep, low=3)
    yield Check("when asleep: the rate in wake, over that", awake / max(asleep, 1e-9), high=0.25)


def stages(seed):
    """Sleep stages count for as long as they last."""
    for name in names_of("sleep")[:2]:
        scored = stages_of(name)
        starts = np.flatnonzero(np.r_[True, scored[1:] != scored[:-1], True])
        lines = [f"{a * EPOCH_S}\t{(b - a) * EPOCH_S}\t{scored[a]}\n" for a, b in pairwise(starts)]
        deep = sorted({"N2", "N3"} & set(scored.tolist()))
        with tempfile.TemporaryDirectory() as folder:
            events = Path(folder) / "events.tsv"
            events.write_text("onset\tduration\ttrial_type\n" + "".join(lines))
            settings = f"preset = 'sleep'\nevents = '{events}'\n"
            settings += f"[conditions]\nc = {{ marker = {deep} }}\n"
            data, fs = load(name)
            (row,) = [r for r in summary(data, settings, fs) if r["condition"] == "c"]
        used = float(row["seconds"]) / (np.isin(scored, deep).sum() * EPOCH_S)
        yield Check(f"{name}: share of N2 and N3 used", used, low=0.85, high=1.01)
