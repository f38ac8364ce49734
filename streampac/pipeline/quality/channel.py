"""Channels after the montage: finding their artefacts, judging them, and bridging their holes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streampac.arrays import Bools, Causes, Floats, Ints
from streampac.messages import Quality
from streampac.pipeline.quality.artefacts import ArtefactDetector
from streampac.pipeline.quality.bridging import bridge
from streampac.pipeline.quality.extents import narrow_down, to_samples
from streampac.pipeline.quality.holes import ARTEFACT, FLAT, judge, mark, runs
from streampac.pipeline.quality.lines import fit_lines, without_stimulation
from streampac.pipeline.quality.pulses import find_pulses
from streampac.settings import Plan

_PULSE_MARGIN_S = 0.003
"""And half the pulse's length, for the tail that is too small to tell from signal."""
_ARTEFACT_MARGIN_S = 0.03
_MAINS_HARMONICS = 4
_LOWEST_BRIDGE_RATE_HZ = 1000.0
_SAMPLES_PER_FAST_CYCLE = 5


class Outcome(NamedTuple):
    """For one channel."""

    quality: Quality
    causes: Causes | None
    """All that is left out."""
    signal: Floats | None
    """The samples to analyse, if they are not those that were given."""


_CLEAN = Outcome("ok", None, None)


class ChannelScreen:
    """Holds what all channels and windows of one plan share."""

    def __init__(self, plan: Plan) -> None:
        self._is_live = plan.is_live
        self._settings, self._fs_hz = plan.settings, float(plan.fs_hz)
        targets = plan.targets.values()
        bands_hz = min(t.slow.low_hz for t in targets), max(t.fast.high_hz for t in targets)
        self.detector = ArtefactDetector(plan.fs_hz, plan.settings.artefact_scale, bands_hz)
        fastest_hz = max([*plan.fast_hz, bands_hz[1]])
        bridge_rate_hz = max(_LOWEST_BRIDGE_RATE_HZ, _SAMPLES_PER_FAST_CYCLE * fastest_hz)
        self._bridge_factor = max(1, int(plan.fs_hz / bridge_rate_hz))

    def __call__(
        self, rows: Floats, faults: Sequence[Causes | None], position: int
    ) -> list[Outcome]:
        """`faults` are each row's causes that are known already. They are added to."""
        known = [_with_flat(*each) for each in zip(rows, faults, strict=True)]
        signals = rows
        if rate_hz := self._settings.stimulation_rate:
            filled = [_or_zeros(causes, rows.shape[1]) for causes in known]
            both = zip(rows, filled, strict=True)
            signals = np.array([without_stimulation(*each, self._fs_hz, rate_hz) for each in both])
            known = [causes if causes.any() else None for causes in filled]
        suspect = self.detector.finds_any(signals)
        suspect[self._pulses(signals)[:, 0]] = True
        outcomes = []
        for row, (causes, is_suspect) in enumerate(zip(known, suspect.tolist(), strict=True)):
            outcome = _CLEAN
            if is_suspect or causes is not None:
                causes = _or_zeros(causes, rows.shape[1])
                outcome = self._examine(signals[row], causes, position)
            if outcome.causes is None and signals is not rows:
                outcome = outcome._replace(signal=signals[row])
            outcomes.append(outcome)
        return outcomes

    def _examine(self, signal: Floats, causes: Causes, position: int) -> Outcome:
        if (quality := self._judge(causes)) != "ok":
            return Outcome(quality, causes, None)
        # Strong mains would hide where artefacts end. It goes back in, as it is not ours to remove.
        hum: Floats | float = 0.0
        if mains_hz := self.detector.strong_mains_hz(signal):
            hum = fit_lines(signal, causes == 0, self._fs_hz, mains_hz, _MAINS_HARMONICS)
        quality, mended = self._mend(signal - hum, causes, position)
        if not causes.any():
            return _CLEAN
        return Outcome(quality, causes, mended + hum if quality == "ok" else None)

    def _mend(self, signal: Floats, causes: Causes, position: int) -> tuple[Quality, Floats]:
        """Pulses; then artefacts' own extents; then, whole, the segments that still stand out."""
        fs_hz, mended = self._fs_hz, signal
        for _, start, stop in self._pulses(np.where(causes, np.nan, signal)[None]).tolist():
            tail = (stop - start) // 2
            mark(causes, start, stop + tail, ARTEFACT, math.ceil(_PULSE_MARGIN_S * fs_hz))
        for attempt in ("narrow", "whole", "done"):
            if (quality := self._judge(causes)) != "ok":
                break
            if causes.any():
                mended = bridge(signal, causes > 0, fs_hz, self._bridge_factor, position)
            if attempt == "done" or not (found := self.detector(mended)):
                break
            for start, stop in runs(self._artefacts(mended, *found, narrow=attempt == "narrow")):
                mark(causes, start, stop, ARTEFACT, math.ceil(_ARTEFACT_MARGIN_S * fs_hz))
        return quality, mended

    def _pulses(self, rows: Floats) -> Ints:
        return find_pulses(rows, self._fs_hz, self._settings.artefact_scale)

    def _artefacts(self, samples: Floats, slow: Bools, fast: Bools, *, narrow: bool) -> Bools:
        segment = self.detector.segment_samples
        if narrow:
            return narrow_down(samples, self._fs_hz, slow, fast, segment)
        slow[[0, -1]] = slow[[1, -2]]  # The outermost segments show only in their neighbours' bend.
        return to_samples(slow | fast, segment, samples.size)

    def _judge(self, causes: Causes) -> Quality:
        return judge(causes, self._fs_hz, self._settings.min_usable, is_current=self._is_live)


def _with_flat(samples: Floats, causes: Causes | None) -> Causes | None:
    """Bridged electrodes are sound alone, and flat as a pair."""
    usable = samples if causes is None else samples[causes == 0]
    if usable.size and usable[0] == usable[-1] and (usable == usable[0]).all():
        causes = _or_zeros(causes, samples.size)
        causes[causes == 0] = FLAT
    return causes


def _or_zeros(causes: Causes | None, n_samples: int) -> Causes:
    return np.zeros(n_samples, dtype=np.uint8) if causes is None else causes
