"""MI and preferred phase on a head: a disc for each electrode, with a hand as on the phase dial."""

import functools
import math
from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
from bokeh.models import BasicTicker, LinearColorMapper, Plot
from bokeh.transform import transform

from streampac.messages import NO_EVIDENCE, Evidence, Target
from streampac.plots import colours
from streampac.plots.electrodes import Place, places, short_name
from streampac.plots.figures import (
    CENTRED,
    add_hover,
    add_mi_bar,
    columns,
    round_figure,
    round_up,
    source,
)
from streampac.plots.frame import NO_VALUE, PHASE_CONVENTION, Frame, signed

_LEAST_TOP_MI = 0.1
_SMALLEST_RADIUS, _LARGEST_RADIUS = 0.06, 0.2
_MOST_NAMED = 8
"""With more electrodes, names show on hover only."""
_DISC_COLUMNS = ("x", "y", "radius", "channel", "mi", "mi_text", "phase", "verdict", "rim")


def figure() -> Plot:
    plot = round_figure(1.2)
    outline: dict[str, Any] = {
        "fill_color": colours.BACKGROUND,
        "line_color": colours.MUTED,
        "line_alpha": 0.6,
    }
    plot.patch([-0.14, 0, 0.14], [0.98, 1.16, 0.98], **outline)
    plot.ellipse([-1.02, 1.02], [0, 0], 0.16, 0.4, **outline)
    plot.circle([0], [0], 1, **outline)
    chosen = source("head-chosen", "x", "y", "radius")
    plot.circle("x", "y", "radius", source=chosen, color=colours.SLOW, fill_alpha=0.3)
    scale = LinearColorMapper(
        palette=colours.MI_PALETTE, low=0, high=1, nan_color=colours.PANEL, name="head-scale"
    )
    discs = plot.circle(
        "x",
        "y",
        "radius",
        source=source("head-discs", *_DISC_COLUMNS),
        fill_color=transform("mi", scale),
        line_color="rim",
        line_width=1.5,
    )
    ends = ("x0", "y0", "x1", "y1")
    hands = source("head-hands", *ends)
    for colour, width in ((colours.BACKGROUND, 4), (colours.INK, 2)):
        plot.segment(*ends, source=hands, color=colour, line_width=width, line_cap="round")
    plot.text("x", "y", "text", source=source("head-names", "x", "y", "text"), **CENTRED)
    add_mi_bar(plot, discs, BasicTicker(desired_num_ticks=3), width=8)
    rows = {
        "Channel": "@channel",
        "Verdict": "@verdict",
        "MI": "@mi_text",
        "Phase": f"@phase ({PHASE_CONVENTION})",
    }
    add_hover(plot, discs, rows, limit=1)
    return plot


def draw(values: Mapping[str, Evidence | Target | None], chosen: str | None = None) -> Frame:
    """`values` has every channel. Only those with significant coupling get a hand."""
    placed = places(tuple(values))
    radius = _radius(tuple(placed.values()))
    shown = [values[label] or NO_EVIDENCE for label in placed]
    x, y = np.reshape(list(placed.values()), (-1, 2)).T.round(3)
    mi = np.array([each.mi for each in shown], float)
    angle = np.radians(np.array([each.phase_deg for each in shown], float))
    pointing = np.isfinite(angle) & np.array([each.verdict != "none" for each in shown], bool)
    is_named = np.full(len(x), len(x) <= _MOST_NAMED)
    is_chosen = np.array([label == chosen for label in placed], bool)
    return {
        "head-scale": {"high": round_up(float(np.fmax.reduce(mi, initial=_LEAST_TOP_MI)))},
        "head-discs": columns(
            x=x,
            y=y,
            radius=[radius] * len(x),
            channel=list(placed),
            mi=mi.round(3),
            mi_text=[NO_VALUE if each.mi is None else f"{each.mi:.2f}" for each in shown],
            phase=[NO_VALUE if e.phase_deg is None else f"{signed(e.phase_deg)}°" for e in shown],
            verdict=[each.verdict for each in shown],
            rim=[_rim(each) for each in shown],
        ),
        "head-hands": columns(
            x0=x[pointing],
            y0=y[pointing],
            x1=(x + radius * np.sin(angle))[pointing].round(3),
            y1=(y + radius * np.cos(angle))[pointing].round(3),
        ),
        "head-names": columns(
            x=x[is_named],
            y=y[is_named] - radius - 0.12,
            text=[short_name(label) for label in placed if len(x) <= _MOST_NAMED],
        ),
        "head-chosen": columns(
            x=x[is_chosen], y=y[is_chosen], radius=[radius + 0.05] * int(is_chosen.sum())
        ),
    }


def _rim(value: Evidence | Target) -> str:
    """As the evidence map's outlines."""
    plain = {"coupled": colours.INK, "none": colours.RULE, "invalid": colours.RULE}
    return plain.get(value.verdict, colours.VERDICTS[value.verdict])


@functools.lru_cache(maxsize=16)
def _radius(centres: tuple[Place, ...]) -> float:
    nearest = min((math.dist(*pair) for pair in combinations(centres, 2)), default=1)
    return round(min(max(0.48 * nearest, _SMALLEST_RADIUS), _LARGEST_RADIUS), 3)
