"""One channel after the montage: finding its artefacts, judging it, and bridging its holes."""

import math

import numpy as np

from streampac.arrays import Bools, Causes, Floats, Ints
from streampac.messages import Quality
from streampac.pipeline.quality.artefacts import ArtefactDetector
from streampac.pipeline.quality.bridging import bridge
from streampac.pipeline.quality.extents import narrow_down, to_samples
from streampac.pipeline.quality.faults import find_faults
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


class ChannelScreen:
    """Holds what all channels and windows of one plan share."""

    def __init__(self, plan: Plan) -> None:
        self._settings, self._fs_hz = plan.settings, float(plan.fs_hz)
        targets = plan.targets.values()
        bands_hz = min(t.slow.low_hz for t in targets), max(t.fast.high_hz for t in targets)
        self.detector = ArtefactDetector(plan.fs_hz, plan.settings.artefact_scale, bands_hz)
        fastest_hz = max([*plan.fast_hz, bands_hz[1]])
        bridge_rate_hz = max(_LOWEST_BRIDGE_RATE_HZ, _SAMPLES_PER_FAST_CYCLE * fastest_hz)
        self._bridge_factor = max(1, int(plan.fs_hz / bridge_rate_hz))

    def warm_up(self) -> None:
        samples = np.random.default_rng(0).standard_normal(math.ceil(2 * self._fs_hz))
        samples[:3] = samples[0]
        find_faults(samples, self._fs_hz)
        find_pulses(samples, self._fs_hz, 1.0)
        self.detector(bridge(samples, samples > 2, self._fs_hz, 1, 0))

    def __call__(
        self, samples: Floats, causes: Causes | None, position: int
    ) -> tuple[Quality, Causes | None, Floats | None]:
        """The quality, all that is left out, and the samples to analyse if they are not these.

        `causes` are the faults that are known already. They are added to.
        """
        signal, fs_hz = samples, self._fs_hz
        causes = np.zeros(samples.size, dtype=np.uint8) if causes is None else causes
        usable = samples[causes == 0] if causes.any() else samples
        if usable.size and usable[0] == usable[-1] and (usable == usable[0]).all():
            causes[causes == 0] = FLAT  # Bridged electrodes are sound alone, and flat as a pair.
        if rate_hz := self._settings.stimulation_rate:
            signal = without_stimulation(signal, causes, fs_hz, rate_hz)
        if not (causes.any() or self._pulses(signal).size or self.detector(signal)):
            return "ok", None, None if signal is samples else signal
        if (quality := self._judge(causes)) != "ok":
            return quality, causes, None
        # Strong mains would hide where artefacts end. It goes back in, as it is not ours to remove.
        hum: Floats | float = 0.0
        if mains_hz := self.detector.strong_mains_hz(signal):
            hum = fit_lines(signal, causes == 0, fs_hz, mains_hz, _MAINS_HARMONICS)
        quality, mended = self._mend(signal - hum, causes, position)
        if not causes.any():
            return quality, None, None if signal is samples else signal
        return quality, causes, mended + hum if quality == "ok" else None

    def _mend(self, signal: Floats, causes: Causes, position: int) -> tuple[Quality, Floats]:
        """Pulses; then artefacts' own extents; then, whole, the segments that still stand out."""
        fs_hz, mended = self._fs_hz, signal
        for start, stop in self._pulses(np.where(causes, np.nan, signal)):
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

    def _pulses(self, signal: Floats) -> Ints:
        return find_pulses(signal, self._fs_hz, self._settings.artefact_scale)

    def _artefacts(self, samples: Floats, slow: Bools, fast: Bools, *, narrow: bool) -> Bools:
        segment = self.detector.segment_samples
        if narrow:
            return narrow_down(samples, self._fs_hz, slow, fast, segment)
        slow[[0, -1]] = slow[[1, -2]]  # The outermost segments show only in their neighbours' bend.
        return to_samples(slow | fast, segment, samples.size)

    def _judge(self, causes: Causes) -> Quality:
        is_current = self._settings.window != "all"
        return judge(causes, self._fs_hz, self._settings.min_usable, is_current=is_current)
