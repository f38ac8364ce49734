"""The `[trigger]` table fitted to a source: which rows carry the slow wave, and what is refused."""

import logging
from dataclasses import dataclass

from streampac.errors import StreampacError, unknown
from streampac.pipeline.montage.derivations import AVERAGE, Montage
from streampac.pipeline.triggers.design import Design, make_design
from streampac.pipeline.triggers.forecaster import LONGEST_BLANK_CYCLES
from streampac.settings import Band, Plan, Settings

log = logging.getLogger(__name__)

_LONGEST_FORECAST_CYCLES = 2.0


@dataclass(frozen=True)
class Wiring:
    """How the triggers attach to one source."""

    channel: str
    rows: tuple[int, ...]
    """The source's row of the slow wave, and then those whose mean is subtracted from it."""
    fs_hz: float
    design: Design


def make_wiring(plan: Plan, montage: Montage, channel: str | None = None) -> Wiring:
    """`channel` is that of an earlier connection, which stays wherever it comes in this one."""
    trigger = plan.settings.trigger
    channel = channel or trigger.channel or next(iter(montage.channels))
    if channel not in montage.channels:
        raise unknown("trigger channel", channel, montage.channels)
    target = plan.targets[trigger.target or ""]
    _check(plan.settings, target.slow)
    source = target.phase_channel
    wave = montage.phase_channels[source] if source else montage.channels[channel]
    minus = montage.averaged if wave.minus == AVERAGE else (wave.minus,)
    rows = tuple(montage.source_rows[row] for row in (wave.row, *minus) if row is not None)
    ahead_s = trigger.delay + trigger.lead
    design = make_design(target.slow, plan.fs_hz, ahead_s, plan.settings.stimulation_rate)
    return Wiring(channel, rows, plan.fs_hz, design)


def _check(settings: Settings, slow: Band) -> None:
    trigger, span_s = settings.trigger, settings.blank.span
    longest_s = _LONGEST_FORECAST_CYCLES / slow.centre_hz
    if trigger.delay + trigger.lead > longest_s:
        raise StreampacError(
            f"A trigger delay of {trigger.delay:g} s and a lead of {trigger.lead:g} s are too long "
            f"to forecast {slow} Hz. Keep their sum within {longest_s:.3g} s; both are in seconds."
        )
    longest_s = LONGEST_BLANK_CYCLES / slow.centre_hz
    if span_s and span_s[1] - span_s[0] > longest_s:
        raise StreampacError(
            f"A [blank] span of {span_s[1] - span_s[0]:g} s hides too much of {slow} Hz to tell "
            f"where a trigger landed. Keep it within {longest_s:.3g} s."
        )
    if trigger.when == "reward" and not settings.feedback.target:
        raise StreampacError(
            'Triggers with when = "reward" need feedback. Give --feedback TARGET, or another when.'
        )
    if settings.rules == 1 and (trigger.phase == "preferred" or trigger.when == "evidence"):
        raise StreampacError(
            'rules = 1 gathers no evidence, which phase = "preferred" and when = "evidence" '
            "need. Change those under [trigger], or set rules = 2."
        )
    if settings.window == "all":
        log.warning("Triggers start after the first window, so --window all gives none.")
