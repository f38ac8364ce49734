"""The scan's second step: whether a pair carries its share of its pool's coupling."""

import math

import numpy as np

from streampac.arrays import Bools, Complexes, Ints
from streampac.coupling.sidebands import is_lopsided
from streampac.kernels import kernel, kernel_part

_LEAST_SHARE = 1 / 3
"""Of the coupling in the strongest cell of its pool, and in the strongest neighbouring row. Lower
lets a pool vouch for cells that hold only noise; higher thins a broad rhythm to its luckiest."""
_LEAKAGE = 0.02
"""A cell with less than this share of a near one's coupling may have it by leakage. Lower lists
the taper's side lobes around a clean tone; higher drops a weak carrier beside a strong one."""


@kernel
def weigh_pairs(
    both: Complexes,
    upper: Complexes,
    rivals: Bools,
    reaches: Ints,
    rows: Ints,
    cells: Ints,
    pools: Ints,
) -> tuple[Ints, Complexes, Bools]:
    """The indices of the pairs that carry their share; and their `directions` and `lopsided`.

    `both` and `upper` are from `cell_sums`. A row's `rivals` are the rows that the same rhythm may
    leak into. Its `reaches` says how many cells to each side steady the sidebands without taking
    in another carrier's.
    """
    keep, count = np.empty(len(rows), dtype=np.int64), 0
    directions = np.empty(len(rows), dtype=np.complex128)
    lopsided = np.empty(len(rows), dtype=np.bool_)
    for pair in range(len(rows)):
        row, cell, first, stop = rows[pair], cells[pair], pools[pair, 0], pools[pair, 1] + 1
        total = _sum(both, row, first, stop)
        along = total.conjugate() * (1 / _size(total))
        strongest = rival = nearby = 0.0
        for other in range(first, stop):
            strongest = max(strongest, (both[row, other] * along).real)
        for other in range(len(both)):
            if rivals[row, other]:
                rival = max(rival, _size(_sum(both, other, first, stop)))
        reach, own = reaches[row], both[row, cell]
        for other in range(max(cell - 2 * reach, 0), min(cell + 2 * reach + 1, both.shape[1])):
            nearby = max(nearby, _size(both[row, other]))
        share = min((own * along).real / strongest, _size(total) / rival)
        if share >= _LEAST_SHARE and _size(own) >= _LEAKAGE * nearby:
            first, stop = max(cell - reach, 0), cell + reach + 1
            up = (_sum(upper, row, first, stop) * along).real
            down = (_sum(both, row, first, stop) * along).real - up
            keep[count], directions[count] = pair, along.conjugate()
            lopsided[count] = is_lopsided(up, down)
            count += 1
    return keep[:count], directions[:count], lopsided[:count]


@kernel_part
def _sum(values: Complexes, row: int, start: int, stop: int) -> complex:
    total, cells = 0j, values[row, start:stop]
    for cell in range(len(cells)):
        total += cells[cell]
    return total


@kernel_part
def _size(value: complex) -> float:
    """`abs` takes ten times as long, to guard against overflow."""
    return math.sqrt(value.real**2 + value.imag**2)
