"""The kernels behind the evidence, against slow, obvious twins."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from streampac.coupling.grid import pool_cells, pool_powers
from streampac.pipeline.evidence import estimate as kinds
from streampac.pipeline.evidence.estimate import (
    Placing,
    Stretches,
    add_window,
    forget,
    intervals,
    sum_batches,
)


@pytest.fixture
def noise():
    rng = np.random.default_rng(0)
    return lambda *shape: rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def test_add_window_and_forget(noise):
    """Windows of 4 s in 16 parts, with a tail of 1 s. Some overlap, and some do not."""
    kept, twin, rows = Stretches.empty(2), {}, np.array([1])
    for end_s in 4 + np.cumsum([0, *[0.5, 2, 3.5, 6, 0.25] * 40]):
        series, lost, constants = noise(1, 4, 16), noise(1, 3, 16), np.abs(noise(1, 5))
        waveforms = np.ones((1, kinds.N_SUMS - kinds.WAVEFORM), complex)
        weights, start_s = np.abs(noise(16)), end_s - 4
        window = Placing(start_s, end_s - 1, end_s, 100.0, 7.0, 0.5)
        add_window(kept, rows, series, lost, constants, waveforms, weights, window)

        tail = [t for t, (is_tail, _) in twin.items() if is_tail]
        overlaps = tail and min(tail) >= start_s
        twin = {
            t: (False, each) for t, (is_tail, each) in twin.items() if not (is_tail and overlaps)
        }
        up, down, power, slow = series[0]
        terms = [1, power.real, abs(slow) ** 2, up * slow.conj(), down * slow.conj()]
        terms = np.broadcast_arrays(*terms, *lost[0], *constants[0])
        for part, values in enumerate(np.transpose(terms)):
            twin.setdefault(start_s + part / 4, (part >= 12, values * weights[part] / 4))

    count = kept.counts[1]
    assert (kept.counts[0], count) == (0, 64)
    began_s = kept.times_s[1, :count, kinds.BEGAN] - 100
    assert_allclose(kept.sums[1, :, kinds.WAVEFORM :].sum(axis=0), 201)
    for stretch, (low, high) in enumerate(zip(began_s, [*began_s[1:], np.inf], strict=True)):
        inside = {t: each for t, (_, each) in twin.items() if low <= t < high}
        assert_allclose(kept.sums[1, stretch, : kinds.WAVEFORM], sum(inside.values()))
        assert_allclose(kept.times_s[1, stretch, 1:] - 7, [min(inside), max(inside) + 0.25])
    later = kept.sums[1, began_s >= 300]
    forget(kept, 400.0)
    assert_allclose(kept.sums[1, : kept.counts[1]], later)


def test_sum_batches(noise):
    sums = noise(1, 30, kinds.N_SUMS) + 5
    sums[..., kinds.TIME], sums[..., kinds.LOST_SLOW] = 1, 0.5
    total, scatter, n_batches = sum_batches(sums[0], np.arange(30) < 24, 4.0)
    batches = sums[0, :24].reshape(6, 4, -1).sum(axis=1).T
    couplings = batches[kinds.UPPER] + batches[kinds.LOWER]
    power, slow = batches[kinds.POWER].real, batches[kinds.SLOW].real
    dues = power / power.sum() + (slow - 2) / (slow - 2).sum() - (slow / slow.sum() + 1 / 6) / 2
    errors = (couplings - dues * couplings.sum()) * np.sqrt(6 / 5)
    assert n_batches == 6
    assert_allclose(total, batches.sum(axis=1))
    assert_allclose(scatter, np.sum([abs(couplings) ** 2, abs(errors) ** 2, errors**2], axis=1))


def test_intervals(noise):
    """Ten batches, of which a quarter is lost, at no particular phase."""
    for up, down in zip(0.1 * noise(30), 0.1 * noise(30), strict=True):
        both, errors = up + down, 0.02 * noise(10)
        energy = np.sum(np.abs(both / 10 + errors) ** 2) + abs(both) ** 2 / 10
        total = np.array([9, 3, 4, up, down, 2.25, 1, 0, 0, 9, 9])
        scatter = np.array([energy, np.sum(np.abs(errors) ** 2), np.sum(errors**2)])
        intervals(total, scatter, 10, 2.5, numbers := np.empty(8))

        p = stats.beta(1, 9).sf(abs(both) ** 2 / (10 * energy))
        gain = 1 / (2 * 3 * np.sqrt(4 / 9) * 0.75)
        turned = 2.5 * gain * errors * np.exp(-1j * np.angle(both))
        mi, radial, across = gain * abs(both), *map(np.linalg.norm, (turned.real, turned.imag))
        sizes = [6.75, mi, max(0, mi - radial) * (p <= 0.05), mi + radial]
        half_deg = np.degrees(np.arcsin(across / mi)) if p <= 0.05 and across < mi else 180
        assert_allclose(numbers[:4], sizes, atol=5e-5)
        assert_allclose(numbers[4:6], [-np.angle(both, deg=True), half_deg], atol=0.05)
        assert_allclose(numbers[6], p)


def test_pool_powers(noise):
    bins, weights, edges = noise(60), np.abs(noise(60)), np.array([10, 15, 16, 40])
    powers = pool_powers(bins, weights, edges, np.array([[3, 8], [6, 11]]))
    for row, cell, place in np.ndindex(powers.shape):
        j = np.arange(edges[cell], edges[cell + 1])
        shift = (5, 8)[row] * (0, 1, -1)[place]
        assert_allclose(powers[row, cell, place], weights[j] @ np.abs(bins[j + shift]) ** 2)


def test_pool_cells(noise):
    upper, lower, powers, bins = noise(30, 12), noise(30, 12), np.abs(noise(2, 30, 3)), noise(2, 12)
    bands, lowest = np.array([[3, 8], [6, 12]]), np.array([2.0, 9.0])
    centres, widths = np.array([10, 14.5, 27]), 2 + 3 * np.abs(noise(2, 3))
    found = np.concatenate(pool_cells(upper, lower, powers, bins, bands, centres, widths, lowest))
    for row, column in np.ndindex(2, 3):
        cells, band = np.arange(30), slice(*bands[row])
        weights = (1 - abs(cells - centres[column]) / widths[row, column]).clip(0)
        weights *= cells >= lowest[row]
        own, higher, deeper = weights @ powers[row]
        up = weights @ upper[:, band] / (own + higher)
        down = weights @ lower[:, band] / (own + deeper)
        slow = bins[row, band] / np.linalg.norm(bins[row, band])
        left = up + down - np.vdot(slow, up + down) * slow
        variance = np.sum(abs(left) ** 2) / (len(slow) - 1)
        twin = np.vdot(slow, up), np.vdot(slow, down), variance, higher / own, deeper / own
        assert_allclose(found[:, row, column], twin)
