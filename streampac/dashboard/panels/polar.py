"""Preferred phase on a dial, with MI as the radius: each window's, and the evidence's intervals."""

import numpy as np
from bokeh.models import Plot

from streampac.dashboard.history import VERDICTS
from streampac.dashboard.panels.timeline import top_mi
from streampac.dashboard.view import PageView
from streampac.messages import Evidence, Target
from streampac.plots import colours
from streampac.plots.dial import dial, on_dial
from streampac.plots.figures import CENTRED, add_hover, columns, source
from streampac.plots.frame import PHASE_CONVENTION, Frame, Text, seconds

_LEAST_TRAIL_S = 20.0
_TRAIL_WINDOWS = 4
_MOST_IN_TRAIL = 80
_ARC = np.linspace(-1, 1, 25)
_COLOURS = np.array([colours.VERDICTS[verdict] for verdict in VERDICTS], dtype=object)


def figure() -> Plot:
    plot = dial()
    plot.text("x", "y", "text", source=source("polar-rings", "x", "y", "text"), **CENTRED)
    trail = source("polar-trail", "x", "y", "colour", "alpha", "ago_s", "mi", "phase_deg")
    dots = plot.scatter(
        "x", "y", source=trail, size=5, fill_color="colour", fill_alpha="alpha", line_color=None
    )
    hand = source("polar-hand", "x", "y", "colour")
    plot.segment(0, 0, "x", "y", source=hand, color="colour", line_width=3, line_cap="round")
    plot.scatter("x", "y", source=hand, size=10, color="colour")
    sector = source("polar-evidence", "x", "y")
    plot.patch("x", "y", source=sector, color=colours.INK, fill_alpha=0.25, line_width=1.5)
    rows = {
        "Time": "@ago_s{0.0} s",
        "MI": "@mi{0.00}",
        "Phase": f"@phase_deg{{0}}° ({PHASE_CONVENTION})",
    }
    add_hover(plot, dots, rows, limit=1)
    return plot


def draw(view: PageView) -> Frame:
    course, top = view.course, top_mi(view)
    trail_s = max(_LEAST_TRAIL_S, _TRAIL_WINDOWS * view.meta.window_s)
    shown = (view.now - course.t < trail_s) & np.isfinite(course.mi) & (view.update is not None)
    recent = np.flatnonzero(shown)[-_MOST_IN_TRAIL:]
    ago_s, mi, phase_deg = course.t[recent] - view.now, course.mi[recent], course.phase_deg[recent]
    return {
        "polar-rings": columns(
            x=[-0.36, -0.98], y=[0.36, 0.92], text=[f"{top / 2:g}", f"MI {top:g}"]
        ),
        "polar-trail": columns(
            **on_dial(mi / top, phase_deg),
            colour=_COLOURS[course.verdict[recent]],
            alpha=(0.7 * (1 + ago_s / trail_s)).round(2),
            ago_s=ago_s.round(1),
            mi=mi.round(2),
            phase_deg=phase_deg.round(),
        ),
        "polar-hand": _hand(view.target, top),
        "polar-evidence": _sector(view.evidence, top),
        "#trail": Text(f"last {seconds(trail_s)}"),
    }


def _hand(target: Target | None, top: float) -> Frame:
    if target is None or target.mi is None or target.phase_deg is None:
        return columns(x=[], y=[], colour=[])
    tip = on_dial([min(1.0, target.mi / top)], [target.phase_deg])
    return columns(
        x=tip["x"].tolist(), y=tip["y"].tolist(), colour=[colours.VERDICTS[target.verdict]]
    )


def _sector(evidence: Evidence | None, top: float) -> Frame:
    """Both intervals at once. Where the phase is unknown, that is a disc."""
    if evidence is None or evidence.phase_deg is None or evidence.phase_ci_deg is None:
        return columns(x=[], y=[])
    arc_deg = evidence.phase_deg + evidence.phase_ci_deg * _ARC
    radii = np.minimum(np.array([evidence.mi_high, evidence.mi_low], float) / top, 1)
    if evidence.phase_ci_deg >= 180:
        return columns(**on_dial(radii[0], arc_deg))
    return columns(**on_dial(radii.repeat(len(_ARC)), np.concatenate([arc_deg, arc_deg[::-1]])))
