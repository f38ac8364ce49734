"""The paper's maps of single windows, averaged over the recording."""

from collections import defaultdict

import numpy as np
from bokeh.models import Plot

from streampac.messages import Meta
from streampac.offline.report.axes import on_axis, set_phase_axis, titled
from streampac.offline.report.data import RAREST_SHOWN, ChannelTallies, degrees
from streampac.plots import colours, comodulogram
from streampac.plots.comodulogram import Grid
from streampac.plots.figures import add_hover, blank_figure, columns, source, span
from streampac.plots.frame import Frame

_MAPS = ("Raw comodulogram", "Cleaned comodulogram", "Discriminator map")


def figures() -> list[Plot]:
    maps = [titled(comodulogram.figure(), title) for title in _MAPS]
    return [*maps, titled(_phase_by_fast_figure(), "Phase by fast frequency")]


def draw(meta: Meta, channel: ChannelTallies) -> list[Frame]:
    """One for each figure."""
    return [*_map_frames(meta, channel), _phase_by_fast_frame(meta, channel)]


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


def _phase_by_fast_figure() -> Plot:
    plot = blank_figure("fast", "Slow phase (°)", "Fast frequency (Hz)", min_border_right=18)
    set_phase_axis(plot.xaxis, plot.x_range)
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
            phase=[on_axis(degrees(direction)) for direction in directions.values()],
            count=list(counts.values()),
            size=[1 + 8 * (count / most) ** 0.5 for count in counts.values()],
        ),
    }
