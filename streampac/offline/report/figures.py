"""The report's figures. There is one set, which the menu fills with a channel and a target."""

from collections.abc import Sequence
from dataclasses import dataclass

import msgspec
import numpy as np
from bokeh.models import Plot
from markupsafe import Markup

from streampac.messages import NO_EVIDENCE, Evidence, Landing, Meta, Preview, TargetBands
from streampac.offline.report.data import ChannelTallies, ReportData
from streampac.offline.summary import WHOLE
from streampac.pipeline.evidence.cycles import Cycle
from streampac.plots import cycles, dials, head, maps, signals, timeline
from streampac.plots.frames import (
    Frame,
    add_hover,
    blank_figure,
    columns,
    encode,
    figures_script,
    script_json,
    source,
)
from streampac.plots.style import LIGHT
from streampac.plots.tallies import Course

_CONDITION_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7055cc")
_NO_CYCLE = Cycle(np.full(4, np.nan), np.full(4, np.nan))
_MAP_MODES = ("raw", "cleaned", "discriminator")
_TIME_LABEL = "End of window (s)"
_TIMELINE_LEFT_PX = 70
"""The same for all figures over time, so that they line up."""


@dataclass(frozen=True)
class View:
    """An entry of the menu: one channel and target of one recording."""

    data: ReportData
    channel: str
    target: str

    @property
    def meta(self) -> Meta:
        return self.data.tallies.meta

    @property
    def bands(self) -> TargetBands:
        return self.meta.targets[self.target]

    @property
    def tallies(self) -> ChannelTallies:
        return self.data.tallies.channels[self.channel]

    @property
    def evidence(self) -> dict[str, Evidence]:
        """By condition. A channel that only another part of a run has gets none."""
        summary, key = self.data.summary.evidence, (self.channel, self.target)
        names = dict.fromkeys(condition for _, _, condition in summary)
        return {name: summary.get((*key, name), NO_EVIDENCE) for name in names}

    @property
    def preview(self) -> Preview | None:
        return self.data.tallies.signals[self.channel].preview()


def condition_colour(number: int) -> str:
    """The whole recording is number 0."""
    return _CONDITION_COLOURS[(number - 1) % len(_CONDITION_COLOURS)] if number else LIGHT.ink


def empty_figures(recordings: Sequence[ReportData]) -> dict[str, Plot]:
    """By their names in the page. A figure that no recording has anything for is left out."""
    mi = timeline.mi_figure(LIGHT, _TIME_LABEL)
    rejected = source("timeline-rejected", "start", "end", "y")
    mi.segment("start", "y", "end", "y", source=rejected, color=LIGHT.alarm, line_width=12)
    over_time = {
        "timeline": mi,
        "phase": timeline.phase_figure(LIGHT, _TIME_LABEL),
        "usable": timeline.usable_figure(LIGHT, _TIME_LABEL),
    }
    for plot in over_time.values():
        plot.min_border_left = _TIMELINE_LEFT_PX
    plots = {
        **over_time,
        "histogram": cycles.histogram_figure(LIGHT),
        "waveform": cycles.waveform_figure(LIGHT),
        "spectrum": signals.spectrum_figure(LIGHT),
        "trace": signals.trace_figure(LIGHT),
    }
    if any(each.tallies.meta.slow_hz for each in recordings):
        plots |= {mode: maps.figure(LIGHT, mode) for mode in ("evidence", *_MAP_MODES)}
        plots["fast"] = _phase_by_fast_figure()
    if any(head.places(tuple(each.tallies.channels)) for each in recordings):
        plots["head"] = head.figure(LIGHT)
    if any(each.tallies.meta.settings["trigger"]["target"] for each in recordings):
        plots["rose"] = dials.rose_figure(LIGHT)
    for plot in plots.values():
        plot.output_backend = "svg"  # So that they print sharply, and can be saved as they are.
    return plots


def script(plots: dict[str, Plot], views: Sequence[View]) -> Markup:
    """JavaScript that shows the plots, and defines each view's frame for page.js.

    Views share much, such as a channel's maps. So each value is stored once, in `VALUES`, and a
    frame of `FRAMES` holds its index.
    """
    names = {model.name for plot in plots.values() for model in plot.references()}
    indices: dict[bytes, int] = {}
    frames = [
        {
            name: indices.setdefault(encode(value), len(indices))
            for name, value in _draw(view).items()
            if name in names
        }
        for view in views
    ]
    values = script_json(list(map(msgspec.Raw, indices)))
    return Markup("const VALUES = {}\nconst FRAMES = {}\n{}").format(
        values, script_json(frames), figures_script(plots, LIGHT)
    )


