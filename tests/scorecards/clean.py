"""Clean signals with known answers, in 200 windows of 5 s that do not overlap."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.checks import Check
from benchmarks.signals import FS, Bench, Signal
from tests.scorecards.common import apart, by_channel, rat_recordings, share, streampac, values

SECONDS = 5 * 200 + 5
GRID = ("--slow", "4:12:1", "--fast", "30:100:1")


def analyze(signals, targets, *options):
    """Run the signals as the channels of one file. Each one's updates, under its name."""
    flags = [flag for name, band in targets.items() for flag in ("--target", f"{name}={band}")]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "signals.npy"
        np.save(path, np.array([each.samples for each in signals.values()]))
        printed = streampac("analyze", path, "--fs", FS, "--hop", 5, *options, *flags)
    runs = dict(zip(signals, by_channel(printed), strict=True))
    for name, run in runs.items():
        assert len(run) >= signals[name].samples.size // (5 * FS) - 1, name
    return runs


def phase_error(updates, target, truth_deg):
    """Median absolute error in degrees; a missing phase counts as the worst."""
    error = apart(values(updates, target, "phase_deg"), truth_deg)
    return float(np.median(np.nan_to_num(error, nan=180)))


def coupled_pairs(update):
    return [pair for pair in update["pairs"] if pair["verdict"] == "coupled"]


def mapped(updates):
    """Share of windows with at least one coupled pair on the grid."""
    return float(np.mean([bool(coupled_pairs(u)) for u in updates]))


def inside(updates, *bands):
    """Share of coupled pairs whose fast frequency lies in one of the bands."""
    fast = [pair["fast_hz"] for u in updates for pair in coupled_pairs(u)]
    return float(np.mean([any(a <= f <= b for a, b in bands) for f in fast])) if fast else 0.0


def detection(seed):
    """Coupling is found, at its phase and in its band."""
    bench = Bench(seed, SECONDS)
    # Each has its signal, its target, the least share of coupled windows and the most error.
    cases = {
        "tones": (bench.tones(), "tones", 0.95, 5),
        "one band, SNR 3": (bench.one_band(3), "band", 0.95, 5),
        "one band, SNR 2": (bench.one_band(2), "band", 0.95, 6),
        "one band, SNR 1": (bench.one_band(1), "band", 0.90, 10),
        "one band + 50 Hz mains": (bench.with_mains(bench.one_band(), 50), "band", 0.90, 6),
        "one band + 60 Hz mains": (bench.with_mains(bench.one_band(), 60), "band", 0.90, 6),
        "one band + offset and drift": (bench.with_drift(bench.one_band()), "band", 0.95, 6),
    }
    targets = {"tones": "7x63", "band": "6-7x55-60", "above": "6-7x62-67", "below": "6-7x48-53"}
    runs = analyze({name: case[0] for name, case in cases.items()}, targets, *GRID)
    for name, (source, target, rate, degrees) in cases.items():
        yield Check(f"{name}: coupled", share(runs[name], target), low=rate)
        error = phase_error(runs[name], target, source.phases_deg[0])
        yield Check(f"{name}: phase error, deg", error, high=degrees)
    yield Check("tones: MI", np.median(values(runs["tones"], "tones", "mi")), 0.58, 0.70)
    yield Check("tones: map pairs at 62-64 Hz", inside(runs["tones"], (62, 64)), low=0.8)
    run = runs["one band, SNR 3"]
    yield Check("one band: windows with a map pair", mapped(run), low=0.8)
    yield Check("one band: map pairs at 54-61 Hz", inside(run, (54, 61)), low=0.8)
    for side in ("above", "below"):
        yield Check(f"one band: sideband {side} called coupled", share(run, side), high=0.1)


