"""The status bar, and the banner that takes the place of the numbers when there are none."""

import math

from streampac.dashboard.liveness import LIVE, Condition, Liveness
from streampac.dashboard.state import Board, Monitor
from streampac.messages import HEALTHY_OUTPUTS, Status
from streampac.plots.frame import NO_VALUE, Frame, Text, seconds

_NO_MONITOR = Condition("Waiting", "warning", "No monitor is publishing to this broker yet.")
_LATE_S = 1.0


def draw(board: Board, monitor: Monitor | None) -> Frame:
    condition = board.fault or (monitor.liveness.condition() if monitor else _NO_MONITOR)
    status = monitor.liveness.current_status if monitor else None
    meta = monitor.meta if monitor else None
    return {
        "#page": Text(tone=condition.tone if meta else f"{condition.tone} empty"),
        "#state": Text(condition.label, condition.tone),
        "#stream": Text(monitor.name if monitor else "streampac"),
        "#source": Text(f"{meta.fs_hz:g} Hz · {meta.window_s:.3g} s window" if meta else ""),
        "#age": _age(monitor.liveness) if monitor else Text(NO_VALUE),
        "#latency": _latency(status if condition is LIVE else None),
        "#skipped": _skipped(status),
        "#broker": Text("lost", "alarm") if board.fault else _broker(status),
        "#warnings": [Text(text) for text in _warnings(board, monitor, status)],
        "#banner-label": Text("" if condition is LIVE else condition.label),
        "#banner-reason": Text(condition.reason),
    }


def _age(liveness: Liveness) -> Text:
    status = liveness.current_status
    trusted = status and liveness.condition().label != "Stale"
    age_s = status.data_age_s if status and trusted else liveness.value_age_s
    if age_s is None or age_s == math.inf:
        return Text(NO_VALUE)
    return Text(seconds(age_s), "alarm") if age_s > _LATE_S else Text(f"{1e3 * age_s:z.0f} ms")


def _latency(status: Status | None) -> Text:
    if status is None or status.latency_ms is None:
        return Text(NO_VALUE)
    return Text(
        f"{status.latency_ms:z.0f} ms", "alarm" if status.latency_ms > 1e3 * _LATE_S else ""
    )


def _skipped(status: Status | None) -> Text:
    if status is None:
        return Text(NO_VALUE)
    return Text(str(status.skipped), "warning" if status.skipped else "")


def _broker(status: Status | None) -> Text:
    if status is None:
        return Text(NO_VALUE)
    state = status.outputs.get("mqtt", "off")
    return Text(state, "" if state in ("connected", "off") else "alarm")


def _warnings(board: Board, shown: Monitor | None, status: Status | None) -> list[str]:
    """What is amiss although the numbers on show may be good."""
    if board.fault:
        return []
    others = [(m.name, m.liveness.condition()) for m in board.monitors.values() if m is not shown]
    warnings = [f"{name}: {c.label.lower()}" for name, c in others if c is not LIVE]
    if status is None:
        return warnings
    if status.state == "running" and (status.detail or status.overloaded):
        warnings.append(status.detail or "Overloaded")
    return warnings + [
        f"{output}: {state}"
        for output, state in status.outputs.items()
        if output != "mqtt" and state not in HEALTHY_OUTPUTS
    ]
