"""Comodulograms: MI over the grid of slow and fast frequencies.

The pair map shows the pairs that single windows found, and marks the rejected ones by reason. The
evidence map has an MI in every cell, and a line round each region that has a verdict.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from bokeh.core.properties import value
from bokeh.models import BasicTicker, FixedTicker, LinearColorMapper
from bokeh.plotting import figure
from bokeh.transform import factor_mark, transform

from streampac.arrays import Bools, Floats
from streampac.messages import EvidenceMap, Pair, TargetBands, Verdict
from streampac.plots.labels import PHASE_CONVENTION
from streampac.plots.style import (
    CLEAR,
    DARK,
    MI_COLOURS,
    Frame,
    Palette,
    add_hover,
    add_mi_bar,
    blank_figure,
    columns,
    source,
    span,
)

_BOX = ("left", "right", "bottom", "top")
_ENDS = ("x0", "y0", "x1", "y1")
_CELL = (*_BOX, "slow_hz", "fast_hz", "mi", "phase_deg", "verdict")
_HOVER = {
    "Slow": "@slow_hz{0.[00]} Hz",
    "Fast": "@fast_hz{0.[00]} Hz",
    "Verdict": "@verdict",
    "MI": "@mi{0.000}",
    "Phase": f"@phase_deg{{0}}° ({PHASE_CONVENTION})",
}

_SIGN_SCALE = {"palette": ("#0072b2", "#f0d75c"), "low": -2, "high": 2}
_MARKS = {"harmonic": "triangle", "intermodulation": "diamond", "none": "circle"}
"""Shapes say why a pair was rejected, where colour alone might not."""

_LEAST_TOP_MI = 0.1
_TOP_STEP_MI = 0.02
_SQUARED_COLOURS = [
    MI_COLOURS[round(share**2 * (len(MI_COLOURS) - 1))] for share in np.linspace(0, 1, 128).tolist()
]
"""On the evidence map, colour follows the square of MI, as Tort's index does, so noise is dark."""
_OUTLINES: dict[Verdict, tuple[str, list[int]]] = {
    "intermodulation": (DARK.intermodulation, [2, 3]),
    "harmonic": (DARK.harmonic, [8, 4]),
    "coupled": (DARK.ink, []),
}
"""Colour and dashes, in the order of drawing. They lie on dark cells, whatever the page."""


@dataclass(frozen=True)
class Grid:
    """The frequencies of a map, ascending. They need not be evenly spaced."""

    slow_hz: tuple[float, ...]
    fast_hz: tuple[float, ...]

    def boxes(self, pairs: Sequence[Pair]) -> dict[str, Any]:
        """The edges of these pairs' cells, as columns."""
        left, right = _edges(self.slow_hz, [pair.slow_hz for pair in pairs])
        bottom, top = _edges(self.fast_hz, [pair.fast_hz for pair in pairs])
        return {"left": left, "right": right, "bottom": bottom, "top": top}

    def edges(self) -> tuple[list[float], list[float]]:
        """Of all cells, along the slow axis and along the fast."""
        slow, fast = (list(_cells(axis).values()) for axis in (self.slow_hz, self.fast_hz))
        return [slow[0][0], *(end for _, end in slow)], [fast[0][0], *(end for _, end in fast)]

    def target_box(self, target: TargetBands | None) -> dict[str, Any]:
        """A box round a target's bands, as columns. Its margin is half a cell, up to 0.5 Hz."""
        if target is None:
            return {side: [] for side in _BOX}
        slow_margin, fast_margin = (min(0.5, (each[1] - each[0]) / 2) for each in self.edges())
        return {
            "left": [target.slow_hz.low_hz - slow_margin],
            "right": [target.slow_hz.high_hz + slow_margin],
            "bottom": [target.fast_hz.low_hz - fast_margin],
            "top": [target.fast_hz.high_hz + fast_margin],
        }


def pair_figure(palette: Palette, name: str = "map") -> figure:
    """A page with several of these gives each its own name."""
    plot = _grid_figure(name)
    plot.outline_line_color = palette.rule
    scale = LinearColorMapper(palette=MI_COLOURS, nan_color=CLEAR, name=f"{name}-scale")
    data = source(f"{name}-cells", *_CELL, "value")
    cells = plot.quad(*_BOX, source=data, color=transform("value", scale), line_width=0.5)
    plot.scatter(
        "slow_hz",
        "fast_hz",
        source=source(f"{name}-rejected", "slow_hz", "fast_hz", "verdict"),
        marker=factor_mark("verdict", list(_MARKS.values()), list(_MARKS)),
        fill_color=palette.by_verdict(),
        line_color=palette.background,
        line_width=0.5,
        size=8,
    )
    target, chosen = source(f"{name}-target", *_BOX), source(f"{name}-chosen", *_BOX)
    plot.quad(*_BOX, source=target, fill_color=None, line_color=palette.muted, line_dash="dashed")
    plot.quad(*_BOX, source=chosen, fill_color=None, line_color=palette.ink, line_width=2)
    add_mi_bar(plot, cells, FixedTicker(name=f"{name}-ticks"), name=f"{name}-bar")
    add_hover(plot, cells, _HOVER, limit=1)
    return plot


