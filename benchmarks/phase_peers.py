"""Other people's phase estimators, each with the settings that it is tuned over.

They take the rate as a whole number and round to Hz or ms, which would handicap them on slow waves.
So each is told a rate at which that rounding costs nothing, and the band is scaled to match.
"""

import contextlib
import itertools
import warnings
from collections.abc import Callable, Iterator
from unittest import mock

import numpy as np
from EEGPhasePy.estimators import ETP, PHASTIMATE
from meegkit.phase import ECHT
from scipy import signal

from streampac.arrays import Complexes, Floats, Ints

Edges = tuple[float, float]
"""A band, in cycles a sample."""
LONGEST_WINDOW_CYCLES = 8


def echt(samples: Floats, moments: Ints, band: Edges) -> Iterator[Complexes]:
    """One estimate of the analytic signal at every moment, for each setting."""
    centre, half = (band[1] + band[0]) / 2, (band[1] - band[0]) / 2
    for cycles, widening, order in itertools.product((2, 3, 4, 8), (0.7, 1, 1.4, 1.9), (1, 2)):
        windows = _windows(samples, moments, _length(band, cycles))
        low, high = 1e5 * (centre - widening * half), 1e5 * (centre + widening * half)
        yield ECHT(low, high, 1e5, windows.shape[1], order).fit_transform(windows.T)[-1]


def phastimate(samples: Floats, moments: Ints, band: Edges) -> Iterator[Complexes]:
    windows = _windows(samples, moments, _length(band, 6))
    for taps, edge, order in itertools.product(_filters(band), (0.2, 0.35), (0.08, 0.16, 0.3)):
        sizes = windows.shape[1], _length(band, edge), _length(band, order)
        yield np.exp(1j * np.radians(_compared(PHASTIMATE(taps, taps, 1000, *sizes), windows)))


def etp(samples: Floats, moments: Ints, band: Edges) -> Iterator[Complexes]:
    """It is fitted on the recording that it is tested on. At 50 Hz, that is long enough."""
    windows = _windows(samples, moments, _length(band, 6))
    truth = signal.firwin(_length(band, 3), band, pass_zero=False, fs=1)
    for taps, edge in itertools.product(_filters(band), (0.08, 0.15, 0.35)):
        estimator = ETP(taps, truth, 50, 20 * windows.shape[1], 20 * _length(band, edge))
        with contextlib.suppress(TimeoutError):  # Its fit does not always converge.
            estimator.fit(samples - samples.mean(), int(1 / band[1]))
            waits = np.array([estimator.predict(window, 0) for window in windows])
            yield np.exp(-2j * np.pi * waits / estimator.period)


PEERS: dict[str, Callable[[Floats, Ints, Edges], Iterator[Complexes]]] = {
    "ecHT": echt,
    "PHASTIMATE": phastimate,
    "ETP": etp,
}


def _compared(estimator: PHASTIMATE, windows: Floats) -> list[float]:
    """`predict` only says whether its phase is near a target. This notes the phase it compares."""
    degrees: list[float] = []
    with mock.patch("numpy.isclose", lambda phase, *_, **__: degrees.append(phase)):
        warnings.filterwarnings("ignore", "yule_walker", FutureWarning)
        for window in windows:
            estimator.predict(window, 180)
    assert len(degrees) == len(windows)
    return degrees


def _length(band: Edges, cycles: float) -> int:
    return max(1, round(2 * cycles / sum(band)))


def _windows(samples: Floats, moments: Ints, length: int) -> Floats:
    windows = samples[moments[:, None] + np.arange(1 - length, 1)]
    return np.asarray(windows - windows.mean(axis=1, keepdims=True))


def _filters(band: Edges) -> list[Floats]:
    firs = [signal.firwin(_length(band, n), band, pass_zero=False, fs=1) for n in (1.2, 1.9)]
    return [*firs, np.array(signal.butter(1, band, "band", fs=1))]
