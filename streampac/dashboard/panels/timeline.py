"""MI over time, with the evidence, the threshold, the rewards, and markers and notes."""

from typing import Any

import numpy as np
from bokeh.models import CategoricalColorMapper, Plot
from bokeh.transform import transform

from streampac.arrays import Floats
from streampac.dashboard.history import VERDICTS
from streampac.dashboard.view import PageView
from streampac.pipeline.quality.holes import runs
from streampac.plots import colours
from streampac.plots.figures import (
    FONT,
    FONT_SIZE,
    add_hover,
    blank_figure,
    columns,
    round_up,
    source,
    span,
)
from streampac.plots.frame import PHASE_CONVENTION, Frame, Text

_LEAST_TOP_MI = 0.2
_LONGEST_LABEL = 22
_LABEL_ROOM = 0.04
"""The share of the time axis that a label needs to itself."""
_BAND_STRIDE = 4
"""An interval moves slowly, so it is drawn from every so many rows."""
_BREAK = np.full((2, 1), np.nan)
_VERDICT_NAMES = np.array(VERDICTS, dtype=object)


def figure() -> Plot:
    plot = blank_figure("timeline", "Time before now (s)", "MI (sideband / carrier)")
    rewards = source("timeline-rewards", "start", "end")
    plot.vstrip("start", "end", source=rewards, color=colours.REWARD, alpha=0.13, line_color=None)
    events = source("timeline-events", "ago_s", "top", "label", "text")
    rules = plot.vspan("ago_s", source=events, color=colours.SLOW, line_width=1.5, alpha=0.7)
    interval = source("timeline-interval", "ago_s", "mi")
    plot.patch("ago_s", "mi", source=interval, color=colours.INK, alpha=0.2, line_color=None)
    data = source("timeline-data", "ago_s", "mi", "phase_deg", "verdict", "threshold", "evidence")
    plot.line("ago_s", "threshold", source=data, color=colours.REWARD, line_dash="dashed")
    line = plot.line("ago_s", "mi", source=data, color=colours.VERDICTS["none"], line_width=1.5)
    by_verdict = CategoricalColorMapper(
        factors=list(VERDICTS),
        palette=[colours.CLEAR if name == "none" else colours.VERDICTS[name] for name in VERDICTS],
    )
    fill = transform("verdict", by_verdict)
    plot.scatter("ago_s", "mi", source=data, size=4.5, fill_color=fill, line_color=None)
    plot.line("ago_s", "evidence", source=data, color=colours.INK, line_width=2)
    labels = plot.text(
        "ago_s",
        "top",
        "label",
        source=events,
        angle=np.pi / 2,
        text_align="right",
        text_baseline="bottom",
        text_color=colours.SLOW,
        text_font={"value": FONT},
        text_font_size=FONT_SIZE,
    )
    labels.glyph.update(background_fill_color=colours.BACKGROUND, background_fill_alpha=0.7)
    rows = {
        "Time": "@ago_s{0.0} s",
        "Verdict": "@verdict",
        "MI": "@mi{0.00}",
        "Phase": f"@phase_deg{{0}}° ({PHASE_CONVENTION})",
        "Evidence's MI": "@evidence{0.00}",
    }
    add_hover(plot, line, rows, line_policy="nearest")
    add_hover(plot, rules, {"Time": "@ago_s{0.0} s", "Event": "@text"})
    return plot


def draw(view: PageView) -> Frame:
    course, history = view.course, view.channel.history
    ago_s = (course.t - view.now).round(2)
    threshold_mi = course.threshold_mi if view.is_trained else np.full(len(ago_s), np.nan)
    reward = course.reward if view.is_trained else np.zeros(len(ago_s))
    top = top_mi(view)
    return {
        "timeline-x": span(-history.span_s, 0.01 * history.span_s),
        "timeline-y": span(0, top),
        "timeline-data": columns(
            ago_s=ago_s,
            mi=course.mi.round(3),
            phase_deg=course.phase_deg.round(),
            verdict=_VERDICT_NAMES[course.verdict],
            threshold=threshold_mi.round(3),
            evidence=course.evidence_mi.round(3),
        ),
        "timeline-interval": _band(ago_s, course.evidence_low, course.evidence_high),
        "timeline-rewards": _rewards(reward, ago_s, history.step_s),
        "timeline-events": _events(view, top),
        "#timeline-panel": Text(tone="trained" if view.is_trained else ""),
    }


def top_mi(view: PageView) -> float:
    """The top of the MI scale, which holds the whole history and so changes seldom."""
    course = view.course
    threshold_mi = course.threshold_mi if view.is_trained else np.empty(0)
    values = np.concatenate([course.mi, course.evidence_mi, threshold_mi])
    return round_up(float(np.fmax.reduce(values, initial=_LEAST_TOP_MI)))


def _band(ago_s: Floats, low: Floats, high: Floats) -> dict[str, Any]:
    """One patch, along the top of each unbroken run and back along its bottom. NaN parts them."""
    parts = [np.empty((2, 0))]
    for start, stop in runs(np.isfinite(high)):
        rows = np.append(np.arange(start, stop - 1, _BAND_STRIDE), stop - 1)
        back = rows[::-1]
        parts += [np.array([ago_s[rows], high[rows]]), np.array([ago_s[back], low[back]]), _BREAK]
    x, y = np.concatenate(parts, axis=1)
    return columns(ago_s=x, mi=y.round(3))


def _rewards(reward: Floats, ago_s: Floats, step_s: float) -> dict[str, Any]:
    """One strip for each run of rewarded hops."""
    turns = np.diff(reward, prepend=0, append=0)
    last = np.flatnonzero(turns < 0) - 1
    return columns(start=ago_s[np.flatnonzero(turns > 0)], end=ago_s[last] + step_s)


def _events(view: PageView, top: float) -> dict[str, Any]:
    """Labels give way to newer ones; hovering shows any event's whole text."""
    span_s = view.channel.history.span_s
    events = [event for event in view.monitor.events if abs(view.now - event.t) <= span_s]
    labels, labelled_t = [], np.inf
    for event in reversed(events):
        has_room = labelled_t - event.t >= _LABEL_ROOM * span_s
        labels.append(_shortened(event.text) if has_room else "")
        labelled_t = event.t if has_room else labelled_t
    return columns(
        ago_s=[round(event.t - view.now, 2) for event in events],
        top=[0.98 * top] * len(events),
        label=labels[::-1],
        text=[event.text for event in events],
    )


def _shortened(text: str) -> str:
    text = " ".join(text.split())
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"
