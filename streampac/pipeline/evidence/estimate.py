"""From sums over stretches to `Evidence`: the noise is the scatter between long batches of them."""

import math

import numpy as np
from scipy.special import stdtrit

from streampac.arrays import Complexes, Floats, Ints
from streampac.coupling.holes import restore
from streampac.coupling.shapes import pooled_waveform
from streampac.coupling.sidebands import depth, is_lopsided
from streampac.coupling.targets import judge, rounded_p
from streampac.messages import NO_EVIDENCE, Evidence, Verdict
from streampac.narx.jit import kernel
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
    (time_s, power, slow, overlap, lost_s, lost_slow) = totals.real.T[
        [kinds.TIME, kinds.POWER, kinds.SLOW, kinds.OVERLAP, kinds.LOST, kinds.LOST_SLOW]
    ]
    up, down = totals[:, kinds.UPPER], totals[:, kinds.LOWER]
    energy, spread, skew = scatters.T
    with np.errstate(invalid="ignore", divide="ignore"):
        # Without coupling each batch points anywhere, and this is a beta variable.
        agreement = np.abs(up + down) ** 2 / (n_batches * energy.real)
        p = np.maximum(1 - agreement, 0) ** (n_batches - 1)

        holes = lost_slow / slow, totals[:, kinds.LOST_SQUARE] / slow
        scale = 2 * np.where(power > 0, power, np.nan) * np.sqrt(slow / time_s)
        coupling = restore(up + down, up + down, *holes) / scale
        ratio, direction = np.abs(coupling), coupling / np.abs(coupling)
        radial, across = (
            _STUDENT[n_batches] * _deviation(spread.real, skew, axis, *holes) / scale
            for axis in (direction, 1j * direction)
        )
        unsure = p > _OUTSIDE
        bounds = ratio, np.where(unsure, 0, np.maximum(ratio - radial, 0)), ratio + radial
        half_deg = np.where(unsure | (across >= ratio), 180, np.degrees(np.arcsin(across / ratio)))

        waveform, rejected = (totals[:, [kinds.WAVEFORM, kinds.HARMONIC]].T / (up + down)).real
        harmonic, pooled = pooled_waveform(shapes, coupling)
        harmonic |= rejected > MOST_REJECTED
        waveform = np.maximum(waveform.clip(0, 1), pooled)
        columns = (
            np.maximum(time_s - lost_s, 0).round(2),
            *depth(np.where(n_batches < _FEWEST_BATCHES, np.nan, bounds), overlap / time_s).round(
                4
            ),
            -np.angle(coupling, deg=True).round(1),
            half_deg.round(1),
            p,
            waveform.round(3),
        )
        # The lesser sideband gets the benefit of the doubt.
        lesser, greater = np.sort(np.abs([up, down]), axis=0) * (2 / scale)
        lopsided = is_lopsided(np.minimum(lesser + radial / 2, greater), greater)
    verdicts = judge(p <= alpha, harmonic, lopsided, reject)
    return list(map(_evidence, verdicts, *(column.tolist() for column in columns)))


def _deviation(
    spread: Floats, skew: Complexes, axis: Complexes, power: Floats, square: Complexes
) -> Floats:
    """Along an axis, once holes are made up for, of errors with these sums of |e|² and e²."""
    seen = restore(axis, axis, power, square)  # The map is its own adjoint.
    variance = (spread * np.abs(seen) ** 2 + (skew * seen.conj() ** 2).real) / 2
    return np.asarray(np.sqrt(np.maximum(variance, 0)))


def _evidence(verdict: Verdict, seconds: float, *numbers: float) -> Evidence:
    mi, low, high, phase_deg, half_deg, p, waveform = numbers
    if not math.isfinite(high):
        return NO_EVIDENCE
    return Evidence(
        seconds=seconds,
        mi=mi,
        mi_low=low,
        mi_high=high,
        phase_deg=phase_deg,
        phase_ci_deg=half_deg,
        p=rounded_p(p),
        verdict=verdict,
        waveform=None if verdict == "none" else waveform,
    )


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
