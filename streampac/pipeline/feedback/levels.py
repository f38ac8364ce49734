"""The levels that feedback watches beside MI: fast power, chance MI, muscle and inhibit bands.

Each can move a target's MI without any change in coupling, or rule a reward out. Muscle is broad,
so it can be told from the target's own rhythm by the power beside the fast band.

Uncoupled activity in the fast band does two things to MI. Its bursts raise the floor and the
scatter, which passes for more coupling. Its power dilutes the sidebands, which passes for less.
While the levels are as they were at rest, neither is corrected and z is (MI - mean) / spread.
"""

import logging
import math
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import NamedTuple, TypeAlias

import numpy as np

from streampac.arrays import Complexes, Floats
from streampac.coupling.sidebands import flattening
from streampac.coupling.spectra import bin_range
from streampac.pipeline.robust_stats import median
from streampac.pipeline.windows import blocks, spread
from streampac.settings import Band, Plan, TargetSettings
from streampac.settings.model import MUSCLE, InhibitSettings
from streampac.stored.baselines import Rest

log = logging.getLogger(__name__)

Levels: TypeAlias = dict[str, float]
"""A power's name gives its frequencies, so that a saved one is never compared with another's."""

FAST = "fast"
"""The power per Hz in the target's fast band."""
NOISE = "noise"
"""In proportion to the MI that chance alone gives."""

_NEIGHBOURS_HZ = 2.0
"""Each side of the slow band. Less makes `NOISE` erratic; more misses bursts at the slow rate."""
_TINY = 1e-200

_LOWEST_HZ = 20.0
"""Below this the brain's rhythms outweigh muscle."""
_HIGHEST_SHARE = 0.48
"""Of the sampling rate."""
_WIDEST_HZ = 100.0
_NARROWEST_HZ = 4.0
_ENOUGH_HZ = 12.0
"""With less bandwidth, muscle's level scatters so much that only strong tension stands out."""
_SKIRT = 0.15
"""Rhythms outgrow the bands drawn round them, by about this share of the width."""
_LEAKS = {1.0: 0.01, 0.5: 0.15, 0.2: 0.25}
"""By the share of the sidebands' reach that is kept clear: how much of a rise in the fast band
shows beside it. A sideband has up to a quarter of its carrier's power."""

_USUAL_SDS, _RAISED_SDS = 1.0, 2.5
"""A correction fades in as a level rises from the one to the other. An earlier start adds scatter
at rest, and a later one lets a participant earn rewards by the level alone."""
_FLOOR_SDS = 2.5
"""The mean of an MI that is all chance, in its own deviations."""
_MUSCLE_SDS = 3.0
_LEAST_MUSCLE_RISE = 1.4
"""Less takes the brain's own broad changes for muscle; more lets a faint tremor earn them."""


def top_hz(plan: Plan) -> float:
    """How far up the spectrum a `LevelMeter` reads. It is 0 without feedback."""
    feedback = plan.settings.feedback
    if not feedback.target:
        return 0.0
    target = plan.targets[feedback.target]
    sides = muscle_bands(target, plan.fs_hz)[0] if feedback.muscle else ()
    bands = (*sides, *(each.band for each in feedback.inhibit.values()))
    return 2 + max([target.fast.high_hz + target.slow.high_hz, *(band.high_hz for band in bands)])


