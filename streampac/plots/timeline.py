"""A target from window to window: its MI, its phase, and how much of the signal was usable."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from bokeh.models import FixedTicker, NumeralTickFormatter, Plot
from bokeh.plotting import figure

from streampac.arrays import Bools, Floats, Ints
from streampac.messages import Event
from streampac.plots.cycles import on_axis, set_phase_axis
from streampac.plots.frames import Frame, add_hover, blank_figure, columns, round_up, source, span
from streampac.plots.labels import PHASE_CONVENTION
from streampac.plots.style import FONT, FONT_SIZE, Palette
from streampac.plots.tallies import Course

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
    labels = plot.text(
        "t",
        "top",
        "label",
        source=events,
        angle=np.pi / 2,
        text_align="right",
        text_baseline="bottom",
        text_color=palette.slow,
        text_font={"value": FONT},
        text_font_size=FONT_SIZE,
    )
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
        "timeline-interval": _band(t, course.evidence_low, course.evidence_high),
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


def _band(t: Floats, low: Floats, high: Floats) -> dict[str, Any]:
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
        labels.append(_shortened(event.text) if has_room else "")
        labelled_t = event.t if has_room else labelled_t
    return columns(
        t=[round(event.t - zero_t, 2) for event in events],
        top=[0.98 * top] * len(events),
        label=labels[::-1],
        text=[event.text for event in events],
    )


def _shortened(text: str) -> str:
    text = " ".join(text.split())
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"


def phase_figure(palette: Palette, time_label: str) -> Plot:
    plot = blank_figure("phase", time_label, "Phase (°)")
    set_phase_axis(plot.yaxis, plot.y_range)
    data = source("phase-data", "t", "phase_deg", "verdict")
    colour = palette.by_verdict()
    dots = plot.scatter("t", "phase_deg", source=data, fill_color=colour, size=4, line_color=None)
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


def draw_phase_and_usable(course: Course, extent_s: tuple[float, float]) -> Frame:
    t, phase_deg = course.t.round(2), on_axis(course.phase_deg).round()
    return {
        "phase-x": span(*extent_s),
        "phase-data": columns(t=t, phase_deg=phase_deg, verdict=course.verdict),
        "usable-x": span(*extent_s),
        "usable-data": columns(t=t, share=course.usable.round(2)),
    }
