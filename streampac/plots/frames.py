"""What all figures share: palettes, empty plots, and the frames that fill them in the browser."""

import math
from collections.abc import Mapping
from importlib import resources
from typing import Any, TypeAlias, get_args

import msgspec
import numpy as np
from bokeh.core.types import ID
from bokeh.embed import json_item
from bokeh.models import (
    CategoricalColorMapper,
    ColumnDataSource,
    DataRange1d,
    HoverTool,
    NoOverlap,
    Plot,
    Range1d,
    Ticker,
)
from bokeh.palettes import viridis
from bokeh.plotting import figure
from bokeh.themes import Theme
from bokeh.transform import transform
from markupsafe import Markup

from streampac.messages import Verdict

_FONT = "system-ui, sans-serif"
_FONT_SIZE = "13px"
"""On the operator's page, web/operator.js scales it with the window."""
_BARE: dict[str, Any] = {"tools": [], "toolbar_location": None, "sizing_mode": "stretch_both"}
MI_COLOURS = viridis(64)[8:]
"""Without the darkest end, which would pass for an empty cell."""

Frame: TypeAlias = dict[str, Any]
"""New values for models, by the model's name and then by property. Users' text stays text in it."""

encode = msgspec.json.Encoder(enc_hook=np.ndarray.tolist).encode
"""A frame as JSON."""


class Palette:
    """A page's colours. The hues are Okabe and Ito's, which colour-blind readers can tell apart."""

    def __init__(self, *, is_dark: bool) -> None:
        self.background = "#0c1016" if is_dark else "#ffffff"
        self.panel = "#151b24" if is_dark else "#ffffff"
        self.rule = "#283140" if is_dark else "#d4d9e0"
        self.ink = "#e9eef5" if is_dark else "#14181f"
        self.muted = "#98a5b8" if is_dark else "#566070"
        self.slow = "#56b4e9" if is_dark else "#0072b2"
        self.fast = "#e8c95a" if is_dark else "#b08900"
        self.reward = "#f0d75c" if is_dark else "#b08900"
        self.trigger = "#b39dff" if is_dark else "#7055cc"
        self.warning = "#e69f00" if is_dark else "#a86400"
        self.alarm = "#c8401a"
        # The verdicts, by their names.
        self.coupled = "#1fc79a" if is_dark else "#008562"
        self.none = "#76839a" if is_dark else "#7f8a9c"
        self.harmonic = "#e69f00" if is_dark else "#c27800"
        self.intermodulation = "#dd8ab8" if is_dark else "#b8548c"
        self.invalid = "#c8401a"

    def css_variables(self) -> str:
        """The colours as declarations for a style sheet's `:root`."""
        return " ".join(f"--{name}: {colour};" for name, colour in vars(self).items())

    def by_verdict(self, **exceptions: str) -> Any:
        """A glyph's colour that follows its source's column `verdict`."""
        verdicts = get_args(Verdict)
        colours = [exceptions.get(name, getattr(self, name)) for name in verdicts]
        return transform("verdict", CategoricalColorMapper(factors=verdicts, palette=colours))

    def text_style(self, **changes: str) -> dict[str, Any]:
        """The style of labels within a figure, which by default are muted and centred."""
        return {
            "text_color": self.muted,
            "text_font": {"value": _FONT},
            "text_font_size": _FONT_SIZE,
            "text_align": "center",
            "text_baseline": "middle",
        } | changes

    def theme(self) -> Theme:
        """The colours and fonts of backgrounds, grids, axes and colour bars."""

        def text(*parts: str) -> dict[str, str]:
            style = {"font": _FONT, "font_size": _FONT_SIZE, "font_style": "normal"}
            style["color"] = self.muted
            return {f"{part}_text_{name}": value for part in parts for name, value in style.items()}

        styles = {
            "Plot": {
                "background_fill_color": self.background,
                "border_fill_color": self.panel,
                "outline_line_color": None,
            },
            "Grid": {"grid_line_color": self.rule, "grid_line_alpha": 0.6},
            "Axis": {
                **text("major_label", "axis_label"),
                "axis_line_color": None,
                "major_tick_line_color": None,
                "major_tick_out": 0,
                "minor_tick_line_color": None,
                "axis_label_standoff": 5,
            },
            "BaseColorBar": {
                **text("major_label", "title"),
                "background_fill_color": None,
                "major_tick_line_color": None,
            },
        }
        return Theme(json={"attrs": styles})


