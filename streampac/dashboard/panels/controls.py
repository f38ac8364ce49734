"""Restart the baseline, pause or resume, and add a note; with a log of what took effect."""

from streampac.dashboard.state import Monitor
from streampac.plots.frame import Frame, Text

LOCKED: Frame = {
    "#controls": Text(tone="disabled"),
    "#obstacle": Text("Controls need the address with the token, as printed at the start."),
}


def draw(monitor: Monitor | None) -> Frame:
    obstacle = _obstacle(monitor)
    has_feedback = monitor and monitor.meta and monitor.meta.feedback_target
    without_feedback = "pause-only" if monitor and monitor.trigger_settings else "off"
    paused = monitor and monitor.paused
    return {
        "#controls": Text(tone="disabled" if obstacle else ""),
        "#obstacle": Text(obstacle),
        "#feedback-controls": Text(tone="" if has_feedback else without_feedback),
        "#pause": Text("Resume", "resume") if paused else Text("Pause", "pause"),
        "#log": [Text(line) for line in reversed(monitor.log)] if monitor else [],
    }


def _obstacle(monitor: Monitor | None) -> str:
    """Why a command would not arrive."""
    status = monitor.liveness.current_status if monitor else None
    if monitor is None or status is None or status.state == "offline":
        return "Controls need a running monitor."
    return "" if monitor.send else "Controls need --mqtt-control."
