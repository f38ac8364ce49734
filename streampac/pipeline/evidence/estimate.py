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
from streampac.coupling import decision
from streampac.coupling import target_fit as course
from streampac.coupling.decision import along, is_one_sided
from streampac.coupling.sidebands import depth
from streampac.coupling.significance import rounded_p
from streampac.coupling.target_fit import restore
from streampac.coupling.waveform import N_TERMS, explain
from streampac.kernels import copy, kernel, kernel_part, subtract, sum_of
from streampac.messages import NO_EVIDENCE, Evidence

TIME, POWER, SLOW, UPPER, LOWER = range(5)
LOST, LOST_SLOW, LOST_SQUARE = range(5, 8)
OVERLAP, ABOVE, BELOW, HARMONIC, EMPTY = range(8, 13)
WAVEFORM = 13
"""What is integrated over a stretch: the `series`, `losses` and `constants` of each `TimeCourse`.
From `WAVEFORM` on lie the `waveform.terms` of the windows that were traced in it."""
N_SUMS = WAVEFORM + N_TERMS
BEGAN, BEGAN_T, ENDED_T = range(3)
"""When a stretch began in elapsed time; and when it began and ended on the updates' clock."""
_MOST, _USUAL = 64, 48

_FEWEST_BATCHES, _WANTED_BATCHES, _MOST_BATCHES = 3, 5, 40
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
    found = []
    for row in weigh_rows(kept.sums, kept.counts, rules.batch_s, rules.reject, _STUDENT).tolist():
        seconds, mi, low, high, phase_deg, half_deg, p, one_sided, mostly, share = row
        if not math.isfinite(high):
            found.append(NO_EVIDENCE)
            continue
        harmonic = decision.is_harmonic(mostly > 0, share, p, rules.alpha)
        verdict = decision.decide(p <= rules.alpha, harmonic, one_sided > 0, rules.reject)
        evidence = Evidence(
            seconds=seconds,
            mi=mi,
            mi_low=low,
            mi_high=high,
            phase_deg=phase_deg + 0.0,  # Never -0.0.
            phase_ci_deg=half_deg,
            p=rounded_p(p),
            verdict=verdict,
            waveform=None if verdict == "none" else round(share, 3),
        )
        found.append(evidence)
    return found


def rejection(kept: Stretches, row: int, rules: Rules) -> Rejection | None:
    """Which test decided against one row's coupling, if any did."""
    (found,) = estimate(Stretches._make(each[row : row + 1] for each in kept), rules)
    sums = kept.sums[row]
    used, is_empty, is_harmonic = choose_stretches(sums, kept.counts[row], rules.reject)
    if is_empty or is_harmonic:
        used &= 2 * sums[:, EMPTY if is_empty else HARMONIC].real > sums[:, TIME].real
    stretches = _joined(kept.times_s[row, used, BEGAN_T:])

    if is_empty:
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
def weigh_rows(
    sums: Complexes, counts: Ints, batch_s: float, reject: bool, student: Floats
) -> Floats:
    """Each row's `intervals`, whether its waveform explains most of it, and what share."""
    numbers = np.empty((len(sums), 10))
    for row in range(len(sums)):
        used, is_empty, is_harmonic = choose_stretches(sums[row], counts[row], reject)
        total, scatter, n = sum_batches(sums[row], used, batch_s)
        intervals(total, scatter, n, student[n], numbers[row])
        mostly, share = explain(total[WAVEFORM:])
        numbers[row, 8], numbers[row, 9] = mostly or is_harmonic, share
        if is_empty:
            numbers[row] = math.nan
    return numbers


@kernel
def choose_stretches(sums: Complexes, count: int, reject: bool) -> tuple[Bools, bool, bool]:
    """Which of one row's stretches count, and whether it is mostly empty and mostly harmonic."""
    used = np.arange(len(sums)) < count
    is_empty = _is_mostly(EMPTY, sums[:count], used)
    return used, is_empty, reject and _is_mostly(HARMONIC, sums[:count], used)


@kernel_part
def _is_mostly(kind: int, sums: Complexes, used: Bools) -> bool:
    """Whether most of the time is of this odd kind. If not, its stretches are no longer `used`."""
    if 2 * sum_of(sums[:, kind]).real > sum_of(sums[:, TIME]).real:
        return True
    for stretch in range(len(sums)):
        used[stretch] &= 2 * sums[stretch, kind].real <= sums[stretch, TIME].real
    return False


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
