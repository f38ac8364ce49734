"""Following a slow rhythm's harmonics up through the spectrum, for `waveforms` to judge."""

import math

import numpy as np

from streampac.arrays import Complexes, Floats, Ints
from streampac.coupling.waveforms import LOCKING_SIGMAS, Waveforms
from streampac.narx.jit import kernel, kernel_part

_FUNDAMENTAL_RANGE = 1.25
"""The rhythm may lie this factor outside the slow band. Less misses a sharp wave that only leaks
into the band; from 1.5 the search can slip to the second harmonic."""
_NARROWEST = 1.1
"""The band around a low harmonic, in fundamentals. Under 1 leaves gaps, in which coupling goes
unmeasured; wider takes in the neighbouring harmonics, which dilutes the locking."""
_WANDER = 0.08
"""The share by which a rhythm's frequency strays. Less lets high harmonics leave their bands, so
that they pass for coupling; more adds noise and time. It is twice the spread of steady theta."""
_FUNDAMENTAL_CERTAINTY = 60.0
"""The fundamental's assumed signal-to-noise ratio, as harmonics are weighed against it. Lower lets
a noisy harmonic bend the phase; higher leaves it unrefined, and loses the high harmonics."""


def reach_hz(slow_hz: float, fast_hz: float) -> float:
    """How far up the spectrum is needed to judge a carrier."""
    return fast_hz + 2 * _FUNDAMENTAL_RANGE * slow_hz


def trace_waveforms(slow: Complexes, fast: Complexes, bands: Ints, widest: int) -> Waveforms:
    """Follow each row's rhythm, found in `slow` within its band, up through `fast`.

    `bands` has a start and a stop bin for each row; no stop is above `widest`.
    """
    fundamentals = fundamental_bins(slow, bands)
    n_times = quick_size(max(1.5 * _FUNDAMENTAL_RANGE * widest, 2.2 * _WANDER * fast.shape[1]))
    ladder = np.fft.ifft(harmonic_bands(slow, fast, fundamentals, n_times))

    above = flatten_above(fast, 2.5 * fundamentals)
    wave = np.fft.ifft(above, quick_size(2 * fast.shape[1]))
    squared = np.fft.fft(wave * wave)
    return Waveforms(fundamentals, *climb(ladder, fundamentals), above, squared)


def quick_size(least: float) -> int:
    """The smallest of 2^n, 1.25 * 2^n and 1.5 * 2^n that is at least `least`."""
    unit = 1 << max(0, math.ceil(math.log2(least)) - 3)
    return unit * next(factor for factor in (5, 6, 8) if unit * factor >= least)


@kernel
def fundamental_bins(slow: Complexes, bands: Ints) -> Floats:
    """The centre of each row's rhythm: first within its band, then around that first guess."""
    centres = np.empty(len(slow))
    for row, (start, stop) in enumerate(bands):
        centre, low, high = (start + stop - 1) / 2, start, stop
        for _ in range(3):
            total = moment = 0.0
            for k in range(low, high):
                power = slow[row, k].real ** 2 + slow[row, k].imag ** 2
                total += power
                moment += k * power
            centre = moment / total if total > 0 else centre
            centre = min(max(centre, start / _FUNDAMENTAL_RANGE), stop * _FUNDAMENTAL_RANGE)
            low, high = round(0.7 * centre), round(1.3 * centre) + 1
        centres[row] = max(centre, 1.0)
    return centres


@kernel
def flatten_above(bins: Complexes, lowest: Floats) -> Complexes:
    """Each row from its `lowest` bin up, times the bin's number to the power 3/4."""
    above = np.zeros(bins.shape, dtype=np.complex128)
    for row in range(len(bins)):
        for k in range(math.ceil(lowest[row]), bins.shape[1]):
            above[row, k] = bins[row, k] * math.sqrt(k * math.sqrt(k))
    return above


