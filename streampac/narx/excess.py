"""The excess of PRESS over the squared error, which is all that a pass needs the samples for.

Leaving a row out divides its error by 1 - leverage. The excess is only about 2 · terms / rows of
PRESS, so single precision leaves PRESS some nine digits.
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
    """The excess with one more term, and its slope and sway if the larger model is to be kept.

    The term's unit vector is the sum of 1, `first` and the leading `others`, each times its weight.
    `along` is the residual's component along it. Slope and sway bound how the excess moves with the
    residual, and with the unit vector.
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

    step, excess, slope = np.float32(along), np.float32(0), np.float32(0)
    if not keep:
        for row in range(first.size):
            unit = offset + a * first[row] + b * second[row] + c * third[row]
            error = residual[row] - step * unit
            excess += _growth(leverage[row] + unit * unit) * error * error
        return float(excess), 0.0, 0.0

    units, next_residual = models.unit[size], models.residual[size + 1]
    next_leverage, sway = models.leverage[size + 1], np.float32(0)
    for row in range(first.size):
        unit = offset + a * first[row] + b * second[row] + c * third[row]
        error, share = residual[row] - step * unit, leverage[row] + unit * unit
        units[row], next_residual[row], next_leverage[row] = unit, error, share
        pull, lever = _growth(share) * error, unit * error * error
        excess += pull * error
        slope += pull * pull
        sway += lever * lever
    return float(excess), float(np.sqrt(slope)), float(np.sqrt(np.sqrt(sway)))


@kernel_part
def least_gain(fall: float, excess: float, slope: float) -> float:
    """What a term must take from a model's squared error for a chance to lower PRESS by `fall`.

    It raises every leverage, so a gain of g takes at most 2 · slope · √g from the excess.
    """
    gain = (np.sqrt(slope * slope + fall) - slope) ** 2 if fall > 0 else 0.0
    return gain if gain > fall - excess else fall - excess


@kernel_part
def most_saved(slope: float, sway: float, turn: float, shift: float) -> float:
    """How far the excess can fall if a model's last term is swapped for another.

    `turn` is the distance between their unit vectors, and `shift` between the residuals. It is the
    Cauchy-Schwarz bound on 2 Σ leverage · error², which is within slope² of the excess.
    """
    return slope * (slope + 2 * shift) + 4 * turn * (sway + shift) * (sway + shift)


@kernel_part
def _growth(leverage: np.float32) -> np.float32:
    """1 / (1 - leverage)² - 1, without the cancellation."""
    odds = leverage / (_ONE - leverage)
    return odds * (_TWO + odds)
