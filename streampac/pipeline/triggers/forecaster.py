"""The slow phase just ahead, and in hindsight the phase that it really had.

The channel is first averaged down to about 24 samples a cycle. Each of those is called a tick.
"""

import bisect
import cmath
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import dropwhile
from typing import NamedTuple

import numpy as np

from streampac.arrays import Floats
from streampac.kernels import kernel, kernel_part
from streampac.pipeline.triggers.phase_model import ArtefactWatch, Design, ExpectedError, Model
from streampac.stream import Chunk

_RECOVERY_S = 0.25
"""After a fault there is no forecast for this long, nor until it has left the history."""
_SETTLING_CYCLES = 0.25
"""This much signal must follow a blanked stretch before it is bridged."""
_TICKS_PER_REFIT = 32
LONGEST_BLANK_CYCLES = 2.0
_COMPARABLE_CYCLES = 0.25
"""Errors that were measured this much nearer or further ahead no longer apply."""

SOUND, BAD_VALUE, BAD_TIME = range(3)
"""A tick's state. `BAD_VALUE` is missing, flat or clipped; `BAD_TIME` follows lost samples."""

_SURELY_HELD_S = 0.1
_HELD_SURPRISE = 20.0
"""A value is held if quantisation makes its run less likely than e to the minus this."""
_REPEAT_MEMORY = 2000

# What the kernel carries between chunks: of each run of equal values, and the open tick.
_VALUE, _LENGTH, _REPEAT_SHARE, _N_RUNS = range(4)
_SUM, _COUNT, _STATE = range(3)


class Forecast(NamedTuple):
    """The analytic signal at both ends of the stretch that a tick decides for."""

    near: complex
    far: complex
    noise: float
    """The unit of both: how unpredictable the signal is just now."""


@dataclass
class _Run:
    """The ticks since the last that was missing, flat, clipped or out of time."""

    n_intact: int = 0
    n_sound: int = 0
    """Of those, the ones since the last artefact."""
    hole_age: int = 0
    """Ticks since the start of the oldest blanked stretch that is still to be bridged, or 0."""
    since_hole: int = 0
    expected: float | None = None
    """The next tick, by the model."""


class _Taken(NamedTuple):
    """A tick, and how things stood before it."""

    value: float
    time_s: float
    state: int
    is_blanked: bool
    run: _Run
    sizes: tuple[float, float, float]


