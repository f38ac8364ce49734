"""Each kernel of the live analysis against a slow, obvious twin."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

from streampac.coupling import mains, sidebands, significance, spectra
from streampac.coupling.live import identify, scan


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


def test_pool_sums_and_follow_bands(rng):
    upper, lower, bins = noise(rng, 9, 20), noise(rng, 9, 20), noise(rng, 20)
    pooled = scan.pool_sums(upper, lower, np.array([[0, 0], [2, 8]]))
    assert_allclose(pooled, [(upper + lower)[0], (upper + lower)[2:].sum(axis=0)])
    followed = scan.follow_bands(upper, bins, np.array([[3, 8, 0, 20]]))
    assert_allclose(followed[0], upper[:, 3:8] @ bins[3:8].conj())


def test_weigh_pairs(rng):
    upper, lower = noise(rng, 3, 12), noise(rng, 3, 12)
    upper[1, 6] *= 100
    rivals = np.abs(np.subtract.outer(range(3), range(3))) <= 1
    rows, cells = np.repeat(range(3), 8), np.tile(range(2, 10), 3)
    pools = cells[:, None] + [-2, 2]
    keep, directions, sides = scan.weigh_pairs(
        upper, lower, rivals, np.ones(3, int), rows, cells, pools
    )
    both = upper + lower
    for pair, (row, cell) in enumerate(zip(rows, cells, strict=True)):
        totals = both[:, cell - 2 : cell + 3].sum(axis=1)
        along = np.exp(-1j * np.angle(totals[row]))
        shares = (both[row, cell - 2 : cell + 3] * along).real
        strong_row = abs(totals[row]) >= np.abs(totals[rivals[row]]).max() / 3
        leaked = abs(both[row, cell]) < 0.02 * np.abs(both[row, cell - 2 : cell + 3]).max()
        assert keep[pair] == (strong_row and not leaked and shares[2] >= shares.max() / 3)
        assert_allclose(directions[pair], along.conj())
        near = [(side[row, cell - 1 : cell + 2].sum() * along).real for side in (upper, lower)]
        assert_allclose(sides[pair], near)
    assert 0 < keep.sum() < len(keep)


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
