"""Figures on a dial of slow phase, which has the peak at the top and runs clockwise.

The polar plot shows the preferred phase, with MI as the radius. The rose shows where triggers
landed, beside the phases that were aimed at.
"""

from collections.abc import Sequence

import numpy as np
from bokeh.plotting import figure
from numpy.typing import ArrayLike

from streampac.arrays import Floats
from streampac.messages import Evidence, Landing, Target
from streampac.plots.frames import Frame, add_hover, columns, round_figure, source
from streampac.plots.labels import PHASE_CONVENTION
from streampac.plots.style import Palette
from streampac.plots.tallies import Course

_COMPASS = {
    "0° peak": (0, 1.2),
    "90°\nfall": (1.27, 0),
    "±180° trough": (0, -1.22),
    "\u221290°\nrise": (-1.3, 0),
}
_MOST_IN_TRAIL = 80
_ARC = np.linspace(-1, 1, 25)
_PETAL_DEG = 15
_AIM_STEP_DEG = 3


def polar_figure(palette: Palette) -> figure:
    plot, colour = _dial(palette), palette.by_verdict()
    rings = source("polar-rings", "x", "y", "text")
    plot.text("x", "y", "text", source=rings, **palette.centred_text())
    trail = source("polar-trail", "x", "y", "verdict", "alpha", "ago_s", "mi", "phase_deg")
    dots = plot.scatter(
        "x", "y", source=trail, size=5, fill_color=colour, fill_alpha="alpha", line_color=None
    )
    hand = source("polar-hand", "x", "y", "verdict")
    plot.segment(0, 0, "x", "y", source=hand, color=colour, line_width=3, line_cap="round")
    plot.scatter("x", "y", source=hand, size=10, color=colour)
    sector = source("polar-evidence", "x", "y")
    plot.patch("x", "y", source=sector, color=palette.ink, fill_alpha=0.25, line_width=1.5)
    rows = {
        "Time": "@ago_s{0.0} s",
        "MI": "@mi{0.00}",
        "Phase": f"@phase_deg{{0}}° ({PHASE_CONVENTION})",
    }
    add_hover(plot, dots, rows, limit=1)
    return plot


def draw_polar(
    target: Target | None, course: Course, now: float, trail_s: float, top_mi: float
) -> Frame:
    """A hand for the window, a sector for its evidence, and a fading dot for each recent window."""
    shown = (now - course.t < trail_s) & np.isfinite(course.mi) & (target is not None)
    recent = np.flatnonzero(shown)[-_MOST_IN_TRAIL:]
    ago_s, mi, phase_deg = course.t[recent] - now, course.mi[recent], course.phase_deg[recent]
    return {
        "polar-rings": columns(
            x=[-0.36, -0.98], y=[0.36, 0.92], text=[f"{top_mi / 2:g}", f"MI {top_mi:g}"]
        ),
        "polar-trail": columns(
            **_on_dial(mi / top_mi, phase_deg),
            verdict=course.verdict[recent],
            alpha=(0.7 * (1 + ago_s / trail_s)).round(2),
            ago_s=ago_s.round(1),
            mi=mi.round(2),
            phase_deg=phase_deg.round(),
        ),
        "polar-hand": _hand(target, top_mi),
        "polar-evidence": _sector(target.evidence if target else None, top_mi),
    }


def _hand(target: Target | None, top: float) -> Frame:
    if target is None or target.mi is None or target.phase_deg is None:
        return columns(x=[], y=[], verdict=[])
    tip = _on_dial([min(1.0, target.mi / top)], [target.phase_deg])
    return columns(x=tip["x"].tolist(), y=tip["y"].tolist(), verdict=[target.verdict])


def _sector(evidence: Evidence | None, top: float) -> Frame:
    """Both intervals at once. Where the phase is unknown, that is a disc."""
    if evidence is None or evidence.phase_deg is None or evidence.phase_ci_deg is None:
        return columns(x=[], y=[])
    arc_deg = evidence.phase_deg + evidence.phase_ci_deg * _ARC
    radii = np.minimum(np.array([evidence.mi_high, evidence.mi_low], float) / top, 1)
    if evidence.phase_ci_deg >= 180:
        return columns(**_on_dial(radii[0], arc_deg))
    return columns(**_on_dial(radii.repeat(len(_ARC)), np.concatenate([arc_deg, arc_deg[::-1]])))


def rose_figure(palette: Palette) -> figure:
    plot = _dial(palette)
    data = source("rose-petals", "radius", "start", "end", "phase_deg", "count")
    petals = plot.wedge(0, 0, "radius", "start", "end", source=data, color=palette.trigger)
    petals.glyph.line_color = palette.background
    aims = source("rose-aims", "x", "y")
    plot.scatter("x", "y", source=aims, size=5, color=palette.ink, line_color=None)
    aim = source("rose-aim", "x", "y")
    plot.segment(0, 0, "x", "y", source=aim, color=palette.ink, line_width=1.5, line_dash="dashed")
    rows = {"Landed near": f"@phase_deg° ({PHASE_CONVENTION})", "Triggers": "@count"}
    add_hover(plot, petals, rows, limit=1)
    return plot


def draw_rose(landings: Sequence[Landing]) -> Frame:
    """A petal's area is its count. Every aim is a dot on the rim, and the last has a line."""
    petals = np.array([round(each.landed_deg / _PETAL_DEG) for each in landings], np.int64)
    phase_deg, counts = np.unique(180 - (180 - petals * _PETAL_DEG) % 360, return_counts=True)
    aims_deg = sorted({_AIM_STEP_DEG * round(each.phase_deg / _AIM_STEP_DEG) for each in landings})
    return {
        "rose-petals": columns(
            radius=np.sqrt(counts / counts.max(initial=1)).round(3),
            # Bokeh's angles run anticlockwise from the right.
            start=np.radians(90 - phase_deg - _PETAL_DEG / 2).round(3),
            end=np.radians(90 - phase_deg + _PETAL_DEG / 2).round(3),
            phase_deg=phase_deg,
            count=counts,
        ),
        "rose-aims": columns(**_on_dial(1, aims_deg)),
        "rose-aim": columns(**_on_dial(1, [landings[-1].phase_deg] if landings else [])),
    }


def _dial(palette: Palette) -> figure:
    """Its radius is 1."""
    plot = round_figure(palette, 1.55, 1.35)
    plot.circle([0, 0], [0, 0], [1, 0.5], fill_color=palette.background, line_color=palette.rule)
    plot.segment([-1, 0], [0, -1], [1, 0], [0, 1], color=palette.rule)
    x, y = zip(*_COMPASS.values(), strict=True)
    plot.text(x, y, list(_COMPASS), **palette.centred_text())
    return plot


def _on_dial(radius: ArrayLike, phase_deg: ArrayLike) -> dict[str, Floats]:
    """Points, as the columns `x` and `y`."""
    angle, length = np.radians(phase_deg), np.asarray(radius)
    return {"x": (length * np.sin(angle)).round(3), "y": (length * np.cos(angle)).round(3)}
