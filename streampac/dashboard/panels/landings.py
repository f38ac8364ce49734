"""Where the monitor's triggers landed, how many there are, and the rig's delay."""

from typing import Any

from streampac.dashboard.view import PageView
from streampac.messages import Landing, Status
from streampac.pipeline.triggers.outcomes import summarize
from streampac.plots import rose
from streampac.plots.frame import NO_VALUE, Frame, Text, remembered, signed

figure = rose.figure


def draw(view: PageView) -> Frame:
    settings = view.monitor.trigger_settings
    if settings is None:
        return {"#rose-panel": Text(tone="off")}
    triggers = view.monitor.triggers
    rate = triggers.per_minute(view.now)
    per_minute = NO_VALUE if rate is None else f"{rate:.0f}/min"
    channel = triggers.channel or settings.get("channel") or view.meta.channels[0]
    return {
        **_accuracy(triggers.landings),
        **_counts(view.monitor.liveness.current_status),
        "#rose-panel": Text(),
        "#rose-of": Text(f"{channel}, {settings['target']}"),
        "#aim": Text(_aim(settings.get("phase"), triggers.sent[-1].phase_deg if rate else None)),
        "#rate": Text("Paused", "warning") if view.monitor.paused else Text(per_minute),
    }


def _aim(setting: Any, latest_deg: float | None) -> str:
    if isinstance(setting, int | float):
        return f"{signed(setting)}°"
    if setting == "preferred":
        return "preferred" if latest_deg is None else f"{signed(latest_deg)}°"
    return "random" if setting == "random" else "a list"


@remembered
def _accuracy(landings: tuple[Landing, ...]) -> Frame:
    _, bias_deg, spread_deg = summarize(landings, 0, 0)
    return {
        **rose.draw(landings),
        "#landed": Text(str(len(landings))),
        "#bias": Text(NO_VALUE if bias_deg is None else f"{signed(bias_deg)}°"),
        "#spread": Text(f"{spread_deg:.0f}°" if len(landings) > 1 else NO_VALUE),
    }


def _counts(status: Status | None) -> Frame:
    counts = status.triggers if status else None
    if counts is None:
        return {"#sent": Text(NO_VALUE), "#dropped": Text(NO_VALUE), "#delay": Text(NO_VALUE)}
    delay = NO_VALUE
    if counts.delay_ms is not None:
        delay = f"{signed(counts.delay_ms)} ± {counts.jitter_ms or 0:.1f} ms"
    return {
        "#sent": Text(str(counts.sent)),
        "#dropped": Text(str(counts.dropped), "warning" if counts.dropped else ""),
        "#delay": Text(delay),
    }
