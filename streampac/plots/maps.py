"""The comodulogram: MI over the grid of slow and fast frequencies, in one of several modes.

`evidence` colours every cell of an evidence map, and draws a line round each region that has a
verdict. The other modes show the pairs that single windows found, and mark the rejected ones: `raw`
colours every pair, `cleaned` those that are coupled, and `discriminator` the sign of the paper's D.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from bokeh.core.properties import value
from bokeh.models import FixedTicker, LinearColorMapper, Plot
from bokeh.transform import factor_mark, transform

from streampac.arrays import Bools, Floats
from streampac.messages import EvidenceMap, Meta, Pair, TargetBands, coupling_type
from streampac.plots.frames import (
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
from streampac.plots.labels import PHASE_CONVENTION

_BOX = ("left", "right", "bottom", "top")
_ENDS = ("x0", "y0", "x1", "y1")
_CELL = ("slow_hz", "fast_hz", "mi", "phase_deg", "verdict")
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
_OUTLINES = {
    "intermodulation": (DARK.intermodulation, [2, 3]),
    "harmonic": (DARK.harmonic, [8, 4]),
    "coupled": (DARK.ink, []),
}
"""Colour and dashes, in the order of drawing. They lie on dark cells, whatever the page."""


def figure(palette: Palette, name: str = "map") -> Plot:
    """An empty comodulogram. A page with several gives each its own name."""
    plot = blank_figure(name, "Slow frequency (Hz)", "Fast frequency (Hz)", min_border_right=4)
    plot.grid.visible, plot.outline_line_color = False, palette.rule
    scale = LinearColorMapper(palette=MI_COLOURS, nan_color="#00000000", name=f"{name}-scale")
    data = source(f"{name}-cells", *_BOX, *_CELL, "value")
    cells = plot.quad(*_BOX, source=data, color=transform("value", scale), line_width=1)
    plot.scatter(
        "slow_hz",
        "fast_hz",
        source=source(f"{name}-rejected", *_CELL),
        marker=factor_mark("verdict", list(_MARKS.values()), list(_MARKS)),
        fill_color=palette.by_verdict(),
        line_color=palette.background,
        line_width=0.5,
        size=8,
    )
    target = source(f"{name}-target", *_BOX)
    plot.quad(*_BOX, source=target, fill_color=None, line_color=DARK.muted, line_dash="dashed")
    for verdict, (colour, dashes) in _OUTLINES.items():
        edges = source(f"{name}-{verdict}", *_ENDS)
        plot.segment(*_ENDS, source=edges, color=DARK.background, line_width=3.5, alpha=0.7)
        plot.segment(*_ENDS, source=edges, color=colour, line_width=2, line_dash=value(dashes))
    chosen = source(f"{name}-chosen", *_CELL)
    plot.scatter("slow_hz", "fast_hz", source=chosen, size=6, color=DARK.ink, line_color=DARK.panel)
    add_mi_bar(plot, cells, FixedTicker(name=f"{name}-ticks"), name=f"{name}-bar")
    add_hover(plot, cells, _HOVER, limit=1)
    return plot


def draw(
    grid: Meta | EvidenceMap,
    pairs: Sequence[Pair],
    mode: str,
    target: TargetBands | None = None,
    top_mi: float = 1,
    name: str = "map",
) -> Frame:
    """The target's bands get a dashed box. In `evidence` mode the scale fits the largest MI."""
    x, y = _edges(grid.slow_hz), _edges(grid.fast_hz)
    cells = _columns(pairs)
    slow, fast = np.digitize(cells["slow_hz"], x[1:-1]), np.digitize(cells["fast_hz"], y[1:-1])
    verdicts = np.full((len(x) - 1, len(y) - 1), "", dtype=object)
    values: list[float | None] = [
        pair.mi if mode != "cleaned" or pair.verdict == "coupled" else None for pair in pairs
    ]
    scale = {"palette": MI_COLOURS, "low": 0, "high": top_mi}
    if mode == "evidence":
        verdicts[slow, fast] = cells["verdict"]
        n_steps = math.ceil(max([_LEAST_TOP_MI, *cells["mi"]]) / _TOP_STEP_MI - 1e-9)
        top_mi = round(n_steps * _TOP_STEP_MI, 2)
        scale |= {"palette": _SQUARED_COLOURS, "high": top_mi}
    ticks, title = [0, top_mi / 2, top_mi], "MI"
    if mode == "discriminator":
        values = [pair.discriminator for pair in pairs]
        scale, ticks, title = _SIGN_SCALE, [-1, 1], "Sign of D"
    marked = [pair for pair in pairs if pair.verdict in _MARKS and mode != "evidence"]
    boxes = {"left": x[slow], "right": x[slow + 1], "bottom": y[fast], "top": y[fast + 1]}
    return {
        f"{name}-x": span(float(x[0]), float(x[-1])),
        f"{name}-y": span(float(y[0]), float(y[-1])),
        f"{name}-scale": scale,
        f"{name}-ticks": {"ticks": ticks},
        f"{name}-bar": {"title": title},
        f"{name}-cells": columns(**boxes, **cells, value=values),
        f"{name}-rejected": columns(**_columns(marked)),
        f"{name}-target": columns(**_target_box(target, x, y)),
        **{f"{name}-{each}": columns(**outline(verdicts == each, x, y)) for each in _OUTLINES},
    }


def draw_chosen(pair: Pair | None) -> Frame:
    """A dot on one cell."""
    return {"map-chosen": columns(**_columns([pair] if pair else []))}


def cells_of(evidence: EvidenceMap | None) -> tuple[Pair, ...]:
    """The cells that have a value. They have no discriminator."""
    if evidence is None:
        return ()
    return tuple(
        Pair(
            slow_hz=slow_hz,
            fast_hz=fast_hz,
            mi=mi,
            phase_deg=phase_deg,
            type=coupling_type(mi),
            verdict=evidence.verdict[slow][fast],
            discriminator=0,
        )
        for slow, slow_hz in enumerate(evidence.slow_hz)
        for fast, fast_hz in enumerate(evidence.fast_hz)
        if (mi := evidence.mi[slow][fast]) is not None
        and (phase_deg := evidence.phase_deg[slow][fast]) is not None
    )


def _columns(pairs: Sequence[Pair]) -> dict[str, Any]:
    return {field: [getattr(pair, field) for pair in pairs] for field in _CELL}


def _edges(axis: tuple[float, ...]) -> Floats:
    """Each frequency's cell reaches halfway to its neighbours, however they are spaced."""
    if len(axis) < 2:
        return np.array([sum(axis) - 0.5, sum(axis) + 0.5])
    padded = np.pad(axis, 1, "reflect", reflect_type="odd")
    return np.asarray((padded[:-1] + padded[1:]) / 2)


def _target_box(target: TargetBands | None, x: Floats, y: Floats) -> dict[str, Any]:
    """The box round a target's bands, with a margin of half a cell but at most 0.5 Hz."""
    if target is None:
        return {side: [] for side in _BOX}
    slow_margin, fast_margin = (min(0.5, float(each[1] - each[0]) / 2) for each in (x, y))
    return {
        "left": [target.slow_hz.low_hz - slow_margin],
        "right": [target.slow_hz.high_hz + slow_margin],
        "bottom": [target.fast_hz.low_hz - fast_margin],
        "top": [target.fast_hz.high_hz + fast_margin],
    }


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
