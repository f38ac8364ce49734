"""The signal itself: a window's trace and a power spectrum, each with the target's bands."""

import math
from collections.abc import Iterable

import numpy as np
from bokeh.models import BasicTicker, BasicTickFormatter, FixedTicker, Plot

from streampac.arrays import Bools, Floats
from streampac.messages import Meta, Preview, TargetBands
from streampac.plots.frames import Frame, add_hover, blank_figure, columns, round_up, source, span
from streampac.plots.style import Palette
from streampac.settings import Band

_SLOW_MARGIN_HZ = 1.0
_TICKS_HZ = [0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000, 3000, 10_000]
_STEP_DB = 10
_DEEPEST_DB = 80
_BAND_MARGIN_HZ = 0.5


def trace_figure(palette: Palette) -> Plot:
    plot = blank_figure("trace", "Time before the last sample (s)", "Source units")
    plot.yaxis.ticker = plot.ygrid.ticker = BasicTicker(desired_num_ticks=4)
    holes = source("trace-holes", "start", "end")
    plot.vstrip("start", "end", source=holes, color=palette.alarm, fill_alpha=0.3, line_alpha=0.5)
    data = source("trace-data", "ago_s", "value", "slow")
    plot.line("ago_s", "slow", source=data, color=palette.slow, line_width=2.5, alpha=0.6)
    line = plot.line("ago_s", "value", source=data, color=palette.ink, alpha=0.8, line_join="bevel")
    triggers = source("trace-triggers", "ago_s", "top")
    plot.vspan("ago_s", source=triggers, color=palette.trigger, line_width=1.5)
    plot.scatter(
        "ago_s", "top", source=triggers, marker="inverted_triangle", size=9, color=palette.trigger
    )
    add_hover(plot, line, {"Time": "@ago_s{0.000} s", "Less the mean": "@value"}, limit=1)
    return plot


def draw_trace(
    preview: Preview | None, slow: Band, window_s: float, triggers_t: Iterable[float] = ()
) -> Frame:
    """The samples in front of their slow band, with what was left out, and the triggers."""
    values = np.array(preview.trace if preview else (), dtype=np.float64)
    ago_s = np.linspace(-window_s, 0, len(values))
    holes = np.reshape(preview.holes if preview else (), (-1, 2))
    usable = np.isfinite(values) & ~_near(ago_s, holes, 2 * window_s / max(1, len(values)))
    # A pulse that sets the scale would flatten the signal.
    largest = float(np.fmax.reduce(np.abs(values[usable] if usable.any() else values), initial=0))
    top = round_up(largest) if largest > 0 else 1.0
    triggers_ago_s = (t - preview.t for t in triggers_t) if preview else ()
    triggers = [round(each, 4) for each in triggers_ago_s if -window_s <= each <= 0]
    return {
        "trace-x": span(-window_s, 0),
        "trace-y": span(-top, top),
        "trace-data": columns(
            ago_s=ago_s.round(3),
            value=values,
            slow=(_within(values, usable, slow, window_s) / top).round(3) * top,
        ),
        "trace-holes": columns(start=holes[:, 0], end=holes[:, 1]),
        "trace-triggers": columns(ago_s=triggers, top=[0.92 * top] * len(triggers)),
    }


def _near(ago_s: Floats, holes: Floats, margin_s: float) -> Bools:
    """Thinning can move a sample a little way out of its hole."""
    begun = np.searchsorted(holes[:, 0] - margin_s, ago_s, side="right")
    return np.asarray(begun > np.searchsorted(holes[:, 1] + margin_s, ago_s))


def _within(values: Floats, usable: Bools, band: Band, window_s: float) -> Floats:
    """The part of the trace that lies in the band; NaN if the trace is too thinned to show it."""
    if len(values) < 4 * band.high_hz * window_s or not usable.any():
        return np.full(len(values), np.nan)
    hz = np.arange(len(values) // 2 + 1) / window_s
    margin_hz = min(_SLOW_MARGIN_HZ, band.low_hz / 4)
    inside = (hz >= band.low_hz - margin_hz) & (hz <= band.high_hz + margin_hz)
    bridged = np.interp(np.arange(len(values)), np.flatnonzero(usable), values[usable])
    return np.where(usable, np.fft.irfft(np.fft.rfft(bridged) * inside, len(values)), np.nan)


def spectrum_figure(palette: Palette) -> Plot:
    plot = blank_figure("spectrum", "Frequency (Hz)", "Power (dB)", x_axis_type="log")
    plot.xaxis.ticker = plot.xgrid.ticker = FixedTicker(ticks=_TICKS_HZ)
    plot.xaxis.formatter = BasicTickFormatter()
    plot.yaxis.ticker = plot.ygrid.ticker = BasicTicker(desired_num_ticks=4)
    for band, colour in (("slow", palette.slow), ("fast", palette.fast)):
        edges = source(f"spectrum-{band}", "low_hz", "high_hz")
        plot.vstrip("low_hz", "high_hz", source=edges, color=colour, fill_alpha=0.22, line_alpha=0)
    data = source("spectrum-data", "hz", "db")
    line = plot.line("hz", "db", source=data, color=palette.ink, line_join="bevel")
    rows = {"Frequency": "@hz{0.0} Hz", "Power": "@db{0.0} dB re 1 unit²/Hz"}
    add_hover(plot, line, rows, mode="vline", limit=1)
    return plot


def draw_spectrum(preview: Preview | None, bands: TargetBands, meta: Meta) -> Frame:
    """From an octave below the slowest analysed frequency to an octave above the fastest."""
    slow, fast = bands.slow_hz, bands.fast_hz
    top_hz = min(meta.fs_hz / 2, 2 * max((fast.high_hz, *meta.fast_hz[-1:])))
    bottom_hz = min(1, min((slow.low_hz, *meta.slow_hz[:1])) / 2)
    points = zip(preview.spectrum_hz, preview.spectrum_db, strict=True) if preview else ()
    shown = {hz: db for hz, db in points if hz <= top_hz}
    margin_hz = min(_BAND_MARGIN_HZ, slow.low_hz / 8)
    frame = {
        "spectrum-x": span(bottom_hz, top_hz),
        "spectrum-data": columns(hz=list(shown), db=list(shown.values())),
        **{
            name: columns(low_hz=[band.low_hz - margin_hz], high_hz=[band.high_hz + margin_hz])
            for name, band in (("spectrum-slow", slow), ("spectrum-fast", fast))
        },
    }
    if shown:
        top_db = _STEP_DB * math.ceil(max(shown.values()) / _STEP_DB)
        bottom_db = _STEP_DB * (math.ceil(min(shown.values()) / _STEP_DB) - 1)
        frame["spectrum-y"] = span(max(bottom_db, top_db - _DEEPEST_DB), top_db)
    return frame