class LevelMeter:
    """Measures the levels of the feedback's target in each channel's spectrum."""

    def __init__(self, plan: Plan) -> None:
        feedback = plan.settings.feedback
        target = plan.targets[feedback.target or ""]
        slow, fast = target.slow, target.fast
        self._window_s = plan.window_s
        self._sides, self.leak = muscle_bands(target, plan.fs_hz) if feedback.muscle else ((), 0.0)
        self._muscle = "muscle " + ",".join(map(str, self._sides)) if self._sides else None
        """The name of muscle's power per Hz, where it is measured."""
        if feedback.muscle and not self._sides:
            log.warning(
                "At %g Hz the target %s leaves no frequencies at which to watch for muscle. "
                "Narrow it, record at a higher rate, or set muscle = false under [feedback].",
                plan.fs_hz,
                target,
            )
        self._bands = [each.band for each in feedback.inhibit.values()]
        self._fast = fast
        lowest_hz = max(fast.low_hz - slow.high_hz, min(fast.low_hz, 1.5 * slow.high_hz))
        carriers = Band(lowest_hz, fast.high_hz + slow.high_hz)
        self._carriers = self._bins(carriers)
        self._gains = np.sqrt(flattening(np.arange(self._carriers.start, self._carriers.stop)))
        margin_hz = min(_NEIGHBOURS_HZ, slow.low_hz / 2)
        self._slow = self._bins(Band(slow.low_hz - margin_hz, slow.high_hz + margin_hz))
        n_unaliased = max(len(self._gains), self._slow.stop) + self._slow.stop
        self._n_envelope = 1 << n_unaliased.bit_length()
        sources = [each.phase_channel for each in plan.targets.values() if each.phase_channel]
        self._phase_row = None
        if target.phase_channel:
            distinct = list(dict.fromkeys(sources))
            self._phase_row = distinct.index(target.phase_channel) - len(distinct)

    def __call__(self, bins: Complexes, pool: Executor | None) -> list[Levels]:
        """For each row of `Hop.bins`. They mean nothing where the target is invalid."""

        def measure(rows: slice) -> list[Levels]:
            phase = bins[rows] if self._phase_row is None else bins[[self._phase_row]]
            columns = self._powers(bins[rows]) | {NOISE: self._noise(bins[rows], phase)}
            table = np.fmax(list(columns.values()), _TINY).T.tolist()
            return [dict(zip(columns, values, strict=True)) for values in table]

        return [levels for block in spread(measure, blocks(*bins.shape), pool) for levels in block]

    def has_muscle(self, rest: Rest, levels: Levels) -> bool:
        """Whether muscle is clearly raised, beyond what a rise of the fast band itself explains."""
        if not (self._muscle and {self._muscle, FAST} <= rest.levels.keys() & levels.keys()):
            return False
        usual = rest.levels[self._muscle]
        leaked = self.leak * max(0.0, levels[FAST] - rest.levels[FAST].median)
        rise = (levels[self._muscle] - leaked) / usual.median
        return rise > _LEAST_MUSCLE_RISE and math.log(rise) > _MUSCLE_SDS * usual.log_sd

    def _powers(self, bins: Complexes) -> dict[str, Floats]:
        density = (bins.real**2 + bins.imag**2) * (self._window_s / 2)
        powers = {FAST: density[:, self._bins(self._fast)].mean(axis=1)}
        for band in self._bands:
            powers[str(band)] = density[:, self._bins(band)].sum(axis=1) / self._window_s
        if self._muscle:
            logs = [np.log(self._broad(density[:, self._bins(side)])) for side in self._sides]
            powers[self._muscle] = np.exp(sum(logs) / len(logs))
        return powers

    def _broad(self, density: Floats) -> Floats:
        """The median over cells of 1 Hz, which a line or one rhythm hardly moves."""
        width = round(self._window_s)
        cells = density[:, : density.shape[1] // width * width].reshape(len(density), -1, width)
        return median(cells @ np.full(width, 1 / width)) + _TINY

    def _noise(self, bins: Complexes, phase: Complexes) -> Floats:
        """How much the fast band's envelope swings at the slow rate without following the rhythm.

        Half the weight goes to the rhythm's own bins, which are what MI sees but are few.
        """
        carrier = np.fft.ifft(bins[:, self._carriers] * self._gains, self._n_envelope)
        spectrum = np.fft.rfft(carrier.real**2 + carrier.imag**2)
        envelope = spectrum[:, self._slow] / (spectrum[:, :1].real + _TINY)
        rhythm = phase[:, self._slow]
        rhythm = rhythm / (np.sqrt(np.vecdot(rhythm, rhythm).real[:, None]) + _TINY)
        left = envelope - rhythm * np.vecdot(rhythm, envelope)[:, None]
        weights = np.abs(rhythm) ** 2 + 1 / rhythm.shape[1]
        return np.asarray(np.sqrt(np.vecdot(weights, np.abs(left) ** 2)))

    def _bins(self, band: Band) -> slice:
        return slice(*bin_range(*band, self._window_s))


def muscle_bands(target: TargetSettings, fs_hz: float) -> tuple[tuple[Band, ...], float]:
    """Up to one band each side of the fast band, and how much of that one leaks into them.

    They lie clear of the sidebands, unless the rate leaves too little room.
    """
    slow, fast = target.slow, target.fast
    reach_hz = slow.high_hz + max(2.0, _SKIRT * (fast.high_hz - fast.low_hz))
    for share, leak in _LEAKS.items():  # noqa: B007
        below = fast.low_hz - share * reach_hz
        above = max(_LOWEST_HZ, fast.high_hz + share * reach_hz)
        edges = [
            (max(_LOWEST_HZ, slow.high_hz + 2, below - _WIDEST_HZ), below),
            (above, min(above + _WIDEST_HZ, _HIGHEST_SHARE * fs_hz)),
        ]
        whole = (Band(math.ceil(low), math.floor(high)) for low, high in edges)
        sides = tuple(side for side in whole if side.high_hz - side.low_hz >= _NARROWEST_HZ)
        if sum(side.high_hz - side.low_hz for side in sides) >= _ENOUGH_HZ:
            break
    return sides, leak


class Scale(NamedTuple):
    """The MI at which z is 0 just now, and the MI to a unit of z."""

    zero: float
    unit: float


def scale_for(rest: Rest, levels: Levels, upwards: bool, least_unit: float = 0.0) -> Scale:
    """Only what would favour the direction of training is corrected."""
    noise = _rise(levels, rest, NOISE)
    if upwards:
        floor = min(rest.mean, _FLOOR_SDS * rest.sd)
        zero = math.sqrt(rest.mean**2 + floor**2 * (noise**2 - 1)) if noise > 1 else rest.mean
    else:
        zero = rest.mean / _rise(levels, rest, FAST)
    return Scale(zero, max(rest.sd * noise, least_unit))


def inhibitions(
    rest: Rest, levels: Levels, bands: Mapping[str, InhibitSettings], tense: bool
) -> tuple[str, ...]:
    above = [name for name, inhibit in bands.items() if _is_above(inhibit, rest, levels)]
    return (MUSCLE, *above) if tense else tuple(above)


def _is_above(inhibit: InhibitSettings, rest: Rest, levels: Levels) -> bool:
    name = str(inhibit.band)
    if inhibit.max_power is not None:
        return levels.get(name, 0.0) > inhibit.max_power
    usual = rest.levels.get(name)
    return usual is not None and levels.get(name, 0.0) > inhibit.max_ratio * usual.median


def _rise(levels: Levels, rest: Rest, name: str) -> float:
    """The level over that at rest; 1 while it is within its usual range."""
    if name not in levels or name not in rest.levels:
        return 1.0
    usual = rest.levels[name]
    ratio = levels[name] / usual.median
    sds = math.log(ratio) / max(usual.log_sd, 1e-3)
    return float(ratio ** min(1.0, max(0.0, (sds - _USUAL_SDS) / (_RAISED_SDS - _USUAL_SDS))))
