"""One channel of each kind of test signal, and the seeded rhythms that it is built from.

Noise is made in the frequency domain, so a signal's end meets its start.
"""

import math
from typing import NamedTuple

import numpy as np

from streampac.arrays import Complexes, Floats
from streampac.errors import unknown
from streampac.kernels import kernel, kernel_part
from streampac.narx.filters import resample
from streampac.settings import Band

_LOWEST_RATE_HZ = 2000
_LOWEST_NOISE_HZ = 0.1
_WANDER_BAND = Band(0.05, 1.0)
_WANDER_SHARE = 0.04
_SLOW_AMPLITUDE = 0.5
"""The scale at which the paper's PRESS threshold works."""
_STEEPNESS = 6.0
"""The sigmoid's slope for a slow rhythm of amplitude 1: the paper's non-sinusoidal envelope."""
_SAWTOOTH_RISE = 0.9
_EDGE_AT, _EDGE_CUT = 0.2, 0.1
_SPIKE_WIDTH_S = 0.01
"""Full width at half maximum."""

# Van der Pol's oscillator, with the paper's damping.
_MU = 116.5
_POINTS_A_CYCLE = 2048

# Wilson-Cowan populations, with the paper's parameters.
_TAU_S = 0.0032
_SELF_EXCITATION = 2.4
_CROSS_WEIGHT = 2.0
_SIGMOID_SLOPE = 4.0
_SLOW_HZ = Band(7, 7)
_GAMMA_HZ = Band(30, 90)
_SETTLING_S = 1.0
_DRIVES = {"peak": (0.5, 0.3), "trough": (1.5, 0.75), "flanks": (0.75, 0.75)}
"""Mean and amplitude, by where the drive passes through 0.4-1.2, the range that gives gamma."""


def oversampling(fs_hz: float) -> int:
    """Signals are built this many times finer than asked for, so that sharp edges do not alias."""
    return math.ceil(_LOWEST_RATE_HZ / fs_hz)


class Rhythms:
    """Makes the parts of a recording at `rate_hz`, and `record`s their sum at the rate wanted."""

    def __init__(self, n_samples: int, fs_hz: float, seed: int | list[int]) -> None:
        self._rng = np.random.default_rng(seed)
        self._n_recorded = n_samples
        self.duration_s = n_samples / fs_hz
        self.rate_hz = fs_hz * oversampling(fs_hz)
        self.times_s = np.arange(n_samples * oversampling(fs_hz)) / self.rate_hz

    def rhythm(self, band: Band) -> Complexes:
        """An analytic signal of mean square 1: a tone, or for a band, pink noise cut to it."""
        if band.low_hz == band.high_hz:
            tone: Complexes = np.exp(2j * np.pi * (band.low_hz * self.times_s + self._rng.random()))
            return tone
        first = math.ceil(band.low_hz * self.duration_s)
        last = max(first, math.floor(band.high_hz * self.duration_s))
        bins = np.arange(first, last + 1)
        spectrum = np.zeros(self.times_s.size, np.complex128)
        spectrum[bins] = self._rng.standard_normal((bins.size, 2)) @ [1, 1j] / np.sqrt(bins)
        rhythm: Complexes = np.fft.ifft(spectrum / np.linalg.norm(spectrum), norm="forward")
        return rhythm

    def wandering_phase(self, hz: float) -> Floats:
        """In radians. The frequency strays by about 4%, and the cycles are a whole number."""
        mean_hz = round(hz * self.duration_s) / self.duration_s
        stray = _WANDER_SHARE * math.sqrt(2) * self.rhythm(_WANDER_BAND).real
        cycles = np.cumsum(mean_hz * (1 + stray)) / self.rate_hz
        return 2 * np.pi * (cycles + self._rng.random())

    def background(self) -> Floats:
        """Pink noise up to the recording's Nyquist frequency."""
        return self.rhythm(Band(_LOWEST_NOISE_HZ, self._n_recorded / self.duration_s / 2)).real

    def delay(self, values: Floats, delay_s: float) -> Floats:
        """Delayed to the nearest sample; what leaves at the end comes in at the start."""
        return np.roll(values, round(delay_s * self.rate_hz))

    def record(self, clean: Floats, snr: float) -> Floats:
        """Downsample, scale and add pink noise; `snr` is a ratio of standard deviations."""
        signal = _SLOW_AMPLITUDE * resample(clean - clean.mean(), self._n_recorded)
        noise = resample(self.background(), self._n_recorded)
        noisy: Floats = signal + noise * signal.std() / (snr * noise.std())
        return noisy


class Modulation(NamedTuple):
    """The true coupling of one pair of bands."""

    slow_hz: Band
    fast_hz: Band
    mi: float
    phase_deg: float


