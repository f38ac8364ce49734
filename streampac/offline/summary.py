"""The evidence in a whole recording, and in each of its conditions."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from itertools import product
from typing import TypeAlias

import numpy as np

from streampac import limits
from streampac.errors import StreampacError
from streampac.messages import Evidence, EvidenceMap
from streampac.offline.conditions import Condition, EvokedResponse
from streampac.offline.driver import Cue, Progress, Schedule, blanked_markers, drive, find_stretches
from streampac.pipeline.evidence.cycles import Cycle, CycleAverager
from streampac.pipeline.evidence.estimate import Rejection
from streampac.pipeline.evidence.gatherer import Gatherer
from streampac.pipeline.hops import Hop
from streampac.pipeline.pipeline import Pipeline
from streampac.pipeline.windows import Window
from streampac.settings import Plan, Settings
from streampac.sources.files import Recording

log = logging.getLogger(__name__)

WHOLE = "all"
Key: TypeAlias = tuple[str, str, str]
"""Channel, target and condition."""

_MOST_IN_SHORTER = 0.1
"""The share of the samples that may lie in trials shorter than the window."""
_SUMMARY_SETTINGS = {
    "horizon": "all",
    "profile": "live",
    "measures": (),
    **{key: getattr(Settings(), key) for key in ("rules", "feedback", "trigger")},
}


@dataclass(frozen=True)
class Summary:
    """One recording's evidence. It is small enough for a batch's worker to send."""

    evidence: dict[Key, Evidence]
    q: dict[Key, float | None]
    """`p`, corrected for the false discovery rate over all of `evidence`."""
    rejections: dict[Key, Rejection]
    """Only where a test overruled the result, or found the band empty."""
    cycles: dict[Key, Cycle]
    """Empty unless they were asked for."""
    maps: dict[str, EvidenceMap | None]
    """By channel. None unless they were asked for, and for a channel without a usable window."""
    slow_hz: tuple[float, ...]
    fast_hz: tuple[float, ...]
    length_s: float


class Sweep:
    """A recording in windows that overlap by half and reach its last sample, whatever the hop.

    They never reach from one trial into the next, and shrink to the trials if those are shorter.
    `stimuli_s` are blanked like the markers.
    """

    def __init__(
        self,
        recording: Recording,
        plan: Plan,
        stimuli_s: Iterable[float] = (),
        *,
        with_maps: bool = False,
    ) -> None:
        stretches = find_stretches(recording)
        self.plan = plan = _summary_plan(plan, stretches)
        least = plan.settings.min_usable * plan.window_samples
        parts = [_part(recording, each) for each in stretches if len(each) >= least]
        cues = [*blanked_markers(recording, plan.settings), *map(Cue, stimuli_s)]
        self._schedule = Schedule(parts, cues, to_last_sample=True)
        self._info, self._with_maps = recording.info, with_maps
        self.length_s = recording.n_samples / plan.fs_hz
        self.pipeline = Pipeline(plan.settings, recording.info, plan=plan)
        self.channels = self.pipeline.channels

    def hops(self, progress: Progress, pool: Executor | None) -> Iterator[Hop]:
        """Make the pass, in which the pipeline gathers the evidence. Call it only once."""
        for hop, step in drive(self.pipeline, self._schedule, pool, maps=False):
            if self._with_maps:
                self.pipeline.analyzer.gather_map(hop, pool)
            yield hop
            progress.reach(step.share_done)

    def evoked_responses(
        self, conditions: Mapping[str, Condition], pool: Executor | None
    ) -> dict[str, EvokedResponse]:
        """They take an earlier pass, because the first trial already needs the mean of all."""
        responses = {name: EvokedResponse(each, self.plan) for name, each in conditions.items()}
        if means := [each for each in responses.values() if each.has_enough_trials]:
            pipeline = Pipeline(self.plan.settings, self._info, plan=self.plan)
            trials = replace(self._schedule, skips=lambda w: not any(m.reaches(w) for m in means))
            for hop, _ in drive(pipeline, trials, pool, maps=False):
                for mean in means:
                    mean.add(hop)
        return responses

    @property
    def gatherer(self) -> Gatherer:
        """The targets' evidence, from the hops so far."""
        gatherer = self.pipeline.analyzer.evidence
        assert gatherer, "Only rules = 1 gathers none."
        return gatherer

    def maps(self) -> dict[str, EvidenceMap | None]:
        """By channel, from the hops so far."""
        return {name: self.pipeline.evidence_map(row) for row, name in enumerate(self.channels)}


