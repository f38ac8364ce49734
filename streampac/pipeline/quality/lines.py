"""The lines that continuous stimulation or strong mains puts in the spectrum, fitted in time.

They can be 10,000 times the signal, and a stimulator's true rate is up to a percent off its
stated one. So the rate is measured first. Harmonics above the Nyquist frequency are fitted like
the others: sampling folds them to where their aliases are.
"""

import functools
import itertools
import math

import numpy as np

from streampac.arrays import Bools, Causes, Floats, Ints
from streampac.pipeline.quality.holes import GAP, MARGIN, runs
from streampac.pipeline.quality.levels import median

_RATE_TOLERANCE = 0.02
_LONGEST_PIECE_S = 6.0
_SHORTEST_PIECE_S = 0.5
_HARMONICS_FOR_RATE = 8
_HARMONICS = 64
_MOST_LINES = 32
_PROMINENCE = 25.0
"""A line's power over the median around it. Noise reaches this once in 30 million bins."""
_FLOOR_HZ = 12.0
_PADDING = 4
_SECONDS_PER_DEGREE = 3.0
"""A line's amplitude and phase may drift, and bend this often, at a cost of 0.6 Hz around it."""


def without_stimulation(samples: Floats, causes: Causes, fs_hz: float, rate_hz: float) -> Floats:
    """A copy without the lines. Stretches that are too short to fit are marked in `causes`.

    The length of a gap is not known well enough to carry so large a line's phase across it.
    """
    cleaned = samples.copy()
    for start, stop in runs(causes != GAP):
        usable = causes[start:stop] == 0
        if usable.sum() < _SHORTEST_PIECE_S * fs_hz:
            causes[start:stop][usable] = MARGIN
        else:
            cleaned[start:stop] -= fit_lines(
                samples[start:stop], usable, fs_hz, rate_hz, _HARMONICS
            )
    return cleaned


def fit_lines(
    samples: Floats, usable: Bools, fs_hz: float, rate_hz: float, n_harmonics: int
) -> Floats:
    """The sum of those harmonics that stand out, also where the samples are not usable."""
    lines = np.zeros(samples.size)
    n_pieces = math.ceil(samples.size / fs_hz / _LONGEST_PIECE_S)
    for start, stop in itertools.pairwise(
        samples.size * i // n_pieces for i in range(n_pieces + 1)
    ):
        known = usable[start:stop]
        if np.count_nonzero(known) < _SHORTEST_PIECE_S * fs_hz:
            continue
        piece = np.where(known, samples[start:stop] - samples[start:stop][known].mean(), 0.0)
        floor_bins = round(_FLOOR_HZ * piece.size / fs_hz)
        cycles = _find_lines(piece, rate_hz / fs_hz, floor_bins, n_harmonics)
        if cycles.size:
            basis = _basis(cycles, piece.size, 1 + int(piece.size / fs_hz / _SECONDS_PER_DEGREE))
            fitted = basis * known
            weights = np.linalg.lstsq(fitted @ fitted.T, fitted @ piece, rcond=1e-10)[0]
            lines[start:stop] = weights[2:] @ basis[2:]
    return lines


def _find_lines(piece: Floats, stated: float, floor_bins: int, n_harmonics: int) -> Floats:
    """The harmonics that stand out. Frequencies are in cycles a sample."""
    size = _PADDING * piece.size
    power = np.abs(np.fft.rfft(piece * _taper(piece.size), size)) ** 2 + 1e-300
    width = min(_PADDING * floor_bins, power.size)
    floors = median(power[: power.size // width * width].reshape(-1, width))
    height = power / np.interp(np.arange(power.size) / width - 0.5, np.arange(floors.size), floors)

    def bins(cycles: Floats) -> Ints:
        folded = np.rint(np.abs(cycles - np.rint(cycles)) * size)
        return np.asarray(np.minimum(np.maximum(folded, 1), power.size - 2), dtype=np.int64)

    numbers = np.arange(1.0, n_harmonics + 1)
    low = numbers[:_HARMONICS_FOR_RATE]
    reach = _RATE_TOLERANCE * stated
    rates = stated + np.arange(-reach, reach, 1 / (size * low.size))
    rate = rates[np.log1p(height[bins(np.outer(rates, low))] / _PROMINENCE).sum(axis=1).argmax()]
    # The strongest line's peak, between bins, gives the rate to a hundredth of a bin.
    number = low[(height[bins(rate * low)] * low).argmax()]
    near = (bins(np.array([rate * number])) + np.arange(-2, 3)).clip(1, power.size - 2)
    peak = near[power[near].argmax()]
    below, top, above = np.log(power[peak - 1 : peak + 2])
    if 2 * top > below + above and top >= max(below, above):
        folded = (peak + (above - below) / (2 * (2 * top - below - above))) / size
        whole = np.rint(rate * number)
        rate = (whole + math.copysign(folded, rate * number - whole)) / number
    heights = height[bins(rate * numbers)]
    strongest = np.argsort(-heights)[:_MOST_LINES]
    return np.asarray(rate * numbers[strongest[heights[strongest] > _PROMINENCE]])


def _basis(cycles: Floats, n_samples: int, degree: int) -> Floats:
    """Level and drift, and then each line's cosine and sine times the powers of time."""
    powers = _powers_of_time(n_samples, degree)
    turns = 2 * np.pi * np.outer(cycles, np.arange(n_samples))
    waves = np.concatenate((np.cos(turns), np.sin(turns)))
    return np.concatenate((powers[:2], (waves[:, None] * powers).reshape(-1, n_samples)))


@functools.lru_cache(maxsize=4)
def _taper(n_samples: int) -> Floats:
    return np.asarray(np.hanning(n_samples), dtype=np.float64)


@functools.lru_cache(maxsize=4)
def _powers_of_time(n_samples: int, degree: int) -> Floats:
    powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, n_samples), degree)
    return np.array(powers.T, dtype=np.float64, order="C")
