"""From a target's sums over stretches to its `Evidence`, and to the reason for a rejection.

The noise is the scatter between long batches of stretches. Odd stretches, in which the windows were
`harmonic` or the band was empty, are left out as long as they are the lesser part: they then
neither make a verdict nor overturn one. If they are the greater part, they decide it.
"""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import stdtrit

from streampac.arrays import Bools, Complexes, Floats, Ints, Real
from streampac.coupling.pooling import restore
from streampac.coupling.sidebands import depth
from streampac.coupling.verdicts import decision, waveform
from streampac.coupling.verdicts.decision import along, is_one_sided
from streampac.coupling.verdicts.significance import rounded_p
from streampac.kernels import kernel, kernel_part
from streampac.messages import NO_EVIDENCE, Evidence
from streampac.pipeline.evidence import accumulator as kinds
from streampac.pipeline.evidence.accumulator import Stretches

_FEWEST_BATCHES, _WANTED_BATCHES, _MOST_BATCHES = 3, 5, 40
_ODD_KINDS = kinds.EMPTY, kinds.HARMONIC
_EMPTY, _HARMONIC = range(2)
_TOUCHING_S = 0.05
_OUTSIDE = 0.05
"""The share of cases that an interval may miss."""
_STUDENT = stdtrit(np.maximum(np.arange(_MOST_BATCHES + 1) - 1, 1), 1 - _OUTSIDE / 2)
"""By the number of batches."""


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


