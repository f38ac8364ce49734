import numpy as np
import pytest
from scipy.io import loadmat

from streampac import Tracker, analyze_window
from streampac.simulate import simulate
from tests.support.signals import SMALL, theta_gamma

SETTINGS = {"targets": SMALL["targets"], "map": False}


def updates_of(samples, fs_hz, hop=1, **settings):
    return Tracker(fs_hz, window=5, hop=hop, **SETTINGS | settings).feed(samples)


def between(t, start_s, stop_s):
    return (t >= start_s) & (t < stop_s)


def hum_and_drift(t):
    return 4200 + 30 * t - 2 * t**2 + 20 * np.sin(2 * np.pi * 60.04 * t)


def muscle(x, t):
    return x + between(t, 2, 3) * np.random.default_rng(0).normal(0, np.sqrt(t.size / 200), t.size)


def blink(x, t):
    return x + 15 * np.exp(-(((t - 2) / 0.1) ** 2))


CASES = {
    "clean": ("ok", lambda x, t: x),
    "mains and drift": ("ok", lambda x, t: x + hum_and_drift(t)),
    "coarse integers": ("ok", lambda x, t: np.round(2 * x)),
    "a noise-free sine": ("ok", lambda x, t: np.cos(2 * np.pi * 8 * t)),
    "a sine in integers": ("ok", lambda x, t: np.round(100 * np.cos(2 * np.pi * 5 * t))),
    "a burst of gamma": ("ok", lambda x, t: x + np.sin(500 * t) * np.exp(-((4 * t - 8) ** 2))),
    "one NaN": ("gap", lambda x, t: np.where(t == t[700], np.nan, x)),
    "one infinity": ("gap", lambda x, t: np.where(t == t[700], -np.inf, x)),
    "dead": ("flat", lambda x, t: np.ones_like(x)),
    "a held value": ("flat", lambda x, t: np.where(between(t, 2, 2.1), 0.1, x)),
    "held integers": ("flat", lambda x, t: np.where(between(t, 2, 2.6), 1, np.round(2 * x))),
    "both rails": ("clipped", lambda x, t: np.clip(x, -1, 1)),
    "one rail, in integers": ("clipped", lambda x, t: np.minimum(np.round(50 * x), 50)),
    "stuck on a rail": ("clipped", lambda x, t: np.where(between(t, 2, 2.2), 5, x)),
    "a blink": ("artefact", blink),
    "a blink under mains": ("artefact", lambda x, t: blink(x, t) + hum_and_drift(t)),
    "muscle": ("artefact", muscle),
    "muscle under mains": ("artefact", lambda x, t: muscle(x, t) + hum_and_drift(t)),
    "a pop": ("artefact", lambda x, t: x + 30 * (t > 3.1)),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("fs_hz", [256, 1000, 10_000])
def test_the_cause_is_the_same_at_any_rate_scale_and_offset(case, fs_hz):
    cause, spoil = CASES[case]
    samples = spoil(theta_gamma(5, fs_hz=fs_hz), np.arange(5 * fs_hz) / fs_hz)
    for scale, offset in [(1, 0), (1e-6, 0.06), (1e5, -3e7)]:
        update = analyze_window(scale * samples + offset, fs_hz, min_usable=1, **SETTINGS)
        assert update.quality == cause
        if "sine" not in case:  # A sine leaves the fast band empty, so its target may be invalid.
            assert (update.targets["t"].verdict == "invalid") == (cause != "ok")


def test_the_first_rules_mean_strict_windows_without_a_usable_share():
    samples = theta_gamma(5)
    samples[500] = np.nan
    (today,), (first,) = (updates_of(samples, 250, rules=rules) for rules in (2, 1))
    assert (today.quality, today.usable < 1) == ("ok", True)
    assert (first.quality, first.usable) == ("gap", 1)


def test_zeros_that_fill_in_for_lost_data_are_flat():
    samples = 4200 + theta_gamma(5)
    samples[500:512] = 0
    assert updates_of(samples, 250, min_usable=1)[0].quality == "flat"


@pytest.mark.parametrize("kind", ["sawtooth", "sharp-edge", "spike-train", "one-band", "noise"])
def test_sharp_and_waxing_signals_are_valid(kind):
    updates = updates_of(simulate(kind, duration_s=60).samples, 1000)
    assert {(update.quality, update.usable) for update in updates} == {("ok", 1)}


def test_sharp_real_waveforms_are_valid(shared):
    folder = shared / "data/recordings"
    rats = loadmat(folder / "LFP_HG_HFO.mat")
    for samples, fs_hz, hop in [
        (np.load(folder / "parkinson_m1.npy"), 1000, 0.25),
        (np.load(folder / "rat_ec3.npy"), 1250, 0.25),
        (rats["lfpHG"], 1000, 1),
        (rats["lfpHFO"], 1000, 1),
    ]:
        updates = updates_of(samples.astype(float), fs_hz, hop)
        assert np.mean([update.usable for update in updates]) >= 0.99


def test_blinks_and_jaw_clenches_are_flagged_and_not_coupled(shared):
    (path,) = (shared / "data/formats/openbci").iterdir()
    table = np.loadtxt(path, delimiter=",", skiprows=5, usecols=[*range(1, 9), 22]).T
    tracker = Tracker(250, list("12345678"), window=5, map=False)
    updates = tracker.feed(table[:8], (table[8] - table[8, 0]) / 1000)
    spoilt = [update for update in updates if not 23 < update.t < 76]
    assert np.mean([u.targets["theta_gamma"].verdict == "coupled" for u in spoilt]) <= 0.08
    assert all(u.usable < 0.9 for u in updates if u.channel == "3" and 83 < u.t < 86)
    assert np.mean([u.usable for u in updates if 31 < u.t < 75]) >= 0.99