DARK = Palette(is_dark=True)
"""For the dashboard."""
LIGHT = Palette(is_dark=False)
"""For the report."""


def figures_script(plots: Mapping[str, Plot], palette: Palette) -> Markup:
    """JavaScript that shows each plot in the element whose id is its key. It defines `figures`."""
    theme = palette.theme()
    items = [json_item(plot, ID(element), theme) for element, plot in plots.items()]
    code = resources.files(__package__).joinpath("frames.js").read_text("utf-8")
    return Markup(f"const FIGURES = {script_json(items)}\n{code}")


def script_json(value: object) -> Markup:
    """JSON that may stand in a `<script>`: no text in it can end the element."""
    return Markup(encode(value).decode().replace("<", "\\u003c"))


def blank_figure(name: str, x_label: str, y_label: str, **options: Any) -> figure:
    """A plot with axes. Its ranges, `NAME-x` and `NAME-y`, move only when a frame says so."""
    plot = figure(
        x_range=Range1d(start=1, end=10, name=f"{name}-x"),
        y_range=Range1d(start=0, end=1, name=f"{name}-y"),
        x_axis_label=x_label,
        y_axis_label=y_label,
        **{**_BARE, "min_border_top": 8, "min_border_right": 16, **options},
    )
    plot.xaxis.major_label_policy = NoOverlap(min_distance=4)
    return plot


def round_figure(palette: Palette, half_width: float, half_height: float | None = None) -> figure:
    """A plot without axes that shows this much about the origin, and keeps circles round."""
    plot = figure(match_aspect=True, min_border=4, background_fill_color=palette.panel, **_BARE)
    plot.axis.visible = plot.grid.visible = False
    extent = plot.rect([0], [0], 2 * half_width, 2 * (half_height or half_width), color=None)
    plot.x_range = DataRange1d(renderers=[extent], range_padding=0)
    plot.y_range = DataRange1d(renderers=[extent], range_padding=0)
    return plot


def source(name: str, *columns: str) -> ColumnDataSource:
    """Empty columns, for frames to replace."""
    return ColumnDataSource({column: [] for column in columns}, name=name)


def add_mi_bar(plot: Plot, renderer: Any, ticker: Ticker, width: int = 10, **options: Any) -> None:
    """Add a colour bar for the renderer's fill, to the right of the plot."""
    options |= {"ticker": ticker, "width": width, "padding": width - 4, "title": "MI"}
    plot.add_layout(renderer.construct_color_bar(**options), "right")


def add_hover(plot: Plot, renderer: Any, rows: dict[str, str], **options: Any) -> None:
    """Add a tooltip. Bokeh shows the values of columns as text, never as markup."""
    plot.add_tools(HoverTool(renderers=[renderer], tooltips=list(rows.items()), **options))


def columns(**data: Any) -> dict[str, Any]:
    """A frame's entry for a data source."""
    return {"data": data}


def span(start: float, end: float) -> dict[str, float]:
    """A frame's entry for a range."""
    return {"start": start, "end": end}


def round_up(value: float) -> float:
    """The next round number, so that an axis seldom moves."""
    power = 10.0 ** math.floor(math.log10(value))
    steps = (float(f"{step * power:.2g}") for step in (1, 1.5, 2, 3, 5, 7.5, 10, 15))
    return next(step for step in steps if step >= value)