def _part(recording: Recording, samples: range) -> Recording:
    first = samples.start
    return Recording(
        recording.info, len(samples), lambda a, b: recording.read(first + a, first + b)
    )


def _summary_plan(plan: Plan, stretches: list[range]) -> Plan:
    """The plan with a window that most trials can fill, half a window's hop, and no feedback."""
    fs_hz, lengths = plan.fs_hz, np.sort([len(each) for each in stretches])
    slowest_hz = min([*plan.slow_hz, *(target.slow.low_hz for target in plan.targets.values())])
    least = math.ceil(fs_hz * max(limits.MIN_WINDOW_S, 2 / slowest_hz))
    if lengths[-1] < plan.settings.min_usable * least:
        raise StreampacError(
            f"Its longest trial or stretch without a gap lasts {lengths[-1] / fs_hz:.3g} s, and "
            f"coupling at {slowest_hz:g} Hz needs {least / fs_hz:.3g} s. Cut longer trials, or "
            "give the continuous recording and choose the spans under [conditions]."
        )
    usual = int(lengths[np.argmax(lengths.cumsum() > _MOST_IN_SHORTER * lengths.sum())])
    length = min(plan.window_samples, max(least, usual))
    windows = {"window": length / fs_hz, "hop": math.ceil(length / 2) / fs_hz}
    return replace(
        plan,
        settings=plan.settings.model_copy(update=_SUMMARY_SETTINGS | windows),
        window_samples=length,
        targets={name: t.model_copy(update={"measures": ()}) for name, t in plan.targets.items()},
        is_live=False,
    )


def summarize(
    sweep: Sweep,
    conditions: Mapping[str, Condition],
    progress: Progress,
    pool: Executor | None,
    on_window: Callable[[Window], object] | None = None,
) -> Summary:
    """Make the sweep. A report gives `on_window`, which gets every window, to have `cycles` too."""
    plan, channels = sweep.plan, sweep.channels
    responses = sweep.evoked_responses(conditions, pool)
    gatherers = {WHOLE: sweep.gatherer} | {n: Gatherer(plan, len(channels)) for n in conditions}
    averagers = {name: CycleAverager(plan, len(channels)) for name in gatherers if on_window}
    for hop in sweep.hops(progress, pool):
        if on_window:
            on_window(hop.window)
            averagers[WHOLE].add(hop)
        end_s = hop.window.t + 1 / plan.fs_hz
        for name, condition in conditions.items():
            spans, induced = condition.spans(end_s - plan.window_s, end_s), hop
            if spans and (evoked := responses[name].within(hop)) is not None:
                induced = sweep.pipeline.analyzer.refit(hop, hop.screened.minus(evoked), pool)
            gatherers[name].add(induced.findings, spans)
            if on_window:
                averagers[name].add(induced, spans)

    found = {name: gatherer.evidence() for name, gatherer in gatherers.items()}
    evidence, rejections, cycles = {}, {}, {}
    for (row, channel), target, name in product(enumerate(channels), plan.targets, gatherers):
        evidence[channel, target, name] = found[name][target][row]
        if rejection := gatherers[name].rejection(target, row):
            rejections[channel, target, name] = rejection
        if on_window:
            cycles[channel, target, name] = averagers[name].cycle(target, row)
    _warn_of_too_little_signal(evidence, rejections)
    q = _false_discovery_rates({key: each.p for key, each in evidence.items()})
    return Summary(
        evidence, q, rejections, cycles, sweep.maps(), plan.slow_hz, plan.fast_hz, sweep.length_s
    )


def _warn_of_too_little_signal(
    evidence: Mapping[Key, Evidence], rejections: Mapping[Key, Rejection]
) -> None:
    """An empty band has no result either, but brings a warning of its own."""
    with_signal = {key[2] for key, each in evidence.items() if each.seconds or key in rejections}
    for name in dict.fromkeys(key[2] for key in evidence if key[2] not in with_signal):
        log.warning(
            "%s has too little usable signal for a result. %s",
            "The recording" if name == WHOLE else f"The condition {name!r}",
            "--out shows each window's quality." if name == WHOLE else "Check its span.",
        )


def _false_discovery_rates(p: Mapping[Key, float | None]) -> dict[Key, float | None]:
    """By Benjamini and Hochberg's procedure. A row without a p is not a test."""
    tested = sorted((value, key) for key, value in p.items() if value is not None)
    q: dict[Key, float | None] = dict.fromkeys(p)
    least = 1.0
    for rank, (value, key) in reversed(list(enumerate(tested, 1))):
        q[key] = least = min(least, value * (len(tested) / rank))
    return q
