"""A regression's output, as term 0, and its candidates, in the form that the passes take."""

import functools
from typing import NamedTuple

import numpy as np

from streampac.arrays import Floats, Ints
from streampac.narx.excess import Singles

_NO_BASIS = np.empty((0, 0), np.float32), np.empty((0, 0))


class Terms(NamedTuple):
    """`gram`, `basis` and `coordinates` are of the terms without their means."""

    gram: Floats
    """Inner products."""
    values: Singles
    starts: Ints
    """Where each term's values begin. They were divided by its scale."""
    scales: Floats
    means: Floats
    keys: Ints
    """Random numbers. Their sum names a set of terms, and its last bits are a slot in the memo."""
    basis: Singles
    """Orthonormal. It is empty unless `gram` is ill-conditioned, and then replaces it."""
    coordinates: Floats


def new_terms(most_terms: int, width: int, values: Singles) -> Terms:
    """Room for `width` terms, of which a problem has up to `most_terms`."""
    gram, starts = np.empty((most_terms, width)), np.empty(width, np.int64)
    return Terms(gram, values, starts, np.empty(width), np.empty(width), _keys(width), *_NO_BASIS)


@functools.lru_cache(maxsize=256)
def _keys(count: int) -> Ints:
    return np.random.default_rng(0).integers(1, 2**63, count)
