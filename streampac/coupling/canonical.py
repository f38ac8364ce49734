"""The canonical form of coupling: a slow rhythm, a carrier and its two sidebands."""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from streampac.arrays import Complexes, Floats
from streampac.kernels import kernel

MIN_MI, MAX_MI = 0.2, 5.0
MAX_CARRIER_TO_SLOW = 0.7
_FORWARD_SHARE = 0.95


@dataclass(frozen=True)
class Canonical:
    """Four sinusoids. A phasor P at f Hz stands for the wave Re(P exp(2 pi i f t))."""

    slow_hz: float
    fast_hz: float
    slow: complex
    carrier: complex
    upper: complex
    """At `fast_hz + slow_hz`."""
    lower: complex
    """At `fast_hz - slow_hz`."""

    @property
    def mi(self) -> float:
        """The sidebands' mean size over the carrier's; infinite without a carrier."""
        sidebands = abs(self.upper) + abs(self.lower)
        return sidebands / (2 * abs(self.carrier)) if self.carrier else math.inf

    @property
    def phase_deg(self) -> float:
        """Slow phase of the largest fast amplitude: 0 at the peak, 90 falling, ±180 the trough."""
        # The part of the squared envelope that swings at the slow frequency.
        swing = self.upper * self.carrier.conjugate() + self.carrier * self.lower.conjugate()
        return math.degrees(cmath.phase(self.slow * swing.conjugate()))

    @property
    def within_bounds(self) -> bool:
        """The paper's guard against noise: no component is negligible beside another."""
        small_carrier = abs(self.carrier) <= MAX_CARRIER_TO_SLOW * abs(self.slow)
        return small_carrier and MIN_MI < self.mi < MAX_MI

    def slow_wave(self, times_s: Floats) -> Complexes:
        """The slow rhythm, as an analytic signal: its real part is the wave."""
        return self.slow * _turns(self.slow_hz, times_s)

    def fast_wave(self, times_s: Floats) -> Complexes:
        """The modulated fast rhythm, as an analytic signal: its magnitude is the envelope."""
        slow_turns = _turns(self.slow_hz, times_s)
        envelope = self.carrier + self.upper * slow_turns + self.lower / slow_turns
        return envelope * _turns(self.fast_hz, times_s)

    def is_one_waveform(self, fs_hz: float = 1000.0, duration_s: float = 1.0) -> bool:
        """The harmonic test: the sum's instantaneous frequency is non-negative on 95% of samples.

        The harmonics of one non-sinusoidal wave are too small to turn its phase back.
        """
        slow_hz, fast_hz = self.slow_hz, self.fast_hz
        phasors = np.array([self.slow, self.carrier, self.upper, self.lower], np.complex128)
        hz = np.array([slow_hz, fast_hz, fast_hz + slow_hz, fast_hz - slow_hz])
        steps = np.exp(2j * np.pi * hz / fs_hz)
        return _forward_share(phasors, steps, round(fs_hz * duration_s)) >= _FORWARD_SHARE


def _turns(hz: float, times_s: Floats) -> Complexes:
    turns: Complexes = np.exp(2j * np.pi * hz * times_s)
    return turns


@kernel
def _forward_share(phasors: Complexes, steps: Complexes, n_steps: int) -> float:
    """How often the phase of the four phasors' sum advances, as each turns by its own step."""
    slow, carrier, upper, lower = phasors[0], phasors[1], phasors[2], phasors[3]
    forward = 0
    for _ in range(n_steps):
        before = slow + carrier + upper + lower
        slow, carrier = slow * steps[0], carrier * steps[1]
        upper, lower = upper * steps[2], lower * steps[3]
        forward += ((slow + carrier + upper + lower) * before.conjugate()).imag >= 0
    return forward / n_steps
