"""Conditions: the stretches of a recording that its markers pick out.

Where a slow wave and a fast burst both follow a marker, they keep step without either driving the
other. Their product would be just as large if the trials were shuffled, so that each burst met
another trial's wave. That shuffled product is the burst times the mean wave over trials. Taking
the mean wave, the evoked response, out of every trial therefore leaves the coupling beyond it.
"""

import logging
import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import fft

from streampac.arrays import Floats
from streampac.errors import StreampacError, listing
from streampac.pipeline.hops import Hop
from streampac.pipeline.windows import Window
from streampac.settings import Plan
from streampac.settings.model import ConditionSettings
from streampac.stream import Marker

log = logging.getLogger(__name__)

FEWEST_TRIALS = 5
"""The mean of n trials holds 1/n of each trial's own slow power, so taking it out lowers a true MI
by the factor sqrt(1 - 1/n). With fewer trials than this that is over 10%, and it is left in."""
LONGEST_RESPONSE_S = 30.0
"""The evoked response is taken out for this long at most. The rest of a stage is left as it is."""

_NUMBERED = re.compile(r"(trial|block) \d+")
"""The markers that the readers put at the start of each trial or block."""
_POINTS_PER_CYCLE = 20
"""The mean is kept at this many points to a slow cycle. At the full rate it could fill memory."""
_HOLE_WEIGHT = 1e-3
"""Bridged samples count only where every trial has a hole, as under a blanked stimulus."""


class Condition:
    """A stretch for each of its markers: `span` around it, or else the marker's own duration."""

    def __init__(self, name: str, settings: ConditionSettings, markers: Sequence[Marker]) -> None:
        texts = [settings.marker] if isinstance(settings.marker, str) else settings.marker
        found = sorted(_find(name, texts, markers), key=lambda marker: marker.t)
        if span := settings.span:
            _check_span(name, span, found)
        else:
            found = _lasting(name, found)
        self.kinds = [_kind(marker.text) for marker in found]
        offsets_s = [span or (0.0, marker.duration_s) for marker in found]
        self.starts_s, self.stops_s = np.transpose(offsets_s) + [marker.t for marker in found]
        if len(found) < FEWEST_TRIALS and np.max(self.stops_s - self.starts_s) < LONGEST_RESPONSE_S:
            log.warning(
                "The condition %r has too few trials (%d) to tell coupling from a response to the "
                "marker, so such a response counts as coupling. It takes %d.",
                name,
                len(found),
                FEWEST_TRIALS,
            )

    def spans(self, start_s: float, stop_s: float) -> list[tuple[float, float]]:
        """The stretches that reach into this time."""
        inside = (self.starts_s < stop_s) & (self.stops_s > start_s)
        return list(zip(self.starts_s[inside].tolist(), self.stops_s[inside].tolist(), strict=True))


def _kind(text: str) -> str:
    """`trial` stands for `trial 1`, `trial 2` and so on, and `cue` for a comment `Comment/cue`."""
    return numbered[1] if (numbered := _NUMBERED.fullmatch(text)) else text.removeprefix("Comment/")


def _find(name: str, texts: Sequence[str], markers: Sequence[Marker]) -> list[Marker]:
    """Some of the texts may be missing, as a stage may be from one night, but not all."""
    found = [each for each in markers if each.text in texts or _kind(each.text) in texts]
    present = {text for each in found for text in (each.text, _kind(each.text))}
    if missing := [repr(text) for text in texts if text not in present]:
        known = listing(dict.fromkeys(repr(_kind(marker.text)) for marker in markers))
        if not found:
            remedy = "Name one of them" if known else "Give --events, or remove the condition"
            raise StreampacError(
                f"The condition {name!r} needs the marker {' or '.join(missing)}, which the "
                f"recording lacks. Its markers: {known or 'none'}. {remedy} under [conditions]."
            )
        log.warning(
            "The condition %r does without %s, which the recording lacks. Its markers: %s.",
            name,
            listing(missing),
            known,
        )
    return found


def _lasting(name: str, markers: Sequence[Marker]) -> list[Marker]:
    lasting = [marker for marker in markers if marker.duration_s > 0]
    if not lasting:
        raise StreampacError(
            f"The condition {name!r} has no span, and its markers have no duration. Give it one, "
            "such as span = [0, 1.5], or give --events a file with durations."
        )
    if n_instants := len(markers) - len(lasting):
        log.warning(
            "The condition %r has no span, so it leaves out the %d of its %d markers that have no "
            "duration.",
            name,
            n_instants,
            len(markers),
        )
    return lasting


def _check_span(name: str, span: tuple[float, float], markers: Sequence[Marker]) -> None:
    spanned_s = len(markers) * (span[1] - span[0])
    lasted_s = sum(marker.duration_s for marker in markers)
    if spanned_s < lasted_s / 2:
        log.warning(
            "The span of the condition %r takes %.0f s, but its markers last %.0f s. To count each "
            "for its whole duration, remove the span.",
            name,
            spanned_s,
            lasted_s,
        )


