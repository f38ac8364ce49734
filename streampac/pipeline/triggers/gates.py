"""What the analysis of the windows says about stimulating: `when`, and the preferred phase."""

import cmath
import math
from collections import deque
from typing import NamedTuple

import numpy as np

from streampac.arrays import Floats
from streampac.messages import Target, Update
from streampac.settings import Plan

PERMIT_LAG_S = 0.3
"""A window counts from this long after its end. Live, its results are there by then."""
_GRACE_S = 0.25

_EFFECT_SIZES = np.array([[0.1], [1.0], [10.0]])
"""The squared z of one window that the coupling may have: weak, middling or strong."""
_LARGEST_SQUARED_Z = 12.0
_MOST_ONSETS = 10_000

SLEEP_BANDS_HZ = ((2.0, 7.0), (17.0, 24.0))
_SLEEP_RATIO = 25.0
_SLEEP_EPOCH_S, _SLEEP_MEMORY_S = 2.0, 20.0

NO_WINDOW = "No current window has been analysed."
_REFUSALS = {
    "always": "",
    "coupled": 'The newest window is not coupled, which when = "coupled" asks for.',
    "evidence": "The evidence of coupling is not yet strong enough.",
    "reward": 'No reward is being shown, which when = "reward" asks for.',
    "asleep": "The signal does not look like N2 or N3 sleep.",
}


class Permit(NamedTuple):
    """What one window says about stimulating."""

    t: float
    refusal: str | None
    """Why no trigger may be sent, if so."""
    preferred_deg: float | None = None


class Gates:
    """Turns each window into a permit. One thread may add windows while another asks."""

    def __init__(self, plan: Plan) -> None:
        self._trigger = plan.settings.trigger
        self._lifetime_s = PERMIT_LAG_S + plan.settings.hop + _GRACE_S
        self._newest_first: tuple[Permit, ...] = ()
        self._test = SequentialTest(plan)
        self._sleep = SleepGate(plan.fs_hz) if self._trigger.when == "asleep" else None

    def add(self, update: Update, samples: Floats, is_rewarded: bool) -> None:
        """Take the update of the triggers' channel, and the samples of its window."""
        target = update.targets[self._trigger.target or ""]
        self._test.add(target, update.t)
        evidence = target.evidence
        is_evident = bool(evidence and evidence.verdict == "coupled" and self._test.has_passed)
        is_met = {
            "always": True,
            "coupled": target.verdict == "coupled",
            "evidence": is_evident,
            "reward": is_rewarded,
            "asleep": self._sleep is not None and self._sleep.is_asleep(samples, update.t),
        }[self._trigger.when]
        refusal = None if is_met else _REFUSALS[self._trigger.when]
        if self._trigger.phase == "preferred" and not is_evident:
            refusal = refusal or "The evidence does not show a preferred phase yet."
        if update.quality != "ok":
            refusal = f"The newest window cannot be used: its quality is {update.quality}."
        permit = Permit(update.t, refusal, evidence.phase_deg if evidence else None)
        kept = (each for each in self._newest_first if 0 <= update.t - each.t <= self._lifetime_s)
        self._newest_first = (permit, *kept)

    def at(self, time_s: float) -> Permit:
        """The permit that is in force. If it has not come, that is a refusal."""
        for permit in self._newest_first:
            if PERMIT_LAG_S <= time_s - permit.t <= self._lifetime_s:
                return permit
        return Permit(time_s, NO_WINDOW)

    def clear(self) -> None:
        self._newest_first = ()


class SequentialTest:
    """A test of coupling that may be asked after every window, for as long as the run lasts.

    A p-value that is looked at again and again falls below `alpha` sooner or later. A likelihood
    ratio does not: without coupling it ever reaches 1 / `alpha` with a chance of `alpha` at most
    (Ville's inequality). Each window that does not overlap the last gives a complex z from its p
    and phase. The ratio is that of a steady mean of z against none, averaged over the mean's size
    and over its onset, for which there is one candidate in each horizon.
    """

    def __init__(self, plan: Plan) -> None:
        horizon = plan.settings.horizon
        self._window_s = plan.window_s
        self._per_onset = max(1, round((60.0 if horizon == "all" else horizon) / plan.window_s))
        self._threshold = -math.log(plan.settings.alpha)
        self._sums = np.zeros(0, complex)
        """Of z, since each onset."""
        self._n_windows = 0
        self._last_s = -math.inf
        self.has_passed = False

    def add(self, target: Target, t: float) -> None:
        overlaps = abs(t - self._last_s) < 0.99 * self._window_s
        if overlaps or target.p is None or target.phase_deg is None:
            return
        if self._n_windows % self._per_onset == 0 and self._sums.size < _MOST_ONSETS:
            self._sums = np.append(self._sums, 0)
        squared_z = min(-math.log(max(target.p, 1e-300)), _LARGEST_SQUARED_Z)
        self._sums += cmath.rect(math.sqrt(squared_z), math.radians(target.phase_deg))
        self._n_windows, self._last_s = self._n_windows + 1, t

        onsets = np.arange(self._sums.size)
        variances = 1 + _EFFECT_SIZES * (self._n_windows - onsets * self._per_onset)
        priors = 1 / (_EFFECT_SIZES.size * (onsets + 1) * (onsets + 2))
        logs = _EFFECT_SIZES * np.abs(self._sums) ** 2 / variances + np.log(priors / variances)
        self.has_passed = bool(np.logaddexp.reduce(logs, axis=None) >= self._threshold)


class SleepGate:
    """Says whether a channel looks like N2 or N3 sleep. It is no sleep stager.

    Falling asleep raises delta and theta power and lowers beta power. Their ratio has no unit, and
    movement, which would pass for delta alone, raises both.
    """

    def __init__(self, fs_hz: float) -> None:
        self._fs_hz = fs_hz
        self._ratios: deque[tuple[float, float]] = deque()
        """The end of each recent epoch, and its ratio."""

    def is_asleep(self, samples: Floats, t: float) -> bool:
        """Take a window that ends at `t`, and judge the last 20 s."""
        while self._ratios and not 0 <= t - self._ratios[0][0] < _SLEEP_MEMORY_S:
            self._ratios.popleft()
        n = min(samples.size, round(_SLEEP_EPOCH_S * self._fs_hz))
        for stop in range(samples.size, n - 1, -(n // 2))[::-1]:
            end_s = t - (samples.size - stop) / self._fs_hz
            is_new = not self._ratios or end_s - self._ratios[-1][0] > 0.49 * n / self._fs_hz
            if is_new and t - end_s < _SLEEP_MEMORY_S:
                self._ratios.append((end_s, self._ratio(samples[stop - n : stop])))
        is_known = t - self._ratios[0][0] >= _SLEEP_MEMORY_S / 2
        return is_known and float(np.median([ratio for _, ratio in self._ratios])) > _SLEEP_RATIO

    def _ratio(self, epoch: Floats) -> float:
        """0 for an epoch with a missing value."""
        if not np.isfinite(epoch).all():
            return 0.0
        power = np.abs(np.fft.rfft((epoch - epoch.mean()) * np.hanning(epoch.size))) ** 2
        hz = np.fft.rfftfreq(epoch.size, 1 / self._fs_hz)
        slow, fast = (power[(hz >= low) & (hz <= high)].sum() for low, high in SLEEP_BANDS_HZ)
        return float(slow / fast) if fast else 0.0
