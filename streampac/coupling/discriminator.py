"""The paper's discriminator D, and its rule for telling a carrier from its own sidebands.

A sideband taken for a carrier is small and has a large neighbour, so along one slow frequency the
carrier's size and the MI rise and fall against each other. A row of the grid is one slow
frequency.
"""

import math

import numpy as np

from streampac.arrays import Bools, Floats, Ints
from streampac.kernels import dot, kernel, kernel_part, sum_of

_SAME_PLACE_HZ = 0.5 + 1e-9
"""Half the fast filter's width."""
_TIE = 1 - 1e-9


def discriminator(mi: Floats, carrier: Floats, n_fast: int) -> Ints:
    """+1 where the carrier's magnitude stands out more than the MI does, otherwise -1.

    `mi` and `carrier` are those of the detected pairs. Each is measured against its deviation
    along the whole row of `n_fast` frequencies, where the other pairs count as 0. A pair that is
    alone in its row is a tie, and gets +1.
    """
    rows = np.zeros(len(mi), dtype=np.int64)
    return discriminators(rows, np.array(mi, np.float64), np.array(carrier, np.float64), n_fast)


@kernel
def discriminators(rows: Ints, mi: Floats, carrier: Floats, n_fast: int) -> Ints:
    """The `discriminator` of the pairs of several `rows`, which ascend."""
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
