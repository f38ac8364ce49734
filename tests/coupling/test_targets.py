"""Targets where the plain model falls short: holes, uneven bursts and bands that overlap."""

import numpy as np
import pytest

from streampac.coupling.spectra import Conditioner
from streampac.coupling.targets import TargetModel
from streampac.pipeline.evidence.gatherer import Finding, Findings, Gatherer, Moment
from streampac.settings import Settings, make_plan
from tests.support.signals import band_noise

FS_HZ, COUNT = 500, 100
N = 5 * FS_HZ * COUNT


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def noise(rng, low_hz, high_hz):
    return band_noise(rng, N, low_hz, high_hz, FS_HZ)


def phase_of(rng, hz):
    return 2 * np.pi * np.cumsum(hz + 0.3 * noise(rng, 0.05, 1)) / FS_HZ


def fit(samples, target, holes=None):
    plan = make_plan(Settings(map=False, targets={"t": target}), FS_HZ)
    model = TargetModel(plan.targets["t"], plan)
    bins = Conditioner(plan, model.top_hz)(samples.reshape(COUNT, -1))
    masks = {} if holes is None else dict(enumerate(holes.reshape(COUNT, -1)))
    return plan, model.fit(bins, bins, masks, np.zeros(COUNT, bool))


def mean(found, field):
    return np.mean([getattr(each, field) for each in found])


def coupled(samples, target):
    return np.mean([each.verdict == "coupled" for each in fit(samples, target)[1].targets])


@pytest.mark.parametrize("hole_deg", [60, 105, 150])
def test_holes_at_one_slow_phase_bias_neither_depth_nor_phase(rng, hole_deg):
    phase, gamma = phase_of(rng, 8), 0.5 * noise(rng, 60, 100)
    holes = np.cos(phase - np.radians(hole_deg)) > 0.7
    power = 0.5 * np.cos(phase - np.radians(60))
    clean = fit(2 * np.cos(phase) + np.sqrt(1 + power) * gamma, "7-9x60-100")[1].targets
    samples = 2 * np.cos(phase) + np.sqrt(1 + power * ~holes) * gamma
    plan, found = fit(samples, "7-9x60-100", holes)
    gatherer, rows = Gatherer(plan, COUNT), np.arange(COUNT)
    gatherer.add(Findings(5.0, Moment(5.0, 5.0), [Finding("t", rows, found)]))
    evidence = gatherer.evidence()["t"]
    for each in (found.targets, evidence):
        assert mean(each, "mi") == pytest.approx(mean(clean, "mi"), rel=0.15)
        assert mean(each, "phase_deg") == pytest.approx(60, abs=6)
    assert mean(evidence, "seconds") == pytest.approx(5 * (1 - holes.mean()), abs=0.01)


def test_brief_uneven_bursts_are_found_and_not_made_up(rng):
    phase = phase_of(rng, 8)
    sizes = rng.lognormal(size=8 * N // FS_HZ + 500)[np.round(phase / (2 * np.pi)).astype(int)]
    bursts = sizes * np.exp(6 * (np.cos(phase) - 1)) * noise(rng, 60, 100) + noise(rng, 0.5, 250)
    found = fit(bursts + 2 * np.cos(phase), "7-9x60-100")[1].targets
    assert np.mean([each.verdict == "coupled" for each in found]) >= 0.7
    assert coupled(bursts + 2 * np.cos(phase_of(rng, 6)), "5-7x60-100") <= 0.1


@pytest.mark.parametrize("target", ["13-30x50-200", "13-30x35-55"])
def test_a_fast_band_may_overlap_twice_the_slow_bands_top(rng, target):
    low_hz, high_hz = map(float, target.partition("x")[2].split("-"))
    phase, gamma = phase_of(rng, 16), 0.3 * noise(rng, low_hz + 5, high_hz)
    rest = 2 * np.cos(phase) + 0.1 * noise(rng, 0.5, 250)
    found = fit(rest + (1 + 0.5 * np.cos(phase - 1)) * gamma, target)[1].targets
    assert np.mean([each.verdict == "coupled" for each in found]) >= 0.9
    assert mean(found, "mi") == pytest.approx(0.25, rel=0.2)
    assert coupled(rest + gamma, target) <= 0.1
