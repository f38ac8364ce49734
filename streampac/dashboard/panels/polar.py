"""Preferred phase on a dial, with the slow wave's peak at the top and MI as the radius."""

from typing import Any

import numpy as np
from bokeh.models import Plot

from streampac.dashboard.history import VERDICTS
from streampac.dashboard.panels.timeline import top_mi
from streampac.dashboard.view import PageView
from streampac.plots import colours
from streampac.plots.figures import FONT, FONT_SIZE, add_hover, blank_figure, columns, source
from streampac.plots.frame import PHASE_CONVENTION, Frame

_TRAIL_S = 20.0
_REACH = 1.42
_COLOURS = np.array([colours.VERDICTS[verdict] for verdict in VERDICTS], dtype=object)
_COMPASS = {
    "0° peak": (0, 1.13),
    "90°\nfall": (1.22, 0),
    "±180° trough": (0, -1.15),
    "\u221290°\nrise": (-1.22, 0),
}


def figure() -> Plot:
    plot = blank_figure("polar", "", "", min_border=0, min_border_top=0, min_border_right=0)
    plot.background_fill_color = colours.PANEL
    plot.axis.visible = plot.grid.visible = False
    for axis_range in (plot.x_range, plot.y_range):
        axis_range.update(start=-_REACH, end=_REACH)
    plot.circle([0, 0], [0, 0], [1, 0.5], fill_color=colours.BACKGROUND, line_color=colours.RULE)
    plot.segment([-1, 0], [0, -1], [1, 0], [0, 1], color=colours.RULE)
    text: dict[str, Any] = {
        "text_color": colours.MUTED,
        "text_font": {"value": FONT},
        "text_font_size": FONT_SIZE,
        "text_align": "center",
        "text_baseline": "middle",
    }
    x, y = zip(*_COMPASS.values(), strict=True)
    plot.text(x, y, list(_COMPASS), **text)
    plot.text("x", "y", "text", source=source("polar-rings", "x", "y", "text"), **text)
    trail = source("polar-trail", "x", "y", "colour", "alpha", "ago_s", "mi", "phase_deg")
    dots = plot.scatter(
        "x", "y", source=trail, size=6, fill_color="colour", fill_alpha="alpha", line_color=None
    )
    hand = source("polar-hand", "x", "y", "colour")
    plot.segment(0, 0, "x", "y", source=hand, color="colour", line_width=4, line_cap="round")
    plot.scatter("x", "y", source=hand, size=14, fill_color="colour", line_color=colours.INK)
    rows = {
        "Time": "@ago_s{0.0} s",
        "MI": "@mi{0.00}",
        "Phase": f"@phase_deg{{0}}° ({PHASE_CONVENTION})",
    }
    add_hover(plot, dots, rows, limit=1)
    return plot


def draw(view: PageView) -> Frame:
    course, top = view.course, top_mi(view)
    recent = (view.now - course.t < _TRAIL_S) & np.isfinite(course.mi) & (view.update is not None)
    ago_s, mi, phase_deg = course.t[recent] - view.now, course.mi[recent], course.phase_deg[recent]
    angle = np.radians(phase_deg)
    return {
        "polar-rings": columns(
            x=[-0.36, -0.95], y=[0.36, 0.9], text=[f"{top / 2:g}", f"MI {top:g}"]
        ),
        "polar-trail": columns(
            x=(mi / top * np.sin(angle)).round(3),
            y=(mi / top * np.cos(angle)).round(3),
            colour=_COLOURS[course.verdict[recent]],
            alpha=(0.7 * (1 + ago_s / _TRAIL_S)).round(2),
            ago_s=ago_s.round(1),
            mi=mi.round(2),
            phase_deg=phase_deg.round(),
        ),
        "polar-hand": _hand(view, top),
    }


def _hand(view: PageView, top: float) -> Frame:
    target = view.target
    if target is None or target.mi is None or target.phase_deg is None:
        return columns(x=[], y=[], colour=[])
    radius, angle = min(1.0, target.mi / top), np.radians(target.phase_deg)
    return columns(
        x=[float(radius * np.sin(angle))],
        y=[float(radius * np.cos(angle))],
        colour=[colours.VERDICTS[target.verdict]],
    )
