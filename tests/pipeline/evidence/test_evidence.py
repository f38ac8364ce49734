"""What windows add up to, on signals whose coupling is known."""

import pickle

import msgspec
import numpy as np
import pytest
from scipy import io, signal

from streampac import to_json
from streampac.messages import NO_EVIDENCE
from streampac.pipeline.evidence.cycles import CycleAverager
from streampac.pipeline.evidence.gatherer import Gatherer
from streampac.pipeline.pipeline import Pipeline
from streampac.settings import Settings
from streampac.simulate import simulate
from streampac.stream import StreamInfo
from tests.support.signals import FS_HZ, band_noise, chunk_of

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


def start(samples, fs_hz=FS_HZ, target=TARGET, **settings):
    samples = np.atleast_2d(samples)
    info = StreamInfo("test", fs_hz, tuple(f"c{i}" for i in range(len(samples))), frozenset())
    chosen = Settings(**{"map": False, "hop": 2.5, "targets": {"t": target}} | settings)
    return Pipeline(chosen, info, total_samples=samples.shape[1])


def hops(pipeline, samples, start_s=0.0):
    chunk = chunk_of(np.asarray(samples, float), pipeline.plan.fs_hz, start_s)
    return map(pipeline.assess, pipeline.push(chunk))


def found(hop):
    return [update.targets["t"].evidence for update in hop.updates]


def last(samples, *arguments, **settings):
    *_, hop = hops(start(samples, *arguments, **settings), samples)
    return found(hop)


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
    for hop in hops(start(samples), samples):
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


def test_skipped_hops_lose_nothing_while_windows_overlap():
    samples = brains(1, 20, 0.3)
    pipeline = start(samples, hop=0.25)
    for first in range(0, 20 * FS_HZ, 625):
        chunk = chunk_of(samples[:, first : first + 625], start_s=first / FS_HZ)
        taken = [pipeline.assess(window) for window in pipeline.push(chunk, newest_only=True)]
    assert found(taken[-1])[0].seconds == 20


def test_coupling_is_gone_a_horizon_after_it_ended():
    ended, never = (brains(1, 50, mi) for mi in (lambda t: 0.45 * (t < 29), 0))
    (after,), (without,) = last(ended, horizon=20), last(never, horizon=20)
    assert 19 < after.seconds <= 20
    assert after.mi == pytest.approx(without.mi, abs=0.002)
    assert last(ended, horizon="all")[0].verdict == "coupled"


def test_evidence_outlasts_an_invalid_window_and_then_ages_out():
    samples = brains(1, 45, 0.4)
    samples[:, 20 * FS_HZ :] = np.nan
    by_time = {round(h.window.t): h for h in hops(start(samples, horizon=20, hop=5), samples)}
    assert by_time[30].updates[0].targets["t"].verdict == "invalid"
    assert found(by_time[30])[0].verdict == "coupled"
    assert found(by_time[30])[0].seconds == pytest.approx(10, abs=0.5)
    assert found(by_time[40]) == [NO_EVIDENCE]


@pytest.mark.parametrize(("resumed_s", "seconds"), [(30, 25), (500, 5), (0, 5)])
def test_a_stall_ages_evidence(resumed_s, seconds):
    samples = brains(1, 20, 0.4)
    pipeline = start(samples)
    list(hops(pipeline, samples))
    pipeline.interrupt()
    assert found(next(hops(pipeline, samples, resumed_s)))[0].seconds == seconds


def test_memory_does_not_grow():
    samples = brains(1, 600, 0.1)
    pipeline = start(samples, hop=5)
    gatherer, sizes = Gatherer(pipeline.plan, 1), set()
    for hop in hops(pipeline, samples):
        gatherer.add(hop.findings)
        sizes.add(len(pickle.dumps(gatherer)))
    assert len(sizes) == 1
    assert gatherer.evidence()["t"][0].seconds == 600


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
        *_, hop = hops(start(samples, target=target), samples)
        sharp, true = (update.targets["t"] for update in hop.updates)
        assert (sharp.verdict, sharp.evidence.verdict) == (verdict, verdict)
        assert min(sharp.waveform, sharp.evidence.waveform) > 0.5
        assert max(true.waveform, true.evidence.waveform) < 0.1


def test_the_new_fields_are_absent_only_under_the_released_rules():
    for rules, keys in [(1, set()), (2, {"waveform", "evidence"})]:
        samples = np.vstack([brains(1, 5, 0.4), brains(1, 5, 0), np.zeros((1, 5 * FS_HZ))])
        for update in next(hops(start(samples, rules=rules), samples)).updates:
            sent = msgspec.json.decode(to_json(update))["targets"]["t"]
            assert sent.keys() & {"waveform", "evidence"} == keys


