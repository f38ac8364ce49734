"""What a band and a sampling rate fix: the forecaster's own rate, and the phase it is held to."""

import math
from dataclasses import dataclass

import numpy as np

from streampac.arrays import Complexes, Floats
from streampac.settings import Band

_TICKS_PER_CYCLE = 24
_HISTORY_CYCLES = 4.0
_SHORTEST_HISTORY = 24
_NARROWEST_BAND = 0.25
"""As a share of its centre. A narrower band's phase would take too long to become known."""
_FILTER_TAIL = 0.01
_MAINS_HZ = (50.0, 60.0, 100.0, 120.0)
_OVERLAP_CYCLES = 0.025
"""Successive forecasts differ a little, so without an overlap a phase could slip between two."""


@dataclass(frozen=True)
class Design:
    """The forecaster works in ticks. Each is the mean of `factor` samples, timed by the last."""

    band: Band
    factor: int
    tick_s: float
    history: int
    """How many ticks a forecast is made from."""
    reach: int
    """How many ticks to either side the true phase depends on."""
    horizons_s: tuple[float, float]
    """The stretch after each tick for which that tick decides."""

    @property
    def cycle(self) -> float:
        """In ticks."""
        return 1 / (self.band.centre_hz * self.tick_s)

    def analytic(self, after_s: float) -> Complexes:
        """Weights on `2 * reach + 1` ticks, for the analytic signal just after the middle one."""
        centring_s = (1 - 1 / self.factor) * self.tick_s / 2
        response = _response(self.band, self.tick_s, after_s + centring_s)
        weights = response[np.arange(self.reach, -self.reach - 1, -1)]
        return detrended(weights.real) + 1j * detrended(weights.imag)


def make_design(band: Band, fs_hz: float, ahead_s: float, pulses_hz: float | None = None) -> Design:
    """For forecasts that look at least `ahead_s` past the newest sample.

    `pulses_hz` is the rate of a stimulator that runs throughout.
    """
    half_hz = max(band.high_hz - band.low_hz, _NARROWEST_BAND * band.centre_hz) / 2
    band = Band(band.centre_hz - half_hz, band.centre_hz + half_hz)
    factor = _factor(band, fs_hz, (*_MAINS_HZ, pulses_hz) if pulses_hz else _MAINS_HZ)
    tick_s, cycle_s = factor / fs_hz, 1 / band.centre_hz
    envelope = np.abs(_response(band, tick_s, 0.0))
    reach = np.flatnonzero(envelope[: envelope.size // 2] > _FILTER_TAIL * envelope[0])[-1]
    history = max(_SHORTEST_HISTORY, round(_HISTORY_CYCLES * cycle_s / tick_s))
    horizons_s = (ahead_s, ahead_s + tick_s + _OVERLAP_CYCLES * cycle_s)
    return Design(band, factor, tick_s, history, int(reach), horizons_s)


def detrended(rows: Floats) -> Floats:
    """Less each row's straight line. Weights that went through this ignore offset and drift."""
    n = rows.shape[-1]
    ramp = np.arange(n) - (n - 1) / 2
    centred = rows - rows.mean(axis=-1, keepdims=True)
    return np.asarray(centred - (centred @ ramp / (ramp @ ramp))[..., None] * ramp)


def _factor(band: Band, fs_hz: float, lines_hz: tuple[float, ...]) -> int:
    """The nearest to the ideal one that folds none of the lines onto the band."""
    ideal = fs_hz / (_TICKS_PER_CYCLE * band.centre_hz)

    def folds(factor: int) -> bool:
        aliases_hz = (abs(math.remainder(hz, fs_hz / factor)) for hz in lines_hz)
        return any(band.low_hz / 2 < hz < 1.5 * band.high_hz for hz in aliases_hz)

    factors = range(max(1, int(0.8 * ideal)), math.ceil(1.2 * ideal) + 1)
    return min(factors, key=lambda factor: (folds(factor), abs(factor - ideal)))


def _response(band: Band, tick_s: float, after_s: float) -> Complexes:
    """A second-order Butterworth band, run both ways, and the Hilbert transform. By lag."""
    hz = np.fft.fftfreq(4096, tick_s)
    detuning = (hz**2 - band.low_hz * band.high_hz) / (band.high_hz - band.low_hz)
    gain = 2 * (hz > 0) * hz**4 / (hz**4 + detuning**4)
    return np.fft.ifft(gain * np.exp(2j * np.pi * hz * after_s))
