"""The loops that kernels share, compiled, against NumPy."""

import numba
import numpy as np
import pytest

from streampac.kernels import copy, dot, subtract, sum_of


@numba.njit
def sum_and_dot(values, share, other):
    difference = np.empty_like(values)
    copy(values, difference)
    subtract(difference, share, other)
    return sum_of(difference), dot(difference.real, other)


@pytest.mark.parametrize("unit", [1.0, 1 + 2j])
def test_the_loops_over_vectors(unit):
    first, second = np.random.default_rng(0).standard_normal((2, 37))
    twin = unit * first - 3 * unit * second
    found = sum_and_dot(unit * first, 3 * unit, second)
    assert found == pytest.approx((twin.sum(), twin.real @ second))
