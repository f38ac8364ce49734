"""The report's figures. There is one set, and choosing a channel fills it with that channel."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from bokeh.layouts import column, row
from bokeh.models import CustomJS, FixedTicker, LayoutDOM, Plot
from bokeh.models.annotations.labels import Title
from bokeh.models.widgets.inputs import Select
from bokeh.palettes import Colorblind8

from streampac.messages import Meta
from streampac.offline.tallies import RAREST_SHOWN, ChannelTallies, Tallies, degrees
from streampac.plots import colours, comodulogram
from streampac.plots.comodulogram import Grid
from streampac.plots.figures import FONT, add_hover, blank_figure, columns, source, span
from streampac.plots.frame import Frame

_MAPS = {
    "raw": "Raw comodulogram",
    "cleaned": "Cleaned comodulogram",
    "discriminator": "Discriminator map",
}
_TARGET_COLOURS = (colours.SLOW, colours.FAST, *Colorblind8[3:7])
_PHASE_TICKS = (-90, 0, 90, 180, 270)
"""Phases run from -90 to 270, so that neither the peak nor the trough is split in two."""
_MENU_STYLE = """select.bk-input:not([size]):not([multiple]) {
    background: var(--panel); color: var(--ink); appearance: auto;
}"""
_SHOW = "for (const [model, values] of views[Number(cb_obj.value)]) model.setv(values)"


def target_colour(number: int) -> str:
    return _TARGET_COLOURS[number % len(_TARGET_COLOURS)]


def figures(summaries: Sequence[Tallies]) -> LayoutDOM:
    """A menu of every file's channels above the figures, which start on the first."""
    has_map = any(summary.meta.slow_hz for summary in summaries)
    maps = {mode: _titled(comodulogram.figure(), title) for mode, title in _MAPS.items()}
    by_fast = _titled(_phase_by_fast_figure(), "Phase by fast frequency")
    mi = _titled(_course_figure("mi", "MI"), "Targets: MI")
    phase = _titled(_course_figure("phase", "Phase (°)"), "Targets: phase (0° peak, 180° trough)")
    names, views = [], []
    for summary in summaries:
        for name, channel in summary.channels.items():
            names.append(f"{summary.file}: {name}" if len(summaries) > 1 else name)
            course = _course_frame(summary.meta, channel)
            frames = [(mi, course), (phase, course)]
            if has_map:
                frames += zip(maps.values(), _map_frames(summary.meta, channel), strict=True)
                frames.append((by_fast, _phase_by_fast_frame(summary.meta, channel)))
            views.append([change for plot, frame in frames for change in _changes(plot, frame)])
    for model, values in views[0]:
        model.update(**values)
    options: list[Any] = [(str(number), name) for number, name in enumerate(names)]
    menu = Select(
        title="Channel", value="0", options=options, min_width=240, stylesheets=[_MENU_STYLE]
    )
    menu.js_on_change("value", CustomJS(args={"views": views}, code=_SHOW))
    rows = [_row([*maps.values(), by_fast], 400)] if has_map else []
    return column(
        menu, *rows, _row([mi], 240), _row([phase], 220), sizing_mode="stretch_width", spacing=8
    )


def _row(plots: Sequence[Plot], height: int) -> LayoutDOM:
    return row(*plots, sizing_mode="stretch_width", height=height, spacing=8)


def _titled(plot: Plot, text: str) -> Plot:
    plot.update(min_border_left=70, min_width=280)
    plot.title = Title(text=text, text_color=colours.INK, text_font=FONT)
    return plot


def _changes(plot: Plot, frame: Frame) -> list[tuple[Any, Any]]:
    return [(model, values) for name, values in frame.items() for model in plot.select(name=name)]


def _map_frames(meta: Meta, channel: ChannelTallies) -> list[Frame]:
    """In the order of `_MAPS`. Both comodulograms share a scale."""
    grid = Grid(meta.slow_hz or (1.0,), meta.fast_hz or (1.0,))
    raw, cleaned = channel.mean_pairs(cleaned=False), channel.mean_pairs(cleaned=True)
    top = max([0.1, *(np.ceil(10 * pair.mi) / 10 for pair in raw)])
    scale: Frame = {"map-scale": {"high": top}, "map-ticks": {"ticks": [0, top / 2, top]}}
    unmarked = {"map-rejected": comodulogram.pair_map(grid, (), "raw")["map-rejected"]}
    return [
        {**comodulogram.pair_map(grid, raw, "raw"), **scale},
        {**comodulogram.pair_map(grid, cleaned, "cleaned"), **scale},
        {**comodulogram.pair_map(grid, raw, "discriminator"), **unmarked},
    ]


