"""The ladder of a slow rhythm: the band around each harmonic, and how far it keeps step."""

import math

import numpy as np

from streampac.arrays import Complexes, Floats
from streampac.coupling.sidebands import energy
from streampac.coupling.waveforms import LOCKING_SIGMAS
from streampac.kernels import kernel, kernel_part
from streampac.narx import vectors

_NARROWEST = 1.1
"""The band around a low harmonic, in fundamentals. Under 1 leaves gaps, in which coupling goes
unmeasured; wider takes in the neighbouring harmonics, which dilutes the locking."""
WANDER = 0.08
"""The share by which a rhythm's frequency strays. Less lets high harmonics leave their bands, so
that they pass for coupling; more adds noise and time. It is twice the spread of steady theta."""
_FUNDAMENTAL_CERTAINTY = 60.0
"""The fundamental's assumed signal-to-noise ratio, as harmonics are weighed against it. Lower lets
a noisy harmonic bend the phase; higher leaves it unrefined, and loses the high harmonics."""


@kernel
def harmonic_bands(
    slow: Complexes, fast: Complexes, fundamentals: Floats, n_times: int
) -> Complexes:
    """The band around each harmonic n, moved down by n times the fundamental's nearest bin.

    The rungs of one fundamental follow those of the last, from n = 1 to the spectrum's end.
    """
    n_bins, n_rungs = fast.shape[1], 0
    for spacing in fundamentals:
        n_rungs += _top(n_bins, spacing)
    bands, first = np.zeros((n_rungs, n_times), dtype=np.complex128), 0
    for row in range(len(fundamentals)):
        stop = first + _top(n_bins, fundamentals[row])
        _cut(slow[row % len(slow)], fast[row % len(fast)], fundamentals[row], bands[first:stop])
        first = stop
    return bands


@kernel_part
def _cut(slow: Complexes, fast: Complexes, spacing: float, rungs: Complexes) -> None:
    n_times = rungs.shape[1]
    for k in range(round(0.5 * spacing), min(round(1.5 * spacing) + 1, len(slow))):
        gain = min(1.0, max(0.0, 2 - 4 * abs(k / spacing - 1)))
        rungs[0, (k - round(spacing)) % n_times] = gain * slow[k]
    for n in range(2, len(rungs) + 1):
        half = _width(n) / 2
        start = round((n - half) * spacing)
        place = (start - n * round(spacing)) % n_times
        for k in range(start, min(round((n + half) * spacing), len(fast))):
            rungs[n - 1, place] = fast[k]
            place = place + 1 if place + 1 < n_times else 0


@kernel_part
def _top(n_bins: int, spacing: float) -> int:
    """The highest harmonic in the spectrum."""
    return max(1, int(n_bins / spacing))


@kernel_part
def _width(n: int) -> float:
    """Of the band in which harmonic n wanders, in fundamentals. High ones overlap."""
    return max(_NARROWEST, 2 * WANDER * n)


@kernel
def climb(
    ladder: Complexes, fundamentals: Floats, n_bins: int
) -> tuple[Floats, Complexes, Complexes]:
    """Locking, locked phasors and links by row and harmonic, from `harmonic_bands` over time.

    An error in the slow phase is multiplied by the harmonic's number. So each harmonic that is
    locked refines the phase for those above it, and none is judged by a phase it helped to fit.
    """
    n_rows, n_times, most = len(fundamentals), ladder.shape[1], 0
    for n_cycles in fundamentals:
        most = max(most, _top(n_bins, n_cycles))
    locking = np.zeros((n_rows, most + 1))
    locked = np.zeros((n_rows, most + 1), dtype=np.complex128)
    links = np.zeros((n_rows, most + 1), dtype=np.complex128)
    phases, work = np.empty((2, n_times), dtype=np.complex128), np.empty((3, 3 * n_times))
    first = 0
    for row in range(n_rows):
        stop = first + _top(n_bins, fundamentals[row])
        rungs, first = ladder[first:stop], stop
        _climb(rungs, fundamentals[row], phases, work, locking[row], locked[row], links[row])
    return locking, locked, links


@kernel_part
def _climb(
    rungs: Complexes,
    n_cycles: float,
    phases: Complexes,
    work: Floats,
    locking: Floats,
    locked: Complexes,
    links: Complexes,
) -> None:
    n_times, certainty = rungs.shape[1], _FUNDAMENTAL_CERTAINTY
    turn_back, rotor, size = phases[0], phases[1], work[0]
    usual = math.sqrt(energy(rungs[0]) / n_times) + 1e-300
    for t in range(n_times):
        value = rungs[0, t]
        length = math.sqrt(value.real**2 + value.imag**2) + 1e-300
        rotor[t] = turn_back[t] = complex(value.real / length, -value.imag / length)
        size[t] = length / usual
    for n in range(2, len(rungs) + 1):
        rung, below = rungs[n - 1], rungs[n - 2]
        for t in range(n_times):
            rotor[t] *= turn_back[t]
        phasor, link = 0j, 0j
        for t in range(n_times):
            value = complex(rung[t].real * size[t], rung[t].imag * size[t])
            phasor += value * rotor[t]
            link += value * below[t].conjugate() * turn_back[t]
        overlap, power = _width(n) / _NARROWEST, energy(rung) + 1e-300
        locked[n], links[n] = phasor * (1 / n_times), link * (1 / (n_times * overlap))
        squared = phasor.real**2 + phasor.imag**2
        share = locking[n] = min(1.0, squared * overlap / (power * n_times))
        if share * n_cycles > LOCKING_SIGMAS:
            evidence = n * n * share / (1.05 - share)
            certainty += evidence
            gain = phasor.conjugate() * (evidence / certainty * n_times / squared)
            _refine(turn_back, rotor, rung, gain, n, n_times / n_cycles, work[1], work[2])


@kernel_part
def _refine(
    turn_back: Complexes,
    rotor: Complexes,
    rung: Complexes,
    gain: complex,
    n: int,
    period: float,
    errors: Floats,
    smooth: Floats,
) -> None:
    """Correct the phase, and its nth multiple, by how far harmonic n is out of step.

    That is smoothed over a `period` to each side, which shuts out the neighbouring harmonics.
    """
    n_times, reach = len(rung), int(period)
    for t in range(n_times):
        error = (rung[t] * rotor[t] * gain).imag
        errors[t] = errors[n_times + t] = errors[2 * n_times + t] = error  # The window is a circle.
        smooth[t] = 0.0
    for lag in range(-reach, reach + 1):
        tap = math.cos(lag * (math.pi / 2 / period)) ** 2 / period
        vectors.subtract(smooth[:n_times], tap, errors[n_times + lag :])
    for t in range(n_times):
        turn_back[t] *= complex(math.cos(smooth[t] / n), math.sin(smooth[t] / n))
        rotor[t] *= complex(math.cos(smooth[t]), math.sin(smooth[t]))
