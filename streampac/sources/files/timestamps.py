"""A file's rate, sample times and pauses, from its timestamps or a device's sample counter.

Jitter and jumps are passed on as they are. The timebase decides which of them are gaps.
"""

import logging
import math
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streampac.arrays import Bools, Floats, Ints
from streampac.errors import StreampacError
from streampac.sources.channels import words
from streampac.sources.files.contract import Contents, own_rate_hz
from streampac.timebase.counters import sample_steps

log = logging.getLogger(__name__)

SHORTEST_GAP_SAMPLES = 0.75
_SCANNED_STAMPS = 2**14
_MOST_GAPS = 100_000
_UNITS_S = {
    r"s|secs?|seconds?": 1.0,
    r"ms|msecs?|millis|milliseconds?": 1e-3,
    r"[uμ] ?s|usecs?|micros|microseconds?": 1e-6,
    r"ns|nanos|nanoseconds?": 1e-9,
    r"mins?|minutes?": 60.0,
}
_UNIX_TIMES_S = (9e8, 5e9)
_SLOWEST_IN_SECONDS_HZ = 5.0
_SAME_RATE = 0.01
_CATCH_UP_S = 2.0
"""Samples that were only held up are on time again within this."""
_MOST_STAMPS = 200_000
"""A rate is measured over no more than these."""
_SPAN = 256
"""Stamps over which bursts and jitter even out."""
_CRYSTAL_TOLERANCE = 2e-4
_USUAL_RATES_HZ = np.outer([100, 125, 128, 150], 2 ** np.arange(9)).ravel()


def after_pauses(times_s: Floats, firsts: Ints, fs_hz: float) -> dict[int, float]:
    """`starts_s` for `Piece.split`, from the time and the first sample of every stored block."""
    lateness = np.diff(times_s) * fs_hz - np.diff(firsts)
    kept = np.append(True, np.abs(lateness) > SHORTEST_GAP_SAMPLES)[: len(firsts)]
    return dict(zip(firsts[kept].tolist(), times_s[kept].tolist(), strict=True))


