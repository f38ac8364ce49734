"""The window's samples, with the target's slow band drawn behind them, holes and triggers."""

import numpy as np
from bokeh.models import BasicTicker, Plot

from streampac.arrays import Bools, Floats
from streampac.dashboard.view import PageView
from streampac.plots import colours
from streampac.plots.figures import add_hover, blank_figure, columns, round_up, source, span
from streampac.plots.frame import Frame, Text, seconds
from streampac.settings import Band

_SLOW_MARGIN_HZ = 1.0


def figure() -> Plot:
    plot = blank_figure("trace", "Time before the last sample (s)", "Signal (source units)")
    plot.yaxis.ticker = plot.ygrid.ticker = BasicTicker(desired_num_ticks=4)
    holes = source("trace-holes", "start", "end")
    plot.vstrip("start", "end", source=holes, color=colours.ALARM, fill_alpha=0.3, line_alpha=0.5)
    data = source("trace-data", "ago_s", "value", "slow")
    plot.line("ago_s", "slow", source=data, color=colours.SLOW, line_width=2.5, alpha=0.6)
    line = plot.line("ago_s", "value", source=data, color=colours.INK, alpha=0.8, line_join="bevel")
    triggers = source("trace-triggers", "ago_s", "top")
    plot.vspan("ago_s", source=triggers, color=colours.TRIGGER, line_width=1.5)
    plot.scatter(
        "ago_s", "top", source=triggers, marker="inverted_triangle", size=9, color=colours.TRIGGER
    )
    add_hover(plot, line, {"Time": "@ago_s{0.000} s", "Less the mean": "@value"}, limit=1)
    return plot


def draw(view: PageView) -> Frame:
    preview, window_s = view.preview, view.meta.window_s
    values = np.array(preview.trace if preview else (), dtype=np.float64)
    ago_s = np.linspace(-window_s, 0, len(values))
    holes = np.reshape(preview.holes if preview else (), (-1, 2))
    usable = np.isfinite(values) & ~_near(ago_s, holes, 2 * window_s / max(1, len(values)))
    # A pulse that sets the scale would flatten the signal.
    largest = float(np.fmax.reduce(np.abs(values[usable] if usable.any() else values), initial=0))
    top = round_up(largest) if largest > 0 else 1.0
    triggers = _triggers_ago_s(view)
    share = view.update.usable if view.update else None
    return {
        "trace-x": span(-window_s, 0),
        "trace-y": span(-top, top),
        "trace-data": columns(
            ago_s=ago_s.round(3),
            value=values,
            slow=(_within(values, usable, view.bands.slow_hz, window_s) / top).round(3) * top,
        ),
        "trace-holes": columns(start=holes[:, 0], end=holes[:, 1]),
        "trace-triggers": columns(ago_s=triggers, top=[0.92 * top] * len(triggers)),
        "#usable": Text("" if share is None else f"{int(100 * share + 1e-6)}% usable"),
        "#trace-note": preview_note(view),
    }


def preview_note(view: PageView) -> Text:
    """Over MQTT the channels take turns to send a preview, so it may lag or be missing."""
    preview = view.preview
    if preview is None:
        return Text("Waiting for this channel's turn" if view.update else "")
    age_s = view.now - preview.t
    return Text(f"{seconds(age_s)} old" if age_s > 2.5 * view.meta.hop_s else "")


def _near(ago_s: Floats, holes: Floats, margin_s: float) -> Bools:
    """Thinning can move a sample a little way out of its hole."""
    begun = np.searchsorted(holes[:, 0] - margin_s, ago_s, side="right")
    return np.asarray(begun > np.searchsorted(holes[:, 1] + margin_s, ago_s))


def _triggers_ago_s(view: PageView) -> list[float]:
    """Of whichever channel: a stimulus reaches the whole subject."""
    preview = view.preview
    ago_s = (each.t - preview.t for each in view.monitor.triggers.sent) if preview else ()
    return [round(each, 4) for each in ago_s if -view.meta.window_s <= each <= 0]


def _within(values: Floats, usable: Bools, band: Band, window_s: float) -> Floats:
    """The part of the trace that lies in the band; NaN if the trace is too thinned to show it."""
    if len(values) < 4 * band.high_hz * window_s or not usable.any():
        return np.full(len(values), np.nan)
    hz = np.arange(len(values) // 2 + 1) / window_s
    margin_hz = min(_SLOW_MARGIN_HZ, band.low_hz / 4)
    inside = (hz >= band.low_hz - margin_hz) & (hz <= band.high_hz + margin_hz)
    bridged = np.interp(np.arange(len(values)), np.flatnonzero(usable), values[usable])
    return np.where(usable, np.fft.irfft(np.fft.rfft(bridged) * inside, len(values)), np.nan)
