"""How far PRESS exceeds the squared error, and bounds that spare a pass most of that work.

Inner products give a model's squared error. Only this excess needs the samples, since leaving a row
out divides its error by 1 - leverage. It is about 2 · terms / rows of PRESS, so single precision
leaves PRESS some nine digits.

Two sensitivities come with a model's excess. `by_residual` is half the length of its gradient with
respect to the residual, so it bounds the effect of a change in that. `by_unit` is the fourth root
of Σ (unit · error²)², and bounds the effect of a change in the last term's unit vector.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from streampac.arrays import Floats
from streampac.kernels import kernel_part

Singles: TypeAlias = NDArray[np.float32]

_ONE, _TWO = np.float32(1), np.float32(2)


class Models(NamedTuple):
    """The nested models of one pass, row by row. The first index is the model's size."""

    unit: Singles
    """The next term, orthogonal to the model and of length 1. The last two are spare."""
    residual: Singles
    leverage: Singles


@kernel_part
def with_term(
    models: Models,
    size: int,
    first: Singles,
    others: Singles,
    weights: Floats,
    along: float,
    keep: bool,
) -> tuple[float, float, float]:
    """The excess with one more term, and its two sensitivities if that model is to be kept.

    The term's unit vector is the sum of 1, `first` and the leading `others`, each times its weight.
    `along` is the residual's component along it.
    """
    residual, leverage = models.residual[size], models.leverage[size]
    offset, a, start, count = np.float32(weights[0]), np.float32(weights[1]), 0, weights.size - 2
    while True:
        # Three vectors are summed at a time, and the last three as the sum is used.
        second, third = others[start] if start < count else residual, residual
        b, c = np.float32(weights[start + 2] if start < count else 0), np.float32(0)
        if start + 1 < count:
            third, c = others[start + 1], np.float32(weights[start + 3])
        start += 2
        if start >= count:
            break
        spare = models.unit[-1 - start // 2 % 2]
        for row in range(first.size):
            spare[row] = a * first[row] + b * second[row] + c * third[row]
        first, a = spare[: first.size], _ONE

    step, excess, by_residual = np.float32(along), np.float32(0), np.float32(0)
    if not keep:
        for row in range(first.size):
            unit = offset + a * first[row] + b * second[row] + c * third[row]
            error = residual[row] - step * unit
            excess += _growth(leverage[row] + unit * unit) * error * error
        return float(excess), 0.0, 0.0

    units, next_residual = models.unit[size], models.residual[size + 1]
    next_leverage, by_unit = models.leverage[size + 1], np.float32(0)
    for row in range(first.size):
        unit = offset + a * first[row] + b * second[row] + c * third[row]
        error, share = residual[row] - step * unit, leverage[row] + unit * unit
        units[row], next_residual[row], next_leverage[row] = unit, error, share
        pull, lever = _growth(share) * error, unit * error * error
        excess += pull * error
        by_residual += pull * pull
        by_unit += lever * lever
    return float(excess), float(np.sqrt(by_residual)), float(np.sqrt(np.sqrt(by_unit)))


@kernel_part
def least_gain(fall: float, excess: float, by_residual: float) -> float:
    """What a term must take from a model's squared error for a chance to lower PRESS by `fall`.

    It raises every leverage, so a gain of g takes at most 2 · by_residual · √g from the excess.
    """
    gain = (np.sqrt(by_residual * by_residual + fall) - by_residual) ** 2 if fall > 0 else 0.0
    return gain if gain > fall - excess else fall - excess


@kernel_part
def most_saved(by_residual: float, by_unit: float, turn: float, shift: float) -> float:
    """How far the excess can fall if a model's last term is swapped for another.

    `turn` is the distance between their unit vectors, and `shift` between the residuals. It is the
    Cauchy-Schwarz bound on 2 Σ leverage · error², which is within `by_residual`² of the excess.
    """
    return by_residual * (by_residual + 2 * shift) + 4 * turn * (by_unit + shift) * (
        by_unit + shift
    )


@kernel_part
def _growth(leverage: np.float32) -> np.float32:
    """1 / (1 - leverage)² - 1, without the cancellation."""
    odds = leverage / (_ONE - leverage)
    return odds * (_TWO + odds)
