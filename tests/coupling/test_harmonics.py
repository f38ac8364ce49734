"""The kernels that measure a waveform, against slow, obvious twins, on a noisy sawtooth."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from streampac.coupling.verdicts import harmonics, waveform

BAND, N_BINS, N_TIMES = np.array([[25, 46]]), 650, 128
FIRST = np.zeros(1, dtype=np.int64)


@pytest.fixture(params=range(3))
def bins(request):
    rng = np.random.default_rng(request.param)
    phase = 2 * np.pi * np.cumsum(7.1 + rng.standard_normal(5000)) / 1000
    wave = signal.sawtooth(phase, 0.9) + 0.2 * rng.standard_normal(5000)
    return np.fft.rfft(wave)[None, :N_BINS] / 2500


def traced(bins):
    cycles = harmonics.find_fundamentals(bins, FIRST, BAND)
    return cycles, harmonics.trace(bins, bins, FIRST, cycles, N_TIMES)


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
    near = np.arange(*BAND[0])
    for _ in range(3):
        centre = np.average(near, weights=np.abs(bins[0, near]) ** 2)
        near = np.arange(round(0.7 * centre), round(1.3 * centre) + 1)
    assert traced(bins)[0].tolist() == [round(centre)]


def test_rhythms_are_traced_as_if_alone(bins):
    both, channels, cycles = np.vstack([bins, bins[:, ::-1]]), np.r_[0, 1, 0], np.r_[35, 20, 60]
    for row, own in enumerate(harmonics.trace(both, both, channels, cycles, 128)):
        (alone,) = harmonics.trace(both, both, channels[[row]], cycles[[row]], 128)
        assert_allclose(own[: len(alone)], alone)
        assert not own[len(alone) :].any()


def test_locking(bins):
    (cycles,), (table,) = traced(bins)
    waves = harmonic_waves(bins[0], cycles)
    phase, size, certainty = np.angle(waves[1]), np.abs(waves[1]), 60
    size /= np.sqrt(np.mean(size**2))
    for n in range(2, len(table)):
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
    (cycles,), (table,) = traced(bins)
    waves = harmonic_waves(bins[0], cycles)
    slow = waves[1] / np.sqrt(np.mean(np.abs(waves[1]) ** 2))
    for n in range(4, len(table) - 1):
        product = sum(waves[a] * waves[n - a] for a in range(2 if n < 6 else 3, n // 2 + 1))
        product *= np.linalg.norm(waves[n]) / np.linalg.norm(product) / overlap(n)
        parts = (waves[n] * product.conj()).reshape(harmonics.N_PARTS, -1).sum(axis=1) / N_TIMES
        assert_allclose(table[n, harmonics.MATCH :], parts)
        link = np.mean(waves[n + 1] * (product * slow).conj())
        assert_allclose(table[n + 1, harmonics.PRODUCT_LINK], link)


def test_terms_do_not_depend_on_units_or_on_where_the_window_starts(bins):
    def terms(bins):
        cycles, table = traced(bins)
        return waveform.terms(table, cycles, FIRST, np.array([200]), np.array([400]))

    later = np.exp(2j * np.pi * np.arange(N_BINS) * 3 / harmonics.N_PARTS)
    assert_allclose(terms(1e-9 * bins * later), terms(bins), rtol=1e-6)
    assert waveform.explains(terms(bins))[0].all()
    assert not terms(0 * bins).any()


def test_neighbouring_bands_get_the_terms_that_each_has_alone(bins):
    cycles, table = traced(bins)
    starts = np.arange(200, 400, 5)
    together = waveform.terms(table, cycles, FIRST.repeat(len(starts)), starts, starts + 90)
    for start, found in zip(starts[:, None], together, strict=True):
        assert_allclose([found], waveform.terms(table, cycles, FIRST, start, start + 90))