def conditions(pipeline, samples, spans):
    gatherers = {name: Gatherer(pipeline.plan, 1) for name in spans}
    for hop in hops(pipeline, samples):
        for name, gatherer in gatherers.items():
            gatherer.add(hop.findings, spans[name])
    return [gatherer.evidence()["t"][0] for gatherer in gatherers.values()]


def test_stretches_far_shorter_than_the_window_are_told_apart():
    samples, cues = brains(1, 120, lambda t: 0.4 * (t % 1.3 < 0.4)), 1.3 * np.arange(90)
    spans = {
        "on": [(t, t + 0.4) for t in cues] + [(t + 0.1, t + 0.2) for t in cues],
        "off": [(t + 0.5, t + 1.2) for t in cues],
        "never": [],
    }
    on, off, never = conditions(start(samples), samples, spans)
    assert on.seconds == pytest.approx(36, abs=0.2)
    assert on.mi == pytest.approx(0.4, abs=0.06)
    assert (on.verdict, off.mi_low, never) == ("coupled", 0, NO_EVIDENCE)


def test_the_average_cycle_shows_the_slow_wave_and_the_depth():
    samples = brains(1, 60, 0.3)
    pipeline = start(samples, hop=0.5)
    averager = CycleAverager(pipeline.plan, 1)
    for hop in hops(pipeline, samples):
        averager.add(hop)
    cycle = averager.cycle("t", 0)
    assert cycle.waveform == pytest.approx(2 * np.cos(np.radians(np.r_[-177.5:180:5])), abs=0.2)
    expected = 1 + 0.6 * np.cos(np.radians(np.r_[-170:180:20] - 60))
    assert cycle.amplitude / cycle.amplitude.mean() == pytest.approx(expected, abs=0.15)


def maps(samples, **settings):
    pipeline = start(samples, map=True, slow="4:12:2", fast="30:100:5", **settings)
    for hop in hops(pipeline, samples):
        pipeline.complete(hop)
    return [pipeline.evidence_map(row) for row in range(len(samples))]


@pytest.mark.parametrize("settings", [{}, {"hop": 1, "horizon": "all"}, {"window": "all"}])
def test_the_map_shows_coupling_on_the_targets_scale_and_rejects_an_edge(settings):
    true, sharp = maps(np.vstack([brains(1, 40, 0.2), edges(1, 40, 3)]), **settings)
    row, column = true.slow_hz.index(8), true.fast_hz.index(65)
    assert true.seconds >= 38
    assert true.mi[row][column] == pytest.approx(0.2, abs=0.04)
    assert apart_deg(true.phase_deg[row][column], 60) < 15
    assert (true.verdict[row][column], true.verdict[0][column]) == ("coupled", "none")
    assert set(np.ravel(sharp.verdict)) == {"harmonic", "none"}
    assert msgspec.json.decode(to_json(true), type=type(true)) == true


def test_the_map_controls_false_alarms_as_a_whole():
    found = maps(brains(60, 15, 0))
    assert np.mean([set(np.ravel(each.verdict)) != {"none"} for each in found]) <= 0.1


def test_the_map_forgets():
    samples = brains(2, 50, lambda t: 0.4 * (t < 25))
    samples[1, 25 * FS_HZ :] = np.nan
    ended, lost = maps(samples, horizon=20)
    assert ended.seconds <= 20
    assert set(np.ravel(ended.verdict)) == {"none"}
    assert lost is None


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


def test_a_premotor_contact_is_coupled_while_planning(shared):
    samples, fs_hz, trigger = person(shared, "seeg_trials")
    cues = signal.find_peaks(trigger)[0] / fs_hz
    spans = {a: [(t + a, t + b) for t in cues] for a, b in [(0, 1.5), (1.5, 2.9)]}
    plan, move = conditions(start(samples, fs_hz, "8-12x75-105"), samples, spans)
    assert (plan.verdict, plan.p < 1e-8) == ("coupled", True)
    assert apart_deg(plan.phase_deg, -149) < 12
    assert move.mi < 0.3 * plan.mi


def test_sharp_beta_is_named_for_its_waveform(shared):
    samples, fs_hz, _ = person(shared, "sharp_beta")
    taken = list(hops(start(samples, fs_hz, "13-30x50-200"), samples))
    verdicts = [hop.updates[0].targets["t"].verdict for hop in taken]
    assert verdicts.count("harmonic") > 0.65 * len(verdicts)
    assert verdicts.count("coupled") < 0.2 * len(verdicts)
    assert "intermodulation" not in verdicts
    assert found(taken[-1])[0].verdict == "harmonic"
