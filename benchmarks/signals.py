"""The scorecards' signals, whose coupling is known by construction. All are sampled at FS.

They share no code with `streampac.simulate`, so that a mistake there cannot hide one elsewhere.
"""

from dataclasses import dataclass

import numpy as np
from scipy import signal, special

from streampac.arrays import Floats

FS = 1000


@dataclass(frozen=True)
class Signal:
    """A recording and, where it is coupled, its preferred phase per fast band."""

    samples: Floats
    phases_deg: tuple[float, ...] = ()


class Bench:
    """Seeded source of the signals, each `seconds` long."""

    def __init__(self, seed: int, seconds: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.n = seconds * FS
        self.t = np.arange(self.n) / FS
        self.freqs = np.fft.rfftfreq(self.n, 1 / FS)

    # Building blocks

    def pink(self, low: float = 0.1, high: float = FS / 2) -> Floats:
        """1/f noise between two frequencies; every band is cut from the same law."""
        inside = (self.freqs >= low) & (self.freqs <= high)
        gain = inside / np.sqrt(np.maximum(self.freqs, low))
        return np.fft.irfft(np.fft.rfft(self.rng.standard_normal(self.n)) * gain, self.n)

    def unit(self, low: float, high: float) -> Floats:
        """The same, with a standard deviation of 1."""
        band = self.pink(low, high)
        return np.asarray(band / band.std())

    def tone(self, hz: float) -> Floats:
        return np.cos(2 * np.pi * hz * self.t + self.rng.uniform(0, 2 * np.pi))

    def wandering_phase(self, hz: float) -> Floats:
        return 2 * np.pi * np.cumsum(hz + 0.3 * self.unit(0.05, 1)) / FS

    def noisy(self, clean: Floats, snr: float = 3) -> Floats:
        """Add pink noise; `snr` is a ratio of standard deviations."""
        noise = self.pink()
        return np.asarray((clean - clean.mean()) * snr * noise.std() / clean.std() + noise)

    def coupled(self, slow: Floats, fasts: list[Floats], snr: float) -> Signal:
        rotor = np.exp(1j * np.angle(signal.hilbert(slow)))
        phases = [np.angle(np.abs(signal.hilbert(y)) ** 2 @ rotor, deg=True) for y in fasts]
        return Signal(self.noisy(slow + sum(fasts), snr), tuple(phases))

    # Coupled. The first three are the NARX-PAC paper's synthetic experiments.

    def tones(self, snr: float = 3) -> Signal:
        slow = self.tone(7)
        return self.coupled(slow, [0.5 * np.roll(_gate(slow) * self.tone(63), 60)], snr)

    def one_band(self, snr: float = 3) -> Signal:
        slow = self.pink(6, 7)
        return self.coupled(slow, [0.5 * np.roll(_gate(slow) * self.pink(55, 60), 16)], snr)

    def two_bands(self, snr: float = 3) -> Signal:
        slow = self.pink(9, 10)
        biphasic = 0.5 * np.roll((1 + 150 * slow) * self.pink(35, 40), 90)
        monophasic = 0.25 * np.roll((1 + 50 * slow) * self.pink(70, 80), 16)
        return self.coupled(slow, [biphasic, monophasic], snr)

    def known_depth(self, mi: float, phase_deg: float, snr: float = 10) -> Signal:
        phase = self.wandering_phase(6.5)
        envelope = 1 + 2 * mi * np.cos(phase - np.radians(phase_deg))
        return self.coupled(np.cos(phase), [0.2 * envelope * self.unit(55, 60)], snr)

    def with_mains(self, base: Signal, hz: float) -> Signal:
        hum = 0.5 * base.samples.std() * (self.tone(hz + 0.03) + 0.3 * self.tone(2 * hz + 0.06))
        return Signal(base.samples + hum, base.phases_deg)

    def with_drift(self, base: Signal) -> Signal:
        drift = base.samples.std() * (1000 + 10 * self.unit(0.01, 0.3))
        return Signal(base.samples + drift, base.phases_deg)

    # Uncoupled

    def background(self) -> Signal:
        return Signal(self.pink())

    def theta(self) -> Signal:
        return Signal(self.noisy(self.pink(6, 7)))

    def steady_gamma(self) -> Signal:
        return Signal(self.noisy(self.pink(6, 7) + 0.3 * self.pink(55, 60)))

    def bursty_gamma(self) -> Signal:
        bursts = np.exp(0.7 * self.unit(0.5, 20))
        return Signal(self.noisy(self.pink(6, 7) + 0.3 * bursts * self.pink(55, 60)))

    def electrode_pops(self) -> Signal:
        """One sharp transient every 3 s on average, eight times the signal's deviation."""
        base = self.theta().samples
        onsets = self.rng.random(self.n) < 1 / (3 * FS)
        return Signal(base + 8 * base.std() * signal.lfilter([1], [1, -0.97], onsets))

    # One rhythm whose shape imitates coupling

    def non_sinusoidal(self) -> Signal:
        return Signal(self.noisy(special.expit(4.3 * np.sin(self.wandering_phase(7)) - 2.4)))

    def sawtooth(self) -> Signal:
        return Signal(self.noisy(signal.sawtooth(self.wandering_phase(7), 0.9)))

    def sharp_edge(self) -> Signal:
        """A cosine with a tenth of each cycle cut out."""
        cycle = 0.9 * (self.wandering_phase(7) / (2 * np.pi) % 1)
        return Signal(self.noisy(np.cos(2 * np.pi * (cycle + 0.1 * (cycle > 0.2)))))

    def spike_train(self) -> Signal:
        offset = np.angle(np.exp(1j * self.wandering_phase(7))) / (2 * np.pi * 7)
        return Signal(self.noisy(np.exp(-0.5 * (offset / 0.005) ** 2)))

    def scrambled(self, samples: Floats) -> Signal:
        """The same power spectrum with random phases."""
        spectrum = np.abs(np.fft.rfft(samples))
        phases = np.exp(2j * np.pi * self.rng.random(spectrum.size))
        return Signal(np.fft.irfft(spectrum * phases, samples.size))


def _gate(slow: Floats) -> Floats:
    return np.asarray(special.expit(-200 * (slow - 1e-6)))
