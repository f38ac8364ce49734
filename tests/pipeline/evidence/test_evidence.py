"""What windows add up to, on signals whose coupling is known."""

import msgspec
import numpy as np
import pytest
from scipy import io

from streampac import Tracker, analyze_window, to_json
from streampac.simulate import simulate
from tests.support.signals import FS_HZ, band_noise

TARGET = "7-9x50-80"


def theta_phase(rng, n):
    return 2 * np.pi * np.cumsum(8 + 0.3 * band_noise(rng, n, 0.05, 1)) / FS_HZ


def brains(count, duration_s, mi, phase_deg=60, seed=0):
    rng, n = np.random.default_rng(seed), round(duration_s * FS_HZ)
    depth = 2 * (mi(np.arange(n) / FS_HZ) if callable(mi) else mi)
    rows = []
    for _ in range(count):
        phase = theta_phase(rng, n)
        gamma = (1 + depth * np.cos(phase - np.radians(phase_deg))) * band_noise(rng, n, 50, 80)
        rows.append(2 * np.cos(phase) + 0.5 * gamma + 0.2 * band_noise(rng, n, 0.5, 125))
    return np.array(rows)


def edges(count, duration_s, snr):
    """A cosine with a tenth of each cycle cut out."""
    rng, n = np.random.default_rng(0), duration_s * FS_HZ
    cycles = [0.9 * (theta_phase(rng, n) / (2 * np.pi) % 1) for _ in range(count)]
    waves = [np.cos(2 * np.pi * (c + 0.1 * (c > 0.2))) for c in cycles]
    return np.array([snr * w / w.std() + band_noise(rng, n, 0.1, 125) for w in waves])


def hops(samples, fs_hz=FS_HZ, target=TARGET, **settings):
    """Each hop's updates."""
    rows = np.atleast_2d(samples)
    chosen = {"map": False, "hop": 2.5, "targets": {"t": target}} | settings
    if chosen.get("window") == "all":
        del chosen["window"]
        return [[analyze_window(row, fs_hz, **chosen) for row in rows]]
    updates = Tracker(fs_hz, len(rows), **chosen).feed(rows)
    return [updates[first : first + len(rows)] for first in range(0, len(updates), len(rows))]


def found(hop):
    return [update.targets["t"].evidence for update in hop]


def last(samples, *arguments, **settings):
    return found(hops(samples, *arguments, **settings)[-1])


def column(evidence, field):
    return np.array([getattr(each, field) for each in evidence])


def apart_deg(a, b):
    return np.abs((a - b + 180) % 360 - 180)


@pytest.mark.parametrize(("duration_s", "mi"), [(5, 0.25), (30, 0.06)])
def test_intervals_cover(duration_s, mi):
    evidence = last(brains(150, duration_s, mi), hop=5)
    low, high = column(evidence, "mi_low"), column(evidence, "mi_high")
    mean = column(evidence, "mi").mean()
    assert mean == pytest.approx(mi, rel=0.15)
    assert np.mean((low <= mean) & (mean <= high)) >= 0.9
    half_deg = column(evidence, "phase_ci_deg")
    assert np.mean(apart_deg(column(evidence, "phase_deg"), 60) <= half_deg) >= 0.9
    assert np.median(half_deg) < 40


def test_p_is_honest_from_the_first_window():
    samples = brains(300, 10, 0)
    for hop in hops(samples):
        p = column(found(hop), "p")
        assert np.mean(p <= 0.05) < 0.08
        assert np.mean(p <= 0.5) == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize(
    ("settings", "seconds"),
    [({"hop": 0.01}, 8), ({"hop": 3}, 8), ({"window": 2, "hop": 3}, 6), ({"window": "all"}, 8)],
)
def test_each_moment_counts_once_at_any_hop(settings, seconds):
    samples = brains(1, 8, 0.3)
    (evidence,), (usual,) = last(samples, **settings), last(samples, hop=1)
    assert evidence.seconds == pytest.approx(seconds, abs=0.02)
    assert evidence.mi == pytest.approx(usual.mi, abs=0.03)


def test_coupling_is_gone_a_horizon_after_it_ended():
    ended, never = (brains(1, 50, mi) for mi in (lambda t: 0.45 * (t < 29), 0))
    (after,), (without,) = last(ended, horizon=20), last(never, horizon=20)
    assert 19 < after.seconds <= 20
    assert after.mi == pytest.approx(without.mi, abs=0.002)
    assert last(ended, horizon="all")[0].verdict == "coupled"


