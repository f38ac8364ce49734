"""Empty figures, and the frames that fill their named models in the browser."""

import math
from collections.abc import Mapping
from importlib import resources
from typing import Any, TypeAlias

import msgspec
import numpy as np
from bokeh.core.types import ID
from bokeh.embed import json_item
from bokeh.models import ColumnDataSource, DataRange1d, HoverTool, NoOverlap, Plot, Range1d, Ticker
from bokeh.plotting import figure
from markupsafe import Markup

from streampac.plots.style import Palette

Frame: TypeAlias = dict[str, Any]
"""New values for models, by the model's name and then by property. Users' text stays text in it."""

encode = msgspec.json.Encoder(enc_hook=np.ndarray.tolist).encode
"""A frame as JSON."""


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
    """Fills its container. Its ranges, `NAME-x` and `NAME-y`, move only when a frame says so."""
    plot = figure(
        x_range=Range1d(start=1, end=10, name=f"{name}-x"),
        y_range=Range1d(start=0, end=1, name=f"{name}-y"),
        x_axis_label=x_label,
        y_axis_label=y_label,
        tools=[],
        toolbar_location=None,
        sizing_mode="stretch_both",
        **{"min_border_top": 8, "min_border_right": 16, **options},
    )
    plot.xaxis.major_label_policy = NoOverlap(min_distance=4)
    return plot


def round_figure(palette: Palette, half_width: float, half_height: float | None = None) -> figure:
    """Without axes. It shows this much about the origin, and keeps circles round in any box."""
    plot = figure(
        tools=[],
        toolbar_location=None,
        sizing_mode="stretch_both",
        match_aspect=True,
        min_border=4,
        background_fill_color=palette.panel,
    )
    plot.axis.visible = plot.grid.visible = False
    extent = plot.rect([0], [0], 2 * half_width, 2 * (half_height or half_width), color=None)
    plot.x_range = DataRange1d(renderers=[extent], range_padding=0)
    plot.y_range = DataRange1d(renderers=[extent], range_padding=0)
    return plot


def source(name: str, *columns: str) -> ColumnDataSource:
    """Empty columns, for frames to replace."""
    return ColumnDataSource({column: [] for column in columns}, name=name)


def add_mi_bar(plot: Plot, renderer: Any, ticker: Ticker, width: int = 10, **options: Any) -> None:
    """The colours of the renderer's fill, to the right of the plot."""
    options |= {"ticker": ticker, "width": width, "padding": width - 4, "title": "MI"}
    plot.add_layout(renderer.construct_color_bar(**options), "right")


def add_hover(plot: Plot, renderer: Any, rows: dict[str, str], **options: Any) -> None:
    """Bokeh shows the values of columns as text, never as markup."""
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
