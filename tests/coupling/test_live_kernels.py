"""Each kernel of the live analysis against a slow, obvious twin."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

from streampac.coupling import sidebands, spectra
from streampac.coupling.discriminator import discriminators
from streampac.coupling.live import identify, scan
from streampac.coupling.verdicts import significance
from streampac.settings import Settings, make_plan
from tests.support import slow_narx


@pytest.fixture(params=range(3))
def rng(request):
    return np.random.default_rng(request.param)


def noise(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def test_detrend_and_taper(rng):
    windows = rng.standard_normal((3, 200)) + np.arange(200)
    expected = signal.detrend(windows) * signal.windows.tukey(200, 0.1, sym=False)
    assert_allclose(
        spectra.detrend_and_taper(windows, spectra.tukey(200, 0.05)), expected, atol=1e-9
    )


def test_project_off(rng):
    basis = np.ascontiguousarray(np.linalg.qr(noise(rng, 30, 3))[0].T)
    bins = noise(rng, 2, 50)
    bins[0, 10:40] += 100 * basis[1]
    expected = bins.copy()
    expected[0, 10:40] -= np.linalg.lstsq(basis.T, bins[0, 10:40])[0] @ basis
    assert spectra.project_off(bins, 10, basis, 2, 5, 25, 30.0) == 1
    assert_allclose(bins, expected)


def test_sideband_sums(rng):
    bins, weights, edges = noise(rng, 2, 40), rng.random(40), np.array([5, 9, 10, 38])
    reaches = np.minimum(np.arange(40) // 2, 12)
    upper, lower = sidebands.sideband_sums(bins, weights, edges, reaches)
    for row, group, k in np.ndindex(upper.shape):
        x = np.append(bins[row], np.zeros(12))
        carriers = [j for j in range(edges[group], edges[group + 1]) if k < reaches[j]]
        above = sum(weights[j] * x[j + k] * x[j].conj() for j in carriers)
        below = sum(weights[j] * x[j] * x[j - k].conj() for j in carriers)
        assert_allclose([upper[row, group, k], lower[row, group, k]], [above, below])


def test_chance_variance(rng):
    power, weights, pools = rng.random((2, 40)), rng.random(40), np.array([[12, 12], [14, 25]])
    reaches = np.minimum(np.arange(40) // 2, 8)
    variance = sidebands.chance_variance(power, weights, pools, reaches)
    for row, pool, lag in np.ndindex(variance.shape):
        smooth = np.convolve(power[row], np.ones(3) / 3, "same")
        cells = [c for c in range(pools[pool, 0], pools[pool, 1] + 1) if lag < reaches[c]]
        expected = 0
        for c in cells:
            expected += weights[c] ** 2 * power[row, c] * (smooth[c + lag] + smooth[c - lag])
            if c + lag in cells:
                expected += 2 * weights[c] * weights[c + lag] * power[row, c] * smooth[c + lag]
        assert variance[row, pool, lag] == pytest.approx(expected)


def test_p_values(rng):
    envelopes, slow, variance = noise(rng, 4, 60), noise(rng, 4, 60), 1 + rng.random((4, 14))
    envelopes[:2] += slow[:2]
    start, stop, first, last = band = 20, 31, 8, 55
    p = significance.target_p(envelopes, variance, slow, np.array(band), 0.2, 0.0)
    for row in range(4):
        spread = np.sqrt(np.interp(np.arange(60) * 0.2, np.arange(14), variance[row]))
        rhythm = np.zeros(60, complex)
        rhythm[start:stop] = slow[row, start:stop]
        y, x = (envelopes[row] / spread)[first:last], (rhythm / spread)[first:last]
        fit = x * np.linalg.lstsq(x[:, None], y)[0]
        envelope_t, rhythm_t = (np.abs(np.fft.ifft(z, 256)) ** 2 for z in (y, x))
        white = max(1, np.mean(envelope_t * rhythm_t) / envelope_t.mean() / rhythm_t.mean())
        freedom = len(y) - 1
        f = np.sum(np.abs(fit) ** 2) / (white * np.sum(np.abs(y - fit) ** 2) / freedom)
        assert p[row] == pytest.approx(stats.f.sf(f, 2, 2 * freedom))


def test_an_envelope_with_its_own_rhythm_is_tested_against_that(rng):
    envelopes, slow, band = noise(rng, 40, 60), noise(rng, 40, 60), np.array([20, 29, 8, 55])
    envelopes[:, 20:29] *= 30
    plain, p = (
        significance.target_p(envelopes, np.ones((40, 14)), slow, band, 0.2, alpha)
        for alpha in (0.0, 0.05)
    )
    assert (p != plain).any()
    for row in np.flatnonzero(p != plain):
        y, x = envelopes[row, 20:29], slow[row, 20:29]
        fit, weights = x * np.linalg.lstsq(x[:, None], y)[0], np.abs(x) ** 2
        n_bins = weights.sum() ** 2 / np.sum(weights**2)
        level = np.average(np.abs(y - fit) ** 2, weights=weights) / (1 - 1 / n_bins)
        level /= 1 + (2.8 / n_bins) ** 2
        assert p[row] == pytest.approx(stats.chi2.sf(2 * np.sum(np.abs(fit) ** 2) / level, 2))


def test_cell_powers(rng):
    bins = noise(rng, 2, 20)
    twin = [(np.abs(part) ** 2).mean(axis=1) for part in np.split(bins, [3, 4], axis=1)]
    assert_allclose(sidebands.cell_powers(bins, np.array([0, 3, 4, 20])).T, twin)


def test_summed_envelopes_and_their_couplings(rng):
    bins, weights, edges = noise(rng, 40), rng.random(40), np.array([5, 9, 10, 38])
    (upper,), (lower,) = sidebands.sideband_sums(bins[None], weights, edges, np.full(40, 12))
    envelopes = scan.summed_envelopes(bins, weights, edges, 12)
    assert_allclose(np.diff(envelopes, axis=0)[:, :12], upper + lower)
    couplings = scan.cell_couplings(envelopes, bins, np.array([[3, 8, 0, 12]]))
    assert_allclose(couplings, [(upper + lower)[:, 3:8] @ bins[3:8].conj()])


def test_a_pool_is_tested_as_a_target_is(rng):
    grid = scan.Scanner(make_plan(Settings(slow="5,9", fast="40:50:5"), 250))._layout
    bins, variance = noise(rng, len(grid.weights)), 1 + rng.random((len(grid.pools), 30))
    grid, n_lags = grid._replace(least_critical=np.zeros(2)), grid.bands.max()
    sums = scan.summed_envelopes(bins, grid.weights, grid.edges, n_lags)[:, :n_lags]
    envelopes = sums[grid.pools[:, 1] + 1] - sums[grid.pools[:, 0]]
    slow = np.tile(bins, (len(envelopes), 1))
    p = [significance.target_p(envelopes, variance, slow, band, 0.2, 0.0) for band in grid.bands]
    ratios = scan.pool_ratios(sums.copy(), variance, bins, grid)
    freedom = grid.bands[:, 3] - grid.bands[:, 2] - 1
    assert_allclose(stats.f.sf(ratios * freedom, 2, 2 * freedom).T, p)
    assert_allclose(stats.f.sf(grid.local * freedom, 2, 2 * freedom), 0.01)


def test_term_selection_matches_fitting_every_model_from_scratch(rng):
    bins, starts = noise(rng, 1, 200), np.arange(60, 140, 2)[:, None]
    bands, channels = np.tile([10, 21], (40, 1)), np.zeros(40, int)
    candidates, outputs, _, _ = identify.product_terms(
        bins, channels, bands, starts + np.array([0, 5]), np.exp(7j * rng.random(40))
    )
    outputs += 0.1 * np.einsum("pt,ptr->pr", rng.standard_normal((40, 4)), candidates)
    found = identify.select_terms(candidates, outputs)
    for terms, output, coefficients in zip(candidates, outputs, found, strict=True):
        twin, expected = slow_narx.forward_pass(terms, output, []), np.zeros(4)
        expected[twin.terms] = twin.coefficients
        assert_allclose(coefficients, expected, atol=1e-12)
    assert len(set(np.count_nonzero(found, axis=1))) >= 3


def test_canonical_forms(rng):
    coefficients, directions = rng.normal(size=(40, 4)), np.exp(7j * rng.random(40))
    slow, carrier = 4 * rng.random(40) ** 2, rng.random(40)
    upper, lower = (coefficients @ identify.TERMS).T * directions * slow
    mi = (abs(upper) + abs(lower)) / 2 / 0.8
    listed = (coefficients[:, 0] > 0) & (mi > 0.2) & (mi < 5) & (carrier <= 0.7 * slow)
    twin = np.array([range(40), carrier, mi, -np.angle(upper + lower, deg=True)])[:, listed]
    found = identify.canonical_forms(coefficients, directions, slow, carrier, np.full(40, 0.8))
    assert listed.any()
    assert_allclose(found, twin)


def test_discriminators(rng):
    grids = rng.random((2, 3, 10)) * (rng.random((3, 10)) < 0.7)
    mi, carrier = grids / grids.std(axis=2, keepdims=True)
    at = np.nonzero(mi)
    found = discriminators(at[0].copy(), grids[0][at], grids[1][at], 10)
    assert_array_equal(found, np.where(carrier >= mi, 1, -1)[at])


def test_product_terms_are_the_spectra_of_lagged_inputs_multiplied(rng):
    bins, n = noise(rng, 120), 256
    band, carriers, direction = slice(10, 15), slice(60, 63), np.exp(0.7j)

    def wave(where, turn):
        kept = np.zeros(n, complex)
        kept[where] = bins[where] * turn
        return np.fft.ifft(kept, norm="forward").real

    def sideband_rows(x):
        return np.concatenate([x[70:77], x[52:45:-1].conj()]).view(float)

    candidates, outputs, slow, carrier = identify.product_terms(
        bins[None], *map(np.array, ([0], [[10, 15]], [[60, 63]], [direction]))
    )
    for term, (lag_1, lag_2) in enumerate([(1, 1), (-1j, 1), (1, -1j), (-1j, -1j)]):
        product = wave(band, direction * lag_1) * wave(carriers, lag_2)
        expected = sideband_rows(4 * np.fft.fft(product, norm="forward"))
        assert_allclose(candidates[0, term], expected, atol=1e-12)
    assert_array_equal(outputs[0], sideband_rows(bins))
    assert_allclose([slow[0], carrier[0]], [np.linalg.norm(bins[s]) for s in (band, carriers)])