class Clean(NamedTuple):
    """One channel before noise is added, with a slow rhythm of amplitude about 1."""

    samples: Floats
    modulations: tuple[Modulation, ...] = ()


def linear_gain(slow: Complexes, mi: float, phase_deg: float) -> Floats:
    """1 + m x(t), with x turned so that the gain peaks at `phase_deg`."""
    gain: Floats = 1 + 2 * mi * (slow * np.exp(-1j * np.radians(phase_deg))).real
    return gain


def _read_modulation(slow: Complexes, gain: Floats, slow_hz: Band, fast_hz: Band) -> Modulation:
    """The `linear_gain` nearest to this gain, for an analytic slow rhythm of mean square 1."""
    sideband = np.mean((gain - gain.mean()) * slow) / gain.mean()
    return Modulation(slow_hz, fast_hz, float(abs(sideband)), float(np.angle(sideband, deg=True)))


# Coupled: a slow rhythm, plus a fast one whose gain follows it.


def linear(
    rhythms: Rhythms, *, slow_hz: Band, fast_hz: Band, mi: float, phase_deg: float, delay_s: float
) -> Clean:
    """Linear modulation with a chosen MI and preferred phase."""
    slow = rhythms.rhythm(slow_hz)
    gain = rhythms.delay(linear_gain(slow, mi, phase_deg), delay_s)
    samples = slow.real + 0.25 * gain * rhythms.rhythm(fast_hz).real
    return Clean(samples, (_read_modulation(slow, gain, slow_hz, fast_hz),) if mi else ())


def sigmoid(rhythms: Rhythms, *, slow_hz: Band, fast_hz: Band, delay_s: float) -> Clean:
    """A sigmoid gate that opens at the slow trough."""
    slow = rhythms.rhythm(slow_hz)
    gain = rhythms.delay(1 / (1 + np.exp(_STEEPNESS * slow.real)), delay_s)
    samples = slow.real + 0.5 * gain * rhythms.rhythm(fast_hz).real
    return Clean(samples, (_read_modulation(slow, gain, slow_hz, fast_hz),))


def two_bands(rhythms: Rhythms) -> Clean:
    """9-10 Hz modulates 35-40 Hz biphasically and 70-80 Hz monophasically."""
    slow_hz = Band(9, 10)
    slow = rhythms.rhythm(slow_hz)
    samples, modulations = slow.real, []
    carriers = [(Band(35, 40), 0.5, 1.5, 0.09), (Band(70, 80), 0.25, 0.5, 0.016)]
    for fast_hz, size, mi, delay_s in carriers:
        gain = rhythms.delay(linear_gain(slow, mi, 0), delay_s)
        samples = samples + size * gain * rhythms.rhythm(fast_hz).real
        modulations.append(_read_modulation(slow, gain, slow_hz, fast_hz))
    return Clean(samples, tuple(modulations))


# Uncoupled. In all but the first, one rhythm's shape imitates coupling.


def noise(rhythms: Rhythms) -> Clean:
    """Pink noise alone."""
    return Clean(rhythms.background())


def non_sinusoidal(rhythms: Rhythms, *, slow_hz: Band) -> Clean:
    """Narrow peaks and broad, flat troughs."""
    return _scaled(np.exp(2 * np.cos(2 * np.pi * _cycle(rhythms, slow_hz))))


def sawtooth(rhythms: Rhythms, *, slow_hz: Band) -> Clean:
    """A slow rise and a quick fall."""
    return _scaled(np.interp(_cycle(rhythms, slow_hz), [0, _SAWTOOTH_RISE, 1], [-1, 1, -1]))


def sharp_edge(rhythms: Rhythms, *, slow_hz: Band) -> Clean:
    """A cosine that skips a tenth of each cycle, on its falling flank."""
    kept = (1 - _EDGE_CUT) * _cycle(rhythms, slow_hz)
    return _scaled(np.cos(2 * np.pi * np.where(kept < _EDGE_AT, kept, kept + _EDGE_CUT)))


def spike_train(rhythms: Rhythms, *, slow_hz: Band) -> Clean:
    """One Gaussian spike in each cycle."""
    from_spike_s = (_cycle(rhythms, slow_hz) - 0.5) / slow_hz.centre_hz
    return _scaled(0.5 ** ((2 * from_spike_s / _SPIKE_WIDTH_S) ** 2))


def _cycle(rhythms: Rhythms, slow_hz: Band) -> Floats:
    """The position in the cycle, from 0 to 1."""
    return rhythms.wandering_phase(slow_hz.centre_hz) / (2 * np.pi) % 1


def _scaled(wave: Floats) -> Clean:
    """With the power of a cosine of amplitude 1."""
    return Clean(wave / (np.sqrt(2) * wave.std()))