def _on_axis(phase_deg: Any) -> Any:
    return (phase_deg - _PHASE_TICKS[0]) % 360 + _PHASE_TICKS[0]


def _phase_by_fast_figure() -> Plot:
    plot = blank_figure("fast", "Slow phase (°)", "Fast frequency (Hz)", min_border_right=18)
    plot.x_range.update(start=-100, end=280)
    plot.xaxis.ticker = FixedTicker(ticks=_PHASE_TICKS)
    points = source("fast-points", "phase", "fast_hz", "count", "size")
    dots = plot.scatter(
        "phase", "fast_hz", size="size", source=points, color=colours.VERDICTS["coupled"]
    )
    rows = {"Fast": "@fast_hz{0.[00]} Hz", "Phase": "@phase{0}°", "Coupled pairs": "@count"}
    add_hover(plot, dots, rows, limit=1)
    return plot


def _phase_by_fast_frame(meta: Meta, channel: ChannelTallies) -> Frame:
    directions: dict[float, complex] = defaultdict(complex)
    counts: dict[float, int] = defaultdict(int)
    for (_, fast_hz), tally in channel.pairs.items():
        if (count := tally.verdicts["coupled"]) > RAREST_SHOWN * channel.n_maps:
            directions[fast_hz] += tally.coupled_direction
            counts[fast_hz] += count
    most = max(counts.values(), default=1)
    return {
        "fast-y": span(min(meta.fast_hz, default=1) - 0.5, max(meta.fast_hz, default=1) + 0.5),
        "fast-points": columns(
            fast_hz=list(counts),
            phase=[_on_axis(degrees(direction)) for direction in directions.values()],
            count=list(counts.values()),
            size=[1 + 8 * (count / most) ** 0.5 for count in counts.values()],
        ),
    }


def _course_figure(field: str, label: str) -> Plot:
    """Filled dots are coupled windows, and faint ones have any other verdict."""
    plot = blank_figure(field, "End of window (s)", label)
    points = source(f"{field}-points", "t", field, "target", "verdict", "colour", "alpha")
    dots = plot.scatter("t", field, source=points, color="colour", alpha="alpha", size=4)
    rows = {"Target": "@target", "Time": "@t{0.00} s", label: f"@{field}{{0.00}}"}
    add_hover(plot, dots, {**rows, "Verdict": "@verdict"}, limit=1)
    if field == "phase":
        plot.y_range.update(start=-100, end=280)
        plot.yaxis.ticker = FixedTicker(ticks=_PHASE_TICKS)
    return plot


def _course_frame(meta: Meta, channel: ChannelTallies) -> Frame:
    colour = {name: target_colour(number) for number, name in enumerate(meta.targets)}
    valid = [
        (t, name, target)
        for t, targets in channel.course
        for name, target in targets.items()
        if target.mi is not None
    ]
    shared = {
        "t": np.array([t for t, _, _ in valid]),
        "target": [name for _, name, _ in valid],
        "verdict": [target.verdict for _, _, target in valid],
        "colour": [colour[name] for _, name, _ in valid],
        "alpha": [1 if target.verdict == "coupled" else 0.25 for _, _, target in valid],
    }
    mi = np.array([target.mi for _, _, target in valid], np.float32)
    phase = np.array([target.phase_deg for _, _, target in valid], np.float32)
    times_s = [t for t, _ in channel.course]
    time_axis = span(min(times_s) - meta.window_s, max(times_s) + meta.hop_s)
    return {
        "mi-x": time_axis,
        "mi-y": span(0, 1.1 * float(mi.max(initial=0.5))),
        "mi-points": columns(**shared, mi=mi),
        "phase-x": time_axis,
        "phase-points": columns(**shared, phase=_on_axis(phase)),
    }
