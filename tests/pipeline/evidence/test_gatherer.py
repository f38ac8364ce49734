"""Evidence as only the monitor and the report ask for it: stalls, spans, cycles and maps."""

import pickle

import msgspec
import numpy as np
import pytest
from scipy import signal

from streampac import to_json
from streampac.messages import NO_EVIDENCE
from streampac.pipeline.evidence.cycles import CycleAverager
from streampac.pipeline.evidence.gatherer import Gatherer
from streampac.pipeline.pipeline import Pipeline
from streampac.settings import Settings
from streampac.stream import StreamInfo
from tests.pipeline.evidence.test_evidence import TARGET, apart_deg, brains, edges, person
from tests.support.signals import FS_HZ, chunk_of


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


def test_skipped_hops_lose_nothing_while_windows_overlap():
    samples = brains(1, 20, 0.3)
    pipeline = start(samples, hop=0.25)
    for first in range(0, 20 * FS_HZ, 625):
        chunk = chunk_of(samples[:, first : first + 625], start_s=first / FS_HZ)
        taken = [pipeline.assess(window) for window in pipeline.push(chunk, newest_only=True)]
    assert found(taken[-1])[0].seconds == 20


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


def test_a_premotor_contact_is_coupled_while_planning(shared):
    samples, fs_hz, trigger = person(shared, "seeg_trials")
    cues = signal.find_peaks(trigger)[0] / fs_hz
    spans = {a: [(t + a, t + b) for t in cues] for a, b in [(0, 1.5), (1.5, 2.9)]}
    plan, move = conditions(start(samples, fs_hz, "8-12x75-105"), samples, spans)
    assert (plan.verdict, plan.p < 1e-8) == ("coupled", True)
    assert apart_deg(plan.phase_deg, -149) < 12
    assert move.mi < 0.3 * plan.mi
