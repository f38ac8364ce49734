"""The sampling rate that timestamps imply, despite jitter, bursts, rounding and gaps."""

import numpy as np

from streampac.arrays import Bools, Floats

LOWEST_USEFUL_HZ = 128
"""Slower channels and streams are read only if asked for, or if there are no others."""

_MOST_STAMPS = 200_000
_SPAN = 256
"""Stamps over which bursts and jitter even out."""
_CRYSTAL_TOLERANCE = 2e-4
_USUAL_RATES_HZ = np.outer([100, 125, 128, 150], 2 ** np.arange(9)).ravel()


def measure_rate(
    stamps: Floats, *, prefer_whole: bool = False, numbers: Floats | None = None
) -> float | None:
    """Samples per unit of time between the gaps, or None if time does not advance.

    With `prefer_whole`, a rate that the stamps cannot tell from a usual one, or else from a whole
    number, is that. `numbers` are the samples' own, where a counter shows that some are missing.
    """
    stamps = stamps[:_MOST_STAMPS]
    # A repeated stamp says nothing new, and the first may have begun before the recording.
    changes = np.flatnonzero(np.diff(stamps)) + 1
    if len(changes) < 2:
        return None
    index = changes.astype(float) if numbers is None else numbers[changes]
    stamps = stamps[changes] - stamps[0]
    period = _rough_period(index, stamps)
    if period <= 0:
        return None
    stretch = np.concatenate([[0], np.cumsum(_breaks(index, stamps, period))])
    sizes = np.bincount(stretch)
    index = index - (np.bincount(stretch, index) / sizes)[stretch]
    stamps = stamps - (np.bincount(stretch, stamps) / sizes)[stretch]
    covariance = float(index @ stamps)
    rate = float(index @ index) / covariance if covariance > 0 else 1 / period
    if prefer_whole and rate >= 1:
        jitter = np.std(stamps - index / rate)
        tolerance = max(_CRYSTAL_TOLERANCE, jitter / max(np.ptp(stamps), period))
        usual = _USUAL_RATES_HZ[np.argmin(np.abs(_USUAL_RATES_HZ - rate))]
        for candidate in (usual, round(rate)):
            if abs(rate - candidate) <= tolerance * rate:
                return float(candidate)
    return float(f"{rate:.8g}")


def _rough_period(index: Floats, stamps: Floats) -> float:
    """The usual step where the steps are even; otherwise the usual pace over many of them."""
    lag = max(1, min(_SPAN, len(index) // 4))
    pace = float(np.median((stamps[lag:] - stamps[:-lag]) / (index[lag:] - index[:-lag])))
    steps = np.diff(stamps) / np.diff(index)
    step = np.median(steps)
    even = np.abs(steps - step) <= 0.3 * step
    return float(steps[even].mean()) if even.mean() > 0.9 and step > pace / 2 else pace


def _breaks(index: Floats, stamps: Floats, period: float) -> Bools:
    """The steps after which the stamps stay later, or earlier, than they all were before."""
    lateness = stamps - index * period
    later = least_ahead(lateness)[1:] + least_ahead(-lateness[::-1])[::-1][:-1]
    earlier = least_ahead(-lateness)[1:] + least_ahead(lateness[::-1])[::-1][:-1]
    sudden = np.abs(np.diff(stamps)) > _SPAN * 4 * period * np.diff(index)
    breaks: Bools = (np.maximum(later, earlier) > period / 2) | sudden
    # 976 Hz rounded to milliseconds looks like 1000 Hz that loses samples like clockwork.
    is_rounding = breaks.sum() > 4 and _strays(index, stamps) <= 1.1 * np.median(np.diff(stamps))
    return breaks & (not is_rounding)


def _strays(index: Floats, stamps: Floats) -> float:
    """The width of the band around a straight line in which the stamps lie."""
    return float(np.ptp(stamps - np.polyval(np.polyfit(index, stamps, 1), index)))


def least_ahead(values: Floats, span: int = _SPAN // 2) -> Floats:
    """The least of each value and those that follow it within the span, by doubling."""
    least = values.copy()
    reach = 1
    while reach < span:
        least[:-reach] = np.minimum(least[:-reach], least[reach:])
        reach *= 2
    return least
