"""The colours and fonts of the dashboard, which is dark, and of the report, which is light."""

from dataclasses import asdict, dataclass
from typing import Any, get_args

from bokeh.models import CategoricalColorMapper
from bokeh.palettes import viridis
from bokeh.themes import Theme
from bokeh.transform import transform

from streampac.messages import Verdict

FONT = "system-ui, sans-serif"
FONT_SIZE = "13px"
"""On the operator's page, web/operator.js scales it with the window."""
CLEAR = "#00000000"
MI_COLOURS = viridis(64)[8:]
"""Without the darkest end, which would pass for an empty cell."""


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

    def centred_text(self) -> dict[str, Any]:
        """The style of labels within a figure."""
        return {
            "text_color": self.muted,
            "text_font": {"value": FONT},
            "text_font_size": FONT_SIZE,
            "text_align": "center",
            "text_baseline": "middle",
        }

    def theme(self) -> Theme:
        def text(*parts: str) -> dict[str, str]:
            style = {"font": FONT, "font_size": FONT_SIZE, "font_style": "normal"}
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


DARK = Palette(
    background="#0c1016",
    panel="#151b24",
    rule="#283140",
    ink="#e9eef5",
    muted="#98a5b8",
    slow="#56b4e9",
    fast="#e8c95a",
    reward="#f0d75c",
    trigger="#b39dff",
    warning="#e69f00",
    alarm="#c8401a",
    coupled="#1fc79a",
    none="#76839a",
    harmonic="#e69f00",
    intermodulation="#dd8ab8",
    invalid="#c8401a",
)
LIGHT = Palette(
    background="#ffffff",
    panel="#ffffff",
    rule="#d4d9e0",
    ink="#14181f",
    muted="#566070",
    slow="#0072b2",
    fast="#b08900",
    reward="#b08900",
    trigger="#7055cc",
    warning="#a86400",
    alarm="#c8401a",
    coupled="#008562",
    none="#7f8a9c",
    harmonic="#c27800",
    intermodulation="#b8548c",
    invalid="#c8401a",
)
