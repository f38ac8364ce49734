"""The kernels that fit a target, against slow, obvious twins."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streampac.coupling import pooling, time_resolved


@pytest.fixture
def noise():
    rng = np.random.default_rng(0)
    return lambda *shape: rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def test_band_powers(noise):
    bins, weights, rhythms = noise(2, 40), np.abs(noise(40)), noise(2, 4)
    reached = np.array([2, 3, 4, 4, 4, 4, 4, 4])
    found = pooling.band_powers(rhythms, bins, weights, np.array([20, 28]), reached, 3)
    power, shares = np.abs(bins) ** 2, np.abs(rhythms) ** 2
    pairs = [(20 + i, k) for i in range(8) for k in range(reached[i])]
    twin = [
        sum(weights[j] * shares[:, k] * power[:, j + side * (3 + k)] for j, k in pairs)
        for side in (0, 1, -1)
    ]
    inside = sum(
        weights[j] * power[:, j] * shares[:, k] * (20 <= j + side * (3 + k) < 28)
        for j in range(20, 28)
        for k in range(4)
        for side in (1, -1)
    )
    assert_allclose(found, [*twin, inside / (2 * power[:, 20:28] @ weights[20:28])])


def test_couplings(noise):
    upper, lower, units, lost = noise(40, 9), noise(40, 9), noise(40, 4), 0.1 * noise(40, 3, 8)
    totals, overlap = 20 + np.abs(noise(40)), np.full(40, 0.3)
    found = pooling.couplings(upper, lower, 2, units, totals, overlap, lost)
    for row, (mi, phase_deg, *sides) in enumerate(found.T):
        seen = [np.vdot(units[row], sums[row, 2:6]) / totals[row] for sums in (upper, lower)]
        _, size, square = lost[row].mean(axis=1)
        mixing = [[1 - size.real, -square], [-square.conj(), 1 - size.real]]
        up, down = np.linalg.solve(mixing, [seen[0], seen[1].conj()])
        both = up + down.conj()
        assert_allclose(1.3 * mi / (1 + 0.6 * mi**2), (abs(up) + abs(down)) / 2)
        assert_allclose(phase_deg, -np.angle(both, deg=True))
        assert_allclose(sides, (np.array([up, down.conj()]) / both).real * abs(both))


@pytest.mark.parametrize("share_lost", [0.95, 1])
def test_a_slow_wave_that_is_nearly_all_in_holes_has_no_coupling(noise, share_lost):
    lost, ones = np.zeros((1, 3, 8), complex), np.ones(1)
    lost[0, 1] = share_lost
    sizes = pooling.couplings(noise(1, 9), noise(1, 9), 2, noise(1, 4), ones, ones, lost)
    assert np.isnan(sizes).all()


def test_losses(noise):
    mask, rhythm = noise(60).real > 0.5, noise(4)
    wave = np.exp(2j * np.pi * np.outer(np.arange(60) / 60, np.arange(3, 7))) @ rhythm
    twin = np.array([mask, mask * np.abs(wave) ** 2, mask * wave.conj() ** 2])
    assert_allclose(pooling.losses(mask, rhythm, 3, 5), twin.reshape(3, 5, 12).mean(axis=2))


def test_series_are_waves_at_the_middle_of_each_part(noise):
    upper, lower, rhythm, power = noise(2, 30), noise(2, 30), noise(2, 4), np.array([[2.0], [3.0]])
    unfold = time_resolved.SeriesMaker((6, 10, 2, 30))
    times = (np.arange(unfold.n_times) + 0.5) / unfold.n_times

    def wave(bins, first):
        return bins @ np.exp(2j * np.pi * np.outer(first + np.arange(bins.shape[1]), times))

    envelopes = [wave(sums[:, 3:16], 0) / power for sums in (upper, lower)]
    twin = [*envelopes, 1 + wave((upper + lower)[:, 1:6], 1) / power, wave(rhythm, 3)]
    assert_allclose(unfold(upper, lower, rhythm, power.ravel()), np.stack(twin, axis=1))
