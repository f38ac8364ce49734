"""From sums over stretches to `Evidence`: the noise is the scatter between long batches of them."""

import math

import numpy as np
from scipy.special import stdtrit

from streampac.arrays import Bools, Complexes, Floats, Ints
from streampac.coupling.holes import restore
from streampac.coupling.shapes import pooled_waveform
from streampac.coupling.sidebands import depth, is_lopsided
from streampac.coupling.targets import rounded_p, verdict_of
from streampac.kernels import kernel, kernel_part
from streampac.messages import NO_EVIDENCE, Evidence
from streampac.pipeline.evidence import stretches as kinds
from streampac.pipeline.evidence.stretches import Stretches

_FEWEST_BATCHES, _WANTED_BATCHES, _MOST_BATCHES = 3, 5, 40
MOST_REJECTED = 0.7
"""The share of the coupling that may come from windows that were `harmonic` by themselves.
One large burst can pass for a transient, so real coupling has up to half."""
_OUTSIDE = 0.05
"""The share of cases that an interval may miss."""
_STUDENT = stdtrit(np.maximum(np.arange(_MOST_BATCHES + 1) - 1, 1), 1 - _OUTSIDE / 2)
"""By the number of batches."""


def estimate(
    kept: Stretches, shapes: Complexes, batch_s: float, alpha: float, reject: bool
) -> list[Evidence]:
    """Each row's evidence. Batches are about `batch_s` long, once there is signal for several."""
    totals, scatters, n_batches = sum_batches(kept.sums, kept.counts, batch_s)
    numbers, coupling, lopsided = intervals(totals, scatters, n_batches, _STUDENT)
    harmonic, pooled = pooled_waveform(shapes, coupling)

    def evidence(row: list[float], is_uneven: bool, is_harmonic: bool, share: float) -> Evidence:
        seconds, mi, low, high, phase_deg, half_deg, p, waveform, rejected = row
        if not math.isfinite(high):
            return NO_EVIDENCE
        is_harmonic = is_harmonic or rejected > MOST_REJECTED
        verdict = verdict_of(p <= alpha, is_harmonic, is_uneven, reject)
        return Evidence(
            seconds=seconds,
            mi=mi,
            mi_low=low,
            mi_high=high,
            phase_deg=phase_deg + 0.0,  # Never -0.0.
            phase_ci_deg=half_deg,
            p=rounded_p(p),
            verdict=verdict,
            waveform=None if verdict == "none" else round(max(0.0, share, min(waveform, 1.0)), 3),
        )

    return list(map(evidence, *(each.tolist() for each in (numbers, lopsided, harmonic, pooled))))


@kernel
def intervals(
    totals: Complexes, scatters: Complexes, n_batches: Ints, student: Floats
) -> tuple[Floats, Complexes, Bools]:
    """Each row's numbers, its sideband over carrier, and whether that is lopsided.

    The numbers are those of `Evidence` up to p, rounded but for that; and then the parts of the
    coupling that are `WAVEFORM` and `HARMONIC`. Too few batches give an MI of NaN.
    """
    numbers, lopsided = np.empty((len(totals), 9)), np.empty(len(totals), dtype=np.bool_)
    couplings = np.empty(len(totals), dtype=np.complex128)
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
        couplings[row] = coupling = restore(both, both, size, square) * gain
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
        out[7] = (total[kinds.WAVEFORM] * both.conjugate()).real / abs(both) ** 2
        out[8] = (total[kinds.HARMONIC] * both.conjugate()).real / abs(both) ** 2
        # The lesser sideband gets the benefit of the doubt.
        lesser, greater = 2 * gain * min(abs(up), abs(down)), 2 * gain * max(abs(up), abs(down))
        lopsided[row] = is_lopsided(min(lesser + radial / 2, greater), greater)
    return numbers, couplings, lopsided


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
def sum_batches(sums: Complexes, counts: Ints, batch_s: float) -> tuple[Complexes, Complexes, Ints]:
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
        total = totals[row]
        for stretch in range(counts[row]):
            for kind in range(kinds.N_SUMS):
                total[kind] += sums[row, stretch, kind]
        time_s, slow = total[kinds.TIME].real, total[kinds.SLOW].real
        n = min(max(round(time_s / batch_s), _WANTED_BATCHES), _MOST_BATCHES)
        for batch in range(n):
            couplings[batch] = dues[batch] = lengths[batch] = 0.0
        before = 0.0
        for stretch in range(counts[row]):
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
