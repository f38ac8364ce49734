"""What an experiment brings: interruptions, muscle, weak coupling, people and triggers."""

import json

import numpy as np
from scipy import signal

from benchmarks.checks import Check
from benchmarks.cohort import analytic
from benchmarks.signals import FS, Bench
from tests.scorecards.common import (
    analyze,
    apart,
    rat_recordings,
    share,
    shared_data,
    summary,
    values,
)

GAMMA = '[targets]\nt = "7-9x60-100"\n'
BLANK = '[blank]\nmarkers = ["1"]\nspan = [-0.005, 0.025]\n'


def person(name):
    stored = dict(np.load(shared_data(f"people/{name}.npz")))
    return stored | {"fs": float(stored["fs"])}


def rat(seconds=230):
    """`lfpHG`, before it clips. Its preferred phase is 178 degrees."""
    return rat_recordings()["lfpHG"][0][: seconds * FS]


def blinks(bench, per_minute):
    onsets = bench.rng.random(bench.n) < per_minute / (60 * FS)
    return signal.fftconvolve(onsets, signal.windows.hann(350), "same")


def pulses(onsets):
    return signal.lfilter([1], [1, -0.7], onsets)


def brain(bench, depth, phase_deg=180):
    """Theta and broad gamma on a 1/f floor, and the theta phase. `depth` may vary in time."""
    phase, floor = bench.wandering_phase(8), bench.unit(0.5, FS / 2)
    envelope = 1 + depth * np.cos(phase - np.radians(phase_deg))
    return 2 * np.cos(phase) + 0.5 * envelope * bench.unit(60, 100) + floor, phase


def muscle(bench):
    """White from 20 to 300 Hz, and as strong at 60-100 Hz as the gamma of `brain`."""
    inside = (bench.freqs >= 20) & (bench.freqs <= 300)
    noise = np.fft.irfft(np.fft.rfft(bench.rng.standard_normal(bench.n)) * inside, bench.n)
    return 0.5 * np.sqrt(7) * noise / noise.std()


def interruptions(seed):
    """A short fault costs its own stretch, and makes no coupling up."""
    bench, real = Bench(seed, 230), rat()
    rows = np.array([real, *(bench.scrambled(real).samples for _ in range(4))])
    size, index = real.std(), np.arange(bench.n)

    def every(seconds):
        starts = np.arange(1, 229, seconds) + bench.rng.uniform(0, 0.3 * seconds)
        return np.isin(index, ((starts + bench.rng.uniform(0, 0.1, starts.size)) * FS).astype(int))

    lost = np.convolve(every(3), np.ones(12), "same") > 0
    marked = every(0.5)
    # Each has its data, further settings, a trigger line, and the least share that is coupled.
    cases = {
        "12 ms lost every 3 s": (np.where(lost, np.nan, rows), "", None, 0.9),
        "15 blinks a minute": (rows + 8 * size * blinks(bench, 15), "", None, 0.65),
        "an unannounced pulse a second": (rows + 30 * size * pulses(every(1)), "", None, 0.8),
        "two marked pulses a second": (rows + 30 * size * pulses(marked), BLANK, marked * 1, 0.9),
    }
    (clean,) = analyze(real, "hop = 1\n" + GAMMA)
    for name, (data, more, trigger, rate) in cases.items():
        run, *nulls = analyze(data, "hop = 1\n" + GAMMA + more, trigger=trigger)
        valid = [u for u in run if u["quality"] == "ok"]
        nulls = [u for null in nulls for u in null if u["quality"] == "ok"]
        yield Check(f"{name}: coupled", share(run, "t"), low=rate)
        if valid and nulls:
            ratio = np.median(values(valid, "t", "mi")) / np.nanmedian(values(clean, "t", "mi"))
            yield Check(f"{name}: MI over the clean one", ratio, 0.85, 1.15)
            error = np.median(apart(values(valid, "t", "phase_deg"), 178))
            yield Check(f"{name}: phase error, deg", error, high=10)
            yield Check(f"{name}: scrambled, coupled", share(nulls, "t"), high=0.1)


