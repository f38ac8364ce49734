"""MI over the grid of slow and fast frequencies, with rejected pairs marked by reason."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from bokeh.models import FixedTicker, LinearColorMapper, Plot
from bokeh.transform import transform

from streampac.messages import Pair, TargetBands
from streampac.plots import colours
from streampac.plots.figures import add_hover, add_mi_bar, blank_figure, columns, source, span
from streampac.plots.frame import NO_VALUE, PHASE_CONVENTION, Frame, signed

BOX = ("left", "right", "bottom", "top")
_MI_SCALE: dict[str, Any] = {"palette": colours.MI_PALETTE, "low": 0, "high": 1}
_MI_TICKS = (0, 0.25, 0.5, 0.75, 1)
_SIGN_SCALE = {"palette": colours.DISCRIMINATOR_PALETTE, "low": -2, "high": 2}
_CELL_COLUMNS = ("slow_hz", "fast_hz", "value", "mi", "phase", "verdict")


@dataclass(frozen=True)
class Grid:
    """The frequencies of a map, ascending. They need not be evenly spaced."""

    slow_hz: tuple[float, ...]
    fast_hz: tuple[float, ...]

    def boxes(self, slow_hz: Sequence[float], fast_hz: Sequence[float]) -> dict[str, Any]:
        """The edges of these points' cells, as columns."""
        left, right = _edges(self.slow_hz, slow_hz)
        bottom, top = _edges(self.fast_hz, fast_hz)
        return {"left": left, "right": right, "bottom": bottom, "top": top}

    def edges(self) -> tuple[list[float], list[float]]:
        """Of all cells, along the slow axis and along the fast."""
        slow, fast = (list(_cells(axis).values()) for axis in (self.slow_hz, self.fast_hz))
        return [slow[0][0], *(end for _, end in slow)], [fast[0][0], *(end for _, end in fast)]

    def target_box(self, target: TargetBands | None) -> dict[str, Any]:
        """A box round a target's bands, as columns. Its margin is half a cell, up to 0.5 Hz."""
        if target is None:
            return {side: [] for side in BOX}
        slow_margin, fast_margin = (min(0.5, (each[1] - each[0]) / 2) for each in self.edges())
        return {
            "left": [target.slow_hz.low_hz - slow_margin],
            "right": [target.slow_hz.high_hz + slow_margin],
            "bottom": [target.fast_hz.low_hz - fast_margin],
            "top": [target.fast_hz.high_hz + fast_margin],
        }


def figure() -> Plot:
    plot = blank_figure("map", "Slow frequency (Hz)", "Fast frequency (Hz)", min_border_right=4)
    plot.grid.visible = False
    scale = LinearColorMapper(**_MI_SCALE, nan_color=colours.CLEAR, name="map-scale")
    cells = plot.quad(
        *BOX,
        source=source("map-cells", *BOX, *_CELL_COLUMNS),
        color=transform("value", scale),
        line_width=0.5,
    )
    plot.scatter(
        "slow_hz",
        "fast_hz",
        source=source("map-rejected", "slow_hz", "fast_hz", "marker", "colour"),
        marker="marker",
        fill_color="colour",
        line_color=colours.BACKGROUND,
        line_width=0.5,
        size=8,
    )
    target, chosen = source("map-target", *BOX), source("map-chosen", *BOX)
    plot.quad(*BOX, source=target, fill_color=None, line_color=colours.MUTED, line_dash="dashed")
    plot.quad(*BOX, source=chosen, fill_color=None, line_color=colours.INK, line_width=2)
    add_mi_bar(plot, cells, FixedTicker(ticks=_MI_TICKS, name="map-ticks"), name="map-bar")
    rows = {
        "Slow": "@slow_hz{0.[00]} Hz",
        "Fast": "@fast_hz{0.[00]} Hz",
        "Verdict": "@verdict",
        "MI": "@mi{0.00}",
        "Phase": f"@phase ({PHASE_CONVENTION})",
    }
    add_hover(plot, cells, rows, limit=1)
    return plot


