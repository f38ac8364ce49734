"""What all figures share: palettes, empty plots, and the frames that fill them in the browser."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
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


@dataclass(frozen=True)
class Palette:
    """A page's colours. The hues are Okabe and Ito's, which colour-blind readers can tell apart."""

    background: str
    panel: str
    rule: str
    ink: str
    muted: str
    slow: str
    fast: str
    reward: str
    trigger: str
    warning: str
    alarm: str
    # The verdicts, by their names.
    coupled: str
    none: str
    harmonic: str
    intermodulation: str
    invalid: str

    def css_variables(self) -> str:
        """The colours as declarations for a style sheet's `:root`."""
        return " ".join(f"--{name}: {colour};" for name, colour in asdict(self).items())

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


_COLOURS = {
    "background": ("#0c1016", "#ffffff"),
    "panel": ("#151b24", "#ffffff"),
    "rule": ("#283140", "#d4d9e0"),
    "ink": ("#e9eef5", "#14181f"),
    "muted": ("#98a5b8", "#566070"),
    "slow": ("#56b4e9", "#0072b2"),
    "fast": ("#e8c95a", "#b08900"),
    "reward": ("#f0d75c", "#b08900"),
    "trigger": ("#b39dff", "#7055cc"),
    "warning": ("#e69f00", "#a86400"),
    "alarm": ("#c8401a", "#c8401a"),
    "coupled": ("#1fc79a", "#008562"),
    "none": ("#76839a", "#7f8a9c"),
    "harmonic": ("#e69f00", "#c27800"),
    "intermodulation": ("#dd8ab8", "#b8548c"),
    "invalid": ("#c8401a", "#c8401a"),
}
DARK = Palette(**{name: dark for name, (dark, _) in _COLOURS.items()})
"""For the dashboard."""
LIGHT = Palette(**{name: light for name, (_, light) in _COLOURS.items()})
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
