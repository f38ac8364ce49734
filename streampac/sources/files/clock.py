"""When each sample of a file was taken: from a stated rate, from timestamps, or both."""

import logging
import math
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from streampac.arrays import Floats
from streampac.errors import StreampacError
from streampac.sources.channels import words
from streampac.sources.counters import sample_steps
from streampac.sources.files.rate import least_ahead, measure_rate
from streampac.stream import Marker

log = logging.getLogger(__name__)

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


@dataclass(frozen=True)
class Clock:
    """A rate, and the times of the samples from `start` up to `stop`; the first is at 0."""

    fs_hz: float
    times_s: Callable[[int, int], Floats]
    stretch: float = 1.0
    """By how much an overriding rate has stretched the file's own times."""
    past_cuts: Callable[[Marker], Marker] = lambda marker: marker
    """Moves a marker past the gaps that were put in where the file was cut."""

    def placed(self, marker: Marker) -> Marker:
        """A marker whose times are the file's own, on this clock."""
        t, duration_s = (float(self.stretch * each) for each in (marker.t, marker.duration_s))
        return self.past_cuts(Marker(t, marker.text, duration_s))

    def time_s(self, sample: int) -> float:
        return float(self.times_s(sample, sample + 1)[0])


def steady_clock(stated_hz: float | None, override_hz: float | None) -> Clock:
    """For a file without timestamps."""
    fs_hz = _known_rate(override_hz or stated_hz)
    return Clock(
        fs_hz, lambda start, stop: np.arange(start, stop) / fs_hz, (stated_hz or fs_hz) / fs_hz
    )


def counter_clock(counts: Floats, stated_hz: float | None, override_hz: float | None) -> Clock:
    """For samples that are numbered, perhaps modulo something. Skipped numbers are a gap."""
    fs_hz = _known_rate(override_hz or stated_hz)
    steps = sample_steps(_filled(counts))
    if steps is None:
        return steady_clock(stated_hz, override_hz)
    times_s = np.append(0, np.cumsum(steps)) / fs_hz
    return Clock(fs_hz, lambda start, stop: times_s[start:stop])


def stamped_clock(
    stamps: Floats,
    label: str,
    stated_hz: float | None,
    override_hz: float | None,
    counts: Floats | None = None,
) -> Clock:
    """For timestamps, whose label may name their unit. Jitter and gaps are passed on.

    A device's counter, in `counts`, knows better than the times of arrival which samples were lost.
    """
    if np.count_nonzero(np.isfinite(stamps)) < 2:
        return steady_clock(stated_hz, override_hz)
    stamps = _filled(stamps)
    numbers = None if counts is None else _device_numbers(counts)
    per_unit = measure_rate(stamps, numbers=numbers)
    if per_unit is None:
        return steady_clock(stated_hz, override_hz)
    unit_s = _named_unit_s(label) or _unix_unit_s(stamps[0])
    if unit_s is None and stamps[0] in (0, 1) and is_counter(stamps):
        return counter_clock(stamps, stated_hz, override_hz)
    unit_s = unit_s or _likely_unit_s(per_unit, override_hz or stated_hz, label)
    times_s = (stamps - stamps[0]) * unit_s
    measured_hz = measure_rate(times_s, prefer_whole=True, numbers=numbers) or per_unit / unit_s
    fs_hz = override_hz or stated_hz or measured_hz
    overridden = override_hz and not math.isclose(override_hz, measured_hz, rel_tol=_SAME_RATE)
    stretch = measured_hz / fs_hz if overridden else 1.0
    if numbers is None:
        times_s = _refined(times_s, 1 / measured_hz) * stretch
    else:
        agrees = math.isclose(fs_hz, measured_hz * (1 / stretch), rel_tol=_SAME_RATE)
        times_s = _counted(times_s * stretch, numbers, 1 / (fs_hz if agrees else measured_hz))
    return Clock(fs_hz, lambda start, stop: times_s[start:stop], stretch)