def draw_pairs(
    grid: Grid,
    pairs: Sequence[Pair],
    mode: str,
    target: TargetBands | None = None,
    chosen: Pair | None = None,
    *,
    top_mi: float = 1,
    name: str = "map",
) -> Frame:
    """`raw` colours every pair, `cleaned` those that are coupled, `discriminator` the sign of D.

    The target's bands get a dashed box, and the chosen pair a solid one.
    """
    if mode == "discriminator":
        values: list[float | None] = [pair.discriminator for pair in pairs]
        scale, ticks, title = _SIGN_SCALE, [-1.0, 1.0], "Sign of D"
    else:
        values = [p.mi if mode == "raw" or p.verdict == "coupled" else None for p in pairs]
        scale = {"palette": MI_COLOURS, "low": 0, "high": top_mi}
        ticks, title = [0, top_mi / 2, top_mi], "MI"
    rejected = [pair for pair in pairs if pair.verdict in _MARKS]
    return {
        **_ranges(name, grid),
        f"{name}-scale": scale,
        f"{name}-ticks": {"ticks": ticks},
        f"{name}-bar": {"title": title},
        f"{name}-cells": columns(
            **grid.boxes(pairs),
            **_positions(pairs),
            value=values,
            mi=[pair.mi for pair in pairs],
            phase_deg=[pair.phase_deg for pair in pairs],
        ),
        f"{name}-rejected": columns(**_positions(rejected)),
        f"{name}-target": columns(**grid.target_box(target)),
        f"{name}-chosen": columns(**grid.boxes([chosen] if chosen else [])),
    }


def _positions(pairs: Sequence[Pair]) -> dict[str, Any]:
    return {
        "slow_hz": [pair.slow_hz for pair in pairs],
        "fast_hz": [pair.fast_hz for pair in pairs],
        "verdict": [pair.verdict for pair in pairs],
    }


def evidence_figure() -> figure:
    """Its cells cover the plot, so it is the same in any palette."""
    plot = _grid_figure("evidence")
    scale = LinearColorMapper(
        palette=_SQUARED_COLOURS, low=0, high=_LEAST_TOP_MI, name="evidence-scale"
    )
    data = source("evidence-cells", *_CELL)
    cells = plot.quad(*_BOX, source=data, color=transform("mi", scale), line_width=1)
    target = source("evidence-target", *_BOX)
    plot.quad(*_BOX, source=target, fill_color=None, line_color=DARK.muted, line_dash="dashed")
    for verdict, (colour, dashes) in _OUTLINES.items():
        edges = source(f"evidence-{verdict}", *_ENDS)
        plot.segment(*_ENDS, source=edges, color=DARK.background, line_width=3.5, alpha=0.7)
        plot.segment(*_ENDS, source=edges, color=colour, line_width=2, line_dash=value(dashes))
    chosen = source("evidence-chosen", "slow_hz", "fast_hz")
    plot.scatter("slow_hz", "fast_hz", source=chosen, size=6, color=DARK.ink, line_color=DARK.panel)
    add_mi_bar(plot, cells, BasicTicker(desired_num_ticks=4))
    add_hover(plot, cells, _HOVER, limit=1)
    return plot


def draw_evidence(
    grid: Grid, evidence: EvidenceMap | None, target: TargetBands | None = None
) -> Frame:
    """Without a map, the grid's empty axes. The target's bands get a dashed box."""
    if evidence:
        grid = Grid(evidence.slow_hz, evidence.fast_hz)
    shape = len(grid.slow_hz), len(grid.fast_hz)
    mi, phase_deg, verdict = np.full(shape, np.nan), np.zeros(shape), np.full(shape, "invalid")
    if evidence:
        mi, phase_deg = np.array(evidence.mi, float), np.array(evidence.phase_deg, float)
        verdict = np.array(evidence.verdict)
    x, y = map(np.array, grid.edges())
    slow, fast = shown = np.nonzero(np.isfinite(mi))
    top = mi[shown].max(initial=_LEAST_TOP_MI)
    return {
        **_ranges("evidence", grid),
        "evidence-scale": {"high": round(_TOP_STEP_MI * math.ceil(top / _TOP_STEP_MI - 1e-9), 2)},
        "evidence-cells": columns(
            left=x[slow],
            right=x[slow + 1],
            bottom=y[fast],
            top=y[fast + 1],
            slow_hz=np.array(grid.slow_hz)[slow],
            fast_hz=np.array(grid.fast_hz)[fast],
            mi=mi[shown],
            phase_deg=phase_deg[shown],
            verdict=verdict[shown].tolist(),
        ),
        "evidence-target": columns(**grid.target_box(target)),
        **{f"evidence-{name}": columns(**outline(verdict == name, x, y)) for name in _OUTLINES},
    }


def draw_chosen_cell(cell: Pair | None) -> Frame:
    """A dot on the evidence map."""
    return {"evidence-chosen": columns(**_positions([cell] if cell else []))}


def outline(inside: Bools, x: Floats, y: Floats) -> dict[str, Floats]:
    """The straight pieces of the border round some cells, whose edges lie at `x` and `y`."""
    column, bottom, top = _borders(inside)
    row, left, right = _borders(inside.T)
    return {
        "x0": np.concatenate([x[column], x[left]]),
        "x1": np.concatenate([x[column], x[right]]),
        "y0": np.concatenate([y[bottom], y[row]]),
        "y1": np.concatenate([y[top], y[row]]),
    }


def _borders(inside: Bools) -> tuple[list[int], list[int], list[int]]:
    """Each unbroken border between two rows: the later row, and the columns from and to."""
    is_border = np.diff(inside, axis=0, prepend=False, append=False)
    rows, turns = np.nonzero(np.diff(is_border, axis=1, prepend=False, append=False))
    return rows[::2].tolist(), turns[::2].tolist(), turns[1::2].tolist()


def _grid_figure(name: str) -> figure:
    plot = blank_figure(name, "Slow frequency (Hz)", "Fast frequency (Hz)", min_border_right=4)
    plot.grid.visible = False
    return plot


def _ranges(name: str, grid: Grid) -> Frame:
    slow, fast = grid.edges()
    return {f"{name}-x": span(slow[0], slow[-1]), f"{name}-y": span(fast[0], fast[-1])}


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