def pair_map(grid: Grid, pairs: Sequence[Pair], mode: str) -> Frame:
    """`raw` colours every pair, `cleaned` those that are coupled, `discriminator` the sign of D."""
    if mode == "discriminator":
        values: list[float | None] = [pair.discriminator for pair in pairs]
    else:
        values = [p.mi if mode == "raw" or p.verdict == "coupled" else None for p in pairs]
    slow_hz, fast_hz = [p.slow_hz for p in pairs], [p.fast_hz for p in pairs]
    return {
        **_axes(grid, of_signs=mode == "discriminator"),
        "map-cells": columns(
            **grid.boxes(slow_hz, fast_hz),
            slow_hz=slow_hz,
            fast_hz=fast_hz,
            value=values,
            mi=[pair.mi for pair in pairs],
            phase=[f"{signed(pair.phase_deg)}°" for pair in pairs],
            verdict=[pair.verdict for pair in pairs],
        ),
        "map-rejected": _marks([p for p in pairs if p.verdict in colours.REJECTION_MARKS]),
    }


def mean_map(
    grid: Grid, slow_hz: Sequence[float], fast_hz: Sequence[float], mi: Sequence[float]
) -> Frame:
    """MI averaged over windows, at the given points of the grid."""
    return {
        **_axes(grid, of_signs=False),
        "map-cells": columns(
            **grid.boxes(slow_hz, fast_hz),
            slow_hz=slow_hz,
            fast_hz=fast_hz,
            value=mi,
            mi=mi,
            phase=[NO_VALUE] * len(mi),
            verdict=["coupled in some windows"] * len(mi),
        ),
        "map-rejected": _marks([]),
    }


def outlines(grid: Grid, target: TargetBands | None, chosen: Pair | None) -> Frame:
    """A dashed box round a target's bands, and a solid one round a pair."""
    return {
        "map-target": columns(**grid.target_box(target)),
        "map-chosen": columns(
            **(grid.boxes([chosen.slow_hz], [chosen.fast_hz]) if chosen else grid.boxes([], []))
        ),
    }


def _axes(grid: Grid, *, of_signs: bool) -> Frame:
    slow, fast = grid.edges()
    return {
        "map-x": span(slow[0], slow[-1]),
        "map-y": span(fast[0], fast[-1]),
        "map-scale": _SIGN_SCALE if of_signs else _MI_SCALE,
        "map-ticks": {"ticks": [-1, 1] if of_signs else _MI_TICKS},
        "map-bar": {"title": "Sign of D" if of_signs else "MI"},
    }


def _marks(rejected: Sequence[Pair]) -> dict[str, Any]:
    return columns(
        slow_hz=[pair.slow_hz for pair in rejected],
        fast_hz=[pair.fast_hz for pair in rejected],
        marker=[colours.REJECTION_MARKS[pair.verdict] for pair in rejected],
        colour=[colours.VERDICTS[pair.verdict] for pair in rejected],
    )


def _edges(axis: tuple[float, ...], points: Sequence[float]) -> tuple[list[float], list[float]]:
    cells = _cells(axis)
    edges = [cells.get(hz) or (hz - 0.5, hz + 0.5) for hz in points]
    return [low for low, _ in edges], [high for _, high in edges]


@functools.lru_cache(maxsize=32)
def _cells(axis: tuple[float, ...]) -> dict[float, tuple[float, float]]:
    """Each frequency's cell reaches halfway to its neighbours."""
    middles = [(low + high) / 2 for low, high in pairwise(axis)]
    first = 2 * axis[0] - middles[0] if middles else axis[0] - 0.5
    last = 2 * axis[-1] - middles[-1] if middles else axis[0] + 0.5
    return dict(zip(axis, pairwise([first, *middles, last]), strict=True))
