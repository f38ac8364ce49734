"""What the report's own figures share: titles, the axis of phase, and the conditions' colours."""

from typing import Any

from bokeh.models import FixedTicker, Plot
from bokeh.models.annotations.labels import Title
from bokeh.palettes import Colorblind8

from streampac.plots import colours
from streampac.plots.figures import FONT
from streampac.plots.frame import signed

_PHASE_TICKS = {-90: signed(-90), 0: "0", 90: "90", 180: "±180", 270: signed(-90)}
"""Phases run from -90 to 270, so that neither the peak nor the trough is split in two."""
_CONDITION_COLOURS = (colours.SLOW, *(Colorblind8[index] for index in (1, 6, 3, 5, 2, 0)))


def titled(plot: Plot, text: str) -> Plot:
    plot.title = Title(text=text, text_color=colours.INK, text_font=FONT)
    return plot


def on_axis(phase_deg: Any) -> Any:
    return (phase_deg + 90) % 360 - 90


def set_phase_axis(axis: Any, extent: Any, margin_deg: float = 10) -> None:
    extent.update(start=-90 - margin_deg, end=270 + margin_deg)
    axis.ticker = FixedTicker(ticks=list(_PHASE_TICKS))
    axis.major_label_overrides = _PHASE_TICKS


def condition_colour(number: int) -> str:
    """The whole recording is number 0."""
    return _CONDITION_COLOURS[(number - 1) % len(_CONDITION_COLOURS)] if number else colours.INK