def locked_pulses(seed):
    """Blanking at one phase of the slow wave cuts a dip into the envelope. That is no coupling."""
    null, phase = brain(Bench(seed, 230), 0)
    locked = np.diff(phase // (4 * np.pi), prepend=0) > 0
    data = null + 50 * pulses(locked)
    (run,) = analyze(data, "hop = 1\n" + GAMMA + BLANK, trigger=locked * 1)
    yield Check("a pulse every second cycle: valid", 1 - share(run, "t", "invalid"), low=0.8)
    yield Check("a pulse every second cycle: coupled", share(run, "t"), high=0.14)


def rewards(seed):
    """Only the brain earns a reward. Something changes after a minute each of baseline and rest."""
    bench = Bench(seed, 240)
    after = bench.t >= 130
    chewing = bench.wandering_phase(8)
    bursts = np.exp(0.6 * bench.unit(0.5, 20)) * bench.unit(60, 100)
    jaw = 2 * np.cos(chewing) + (1 + np.cos(chewing)) * muscle(bench)
    # Each has its signal, and the least and most share of the time that is rewarded.
    cases = {
        "down": {
            "coupling ends": (brain(bench, 0.7 * ~after)[0], 0.8, 1),
            "steady muscle": (brain(bench, 0.7)[0] + after * muscle(bench), 0, 0.15),
            "strong steady muscle": (brain(bench, 0.7)[0] + 3 * after * muscle(bench), 0, 0.15),
        },
        "up": {
            "coupling begins": (brain(bench, 0.7 * after)[0], 0.85, 1),
            "coupling begins, with blinks": (
                brain(bench, 0.7 * after)[0] + 15 * blinks(bench, 15),
                0.45,
                1,
            ),
            "a trembling jaw": (bench.unit(0.5, FS / 2) + after * jaw, 0, 0.15),
            "uncoupled gamma bursts": (brain(bench, 0)[0] + after * 0.7 * bursts, 0, 0.15),
        },
    }
    for direction, signals in cases.items():
        settings = f'{GAMMA}[feedback]\ntarget = "t"\nbaseline = 60\ndirection = "{direction}"\n'
        runs = analyze([case[0] for case in signals.values()], settings)
        for (name, (_, low, high)), run in zip(signals.items(), runs, strict=True):
            rewarded = np.mean([u["feedback"]["reward"] for u in run if u["t"] >= 140])
            yield Check(f"training {direction}, {name}: rewarded", rewarded, low, high)


def evidence(seed):
    """Over a minute, coupling too weak for one window shows, with honest intervals."""
    bench, n = Bench(seed, 181), 20
    makers = {
        "weak": lambda: brain(bench, 0.1, 60)[0],
        "ended": lambda: brain(bench, 0.7 * (bench.t < 110))[0],
        "theta and gamma": lambda: brain(bench, 0)[0],
        "gamma bursts": lambda: (
            brain(bench, 0)[0] + np.exp(0.6 * bench.unit(0.5, 20)) * bench.unit(60, 100)
        ),
        "an unrelated rhythm": lambda: (
            brain(bench, 0)[0]
            + 0.5 * (1 + 0.7 * np.cos(bench.wandering_phase(8))) * bench.unit(60, 100)
        ),
        "sawtooth": lambda: bench.sawtooth().samples,
        "spike train": lambda: bench.spike_train().samples,
    }
    data = [make() for make in makers.values() for _ in range(n)]
    runs = analyze(data, "hop = 2.5\nhorizon = 60\n" + GAMMA)
    for number, name in enumerate(makers):
        own = runs[number * n : (number + 1) * n]
        times = (180,) if name == "ended" else (60, 120, 180)
        chosen = [u for run in own for u in run if round(u["t"], 1) in times]
        found = [u["targets"]["t"].get("evidence") for u in chosen]
        assert all(found), "targets have no evidence"
        coupled = np.mean([each["verdict"] == "coupled" for each in found])
        if name != "weak":
            most = 0.25 if name == "ended" else 0.15
            yield Check(f"{name}: coupled over 60 s", coupled, high=most)
            continue
        mi, low, high, deg, half = (
            np.array([each[key] for each in found], float)
            for key in ("mi", "mi_low", "mi_high", "phase_deg", "phase_ci_deg")
        )
        yield Check("weak: coupled over 60 s", coupled, low=0.9)
        covered = np.mean(apart(deg, 60) <= half)
        yield Check("weak: phase interval holds the truth", covered, low=0.85)
        yield Check("weak: phase interval, deg each way", np.nanmedian(half), high=35)
        covered = np.mean((low <= mi.mean()) & (mi.mean() <= high))
        yield Check("weak: MI interval holds the mean", covered, low=0.85)
        width = np.median(high - low) / mi.std()
        yield Check("weak: MI interval over the MI's spread", width, 2.8, 5.5)


def people(seed):
    """Human recordings. The phases are those of a Hilbert analysis."""
    sleep = person("sleep")
    (row,) = summary(sleep["data"], 'preset = "sleep"\n', sleep["fs"])
    yield Check("sleep: -log10 p", -np.log10(float(row["p"])), low=4)
    yield Check("sleep: coupled", float(row["verdict"] == "coupled"), low=1)
    yield Check("sleep: phase error, deg", apart(row["phase_deg"], 0), high=30)
    yield Check("sleep: share of the time used", float(row["seconds"]) / 1200, 0.92, 1.001)

    seeg = person("seeg_trials")
    settings = '[targets]\nt = "8-12x75-105"\n[conditions]\n'
    settings += 'plan = { marker = "1", span = [0, 1.5] }\n'
    settings += 'move = { marker = "1", span = [1.5, 2.9] }\n'
    rows = {r["condition"]: r for r in summary(seeg["data"], settings, seeg["fs"], seeg["trigger"])}
    yield Check("trials, planning: -log10 p", -np.log10(float(rows["plan"]["p"])), low=8)
    error = apart(rows["plan"]["phase_deg"], -149)
    yield Check("trials, planning: phase error, deg", error, high=12)
    ratio = float(rows["move"]["mi"]) / float(rows["plan"]["mi"])
    yield Check("trials: MI in movement over planning", ratio, high=0.3)

    beta = person("sharp_beta")
    target = '[targets]\nt = { slow = "13-30", fast = "50-200" }\n'
    unrejected = target.replace(" }", ", reject = false }")
    (run,) = analyze(beta["data"], "hop = 1\n" + target, beta["fs"])
    yield Check("sharp beta: called intermodulation", share(run, "t", "intermodulation"), high=0.05)
    feedback = '[feedback]\ntarget = "t"\nbaseline = 60\ndirection = "down"\n'
    (run,) = analyze(beta["data"], "hop = 1\n" + unrejected + feedback, beta["fs"])
    yield Check("sharp beta, not rejected: coupled", share(run, "t"), low=0.7)
    has_ended = float(run[-1]["feedback"]["state"] == "running")
    yield Check("sharp beta, not rejected: baseline ends", has_ended, low=1)

    rest = person("rest")
    (run,) = analyze(rest["data"], 'hop = 1\n[targets]\nt = "4-8x30-45"\n', rest["fs"])
    yield Check("rest: invalid", share(run, "t", "invalid"), high=0.07)
    yield Check("rest: coupled", share(run, "t"), high=0.08)


def fire(data, fs, target, phase, settings="", interval_s=0.5):
    """The triggers of a rig that delivers a stimulus 20 ms after it is told to."""
    settings += f'[targets]\nt = "{target}"\n[trigger]\ntarget = "t"\nphase = {json.dumps(phase)}\n'
    settings += f"delay = 0.02\nmin_interval = {interval_s}\nmax_sd = 30\n"
    (run,) = analyze(data, settings, fs)
    return [each for u in run for each in u.get("triggers", ())]


def landing(triggers, data, fs, target, aim_deg):
    """Triggers a minute, and the bias and circular deviation of the phase at which they land."""
    if not triggers:
        return 0, np.nan, np.nan
    low, high = map(float, target.partition("x")[0].split("-"))
    wave = analytic(np.asarray(data, float), fs, low, high)
    at = np.interp([each["t"] for each in triggers], np.arange(wave.size) / fs, wave)
    mean = np.mean(at / np.abs(at))
    spread = np.degrees(np.sqrt(-2 * np.log(abs(mean))))
    bias = float(apart(np.angle(mean, deg=True), aim_deg))
    return 60 * fs * len(triggers) / wave.size, bias, spread


def aimed(name, recording, target, aim, settings="", *, rate, bias, spread):
    """The least triggers a minute, and the most bias and spread, in degrees."""
    data, fs = recording["data"], recording["fs"]
    triggers = fire(data, fs, target, aim, settings, 2 if "sleep" in settings else 0.5)
    found_rate, found_bias, found_spread = landing(triggers, data, fs, target, aim)
    yield Check(f"{name}: triggers a minute", found_rate, low=rate)
    yield Check(f"{name}: bias, deg", found_bias, high=bias)
    yield Check(f"{name}: spread, deg", found_spread, high=spread)
    stated = np.sqrt(np.mean([each["sd_deg"] ** 2 for each in triggers] or [np.nan]))
    yield Check(f"{name}: spread over the stated one", found_spread / stated, 0.6, 1.4)


def triggers(seed):
    """Stimuli land at the phase asked for, from the past alone."""
    real, rest, sleep = rat(), person("rest"), person("sleep")
    aim = int(np.random.default_rng(seed).integers(-180, 180))
    theta, preset = {"data": real, "fs": FS}, 'preset = "sleep"\n'
    yield from aimed("rat theta", theta, "6-10x60-100", aim, rate=70, bias=5, spread=25)
    yield from aimed("resting alpha", rest, "8-13x30-45", aim, rate=45, bias=6, spread=27)
    yield from aimed("slow waves", sleep, "0.5-1.5x11-16", 0, preset, rate=4, bias=12, spread=35)

    target = "6-10x60-100"
    whole = fire(real, FS, target, "preferred")
    yield Check("preferred phase: bias, deg", landing(whole, real, FS, target, 178)[1], high=10)
    yield Check("shortest interval, s", np.diff([each["t"] for each in whole]).min(), low=0.499)

    # Up to the moment a trigger is sent the two signals are the same, so it must be sent in both.
    same = []
    for each in whole[20:200:45]:
        sent = int((each["t"] - 0.02) * FS) + 1
        other = np.r_[real[:sent], np.roll(real, 777)[sent : sent + FS]]
        same += [any(abs(t["t"] - each["t"]) < 1e-6 for t in fire(other, FS, target, "preferred"))]
    yield Check("triggers that need no later sample", np.mean(same), low=1)

    broken = np.where(np.arange(real.size) // FS % 20 >= 17, np.nan, real)
    times = np.array([each["t"] for each in fire(broken, FS, target, aim)])
    yield Check("triggers sent inside a gap", np.sum((times - 0.02) % 20 > 17.02), high=0)
    yield Check("triggers a minute between gaps", times.size * 60 / 230, low=30)
