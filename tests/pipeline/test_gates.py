"""The gate that waits for evidence, and the one that waits for sleep."""

import numpy as np
import pytest

from streampac.messages import Target
from streampac.pipeline.triggers.gates import SequentialTest, SleepGate
from tests.support.signals import band_noise, pipeline_of


def first_pass(means, seed):
    """After how many windows the test first passes, where each window's z has these means."""
    test, rng = SequentialTest(pipeline_of(window=5).plan), np.random.default_rng(seed)
    zs = means + (rng.standard_normal(len(means)) + 1j * rng.standard_normal(len(means))) / 2**0.5
    for number, z in enumerate(zs):
        p, deg = np.exp(-(abs(z) ** 2)), np.angle(z, deg=True)
        test.add(Target(mi=0.1, phase_deg=deg, p=p, type=None, verdict="none"), 5.0 * number)
        if test.has_passed:
            return number + 1
    return np.inf


def test_half_an_hour_of_looking_at_noise_passes_no_more_often_than_alpha():
    assert np.mean([first_pass(np.zeros(360), seed) < np.inf for seed in range(100)]) <= 0.05


@pytest.mark.parametrize(
    ("means", "most"), [([5] * 9, 1), ([0.7] * 99, 30), ([0] * 300 + [2] * 60, 312)]
)
def test_strong_weak_and_late_coupling_pass(means, most):
    assert np.median([first_pass(np.array(means), seed) for seed in range(9)]) <= most


@pytest.mark.parametrize("unit", [1e-6, 1e3])
@pytest.mark.parametrize(("window_s", "hop_s"), [(20, 2), (20, 20), (5, 0.25)])
def test_the_sleep_gate_follows_the_last_twenty_seconds_in_any_unit(unit, window_s, hop_s):
    rng, t = np.random.default_rng(0), np.arange(12_000) / 100
    samples = band_noise(rng, t.size, 0.5, 45, 100)
    samples += 4 * ((t > 40) & (t < 80)) * band_noise(rng, t.size, 2, 7, 100)
    gate, asleep = SleepGate(100), {}
    for end in range(100 * window_s, t.size + 1, round(100 * hop_s)):
        asleep[end / 100] = gate.is_asleep(unit * samples[end - 100 * window_s : end], end / 100)
    assert [asleep[end_s] for end_s in (20, 40, 60, 80, 100)] == [False, False, True, True, False]