def character(seed):
    """Its depth and type are right, in any unit."""
    bench = Bench(seed, SECONDS)
    depths = {f"MI {mi} at {deg} deg": (mi, deg) for mi, deg in [(0.25, 90), (0.45, -45)]}
    signals = {name: bench.known_depth(*truth) for name, truth in depths.items()}
    signals["two"] = two = bench.two_bands()
    signals["volts"] = Signal(two.samples * 1e-6)
    signals["counts"] = Signal(two.samples * 1e5)
    targets = {"band": "6-7x55-60", "biphasic": "9-10x35-40", "monophasic": "9-10x70-80"}
    runs = analyze(signals, targets, *GRID)
    for name, (mi, deg) in depths.items():
        estimate = np.median(values(runs[name], "band", "mi"))
        yield Check(f"{name}: MI", estimate, round(0.85 * mi, 3), round(1.15 * mi, 3))
        yield Check(f"{name}: phase error, deg", phase_error(runs[name], "band", deg), high=5)
    for kind, truth in zip(("biphasic", "monophasic"), two.phases_deg, strict=True):
        yield Check(f"two bands, {kind}: coupled", share(runs["two"], kind), low=0.9)
        yield Check(f"two bands, {kind}: type", share(runs["two"], kind, kind, "type"), low=0.8)
        error = phase_error(runs["two"], kind, truth)
        yield Check(f"two bands, {kind}: phase error, deg", error, high=10)
    yield Check("two bands: map pairs in the bands", inside(runs["two"], (34, 41), (69, 81)), 0.8)

    def outcome(update):
        pairs = {(pair["slow_hz"], pair["fast_hz"]) for pair in coupled_pairs(update)}
        return [target["verdict"] for target in update["targets"].values()], pairs

    for unit in ("volts", "counts"):
        same = [outcome(a) == outcome(b) for a, b in zip(runs["two"], runs[unit], strict=True)]
        yield Check(f"two bands in {unit}: same verdicts", np.mean(same), low=0.98)


def silence(seed):
    """Without coupling, none is reported."""
    bench = Bench(seed, SECONDS)
    signals = {
        "pink noise": bench.background(),
        "theta alone": bench.theta(),
        "theta + steady gamma": bench.steady_gamma(),
        "theta + bursty gamma": bench.bursty_gamma(),
        "theta + mains": bench.with_mains(bench.theta(), 60),
        "theta + offset and drift": bench.with_drift(bench.theta()),
        "theta + electrode pops": bench.electrode_pops(),
    }
    for name, run in analyze(signals, {"band": "6-7x55-60"}, *GRID).items():
        yield Check(f"{name}: called coupled", share(run, "band"), high=0.1)
        yield Check(f"{name}: windows with a map pair", mapped(run), high=0.1)
        if "pops" not in name:
            yield Check(f"{name}: called invalid", share(run, "band", "invalid"), high=0.05)


def shape(seed):
    """One sharp rhythm is not taken for two that are coupled."""
    bench = Bench(seed, SECONDS)
    signals = {
        "non-sinusoidal": bench.non_sinusoidal(),
        "sawtooth": bench.sawtooth(),
        "sharp edge": bench.sharp_edge(),
        "spike train": bench.spike_train(),
    }
    targets = {"30-55": "6-8x30-55", "55-90": "6-8x55-90"}
    runs = analyze(signals, targets, *GRID)
    for name, run in runs.items():
        for target in targets:
            yield Check(f"{name}, {target} Hz: called coupled", share(run, target), high=0.1)
        yield Check(f"{name}: windows with a map pair", mapped(run), high=0.15)
    named = share(runs["sawtooth"], "30-55", "harmonic")
    yield Check("sawtooth, 30-55 Hz: called harmonic", named, low=0.8)


def rats(seed):
    """The phases are those of a Hilbert analysis of each whole 300 s recording."""
    bench = Bench(seed, SECONDS)
    data = rat_recordings()
    truths = {"lfpHG": (178, (50, 110)), "lfpHFO": (-159, (110, 170))}
    signals = {name: Signal(data[name][0]) for name in truths}
    signals |= {f"{name} scrambled": bench.scrambled(data[name][0]) for name in truths}
    targets = {"lfpHG": "7-9x60-100", "lfpHFO": "7-9x120-160"}
    runs = analyze(signals, targets, "--slow", "4:12:1", "--fast", "30:200:1")
    for name, (deg, band) in truths.items():
        run = runs[name]
        yield Check(f"{name}: coupled", share(run, name), low=0.95)
        yield Check(f"{name}: phase error, deg", phase_error(run, name, deg), high=10)
        yield Check(f"{name}: windows with a map pair", mapped(run), low=0.7)
        yield Check(f"{name}: map pairs at {band[0]}-{band[1]} Hz", inside(run, band), low=0.7)
        false_alarms = share(runs[f"{name} scrambled"], name)
        yield Check(f"{name} scrambled: called coupled", false_alarms, high=0.14)
