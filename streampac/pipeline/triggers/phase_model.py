"""The linear model that forecasts the slow wave, and how far its forecasts can be trusted.

`Design` fixes the band whose phase counts as true. `Model` learns to forecast that phase,
`ExpectedError` how well it does so, and `ArtefactWatch` when the newest samples are unfit.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streampac.arrays import Bools, Complexes, Floats
from streampac.settings import Band

_TICKS_PER_CYCLE = 24
_HISTORY_CYCLES = 4.0
_SHORTEST_HISTORY = 24
_NARROWEST_BAND = 0.25
"""As a share of its centre. A narrower band's phase would take too long to become known."""
_FILTER_TAIL = 0.01
_MAINS_HZ = (50.0, 60.0, 100.0, 120.0)
_OVERLAP_CYCLES = 0.025
"""Successive forecasts differ a little, so without an overlap a phase could slip between two."""

_MEMORY_CYCLES = 150.0
_FIRST_FIT_CYCLES = 15.0
_LEVEL_CYCLES = 30.0
_LOUDEST = 4.0
_RIDGE = 1e-9

_FIRST_ERROR_CYCLES = 20.0
_CAUTION = 1.1
"""Triggers favour the first forecast to pass the gate, whose error is this much above average."""

_PHASES_RAD = np.arange(24) * math.tau / 24
_CONCENTRATION = 8.0
"""A forecast counts for the phases within about 20 degrees of its own."""
_MEMORY_BY_PHASE_CYCLES = 1000.0
_STEEPNESS = 6

_JUMP = 10.0
_DEFLECTION = 6.0
"""In multiples of the usual size."""
_USUAL_CYCLES = 60.0
_RECENT_CYCLES = 4.0
_FEWEST = 16


@dataclass(frozen=True)
class Design:
    """The forecaster works in ticks. Each is the mean of `factor` samples, timed by the last."""

    band: Band
    factor: int
    tick_s: float
    history: int
    """How many ticks a forecast is made from."""
    reach: int
    """How many ticks to either side the true phase depends on."""

    @property
    def cycle(self) -> float:
        """In ticks."""
        return 1 / (self.band.centre_hz * self.tick_s)

    @property
    def decided_s(self) -> float:
        """The length of the stretch ahead for which each tick decides."""
        return self.tick_s + _OVERLAP_CYCLES / self.band.centre_hz

    def analytic(self, after_s: float) -> Complexes:
        """Weights on `2 * reach + 1` ticks, for the analytic signal just after the middle one."""
        centring_s = (1 - 1 / self.factor) * self.tick_s / 2
        response = _response(self.band, self.tick_s, after_s + centring_s)
        weights = response[np.arange(self.reach, -self.reach - 1, -1)]
        return detrended(weights.real) + 1j * detrended(weights.imag)