def test_evidence_outlasts_an_invalid_window_and_then_ages_out():
    samples = brains(1, 45, 0.4)
    samples[:, 20 * FS_HZ :] = np.nan
    by_time = {round(hop[0].t): hop for hop in hops(samples, horizon=20, hop=5)}
    assert by_time[30][0].targets["t"].verdict == "invalid"
    assert found(by_time[30])[0].verdict == "coupled"
    assert found(by_time[30])[0].seconds == pytest.approx(10, abs=0.5)
    gone = msgspec.json.decode(to_json(*found(by_time[40])))
    assert gone == dict.fromkeys(gone) | {"seconds": 0, "verdict": "invalid"}


@pytest.mark.parametrize("snr", [1, 0.7])
def test_a_faint_edge_does_not_become_coupling_by_waiting(snr):
    evidence = last(edges(3, 400, snr), FS_HZ, "7-9x35-70", hop=5, horizon="all")
    assert {each.verdict for each in evidence} == {"harmonic"}
    assert min(column(evidence, "waveform")) > 0.1


def test_faint_spikes_do_not_become_coupling_by_waiting():
    spikes = simulate("spike-train", duration_s=6 * 300, fs_hz=500, snr=0.5).samples
    evidence = last(spikes.reshape(6, -1), 500, "4-9x70-110", hop=5, horizon="all")
    verdicts = [each.verdict for each in evidence]
    assert "coupled" not in verdicts
    assert verdicts.count("harmonic") > 3


def test_a_waveform_is_reported_and_need_not_be_rejected():
    samples = np.vstack([edges(1, 10, 10), brains(1, 10, 0.4)])
    for reject, verdict in [(True, "harmonic"), (False, "coupled")]:
        target = {"slow": "7-9", "fast": "50-80", "reject": reject}
        *_, hop = hops(samples, target=target)
        sharp, true = (update.targets["t"] for update in hop)
        assert (sharp.verdict, sharp.evidence.verdict) == (verdict, verdict)
        assert min(sharp.waveform, sharp.evidence.waveform) > 0.5
        assert max(true.waveform, true.evidence.waveform) < 0.1


def test_the_new_fields_are_absent_only_under_the_released_rules():
    for rules, keys in [(1, set()), (2, {"waveform", "evidence"})]:
        samples = np.vstack([brains(1, 5, 0.4), brains(1, 5, 0), np.zeros((1, 5 * FS_HZ))])
        for update in hops(samples, rules=rules)[0]:
            sent = msgspec.json.decode(to_json(update))["targets"]["t"]
            assert sent.keys() & {"waveform", "evidence"} == keys


def person(shared, name):
    stored = dict(np.load(shared / f"data/people/{name}.npz"))
    return stored["data"], float(stored["fs"]), stored.get("trigger")


def test_rat_recordings_stay_coupled(shared):
    rats = io.loadmat(shared / "data/recordings/LFP_HG_HFO.mat")
    for name, target in [("lfpHG", "7-9x60-100"), ("lfpHFO", "7-9x120-160")]:
        assert last(rats[name], 1000, target, hop=5, horizon="all")[0].verdict == "coupled"


@pytest.mark.parametrize("slow_bandwidth", [0.2, 2])
def test_spindles_ride_on_the_slow_waves_peak(shared, slow_bandwidth):
    samples, fs_hz, _ = person(shared, "sleep")
    settings = {"window": 20, "hop": 10, "horizon": "all", "slow_bandwidth": slow_bandwidth}
    (evidence,) = last(samples, fs_hz, "0.4-1.5x11-16", **settings)
    assert (evidence.verdict, evidence.p < 1e-4) == ("coupled", True)
    assert abs(evidence.phase_deg) < 20


def test_sharp_beta_is_named_for_its_waveform(shared):
    samples, fs_hz, _ = person(shared, "sharp_beta")
    taken = hops(samples, fs_hz, "13-30x50-200")
    verdicts = [hop[0].targets["t"].verdict for hop in taken]
    assert verdicts.count("harmonic") > 0.65 * len(verdicts)
    assert verdicts.count("coupled") < 0.2 * len(verdicts)
    assert "intermodulation" not in verdicts
    assert found(taken[-1])[0].verdict == "harmonic"
