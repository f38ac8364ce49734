"""A target's sums over consecutive stretches of signal, and the `Evidence` that they give.

Each moment is counted once, however windows overlap. Stretches grow with their total, and
neighbours merge, so that there are always a few dozen: enough to tell the noise from their scatter.

The noise is the scatter between long batches of stretches. Odd stretches, in which the windows were
`harmonic` or the band was empty, are left out as long as they are the lesser part: they then
neither make a verdict nor overturn one. If they are the greater part, they decide it.
"""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import stdtrit

from streampac.arrays import Bools, Complexes, Floats, Ints
from streampac.coupling import time_resolved as course
from streampac.coupling.pooling import restore
from streampac.coupling.sidebands import depth
from streampac.coupling.verdicts import decision, waveform
from streampac.coupling.verdicts.decision import along, is_one_sided
from streampac.coupling.verdicts.significance import rounded_p
from streampac.kernels import copy, kernel, kernel_part, subtract
from streampac.messages import NO_EVIDENCE, Evidence

TIME, POWER, SLOW, UPPER, LOWER = range(5)
LOST, LOST_SLOW, LOST_SQUARE = range(5, 8)
OVERLAP, ABOVE, BELOW, HARMONIC, EMPTY = range(8, 13)
WAVEFORM = 13
"""What is integrated over a stretch: the `series`, `losses` and `constants` of each `TimeCourse`.
From `WAVEFORM` on lie the `waveform.terms` of the windows that were traced in it."""
N_SUMS = WAVEFORM + waveform.N_TERMS
BEGAN, BEGAN_T, ENDED_T = range(3)
"""When a stretch began in elapsed time; and when it began and ended on the updates' clock."""
_MOST, _USUAL = 64, 48

_FEWEST_BATCHES, _WANTED_BATCHES, _MOST_BATCHES = 3, 5, 40
_ODD_KINDS = EMPTY, HARMONIC
_EMPTY, _HARMONIC = range(2)
_TOUCHING_S = 0.05
_OUTSIDE = 0.05
"""The share of cases that an interval may miss."""
_STUDENT = stdtrit(np.maximum(np.arange(_MOST_BATCHES + 1) - 1, 1), 1 - _OUTSIDE / 2)
"""By the number of batches."""


class Stretches(NamedTuple):
    """The first axis is the row. Stretches are in the order of time."""

    sums: Complexes
    times_s: Floats
    counts: Ints
    settled_s: Floats
    seen_s: Floats
    """Where the last window ended, in the signal's time. What lies after `settled_s` was near its
    edge. It is the last stretch, until a later window has a better view of it."""
    has_tail: Ints

    @classmethod
    def empty(cls, n_rows: int) -> "Stretches":
        sums = np.zeros((n_rows, _MOST, N_SUMS), dtype=np.complex128)
        counts, has_tail = np.zeros((2, n_rows), dtype=np.int64)
        settled_s, seen_s = np.zeros((2, n_rows))
        return cls(sums, np.zeros((n_rows, _MOST, 3)), counts, settled_s, seen_s, has_tail)


class Placing(NamedTuple):
    """A window, in the signal's time."""

    start_s: float
    settled_s: float
    end_s: float
    to_elapsed_s: float
    to_t_s: float
    """Add these for elapsed time, and for the updates' clock."""
    shortest_s: float
    """Of a stretch."""


@dataclass(frozen=True)
class Rejection:
    """Why evidence is `harmonic` or `intermodulation`, or `invalid` although there was signal."""

    test: Literal["waveform", "sidebands", "empty band"]
    reason: str
    """In plain sentences."""
    stretches: tuple[tuple[float, float], ...]
    """From and to, on the updates' clock. All that was used, if the test failed only on the sum."""


class Rules(NamedTuple):
    """How one target's evidence is judged."""

    batch_s: float
    """The length of a batch, once there is signal for several."""
    alpha: float
    reject: bool


