"""The kernels that find and bridge holes, beside slow and obvious twins."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal

from streampac.pipeline.quality.blinks_and_muscle import _hiss_power, _hump_power
from streampac.pipeline.quality.faults import find_faults
from streampac.pipeline.quality.holes import CLIPPED, FLAT, GAP, draw_unknown, fit_model, runs
from streampac.pipeline.robust_stats import block_sums, quantile

SEEDS = st.integers(0, 999)
MODEL = np.array([1, -1.5, 0.9, -0.2])


def coloured(seed, n):
    return signal.lfilter([1], MODEL, np.random.default_rng(seed).standard_normal(n))


def slow_burg(stretches, order):
    polynomial = np.ones(1)
    for _ in range(order):
        polynomial = np.append(polynomial, 0)
        ahead, behind = (
            np.concatenate([np.convolve(each, taps, "valid") for each in stretches])
            for taps in (polynomial, polynomial[::-1])
        )
        reflection = -2 * ahead @ behind / (ahead @ ahead + behind @ behind)
        polynomial = polynomial + reflection * polynomial[::-1]
    return polynomial, np.mean((ahead + reflection * behind) ** 2)


@given(SEEDS)
def test_the_model_matches_its_twin_and_the_truth(seed):
    samples, stretches = coloured(seed, 3000), np.array([[0, 900], [950, 1000], [1500, 3000]])
    polynomial, noise = fit_model(samples, stretches, 3)
    expected, left = slow_burg([samples[start:stop] for start, stop in stretches], 3)
    np.testing.assert_allclose(polynomial, expected, atol=1e-6)
    np.testing.assert_allclose(polynomial, MODEL, atol=0.15)
    assert noise == pytest.approx(left, rel=0.01)


@given(SEEDS)
def test_a_draw_is_one_from_the_conditional_distribution(seed):
    rng, samples = np.random.default_rng(seed), coloured(seed, 60)
    places = np.sort(rng.choice(np.arange(3, 57), 20, replace=False))
    samples[places], draws = 0, rng.standard_normal(20)
    whitening = linalg.convolution_matrix(MODEL, 60)
    precision = whitening.T @ whitening
    inner = precision[np.ix_(places, places)]
    expected = -np.linalg.solve(inner, precision[places] @ samples)
    expected += np.linalg.solve(np.linalg.cholesky(inner).T, draws)
    draw_unknown(samples, places, MODEL, draws)
    np.testing.assert_allclose(samples[places], expected, atol=1e-8)


@given(st.lists(st.sampled_from([0.0, 1.0, 2.5, np.nan]), min_size=4), st.integers(1, 6))
def test_the_small_kernels_match_their_twins(values, factor):
    samples = np.array(values)
    sums = samples[: samples.size // factor * factor].reshape(-1, factor).sum(axis=1)
    np.testing.assert_array_equal(block_sums(samples, factor), sums)
    numbers = sorted(samples[np.isfinite(samples)])
    np.testing.assert_equal(
        quantile(samples, 1 / 3), numbers[len(numbers) // 3] if numbers else np.nan
    )
    flags = (samples > 0).repeat(16 * factor + 1)
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    np.testing.assert_array_equal(runs(flags), edges.reshape(-1, 2))


@given(SEEDS, st.sampled_from([2, 30, 1e6]), st.sampled_from([np.nan, np.inf, -1e200]))
def test_each_fault_is_found_where_it_is_and_quantisation_is_none(seed, gain, missing):
    sound = np.round(gain * np.random.default_rng(seed).standard_normal(1200))
    gapped, held, clipped = sound.copy(), sound.copy(), sound.clip(None, gain)
    gapped[seed : seed + 20], held[seed : seed + 40] = missing, 0.5
    clipped[seed : seed + 3] = gain
    causes = find_faults(np.array([sound, gapped, held, clipped]), 250.0)
    assert not causes[0].any()
    np.testing.assert_array_equal(causes[1], GAP * (gapped != sound))
    np.testing.assert_array_equal(causes[2], FLAT * (held != sound))
    assert gain == 2 or np.array_equal(causes[3] == CLIPPED, clipped == gain)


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