class Forecaster:
    """It learns as it goes. A blanked stretch is bridged; nothing reaches across a fault.

    It looks `ahead_s` past the newest tick, which may later be changed up to `furthest_s`.
    """

    def __init__(
        self,
        design: Design,
        ahead_s: float = 0.0,
        furthest_s: float = 0.0,
        max_sd_deg: float = 30.0,
        artefact_scale: float = 1.0,
    ) -> None:
        self._design = design
        self._model = Model(design, ahead_s, furthest_s)
        self.ahead_s = self._errors_ahead_s = ahead_s
        self._max_sd_deg = max_sd_deg
        self._errors = ExpectedError(design.cycle, max_sd_deg)
        self._watch = ArtefactWatch(design, artefact_scale)
        self._recovery = max(design.history, math.ceil(_RECOVERY_S / design.tick_s))
        self._settling = max(2, round(_SETTLING_CYCLES * design.cycle))
        self._longest_hole = round(LONGEST_BLANK_CYCLES * design.cycle) + 2
        self._stretch = self._model.before + 1 + self._model.after
        self._kept = self._stretch + _TICKS_PER_REFIT + self._longest_hole + self._settling

        # By tick, with the newest just before `_end`.
        self._values, self._times_s = np.zeros((2, 4 * self._kept))
        self._forecasts = np.zeros(4 * self._kept, complex)
        self._missing = np.zeros(4 * self._kept, bool)
        self._end = 2 * self._kept

        self._blanks: list[tuple[float, float]] = []
        self._run = _Run()
        self._recent: deque[_Taken] = deque(maxlen=design.history)
        self._n_unlearnt = 0

    @property
    def is_at_fault(self) -> bool:
        """Whether the newest tick was a fault."""
        return not self._run.n_sound

    @property
    def is_ready(self) -> bool:
        """Whether it has learnt the rhythm, and its own error."""
        return math.isfinite(self.sd_deg(1e9))

    def look_ahead(self, ahead_s: float) -> None:
        """Forecast another distance ahead, from the next tick on."""
        if abs(ahead_s - self.ahead_s) > self._design.tick_s / 2:
            self._forecasts[:] = 0  # They would be checked against the truth at another time.
        if abs(ahead_s - self._errors_ahead_s) * self._design.band.centre_hz > _COMPARABLE_CYCLES:
            self._errors = ExpectedError(self._design.cycle, self._max_sd_deg)
            self._errors_ahead_s = ahead_s
        self.ahead_s = ahead_s
        self._model.look_ahead(ahead_s)

    def crossing(self, forecast: Forecast, aim_deg: float) -> tuple[float, float] | None:
        """How long after the tick this phase comes, and the forecast's strength there.

        None unless that is within the stretch that the tick decides for.
        """
        usual = math.tau * self._design.band.centre_hz * self._design.decided_s
        start = cmath.phase(forecast.near)
        advance = usual + math.remainder(cmath.phase(forecast.far) - start - usual, math.tau)
        remaining = (math.radians(aim_deg) - start) % math.tau
        if remaining >= advance:
            return None
        share = remaining / advance
        strength = (1 - share) * abs(forecast.near) + share * abs(forecast.far)
        return self.ahead_s + share * self._design.decided_s, strength

    def blank(self, from_s: float, to_s: float) -> None:
        """Ignore this stretch. If it has begun, the ticks since then are taken again."""
        to_s += self._design.tick_s
        bisect.insort(self._blanks, (from_s, to_s))
        again = list(dropwhile(lambda tick: not from_s <= tick.time_s < to_s, self._recent))
        if not again:
            return
        for _ in again:
            self._recent.pop()
        self._end -= len(again)
        self._n_unlearnt -= len(again)
        self._run, self._watch.sizes = again[0].run, again[0].sizes
        for tick in again:
            is_blanked = tick.is_blanked or from_s <= tick.time_s < to_s
            self._take(tick.value, tick.time_s, tick.state, is_blanked)

    def step(self, value: float, time_s: float, state: int) -> Forecast | None:
        """Take a tick. There is no forecast in or just after a fault or a blanked stretch."""
        return self._take(value, time_s, state, self._is_blanked(time_s))

    def sd_deg(self, strength: float, phase_deg: float | None = None) -> float:
        """The expected circular deviation of a forecast of this magnitude, at one phase or any."""
        return self._errors.sd_deg(strength, phase_deg)

    def knows(self, time_s: float) -> bool:
        """Whether all has come, and been bridged, that the true phase at this time depends on."""
        known_s = self._times_s[self._end - 1 - self._run.hole_age]
        return bool(known_s >= time_s + (self._design.reach + 1) * self._design.tick_s)

    def true_deg(self, time_s: float) -> float | None:
        """The phase at a time that has just become known. None if a fault is too near."""
        reach, first = self._design.reach, self._end - min(self._run.n_sound, self._kept)
        middle = first + int(np.searchsorted(self._times_s[first : self._end], time_s))
        if middle - first < min(reach, self._design.history) or middle + reach >= self._end:
            return None
        # The filter's far tail may reach back past a fault. It weighs little, and is cut off.
        ticks = self._values[max(first, middle - reach) : middle + reach + 1]
        weights = self._design.analytic(time_s - self._times_s[middle])[-ticks.size :]
        return math.degrees(cmath.phase((ticks - ticks.mean()) @ weights))

    def _is_blanked(self, time_s: float) -> bool:
        while self._blanks and self._blanks[0][1] <= time_s:
            del self._blanks[0]
        return bool(self._blanks) and self._blanks[0][0] <= time_s

    def _take(self, value: float, time_s: float, state: int, is_blanked: bool) -> Forecast | None:
        is_blanked &= state != BAD_TIME
        before = _Run(**vars(self._run))
        self._recent.append(_Taken(value, time_s, state, is_blanked, before, self._watch.sizes))
        self._append(value if state == SOUND and not is_blanked else None, time_s, is_blanked)
        if state != SOUND and not is_blanked:
            self._run = _Run()
        elif self._run.hole_age or is_blanked:
            self._await_bridge(is_blanked)
        if self._run.hole_age or self._run.n_intact < self._design.history:
            return None
        forecast = self._forecast()
        if self._n_unlearnt >= _TICKS_PER_REFIT:
            self._learn()
        return forecast

    def _append(self, value: float | None, time_s: float, is_missing: bool) -> None:
        if self._end == self._values.size:
            for array in (self._values, self._times_s, self._forecasts, self._missing):
                array[: 2 * self._kept] = array[2 * self._kept :]
            self._end = 2 * self._kept
        end = self._end
        self._values[end] = self._values[end - 1] if value is None else value
        self._times_s[end], self._forecasts[end], self._missing[end] = time_s, 0, is_missing
        self._end += 1
        self._n_unlearnt += 1
        self._run.n_intact += 1
        self._run.n_sound += 1

    def _await_bridge(self, is_blanked: bool) -> None:
        self._run.hole_age += 1
        self._run.since_hole = 0 if is_blanked else self._run.since_hole + 1
        self._run.expected = None
        if self._run.hole_age > self._longest_hole + self._settling:
            self._run = _Run()
        elif self._run.since_hole >= self._settling:
            self._bridge()
            self._run.hole_age = 0

    def _bridge(self) -> None:
        span = slice(self._end - self._run.hole_age - self._design.history, self._end)
        ticks, missing = self._values[span], self._missing[span].copy()
        missing[: self._design.history] = False
        if self._run.n_intact < ticks.size:  # The model has nothing to go on: draw a line.
            index = np.arange(ticks.size)
            ticks[missing] = np.interp(index[missing], index[~missing], ticks[~missing])
        elif self._watch.is_jump(self._model.bridge(ticks, missing)):
            self._run.n_sound = 0

    def _forecast(self) -> Forecast | None:
        history = self._values[self._end - self._design.history : self._end]
        *parts, expected = (history @ self._model.weights).tolist()
        if self._run.expected is not None:
            error = abs(float(history[-1]) - self._run.expected)
            if self._watch.finds(history, error):
                self._run.n_sound = 0
        self._run.expected = expected
        if self._run.n_sound < self._recovery or not (noise := self._watch.noise):
            return None
        forecast = Forecast(complex(*parts[:2]) / noise, complex(*parts[2:]) / noise, noise)
        self._forecasts[self._end - 1] = forecast.near
        return forecast

    def _learn(self) -> None:
        n = min(self._n_unlearnt, self._run.n_sound - self._stretch + 1, self._kept - self._stretch)
        self._n_unlearnt = 0
        if n < 1:
            return
        newest = slice(self._end - self._model.after - n, self._end - self._model.after)
        # A bridge has seen what followed it, which a forecast never has.
        chosen = ~(self._missing[newest] | self._missing[newest.start + 1 : newest.stop + 1])
        if not chosen.any():
            return
        ticks = self._values[self._end - self._stretch - n + 1 : self._end]
        was_fitted = self._model.is_fitted
        truths, forecasts = self._model.learn(ticks, chosen), self._forecasts[newest][chosen]
        if self._model.is_fitted and not was_fitted:
            self._watch.forget_jumps()
            self._run.expected = None
        if (made := forecasts != 0).any():
            self._errors.learn(forecasts[made], truths[made])


