"""Test signals from the paper's differential equations: Van der Pol's, and a neural mass."""

import math

import numpy as np

from streampac.arrays import Complexes, Floats
from streampac.errors import unknown
from streampac.kernels import kernel, kernel_part
from streampac.settings import Band
from streampac.simulate.signals import Clean, Rhythms, read_modulation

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


def van_der_pol(
    rhythms: Rhythms,
    *,
    slow_hz: Band,
    fast_hz: Band,
    mi: float,
    delay_s: float,
) -> Clean:
    """Linear modulation by a Van der Pol oscillator's relaxation wave."""
    slow = rhythms.rhythm(slow_hz)
    slow /= np.abs(slow)
    wave = van_der_pol_cycle(np.angle(slow))
    gain = rhythms.delay(1 + 2 * mi * wave, delay_s)
    samples = wave + 0.25 * gain * rhythms.rhythm(fast_hz).real
    return Clean(samples, (read_modulation(slow, gain, slow_hz, fast_hz),) if mi else ())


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
    modulation = read_modulation(slow / slow_amplitude, envelope, _SLOW_HZ, _GAMMA_HZ)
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
