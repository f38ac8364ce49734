"""The kernels that fit a target, against slow, obvious twins."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

from streampac.coupling import target_fit
from streampac.coupling.targets import TargetBins
from streampac.settings import Settings, make_plan


@pytest.fixture
def noise():
    rng = np.random.default_rng(0)
    return lambda *shape: rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def test_band_powers(noise):
    plan = make_plan(Settings(targets={"t": "4-12x20-40"}), 250)
    target = TargetBins(plan.targets["t"], plan).layout
    (start, stop, _, _), weights, carriers = target.band, target.weights, range(*target.edges)
    bins, rhythm = noise(len(weights)), noise(stop - start)
    power, shares = np.abs(bins) ** 2, dict(enumerate(np.abs(rhythm) ** 2, start))
    pairs = [(j, k) for j in carriers for k in shares if k < target.reaches[j]]
    assert len(pairs) < len(carriers) * len(shares)
    twin = [
        sum(weights[j] * shares[k] * power[j + side * k] for j, k in pairs) for side in (0, 1, -1)
    ]
    inside = sum(
        weights[j] * power[j] * shares[k] * (j + side * k in carriers)
        for j in carriers
        for k in shares
        for side in (1, -1)
    )
    overlap = inside / (2 * power @ weights)
    assert_allclose(target_fit.band_powers(rhythm, bins, target), [*twin, overlap])


def test_coupling(noise):
    for seen, lost in zip(0.05 * noise(40, 2), 0.1 * noise(40, 3, 8), strict=True):
        target_fit.coupling(*seen, 0.3, lost, found := np.zeros(5))
        mi, phase_deg, _, *sides = found
        _, size, square = lost.mean(axis=1)
        mixing = [[1 - size.real, -square], [-square.conj(), 1 - size.real]]
        up, down = np.linalg.solve(mixing, [seen[0], seen[1].conj()])
        both = up + down.conj()
        assert_allclose(1.3 * mi / (1 + 0.6 * mi**2), (abs(up) + abs(down)) / 2)
        assert_allclose(phase_deg, -np.angle(both, deg=True))
        assert_allclose(sides, (np.array([up, down.conj()]) / both).real * abs(both))


@pytest.mark.parametrize("share_lost", [0.95, 1])
def test_a_slow_wave_that_is_nearly_all_in_holes_has_no_coupling(noise, share_lost):
    lost, found = np.zeros((3, 8), complex), np.zeros(5)
    lost[1] = share_lost
    numba.njit(lambda *given: target_fit.coupling(*given))(*noise(2), 1.0, lost, found)
    assert np.isnan(np.delete(found, target_fit.P)).all()


def test_losses(noise):
    mask, rhythm = noise(60).real > 0.5, noise(4)
    wave = np.exp(2j * np.pi * np.outer(np.arange(60) / 60, np.arange(3, 7))) @ rhythm
    twin = np.array([mask, mask * np.abs(wave) ** 2, mask * wave.conj() ** 2])
    target_fit.losses_in(mask, rhythm, 3, lost := np.zeros((3, 5), complex))
    assert_allclose(lost, twin.reshape(3, 5, 12).mean(axis=2))


def test_series_are_waves_at_the_middle_of_each_part(noise):
    upper, lower, rhythm, turns = noise(30), noise(30), noise(4), target_fit.series_turns(6, 10)
    times, spectra = (np.arange(len(turns)) + 0.5) / len(turns), np.zeros((4, len(turns)), complex)

    def wave(bins, first):
        return bins @ np.exp(2j * np.pi * np.outer(first + np.arange(len(bins)), times))

    envelopes = [wave(sums[3:16], 0) / 2 for sums in (upper, lower)]
    twin = [*envelopes, 1 + wave((upper + lower)[1:6], 1) / 2, wave(rhythm, 3)]
    target_fit.series_spectra(upper, lower, rhythm, 0.5, 6, turns, spectra)
    assert_allclose(np.fft.ifft(spectra, norm="forward"), twin)
