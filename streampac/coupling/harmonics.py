"""The shape of a slow rhythm, measured harmonic by harmonic, for `waveform` to judge.

The band around each harmonic is turned into a wave in time, and predicted in two ways from what
lies below it. A regular waveform's harmonic n keeps step with n times the slow phase. In any train
of transients, however irregular, it keeps step with the products of the harmonics that add up to n.

Such tracing is the costliest step of a hop, and a wave's shape hardly changes from one window to
the next, which holds mostly the same samples. So a window's `Traces` may serve for several hops.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streampac.arrays import Complexes, Floats
from streampac.coupling.spectra import quick_size
from streampac.kernels import energy, inner, kernel, kernel_part, magnitude, squared, subtract

N_PARTS = 16
POWER, LOCKED, LINK, PRODUCT_LINK, MATCH = range(5)
N_COLUMNS = MATCH + N_PARTS
"""What `trace` measures of each harmonic's band z: means over time, on a flattened spectrum.

q is the sum of the products that add up to that harmonic, scaled to the power of z.

POWER         |z|², for a band one fundamental wide
LOCKED        z against its multiple of the slow phase
LINK          z against the band below and the slow phase: the coupling, whatever its cause
PRODUCT_LINK  z against the q of the band below and the slow phase
MATCH         z against q, in each of `N_PARTS` equal parts of the window
"""
LOWEST_PRODUCT = 4
"""The fundamental is no factor, as its product with a carrier is coupling itself."""

_FUNDAMENTAL_RANGE = 1.25
"""The rhythm may lie this factor outside the slow band. Less misses a sharp wave that only leaks
into the band; from 1.5 the search can slip to the second harmonic."""
_NARROWEST = 1.1
"""The band around a low harmonic, in fundamentals. Under 1 leaves gaps, in which coupling goes
unmeasured; wider takes in the neighbouring harmonics, which dilutes the locking."""
_WANDER = 0.08
"""The share by which a rhythm's frequency strays: twice the spread of steady theta. Less lets high
harmonics leave their bands, so that they pass for coupling; more adds noise and time."""
_SMOOTHING = np.sin(np.pi * np.arange(1, 8) / 8) ** 2 / 4
"""Over bins, so that the fundamental's filter follows the rhythm's peak and not one noisy bin."""
_LEAST_LOCKING = 2.5
"""Times the locking of noise. A harmonic with less would bend the phase, and not refine it."""
_FUNDAMENTAL_CERTAINTY = 60.0
"""The fundamental's assumed signal-to-noise ratio, as harmonics are weighed against it. Lower lets
a noisy harmonic bend the phase; higher leaves it unrefined, and loses the high harmonics."""
_USUAL_TOP_HZ = 140.0
"""It covers the default grid, and the usual targets of theta and gamma."""
_SPARE_HARMONICS = 3
"""A band's sidebands may lie this far past the last harmonic that was traced."""


class Extent(NamedTuple):
    """How far up and how finely harmonics are traced. Models of one extent share their traces."""

    n_bins: int
    n_times: int

    @classmethod
    def up_to(cls, n_bins: int, slow_stop: int) -> "Extent":
        """For every harmonic in `n_bins` of a rhythm that is sought below bin `slow_stop`."""
        least = max(1.5 * _FUNDAMENTAL_RANGE * slow_stop, 2.2 * _WANDER * n_bins, N_PARTS)
        return cls(n_bins, quick_size(least))

    @classmethod
    def covering(cls, top_hz: float, slow_stop: int, window_s: float) -> "Extent":
        """Rounded up to an octave, so that it seldom depends on the model's own bands."""
        octaves = math.ceil(math.log2(top_hz / _USUAL_TOP_HZ))
        return cls.up_to(math.ceil(_USUAL_TOP_HZ * 2**octaves * window_s), slow_stop)


class Rhythm(NamedTuple):
    """One slow rhythm in one window."""

    table: Complexes
    """From `trace`."""
    n_cycles: int
    """The fundamental's bin."""
    answers: NDArray[np.int8]
    """Where `waveform.explains_any` remembers what it found, by first and last harmonic."""


