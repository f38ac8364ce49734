"""A target from window to window: its MI and phase, and how much of the signal was usable."""

from collections.abc import Sequence

import numpy as np
from bokeh.models import FixedTicker, NumeralTickFormatter, Plot
from bokeh.plotting import figure

from streampac.messages import NO_EVIDENCE, Meta
from streampac.offline.report.axes import on_axis, set_phase_axis, titled
from streampac.offline.report.data import ChannelTallies
from streampac.plots import colours
from streampac.plots.figures import add_hover, blank_figure, columns, source, span
from streampac.plots.frame import Frame

_LEFT_PX = 70
"""The same for all, so that their times line up."""


def figures() -> list[Plot]:
    mi, phase = _dots("mi", "MI"), _dots("phase", "Phase (°)")
    mi.line("t", "mi", source=source("mi-evidence", "t", "mi"), color=colours.INK, line_width=1.5)
    set_phase_axis(phase.yaxis, phase.y_range)
    usable = blank_figure("usable", "End of window (s)", "Usable", min_border_left=_LEFT_PX)
    data = source("usable-shares", "t", "share")
    usable.varea("t", 0, "share", source=data, color=colours.MUTED, alpha=0.5)
    usable.y_range.update(end=1.05)
    usable.yaxis.ticker = FixedTicker(ticks=[0, 0.5, 1])
    usable.yaxis.formatter = NumeralTickFormatter(format="0%")
    return [titled(mi, "MI"), titled(phase, "Preferred phase"), titled(usable, "Usable share")]


def draw(meta: Meta, channel: ChannelTallies, name: str) -> Sequence[Frame]:
    """One for each figure."""
    times_s = np.array([t for t, _, _ in channel.course])
    targets = [each[name] for _, _, each in channel.course]
    shared = {
        "t": times_s,
        "verdict": [target.verdict for target in targets],
        "colour": [colours.VERDICTS[target.verdict] for target in targets],
    }
    mi, phase_deg, gathered = np.array(
        [(t.mi, t.phase_deg, (t.evidence or NO_EVIDENCE).mi) for t in targets], np.float32
    ).T.copy()
    usable = np.array([share for _, share, _ in channel.course], np.float32)
    time_axis = span(times_s.min() - meta.window_s, times_s.max() + meta.hop_s)
    return (
        {
            "mi-x": time_axis,
            "mi-y": span(0, 1.1 * float(np.fmax.reduce(mi, initial=0.2))),
            "mi-points": columns(**shared, mi=mi),
            "mi-evidence": columns(t=times_s, mi=gathered),
        },
        {"phase-x": time_axis, "phase-points": columns(**shared, phase=on_axis(phase_deg))},
        {"usable-x": time_axis, "usable-shares": columns(t=times_s, share=usable)},
    )


def _dots(field: str, label: str) -> figure:
    plot = blank_figure(field, "", label, min_border_left=_LEFT_PX)
    points = source(f"{field}-points", "t", field, "verdict", "colour")
    dots = plot.scatter("t", field, source=points, color="colour", size=3.5, line_color=None)
    rows = {"Time": "@t{0.00} s", label: f"@{field}{{0.00}}", "Verdict": "@verdict"}
    add_hover(plot, dots, rows, limit=1)
    return plot
