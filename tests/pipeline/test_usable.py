"""A fault costs its own stretch, and makes no coupling up."""

import numpy as np
import pytest

from streampac import Tracker, analyze_window, to_json
from tests.support.signals import SMALL, band_noise, theta_gamma

FS = 1000
T = np.arange(5 * FS) / FS
USUAL = {"window": 5, "hop": 5, "map": False, "targets": {"t": "6-7x65-100"}}
BLANK = {"markers": ["1"], "span": [-0.005, 0.025]}


def during(start_s, length_s, t=T):
    return (t >= start_s) & (t < start_s + length_s)


def hump(start_s, length_s):
    return during(start_s, length_s) * np.sin(np.pi * (T - start_s) / length_s) ** 2


def broad(duration_s, mi=0.3, seed=0):
    return theta_gamma(duration_s, mi, seed=seed, fast_hz=(65, 100), fs_hz=FS)


def tracker(labels="a", **settings):
    return Tracker(FS, list(labels), **USUAL | settings)


def updates_of(samples, labels="a", **settings):
    return tracker(labels, **settings).feed(samples)


def coupling(updates, name="t"):
    targets = [update.targets[name] for update in updates]
    return np.array([each.mi * np.exp(1j * np.radians(each.phase_deg)) for each in targets])


NOISE = np.random.default_rng(0).standard_normal(T.size)
FAULTS = {  # Each starts at 2 s. Its length, and the most that may be left out for it.
    "NaN": (lambda x: np.where(during(2, 0.012), np.nan, x), 0.012, 0.013),
    "absurd values": (lambda x: np.where(during(2, 0.012), 1e200 * NOISE, x), 0.012, 0.013),
    "a held value": (lambda x: np.where(during(2, 0.012), x[1999], x), 0.012, 0.015),
    "zeros": (lambda x: np.where(during(2, 0.012), 0, x + 4200), 0.012, 0.015),
    "a pulse": (lambda x: x + 30 * during(2, 0.002), 0.002, 0.02),
    "a small pulse": (lambda x: x + 3 * during(2, 0.001), 0.001, 0.02),
    "a pop": (lambda x: x + 20 * during(2, 3) * np.exp(-np.abs(T - 2) / 0.02), 0.04, 0.13),
    "a step": (lambda x: x + 40 * during(2, 3), 0.001, 0.09),
    "a blink": (lambda x: x + 10 * hump(1.95, 0.35), 0.25, 0.45),
    "a clipped blink": (lambda x: np.minimum(x + 30 * hump(1.95, 0.35), 10), 0.25, 0.5),
    "muscle": (lambda x: x + 6 * during(2, 0.3) * NOISE, 0.3, 0.45),
}


def test_usable_is_sent_only_when_below_1():
    assert "usable" not in to_json(updates_of(broad(5))[0])
    assert '"usable":0.99' in to_json(updates_of(FAULTS["NaN"][0](broad(5)))[0])


@pytest.mark.parametrize(
    ("start_s", "length_s", "settings", "quality"),
    [
        (4.7, 0.15, {}, "gap"),
        (4.9, 0.09, {}, "ok"),
        (4.5, 0.24, {}, "ok"),
        (1, 1.9, {}, "ok"),
        (1, 2.1, {}, "gap"),
        (1, 2.1, {"min_usable": 0.5}, "ok"),
        (1, 0.001, {"min_usable": 1}, "gap"),
        (0, 1, {}, "ok"),
        (0, 5, {}, "gap"),
    ],
)
def test_when_a_window_is_invalid(start_s, length_s, settings, quality):
    samples = np.where(during(start_s, length_s), np.nan, broad(5))
    (update,) = updates_of(samples, **settings)
    assert update.quality == quality
    assert (update.targets["t"].mi is None) == (quality != "ok")


@pytest.mark.parametrize(("slow_hz", "n_lost", "hum"), [(7, 30, 0), (7, 30, 50), (2, 90, 0)])
def test_holes_that_keep_step_with_the_slow_wave_make_no_coupling(slow_hz, n_lost, hum):
    rng, n = np.random.default_rng(1), 400 * FS
    cycles = np.cumsum(slow_hz + 0.2 * band_noise(rng, n, 0.05, 1, FS)) / FS
    samples = 2 * np.cos(2 * np.pi * cycles) + band_noise(rng, n, 0.5, 500, FS)
    samples += 0.5 * band_noise(rng, n, 65, 100, FS) + hum * np.sin(0.3769 * np.arange(n))
    samples[np.convolve(np.diff(cycles // 2, prepend=0), np.ones(n_lost), "same") > 0] = np.nan
    target = f"{slow_hz - 1}-{slow_hz + 1}x65-100"
    updates = updates_of(samples, targets={"t": target})
    assert np.mean([update.targets["t"].p <= 0.05 for update in updates]) <= 0.1
    assert abs(coupling(updates).mean()) < 0.012


def test_mi_and_phase_are_unbiased_with_a_third_missing():
    samples = broad(200)
    spoilt = np.where(np.arange(samples.size) % 1000 < 330, np.nan, samples)
    whole, part = (coupling(updates_of(x)).mean() for x in (samples, spoilt))
    assert abs(part - whole) < 0.1 * abs(whole)


def test_a_phase_channel_with_a_hole_still_serves():
    rows = np.array([broad(5), FAULTS["a blink"][0](broad(5))])
    (update,) = updates_of(rows, "ab", channels="a", targets={"t": "6-7x65-100@b"})
    assert update.targets["t"].verdict == "coupled"


def test_results_with_holes_do_not_depend_on_the_chunks():
    samples = broad(8) + 30 * (np.arange(8000) % 900 == 0)
    times_s = np.delete(np.arange(8012) / FS, np.s_[4000:4012])
    made = tracker(hop=1)
    parts = np.array_split(np.arange(8000), 37)
    pieces = [u for part in parts for u in made.feed(samples[part], times_s[part])]
    assert pieces == tracker(hop=1).feed(samples, times_s)


@pytest.mark.parametrize("fs_hz", [250, 30_000])
def test_faults_are_bridged_at_any_rate(fs_hz):
    samples = theta_gamma(5, fs_hz=fs_hz)
    t = np.arange(samples.size) / fs_hz
    spoilt = np.where(during(1, 0.05, t), np.nan, samples) + 300 * during(3, 0.002, t)
    clean, update = (Tracker(fs_hz, **SMALL | {"window": 5}).feed(x)[0] for x in (samples, spoilt))
    assert 0.97 < update.usable < 0.99
    assert abs(coupling([update]) - coupling([clean])) < 0.04
    assert any(pair.verdict == "coupled" for pair in update.pairs)


def test_stimulation_and_its_aliases_are_removed():
    samples = broad(5)
    turns = 2 * np.pi * 129.16 * T  # Harmonics 7 and 15 fold to 96 and 63 Hz.
    stimulated = samples + sum(1000 / n * np.cos(n * turns + n) for n in range(1, 17))
    clean = coupling(updates_of(samples))
    assert abs(coupling(updates_of(stimulated))) < 0.01
    for each in (stimulated, samples, np.where(during(2, 0.012), np.nan, stimulated)):
        assert abs(coupling(updates_of(each, stimulation_rate=130)) - clean) < 0.04


def test_one_blip_does_not_spoil_a_whole_recording(shared):
    samples = np.load(shared / "data/people/sleep.npz")["data"]
    update = analyze_window(samples, 250, map=False)
    assert update.quality == "ok"
    assert 0.8 < update.usable < 1
