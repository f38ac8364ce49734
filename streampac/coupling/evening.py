"""Pressing down the peaks of an envelope that a few bursts dominate, before it is tested.

Power squares the differences between bursts, so the largest few would be all the observations
that the test has. The slow band has no say in this, so p stays honest.
"""

import numpy as np

from streampac.arrays import Complexes, Floats, Ints
from streampac.coupling.harmonics import quick_size
from streampac.kernels import kernel

_MOST_KURTOSIS = 8.0
"""The power of steady noise has up to about this. Its envelope is left as it is."""
_LEAST_BREADTH = 0.1
"""The variance at the highest neighbour over its peak."""
_KNEE = 3.0
"""In median swings. Lower drowns sparse bursts in noise; higher leaves the largest in charge."""


def even_out(envelopes: Complexes, variance: Floats) -> None:
    """Change the spectra of the envelopes that are uneven."""
    n_lags = envelopes.shape[1]
    courses = np.fft.irfft(envelopes, quick_size(3 * n_lags))
    if len(rows := uneven_rows(courses, variance)):
        middle, swings = courses.shape[1] // 2, courses[rows]
        swings -= np.sort(swings)[:, middle, None]
        swings /= _KNEE * np.sort(np.abs(swings))[:, middle, None] + 1e-300
        envelopes[rows] = np.fft.rfft(np.arcsinh(swings))[:, :n_lags]


@kernel
def uneven_rows(courses: Floats, variance: Floats) -> Ints:
    """Those with high peaks, and a chance `variance` that is broad, as that of brief bursts is.

    Pressing spreads the spectrum, so it is not for the others.
    """
    rows, count = np.empty(len(courses), dtype=np.int64), 0
    n_times = courses.shape[1]
    for row in range(len(courses)):
        total = squares = fourths = peak = 0.0
        for t in range(n_times):
            total += courses[row, t]
        for t in range(n_times):
            square = (courses[row, t] - total / n_times) ** 2
            squares += square
            fourths += square * square
        for lag in range(1, variance.shape[1]):
            peak = max(peak, variance[row, lag])
        is_broad = variance[row, -1] > _LEAST_BREADTH * peak
        if is_broad and fourths * n_times > _MOST_KURTOSIS * squares**2:
            rows[count] = row
            count += 1
    return rows[:count]
