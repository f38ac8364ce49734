"""The map over a horizon: MI in every cell, with a line round each region that has a verdict."""

import math

import numpy as np
from bokeh import plotting
from bokeh.models import BasicTicker, LinearColorMapper
from bokeh.transform import transform

from streampac.arrays import Bools, Floats
from streampac.messages import EvidenceMap, TargetBands, Verdict
from streampac.plots import colours
from streampac.plots.comodulogram import BOX, Grid
from streampac.plots.figures import add_hover, add_mi_bar, blank_figure, columns, source, span
from streampac.plots.frame import PHASE_CONVENTION, Frame

_LEAST_TOP_MI = 0.1
_TOP_STEP_MI = 0.02
_PALETTE = [
    colours.MI_PALETTE[round(share**2 * (len(colours.MI_PALETTE) - 1))]
    for share in np.linspace(0, 1, 128).tolist()
]
"""Colour follows the square of MI, as Tort's index does, so that noise stays dark."""
_ENDS = ("x0", "y0", "x1", "y1")
_OUTLINES: dict[Verdict, tuple[str, str]] = {
    "intermodulation": (colours.VERDICTS["intermodulation"], "dotted"),
    "harmonic": (colours.VERDICTS["harmonic"], "dashed"),
    "coupled": (colours.INK, "solid"),
}
"""Colour and dashes, in the order of drawing."""


def figure() -> plotting.figure:
    plot = blank_figure("evidence", "Slow frequency (Hz)", "Fast frequency (Hz)")
    plot.min_border_right, plot.grid.visible = 4, False
    scale = LinearColorMapper(palette=_PALETTE, low=0, high=_LEAST_TOP_MI, name="evidence-scale")
    data = source("evidence-cells", *BOX, "slow_hz", "fast_hz", "mi", "phase_deg", "verdict")
    cells = plot.quad(*BOX, source=data, color=transform("mi", scale), line_width=1)
    target = source("evidence-target", *BOX)
    plot.quad(*BOX, source=target, fill_color=None, line_color=colours.MUTED, line_dash="dashed")
    for verdict, (colour, dashes) in _OUTLINES.items():
        edges = source(f"evidence-{verdict}", *_ENDS)
        plot.segment(*_ENDS, source=edges, color=colours.BACKGROUND, line_width=3.5, alpha=0.7)
        plot.segment(*_ENDS, source=edges, color=colour, line_width=2, line_dash=dashes)
    add_mi_bar(plot, cells, BasicTicker(desired_num_ticks=4))
    rows = {
        "Slow": "@slow_hz{0.[00]} Hz",
        "Fast": "@fast_hz{0.[00]} Hz",
        "Verdict": "@verdict",
        "MI": "@mi{0.000}",
        "Phase": f"@phase_deg{{0}}° ({PHASE_CONVENTION})",
    }
    add_hover(plot, cells, rows, limit=1)
    return plot


def draw(grid: Grid, evidence: EvidenceMap | None, target: TargetBands | None = None) -> Frame:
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
        "evidence-x": span(float(x[0]), float(x[-1])),
        "evidence-y": span(float(y[0]), float(y[-1])),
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