@dataclass(frozen=True)
class Traces:
    """One window of one channel. Its rhythms are traced once, for the targets and the map alike."""

    slow: Complexes
    fast: Complexes
    """The spectra for the phase and for the harmonics."""
    rhythms: dict[tuple[int, Extent], Rhythm] = field(default_factory=dict)
    """By the fundamental's bin. Two threads would store the same."""
    known: dict[object, Any] = field(default_factory=dict)
    """What else has been worked out from this window."""

    def rhythm(self, band: tuple[int, int], extent: Extent) -> Rhythm:
        """The one in a band of bins. Bands in which the same rhythm is found share one trace."""
        if not (key := self.known.get((band, extent))):
            n_cycles = find_fundamental(self.slow[: extent.n_bins], *band)
            key = self.known[band, extent] = n_cycles, extent
        if key not in self.rhythms:
            table = trace(self.slow[: extent.n_bins], self.fast[: extent.n_bins], key[0], extent[1])
            self.rhythms[key] = Rhythm(table, key[0], np.zeros((len(table), len(table)), np.int8))
        return self.rhythms[key]


def reach_hz(slow_hz: float, fast_hz: float) -> float:
    """How far up the spectrum is needed to judge a carrier."""
    return fast_hz + 2 * _FUNDAMENTAL_RANGE * slow_hz


@kernel
def find_fundamental(bins: Complexes, start: int, stop: int) -> int:
    """The bin at the centre of a rhythm: first within its band, then around that first guess."""
    centre, low, high = (start + stop - 1) / 2, start, stop
    for _ in range(3):
        total = moment = 0.0
        for k in range(low, min(high, len(bins))):
            total += squared(bins[k])
            moment += k * squared(bins[k])
        centre = moment / total if total > 0 else centre
        centre = min(max(centre, start / _FUNDAMENTAL_RANGE), stop * _FUNDAMENTAL_RANGE)
        low, high = round(0.7 * centre), round(1.3 * centre) + 1
    return max(round(centre), 1)


def trace(slow: Complexes, fast: Complexes, n_cycles: int, n_times: int) -> Complexes:
    """Follow the slow rhythm at bin `n_cycles` up through its harmonics.

    The result has shape (harmonics, `N_COLUMNS`), with harmonic n at index n, and spare zeros.
    """
    waves = _harmonic_bands(slow, fast, n_cycles, n_times)
    return _measure(np.fft.ifft(waves, out=waves), n_cycles)