def counted_starts_s(
    numbers: Callable[[int, int], NDArray[Any]], count: int, fs_hz: float
) -> dict[int, float]:
    """`starts_s` for `Piece.split`, from a number for each sample.

    A stretch is only searched if the numbers at its ends show that it has a gap.
    """
    if not count:
        return {}

    def number(sample: int) -> int:
        return int(numbers(sample, sample + 1)[0])

    starts_s = {0: number(0) / fs_hz}
    pending = [(0, count - 1)]
    while pending:
        first, last = pending.pop()
        if number(last) - number(first) == last - first:
            continue
        if last - first > _SCANNED_STAMPS:
            pending += [((first + last) // 2, last), (first, (first + last) // 2)]
            continue
        found = numbers(first, last + 1).astype(np.int64)
        after = np.flatnonzero(np.diff(found) != 1) + 1
        starts_s |= {first + int(i): found[i] / fs_hz for i in after}
        if len(starts_s) > _MOST_GAPS:
            raise StreampacError(
                f"Its sample numbers jump over {_MOST_GAPS:,} times, so gaps cannot be placed. "
                "Copy the recording again, or convert it."
            )
    return starts_s


def with_counter(contents: Contents, counts: Floats, override_hz: float | None) -> Contents:
    """For samples that are numbered, perhaps modulo something. Skipped numbers are a gap."""
    if (steps := sample_steps(_filled(counts))) is None:
        return contents
    times_s = np.append(0, np.cumsum(steps)) / own_rate_hz(contents.fs_hz, override_hz)
    return replace(contents, stamps_s=lambda start, stop: times_s[start:stop])


def with_stamps(
    contents: Contents,
    stamps: Floats,
    label: str,
    override_hz: float | None,
    counts: Floats | None = None,
) -> Contents:
    """Contents whose samples are timed by timestamps, in seconds from the first.

    The stamps are in any unit, which their `label` or the user's rate may tell, and NaN where
    missing. They give the rate unless the file states one, and are ignored if they never advance.
    `counts` is a device's counter, which knows better than times of arrival what was lost.
    """
    if np.count_nonzero(np.isfinite(stamps)) < 2:
        return contents
    stamps = _filled(stamps)
    numbers = None if counts is None else _device_numbers(counts)
    if (per_unit := measure_rate(stamps, numbers=numbers)) is None:
        return contents
    unit_s = _known_unit_s(label, stamps[0])
    counts_up = np.all(stamps == np.rint(stamps)) and np.mean(np.diff(stamps) == 1) > 0.9
    if unit_s is None and stamps[0] in (0, 1) and counts_up:
        return with_counter(contents, stamps, override_hz)
    known_hz = override_hz or contents.fs_hz
    unit_s = unit_s or _likely_unit_s(per_unit, known_hz, label)
    times_s = (stamps - stamps[0]) * unit_s
    measured_hz = measure_rate(times_s, prefer_whole=True, numbers=numbers) or per_unit / unit_s
    agrees = known_hz is not None and math.isclose(known_hz, measured_hz, rel_tol=_SAME_RATE)
    true_hz = known_hz if known_hz and agrees else measured_hz
    if numbers is None:
        times_s = _spread_ties(times_s, 1 / measured_hz)
    else:
        times_s = _counted(times_s, numbers, 1 / true_hz)
    # A stated rate stands even where it is wrong, so that the pipeline can warn of it.
    fs_hz = true_hz if override_hz else known_hz or measured_hz
    return replace(contents, fs_hz=fs_hz, stamps_s=lambda start, stop: times_s[start:stop])


def _filled(stamps: Floats) -> Floats:
    """A missing stamp follows on from the one before it, or leads up to the first."""
    known = np.flatnonzero(np.isfinite(stamps))
    if len(known) == len(stamps):
        return stamps
    step = np.median(np.diff(stamps[known]) / np.diff(known))
    index = np.arange(len(stamps))
    anchor = known[np.maximum(np.searchsorted(known, index, side="right") - 1, 0)]
    return np.asarray(stamps[anchor] + (index - anchor) * step)


def _device_numbers(counts: Floats) -> Floats | None:
    """Each sample's number. None for what neither wraps nor skips, and may just number the rows."""
    if np.count_nonzero(np.isfinite(counts)) < 2:
        return None
    counts = _filled(counts)
    steps = sample_steps(counts)
    if steps is None or np.all(np.diff(counts) == 1):
        return None
    return np.append(0, np.cumsum(steps))


def _counted(times_s: Floats, numbers: Floats, period_s: float) -> Floats:
    """Times by the counter, plus the losses that are too long for a counter that wraps to show."""
    lateness_s = times_s - numbers * period_s
    span = max(2, round(_CATCH_UP_S / period_s))
    stretches = np.array_split(lateness_s, max(3, 2 * len(lateness_s) // span))
    jitter_s = np.median([np.ptp(stretch) for stretch in stretches if len(stretch)])
    delays_s = _min_ahead(lateness_s, span)[1:] - lateness_s[:-1]
    delays_s[delays_s < max(1.5 * jitter_s, SHORTEST_GAP_SAMPLES * period_s)] = 0
    return np.asarray(numbers * period_s + np.append(0, np.cumsum(delays_s)))


def _known_unit_s(label: str, stamp: float) -> float | None:
    """The unit that the label names, or else the one in which the stamp is a Unix time."""
    name = f"{words(label)} {words(label.lower())}"
    named = [unit for pattern, unit in _UNITS_S.items() if re.search(rf"\b({pattern})\b", name)]
    earliest_s, latest_s = _UNIX_TIMES_S
    unix = [unit for unit in (1e-3, 1e-6, 1e-9) if earliest_s < stamp * unit < latest_s]
    return min(named or unix, default=None)


def _likely_unit_s(per_unit: float, known_hz: float | None, label: str) -> float:
    """Units lie a factor of 1000 apart, so a known rate tells which is meant."""
    if known_hz:
        return float(1000.0 ** round(math.log(per_unit / own_rate_hz(known_hz, None), 1000)))
    if per_unit >= _SLOWEST_IN_SECONDS_HZ:
        return 1.0
    if per_unit * 1000 < 10 * _SLOWEST_IN_SECONDS_HZ:
        raise StreampacError(
            f"The times in {label!r} are {1 / per_unit:g} apart, in an unknown unit. Add --fs HZ."
        )
    log.warning(
        "The times in %r are %g apart, so they are taken as milliseconds: %g Hz. "
        "If that is wrong, give the rate with --fs.",
        *(label, 1 / per_unit, 1000 * per_unit),
    )
    return 1e-3


def _spread_ties(times_s: Floats, period_s: float) -> Floats:
    """Spread out the samples that share a tick of a clock too coarse to tell them apart."""
    steps = np.diff(times_s)
    ticks = steps[steps > 0]
    if len(ticks) == len(steps):
        return times_s
    if np.quantile(ticks, 0.05) <= period_s:
        return _spread_bursts(times_s, period_s) if np.mean(steps == 0) > 0.5 else times_s
    firsts = np.flatnonzero(np.concatenate([[True], steps != 0]))
    counts = np.diff(firsts, append=len(times_s))
    spread = times_s + (np.arange(len(times_s)) - np.repeat(firsts, counts)) * period_s
    # The recording began somewhere within its first tick.
    spread[: counts[0]] += max(0.0, np.median(ticks) - counts[0] * period_s)
    return np.asarray(spread - spread[0])


def _spread_bursts(times_s: Floats, period_s: float) -> Floats:
    """A burst that straddles a tick is still one burst, and only its last sample is on time."""
    lasts = np.flatnonzero(np.abs(np.diff(times_s, append=np.inf)) > 1.5 * period_s)
    sizes = np.diff(lasts, prepend=-1)
    last = np.repeat(lasts, sizes)
    spread_s: Floats = times_s[last] - (last - np.arange(len(times_s))) * period_s
    # The recording may have ended within its last burst.
    spread_s[-sizes[-1] :] -= max(0.0, np.median(sizes) - sizes[-1]) * period_s
    return spread_s - float(spread_s[0])


def measure_rate(
    stamps: Floats, *, prefer_whole: bool = False, numbers: Floats | None = None
) -> float | None:
    """Samples per unit of time between the gaps, or None if time does not advance.

    With `prefer_whole`, a rate that the stamps cannot tell from a usual one, or else from a whole
    number, is that. `numbers` are the samples' own, where a counter shows that some are missing.
    """
    stamps = np.asarray(stamps[:_MOST_STAMPS], float)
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
    """The typical step where steps are even, and otherwise the median slope over many of them."""
    lag = max(1, min(_SPAN, len(index) // 4))
    slope = float(np.median((stamps[lag:] - stamps[:-lag]) / (index[lag:] - index[:-lag])))
    steps = np.diff(stamps) / np.diff(index)
    step = np.median(steps)
    even = np.abs(steps - step) <= 0.3 * step
    return float(steps[even].mean()) if even.mean() > 0.9 and step > slope / 2 else slope


def _breaks(index: Floats, stamps: Floats, period: float) -> Bools:
    """The steps after which the stamps stay later, or earlier, than they all were before."""
    lateness = stamps - index * period
    later = _min_ahead(lateness)[1:] + _min_ahead(-lateness[::-1])[::-1][:-1]
    earlier = _min_ahead(-lateness)[1:] + _min_ahead(lateness[::-1])[::-1][:-1]
    sudden = np.abs(np.diff(stamps)) > _SPAN * 4 * period * np.diff(index)
    breaks: Bools = (np.maximum(later, earlier) > period / 2) | sudden
    if breaks.sum() <= 4:
        return breaks
    # 976 Hz rounded to milliseconds looks like 1000 Hz that loses samples like clockwork.
    scatter = np.ptp(stamps - np.polyval(np.polyfit(index, stamps, 1), index))
    return breaks & bool(scatter > 1.1 * np.median(np.diff(stamps)))


def _min_ahead(values: Floats, span: int = _SPAN // 2) -> Floats:
    """A running minimum over each value and those that follow it. The reach doubles each pass."""
    least = values.copy()
    reach = 1
    while reach < span:
        least[:-reach] = np.minimum(least[:-reach], least[reach:])
        reach *= 2
    return least
