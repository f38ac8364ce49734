"""The kernels that fit a target, against slow, obvious twins."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from streampac.coupling import course, evening, holes, pooling, shapes


@pytest.fixture
def noise():
    rng = np.random.default_rng(0)
    return lambda *shape: rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def test_carrier_powers(noise):
    bins, weights = noise(2, 30), np.abs(noise(30))
    found = pooling.carrier_powers(bins, weights, np.array([7, 19]))
    assert_allclose(found, (weights * np.abs(bins) ** 2)[:, 7:19])


def test_rhythms(noise):
    slow, carriers, reached = noise(2, 6), np.abs(noise(2, 4)), np.array([1, 3, 6, 6])
    units, shares, totals = pooling.rhythms(slow, carriers, reached)
    assert_allclose(units, slow / np.linalg.norm(slow, axis=1, keepdims=True))
    assert_allclose(shares, np.abs(units) ** 2)
    counted = np.transpose([shares[:, :stop].sum(axis=1) for stop in reached])
    assert_allclose(totals, (carriers * counted).sum(axis=1))


def test_couplings(noise):
    upper, lower, units, lost = noise(40, 9), noise(40, 9), noise(40, 4), 0.1 * noise(40, 3, 8)
    totals, overlap = 20 + np.abs(noise(40)), np.full(40, 0.3)
    means, sizes, sides = pooling.couplings(upper, lower, 2, units, totals, overlap, lost)
    for row, (ratio, mi, phase_deg) in enumerate(sizes.T):
        seen = [np.vdot(units[row], sums[row, 2:6]) / totals[row] for sums in (upper, lower)]
        _, size, square = lost[row].mean(axis=1)
        mixing = [[1 - size.real, -square], [-square.conj(), 1 - size.real]]
        up, down = np.linalg.solve(mixing, [seen[0], seen[1].conj()])
        assert_allclose(means[row], (up + down.conj()) / 2)
        assert_allclose([ratio, 1.3 * mi / (1 + 0.6 * mi**2)], (abs(up) + abs(down)) / 2)
        assert_allclose(phase_deg, -np.angle(means[row], deg=True))
        leaning = abs(up) < 0.45 * abs(down)
        assert sides[:, row].tolist() == [leaning or abs(down) < 0.45 * abs(up), leaning]


@pytest.mark.parametrize("share_lost", [0.95, 1])
def test_a_slow_wave_that_is_nearly_all_in_holes_has_no_coupling(noise, share_lost):
    lost, ones = np.zeros((1, 3, 8), complex), np.ones(1)
    lost[0, 1] = share_lost
    _, sizes, _ = pooling.couplings(noise(1, 9), noise(1, 9), 2, noise(1, 4), ones, ones, lost)
    assert np.isnan(sizes).all()


def test_losses(noise):
    mask, rhythm = noise(60).real > 0.5, noise(4)
    wave = np.exp(2j * np.pi * np.outer(np.arange(60) / 60, np.arange(3, 7))) @ rhythm
    twin = np.array([mask, mask * np.abs(wave) ** 2, mask * wave.conj() ** 2])
    assert_allclose(holes.losses(mask, rhythm, 3, 5), twin.reshape(3, 5, 12).mean(axis=2))


def test_series_are_waves_at_the_middle_of_each_part(noise):
    upper, lower, rhythm, power = noise(2, 30), noise(2, 30), noise(2, 4), np.array([[2.0], [3.0]])
    unfold = course.Unfolder((6, 10, 2, 30))
    times = (np.arange(unfold.n_times) + 0.5) / unfold.n_times

    def wave(bins, first):
        return bins @ np.exp(2j * np.pi * np.outer(first + np.arange(bins.shape[1]), times))

    envelopes = [wave(sums[:, 3:16], 0) / power for sums in (upper, lower)]
    twin = [*envelopes, 1 + wave((upper + lower)[:, 1:6], 1) / power, wave(rhythm, 3)]
    assert_allclose(unfold(upper, lower, rhythm, power.ravel()), np.stack(twin, axis=1))


def test_uneven_rows(noise):
    courses, variance = 3 + noise(60, 200).real * noise(60, 200).real, np.abs(noise(60, 9)) ** 3
    peaked = stats.kurtosis(courses, axis=1, fisher=False) > 8
    broad = variance[:, -1] > 0.1 * variance[:, 1:].max(axis=1)
    assert (
        evening.uneven_rows(courses, variance).tolist() == np.flatnonzero(peaked & broad).tolist()
    )


def test_pooled_waveform(noise):
    means, coupling = 0.4 * noise(200, shapes.N_TERMS), 0.4 * noise(200)
    means[:, [shapes.COUNT, shapes.SHARPNESS_CHANCE, shapes.LOCKING_CHANCE]] = 1, 0.2, 0.15
    for terms, own, harmonic, share in zip(
        means, coupling, *shapes.pooled_waveform(3 * means, coupling), strict=True
    ):
        larger, locked = max(own, terms[shapes.COUPLING], key=abs), terms[shapes.LOCKED :]
        is_ladder = min(np.mean(np.abs(part) ** 2) for part in np.split(locked, [2])) > 4 * 0.15 / 3
        continued = is_ladder * (np.vdot(locked[2:4], locked[3:]) / 2 / larger).real
        squared = max(0, abs(terms[shapes.SHARPNESS]) ** 2 - 4 * 0.2 / 3)
        sharp = squared > 0.12 * abs(larger)
        transient = (np.sqrt(squared) if sharp else squared) / min(abs(larger), 1)
        assert harmonic == (sharp or continued > 0.1)
        assert share == pytest.approx(min(1, max(continued, transient)))
