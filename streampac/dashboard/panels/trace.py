"""The window's samples, with the target's slow band drawn behind them."""

import numpy as np
from bokeh.models import BasicTicker, Plot

from streampac.arrays import Floats
from streampac.dashboard.view import PageView
from streampac.plots import colours
from streampac.plots.figures import add_hover, blank_figure, columns, round_up, source, span
from streampac.plots.frame import Frame, Text, seconds
from streampac.settings import Band

_SLOW_MARGIN_HZ = 1.0


def figure() -> Plot:
    plot = blank_figure("trace", "Time before the last sample (s)", "Signal (source units)")
    plot.yaxis.ticker = plot.ygrid.ticker = BasicTicker(desired_num_ticks=4)
    data = source("trace-data", "ago_s", "value", "slow")
    plot.line("ago_s", "slow", source=data, color=colours.SLOW, line_width=2.5, alpha=0.6)
    line = plot.line("ago_s", "value", source=data, color=colours.INK, alpha=0.8, line_join="bevel")
    add_hover(plot, line, {"Time": "@ago_s{0.000} s", "Less the mean": "@value"}, limit=1)
    return plot


def draw(view: PageView) -> Frame:
    preview, window_s = view.preview, view.meta.window_s
    values = np.array(preview.trace if preview else (), dtype=np.float64)
    largest = float(np.fmax.reduce(np.abs(values), initial=0.0))
    top = round_up(largest) if largest > 0 else 1.0
    return {
        "trace-x": span(-window_s, 0),
        "trace-y": span(-top, top),
        "trace-data": columns(
            ago_s=np.linspace(-window_s, 0, len(values)).round(3),
            value=values,
            slow=(_within(values, view.bands.slow_hz, window_s) / top).round(3) * top,
        ),
        "#trace-note": preview_note(view),
    }


def preview_note(view: PageView) -> Text:
    """Over MQTT the channels take turns to send a preview, so it may lag or be missing."""
    preview = view.preview
    if preview is None:
        return Text("Waiting for this channel's turn" if view.update else "")
    age_s = view.now - preview.t
    return Text(f"{seconds(age_s)} old" if age_s > 2.5 * view.meta.hop_s else "")


def _within(values: Floats, band: Band, window_s: float) -> Floats:
    """The part of the trace that lies in the band; NaN if the trace is too thinned to show it."""
    if len(values) < 4 * band.high_hz * window_s:
        return np.full(len(values), np.nan)
    hz = np.arange(len(values) // 2 + 1) / window_s
    inside = (hz >= band.low_hz - _SLOW_MARGIN_HZ) & (hz <= band.high_hz + _SLOW_MARGIN_HZ)
    return np.fft.irfft(np.fft.rfft(values) * inside, len(values))
