"""The shape of a slow rhythm, measured harmonic by harmonic, for `waveform` to judge.

The band around each harmonic is turned into a wave in time, and predicted in two ways from what
lies below it. A regular waveform's harmonic n keeps step with n times the slow phase. In any train
of transients, however irregular, it keeps step with the products of the harmonics that add up to n.
"""

import math

import numpy as np

from streampac.arrays import Complexes, Floats, Ints
from streampac.coupling.sidebands import energy, inner
from streampac.kernels import kernel, kernel_part, subtract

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


def reach_hz(slow_hz: float, fast_hz: float) -> float:
    """How far up the spectrum is needed to judge a carrier."""
    return fast_hz + 2 * _FUNDAMENTAL_RANGE * slow_hz


def quick_size(least: float) -> int:
    """The smallest of 2^n, 1.25 * 2^n and 1.5 * 2^n that is at least `least`: a quick FFT."""
    unit = 1 << max(0, math.ceil(math.log2(least)) - 3)
    return unit * (5 if 5 * unit >= least else 6 if 6 * unit >= least else 8)


def time_points(slow_stop: int, n_bins: int) -> int:
    """Enough for every harmonic in `n_bins` of a rhythm that was sought below bin `slow_stop`."""
    return quick_size(max(1.5 * _FUNDAMENTAL_RANGE * slow_stop, 2.2 * _WANDER * n_bins, N_PARTS))


@kernel
def find_fundamentals(slow: Complexes, channels: Ints, bands: Ints) -> Ints:
    """The bin at the centre of each rhythm: first within its band, then around that first guess.

    Rhythm i is sought in row `channels[i]` of `slow`, or in its only row, from bin `bands[i, 0]` up
    to `bands[i, 1]`.
    """
    fundamentals = np.empty(len(bands), dtype=np.int64)
    for row in range(len(bands)):
        start, stop, bins = bands[row, 0], bands[row, 1], slow[channels[row] % len(slow)]
        centre, low, high = (start + stop - 1) / 2, start, stop
        for _ in range(3):
            total = moment = 0.0
            for k in range(low, min(high, len(bins))):
                power = bins[k].real ** 2 + bins[k].imag ** 2
                total += power
                moment += k * power
            centre = moment / total if total > 0 else centre
            centre = min(max(centre, start / _FUNDAMENTAL_RANGE), stop * _FUNDAMENTAL_RANGE)
            low, high = round(0.7 * centre), round(1.3 * centre) + 1
        fundamentals[row] = max(round(centre), 1)
    return fundamentals


def trace(
    slow: Complexes, fast: Complexes, channels: Ints, fundamentals: Ints, n_times: int
) -> Complexes:
    """Follow slow rhythms up through their harmonics. No row's result depends on the others.

    Each rhythm has its channel of the spectra, of which `slow` may have one for all, and its bin
    from `find_fundamentals`. `n_times` is from `time_points`. The result has shape (rhythms,
    harmonics, `N_COLUMNS`), with harmonic n at index n, and zeros past the last.
    """
    waves = _harmonic_bands(slow, fast, channels, fundamentals, n_times)
    return _measure(np.fft.ifft(waves, out=waves), fundamentals, fast.shape[1])


@kernel
def _harmonic_bands(
    slow: Complexes, fast: Complexes, channels: Ints, fundamentals: Ints, n_times: int
) -> Complexes:
    """The band around each harmonic, moved down to 0 Hz. One rhythm's bands follow another's."""
    n_bins, n_bands = fast.shape[1], 0
    for spacing in fundamentals:
        n_bands += _highest(n_bins, spacing)
    bands, first = np.zeros((n_bands, n_times), dtype=np.complex128), 0
    for row in range(len(fundamentals)):
        spacing, channel = fundamentals[row], channels[row]
        _cut_fundamental(slow[channel % len(slow)], spacing, bands[first])
        for n in range(2, _highest(n_bins, spacing) + 1):
            half = _overlap(n) * _NARROWEST / 2
            start, gain = round((n - half) * spacing), math.sqrt(n * math.sqrt(n))
            place = (start - n * spacing) % n_times
            for k in range(start, min(round((n + half) * spacing), n_bins)):
                value = fast[channel, k]
                bands[first + n - 1, place] = complex(gain * value.real, gain * value.imag)
                place = place + 1 if place + 1 < n_times else 0
        first += _highest(n_bins, spacing)
    return bands


@kernel_part
def _cut_fundamental(bins: Complexes, spacing: int, band: Complexes) -> None:
    """As by a Wiener filter, which turns down the noise beside the rhythm."""
    start, stop = round(0.65 * spacing), min(round(1.35 * spacing) + 1, len(bins))
    mean, half = energy(bins[start:stop]) / (stop - start), len(_SMOOTHING) // 2
    for k in range(start, stop):
        smooth = 0.0
        for j in range(max(start, k - half), min(stop, k + half + 1)):
            smooth += _SMOOTHING[j - k + half] * (bins[j].real ** 2 + bins[j].imag ** 2)
        band[(k - spacing) % len(band)] = bins[k] * (smooth / (smooth + mean + 1e-300))


@kernel_part
def _highest(n_bins: int, spacing: int) -> int:
    return max(1, n_bins // spacing)


@kernel_part
def _overlap(n: int) -> float:
    """How much wider than the narrowest the band is in which harmonic n wanders."""
    return max(1.0, 2 * _WANDER * n / _NARROWEST)


@kernel
def _measure(waves: Complexes, fundamentals: Ints, n_bins: int) -> Complexes:
    n_times, most = waves.shape[1], 0
    for spacing in fundamentals:
        most = max(most, _highest(n_bins, spacing))
    table = np.zeros((len(fundamentals), most + 1, N_COLUMNS), dtype=np.complex128)
    rotors, work = np.empty((4, n_times), dtype=np.complex128), np.empty((3, 3 * n_times))
    first = 0
    for row in range(len(fundamentals)):
        stop = first + _highest(n_bins, fundamentals[row])
        _match_products(waves[first:stop], rotors, table[row])
        _climb(waves[first:stop], fundamentals[row], rotors, work, table[row])
        first = stop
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
        length = math.sqrt(value.real**2 + value.imag**2) + 1e-300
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
        squared = locked.real**2 + locked.imag**2
        share = min(1.0, squared / power)
        if share * n_cycles > _LEAST_LOCKING:
            weight = n * n * share / (1.05 - share)
            certainty += weight
            gain = locked.conjugate() * (weight / certainty / squared)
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
