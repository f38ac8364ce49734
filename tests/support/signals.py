"""Small signals, and the shortest way through a pipeline."""

import numpy as np

from streampac.pipeline.pipeline import Pipeline
from streampac.settings import Settings
from streampac.stream import Chunk, StreamInfo

FS_HZ = 250
SMALL = {"window": 2, "slow": "6,7", "fast": "56,57,58", "targets": {"t": "6-7x55-60"}}


def band_noise(rng, n, low_hz, high_hz, fs_hz=FS_HZ):
    """Pink noise within a band, with a deviation of 1."""
    hz = np.fft.rfftfreq(n, 1 / fs_hz)
    gain = ((hz >= low_hz) & (hz <= high_hz)) / np.sqrt(np.maximum(hz, low_hz))
    noise = np.fft.irfft(np.fft.rfft(rng.standard_normal(n)) * gain, n)
    return noise / noise.std()


def theta_gamma(duration_s, mi=0.45, *, seed=0, fast_hz=(55, 60), snr=3, fs_hz=FS_HZ):
    """Gamma that peaks with a wandering 6.5 Hz rhythm. `mi` may be a function of time."""
    rng, n = np.random.default_rng(seed), round(duration_s * fs_hz)
    wander_hz = 0.3 * band_noise(rng, n, 0.05, 1, fs_hz)
    theta = np.cos(2 * np.pi * np.cumsum(6.5 + wander_hz) / fs_hz)
    depth = mi(np.arange(n) / fs_hz) if callable(mi) else mi
    clean = theta + 0.2 * (1 + 2 * depth * theta) * band_noise(rng, n, *fast_hz, fs_hz)
    return clean + clean.std() / snr * band_noise(rng, n, 0.1, fs_hz / 2, fs_hz)


def coupled_signal(n_channels, fs_hz, duration_s=60, mi=0.5, seed=0, *, hz=(7, 73.3), start_s=0.0):
    """Steady tones, whose pieces join up, coupled at the trough. `mi` may be a function of time."""
    rng = np.random.default_rng(seed)
    t = start_s + np.arange(round(duration_s * fs_hz)) / fs_hz
    theta = np.cos(2 * np.pi * hz[0] * t)
    gamma = (1 - (mi(t) if callable(mi) else mi) * theta) * np.cos(2 * np.pi * hz[1] * t)
    return theta + 0.3 * gamma + 0.15 * rng.standard_normal((n_channels, t.size))


def channels(n_channels, duration_s, **options):
    return np.array([theta_gamma(duration_s, seed=seed, **options) for seed in range(n_channels)])


def chunk_of(samples, fs_hz=FS_HZ, start_s=0.0):
    samples = np.atleast_2d(samples)
    return Chunk(samples, start_s + np.arange(samples.shape[1]) / fs_hz)


def pipeline_of(labels="a", fs_hz=FS_HZ, auxiliary=(), baseline=None, sham=None, **settings):
    info = StreamInfo("test", fs_hz, tuple(labels), frozenset(auxiliary))
    return Pipeline(Settings(**SMALL | settings), info, baseline=baseline, sham=sham)
