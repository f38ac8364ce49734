"""One pair's model, and its canonical form: a slow rhythm, a carrier and its two sidebands.

The paper's discriminator D tells a carrier from its own sidebands. A sideband taken for a carrier
is small and has a large neighbour, so along one slow frequency, which is a row of the grid, the
carrier's size and the MI rise and fall against each other.
"""

import cmath
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from streampac.arrays import Bools, Complexes, Floats, Ints
from streampac.kernels import dot, kernel, kernel_part, sum_of
from streampac.messages import CouplingType, coupling_type

MIN_MI, MAX_MI = 0.2, 5.0
MAX_CARRIER_TO_SLOW = 0.7
_FORWARD_SHARE = 0.95

SLOW, FAST = 1, 2
_POINTS_A_BIN = 64
_SAME_PLACE_HZ = 0.5 + 1e-9
"""Half the fast filter's width."""
_TIE = 1 - 1e-9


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
        """The model's output under steady inputs.

        Parameters
        ----------
        duration_s, fs_hz
            The length and rate of the result.

        Returns
        -------
        Parts
            `times_s`, and in the signal's units the `slow` part, the modulated `fast` part and its
            `envelope`.
        """
        times_s = np.arange(round(duration_s * fs_hz)) / fs_hz
        fast = self.canonical.fast_wave(times_s)
        return Parts(times_s, self.canonical.slow_wave(times_s).real, fast.real, np.abs(fast))

    def histogram(self, n_bins: int = 18) -> Histogram:
        """The phase-amplitude histogram of the simulated parts.

        Parameters
        ----------
        n_bins
            How many equal bins the slow cycle is cut into.

        Returns
        -------
        Histogram
            The bins' centres, `phase_deg`, and the mean fast `amplitude` in each, which sums to 1.
        """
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


@kernel
def discriminators(rows: Ints, mi: Floats, carrier: Floats, n_fast: int) -> Ints:
    """+1 where the carrier's magnitude stands out more than the MI does, otherwise -1.

    The arguments are those of the detected pairs, whose `rows` ascend. Each is measured against its
    deviation along the whole row of `n_fast` frequencies, where the other pairs count as 0. A pair
    that is alone in its row is a tie, and gets +1.
    """
    signs, start = np.empty(len(rows), dtype=np.int64), 0
    for stop in range(1, len(rows) + 1):
        if stop == len(rows) or rows[stop] != rows[start]:
            of_mi = _deviation(mi[start:stop], n_fast)
            of_carrier = _deviation(carrier[start:stop], n_fast)
            for pair in range(start, stop):
                signs[pair] = 1 if carrier[pair] * of_mi >= _TIE * mi[pair] * of_carrier else -1
            start = stop
    return signs


def intermodulations(slow_hz: float, fast_hz: Floats, signs: Ints) -> Bools:
    """Which pairs are only the sideband of another, by the alternating signs of D.

    `fast_hz` is the whole row, ascending, and `signs` is 0 where nothing was detected. A pair
    scores a half for each sideband position that holds the opposite sign, and loses one if it is
    itself the sideband of a pair that has both. Below zero it is rejected.
    """
    signs = _segmented(slow_hz, fast_hz, signs)
    wanted_hz = fast_hz + np.array([[-slow_hz], [slow_hz]])
    places = np.searchsorted((fast_hz[:-1] + fast_hz[1:]) / 2, wanted_hz)
    on_grid = np.abs(fast_hz[places] - wanted_hz) <= _SAME_PLACE_HZ
    opposed = on_grid & (signs[places] * signs < 0)
    scores = opposed.sum(axis=0) / 2
    scores[np.unique(places[:, opposed.all(axis=0)])] -= 1
    rejected: Bools = scores < 0
    return rejected


@kernel_part
def _deviation(detected: Floats, n_fast: int) -> float:
    total, squares = sum_of(detected), dot(detected, detected)
    return math.sqrt(max(squares / n_fast - (total / n_fast) ** 2, 0.0))


def _segmented(slow_hz: float, fast_hz: Floats, signs: Ints) -> Ints:
    """Runs of one sign, for broadband rhythms: a lone flip or gap takes its neighbours' sign.

    Neighbours that are far enough apart to be sidebands are no run.
    """
    runs = signs.copy()
    for i in np.flatnonzero(fast_hz[2:] - fast_hz[:-2] <= slow_hz) + 1:
        if runs[i - 1] == runs[i + 1] != 0:
            runs[i] = runs[i - 1]
    return runs
