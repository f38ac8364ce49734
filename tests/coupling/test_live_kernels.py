"""Each kernel of the live analysis against a slow, obvious twin."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

from streampac.coupling import live_map, scan, sidebands, significance, spectra
from streampac.coupling.canonical import discriminators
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


def test_without_mains(rng):
    basis = np.ascontiguousarray(np.linalg.qr(noise(rng, 30, 3))[0].T)
    bins = noise(rng, 2, 50)
    bins[0, 10:40] += 100 * basis[1]
    expected = bins.copy()
    expected[0, 10:40] -= np.linalg.lstsq(basis.T, bins[0, 10:40])[0] @ basis
    lines = np.array([[10, 3, 30, 5, 25, 2, 30], [15, 3, 30, 5, 25, 2, 30]])
    found, removed = spectra.without_mains(bins, 52, lines, np.array([basis, basis]))
    assert removed.tolist() == [True, False]
    assert_allclose(found, np.pad(expected, [(0, 0), (0, 2)]))


def test_sideband_sums(rng):
    bins, weights, edges = noise(rng, 40), rng.random(40), np.array([5, 9, 10, 38])
    reaches = np.minimum(np.arange(40) // 2, 12)
    upper, lower = sidebands.sideband_sums(bins, weights, edges, reaches)
    for group, k in np.ndindex(upper.shape):
        x = np.append(bins, np.zeros(12))
        carriers = [j for j in range(edges[group], edges[group + 1]) if k < reaches[j]]
        above = sum(weights[j] * x[j + k] * x[j].conj() for j in carriers)
        below = sum(weights[j] * x[j] * x[j - k].conj() for j in carriers)
        assert_allclose([upper[group, k], lower[group, k]], [above, below])


def test_chance_variance(rng):
    weights, pools, edges = rng.random(40), np.array([[12, 12], [14, 25]]), np.arange(41) * 5 // 2
    bins, reaches = noise(rng, 100), np.minimum(np.arange(40) // 2, 8)
    variance = sidebands.chance_variance(bins, edges, weights, pools, reaches)
    power = [np.mean(np.abs(cell) ** 2) for cell in np.split(bins, edges[1:-1])]
    smooth = np.convolve(power, np.ones(3) / 3, "same")
    for lag, pool in np.ndindex(8, 2):
        cells = [c for c in range(pools[pool, 0], pools[pool, 1] + 1) if lag < reaches[c]]
        expected = 0
        for c in cells:
            expected += weights[c] ** 2 * power[c] * (smooth[c + lag] + smooth[c - lag])
            if c + lag in cells:
                expected += 2 * weights[c] * weights[c + lag] * power[c] * smooth[c + lag]
        assert variance[lag, pool] == pytest.approx(expected)


def p_values(envelopes, variances, slows, band, alpha=0.0):
    rows = zip(envelopes, variances, slows, strict=True)
    band, find = np.array(band), significance.target_p
    return np.array([find(y.copy(), v[:, None].copy(), x, band, 0.2, alpha) for y, v, x in rows])


def test_p_values(rng):
    envelopes, slow, variance = noise(rng, 4, 60), noise(rng, 4, 60), 1 + rng.random((4, 14))
    envelopes[:2] += slow[:2]
    start, stop, first, last = band = 20, 31, 8, 55
    p = p_values(envelopes, variance, slow, band)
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
    plain, p = (p_values(envelopes, np.ones((40, 14)), slow, band, alpha) for alpha in (0.0, 0.05))
    assert (p != plain).any()
    for row in np.flatnonzero(p != plain):
        y, x = envelopes[row, 20:29], slow[row, 20:29]
        fit, weights = x * np.linalg.lstsq(x[:, None], y)[0], np.abs(x) ** 2
        n_bins = weights.sum() ** 2 / np.sum(weights**2)
        level = np.average(np.abs(y - fit) ** 2, weights=weights) / (1 - 1 / n_bins)
        level /= 1 + (2.8 / n_bins) ** 2
        assert p[row] == pytest.approx(stats.chi2.sf(2 * np.sum(np.abs(fit) ** 2) / level, 2))


def test_summed_envelopes_and_their_couplings(rng):
    bins, weights, edges = noise(rng, 40), rng.random(40), np.array([5, 9, 10, 38])
    envelopes = sum(sidebands.sideband_sums(bins, weights, edges, np.full(40, 12)))
    sums = sidebands.summed_envelopes(bins, weights, edges, 12)
    assert_allclose(np.diff(sums).T, envelopes)
    couplings = scan.summed_couplings(sums, bins, np.array([[3, 8, 0, 12]]))
    assert_allclose(np.diff(couplings), [envelopes[:, 3:8] @ bins[3:8].conj()])


def test_a_pool_is_tested_as_a_target_is(rng):
    grid = scan.lay_out(make_plan(Settings(slow="5,9", fast="40:50:5"), 250))
    bins, variance = noise(rng, len(grid.weights)), 1 + rng.random((30, len(grid.pools)))
    sums = sidebands.summed_envelopes(bins, grid.weights, grid.pooled_edges, grid.bands.max())
    envelopes = (sums[:, grid.pools[:, 1] + 1] - sums[:, grid.pools[:, 0]]).T
    p = [p_values(envelopes, variance.T, [bins] * len(envelopes), band) for band in grid.bands]
    ratios = significance.f_ratios(sums, grid.pools, variance, bins, grid.bands, 0.2)
    room = np.empty((2, len(sums)), complex), np.empty(len(sums))
    for row, pool in np.ndindex(ratios.shape):
        at = sums, grid.pools[pool], variance[:, pool], bins, grid.bands[row], 0.2
        ratios[row, pool] /= significance.white_factor(*at, *room)
    freedom = grid.bands[:, 3] - grid.bands[:, 2] - 1
    assert_allclose(stats.f.sf(ratios.T * freedom, 2, 2 * freedom).T, p)
    assert_allclose(stats.f.sf(grid.local * freedom, 2, 2 * freedom), 0.01)


def test_pools_are_chosen_as_if_every_large_ratio_were_corrected(rng):
    grid = scan.lay_out(make_plan(Settings(slow="5,9,20", fast="30:60:1"), 250))
    bins, variance = noise(rng, len(grid.weights)), 1 + rng.random((40, len(grid.pools)))
    sums = sidebands.summed_envelopes(bins, grid.weights, grid.pooled_edges, grid.bands.max())
    ratios = 0.13 * rng.random((3, len(grid.pools)))
    exact, room = ratios.copy(), (np.empty((2, len(sums)), complex), np.empty(len(sums)))
    for row, pool in np.argwhere(ratios >= grid.critical.min(axis=0)[:, None]):
        at = sums, grid.pools[pool], variance[:, pool], bins, grid.bands[row], 0.2
        exact[row, pool] /= significance.white_factor(*at, *room)
    twin = np.full(grid.apart.shape, -1)
    for row, column in np.argwhere(grid.apart):
        pools = grid.column_pools[:, column]
        significant = pools[exact[row, pools] >= grid.critical[:, row]]
        if len(significant) and exact[row, pools[:2]].max() >= grid.local[row]:
            twin[row, column] = significant[0]
    assert 0 < np.mean(twin[grid.apart] >= 0) < 1
    assert_array_equal(scan.choose_pools(ratios, sums, variance, bins, grid), twin)


def test_term_selection_matches_fitting_every_model_from_scratch(rng):
    bins, sizes = noise(rng, 200), set()
    for start in range(60, 140, 2):
        bands = np.array([[10, 21], [start, start + 5]])
        terms = live_map.product_terms(bins, *bands, np.exp(7j * rng.random()))
        terms[-1] += 0.1 * rng.standard_normal(4) @ terms[:-1]
        twin, expected = slow_narx.forward_pass(terms[:-1], terms[-1], []), np.zeros(4)
        expected[twin.terms] = twin.coefficients
        assert_allclose(live_map.select_terms(terms), expected, atol=1e-12)
        sizes.add(len(twin.terms))
    assert len(sizes) >= 3


def test_canonical_form(rng):
    weights, direction = rng.normal(size=4), np.exp(7j * rng.random())
    upper, lower = weights @ live_map.TERMS * direction * 3
    twin = (abs(upper) + abs(lower)) / 2, -np.angle(upper + lower, deg=True)
    assert_allclose(live_map.canonical_form(weights, direction, 3.0), twin)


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

    terms = live_map.product_terms(bins, np.array([10, 15]), np.array([60, 63]), direction)
    for term, (lag_1, lag_2) in enumerate([(1, 1), (-1j, 1), (1, -1j), (-1j, -1j)]):
        product = wave(band, direction * lag_1) * wave(carriers, lag_2)
        expected = sideband_rows(4 * np.fft.fft(product, norm="forward"))
        assert_allclose(terms[term, :28], expected, atol=1e-12)
    assert_array_equal(terms[-1, :28], sideband_rows(bins))
    assert not terms[:, 28:].any()
