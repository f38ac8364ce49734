"""Every channel by target. web/overview.js lays the tiles out; here they are only listed."""

from streampac.dashboard.state import Board, Monitor
from streampac.dashboard.view import PageView
from streampac.messages import Update
from streampac.plots.electrodes import places
from streampac.plots.frame import Frame, Text

_Cell = tuple[str, str]
"""A verdict, and the MI or why there is none."""
_NO_CELL = ("absent", "")


def draw(board: Board, view: PageView | None) -> Frame:
    monitors = [board.monitors[name] for name in sorted(board.monitors)]
    conditions = [board.fault or monitor.liveness.condition() for monitor in monitors]
    return {
        "overview-layout": [_layout(monitor) for monitor in monitors],
        "overview-states": [Text(condition.label, condition.tone) for condition in conditions],
        "overview-cells": [cell for monitor in monitors for cell in _cells(monitor)],
        "overview-selected": view and (view.monitor.name, view.channel.name, view.target_name),
        "#targets": [
            Text(name, "selected" if view and name == view.target_name else "")
            for name in (view.meta.targets if view else ())
        ],
    }


def _layout(monitor: Monitor) -> dict[str, object]:
    channels = tuple(monitor.channels)
    return {
        "name": monitor.name,
        "channels": channels,
        "targets": _targets(monitor),
        "has_head": bool(places(channels)),
    }


def _targets(monitor: Monitor) -> list[str]:
    return list(monitor.meta.targets) if monitor.meta else []


def _cells(monitor: Monitor) -> list[_Cell]:
    current, targets = monitor.current(), _targets(monitor)
    return [_cell(current.get(name), target) for name in monitor.channels for target in targets]


def _cell(update: Update | None, target_name: str) -> _Cell:
    if update is None or (target := update.targets.get(target_name)) is None:
        return _NO_CELL
    if target.mi is None:
        return target.verdict, "" if update.quality == "ok" else update.quality
    return target.verdict, f"{target.mi:.2f}"