def is_counter(values: Floats) -> bool:
    """Whether the values are whole and nearly always go up by one."""
    values = values[np.isfinite(values)]
    whole = len(values) > 2 and bool(np.all(values == np.rint(values)))
    return whole and bool(np.mean(np.diff(values) == 1) > 0.9)


def _known_rate(fs_hz: float | None) -> float:
    if fs_hz is None:
        raise StreampacError("It does not give its sampling rate. Add --fs HZ.")
    if not 0 < fs_hz < math.inf:
        raise StreampacError(f"Its sampling rate is given as {fs_hz:g} Hz. Add --fs HZ.")
    return fs_hz


def _filled(stamps: Floats) -> Floats:
    """A missing stamp follows on from the one before it, or leads up to the first."""
    known = np.flatnonzero(np.isfinite(stamps))
    if len(known) == len(stamps):
        return stamps
    step = np.median(np.diff(stamps[known]) / np.diff(known))
    index = np.arange(len(stamps))
    anchor = known[np.maximum(np.searchsorted(known, index, side="right") - 1, 0)]
    filled: Floats = stamps[anchor] + (index - anchor) * step
    return filled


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
    """Times by the counter, plus the lasting delays that it misses by going full circle."""
    lateness_s = times_s - numbers * period_s
    span = max(2, round(_CATCH_UP_S / period_s))
    stretches = np.array_split(lateness_s, max(3, 2 * len(lateness_s) // span))
    jitter_s = np.median([np.ptp(stretch) for stretch in stretches if len(stretch)])
    delays_s = least_ahead(lateness_s, span)[1:] - lateness_s[:-1]
    delays_s[delays_s < max(1.5 * jitter_s, 0.75 * period_s)] = 0
    counted_s: Floats = numbers * period_s + np.append(0, np.cumsum(delays_s))
    return counted_s


def _named_unit_s(label: str) -> float | None:
    name = f"{words(label)} {words(label.lower())}"
    named = (unit for pattern, unit in _UNITS_S.items() if re.search(rf"\b({pattern})\b", name))
    return min(named, default=None)


def _unix_unit_s(stamp: float) -> float | None:
    earliest_s, latest_s = _UNIX_TIMES_S
    return next((unit for unit in (1e-3, 1e-6, 1e-9) if earliest_s < stamp * unit < latest_s), None)


def _likely_unit_s(per_unit: float, known_hz: float | None, label: str) -> float:
    """Units lie a factor of 1000 apart, so a known rate tells which is meant."""
    if known_hz:
        return float(1000.0 ** round(math.log(per_unit / _known_rate(known_hz), 1000)))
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


def _refined(times_s: Floats, period_s: float) -> Floats:
    """Spread out the samples that share a tick of a clock too coarse to tell them apart."""
    steps = np.diff(times_s)
    ticks = steps[steps > 0]
    if len(ticks) == len(steps):
        return times_s
    if np.quantile(ticks, 0.05) <= period_s:
        return _bursts_spread(times_s, period_s) if np.mean(steps == 0) > 0.5 else times_s
    firsts = np.flatnonzero(np.concatenate([[True], steps != 0]))
    counts = np.diff(firsts, append=len(times_s))
    spread = times_s + (np.arange(len(times_s)) - np.repeat(firsts, counts)) * period_s
    # The recording began somewhere within its first tick.
    spread[: counts[0]] += max(0.0, np.median(ticks) - counts[0] * period_s)
    refined: Floats = spread - spread[0]
    return refined


def _bursts_spread(times_s: Floats, period_s: float) -> Floats:
    """A burst that straddles a tick is still one burst, and only its last sample is on time."""
    lasts = np.flatnonzero(np.abs(np.diff(times_s, append=np.inf)) > 1.5 * period_s)
    sizes = np.diff(lasts, prepend=-1)
    last = np.repeat(lasts, sizes)
    spread_s: Floats = times_s[last] - (last - np.arange(len(times_s))) * period_s
    # The recording may have ended within its last burst.
    spread_s[-sizes[-1] :] -= max(0.0, np.median(sizes) - sizes[-1]) * period_s
    return spread_s - float(spread_s[0])
