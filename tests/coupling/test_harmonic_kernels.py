"""The waveform kernels against slow, obvious twins, on a sawtooth half lost in noise."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from streampac.coupling import harmonics, ladder, shapes, waveforms

BAND = np.array([[25, 46]])
RANGES = [(start, start + width) for start in range(150, 450, 25) for width in (5, 100)]


@pytest.fixture(params=range(3))
def bins(request):
    rng = np.random.default_rng(request.param)
    phase = 2 * np.pi * np.cumsum(7.1 + rng.standard_normal(5000)) / 1000
    wave = signal.sawtooth(phase, 0.9) + 0.2 * rng.standard_normal(5000)
    return np.fft.rfft(wave)[None, :650] / 2500


def ask(kernel, *arrays):
    starts, stops = np.array(RANGES).T.copy()
    return kernel(*arrays, np.zeros(len(RANGES), dtype=np.int64), starts, stops)


def test_fundamental_bins(bins):
    near = np.arange(*BAND[0])
    for _ in range(3):
        centre = np.average(near, weights=np.abs(bins[0, near]) ** 2)
        near = np.arange(round(0.7 * centre), round(1.3 * centre) + 1)
    assert_allclose(harmonics.fundamental_bins(bins, BAND), [centre])


def test_flatten_above(bins):
    index, lowest = np.arange(bins.shape[1]), np.linspace(10, 80.5, len(bins))
    twin = bins * index**0.75 * (index >= lowest[:, None])
    assert harmonics.flatten_above(bins, lowest) == pytest.approx(twin)


def test_rows_that_share_a_spectrum_are_traced_as_if_alone(bins):
    bands = np.array([[25, 46], [15, 26], [55, 66], [25, 46]])
    together = harmonics.trace_waveforms(bins, bins, bands, 66)
    for row, above in enumerate(together.above):
        alone = harmonics.trace_waveforms(bins, bins, bands[row : row + 1], 66)
        assert_allclose(together.links[row, : alone.links.shape[1]], alone.links[0])
        for squared in (together.squared[row], alone.squared[0]):
            assert_allclose(squared[:650], np.convolve(above, above)[:650], atol=1e-9)


def test_narrowed(bins):
    inside = bins[0, 25:46]
    power = np.abs(inside) ** 2
    smooth = np.convolve(power, np.hanning(9) / 4, "same")
    twin = np.pad(inside * smooth / (smooth + power.mean()), (25, 650 - 46))
    assert_allclose(shapes.narrowed(bins, BAND)[0], twin)


def test_harmonic_bands(bins):
    spacing, k = 35.4, np.arange(650)
    rungs = np.fft.ifft(ladder.harmonic_bands(bins, bins, np.array([100, spacing]), 128)) * 128
    assert len(rungs) == 6 + 18
    for n, rung in enumerate(rungs[6:], 1):
        half = max(0.55, 0.08 * n)
        gain = (k >= round((n - half) * spacing)) & (k < round((n + half) * spacing))
        if n == 1:
            gain = np.interp(k / spacing, [0.5, 0.75, 1.25, 1.5], [0, 1, 1, 0])
        rotors = np.exp(2j * np.pi * np.outer(np.arange(128) / 128, k - n * 35))
        assert_allclose(rung, rotors @ (gain * bins[0]), atol=1e-12)


def test_climb(bins):
    cycles = harmonics.fundamental_bins(bins, BAND)
    rungs = np.fft.ifft(ladder.harmonic_bands(bins, bins, cycles, 128))
    found = np.array(ladder.climb(rungs, cycles, 650))[:, 0]
    bands = [None, *rungs]
    phase, size, certainty = np.angle(bands[1]), np.abs(bands[1]), 60
    size /= np.sqrt(np.mean(size**2))
    for n in range(2, len(bands)):
        still = bands[n] * np.exp(-1j * n * phase)
        locked = np.mean(still * size)
        overlap = max(1, 0.08 * n / 0.55)
        share = min(1, overlap * abs(locked) ** 2 / np.mean(np.abs(still) ** 2))
        link = np.mean(bands[n] * bands[n - 1].conj() * np.exp(-1j * phase) * size) / overlap
        assert_allclose(found[:, n], [share, locked, link], rtol=1e-6)
        if share * cycles[0] > 2.5:
            evidence = n**2 * share / (1.05 - share)
            certainty += evidence
            periods = np.fft.fftfreq(128) * cycles[0]
            taps = np.where(abs(periods) < 1, np.cos(np.pi / 2 * periods) ** 2, 0) * cycles[0] / 128
            smooth = np.fft.ifft(np.fft.fft(still) * np.fft.fft(taps))
            phase = phase + evidence / certainty * (smooth / locked).imag / n


def test_locked_shares(bins):
    waves = harmonics.trace_waveforms(bins, bins, BAND, 46)
    locking, locked, links = waves.locking[0], waves.locked[0], waves.links[0]
    cycles = waves.fundamental_bins[0]

    def beyond_chance(ns):
        return locking[ns].mean() > (1 + 2.5 / np.sqrt(len(ns))) / cycles

    def twin(start, stop):
        first = round(start / cycles) - 1
        ns = np.arange(first, max(first + 1, round(stop / cycles)) + 2)
        weights = ns[1:] ** 2.0
        weights[[0, -1]] /= 2
        explained = weights @ (locked[ns[1:]] * locked[ns[:-1]].conj()) / (weights @ links[ns[1:]])
        peak = ns[np.abs(locked[ns]).argmax()]
        lower = np.arange(2, max(3, peak - 2))
        continues = np.mean(np.abs(locked[lower]) >= abs(locked[peak]) / 2) >= 0.5
        return max(explained.real, 0) * (beyond_chance(ns) and beyond_chance(lower) and continues)

    found = ask(
        waveforms.locked_shares, waves.locking, waves.locked, waves.links, waves.fundamental_bins
    )
    assert found.min() == 0 < found.max()
    assert_allclose(found, [twin(*carriers) for carriers in RANGES])


def test_sharpness(bins):
    waves = harmonics.trace_waveforms(bins, bins, BAND, 46)
    above, spacing = waves.above[0], round(waves.fundamental_bins[0])
    squared = np.convolve(above, above)

    def twin(start, stop):
        k = np.arange(max(start - spacing, 5 * spacing), stop + spacing)
        if len(k) < spacing:
            return 0, 0
        cosine = np.vdot(squared[k], above[k]) / np.linalg.norm(above[k])
        power = np.abs(above) ** 2
        broadband = power[5 * spacing // 2 : k[0]].mean() > 0.04 * power[k].mean()
        return broadband * cosine / np.linalg.norm(squared[k]), broadband / len(k)

    found = ask(waveforms.sharpness, waves.above, waves.squared, waves.fundamental_bins)
    assert_allclose(np.transpose(found), [twin(*carriers) for carriers in RANGES])
