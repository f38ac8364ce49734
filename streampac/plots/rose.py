"""The slow phases at which triggers really landed, beside those that were aimed at."""

from collections.abc import Sequence

import numpy as np
from bokeh.models import Plot

from streampac.messages import Landing
from streampac.plots import colours
from streampac.plots.dial import dial, on_dial
from streampac.plots.figures import add_hover, columns, source
from streampac.plots.frame import PHASE_CONVENTION, Frame

_PETAL_DEG = 15
_AIM_STEP_DEG = 3


def figure() -> Plot:
    plot = dial()
    data = source("rose-petals", "radius", "start", "end", "phase_deg", "count")
    petals = plot.wedge(
        0,
        0,
        "radius",
        "start",
        "end",
        source=data,
        fill_color=colours.TRIGGER,
        line_color=colours.BACKGROUND,
    )
    aims = source("rose-aims", "x", "y")
    plot.scatter("x", "y", source=aims, size=5, color=colours.INK, line_color=None)
    aim = source("rose-aim", "x", "y")
    plot.segment(0, 0, "x", "y", source=aim, color=colours.INK, line_width=1.5, line_dash="dashed")
    rows = {"Landed near": f"@phase_deg° ({PHASE_CONVENTION})", "Triggers": "@count"}
    add_hover(plot, petals, rows, limit=1)
    return plot


def draw(landings: Sequence[Landing]) -> Frame:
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
        "rose-aims": columns(**on_dial(1, aims_deg)),
        "rose-aim": columns(**on_dial(1, [landings[-1].phase_deg] if landings else [])),
    }
