"""Whether a forecast becomes a trigger."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from streampac.messages import Trigger, Update
from streampac.pipeline.triggers.design import Design
from streampac.pipeline.triggers.forecaster import Forecast
from streampac.settings import Settings

FINDINGS_LAG_S = 0.3
"""A window's findings count from this long after its end. Live, they are there by then."""
_GRACE_S = 0.25


class Finding(NamedTuple):
    """What a window says about stimulating."""

    t: float
    allows: bool
    preferred_deg: float | None


class Findings:
    """The analysis' results, as of a time. One thread may add while another reads."""

    def __init__(self, settings: Settings) -> None:
        self._trigger = settings.trigger
        self._lifetime_s = FINDINGS_LAG_S + settings.hop + _GRACE_S
        self._newest_first: tuple[Finding, ...] = ()

    def add(self, update: Update, is_rewarded: bool) -> None:
        target = update.targets[self._trigger.target or ""]
        evidence = target.evidence
        preferred_deg = evidence.phase_deg if evidence and evidence.verdict == "coupled" else None
        allows = {
            "always": True,
            "coupled": target.verdict == "coupled",
            "evidence": preferred_deg is not None,
            "reward": is_rewarded,
        }[self._trigger.when] and target.verdict != "invalid"
        kept = (each for each in self._newest_first if 0 <= update.t - each.t <= self._lifetime_s)
        self._newest_first = (Finding(update.t, allows, preferred_deg), *kept)

    def at(self, time_s: float) -> Finding | None:
        """None if the finding that should be in force has not come."""
        for finding in self._newest_first:
            if (age_s := time_s - finding.t) >= FINDINGS_LAG_S:
                return finding if age_s <= self._lifetime_s else None
        return None

    def clear(self) -> None:
        self._newest_first = ()


class Aim:
    """The phase that the next trigger is for. One that was drawn stays until it has been used."""

    def __init__(self, settings: Settings) -> None:
        self._phase = settings.trigger.phase
        self._rng = np.random.default_rng(settings.seed)
        self._drawn_deg: float | None = None
        self.draw()

    def draw(self) -> None:
        if self._phase == "random":
            self._drawn_deg = round(float(self._rng.uniform(-180, 180)), 1)
        elif not isinstance(self._phase, str):
            deg = float(self._rng.choice(np.atleast_1d(self._phase)))
            self._drawn_deg = math.remainder(deg, 360)

    def deg(self, finding: Finding | None) -> float | None:
        """None while the analysis rules a trigger out."""
        if finding is None or not finding.allows:
            return None
        return finding.preferred_deg if self._drawn_deg is None else self._drawn_deg


class Pacing:
    """Keeps triggers `min_interval` apart. Time that a clock jumps over does not count."""

    def __init__(self, min_interval_s: float) -> None:
        self._min_interval_s = min_interval_s
        self._now_s = self._wait_s = 0.0

    def advance(self, time_s: float, tick_s: float) -> None:
        step_s, self._now_s = time_s - self._now_s, time_s
        if math.isfinite(step_s):
            self._wait_s -= min(max(step_s, 0.0), 2 * tick_s)

    def allows(self, t: float) -> bool:
        return t - self._now_s >= self._wait_s

    def note(self, trigger: Trigger) -> None:
        self._wait_s = trigger.t - self._now_s + self._min_interval_s


def crossing(forecast: Forecast, aim_deg: float, design: Design) -> tuple[float, float] | None:
    """How long after the tick the phase comes, and how strong the forecast is there."""
    near_s, far_s = design.horizons_s
    usual = math.tau * design.band.centre_hz * (far_s - near_s)
    start = cmath.phase(forecast.near)
    advance = usual + math.remainder(cmath.phase(forecast.far) - start - usual, math.tau)
    remaining = (math.radians(aim_deg) - start) % math.tau
    if remaining >= advance:
        return None
    share = remaining / advance
    strength = (1 - share) * abs(forecast.near) + share * abs(forecast.far)
    return near_s + share * (far_s - near_s), strength
