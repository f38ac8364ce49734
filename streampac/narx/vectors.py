"""Loops over vectors, for kernels. They compile far sooner than NumPy's own forms."""

from streampac.arrays import Floats
from streampac.kernels import kernel_part


@kernel_part
def copy(source: Floats, target: Floats) -> None:
    for row in range(target.size):
        target[row] = source[row]


@kernel_part
def dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for row in range(first.size):
        total += first[row] * second[row]
    return total


@kernel_part
def subtract(values: Floats, share: float, other: Floats) -> None:
    for row in range(values.size):
        values[row] -= share * other[row]