# Coupled, from the paper's differential equations.


def van_der_pol(
    rhythms: Rhythms, *, slow_hz: Band, fast_hz: Band, mi: float, delay_s: float
) -> Clean:
    """Linear modulation by a Van der Pol oscillator's relaxation wave."""
    slow = rhythms.rhythm(slow_hz)
    slow /= np.abs(slow)
    wave = van_der_pol_cycle(np.angle(slow))
    gain = rhythms.delay(1 + 2 * mi * wave, delay_s)
    samples = wave + 0.25 * gain * rhythms.rhythm(fast_hz).real
    return Clean(samples, (_read_modulation(slow, gain, slow_hz, fast_hz),) if mi else ())


def van_der_pol_cycle(phase: Floats) -> Floats:
    """The limit cycle at these phases, scaled and turned so that its fundamental is cos(phase)."""
    from scipy.integrate import solve_ivp  # Slow to import, and no other simulator needs it.

    def slope(_: float, state: Floats) -> list[float]:
        return [state[1], _MU * (1 - state[0] ** 2) * state[1] - state[0]]

    def crossing(_: float, state: Floats) -> float:
        return float(state[0])

    # A period is about 1.6 mu, so this span holds the four zero crossings that are read below.
    path = solve_ivp(
        slope, (0, 4 * _MU), [2, 1], "LSODA", events=crossing, dense_output=True, rtol=1e-8
    )
    start, _, stop = path.t_events[0][1:4]
    cycle = path.sol(np.linspace(start, stop, _POINTS_A_CYCLE, endpoint=False))[0]
    fundamental = 2 * np.fft.rfft(cycle, norm="forward")[1]
    phases = np.linspace(0, 2 * np.pi, _POINTS_A_CYCLE, endpoint=False) + np.angle(fundamental)
    wave: Floats = np.interp(phase, phases, cycle / abs(fundamental), period=2 * np.pi)
    return wave


def neural_mass(rhythms: Rhythms, *, bursts: str) -> Clean:
    """The Wilson-Cowan model, driven at 7 Hz."""
    if bursts not in _DRIVES:
        raise unknown("place for bursts", bursts, _DRIVES)
    mean, amplitude = _DRIVES[bursts]
    settling = round(_SETTLING_S * rhythms.rate_hz)
    times_s = np.arange(-settling, rhythms.times_s.size) / rhythms.rate_hz
    drive = mean + amplitude * np.cos(2 * np.pi * _SLOW_HZ.centre_hz * times_s)
    activity = wilson_cowan(drive, 1 / rhythms.rate_hz)[settling:]

    # Nothing is imposed here, so the truth is read from the noise-free activity.
    slow = _analytic(activity, rhythms.rate_hz, Band(_SLOW_HZ.low_hz - 1, _SLOW_HZ.high_hz + 1))
    slow_amplitude = np.sqrt(np.mean(np.abs(slow) ** 2))
    envelope = np.abs(_analytic(activity, rhythms.rate_hz, _GAMMA_HZ))
    modulation = _read_modulation(slow / slow_amplitude, envelope, _SLOW_HZ, _GAMMA_HZ)
    return Clean(activity / slow_amplitude, (modulation,))


def _analytic(values: Floats, rate_hz: float, band: Band) -> Complexes:
    hz = np.fft.fftfreq(values.size, 1 / rate_hz)
    return np.fft.ifft(2 * np.fft.fft(values) * ((hz >= band.low_hz) & (hz <= band.high_hz)))


@kernel
def wilson_cowan(drive: Floats, step_s: float) -> Floats:
    """The excitatory population's activity from rest, by Runge-Kutta steps, one for each sample."""
    activity = np.zeros(drive.size)
    state = 0j  # The excitatory activity is the real part, the inhibitory the imaginary.
    for i in range(drive.size - 1):
        midway = (drive[i] + drive[i + 1]) / 2
        k1 = _slope(state, drive[i])
        k2 = _slope(state + k1 * step_s / 2, midway)
        k3 = _slope(state + k2 * step_s / 2, midway)
        k4 = _slope(state + k3 * step_s, drive[i + 1])
        state += (k1 + 2 * k2 + 2 * k3 + k4) * step_s / 6
        activity[i + 1] = state.real
    return activity


@kernel_part
def _slope(state: complex, drive: float) -> complex:
    excitatory = _firing(drive + _SELF_EXCITATION * state.real - _CROSS_WEIGHT * state.imag)
    inhibitory = _firing(_CROSS_WEIGHT * state.real)
    return (complex(excitatory, inhibitory) - state) / _TAU_S


@kernel_part
def _firing(current: float) -> float:
    return 1 / (1 + math.exp(-_SIGMOID_SLOPE * (current - 1)))
