"""Each kernel of the live analysis against a slow, obvious twin."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

from streampac.coupling import mains, sidebands, significance, spectra
from streampac.coupling.discriminator import discriminators
from streampac.coupling.live import identify, pairs, pools, weighing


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
    assert mains.project_off(bins, 10, basis, 2, 5, 25, 30.0) == 1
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


def test_overlaps(rng):
    carriers, rhythms = rng.random((3, 20)), rng.random((3, 12))
    places = np.arange(20)[:, None, None] + np.arange(10, 22)[:, None] * [-1, 1]
    inside = ((places >= 0) & (places < 20)).mean(axis=2)
    twin = np.einsum("rj,jk,rk->r", carriers, inside, rhythms) / carriers.sum(1) / rhythms.sum(1)
    assert_allclose(sidebands.overlaps(carriers, rhythms, 10), twin)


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
    p = significance.p_values(envelopes, variance, slow, np.array([band]), 0.2, 1.0)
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
        assert p[row, 0] == pytest.approx(stats.f.sf(f, 2, 2 * freedom))


def test_in_band_p(rng):
    envelopes, slow = noise(rng, 4, 9), noise(rng, 4, 9)
    for y, x, p in zip(envelopes, slow, significance.in_band_p(envelopes, slow), strict=True):
        fit, weights = x * np.linalg.lstsq(x[:, None], y)[0], np.abs(x) ** 2
        n_bins = weights.sum() ** 2 / np.sum(weights**2)
        level = np.average(np.abs(y - fit) ** 2, weights=weights) / (1 - 1 / n_bins)
        level /= 1 + (2.8 / n_bins) ** 2
        assert p == pytest.approx(stats.chi2.sf(2 * np.sum(np.abs(fit) ** 2) / level, 2))


def test_cell_powers(rng):
    bins = noise(rng, 2, 20)
    twin = [(np.abs(part) ** 2).mean(axis=1) for part in np.split(bins, [3, 4], axis=1)]
    assert_allclose(sidebands.cell_powers(bins, np.array([0, 3, 4, 20])).T, twin)


def test_pool_ratios_pass_the_critical_ones_where_p_is_below_the_level(rng):
    upper, lower, bins = noise(rng, 9, 60), noise(rng, 9, 60), noise(rng, 60)
    upper[0] += bins
    variance, bands = 1 + rng.random((2, 14)), np.array([[20, 31, 8, 55], [10, 15, 8, 40]])
    envelopes = np.array([(upper + lower)[0], (upper + lower)[2:].sum(axis=0)])
    p = significance.p_values(envelopes, variance, bins[None], bands, 0.2, 0.3)
    critical = significance.critical_ratios(0.3, bands)
    cells = np.array([[0, 0], [2, 8]])
    ratios = pools.pool_ratios(upper + lower, cells, variance, bins, bands, 0.2, critical)
    freedom = np.array([46, 31])
    assert_allclose(stats.f.sf(ratios * freedom, 2, 2 * freedom), p)
    assert_allclose(stats.f.sf(critical * freedom, 2, 2 * freedom), 0.3)


def test_supported_pairs(rng):
    ratios, column_pools = rng.random((30, 3)), rng.integers(30, size=(4, 12))
    critical, local, apart = 0.5 + rng.random((4, 3)) / 2, rng.random(3), rng.random((3, 12)) < 0.8
    significant = ratios[column_pools] >= critical[:, None]
    near = (ratios[column_pools[:2]] >= local).any(axis=0)
    rows, columns = np.nonzero((significant.any(axis=0) & near).T & apart)
    narrowest = column_pools[significant[:, columns, rows].argmax(axis=0), columns]
    found = pools.supported_pairs(ratios, column_pools, critical, local, apart)
    assert len(rows)
    assert_array_equal(found, [rows, columns, narrowest])


def test_cell_sums(rng):
    bins, others = noise(rng, 40), (rng.random(40), np.array([5, 9, 10, 38]), np.full(40, 12))
    (upper,), (lower,) = sidebands.sideband_sums(bins[None], *others)
    envelopes, *followed = pools.cell_sums(bins, *others, np.array([[3, 8, 0, 12]]))
    assert_allclose(envelopes, upper + lower)
    assert_allclose(followed, [[sums[:, 3:8] @ bins[3:8].conj()] for sums in (envelopes, upper)])


def test_weigh_pairs(rng):
    upper, lower = noise(rng, 3, 12), noise(rng, 3, 12)
    upper[1, 6] *= 100
    rivals = np.abs(np.subtract.outer(range(3), range(3))) <= 1
    rows, cells = np.repeat(range(3), 8), np.tile(range(2, 10), 3)
    kept, directions, lopsided = weighing.weigh_pairs(
        upper + lower, upper, rivals, np.ones(3, int), rows, cells, cells[:, None] + [-2, 2]
    )
    both, twins = upper + lower, []
    for pair, (row, cell) in enumerate(zip(rows, cells, strict=True)):
        totals = both[:, cell - 2 : cell + 3].sum(axis=1)
        along = np.exp(-1j * np.angle(totals[row]))
        shares = (both[row, cell - 2 : cell + 3] * along).real
        strong_row = abs(totals[row]) >= np.abs(totals[rivals[row]]).max() / 3
        leaked = abs(both[row, cell]) < 0.02 * np.abs(both[row, cell - 2 : cell + 3]).max()
        near = [(side[row, cell - 1 : cell + 2].sum() * along).real for side in (upper, lower)]
        if strong_row and not leaked and shares[2] >= shares.max() / 3:
            twins.append((pair, along.conj(), sidebands.is_lopsided(*near)))
    assert_allclose(np.transpose([kept, directions, lopsided]), twins)
    assert 0 < len(kept) < len(rows)


def test_canonical_forms(rng):
    coefficients, directions = rng.normal(size=(40, 4)), np.exp(7j * rng.random(40))
    slow, carrier = 4 * rng.random(40) ** 2, rng.random(40)
    upper, lower = (coefficients @ identify.TERMS).T * directions * slow
    mi = (abs(upper) + abs(lower)) / 2 / 0.8
    listed = (coefficients[:, 0] > 0) & (mi > 0.2) & (mi < 5) & (carrier <= 0.7 * slow)
    twin = np.array([range(40), carrier, mi, -np.angle(upper + lower, deg=True)])[:, listed]
    found = identify.canonical_forms(coefficients, identify.TERMS, directions, slow, carrier, 0.8)
    assert listed.any()
    assert_allclose(found, twin)


def test_waveform_queries(rng):
    bands, carriers, wide = (rng.integers(500, size=(n, 2)) for n in (5, 6, 6))
    rows, listed = np.array([0, 1, 1, 1, 2, 4]), np.array([1, 3, 5])
    traced, index, *ranges = pairs.waveform_queries(bands, rows, carriers, wide, listed)
    assert_array_equal(traced, bands[[1, 4]])
    assert_array_equal(index, [0, 0, 1] * 3)
    around = carriers + bands[rows, 1:] * [-2, 2]
    assert_array_equal(np.transpose(ranges), [*carriers[listed], *around[listed], *wide[listed]])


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
        bins, np.array([[10, 15]]), np.array([[60, 63]]), np.array([direction]), identify.TERMS
    )
    for term, (lag_1, lag_2) in enumerate([(1, 1), (-1j, 1), (1, -1j), (-1j, -1j)]):
        product = wave(band, direction * lag_1) * wave(carriers, lag_2)
        expected = sideband_rows(4 * np.fft.fft(product, norm="forward"))
        assert_allclose(candidates[0, term], expected, atol=1e-12)
    assert_array_equal(outputs[0], sideband_rows(bins))
    assert_allclose([slow[0], carrier[0]], [np.linalg.norm(bins[s]) for s in (band, carriers)])
