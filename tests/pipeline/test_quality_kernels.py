"""The kernels that find and bridge holes, beside slow and obvious twins."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal

from streampac.pipeline.quality.faults import _faults, find_faults
from streampac.pipeline.quality.holes import draw_unknown, fit_model, runs
from streampac.pipeline.robust_stats import lower_third, median_of_numbers, row_sums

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


@given(st.lists(st.sampled_from([0.0, 1.0, 2.5, np.nan]), min_size=4), st.integers(1, 4))
def test_the_small_kernels_match_their_twins(values, factor):
    samples = np.array(values)
    sums = samples[: samples.size // factor * factor].reshape(-1, factor).sum(axis=1)
    np.testing.assert_array_equal(row_sums(np.append(9, samples)[None], 1, factor), [sums])
    numbers = sorted(samples[np.isfinite(samples)])
    np.testing.assert_equal(lower_third(samples), numbers[len(numbers) // 3] if numbers else np.nan)
    assert not numbers or median_of_numbers(samples) == np.median(numbers)
    edges = np.flatnonzero(np.diff(samples > 0, prepend=False, append=False))
    np.testing.assert_array_equal(runs(samples > 0), edges.reshape(-1, 2))


@given(SEEDS, st.sampled_from([2, 30, 1e6]), st.floats(2, 5), st.integers(0, 12), st.booleans())
def test_the_quick_look_passes_nothing_that_the_full_one_finds(seed, gain, rail, n_held, has_nan):
    samples = np.round(gain * np.random.default_rng(seed).standard_normal(1100).clip(-9, rail))
    samples[seed : seed + n_held] = samples[seed]
    samples[-1] = np.nan if has_nan else samples[-1]
    np.testing.assert_equal(find_faults(samples[None], 250.0), [_faults(samples, 250.0)])