class EvokedResponse:
    """The mean over a condition's trials of the targets' slow bands, by time since the marker.

    Give `add` the windows in order, and then ask what it is `within` each. Every kind of marker has
    a mean of its own, but for those with too few trials, which share one. The fast bands are left
    alone: a burst that follows the marker is unrelated to what remains of the slow wave.
    """

    def __init__(self, condition: Condition, plan: Plan) -> None:
        self._plan = plan
        self.has_enough_trials = len(condition.kinds) >= FEWEST_TRIALS
        counts = Counter(condition.kinds)
        self._groups = [kind if counts[kind] >= FEWEST_TRIALS else None for kind in condition.kinds]
        starts_s = condition.starts_s
        stops_s = np.minimum(condition.stops_s, starts_s + LONGEST_RESPONSE_S)
        # Filters spread a response in time, so the mean reaches beyond the stretch, as far as the
        # neighbouring trials leave room. Each moment belongs to one trial at most.
        margin_s = min(plan.window_s, LONGEST_RESPONSE_S) / 2
        borders_s = np.minimum(starts_s[1:], (stops_s[:-1] + starts_s[1:]) / 2)
        self._origins_s = starts_s - margin_s
        self._from_s = np.maximum(self._origins_s, np.r_[-np.inf, borders_s])
        self._to_s = np.minimum(stops_s + margin_s, np.r_[borders_s, np.inf])
        self._n_lags = 1 + round(np.max(self._to_s - self._origins_s) * plan.fs_hz)
        self._means: dict[str | None, _TrialMean] = {}
        self._added_s = -np.inf
        self._gain = _slow_gain(plan)
        high_hz = max(target.slow.high_hz for target in plan.targets.values())
        self._step = max(1, int(plan.fs_hz / (_POINTS_PER_CYCLE * high_hz)))

    def reaches(self, window: Window) -> bool:
        return any(self._trials(window, -np.inf))

    def add(self, hop: Hop) -> None:
        """Add the part of the window that no earlier window held."""
        window, screened = hop.window, hop.screened
        rows = np.flatnonzero(screened.valid).tolist()
        if not (rows and self.reaches(window)):
            return
        slow, weights = np.zeros((2, *screened.derived.shape))
        slow[rows], weights[rows] = self._slow_part(screened.signal(rows)), 1
        for row, holes in screened.holes.items():
            weights[row, holes] *= _HOLE_WEIGHT
        for group, samples, lags in self._trials(window, self._added_s):
            if group not in self._means:
                self._means[group] = _TrialMean(len(slow), self._n_lags, self._step)
            self._means[group].add(lags, slow[:, samples], weights[:, samples])
        self._added_s = window.t + 1 / self._plan.fs_hz

    def within(self, hop: Hop) -> Floats | None:
        """The response in each of the hop's screened rows, or None if there is none to take out."""
        response = np.zeros(hop.screened.derived.shape)
        for group, samples, lags in self._trials(hop.window, -np.inf):
            if group in self._means:
                response[:, samples] = self._means[group].at(lags)
        # The steps from one trial to the next would otherwise reach the fast bands.
        return self._slow_part(response) if response.any() else None

    def _trials(self, window: Window, from_s: float) -> Iterator[tuple[str | None, slice, slice]]:
        """For each trial in the window: its group, its samples there, and their lags."""
        n, fs_hz = self._plan.window_samples, self._plan.fs_hz
        start_s = window.t - (n - 1) / fs_hz
        from_s = max(from_s, start_s)
        for trial in np.flatnonzero((self._to_s > from_s) & (self._from_s <= window.t)):
            edges_s = self._origins_s[trial], max(self._from_s[trial], from_s), self._to_s[trial]
            origin, first, stop = (round((each_s - start_s) * fs_hz) for each_s in edges_s)
            if first < (stop := min(stop, n, origin + self._n_lags)):
                yield self._groups[trial], slice(first, stop), slice(first - origin, stop - origin)

    def _slow_part(self, signal: Floats) -> Floats:
        """The cosine transform mirrors the window's ends, so that they add no edge."""
        return np.asarray(fft.idct(fft.dct(signal) * self._gain))


def _slow_gain(plan: Plan) -> Floats:
    """By bin of the cosine transform: 1 over every target's slow band, with room to each side."""
    bands, width_hz = [each.slow for each in plan.targets.values()], plan.settings.slow_bandwidth
    low_hz, high_hz = min(band.low_hz for band in bands), max(band.high_hz for band in bands)
    corners_hz = low_hz / 4, low_hz / 2, 1.25 * high_hz + width_hz / 2, 1.5 * high_hz + width_hz
    bins_hz = np.arange(plan.window_samples) / (2 * plan.window_s)
    return np.asarray(np.interp(bins_hz, corners_hz, (0, 1, 1, 0)))


class _TrialMean:
    """A weighted mean by row, kept at every `step`th lag. It is 0 where too few trials reach."""

    def __init__(self, n_rows: int, n_lags: int, step: int) -> None:
        self._step = step
        self._n_trials = np.zeros(n_lags // step + 2, dtype=np.int64)
        self._sums, self._weights = np.zeros((2, n_rows, len(self._n_trials)))

    def add(self, lags: slice, values: Floats, weights: Floats) -> None:
        kept = np.flatnonzero(np.arange(lags.start, lags.stop) % self._step == 0)
        places = (lags.start + kept) // self._step
        self._sums[:, places] += weights[:, kept] * values[:, kept]
        self._weights[:, places] += weights[:, kept]
        self._n_trials[places] += 1

    def at(self, lags: slice) -> Floats:
        nearest = np.rint(np.arange(lags.start, lags.stop) / self._step).astype(np.int64)
        sums, weights = self._sums[:, nearest], self._weights[:, nearest]
        is_known = (self._n_trials[nearest] >= FEWEST_TRIALS) & (weights > 0)
        return np.asarray(np.divide(sums, weights, out=np.zeros_like(sums), where=is_known))