def make_design(band: Band, fs_hz: float, pulses_hz: float | None = None) -> Design:
    """`pulses_hz` is the rate of a stimulator that runs throughout."""
    half_hz = max(band.high_hz - band.low_hz, _NARROWEST_BAND * band.centre_hz) / 2
    band = Band(band.centre_hz - half_hz, band.centre_hz + half_hz)
    factor = _factor(band, fs_hz, (*_MAINS_HZ, pulses_hz) if pulses_hz else _MAINS_HZ)
    tick_s, cycle_s = factor / fs_hz, 1 / band.centre_hz
    envelope = np.abs(_response(band, tick_s, 0.0))
    reach = np.flatnonzero(envelope[: envelope.size // 2] > _FILTER_TAIL * envelope[0])[-1]
    history = max(_SHORTEST_HISTORY, round(_HISTORY_CYCLES * cycle_s / tick_s))
    return Design(band, factor, tick_s, history, int(reach))


class Model:
    """Least squares from the history to the analytic signal ahead, blind to offset and drift.

    It learns how the history goes with every tick of a stretch around it. The analytic signal at
    any time in that stretch is a weighted sum of those, so how far the model looks ahead can be
    changed without learning again, as far as `furthest_s`.
    """

    def __init__(self, design: Design, ahead_s: float, furthest_s: float) -> None:
        self._design = design
        n = design.history
        self.before = max(n - 1, design.reach)
        self.after = int((furthest_s + design.decided_s) // design.tick_s) + design.reach
        """A stretch has this many ticks before and after the newest of its history."""
        self._line = np.polynomial.polynomial.polyfit(np.arange(-n, 0), np.eye(n), 1)[0]
        self._moments = np.zeros((n, n + self.before + 1 + self.after))
        """Of the history with itself, and with the stretch."""
        self._n_learnt = 0
        self._level = 0.0
        self.weights = np.zeros((n, 5))
        """From a history to the real and imaginary part at each end of the stretch that a tick
        decides for, and to the next tick."""
        self.weights[-1, 4] = 1
        self.look_ahead(ahead_s)

    @property
    def is_fitted(self) -> bool:
        """Until then it forecasts nothing, and expects each tick to equal the last."""
        return self._n_learnt >= _FIRST_FIT_CYCLES * self._design.cycle

    def look_ahead(self, ahead_s: float) -> None:
        """From now on, forecast the stretch that begins so long after the newest tick."""
        design, before = self._design, self.before
        self._wanted = np.zeros((before + 1 + self.after, 5))
        """The five values that are forecast, as weights on a stretch."""
        for column, horizon_s in ((0, ahead_s), (2, ahead_s + design.decided_s)):
            ticks, rest_s = divmod(horizon_s, design.tick_s)
            first, weights = before + int(ticks) - design.reach, design.analytic(rest_s)
            self._wanted[first : first + weights.size, column] = weights.real
            self._wanted[first : first + weights.size, column + 1] = weights.imag
        self._wanted[before + 1 - design.history : before + 1, 4] = -self._line
        self._wanted[before + 1, 4] = 1
        self._fit()

    def learn(self, ticks: Floats, chosen: Bools) -> Complexes:
        """Refit with the chosen ones of all stretches. Gives what each should have forecast."""
        n = self._design.history
        stretches = sliding_window_view(ticks - ticks[-1], len(self._wanted))[chosen]
        truths = stretches @ self._wanted
        histories = detrended(stretches[:, self.before + 1 - n : self.before + 1])
        sizes = np.sqrt((histories**2).sum(axis=1) + (truths**2).sum(axis=1))
        scaled = np.hstack((histories, stretches)) / self._scales(sizes)[:, None]
        self._moments *= math.exp(-len(scaled) / (_MEMORY_CYCLES * self._design.cycle))
        self._moments += scaled[:, :n].T @ scaled
        self._n_learnt += len(scaled)
        self._fit()
        return np.asarray(truths[:, 0] + 1j * truths[:, 1])

    def _fit(self) -> None:
        if self.is_fitted:
            n = self._design.history
            gram = self._moments[:, :n] + (_RIDGE * self._moments.trace() + 1e-300) * np.eye(n)
            weights = np.linalg.solve(gram, self._moments[:, n:] @ self._wanted)
            self.weights = detrended(weights.T).T.copy()
            self.weights[:, 4] += self._line

    def bridge(self, ticks: Floats, missing: Bools) -> float:
        """Fill in what is missing, all of it after the first history, as the model expects it.

        Gives the largest error of prediction that remains.
        """
        n = self._design.history
        errors = np.zeros((ticks.size - n, ticks.size))
        for row, weights in enumerate(errors):
            weights[row : row + n], weights[row + n] = -self.weights[:, 4], 1
        level = ticks[0]
        known = errors[:, ~missing] @ (ticks[~missing] - level)
        free = errors[:, missing]
        ticks[missing] = level - np.linalg.solve(free.T @ free, free.T @ known)
        return float(np.abs(errors @ (ticks - level)).max())

    def _scales(self, sizes: Floats) -> Floats:
        """Bursts count for more, as they are what is fired on. A change of gain does not."""
        gain = min(1.0, sizes.size / (_LEVEL_CYCLES * self._design.cycle))
        level = self._level or float(sizes.max(initial=0.0))
        self._level = level + gain * float((np.minimum(sizes, _LOUDEST * level) - level).mean())
        return np.maximum(sizes / _LOUDEST, self._level + 1e-300)


def detrended(rows: Floats) -> Floats:
    """Less each row's straight line. Weights that went through this ignore offset and drift."""
    n = rows.shape[-1]
    ramp = np.arange(n) - (n - 1) / 2
    centred = rows - rows.mean(axis=-1, keepdims=True)
    return np.asarray(centred - (centred @ ramp / (ramp @ ramp))[..., None] * ramp)


def _factor(band: Band, fs_hz: float, lines_hz: tuple[float, ...]) -> int:
    """The nearest to the ideal one that folds none of the lines onto the band."""
    ideal = fs_hz / (_TICKS_PER_CYCLE * band.centre_hz)

    def folds(factor: int) -> bool:
        aliases_hz = (abs(math.remainder(hz, fs_hz / factor)) for hz in lines_hz)
        return any(band.low_hz / 2 < hz < 1.5 * band.high_hz for hz in aliases_hz)

    factors = range(max(1, int(0.8 * ideal)), math.ceil(1.2 * ideal) + 1)
    return min(factors, key=lambda factor: (folds(factor), abs(factor - ideal)))


def _response(band: Band, tick_s: float, after_s: float) -> Complexes:
    """A second-order Butterworth band, run both ways, and the Hilbert transform. By lag."""
    hz = np.fft.fftfreq(4096, tick_s)
    detuning = (hz**2 - band.low_hz * band.high_hz) / (band.high_hz - band.low_hz)
    gain = 2 * (hz > 0) * hz**4 / (hz**4 + detuning**4)
    return np.fft.ifft(gain * np.exp(2j * np.pi * hz * after_s))


class ExpectedError:
    """A forecast's error, from how earlier ones fared on signal that they had not seen.

    The error is inversely proportional to the forecast's strength. The constant
    is measured on those that are strong enough to fire on, because it is their error
    that is stated. It is raised at the phases where they did worse: a sharp wave foretells what
    follows its edge, but not the next edge. Errors are about the forecast, so a bias counts too.
    """

    def __init__(self, cycle: float, max_sd_deg: float) -> None:
        self._cycle = cycle
        self._gate = math.radians(max_sd_deg) ** 2
        self._error = self._weakness = 0.0
        self._n_checked = 0
        self._by_phase = np.zeros((2, _PHASES_RAD.size))
        """The sums of the errors that were found, and of those that the constant foretold."""
        self._excess = np.ones(_PHASES_RAD.size)

    def learn(self, forecasts: Complexes, truths: Complexes) -> None:
        power = np.abs(forecasts) ** 2
        errors = 2 - 2 * np.cos(np.angle(truths * forecasts.conj()))
        if self._error:
            self._learn_by_phase(forecasts, errors, self._error / self._weakness / power)
        needed = self._error / self._weakness / self._gate if self._weakness else power.mean()
        weights = needed * power**2 / (power**2 + needed**2)
        fading = math.exp(-power.size / (_MEMORY_CYCLES * self._cycle))
        self._error = fading * self._error + float(weights @ errors)
        self._weakness = fading * self._weakness + float(weights @ (1 / power))
        self._n_checked += power.size

    def sd_deg(self, strength: float, phase_deg: float | None = None) -> float:
        """The circular deviation, by default over all phases. Infinite until it is known."""
        if self._n_checked < _FIRST_ERROR_CYCLES * self._cycle or not strength:
            return math.inf
        error = self._error / self._weakness * (_CAUTION / strength) ** 2
        if phase_deg is not None:
            error *= self._excess[round(phase_deg / 360 * _PHASES_RAD.size) % _PHASES_RAD.size]
        return math.degrees(math.sqrt(-2 * math.log(1 - error / 2))) if error < 2 else math.inf

    def _learn_by_phase(self, forecasts: Complexes, errors: Floats, foretold: Floats) -> None:
        """Weak forecasts are left out sharply: they are many, and equally bad at every phase."""
        passing = 1 / (1 + np.minimum(foretold * _CAUTION**2 / self._gate, 1e6) ** _STEEPNESS)
        near = np.exp(_CONCENTRATION * np.cos(np.angle(forecasts)[:, None] - _PHASES_RAD))
        weights = passing[:, None] * near / near.mean(axis=1, keepdims=True)
        self._by_phase *= math.exp(-errors.size / (_MEMORY_BY_PHASE_CYCLES * self._cycle))
        self._by_phase += np.array([errors, foretold]) @ weights
        found, expected = self._by_phase + self._cycle * self._gate  # As if a cycle had agreed.
        self._excess = np.maximum(1, found / expected)


class _RunningRms:
    """A running root mean square, which an outlier hardly moves and a lasting change soon does."""

    def __init__(self, memory: float) -> None:
        self._memory = memory
        self._count = 0
        self.size = 0.0

    def clear(self) -> None:
        self._count, self.size = 0, 0.0

    def is_exceeded(self, size: float, ratio: float) -> bool:
        return self._count >= _FEWEST and size > ratio * self.size

    def add(self, size: float) -> None:
        self._count += 1
        capped = min(size, _DEFLECTION * self.size) if self._count > _FEWEST and self.size else size
        gain = 1 / min(self._count, self._memory)
        self.size = math.sqrt((1 - gain) * self.size**2 + gain * capped**2)


class ArtefactWatch:
    """Finds a large artefact in the newest tick. The window's check would find it a hop too late.

    Pulses and muscle jump away from what the model predicted. Blinks leave the recent course.
    """

    def __init__(self, design: Design, scale: float) -> None:
        self._scale = scale
        self._jumps = _RunningRms(_USUAL_CYCLES * design.cycle)
        self._deflections = _RunningRms(_USUAL_CYCLES * design.cycle)
        self._recent_jumps = _RunningRms(_RECENT_CYCLES * design.cycle)
        n, newest = design.history, max(1, round(design.cycle / 6))
        self._departure: Floats = np.full(n, -1 / (n - newest))
        self._departure[-newest:] = 1 / newest

    @property
    def noise(self) -> float:
        """How unpredictable the signal is just now."""
        return self._recent_jumps.size

    @property
    def sizes(self) -> tuple[float, float, float]:
        """What is usual. Setting it back undoes what later ticks did."""
        return self._jumps.size, self._recent_jumps.size, self._deflections.size

    @sizes.setter
    def sizes(self, sizes: tuple[float, float, float]) -> None:
        self._jumps.size, self._recent_jumps.size, self._deflections.size = sizes

    def forget_jumps(self) -> None:
        """The model has just been fitted, so its earlier errors say nothing."""
        self._jumps.clear()
        self._recent_jumps.clear()

    def is_jump(self, error: float) -> bool:
        return self._jumps.is_exceeded(error, _JUMP * self._scale)

    def finds(self, history: Floats, error: float) -> bool:
        """Whether the newest tick is an artefact. Either way it counts towards what is usual."""
        deflection = abs(float(history @ self._departure))
        found = self._deflections.is_exceeded(deflection, _DEFLECTION * self._scale)
        found |= self.is_jump(error)
        self._jumps.add(error)
        self._recent_jumps.add(error)
        self._deflections.add(deflection)
        return found
