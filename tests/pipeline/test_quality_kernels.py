"""The kernels that find and bridge holes, beside slow and obvious twins."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal

from streampac.pipeline.quality.artefacts import _stand_out
from streampac.pipeline.quality.bridging import draw_unknown, fit_model
from streampac.pipeline.quality.faults import _are_sound, _faults
from streampac.pipeline.quality.levels import lower_third, row_sums
from streampac.pipeline.quality.pulses import find_pulses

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


@given(SEEDS, st.sampled_from([2, 30, 1e6]), st.floats(2, 5), st.integers(0, 12), st.booleans())
def test_the_quick_look_passes_nothing_that_the_full_one_finds(seed, gain, rail, n_held, has_nan):
    samples = np.round(gain * np.random.default_rng(seed).standard_normal(1100).clip(-9, rail))
    samples[seed : seed + n_held] = samples[seed]
    samples[-1] = np.nan if has_nan else samples[-1]
    if _are_sound(samples[None], 10.0):
        assert _faults(samples, 250.0) is None
    else:
        assert has_nan or (np.diff(samples, 2)[np.diff(samples)[1:] == 0] == 0).any()


def slow_onsets(samples):
    """At 1 kHz, for pulses that are over well within 50 ms."""
    steps = np.abs(np.diff(samples))
    usual = sorted(steps[i : i + 250].max() for i in range(0, steps.size, 250))[2]
    onsets = [-50]
    for i in np.flatnonzero(steps > 3 * usual):
        peak, bend = steps[i : i + 20].max(), np.abs(np.diff(samples[i - 1 : i + 21], 2)).max()
        sudden = steps[i] > 3 * steps[i - 15 : i - 3].max()
        brief = peak > 3 * steps[i + 20 : i + 35].max()
        if sudden and brief and (bend > 0.7 * peak or peak > 9 * usual) and i > onsets[-1] + 50:
            onsets.append(i)
    return onsets[1:]


@given(SEEDS, st.floats(0, 300), st.integers(1, 12))
def test_pulses_match_their_twin(seed, size, width):
    samples = coloured(seed, 2000)
    samples[100 + seed : 100 + seed + width] += size * np.hanning(width + 2)[1:-1]
    found = find_pulses(np.array([np.arange(2000), samples]), 1000.0, 1.0)
    assert found[:, :2].tolist() == [[1, onset - 3] for onset in slow_onsets(samples)]


@given(SEEDS)
def test_what_stands_out_matches_its_twin(seed):
    ratios = np.random.default_rng(seed).exponential(1, (9, 5, 30))
    limits, movement = np.array([7.0, 6, 5, 8, 6]), np.array([3.0, 3.5])
    for row, found in zip(ratios, _stand_out(ratios, limits, movement), strict=True):
        bent, tense = (np.flatnonzero(row[1 + i] > movement[i]) for i in (0, 1))
        assert found == ((limits < row.T).any() or (np.abs(bent[:, None] - tense) <= 8).any())