@kernel
def add_window(
    kept: Stretches,
    rows: Ints,
    series: Complexes,
    losses: Complexes,
    constants: Floats,
    waveforms: Complexes,
    weights: Floats,
    window: Placing,
) -> None:
    """Add what is new in a `TimeCourse`, each of whose times counts by its weight.

    The terms in `waveforms` go to the newest stretch that is settled.
    """
    step_s = (window.end_s - window.start_s) / len(weights)
    mean_weight = weights.mean()
    for index, row in enumerate(rows):
        if not np.isfinite(series[index, course.UPPER, 0] + series[index, course.SLOW, 0]):
            continue
        from_s = max(window.start_s, kept.seen_s[row])
        if window.start_s <= kept.settled_s[row]:
            from_s = kept.settled_s[row]
            kept.counts[row] -= kept.has_tail[row]
        settled_s = max(from_s, window.settled_s)
        kept.settled_s[row], kept.seen_s[row], kept.has_tail[row] = settled_s, window.end_s, 0
        total_s = (settled_s - from_s) * mean_weight
        for stretch in range(kept.counts[row]):
            total_s += kept.sums[row, stretch, TIME].real
        full_s = max(window.shortest_s, total_s / _USUAL)

        for is_tail, low_s, high_s in ((0, from_s, settled_s), (1, settled_s, window.end_s)):
            for t in range(int((low_s - window.start_s) / step_s), len(weights)):
                begin_s = max(low_s, window.start_s + t * step_s)
                span_s = min(high_s, window.start_s + (t + 1) * step_s) - begin_s
                if begin_s >= high_s:
                    break
                if span_s * weights[t] <= 1e-9:
                    continue
                last = kept.counts[row] - 1
                is_full = last < 0 or kept.sums[row, last, TIME].real >= full_s
                if not kept.has_tail[row] and (is_tail or is_full):
                    last = _begin(kept, row, begin_s + window.to_elapsed_s, begin_s + window.to_t_s)
                    kept.has_tail[row] = is_tail
                values, lost = series[index, :, t], losses[index, :, t]
                _integrate(
                    kept.sums[row, last], values, lost, constants[index], span_s * weights[t]
                )
                kept.times_s[row, last, ENDED_T] = begin_s + span_s + window.to_t_s
        _add_to_newest(kept.sums[row, : kept.counts[row] - kept.has_tail[row]], waveforms[index])


@kernel
def forget(kept: Stretches, before_s: float) -> None:
    """Drop the stretches that began before this elapsed time."""
    for row in range(len(kept.counts)):
        while kept.counts[row] and kept.times_s[row, 0, BEGAN] < before_s:
            _remove(kept, row, 0)
        if not kept.counts[row]:
            kept.has_tail[row] = 0


@kernel_part
def _integrate(
    sums: Complexes, values: Complexes, lost: Complexes, constants: Floats, span_s: float
) -> None:
    slow = values[course.SLOW]
    upper, lower = values[course.UPPER] * slow.conjugate(), values[course.LOWER] * slow.conjugate()
    sums[TIME] += span_s
    sums[POWER] += span_s * values[course.POWER].real
    sums[SLOW] += span_s * (slow.real**2 + slow.imag**2)
    sums[UPPER] += span_s * upper
    sums[LOWER] += span_s * lower
    for kind in range(len(constants)):
        sums[OVERLAP + kind] += span_s * constants[kind]
    for kind in range(3):
        sums[LOST + kind] += span_s * lost[kind]


@kernel_part
def _add_to_newest(sums: Complexes, terms: Complexes) -> None:
    for term in range(len(terms) if len(sums) else 0):
        sums[-1, WAVEFORM + term] += terms[term]


@kernel_part
def _begin(kept: Stretches, row: int, elapsed_s: float, t: float) -> int:
    """Start a stretch, and give its index. To make room, the shortest two neighbours merge."""
    sums = kept.sums[row]
    if kept.counts[row] == _MOST:
        first, least_s = 0, np.inf
        for stretch in range(_MOST - 1):
            both_s = (sums[stretch, TIME] + sums[stretch + 1, TIME]).real
            if both_s < least_s:
                first, least_s = stretch, both_s
        subtract(sums[first], -1.0, sums[first + 1])
        kept.times_s[row, first, ENDED_T] = kept.times_s[row, first + 1, ENDED_T]
        _remove(kept, row, first + 1)
    last = int(kept.counts[row])
    kept.counts[row] = last + 1
    kept.times_s[row, last, BEGAN], kept.times_s[row, last, BEGAN_T] = elapsed_s, t
    sums[last] = 0
    return last


@kernel_part
def _remove(kept: Stretches, row: int, stretch: int) -> None:
    kept.counts[row] -= 1
    for later in range(stretch, kept.counts[row]):
        copy(kept.times_s[row, later + 1], kept.times_s[row, later])
        copy(kept.sums[row, later + 1], kept.sums[row, later])


