"""A dial of slow phase, of radius 1, with the peak at the top. It runs clockwise."""

import numpy as np
from bokeh.plotting import figure
from numpy.typing import ArrayLike

from streampac.arrays import Floats
from streampac.plots import colours
from streampac.plots.figures import CENTRED, round_figure

_COMPASS = {
    "0° peak": (0, 1.2),
    "90°\nfall": (1.27, 0),
    "±180° trough": (0, -1.22),
    "\u221290°\nrise": (-1.3, 0),
}


def dial() -> figure:
    plot = round_figure(1.55, 1.35)
    plot.circle([0, 0], [0, 0], [1, 0.5], fill_color=colours.BACKGROUND, line_color=colours.RULE)
    plot.segment([-1, 0], [0, -1], [1, 0], [0, 1], color=colours.RULE)
    x, y = zip(*_COMPASS.values(), strict=True)
    plot.text(x, y, list(_COMPASS), **CENTRED)
    return plot


def on_dial(radius: ArrayLike, phase_deg: ArrayLike) -> dict[str, Floats]:
    """Points, as the columns `x` and `y`."""
    angle, length = np.radians(phase_deg), np.asarray(radius)
    return {"x": (length * np.sin(angle)).round(3), "y": (length * np.cos(angle)).round(3)}
