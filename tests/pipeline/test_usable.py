"""A fault costs its own stretch, and makes no coupling up."""

import numpy as np
import pytest
from scipy import signal

from streampac import analyze_window, to_json
from streampac.stream import Chunk, Marker
from tests.support.signals import band_noise, chunk_of, pipeline_of, theta_gamma

FS = 1000
T = np.arange(5 * FS) / FS
BLANK = {"markers": ["1"], "span": [-0.005, 0.025]}


def during(start_s, length_s, t=T):
    return (t >= start_s) & (t < start_s + length_s)


def hump(start_s, length_s):
    return during(start_s, length_s) * np.sin(np.pi * (T - start_s) / length_s) ** 2


def broad(duration_s, mi=0.3, seed=0):
    return theta_gamma(duration_s, mi, seed=seed, fast_hz=(65, 100), fs_hz=FS)


def pipeline(labels="a", **settings):
    defaults = {"window": 5, "hop": 5, "map": False, "targets": {"t": "6-7x65-100"}}
    return pipeline_of(labels, FS, **defaults | settings)


def first_hop(samples, labels="a", **settings):
    made = pipeline(labels, **settings)
    return made.assess(next(made.push(chunk_of(samples, FS))))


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


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_costs_its_own_stretch(fault):
    spoil, length_s, most_s = FAULTS[fault]
    clean, hop = first_hop(broad(5)), first_hop(spoil(broad(5)))
    (update,) = hop.updates
    assert hop.window.holes[0][during(2, length_s)].all()
    assert 1 - most_s / 5 <= update.usable < 1
    assert (update.quality, update.targets["t"].verdict) == ("ok", "coupled")
    assert abs(coupling([update]) - coupling(clean.updates)) < 0.05


@pytest.mark.parametrize("fault", ["NaN", "a blink", "muscle"])
def test_strong_mains_hides_nothing(fault):
    spoil, length_s, most_s = FAULTS[fault]
    hop = first_hop(spoil(broad(5)) + 50 * np.sin(2 * np.pi * 50.03 * T))
    assert hop.window.holes[0][during(2, length_s)].all()
    assert hop.updates[0].usable >= 1 - most_s / 5
    assert hop.updates[0].targets["t"].verdict == "coupled"


def test_usable_is_sent_only_when_below_1():
    assert "usable" not in to_json(first_hop(broad(5)).updates[0])
    assert '"usable":0.99' in to_json(first_hop(FAULTS["NaN"][0](broad(5))).updates[0])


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
    (update,) = first_hop(samples, **settings).updates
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
    updates = pipeline(targets={"t": target}).feed(chunk_of(samples, FS))
    assert np.mean([update.targets["t"].p <= 0.05 for update in updates]) <= 0.1
    assert abs(coupling(updates).mean()) < 0.012


def test_mi_and_phase_are_unbiased_with_a_third_missing():
    samples = broad(200)
    spoilt = np.where(np.arange(samples.size) % 1000 < 330, np.nan, samples)
    whole, part = (coupling(pipeline().feed(chunk_of(x, FS))).mean() for x in (samples, spoilt))
    assert abs(part - whole) < 0.1 * abs(whole)


def test_holes_follow_the_montage():
    a, b, c = (broad(5, seed=seed) for seed in range(3))
    b[2000:2010], c[3000:3010] = np.nan, np.nan

    def holes(**montage):
        found = first_hop(np.array([a, b, c]), "abc", **montage).window.holes
        return {row: np.flatnonzero(each)[::10].tolist() for row, each in found.items()}

    assert holes() == {1: [2000], 2: [3000]}
    assert holes(reference="b") == {0: [2000], 1: [2000, 3000]}
    assert holes(bipolar={"ac": ["a", "c"]}) == {0: [3000]}
    assert holes(reference="average") == {row: [2000, 3000] for row in range(3)}


def test_a_phase_channel_with_a_hole_still_serves():
    rows = np.array([broad(5), FAULTS["a blink"][0](broad(5))])
    hop = first_hop(rows, "ab", channels="a", targets={"t": "6-7x65-100@b"})
    assert hop.updates[0].targets["t"].verdict == "coupled"


