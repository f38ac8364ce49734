"""Figures over time or frequency: a target from window to window, a trace, and a spectrum."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from bokeh.models import BasicTicker, BasicTickFormatter, FixedTicker, NumeralTickFormatter, Plot
from bokeh.plotting import figure

from streampac.arrays import Bools, Floats, Ints
from streampac.messages import Event, Meta, Preview, TargetBands
from streampac.plots.frames import (
    Frame,
    Palette,
    add_hover,
    blank_figure,
    columns,
    round_up,
    source,
    span,
)
from streampac.plots.labels import PHASE_CONVENTION
from streampac.plots.phase import cycle_span, label_phases, on_axis
from streampac.plots.tallies import Course
from streampac.settings import Band

_LEAST_TOP_MI = 0.2
_LONGEST_LABEL = 22
_LABEL_ROOM = 0.04
"""The share of the time axis that a label needs to itself."""
_BAND_STRIDE = 4
"""An interval moves slowly, so it is drawn from every so many rows."""
_BREAK = np.full((2, 1), np.nan)
_HOVER = {
    "Time": "@t{0.0} s",
    "Verdict": "@verdict",
    "MI": "@mi{0.00}",
    "Phase": f"@phase_deg{{0}}° ({PHASE_CONVENTION})",
    "Evidence's MI": "@evidence{0.00}",
}

_SLOW_MARGIN_HZ = 1.0
_TICKS_HZ = [0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000, 3000, 10_000]
_STEP_DB = 10
_DEEPEST_DB = 80
_BAND_MARGIN_HZ = 0.5


def mi_figure(palette: Palette, time_label: str) -> figure:
    """MI with the evidence and its interval, the threshold, the rewards, and markers and notes."""
    plot = blank_figure("timeline", time_label, "MI (sideband / carrier)")
    rewards = source("timeline-rewards", "start", "end")
    plot.vstrip("start", "end", source=rewards, color=palette.reward, alpha=0.13, line_color=None)
    events = source("timeline-events", "t", "top", "label", "text")
    rules = plot.vspan("t", source=events, color=palette.slow, line_width=1.5, alpha=0.7)
    interval = source("timeline-interval", "t", "mi")
    plot.patch("t", "mi", source=interval, color=palette.ink, alpha=0.2, line_color=None)
    data = source("timeline-data", "t", "mi", "phase_deg", "verdict", "threshold", "evidence")
    plot.line("t", "threshold", source=data, color=palette.reward, line_dash="dashed")
    line = plot.line("t", "mi", source=data, color=palette.none)
    plot.scatter("t", "mi", source=data, size=4, fill_color=palette.by_verdict(), line_color=None)
    plot.line("t", "evidence", source=data, color=palette.ink, line_width=2)
    style = palette.text_style(text_color=palette.slow, text_align="right", text_baseline="bottom")
    labels = plot.text("t", "top", "label", source=events, angle=np.pi / 2, **style)
    labels.glyph.update(background_fill_color=palette.background, background_fill_alpha=0.7)
    add_hover(plot, line, _HOVER, line_policy="nearest")
    add_hover(plot, rules, {"Time": "@t{0.0} s", "Event": "@text"})
    return plot


def draw_mi(
    course: Course,
    extent_s: tuple[float, float],
    step_s: float,
    *,
    zero_t: float = 0.0,
    events: Sequence[Event] = (),
) -> Frame:
    """Times are counted from `zero_t`, as is the axis' extent. The rows are `step_s` apart."""
    t, top = (course.t - zero_t).round(2), top_mi(course)
    first, after = _runs(course.reward > 0).T
    return {
        "timeline-x": span(*extent_s),
        "timeline-y": span(0, top),
        "timeline-data": columns(
            t=t,
            mi=course.mi.round(3),
            phase_deg=course.phase_deg.round(),
            verdict=course.verdict,
            threshold=course.threshold_mi.round(3),
            evidence=course.evidence_mi.round(3),
        ),
        "timeline-interval": _interval_patch(t, course.evidence_low, course.evidence_high),
        "timeline-rewards": columns(start=t[first], end=t[after - 1] + step_s),
        "timeline-events": _events(events, zero_t, extent_s, top),
    }