@kernel
def harmonic_bands(
    slow: Complexes, fast: Complexes, fundamentals: Floats, n_times: int
) -> Complexes:
    """The band around each harmonic n, moved down by n times the fundamental's nearest bin."""
    n_rows, n_bins = fast.shape
    bands = np.zeros((n_rows, int(n_bins / fundamentals.min()) + 1, n_times), dtype=np.complex128)
    for row, spacing in enumerate(fundamentals):
        for k in range(round(0.5 * spacing), round(1.5 * spacing) + 1):
            gain = min(1.0, max(0.0, 2 - 4 * abs(k / spacing - 1)))
            bands[row, 1, (k - round(spacing)) % n_times] = gain * slow[row, k]
        for n in range(2, int(n_bins / spacing) + 1):
            half = _width(n) / 2
            for k in range(round((n - half) * spacing), min(round((n + half) * spacing), n_bins)):
                bands[row, n, (k - n * round(spacing)) % n_times] = fast[row, k]
    return bands


@kernel_part
def _width(n: int) -> float:
    """Of the band in which harmonic n wanders, in fundamentals. High ones overlap."""
    return max(_NARROWEST, 2 * _WANDER * n)


@kernel
def climb(ladder: Complexes, fundamentals: Floats) -> tuple[Floats, Complexes, Complexes]:
    """Locking, locked phasors and links, from a ladder of shape (rows, harmonics, times).

    An error in the slow phase is multiplied by the harmonic's number. So each harmonic that is
    locked refines the phase for those above it, and none is judged by a phase it helped to fit.
    """
    n_rows, n_harmonics, n_times = ladder.shape
    locking = np.zeros((n_rows, n_harmonics))
    locked = np.zeros((n_rows, n_harmonics), dtype=np.complex128)
    links = np.zeros_like(locked)
    still = np.empty(n_times, dtype=np.complex128)
    for row in range(n_rows):
        size = np.sqrt(ladder[row, 1].real ** 2 + ladder[row, 1].imag ** 2)
        turn_back = np.conj(ladder[row, 1]) / (size + 1e-300)
        size /= math.sqrt(np.mean(size * size)) + 1e-300
        rotor, certainty = turn_back.copy(), _FUNDAMENTAL_CERTAINTY
        for n in range(2, n_harmonics):
            phasor, link, power = 0j, 0j, 1e-300
            for t in range(n_times):
                value = ladder[row, n, t]
                rotor[t] *= turn_back[t]
                still[t] = value * rotor[t]
                phasor += still[t] * size[t]
                link += value * ladder[row, n - 1, t].conjugate() * turn_back[t] * size[t]
                power += value.real**2 + value.imag**2
            overlap = _width(n) / _NARROWEST
            locked[row, n], links[row, n] = phasor / n_times, link / (n_times * overlap)
            share = locking[row, n] = min(1.0, abs(phasor) ** 2 * overlap / (power * n_times))
            if share * fundamentals[row] > LOCKING_SIGMAS:
                evidence = n * n * share / (1.05 - share)
                gain = evidence / (evidence + certainty)
                certainty += evidence
                _refine(
                    turn_back, rotor, still, gain / locked[row, n], n, n_times / fundamentals[row]
                )
    return locking, locked, links


@kernel
def _refine(
    turn_back: Complexes, rotor: Complexes, still: Complexes, gain: complex, n: int, period: float
) -> None:
    """Correct the phase, and its nth multiple, by how far harmonic n is out of step.

    That is smoothed over a `period` to each side, which shuts out the neighbouring harmonics.
    """
    reach = int(period)
    taps = np.cos(np.arange(-reach, reach + 1) * (np.pi / 2 / period)) ** 2 / period
    errors = (still * gain).imag
    for t in range(len(still)):
        error = 0.0
        for tap in range(len(taps)):
            error += taps[tap] * errors[(t + tap - reach) % len(errors)]
        turn_back[t] *= complex(math.cos(error / n), -math.sin(error / n))
        rotor[t] *= complex(math.cos(error), -math.sin(error))
