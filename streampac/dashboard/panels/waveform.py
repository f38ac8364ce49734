"""The canonical waveform of one pair: a slow cosine, and a carrier modulated by it."""

import numpy as np
from bokeh.models import FixedTicker, Plot

from streampac.arrays import Floats
from streampac.dashboard.panels import gathered_map
from streampac.dashboard.panels.pair_map import chosen_pair
from streampac.dashboard.view import PageView
from streampac.messages import Pair
from streampac.plots import colours
from streampac.plots.figures import add_hover, blank_figure, columns, source
from streampac.plots.frame import TIMES, Frame, Text, signed

_FIRST_DEG, _LAST_DEG = -180, 540
_POINTS_PER_FAST_CYCLE = 12
_MOST_POINTS = 1000
_NOTES = {"coupled": "", "none": "Not significant"}
_FAST_HEIGHT = 0.8
"""A pair does not tell how large the fast rhythm is beside the slow one, so it is drawn to fit."""


def figure() -> Plot:
    plot = blank_figure("waveform", "Slow phase (°)", "Amplitude (a.u.)")
    plot.x_range.update(start=_FIRST_DEG, end=_LAST_DEG)
    plot.y_range.update(start=-1.1, end=1.1)
    plot.xaxis.ticker = plot.xgrid.ticker = FixedTicker(ticks=[-180, 0, 180, 360, 540])
    plot.xaxis.major_label_overrides = {-180: "±180", 180: "±180", 360: "0", 540: "±180"}
    plot.yaxis.ticker = plot.ygrid.ticker = FixedTicker(ticks=[-1, 0, 1])
    data = source("waveform-data", "phase_deg", "slow", "fast", "envelope")
    plot.line("phase_deg", "slow", source=data, color=colours.SLOW, line_width=2.5)
    plot.line("phase_deg", "fast", source=data, color=colours.FAST, line_width=1.2)
    envelope = plot.line("phase_deg", "envelope", source=data, color=colours.FAST, alpha=0.45)
    rows = {"Slow wave": "@slow{0.00}", "Fast amplitude": "@envelope{0.00}"}
    add_hover(plot, envelope, rows, mode="vline")
    return plot


def draw(view: PageView) -> Frame:
    if view.map_mode == "evidence":
        pair = gathered_map.chosen_cell(view.evidence_map, view.selection.pair_hz)
        has_map, old, where = bool(view.evidence_map), gathered_map.is_old(view), ""
    else:
        pair, has_map, where = chosen_pair(view), bool(view.mapped), " in this window"
        old = view.update is not None and not view.update.mapped
    clicked = view.selection.pair_hz is not None
    if pair:
        title = f"{pair.slow_hz:g} {TIMES} {pair.fast_hz:g} Hz, MI {pair.mi:.2f}"
        title += f" at {signed(pair.phase_deg)}°"
        note = _NOTES.get(pair.verdict, f"Rejected: {pair.verdict}")
    elif has_map:
        title, note = "", f"No pair there{where}" if clicked else "No coupled pair"
    else:
        title, note = "", "Needs a map" if view.update else ""
    return {
        "waveform-data": columns(**waveform(pair)),
        "#waveform-panel": Text(tone="old" if old else ""),
        "#pair": Text(title),
        "#unpin": Text("Unpin", "" if clicked else "off"),
        "#waveform-note": Text(note),
    }


def waveform(pair: Pair | None) -> dict[str, Floats]:
    """Two slow cycles. Sidebands of MI / 2 each make the envelope 1 + MI cos(phase - preferred)."""
    if pair is None:
        return dict.fromkeys(("phase_deg", "slow", "fast", "envelope"), np.empty(0))
    ratio = pair.fast_hz / pair.slow_hz
    n_points = min(_MOST_POINTS, max(100, round(2 * ratio * _POINTS_PER_FAST_CYCLE)))
    phase_deg = np.linspace(_FIRST_DEG, _LAST_DEG, n_points)
    from_preferred = np.radians(phase_deg - pair.phase_deg)
    envelope = (1 + pair.mi * np.cos(from_preferred)) * _FAST_HEIGHT / (1 + pair.mi)
    return {
        "phase_deg": phase_deg.round(1),
        "slow": np.cos(np.radians(phase_deg)).round(3),
        "fast": (envelope * np.cos(ratio * from_preferred)).round(3),
        "envelope": np.abs(envelope).round(3),
    }