def top_mi(course: Course) -> float:
    """The top of the MI scale, which holds the whole course and so changes seldom."""
    values = np.concatenate([course.mi, course.evidence_mi, course.threshold_mi])
    return round_up(float(np.fmax.reduce(values, initial=_LEAST_TOP_MI)))


def _runs(mask: Bools) -> Ints:
    """A row for each unbroken run: its first index, and the one after its last."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def _interval_patch(t: Floats, low: Floats, high: Floats) -> dict[str, Any]:
    """One patch, along the top of each unbroken run and back along its bottom. NaN parts them."""
    parts = [np.empty((2, 0))]
    for start, stop in _runs(np.isfinite(high)):
        rows = np.append(np.arange(start, stop - 1, _BAND_STRIDE), stop - 1)
        back = rows[::-1]
        parts += [np.array([t[rows], high[rows]]), np.array([t[back], low[back]]), _BREAK]
    x, y = np.concatenate(parts, axis=1)
    return columns(t=x, mi=y.round(3))


def _events(
    events: Sequence[Event], zero_t: float, extent_s: tuple[float, float], top: float
) -> dict[str, Any]:
    """Labels give way to newer ones; hovering shows any event's whole text."""
    start_s, end_s = extent_s
    events = [event for event in events if start_s <= event.t - zero_t <= end_s]
    labels, labelled_t = [], np.inf
    for event in reversed(events):
        has_room = labelled_t - event.t >= _LABEL_ROOM * (end_s - start_s)
        text = " ".join(event.text.split()) if has_room else ""
        labels.append(text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…")
        labelled_t = event.t if has_room else labelled_t
    return columns(
        t=[round(event.t - zero_t, 2) for event in events],
        top=[0.98 * top] * len(events),
        label=labels[::-1],
        text=[event.text for event in events],
    )


def phase_figure(palette: Palette, time_label: str) -> Plot:
    plot = blank_figure("phase", time_label, "Phase (°)")
    label_phases(plot.yaxis)
    data = source("phase-data", "t", "y", "phase_deg", "verdict")
    colour = palette.by_verdict()
    dots = plot.scatter("t", "y", source=data, fill_color=colour, size=4, line_color=None)
    add_hover(plot, dots, {name: _HOVER[name] for name in ("Time", "Verdict", "Phase")}, limit=1)
    return plot


def usable_figure(palette: Palette, time_label: str) -> Plot:
    plot = blank_figure("usable", time_label, "Usable")
    data = source("usable-data", "t", "share")
    plot.varea("t", 0, "share", source=data, color=palette.muted, alpha=0.35)
    plot.y_range.update(end=1.05)
    plot.yaxis.ticker = FixedTicker(ticks=[0, 0.5, 1])
    plot.yaxis.formatter = NumeralTickFormatter(format="0%")
    return plot


def draw_phase_and_usable(course: Course, extent_s: tuple[float, float], start_deg: int) -> Frame:
    t, phase_deg = course.t.round(2), course.phase_deg.round()
    y = on_axis(course.phase_deg, start_deg).round()
    return {
        "phase-x": span(*extent_s),
        "phase-y": cycle_span(start_deg),
        "phase-data": columns(t=t, y=y, phase_deg=phase_deg, verdict=course.verdict),
        "usable-x": span(*extent_s),
        "usable-data": columns(t=t, share=course.usable.round(2)),
    }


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
    usable = np.isfinite(values) & ~_near_holes(ago_s, holes, 2 * window_s / max(1, len(values)))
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
            slow=(_band_passed(values, usable, slow, window_s) / top).round(3) * top,
        ),
        "trace-holes": columns(start=holes[:, 0], end=holes[:, 1]),
        "trace-triggers": columns(ago_s=triggers, top=[0.92 * top] * len(triggers)),
    }


def _near_holes(ago_s: Floats, holes: Floats, margin_s: float) -> Bools:
    """Which times lie in a hole or beside one, as thinning can move a sample a little way out."""
    begun = np.searchsorted(holes[:, 0] - margin_s, ago_s, side="right")
    return np.asarray(begun > np.searchsorted(holes[:, 1] + margin_s, ago_s))


def _band_passed(values: Floats, usable: Bools, band: Band, window_s: float) -> Floats:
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
