"""Carrying out a montage on one window."""

from collections.abc import Sequence

import numpy as np

from streampac.arrays import Floats
from streampac.pipeline.montage.derivations import AVERAGE, Derivation


def derive(raw: Floats, derivations: Sequence[Derivation], averaged: Sequence[int]) -> Floats:
    """A row for each derivation. It is `raw` itself if there is nothing to subtract or move."""
    if all(each.minus is None and each.row == row for row, each in enumerate(derivations)):
        return raw[: len(derivations)]
    derived = np.empty((len(derivations), raw.shape[1]))
    average = np.zeros(raw.shape[1])
    with np.errstate(invalid="ignore", over="ignore"):
        for row in averaged:
            average += raw[row]
        average /= max(1, len(averaged))
        for each, out in zip(derivations, derived, strict=True):
            if each.minus is None:
                out[:] = raw[each.row]
            else:
                np.subtract(
                    raw[each.row], average if each.minus == AVERAGE else raw[each.minus], out=out
                )
    return derived
