"""What equipment does to a signal: gaps, flat stretches, clipping, and pulses and lines.

The rules for the first three count samples that are exactly equal, so units, offsets and drift do
not matter.

A pulse is brief, abrupt and large, as are a stimulus, a pop and a splice. A step between two
samples is compared with the usual quarter second's largest, so a sharp wave that recurs sets its
own level. A burst of a rhythm passes because it swells, and lasts.

The lines of continuous stimulation can be 10,000 times the signal, and a stimulator's true rate is
up to a percent off its stated one. So the rate is measured first, and then the lines are fitted in
time. Strong mains is fitted in the same way.
"""

import functools
import itertools
import math

import numpy as np

from streampac.arrays import Bools, Causes, Floats, Ints
from streampac.kernels import kernel, kernel_part
from streampac.pipeline import robust_stats
from streampac.pipeline.quality.holes import CLIPPED, FLAT, GAP, MARGIN, OK, runs

_LARGEST = 1e100
"""A larger value is no measurement, and its square could overflow. It counts as missing."""
_SHORTEST_FLAT_S = 0.04
_SURELY_FLAT_S = 0.5
_FLAT_SURPRISE = 30.0
"""A run is flat if the repeats elsewhere make it less likely than e to the minus this."""
_RARE_REPEATS = 0.02
_SHORT_FLAT_SURPRISE = 18.0
"""Where values hardly ever repeat, so that no wave has a level top, a shorter run counts too."""
_CLIPPED_SHARE = 0.002
_RAIL_EXCESS = 5
"""The top step of a quantised sine wave holds up to 2.4 times the samples of the next one."""
_LEVEL_S = 0.02
_REACH = 3.0
"""Near a rail only weak fast activity escapes clipping, which would pass for coupling. So all is
left out where the level is within this many deviations of the fast activity from the rail."""

_LOWEST_WORKING_RATE_HZ = 1000.0
_SEGMENT_S = 0.25
_SIZE = 3.0
"""Of a pulse's first step, over the usual largest and over those just before it."""
_BEFORE_S = 0.015
_RISE_S = 0.003
_LONGEST_S = 0.02
"""Steps of over a third of the largest go on no longer than this."""
_JAGGED = 0.7
"""From one step to the next it changes by this share of the largest. Sharp beta waves reach 0.5."""
_SURE = 3.0
"""So many times the least size, and it need not be jagged: amplifiers' filters round pulses off."""
_SETTLED = 1.3
"""A pulse is over once steps stay below this times the usual largest, and the level is back."""
_LONGEST_TAIL_S = 0.15
_AFTER_STEP_S = 0.04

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


def find_faults(rows: Floats, fs_hz: float) -> Causes:
    """Why each sample of each recorded channel is not signal."""
    causes = np.zeros(rows.shape, np.uint8)
    for row, sign, rail in mark_gaps_and_flats(rows, fs_hz, causes):
        own, on_rail = causes[row], rows[row] == rail
        # Zeros are how drivers fill in for lost data, even where zero is the lowest value.
        if rail == 0 and (own[on_rail] == FLAT).any():
            continue
        own[on_rail] = CLIPPED
        below = np.where(own == GAP, 0.0, sign * (rail - rows[row]))
        level = robust_stats.smoothed(below, round(_LEVEL_S * fs_hz))
        if (sound := own == OK).any():
            own[sound & (level < _REACH * (below - level)[sound].std())] = MARGIN
    return causes


@kernel
def mark_gaps_and_flats(
    rows: Floats, fs_hz: float, causes: Causes
) -> list[tuple[int, float, float]]:
    """Add to `causes`, and list the rails: each one's row, its side as 1 or -1, and its value."""
    rails = []
    for row in range(len(rows)):
        samples, own, n_triples = rows[row], causes[row], 0
        for i in range(samples.size):
            own[i] = max(own[i], OK if abs(samples[i]) < _LARGEST else GAP)
        for i in range(samples.size - 2):
            n_triples += (samples[i] == samples[i + 1]) & (samples[i] == samples[i + 2])
        if n_triples and _mark_flats(samples, fs_hz, own):
            for sign in (1.0, -1.0):
                rail = _rail_value(samples, sign)
                if not math.isnan(rail):
                    rails.append((row, sign, rail))
    return rails


@kernel
def _mark_flats(samples: Floats, fs_hz: float, causes: Causes) -> bool:
    """Mark runs of one value that are too long to come from quantisation. Is any signal left?"""
    held = runs((samples[1:] == samples[:-1]) & (causes[1:] == OK) & (causes[:-1] == OK))
    long_run, n_repeats, n_single = max(3.0, _SHORTEST_FLAT_S * fs_hz), 0, 0
    for start, stop in held:
        n_repeats += stop - start if stop - start + 1 < long_run else 1
        n_single += stop - start == 1
    is_rare = n_repeats / samples.size < _RARE_REPEATS
    surprise = -math.log((n_single + 1 if is_rare else n_repeats) / samples.size)
    for start, stop in held:
        repeats, is_long = stop - start, stop - start + 1 >= long_run
        if is_rare:
            is_flat = is_long or repeats * surprise > _SHORT_FLAT_SURPRISE
        else:
            is_flat = is_long and repeats * surprise > _FLAT_SURPRISE
        if is_flat or repeats + 1 >= _SURELY_FLAT_S * fs_hz:
            causes[start : stop + 1] = FLAT
    return not causes.all()


