"""The kernels that measure a waveform, against slow, obvious twins, on a noisy sawtooth."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from streampac.coupling import harmonics, waveform

BAND, N_BINS, N_TIMES = (25, 46), 650, 128


@pytest.fixture(params=range(3))
def bins(request):
    rng = np.random.default_rng(request.param)
    phase = 2 * np.pi * np.cumsum(7.1 + rng.standard_normal(5000)) / 1000
    wave = signal.sawtooth(phase, 0.9) + 0.2 * rng.standard_normal(5000)
    return np.fft.rfft(wave)[:N_BINS] / 2500


def traced(bins):
    return harmonics.Traces(bins, bins).rhythm(BAND, harmonics.Extent(N_BINS, N_TIMES))


def overlap(n):
    return max(1, 0.08 * n / 0.55)


def harmonic_waves(bins, cycles):
    """By the harmonic's number."""
    k, waves = np.arange(N_BINS), {}
    for n in range(1, N_BINS // cycles + 1):
        half = 0.55 * overlap(n)
        gain = n**0.75 * ((k >= round((n - half) * cycles)) & (k < round((n + half) * cycles)))
        if n == 1:
            inside = (k >= round(0.65 * cycles)) & (k <= round(1.35 * cycles))
            smooth = np.convolve(inside * np.abs(bins) ** 2, np.hanning(9) / 4, "same")
            gain = inside * smooth / (smooth + np.mean(np.abs(bins[inside]) ** 2))
        rotors = np.exp(2j * np.pi * np.outer(np.arange(N_TIMES) / N_TIMES, k - n * cycles))
        waves[n] = rotors @ (gain * bins) / N_TIMES
    return waves


def test_the_fundamental_is_the_rhythms_centre(bins):
    near = np.arange(*BAND)
    for _ in range(3):
        centre = np.average(near, weights=np.abs(bins[near]) ** 2)
        near = np.arange(round(0.7 * centre), round(1.3 * centre) + 1)
    assert traced(bins).n_cycles == round(centre)


def test_locking(bins):
    table, cycles, _ = traced(bins)
    waves = harmonic_waves(bins, cycles)
    phase, size, certainty = np.angle(waves[1]), np.abs(waves[1]), 60
    size /= np.sqrt(np.mean(size**2))
    for n in range(2, len(waves) + 1):
        still = waves[n] * np.exp(-1j * n * phase)
        locked, power = np.mean(still * size), np.mean(np.abs(still) ** 2) / overlap(n)
        link = np.mean(waves[n] * waves[n - 1].conj() * np.exp(-1j * phase) * size) / overlap(n)
        assert_allclose(table[n, : harmonics.LINK + 1], [power, locked, link], rtol=1e-6)
        if (share := min(1, abs(locked) ** 2 / power)) * cycles > 2.5:
            weight = n**2 * share / (1.05 - share)
            certainty += weight
            periods = np.fft.fftfreq(N_TIMES) * cycles
            taps = np.where(abs(periods) < 1, np.cos(np.pi / 2 * periods) ** 2, 0) * cycles
            smooth = np.fft.ifft(np.fft.fft(still) * np.fft.fft(taps / N_TIMES))
            phase = phase + weight / certainty * (smooth / locked).imag / n


def test_products(bins):
    table, cycles, _ = traced(bins)
    waves = harmonic_waves(bins, cycles)
    slow = waves[1] / np.sqrt(np.mean(np.abs(waves[1]) ** 2))
    for n in range(4, len(waves)):
        product = sum(waves[a] * waves[n - a] for a in range(2 if n < 6 else 3, n // 2 + 1))
        product *= np.linalg.norm(waves[n]) / np.linalg.norm(product) / overlap(n)
        parts = (waves[n] * product.conj()).reshape(harmonics.N_PARTS, -1).sum(axis=1) / N_TIMES
        assert_allclose(table[n, harmonics.MATCH :], parts)
        link = np.mean(waves[n + 1] * (product * slow).conj())
        assert_allclose(table[n + 1, harmonics.PRODUCT_LINK], link)


def test_terms_do_not_depend_on_units_or_on_where_the_window_starts(bins):
    def terms(bins):
        return waveform.terms(*traced(bins)[:2], np.array([[200, 400]]))

    later = np.exp(2j * np.pi * np.arange(N_BINS) * 3 / harmonics.N_PARTS)
    assert_allclose(terms(1e-9 * bins * later), terms(bins), rtol=1e-6)
    assert waveform.explains(terms(bins))[0].all()
    assert not terms(0 * bins).any()


def test_neighbouring_bands_get_the_terms_that_each_has_alone(bins):
    rhythm, bands = traced(bins), np.arange(200, 400, 5)[:, None] + [0, 90]
    for band, found in zip(bands, waveform.terms(*rhythm[:2], bands), strict=True):
        assert_allclose([found], waveform.terms(*rhythm[:2], band[None]))


def test_remembered_answers_are_those_of_the_terms(bins):
    bins[300:] = bins[300:] * np.exp(7j * np.random.default_rng(0).random(N_BINS - 300))
    rhythm, bands = traced(bins), np.arange(100, 550, 5)[:, None] + [0, 90]
    twin = waveform.explains(waveform.terms(*rhythm[:2], bands))[0].reshape(-1, 3).any(axis=1)
    assert 0 < twin.mean() < 1
    for _ in range(2):
        assert waveform.explains_any(*rhythm, bands.reshape(-1, 3, 2)).tolist() == twin.tolist()