class Ticker:
    """Averages a channel down to ticks, and judges each sample from earlier ones alone.

    The channel is the first of `rows`, less the mean of those others that are finite.
    """

    def __init__(self, rows: Sequence[int], fs_hz: float, factor: int) -> None:
        self._rows = np.array(rows)
        self._period_s = 1 / fs_hz
        self._factor = factor
        self._runs = np.zeros((3 if len(rows) > 1 else 1, 4))
        self._tick = np.zeros(3)
        # Compile the kernel now, so that the first samples do not wait for it.
        self.push(Chunk(np.zeros((max(rows) + 1, 0)), np.zeros(0)))

    @property
    def missing(self) -> int:
        """Samples until the open tick ends."""
        return self._factor - int(self._tick[_COUNT])

    def push(self, chunk: Chunk) -> list[list[float]]:
        """The value, time and state of each tick that ends in this chunk."""
        n = chunk.times_s.size
        samples = np.ascontiguousarray(chunk.samples[self._rows], np.float64)
        times_s = np.array(chunk.times_s, np.float64)
        n_lost = np.zeros(n) if chunk.timing is None else chunk.timing["n_lost"].astype(np.float64)
        out = np.empty((n // self._factor + 1, 3))
        state = self._runs, self._tick
        n_ticks = _fill_ticks(samples, times_s, n_lost, self._period_s, self._factor, *state, out)
        ticks: list[list[float]] = out[:n_ticks].tolist()
        return ticks

    def interrupt(self) -> None:
        self._tick[:] = 0, 0, BAD_TIME


@kernel
def _fill_ticks(
    samples: Floats,
    times_s: Floats,
    n_lost: Floats,
    period_s: float,
    factor: int,
    runs: Floats,
    tick: Floats,
    out: Floats,
) -> int:
    n_ticks = 0
    for i in range(times_s.size):
        value = samples[0, i]
        held = _is_held(runs, 0, value, period_s)
        if len(samples) > 1:
            total, n_finite = 0.0, 0
            for row in range(1, len(samples)):
                if math.isfinite(samples[row, i]):
                    total += samples[row, i]
                    n_finite += 1
            reference = total / n_finite if n_finite else math.nan
            value -= reference
            held |= _is_held(runs, 1, reference, period_s) | _is_held(runs, 2, value, period_s)
        if n_lost[i]:
            tick[_STATE] = BAD_TIME
        elif (held or not abs(value) < 1e100) and tick[_STATE] == SOUND:
            tick[_STATE] = BAD_VALUE
        tick[_SUM] += value
        tick[_COUNT] += 1
        if tick[_COUNT] == factor:
            out[n_ticks, 0] = tick[_SUM] / factor
            out[n_ticks, 1] = times_s[i]
            out[n_ticks, 2] = tick[_STATE]
            tick[_SUM] = tick[_COUNT] = tick[_STATE] = 0.0
            n_ticks += 1
    return n_ticks


@kernel_part
def _is_held(runs: Floats, row: int, value: float, period_s: float) -> bool:
    """Whether the value has stood still for longer than this signal's values do by chance."""
    run = runs[row]
    if value != run[_VALUE]:
        run[_N_RUNS] = min(run[_N_RUNS] + 1, _REPEAT_MEMORY)
        run[_REPEAT_SHARE] += ((run[_LENGTH] > 1) - run[_REPEAT_SHARE]) / run[_N_RUNS]
        run[_VALUE], run[_LENGTH] = value, 1.0
        return False
    run[_LENGTH] += 1
    surprise = (run[_LENGTH] - 1) * -math.log(run[_REPEAT_SHARE] + 1 / _REPEAT_MEMORY)
    return bool(surprise > _HELD_SURPRISE or run[_LENGTH] * period_s > _SURELY_HELD_S)