@kernel
def _harmonic_bands(slow: Complexes, fast: Complexes, spacing: int, n_times: int) -> Complexes:
    """The band around each harmonic, moved down to 0 Hz."""
    bands = np.zeros((max(1, len(fast) // spacing), n_times), dtype=np.complex128)
    _cut_fundamental(slow, spacing, bands[0])
    for n in range(2, len(bands) + 1):
        half = _overlap(n) * _NARROWEST / 2
        start, gain = round((n - half) * spacing), math.sqrt(n * math.sqrt(n))
        place = (start - n * spacing) % n_times
        for k in range(start, min(round((n + half) * spacing), len(fast))):
            bands[n - 1, place] = complex(gain * fast[k].real, gain * fast[k].imag)
            place = place + 1 if place + 1 < n_times else 0
    return bands


@kernel_part
def _cut_fundamental(bins: Complexes, spacing: int, band: Complexes) -> None:
    """As by a Wiener filter, which turns down the noise beside the rhythm."""
    start, stop = round(0.65 * spacing), min(round(1.35 * spacing) + 1, len(bins))
    mean, half = energy(bins[start:stop]) / (stop - start), len(_SMOOTHING) // 2
    for k in range(start, stop):
        smooth = 0.0
        for j in range(max(start, k - half), min(stop, k + half + 1)):
            smooth += _SMOOTHING[j - k + half] * squared(bins[j])
        band[(k - spacing) % len(band)] = bins[k] * (smooth / (smooth + mean + 1e-300))


@kernel_part
def _overlap(n: int) -> float:
    """How much wider than the narrowest the band is in which harmonic n wanders."""
    return max(1.0, 2 * _WANDER * n / _NARROWEST)


@kernel
def _measure(waves: Complexes, n_cycles: int) -> Complexes:
    n_harmonics, n_times = waves.shape
    table = np.zeros((1 + n_harmonics + _SPARE_HARMONICS, N_COLUMNS), dtype=np.complex128)
    rotors = np.empty((2, n_times), dtype=np.complex128)
    _match_products(waves, rotors, table)
    _climb(waves, n_cycles, rotors, np.empty((3, 3 * n_times)), table)
    return table


@kernel_part
def _match_products(waves: Complexes, work: Complexes, table: Complexes) -> None:
    """Compare each harmonic with the products of those below it. Harmonic n is `waves[n - 1]`.

    Above the fifth, the second harmonic is no factor. Real rhythms have one, and deep coupling has
    sidebands that far from its carrier, so their product would pass for a transient.
    """
    n_times, product, shifted = waves.shape[1], work[0], work[1]
    slow_size = math.sqrt(energy(waves[0]) / n_times) + 1e-300
    for n in range(LOWEST_PRODUCT, len(waves) + 1):
        for t in range(n_times):
            product[t] = 0j
        for low in range(min(3, n // 2), n // 2 + 1):
            first, second = waves[low - 1], waves[n - low - 1]
            for t in range(n_times):
                product[t] += first[t] * second[t]
        gain = math.sqrt(energy(waves[n - 1]) / (energy(product) + 1e-300))
        gain /= n_times * _overlap(n)
        for part in range(N_PARTS):
            start, stop = part * n_times // N_PARTS, (part + 1) * n_times // N_PARTS
            table[n, MATCH + part] = inner(waves[n - 1, start:stop], product[start:stop]) * gain
        if n < len(waves):
            for t in range(n_times):
                shifted[t] = product[t] * waves[0, t]
            table[n + 1, PRODUCT_LINK] = inner(waves[n], shifted) * (gain / slow_size)


@kernel_part
def _climb(
    waves: Complexes, n_cycles: int, rotors: Complexes, work: Floats, table: Complexes
) -> None:
    """Compare each harmonic with its multiple of the slow phase.

    An error in that phase is multiplied by the harmonic's number. So each harmonic that is locked
    refines the phase for those above it, and none is judged by a phase that it helped to fit.
    """
    n_times, certainty = waves.shape[1], _FUNDAMENTAL_CERTAINTY
    turn_back, rotor, size = rotors[0], rotors[1], work[0]
    usual = math.sqrt(energy(waves[0]) / n_times) + 1e-300
    for t in range(n_times):
        value = waves[0, t]
        length = magnitude(value) + 1e-300
        rotor[t] = turn_back[t] = complex(value.real / length, -value.imag / length)
        size[t] = length / usual
    for n in range(2, len(waves) + 1):
        wave, below = waves[n - 1], waves[n - 2]
        for t in range(n_times):
            rotor[t] *= turn_back[t]
        locked, link = 0j, 0j
        for t in range(n_times):
            value = complex(wave[t].real * size[t], wave[t].imag * size[t])
            locked += value * rotor[t]
            link += value * below[t].conjugate() * turn_back[t]
        locked, power = locked * (1 / n_times), energy(wave) / (n_times * _overlap(n)) + 1e-300
        table[n, POWER], table[n, LOCKED] = power, locked
        table[n, LINK] = link * (1 / (n_times * _overlap(n)))
        share = min(1.0, squared(locked) / power)
        if share * n_cycles > _LEAST_LOCKING:
            weight = n * n * share / (1.05 - share)
            certainty += weight
            gain = locked.conjugate() * (weight / certainty / squared(locked))
            _refine(turn_back, rotor, wave, gain, n, n_times / n_cycles, work[1], work[2])


@kernel_part
def _refine(
    turn_back: Complexes,
    rotor: Complexes,
    wave: Complexes,
    gain: complex,
    n: int,
    period: float,
    errors: Floats,
    smooth: Floats,
) -> None:
    """Correct the phase, and its nth multiple, by how far harmonic n is out of step.

    That is smoothed over a `period` to each side, which shuts out the neighbouring harmonics.
    """
    n_times, reach = len(wave), int(period)
    for t in range(n_times):
        error = (wave[t] * rotor[t] * gain).imag
        errors[t] = errors[n_times + t] = errors[2 * n_times + t] = error  # The window is a circle.
        smooth[t] = 0.0
    for lag in range(-reach, reach + 1):
        tap = math.cos(lag * (math.pi / 2 / period)) ** 2 / period
        subtract(smooth[:n_times], tap, errors[n_times + lag :])
    for t in range(n_times):
        turn_back[t] *= complex(math.cos(smooth[t] / n), math.sin(smooth[t] / n))
        rotor[t] *= complex(math.cos(smooth[t]), math.sin(smooth[t]))