def estimate(kept: Stretches, rules: Rules) -> list[Evidence]:
    """Each row's evidence."""
    used, is_mostly = choose_stretches(kept.sums, kept.counts, rules.reject)
    numbers, terms = _numbers(kept.sums, used, is_mostly, rules.batch_s, _STUDENT)
    mostly, shares = waveform.explains(terms)
    found = []
    for row, is_mostly_shape, share in zip(
        numbers.tolist(), mostly.tolist(), shares.tolist(), strict=True
    ):
        seconds, mi, low, high, phase_deg, half_deg, p, one_sided, mostly_harmonic = row
        if not math.isfinite(high):
            found.append(NO_EVIDENCE)
            continue
        is_significant, is_shape = p <= rules.alpha, is_mostly_shape or mostly_harmonic > 0
        harmonic = is_significant and decision.is_harmonic(is_shape, share, p, rules.alpha)
        evidence = Evidence(
            seconds=seconds,
            mi=mi,
            mi_low=low,
            mi_high=high,
            phase_deg=phase_deg + 0.0,  # Never -0.0.
            phase_ci_deg=half_deg,
            p=rounded_p(p),
            verdict=decision.decide(is_significant, bool(harmonic), one_sided, rules.reject),
            waveform=round(share, 3) if is_significant else None,
        )
        found.append(evidence)
    return found


def rejection(kept: Stretches, row: int, rules: Rules) -> Rejection | None:
    """Which test decided against one row's coupling, if any did."""
    own = Stretches._make(each[row : row + 1] for each in kept)
    (found,) = estimate(own, rules)
    (used,), is_mostly = choose_stretches(own.sums, own.counts, rules.reject)
    for kind, decides in zip(_ODD_KINDS, is_mostly[:, 0], strict=True):
        if decides:
            used &= 2 * own.sums[0, :, kind].real > own.sums[0, :, TIME].real
            break
    stretches = _joined(own.times_s[0, used, BEGAN_T:])

    if is_mostly[_EMPTY, 0]:
        return Rejection("empty band", decision.EMPTY_REASON, stretches)
    if found.verdict == "harmonic":
        reason = (
            "The fast band can be predicted from the harmonics below it, so it is part of the slow "
            f"wave's shape. That accounts for at least {found.waveform:.0%} of the coupling."
        )
        return Rejection("waveform", reason, stretches)
    if found.verdict == "intermodulation":
        reason = "The fast band has a sideband on one side only, so its carrier lies beside it."
        return Rejection("sidebands", reason, stretches)
    return None


def _joined(spans: Floats) -> tuple[tuple[float, float], ...]:
    """Spans that touch become one."""
    joined: list[list[float]] = []
    for start_s, stop_s in spans.round(3).tolist():
        if joined and abs(start_s - joined[-1][1]) < _TOUCHING_S:
            joined[-1][1] = stop_s
        else:
            joined.append([start_s, stop_s])
    return tuple((start_s, stop_s) for start_s, stop_s in joined)


@kernel
def choose_stretches(sums: Complexes, counts: Ints, reject: bool) -> tuple[Bools, Bools]:
    """Which stretches of each row count; and for each of `_ODD_KINDS`, which rows are mostly so."""
    used = np.zeros(sums.shape[:2], dtype=np.bool_)
    is_mostly = np.zeros((len(_ODD_KINDS), len(sums)), dtype=np.bool_)
    for row in range(len(sums)):
        own = sums[row, : counts[row]]
        used[row, : counts[row]] = True
        for index in range(len(_ODD_KINDS) if reject else 1):
            kind, odd_s, total_s = _ODD_KINDS[index], 0.0, 0.0
            for stretch in range(len(own)):
                odd_s += own[stretch, kind].real
                total_s += own[stretch, TIME].real
            is_mostly[index, row] = 2 * odd_s > total_s
            for stretch in range(0 if is_mostly[index, row] else len(own)):
                if 2 * own[stretch, kind].real > own[stretch, TIME].real:
                    used[row, stretch] = False
    return used, is_mostly


@kernel
def _numbers(
    sums: Complexes, used: Bools, is_mostly: Bools, batch_s: float, student: Floats
) -> tuple[Floats, Complexes]:
    """Each row's `intervals` and whether it is mostly harmonic; and its terms of the waveform."""
    numbers = np.empty((len(sums), 9))
    terms = np.empty((len(sums), waveform.N_TERMS), dtype=np.complex128)
    for row in range(len(sums)):
        total, scatter, n = sum_batches(sums[row], used[row], batch_s)
        intervals(total, scatter, n, student[n], numbers[row])
        numbers[row, 8] = is_mostly[_HARMONIC, row]
        if is_mostly[_EMPTY, row]:
            numbers[row] = math.nan
        copy(total[WAVEFORM:], terms[row])
    return numbers, terms