def _draw(view: View) -> Frame:
    data, channels = view.data, view.data.tallies.channels
    by_channel = {name: data.summary.evidence.get((name, view.target, WHOLE)) for name in channels}
    preview, triggers_t = view.preview, (each.t for each in data.triggers)
    window_s = data.tallies.signals[view.channel].window_s or view.meta.window_s
    return {
        **_draw_maps(view),
        **_draw_cycles(view),
        **_draw_over_time(view),
        **signals.draw_trace(preview, view.bands.slow_hz, window_s, triggers_t),
        **signals.draw_spectrum(preview, view.bands, view.meta),
        **head.draw(by_channel, view.channel),
        **dials.draw_rose([each for each in data.triggers if isinstance(each, Landing)]),
    }


def _draw_maps(view: View) -> Frame:
    """The evidence map, and the paper's maps of single windows, averaged over the recording."""
    mean_map, evidence = view.tallies.mean_map, view.data.summary.maps.get(view.channel)
    raw, cleaned = mean_map.pairs(cleaned=False), mean_map.pairs(cleaned=True)
    top_mi = max([0.1, *(float(np.ceil(10 * pair.mi)) / 10 for pair in raw)])
    cells = maps.cells_of(evidence)
    frame = maps.draw(evidence or view.meta, cells, "evidence", view.bands, name="evidence")
    for mode, pairs in zip(_MAP_MODES, (raw, cleaned, raw), strict=True):
        frame |= maps.draw(view.meta, pairs, mode, top_mi=top_mi, name=mode)
    del frame["discriminator-rejected"]  # The marks would hide the signs.
    return frame | _draw_phase_by_fast(mean_map.phase_by_fast()) | {"fast-y": frame["raw-y"]}


def _draw_cycles(view: View) -> Frame:
    evidence = view.evidence
    found = [
        view.data.summary.cycles.get((view.channel, view.target, name), _NO_CYCLE)
        for name in evidence
    ]
    colours = [condition_colour(number) for number in range(len(found))]
    return {
        **cycles.draw_histogram([each.amplitude for each in found], colours, evidence[WHOLE]),
        **cycles.draw_waveform([each.waveform for each in found], colours, evidence[WHOLE]),
    }


def _draw_over_time(view: View) -> Frame:
    meta, tallies = view.meta, view.tallies
    course = Course.from_rows(np.array(tallies.rows), list(meta.targets).index(view.target))
    if (view.channel, view.target) != (meta.feedback_channel, meta.feedback_target):
        course = course.without_feedback()
    extent_s = float(course.t.min()) - meta.window_s, float(course.t.max()) + meta.hop_s
    rejection = view.data.summary.rejections.get((view.channel, view.target, WHOLE))
    start, end = np.reshape(rejection.stretches if rejection else (), (-1, 2)).T.round(2)
    return {
        "timeline-rejected": columns(start=start, end=end, y=[timeline.top_mi(course)] * len(end)),
        **timeline.draw_mi(course, extent_s, tallies.stride * meta.hop_s),
        **timeline.draw_phase_and_usable(course, extent_s),
    }


def _phase_by_fast_figure() -> Plot:
    plot = blank_figure("fast", "Slow phase (°)", "Fast frequency (Hz)", min_border_right=18)
    cycles.set_phase_axis(plot.xaxis, plot.x_range)
    points = source("fast-points", "phase", "fast_hz", "count", "size")
    dots = plot.scatter("phase", "fast_hz", size="size", source=points, color=LIGHT.coupled)
    rows = {"Fast": "@fast_hz{0.[00]} Hz", "Phase": "@phase{0}°", "Coupled pairs": "@count"}
    add_hover(plot, dots, rows, limit=1)
    return plot


def _draw_phase_by_fast(found: dict[float, tuple[float, int]]) -> Frame:
    counts = [count for _, count in found.values()]
    return {
        "fast-points": columns(
            fast_hz=list(found),
            phase=[cycles.on_axis(phase_deg) for phase_deg, _ in found.values()],
            count=counts,
            size=[1 + 8 * (count / max(counts)) ** 0.5 for count in counts],
        ),
    }