@kernel
def _rail_value(samples: Floats, sign: float) -> float:
    """The highest value (or the lowest) if it is held and far commoner than the next, or NaN."""
    rail = below = -math.inf
    n_rail = n_below = 0
    held = False
    for i in range(samples.size):
        value = sign * samples[i]
        if value < below or not abs(value) < _LARGEST:
            continue
        if value > rail:
            below, n_below, rail, n_rail, held = rail, n_rail, value, 1, False
        elif value == rail:
            n_rail += 1
            held = held or (n_rail > 2 and samples[i - 1] == samples[i - 2] == samples[i])
        elif value > below:
            below, n_below = value, 1
        else:
            n_below += 1
    is_common = n_rail >= _CLIPPED_SHARE * samples.size and n_rail > _RAIL_EXCESS * n_below
    return sign * rail if held and is_common else math.nan


@kernel
def find_pulses(rows: Floats, fs_hz: float, scale: float) -> list[tuple[int, int, int]]:
    """The row, start and stop of each, in channels where NaN is left out already."""
    factor = max(1, int(fs_hz / _LOWEST_WORKING_RATE_HZ))
    rate_hz, size = fs_hz / factor, scale * _SIZE
    n, length = rows.shape[1] // factor - 1, max(2, int(_SEGMENT_S * rate_hz))
    steps, peaks = np.empty(n), np.empty(math.ceil(n / length))
    found = []
    for row in range(len(rows)):
        samples = robust_stats.block_sums(rows[row], factor)
        for i in range(n):
            step = abs(samples[i + 1] - samples[i])
            steps[i] = step if step < math.inf else 0.0
        for segment in range(peaks.size):
            peak = _largest(steps, segment * length, (segment + 1) * length)
            peaks[segment] = peak if peak > 0 else math.nan
        usual = robust_stats.quantile(peaks, robust_stats.USUAL)
        swing, i = math.nan, 0
        while i < n:
            if not peaks[i // length] > size * usual:
                i = (i // length + 1) * length - 1
            elif steps[i] > size * usual and _is_onset(
                samples, steps, i, rate_hz, _SURE * size * usual
            ):
                swing = robust_stats.usual_swing(samples, length) if math.isnan(swing) else swing
                start = max(0, i - max(1, round(_RISE_S * rate_hz)))
                i = _end(samples, steps, start, i + 1, rate_hz, _SETTLED * usual, swing)
                found.append((row, factor * start, factor * i))
            i += 1
    return found


@kernel_part
def _is_onset(samples: Floats, steps: Floats, i: int, rate_hz: float, sure: float) -> bool:
    """Whether step `i` begins something sudden and brief, and either jagged or very large."""
    rise, before = max(1, round(_RISE_S * rate_hz)), max(4, round(_BEFORE_S * rate_hz))
    stop = min(steps.size, i + max(4, round(_LONGEST_S * rate_hz)))
    peak, bend = _largest(steps, i, stop), 0.0
    for j in range(max(1, i), stop):
        bend = max(bend, abs(samples[j + 1] - 2 * samples[j] + samples[j - 1]))
    return bool(
        steps[i] > _SIZE * _largest(steps, i - before, i - rise)
        and peak > _SIZE * _largest(steps, stop, stop + before)
        and (bend > _JAGGED * peak or peak > sure)
    )


@kernel_part
def _end(
    samples: Floats, steps: Floats, start: int, stop: int, rate_hz: float, calm: float, swing: float
) -> int:
    """Where the steps are calm and the level is back. If it stays away, soon after the calm."""
    reach = 1 + max(1, round(_RISE_S * rate_hz))
    last = min(steps.size, stop + round(_LONGEST_TAIL_S * rate_hz))
    while stop < last and _largest(steps, stop, stop + reach) > calm:
        stop += 1
    for back in range(stop, last):
        if not abs(samples[back] - samples[start]) > swing:
            return back
    return min(steps.size, stop + round(_AFTER_STEP_S * rate_hz))


@kernel_part
def _largest(steps: Floats, start: int, stop: int) -> float:
    """Numbers that are not negative are ordered as their bits are, and integers vectorise."""
    bits = steps[max(0, start) : max(0, stop)].view(np.int64)
    largest = 0
    for i in range(bits.size):
        largest = max(largest, bits[i])
    return float(np.int64(largest).view(np.float64))


def without_lines(samples: Floats, causes: Causes, fs_hz: float, rate_hz: float) -> Floats:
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
    """The sum of those harmonics that stand out, also where the samples are not usable.

    Harmonics above the Nyquist frequency are fitted like the others: sampling folds them to where
    their aliases are.
    """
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
    power = np.abs(np.fft.rfft(piece * np.hanning(piece.size), size)) ** 2 + 1e-300
    width = min(_PADDING * floor_bins, power.size)
    floors = robust_stats.median(power[: power.size // width * width].reshape(-1, width))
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
def _powers_of_time(n_samples: int, degree: int) -> Floats:
    powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, n_samples), degree)
    return np.array(powers.T, dtype=np.float64, order="C")
