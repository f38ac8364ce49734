"""The live comodulogram: which map to show, how old it is, and which pair was clicked."""

from bisect import bisect_left

from bokeh.events import Tap
from bokeh.models import CustomJS, Plot

from streampac.dashboard.history import AVERAGE_OVER_S
from streampac.dashboard.panels import gathered_map
from streampac.dashboard.view import PageView
from streampac.messages import Pair
from streampac.plots import comodulogram
from streampac.plots.comodulogram import Grid
from streampac.plots.frame import Frame, Text, seconds

_CLICK_REACH = 0.04
"""Cells can be too thin to hit, so a click reaches this share of the fast axis up and down."""


def figure() -> Plot:
    plot = comodulogram.figure()
    plot.js_on_event(Tap, CustomJS(code=gathered_map.PIN_PAIR))
    return plot


def draw(view: PageView) -> Frame:
    if not view.meta.slow_hz:
        return {
            "#map-panel": Text(tone="off"),
            "#map-span": Text(),
            "#map-note": Text("The map is switched off."),
        }
    mode, modes = view.map_mode, view.map_modes
    switch = {"#modes": [Text(name, "selected" if name == mode else "") for name in modes]}
    return switch | (gathered_map.draw(view) if mode == "evidence" else _of_windows(view, mode))


def _of_windows(view: PageView, mode: str) -> Frame:
    grid = Grid(view.meta.slow_hz, view.meta.fast_hz)
    if mode == "average":
        slow_hz, fast_hz, mi = view.channel.history.mean_map(view.now)
        cells = comodulogram.mean_map(grid, slow_hz.tolist(), fast_hz.tolist(), mi.tolist())
        tone, note, span = "", "", f"cleaned, over the last {AVERAGE_OVER_S:g} s"
    else:
        cells = comodulogram.pair_map(grid, view.mapped.pairs if view.mapped else (), mode)
        (tone, note), span = _caveat(view), "of one window"
    return {
        **cells,
        **comodulogram.outlines(grid, view.bands, chosen_pair(view)),
        "#map-span": Text(span),
        "#map-panel": Text(tone=tone),
        "#map-note": Text(note),
    }


def chosen_pair(view: PageView) -> Pair | None:
    """The pair at the click. Without a click, the coupled pair with the largest MI."""
    pairs = view.mapped.pairs if view.mapped else ()
    if view.selection.pair_hz is None:
        return max((p for p in pairs if p.verdict == "coupled"), key=lambda p: p.mi, default=None)
    if not pairs:
        return None
    slow_hz = _nearest(view.meta.slow_hz, view.selection.pair_hz[0])
    fast_hz = _nearest(view.meta.fast_hz, view.selection.pair_hz[1])
    reach_hz = _CLICK_REACH * (view.meta.fast_hz[-1] - view.meta.fast_hz[0])
    near = [p for p in pairs if p.slow_hz == slow_hz and abs(p.fast_hz - fast_hz) <= reach_hz]
    return min(near, key=lambda pair: abs(pair.fast_hz - fast_hz), default=None)


def _nearest(axis: tuple[float, ...], hz: float) -> float:
    above = bisect_left(axis, hz)
    return min(axis[max(0, above - 1) : above + 1], key=lambda point: abs(point - hz))


def _caveat(view: PageView) -> tuple[str, str]:
    """A tone and a note, unless the map is this window's and has something on it."""
    if view.update is None:
        return "", ""
    if view.update.quality != "ok":
        return "", f"No map of invalid data ({view.update.quality})"
    if view.mapped is None:
        return "old", "Map put off under load"
    if not view.update.mapped:
        return "old", f"Map put off under load: this one is {seconds(view.now - view.mapped.t)} old"
    return "", "" if view.mapped.pairs else "No pair found in this window"
