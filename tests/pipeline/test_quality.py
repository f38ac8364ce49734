import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import loadmat

from streampac.pipeline.quality import released
from streampac.pipeline.quality.artefacts import ArtefactDetector
from streampac.pipeline.quality.holes import QUALITIES
from streampac.pipeline.quality.segments import _hiss_power, _hump_power
from streampac.simulate import simulate
from streampac.stream import Chunk
from tests.support.signals import chunk_of, pipeline_of, theta_gamma


def updates_of(samples, fs_hz, hop=1, **settings):
    pipeline = pipeline_of(fs_hz=fs_hz, window=5, hop=hop, map=False, **settings)
    return pipeline.feed(chunk_of(samples, fs_hz))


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
@pytest.mark.parametrize("strict", [{"min_usable": 1}, {"rules": 1}], ids=str)
def test_the_cause_is_the_same_at_any_rate_scale_and_offset(case, fs_hz, strict):
    cause, spoil = CASES[case]
    samples = spoil(theta_gamma(5, fs_hz=fs_hz), np.arange(5 * fs_hz) / fs_hz)
    for scale, offset in [(1, 0), (1e-6, 0.06), (1e5, -3e7)]:
        (update,) = updates_of(scale * samples + offset, fs_hz, **strict)
        assert update.quality == cause
        assert (update.targets["t"].verdict == "invalid") == (cause != "ok")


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
    pipeline = pipeline_of("12345678", window=5, targets={}, map=False)
    updates = pipeline.feed(Chunk(table[:8], (table[8] - table[8, 0]) / 1000))
    spoilt = [update for update in updates if not 23 < update.t < 76]
    assert np.mean([u.targets["theta_gamma"].verdict == "coupled" for u in spoilt]) <= 0.08
    assert all(u.usable < 0.9 for u in updates if u.channel == "3" and 83 < u.t < 86)
    assert np.mean([u.usable for u in updates if 31 < u.t < 75]) >= 0.99


def slow_fault(samples, fs_hz):
    runs = [(len(list(run)), value) for value, run in itertools.groupby(samples)]
    longest, value = max(runs, key=lambda run: run[0])
    if longest < 3 or len(runs) == 1:
        return "ok" if longest < 3 else "flat"
    chance = (1 - len(runs) / len(samples)) ** (longest - 1)
    flat = longest >= 0.5 * fs_hz or (longest >= 0.04 * fs_hz and chance < np.exp(-30))
    if flat and value == 0:
        return "flat"
    values, counts = np.unique(samples, return_counts=True)
    for rail, neighbour in [(0, 1), (-1, -2)]:
        held = any(length >= 3 and value == values[rail] for length, value in runs)
        if held and counts[rail] > 5 * counts[neighbour] and counts[rail] >= 0.002 * len(samples):
            return "clipped"
    return "flat" if flat else "ok"


@given(st.integers(0, 999), st.sampled_from([0.3, 2, 50]), st.floats(1, 5), st.integers(0, 60))
def test_faults_match_their_slow_twin(seed, gain, rail, n_held):
    samples = np.round(gain * np.random.default_rng(seed).standard_normal(1100).clip(-9, rail))
    samples[seed : seed + n_held] = samples[seed]
    assert QUALITIES[released._fault(samples, 250.0)] == slow_fault(samples, 250)


def usual(powers):
    return 1.25 * sorted(powers)[len(powers) // 3]


def slow_has_artefact(samples, bases):
    """For 5 s at 500 Hz."""
    segments = samples.reshape(-1, 2).sum(axis=1)[-20 * 62 :].reshape(20, 62)
    main, lower, upper = (((segments @ basis.T) ** 2).sum(axis=1) for basis in bases)
    ramp = np.arange(62) - 30.5
    lines = np.array([np.polyval(np.polyfit(ramp, segment, 1), ramp) for segment in segments])
    bends = ((np.diff(lines, 2, axis=0) / 2) ** 2).mean(axis=1)
    deflection = np.sqrt(bends.max() / (usual(main) + 2 * usual(bends)))
    ratios = [band / (usual(band) + usual(main) / 1000) for band in (lower, upper)]
    broadband = np.sqrt(np.min(ratios, axis=0).max())
    surge = np.sqrt(main.max() / usual(main))
    return surge > 8 or max(deflection, broadband) > 4 or min(deflection, broadband) > 2


@given(st.integers(0, 999), st.floats(0, 0.6), st.floats(0, 0.4), st.floats(0, 12))
def test_artefacts_match_their_slow_twin(seed, blinks, muscles, alpha):
    t = np.arange(2500) / 500
    samples = theta_gamma(5, seed=seed, fs_hz=500) + blinks * blink(0, t) + muscles * muscle(0, t)
    samples += alpha * np.sin(2 * np.pi * 12 * t) * np.exp(-((4 * t - 16) ** 2))
    detector = ArtefactDetector(500)
    found = released._has_artefact(detector.ratios(samples[None])[0])
    assert found == slow_has_artefact(samples, detector._bases)


@given(st.integers(0, 999))
def test_humps_match_their_slow_twin(seed):
    segments = np.random.default_rng(seed).standard_normal((6, 60)).cumsum().reshape(6, 60)
    level = np.convolve(segments.ravel(), np.ones(24) / 24, "valid")
    powers = [[0.0] for _ in segments]
    for i in range(72, 360 - 96, 12):
        powers[(i + 12) // 60].append((level[i] - (level[i - 72] + level[i + 72]) / 2) ** 2)
    means, largest = np.empty((2, 6))
    _hump_power(segments, np.empty(361), means, largest)
    np.testing.assert_allclose(means, [sum(each) / 5 for each in powers])
    np.testing.assert_allclose(largest, [max(each) for each in powers])


def test_hiss_matches_its_slow_twin():
    samples = np.random.default_rng(0).standard_normal(205)
    expected = [
        np.sum(np.convolve(each, [1, 0, -4, 0, 6, 0, -4, 0, 1], "valid") ** 2)
        for each in samples[5:].reshape(4, 50)
    ]
    _hiss_power(samples, 50, 2, power := np.empty(4))
    np.testing.assert_allclose(power, expected)