@kernel_part
def intervals(total: Complexes, scatter: Complexes, n: int, student: float, out: Floats) -> None:
    """From n batches: the numbers of `Evidence` up to p, and whether the sidebands are one-sided.

    All but p are rounded. Too few batches give NaN.
    """
    time_s, power, slow = total[TIME].real, total[POWER].real, total[SLOW].real
    up, down = total[UPPER], total[LOWER]
    both = up + down
    # Without coupling each batch points anywhere, and this is a beta variable.
    agreement = abs(both) ** 2 / (n * scatter[0].real)
    p = max(1 - agreement, 0.0) ** (n - 1.0)

    size, square = total[LOST_SLOW].real / slow, total[LOST_SQUARE] * (1 / slow)
    is_enough = power > 0 and n >= _FEWEST_BATCHES
    gain = 1 / (2 * power * math.sqrt(slow / time_s)) if is_enough else math.nan
    coupling = restore(both, both, size, square) * gain
    ratio = abs(coupling)
    axis, spread, skew = coupling * (1 / ratio), scatter[1].real, scatter[2]
    radial = student * gain * _deviation(spread, skew, axis, size, square)
    across = student * gain * _deviation(spread, skew, 1j * axis, size, square)
    least = 0.0 if p > _OUTSIDE else max(ratio - radial, 0.0)
    half = math.pi if p > _OUTSIDE or across >= ratio else math.asin(across / ratio)

    overlap = total[OVERLAP].real / time_s
    out[0] = _rounded(max(time_s - total[LOST].real, 0.0), 1e2)
    out[1] = _rounded(depth(ratio, overlap), 1e4)
    out[2] = _rounded(depth(least, overlap), 1e4)
    out[3] = _rounded(depth(ratio + radial, overlap), 1e4)
    out[4] = _rounded(-math.degrees(math.atan2(coupling.imag, coupling.real)), 1e1)
    out[5], out[6] = _rounded(math.degrees(half), 1e1), p
    upper, lower = 2 * gain * along(up, both), 2 * gain * along(down, both)
    above, below = total[ABOVE].real, total[BELOW].real
    out[7] = is_one_sided(upper, lower, time_s, above, below, radial / 2)


@kernel_part
def _deviation(spread: float, skew: complex, axis: complex, power: float, square: complex) -> float:
    """Along an axis, once holes are made up for, of errors with these sums of |e|² and e²."""
    seen = restore(axis, axis, power, square).conjugate()  # The map is its own adjoint.
    variance = (spread * abs(seen) ** 2 + (skew * seen * seen).real) / 2
    return 0.0 if variance < 0 else math.sqrt(variance)


@kernel_part
def _rounded(value: float, scale: float) -> float:
    return float(np.rint(value * scale) / scale)


@kernel
def sum_batches(sums: Complexes, used: Bools, batch_s: float) -> tuple[Complexes, Complexes, int]:
    """One row's totals, its scatter, and its number of batches.

    The scatter is three sums over batches: of the coupling's squared size, and of |e|² and e²,
    where e is a batch's error: its coupling less its due share of the total.
    """
    total, scatter = np.zeros(N_SUMS, dtype=np.complex128), np.zeros(3, dtype=np.complex128)
    stretches, n_batches = used.nonzero()[0], 0
    for stretch in stretches:
        for kind in range(N_SUMS):
            total[kind] += sums[stretch, kind]
    time_s, slow = total[TIME].real, total[SLOW].real
    n = min(max(round(time_s / batch_s), _WANTED_BATCHES), _MOST_BATCHES)
    couplings, dues, lengths = np.zeros(n, dtype=np.complex128), np.zeros(n), np.zeros(n)
    before = 0.0
    for stretch in stretches:
        own = sums[stretch]
        length = own[TIME].real / time_s
        batch = min(int((before + length / 2) * n), n - 1)
        before += length
        lengths[batch] += length
        couplings[batch] += own[UPPER] + own[LOWER]
        # The logarithm of what the coupling is divided by, to first order.
        usable = (own[SLOW] - own[LOST_SLOW]).real
        dues[batch] += own[POWER].real / total[POWER].real
        dues[batch] += usable / (slow - total[LOST_SLOW].real)
        dues[batch] -= (own[SLOW].real / slow + length) / 2
    for batch in range(n):
        if lengths[batch] > 0:
            coupling = couplings[batch]
            error = coupling - dues[batch] * (total[UPPER] + total[LOWER])
            n_batches += 1
            scatter[0] += coupling.real**2 + coupling.imag**2
            scatter[1] += (error.real**2 + error.imag**2) / (1 - lengths[batch])
            scatter[2] += error * error * (1 / (1 - lengths[batch]))
    return total, scatter, n_batches