def test_a_marker_counts_whether_it_comes_before_or_after_its_samples():
    chunk, left_out = chunk_of(broad(5), FS, 100), []
    for n_before in (0, 3000):
        made = pipeline(blank=BLANK)
        list(made.push(Chunk(chunk.samples[:, :n_before], chunk.times_s[:n_before])))
        made.mark(Marker(102, "1"))
        made.mark(Marker(103, "other"))
        (window,) = made.push(Chunk(chunk.samples[:, n_before:], chunk.times_s[n_before:]))
        left_out.append(np.flatnonzero(made.assess(window).window.holes[0]).tolist())
    assert left_out == [list(range(1995, 2026))] * 2


def test_results_with_holes_do_not_depend_on_the_chunks():
    samples = broad(8) + 30 * (np.arange(8000) % 900 == 0)
    times_s = np.delete(np.arange(8012) / FS, np.s_[4000:4012])
    made = pipeline(hop=1)
    parts = np.array_split(np.arange(8000), 37)
    pieces = [u for part in parts for u in made.feed(Chunk(samples[None, part], times_s[part]))]
    assert pieces == pipeline(hop=1).feed(Chunk(samples[None], times_s))


@pytest.mark.parametrize("fs_hz", [250, 30_000])
def test_faults_are_bridged_at_any_rate(fs_hz):
    samples = theta_gamma(5, fs_hz=fs_hz)
    t = np.arange(samples.size) / fs_hz
    spoilt = np.where(during(1, 0.05, t), np.nan, samples) + 300 * during(3, 0.002, t)
    clean, update = (
        pipeline_of(fs_hz=fs_hz, window=5).feed(chunk_of(x, fs_hz))[0] for x in (samples, spoilt)
    )
    assert 0.97 < update.usable < 0.99
    assert abs(coupling([update]) - coupling([clean])) < 0.04
    assert any(pair.verdict == "coupled" for pair in update.pairs)


def test_stimulation_and_its_aliases_are_removed():
    samples = broad(5)
    turns = 2 * np.pi * 129.16 * T  # Harmonics 7 and 15 fold to 96 and 63 Hz.
    stimulated = samples + sum(1000 / n * np.cos(n * turns + n) for n in range(1, 17))
    clean = coupling(first_hop(samples).updates)
    assert abs(coupling(first_hop(stimulated).updates)) < 0.01
    for each in (stimulated, samples, np.where(during(2, 0.012), np.nan, stimulated)):
        assert abs(coupling(first_hop(each, stimulation_rate=130).updates) - clean) < 0.04


def test_real_stimulation_is_pointed_out_and_removed(shared, caplog):
    samples = np.load(shared / "data/people/dbs_on.npz")["data"][:, :5000].astype(float)
    hz, power = signal.welch(
        first_hop(samples, "ab", stimulation_rate=130).screened.signal([0, 1]), FS
    )
    target = {"t": "13-30x50-200"}
    first_hop(samples, "ab", targets=target, stimulation_rate=130)
    assert "--stimulation-rate" not in caplog.text
    first_hop(samples, "ab", targets=target)
    assert caplog.text.count("--stimulation-rate") == 1
    band = power[:, (hz > 110) & (hz < 145)]
    assert (band.max(axis=1) < 3 * np.median(band, axis=1)).all()


def test_one_blip_does_not_spoil_a_whole_recording(shared):
    samples = np.load(shared / "data/people/sleep.npz")["data"]
    update = analyze_window(samples, 250, map=False)
    assert update.quality == "ok"
    assert 0.8 < update.usable < 1


@pytest.mark.parametrize("fs_hz", [250, 4000])
def test_a_hole_keeps_its_bridge_from_window_to_window_at_the_signals_level(fs_hz):
    samples = 4200 + theta_gamma(10, fs_hz=fs_hz)
    samples[0::fs_hz] += 1  # A first sample that is not the usual level.
    hole = slice(4 * fs_hz, round(4.02 * fs_hz))
    truth, samples[hole] = samples[hole].copy(), np.nan
    made, fills = pipeline_of(fs_hz=fs_hz, window=5, hop=1, map=False), []
    for start, window in zip(range(4), made.push(chunk_of(samples, fs_hz)), strict=False):
        (bridged,) = made.assess(window).screened.signal([0])
        fills.append(bridged[hole.start - start * fs_hz : hole.stop - start * fs_hz])
    np.testing.assert_array_equal(fills, [fills[0]] * 4)
    assert abs(fills[0].mean() - truth.mean()) < 0.5
