"""One pair's identified model, and what can be read from it."""

import cmath
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from streampac.arrays import Floats
from streampac.coupling.canonical import Canonical
from streampac.messages import CouplingType, coupling_type

SLOW, FAST = 1, 2
_POINTS_A_BIN = 64


class Factor(NamedTuple):
    """A past value of the slow input, u1, or of the fast one, u2."""

    source: int
    lag: int

    def __str__(self) -> str:
        return f"u{self.source}(t-{self.lag})"


Term: TypeAlias = tuple[Factor, ...]
"""A product, slow factors first. The empty one is the bias."""


class Input(NamedTuple):
    """A filtered input."""

    hz: float
    band: int
    """Its place among the signal's `Bands`."""
    n_lags: int
    amplitude: float
    """Of a cosine with the same power."""


class Parts(NamedTuple):
    """A model's output under steady sinusoidal inputs. `slow + fast` is the canonical signal."""

    times_s: Floats
    slow: Floats
    fast: Floats
    envelope: Floats


class Histogram(NamedTuple):
    """Mean fast amplitude by slow phase."""

    phase_deg: Floats
    """The bins' centres: 0 at the slow peak, 90 falling, ±180 at the trough."""
    amplitude: Floats
    """Sums to 1."""


@dataclass(frozen=True)
class PairModel:
    """A second-order model that has all three term clusters: u1, u2 and u1 u2."""

    terms: tuple[str, ...]
    """Such as `bias`, `u1(t-2)` and `u1(t-1)u2(t-4)`, with lags in samples at `fs_hz`."""
    coefficients: tuple[float, ...]
    press: float
    fs_hz: float
    canonical: Canonical

    @property
    def mi(self) -> float:
        return self.canonical.mi

    @property
    def phase_deg(self) -> float:
        """Slow phase of the largest fast amplitude: 0 at the peak, 90 falling, ±180 the trough."""
        return self.canonical.phase_deg

    @property
    def type(self) -> CouplingType:
        return coupling_type(self.mi)

    @property
    def within_bounds(self) -> bool:
        """Whether the paper counts the pair as detected; only then is it on the map."""
        return self.canonical.within_bounds

    @property
    def harmonic(self) -> bool:
        """Whether the instantaneous-frequency test puts it down to one non-sinusoidal wave."""
        return self.canonical.is_one_waveform(self.fs_hz, duration_s=5.0)

    def simulate(self, duration_s: float = 1.0, fs_hz: float = 1000.0) -> Parts:
        """The slow part and the modulated fast part, in the signal's units."""
        times_s = np.arange(round(duration_s * fs_hz)) / fs_hz
        fast = self.canonical.fast_wave(times_s)
        return Parts(times_s, self.canonical.slow_wave(times_s).real, fast.real, np.abs(fast))

    def histogram(self, n_bins: int = 18) -> Histogram:
        """The phase-amplitude histogram of the simulated parts."""
        n_points = n_bins * _POINTS_A_BIN
        phases = 2 * np.pi * ((np.arange(n_points) + 0.5) / n_points - 0.5)
        canonical = self.canonical
        times_s = (phases - cmath.phase(canonical.slow)) / (2 * np.pi * canonical.slow_hz)
        amplitude = np.abs(canonical.fast_wave(times_s)).reshape(n_bins, -1).mean(axis=1)
        centres_deg = np.degrees(phases.reshape(n_bins, -1).mean(axis=1))
        return Histogram(centres_deg, amplitude / amplitude.sum())


@functools.lru_cache(maxsize=4096)
def cluster(term: Term) -> tuple[int, ...]:
    """Which inputs the term multiplies, whatever their lags."""
    return tuple(factor.source for factor in term)


@functools.lru_cache(maxsize=4096)
def term_name(term: Term) -> str:
    return "".join(map(str, term)) or "bias"


def canonical_form(
    terms: Sequence[Term], coefficients: Sequence[float], slow: Input, fast: Input, fs_hz: float
) -> Canonical:
    """The three clusters' output, in closed form, for cosines with the inputs' power."""
    slow_step, fast_step = (-2 * math.pi * each.hz / fs_hz for each in (slow, fast))
    rhythm = carrier = upper = lower = 0j
    for term, coefficient in zip(terms, coefficients, strict=True):
        sources = cluster(term)
        if sources == (SLOW,):
            rhythm += cmath.rect(coefficient * slow.amplitude, slow_step * term[0].lag)
        elif sources == (FAST,):
            carrier += cmath.rect(coefficient * fast.amplitude, fast_step * term[0].lag)
        elif sources == (SLOW, FAST):
            size = coefficient * slow.amplitude * fast.amplitude / 2
            upper += cmath.rect(size, fast_step * term[1].lag + slow_step * term[0].lag)
            lower += cmath.rect(size, fast_step * term[1].lag - slow_step * term[0].lag)
    return Canonical(slow.hz, fast.hz, rhythm, carrier, upper, lower)