def estimate(kept: Stretches, rules: Rules) -> list[Evidence]:
    """Each row's evidence."""
    used, is_mostly = choose_stretches(kept.sums, kept.counts, rules.reject)
    totals, scatters, n_batches = sum_batches(kept.sums, used, rules.batch_s)
    numbers, one_sided = intervals(totals, scatters, n_batches, _STUDENT)
    numbers[is_mostly[_EMPTY]] = np.nan
    mostly, shares = waveform.explains(totals[:, kinds.WAVEFORM :].copy())
    mostly |= is_mostly[_HARMONIC]
    harmonic = decision.is_harmonic(mostly, shares, numbers[:, -1], rules.alpha)

    def evidence(row: list[float], is_harmonic: bool, share: float, is_uneven: bool) -> Evidence:
        seconds, mi, low, high, phase_deg, half_deg, p = row
        if not math.isfinite(high):
            return NO_EVIDENCE
        verdict = decision.decide(p <= rules.alpha, is_harmonic, is_uneven, rules.reject)
        return Evidence(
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

    return list(map(evidence, *(each.tolist() for each in (numbers, harmonic, shares, one_sided))))


def rejection(kept: Stretches, row: int, rules: Rules) -> Rejection | None:
    """Which test decided against one row's coupling, if any did."""
    own = Stretches._make(each[row : row + 1] for each in kept)
    (found,) = estimate(own, rules)
    (used,), is_mostly = choose_stretches(own.sums, own.counts, rules.reject)
    for kind, decides in zip(_ODD_KINDS, is_mostly[:, 0], strict=True):
        if decides:
            used &= _is_odd(own.sums[0, :, kind].real, own.sums[0, :, kinds.TIME].real)
            break
    stretches = _joined(own.times_s[0, used, kinds.BEGAN_T :])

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
                total_s += own[stretch, kinds.TIME].real
            is_mostly[index, row] = _is_odd(odd_s, total_s)
            for stretch in range(0 if is_mostly[index, row] else len(own)):
                if _is_odd(own[stretch, kind].real, own[stretch, kinds.TIME].real):
                    used[row, stretch] = False
    return used, is_mostly


@kernel_part
def _is_odd(odd_s: Real, total_s: Real) -> Bools:
    is_odd: Bools = np.greater(2 * odd_s, total_s)
    return is_odd


@kernel
def intervals(
    totals: Complexes, scatters: Complexes, n_batches: Ints, student: Floats
) -> tuple[Floats, Bools]:
    """Each row's numbers, and whether its sidebands are one-sided.

    The numbers are those of `Evidence` up to p, rounded but for that. Too few batches give NaN.
    """
    numbers, one_sided = np.empty((len(totals), 7)), np.empty(len(totals), dtype=np.bool_)
    for row in range(len(totals)):
        total, n, out = totals[row], n_batches[row], numbers[row]
        time_s, power, slow = (
            total[kinds.TIME].real,
            total[kinds.POWER].real,
            total[kinds.SLOW].real,
        )
        up, down = total[kinds.UPPER], total[kinds.LOWER]
        both = up + down
        # Without coupling each batch points anywhere, and this is a beta variable.
        agreement = abs(both) ** 2 / (n * scatters[row, 0].real)
        p = max(1 - agreement, 0.0) ** (n - 1.0)

        size, square = total[kinds.LOST_SLOW].real / slow, total[kinds.LOST_SQUARE] * (1 / slow)
        is_enough = power > 0 and n >= _FEWEST_BATCHES
        gain = 1 / (2 * power * math.sqrt(slow / time_s)) if is_enough else math.nan
        coupling = restore(both, both, size, square) * gain
        ratio = abs(coupling)
        axis, spread, skew = coupling * (1 / ratio), scatters[row, 1].real, scatters[row, 2]
        radial = student[n] * gain * _deviation(spread, skew, axis, size, square)
        across = student[n] * gain * _deviation(spread, skew, 1j * axis, size, square)
        least = 0.0 if p > _OUTSIDE else max(ratio - radial, 0.0)
        half = math.pi if p > _OUTSIDE or across >= ratio else math.asin(across / ratio)

        overlap = total[kinds.OVERLAP].real / time_s
        out[0] = _rounded(max(time_s - total[kinds.LOST].real, 0.0), 1e2)
        out[1] = _rounded(depth(ratio, overlap), 1e4)
        out[2] = _rounded(depth(least, overlap), 1e4)
        out[3] = _rounded(depth(ratio + radial, overlap), 1e4)
        out[4] = _rounded(-math.degrees(math.atan2(coupling.imag, coupling.real)), 1e1)
        out[5], out[6] = _rounded(math.degrees(half), 1e1), p
        upper, lower = 2 * gain * along(up, both), 2 * gain * along(down, both)
        above, below = total[kinds.ABOVE].real, total[kinds.BELOW].real
        one_sided[row] = is_one_sided(upper, lower, time_s, above, below, radial / 2)
    return numbers, one_sided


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
def sum_batches(sums: Complexes, used: Bools, batch_s: float) -> tuple[Complexes, Complexes, Ints]:
    """Each row's totals, its scatter, and its number of batches.

    The scatter is three sums over batches: of the coupling's squared size, and of |e|² and e²,
    where e is a batch's error: its coupling less its due share of the total.
    """
    totals = np.zeros((len(sums), kinds.N_SUMS), dtype=np.complex128)
    scatters = np.zeros((len(sums), 3), dtype=np.complex128)
    n_batches = np.zeros(len(sums), dtype=np.int64)
    couplings, dues = np.empty(_MOST_BATCHES, dtype=np.complex128), np.empty(_MOST_BATCHES)
    lengths = np.empty(_MOST_BATCHES)
    for row in range(len(sums)):
        total, stretches = totals[row], used[row].nonzero()[0]
        for stretch in stretches:
            for kind in range(kinds.N_SUMS):
                total[kind] += sums[row, stretch, kind]
        time_s, slow = total[kinds.TIME].real, total[kinds.SLOW].real
        n = min(max(round(time_s / batch_s), _WANTED_BATCHES), _MOST_BATCHES)
        for batch in range(n):
            couplings[batch] = dues[batch] = lengths[batch] = 0.0
        before = 0.0
        for stretch in stretches:
            own = sums[row, stretch]
            length = own[kinds.TIME].real / time_s
            batch = min(int((before + length / 2) * n), n - 1)
            before += length
            lengths[batch] += length
            couplings[batch] += own[kinds.UPPER] + own[kinds.LOWER]
            # The logarithm of what the coupling is divided by, to first order.
            usable = (own[kinds.SLOW] - own[kinds.LOST_SLOW]).real
            dues[batch] += own[kinds.POWER].real / total[kinds.POWER].real
            dues[batch] += usable / (slow - total[kinds.LOST_SLOW].real)
            dues[batch] -= (own[kinds.SLOW].real / slow + length) / 2
        for batch in range(n):
            if lengths[batch] > 0:
                coupling = couplings[batch]
                error = coupling - dues[batch] * (total[kinds.UPPER] + total[kinds.LOWER])
                n_batches[row] += 1
                scatters[row, 0] += coupling.real**2 + coupling.imag**2
                scatters[row, 1] += (error.real**2 + error.imag**2) / (1 - lengths[batch])
                scatters[row, 2] += error * error * (1 / (1 - lengths[batch]))
    return totals, scatters, n_batches
