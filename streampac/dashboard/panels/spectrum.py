"""The window's power spectrum, with the target's two bands marked."""

import math

from bokeh.models import BasicTicker, BasicTickFormatter, FixedTicker, Plot

from streampac.dashboard.panels.trace import preview_note
from streampac.dashboard.view import PageView
from streampac.plots import colours
from streampac.plots.figures import add_hover, blank_figure, columns, source, span
from streampac.plots.frame import Frame, Text

_TICKS_HZ = [0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000, 3000, 10_000]
_STEP_DB = 10
_DEEPEST_DB = 80
_BAND_MARGIN_HZ = 0.5


def figure() -> Plot:
    plot = blank_figure("spectrum", "Frequency (Hz)", "Power (dB)", x_axis_type="log")
    plot.xaxis.ticker = plot.xgrid.ticker = FixedTicker(ticks=_TICKS_HZ)
    plot.xaxis.formatter = BasicTickFormatter()
    plot.yaxis.ticker = plot.ygrid.ticker = BasicTicker(desired_num_ticks=4)
    bands = source("spectrum-bands", "low_hz", "high_hz", "colour")
    plot.vstrip("low_hz", "high_hz", source=bands, color="colour", fill_alpha=0.22, line_alpha=0)
    data = source("spectrum-data", "hz", "db")
    line = plot.line("hz", "db", source=data, color=colours.INK, line_join="bevel")
    rows = {"Frequency": "@hz{0.0} Hz", "Power": "@db{0.0} dB re 1 unit²/Hz"}
    add_hover(plot, line, rows, mode="vline", limit=1)
    return plot


def draw(view: PageView) -> Frame:
    preview, slow, fast = view.preview, view.bands.slow_hz, view.bands.fast_hz
    top_hz = min(view.meta.fs_hz / 2, 2 * max((fast.high_hz, *view.meta.fast_hz[-1:])))
    bottom_hz = min(1, min((slow.low_hz, *view.meta.slow_hz[:1])) / 2)
    points = zip(preview.spectrum_hz, preview.spectrum_db, strict=True) if preview else ()
    shown = {hz: db for hz, db in points if hz <= top_hz}
    margin_hz = min(_BAND_MARGIN_HZ, slow.low_hz / 8)
    frame = {
        "spectrum-x": span(bottom_hz, top_hz),
        "spectrum-data": columns(hz=list(shown), db=list(shown.values())),
        "spectrum-bands": columns(
            low_hz=[band.low_hz - margin_hz for band in (slow, fast)],
            high_hz=[band.high_hz + margin_hz for band in (slow, fast)],
            colour=[colours.SLOW, colours.FAST],
        ),
        "#spectrum-note": Text("No spectrum") if preview and not shown else preview_note(view),
    }
    if shown:
        top_db = _STEP_DB * math.ceil(max(shown.values()) / _STEP_DB)
        bottom_db = _STEP_DB * (math.ceil(min(shown.values()) / _STEP_DB) - 1)
        frame["spectrum-y"] = span(max(bottom_db, top_db - _DEEPEST_DB), top_db)
    return frame
