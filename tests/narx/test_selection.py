"""The selection kernels, against fitting every trial model from scratch."""

import numpy as np
import pytest

from streampac.narx.filters import band_pass
from streampac.narx.regression import Lags, best_fit
from streampac.simulate import simulate
from tests.support import slow_narx


def problem(seed, n_terms=7, n_rows=60):
    """Correlated candidates with heavy tails, so that PRESS and the squared error disagree."""
    rng = np.random.default_rng(seed)
    candidates = rng.standard_t(3, (n_terms, n_rows)) + rng.standard_normal(n_rows)
    truth = rng.standard_normal(n_terms) * (rng.random(n_terms) < 0.5)
    return candidates, truth @ candidates + rng.standard_normal(n_rows)


def with_bias(candidates):
    return np.vstack([np.ones(candidates.shape[1]), candidates])


def assert_same(twin, press, mse, coefficients, rel=1e-7):
    assert np.flatnonzero(coefficients).tolist() == sorted(twin.terms)
    assert np.array(coefficients)[twin.terms] == pytest.approx(twin.coefficients, rel=1e-5)
    assert (press, mse) == pytest.approx((twin.press, twin.mse), rel=rel)


def test_the_twins_press_is_the_error_of_leaving_each_row_out():
    candidates, output = problem(0)
    errors = []
    for row in range(output.size):
        others = np.arange(output.size) != row
        weights = np.linalg.lstsq(candidates.T[others], output[others])[0]
        errors.append(output[row] - weights @ candidates[:, row])
    found = slow_narx.fit(candidates, output, list(range(len(candidates))))
    assert found.press == pytest.approx(np.mean(np.square(errors)))


def test_empty_and_repeated_candidates_are_passed_over():
    signal, noise = np.random.default_rng(0).standard_normal((2, 50))
    candidates, output = np.array([0 * signal, signal, signal]), 2 * signal + 0.01 * noise
    found = best_fit(np.vstack([output, candidates])).coefficients
    assert (found[1], sorted(found[2:])) == (0, pytest.approx([0, 2], abs=0.01))


@pytest.mark.parametrize("threshold", [0, 0.05, 1])
@pytest.mark.parametrize("apart", [1, 1e-6])
def test_iterative_regression_matches_its_twin(threshold, apart):
    for candidates, output in map(problem, range(12)):
        # Candidates this close to another are beyond inner products.
        candidates[5:] = candidates[:2] + apart * candidates[5:]
        twin = slow_narx.best_pass(with_bias(candidates), output, threshold)
        found = best_fit(np.vstack([output, candidates]), threshold)
        assert_same(twin, *found, rel=1e-6)


def test_an_empty_candidate_changes_nothing():
    for candidates, output in map(problem, range(12)):
        usual = best_fit(np.vstack([output, candidates])).coefficients
        found = best_fit(np.vstack([output, candidates, 0 * output])).coefficients
        assert found == pytest.approx([*usual, 0])


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_single_precision_limits_no_scale(scale):
    candidates, output = problem(1)
    usual = best_fit(np.vstack([output, candidates]))
    found = best_fit(np.vstack([output * scale, candidates / scale]))
    assert found.press / scale**2 == pytest.approx(usual.press)
    assert np.divide(found.coefficients[1:], scale**2) == pytest.approx(usual.coefficients[1:])


@pytest.mark.parametrize("threshold", [1e-3, 3e-3])
@pytest.mark.parametrize("kind", ["sigmoid", "one-band", "two-bands", "noise"])
@pytest.mark.parametrize("n_samples", [500, 501])
def test_the_linear_scan_matches_its_twin(kind, threshold, n_samples):
    output = simulate(kind, duration_s=n_samples / 250, fs_hz=250).samples[0]
    output -= output.mean()
    # The first shares bins with the slow band, and the last reaches the Nyquist frequency.
    fast_hz, n_lags = [9, 36, 50, 57, 63, 125], [8, 3, 7, 5, 5, 4, 2]
    bands = band_pass(output, 250, [(8, 1), *((hz, 0.5) for hz in fast_hz)])
    fits = Lags(bands).scan(range(1, 8), n_lags, threshold)
    assert np.isfinite(fits.press).mean() >= 0.5, "the scan left most pairs undecided"
    for index in np.flatnonzero(np.isfinite(fits.press)):
        inputs = [(bands.samples[band], n_lags[band - 1]) for band in (1, index + 2)]
        lags = np.array([u[8 - lag : -lag] for u, n in inputs for lag in range(1, n + 1)])
        twin = slow_narx.best_pass(with_bias(lags), output[8:], threshold)
        assert_same(twin, *(field[index] for field in fits))


def test_columns_are_products_of_lags():
    bands = band_pass(np.random.default_rng(0).standard_normal(100), 250, [(8, 3), (60, 3)])
    signal, slow, fast = bands.samples
    factors = np.array([[(1, 2), (0, 0)], [(1, 4), (2, 1)]])
    wanted = [signal[4:], slow[2:-2], slow[:-4] * fast[3:-1]]
    assert np.array_equal(Lags(bands).columns([0, 1, 2], factors, 4), wanted)
