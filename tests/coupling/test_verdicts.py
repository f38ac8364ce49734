"""Verdicts on signals that used to mislead: steep spectra, blinks, odd minutes and empty bands."""

import numpy as np
import pytest
from scipy import signal

from streampac import Tracker
from tests.support.signals import FS_HZ, band_noise

N = 120 * FS_HZ
TIMES_S = np.arange(N) / FS_HZ


class Judged:
    """Channels through a tracker, with evidence over all of the time."""

    def __init__(self, rows, target, **settings):
        rows = np.atleast_2d(rows)
        usual = {"map": False, "hop": 2.5, "horizon": "all", "targets": {"t": target}}
        self.windows = Tracker(FS_HZ, len(rows), **usual | settings).feed(rows)
        self.evidence = [each.targets["t"].evidence for each in self.windows[-len(rows) :]]
        self.verdicts = [each.verdict for each in self.evidence]

    def share(self, verdict):
        return np.mean([each.targets["t"].verdict == verdict for each in self.windows])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def noise(rng, low_hz=0.5, high_hz=125):
    return band_noise(rng, N, low_hz, high_hz)


def rhythm(rng, hz=7):
    return 2 * np.pi * np.cumsum(hz + 0.3 * noise(rng, 0.05, 1)) / FS_HZ


def gamma(rng, phase, depth, phase_deg=60):
    return (1 + depth * np.cos(phase - np.radians(phase_deg))) * noise(rng, 45, 90)


def pulses(rng, apart_s):
    onsets = np.zeros(N)
    at = np.cumsum(rng.uniform(0.6, 1.4, 400) * apart_s * FS_HZ).astype(int)
    onsets[at[at < N]] = 1
    return onsets


@pytest.mark.parametrize("modulated", [(16, 125), (30, 45)])
def test_sidebands_that_a_steep_spectrum_makes_uneven_are_still_a_carriers(rng, modulated):
    hz, phase = np.fft.rfftfreq(N, 1 / FS_HZ), rhythm(rng, 10)
    steep = np.fft.rfft(noise(rng, 16)) * np.exp(-hz / 8)
    carrier = np.fft.irfft(steep * (hz >= modulated[0]) * (hz <= modulated[1]))
    samples = 0.1 * np.cos(phase) + np.fft.irfft(steep) + 0.6 * np.cos(phase - 1) * carrier
    found = Judged(samples + 1e-3 * noise(rng), "8-12x30-45")
    assert found.verdicts == ["coupled"]
    assert found.share("coupled") > 4 * (found.share("harmonic") + found.share("intermodulation"))


@pytest.mark.parametrize(("depth", "verdict"), [(0, "none"), (0.3, "coupled")])
def test_small_blinks_neither_make_coupling_nor_hide_it(rng, depth, verdict):
    def channel():
        onsets, phase = pulses(rng, 1.5), rhythm(rng)
        lid = np.convolve(onsets, signal.windows.hann(55), "same")
        muscle = np.roll(np.convolve(onsets, signal.windows.hann(25), "same"), -10)
        fast = 0.3 * gamma(rng, phase, depth) * (1 + 0.7 * muscle)
        return 0.7 * np.cos(phase) + 0.7 * noise(rng) + fast + 5 * lid

    found = Judged([channel() for _ in range(8)], "4-9x45-90")
    assert found.verdicts.count(verdict) >= 7
    if depth:
        assert np.median([each.phase_deg for each in found.evidence]) == pytest.approx(60, abs=10)


def test_drift_is_not_taken_for_blinks(rng):
    slow = noise(rng, 6, 7)
    samples = slow + 0.3 * (1 + np.tanh(slow)) * noise(rng, 55, 60) + 0.3 * noise(rng)
    assert Judged(samples + 10 * noise(rng, 0.01, 0.3), "6-7x55-60").share("coupled") >= 0.95


def test_a_waveform_is_rejected_at_every_hop_of_the_shortest_horizon(rng):
    samples = (signal.sawtooth(rhythm(rng), 0.9) + 0.2 * noise(rng))[: 20 * FS_HZ]
    found = Judged(samples, "6-8x30-55", hop=0.25, horizon=5)
    assert {each.targets["t"].evidence.verdict for each in found.windows} == {"harmonic"}


def test_a_heartbeat_does_not_overturn_coupling(rng):
    phase = rhythm(rng)
    beats = np.convolve(pulses(rng, 0.8), [2, 6, 2], "same")
    samples = 2 * np.cos(phase) + 0.5 * noise(rng) + 0.3 * gamma(rng, phase, 0.5) + beats
    assert Judged(samples, "6-8x45-90", artefact_scale=100).verdicts == ["coupled"]


@pytest.mark.parametrize("phase_deg", [0, 90, 180, 270])
def test_coupling_on_a_sharp_wave_is_found(rng, phase_deg):
    phase = rhythm(rng)
    wave = signal.sawtooth(phase, 0.9) + 0.2 * noise(rng)
    rows = [wave + 0.1 * gamma(rng, phase, depth, phase_deg) for depth in (0, 0.6)]
    assert Judged(rows, "6-8x55-90").verdicts == ["harmonic", "coupled"]


def test_a_textbooks_bursts_are_found_in_most_windows(shared):
    stored = np.load(shared / "data/cohort/bursts.npz")
    found = Judged(signal.resample_poly(stored["data"].ravel(), 1, 4), "5-7x80-105")
    assert found.share("coupled") >= 0.85
