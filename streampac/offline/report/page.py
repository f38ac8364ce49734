"""The report as a page: figures, tables by channel, target and condition, and the settings.

There is one set of figures, which the page's menu fills with a channel and a target.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import cycle, islice
from typing import Any

import msgspec
import numpy as np
from bokeh.models import Plot
from bokeh.resources import Resources
from jinja2 import Environment, PackageLoader
from markupsafe import Markup

from streampac.messages import NO_EVIDENCE, Landing, Meta
from streampac.offline.report.data import ReportData
from streampac.offline.summary import WHOLE
from streampac.pipeline.evidence.cycles import Cycle
from streampac.pipeline.triggers.outcomes import summarize
from streampac.plots import head, maps, phase, series
from streampac.plots.frames import (
    LIGHT,
    Frame,
    columns,
    encode,
    figures_script,
    round_up,
    script_json,
    source,
)
from streampac.plots.labels import PHASE_CONVENTION, degrees, describe, frequencies, number
from streampac.plots.tallies import RAREST_SHOWN, Course, angle_deg
from streampac.settings import Settings
from streampac.settings.save import settings_toml
from streampac.version import __version__

_CONDITION_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7055cc")
_NO_CYCLE = Cycle(np.full(4, np.nan), np.full(4, np.nan))
_MAP_MODES = ("raw", "cleaned", "discriminator")
_TIME_LABEL = "End of window (s)"
_TIMELINE_LEFT_PX = 70
"""The same for all figures over time, so that they line up."""

_LIVE_ONLY = {"mqtt", "mqtt_port", "mqtt_control", "dashboard", "bind", "lsl_out", "osc", "record"}
_MOST_STRETCHES = 12


class _View:
    """An entry of the menu: one channel and target of one recording."""

    def __init__(self, data: ReportData, channel: str, target: str) -> None:
        self.data, self.channel, self.target = data, channel, target
        self.meta = data.tallies.meta
        self.bands = self.meta.targets[target]
        self.tallies = data.tallies.channels[channel]
        self.preview = data.tallies.signals[channel].preview()
        found, key = data.summary.evidence, (channel, target)
        self.evidence = {name: found.get((*key, name), NO_EVIDENCE) for _, _, name in found}
        """By condition. A channel that only another part of a run has gets none."""
        self.colours = [LIGHT.ink, *islice(cycle(_CONDITION_COLOURS), len(self.evidence) - 1)]
        """The whole recording's, and then each condition's."""


def render(recordings: Sequence[ReportData], failures: Mapping[str, str]) -> str:
    """Make the HTML that follows the doctype. `failures` gives the reason for each missing file."""
    views = [
        _View(data, channel, target)
        for data in recordings
        for channel in data.tallies.channels
        for target in data.tallies.meta.targets
    ]
    plots = _empty_figures(recordings)
    templates = Environment(loader=PackageLoader(__package__, "."), autoescape=True)
    return templates.get_template("page.html").render(
        version=__version__,
        variables=LIGHT.css_variables(),
        bokeh=Resources("inline", components=["bokeh"]).render_js(),
        script=_script(plots, views),
        figures=list(plots),
        rarest=f"{RAREST_SHOWN:.0%}",
        convention=PHASE_CONVENTION,
        recordings=recordings,
        views=views,
        failures=failures,
        frequencies=frequencies,
        rows_of=_rows,
        windows_of=_windows,
        triggers_of=_triggers,
        settings_of=_settings,
    )


def _empty_figures(recordings: Sequence[ReportData]) -> dict[str, Plot]:
    """The figures by their names in the page, without those that no recording has data for."""
    mi = series.mi_figure(LIGHT, _TIME_LABEL)
    rejected = source("timeline-rejected", "start", "end", "y")
    mi.segment("start", "y", "end", "y", source=rejected, color=LIGHT.alarm, line_width=12)
    over_time = {
        "timeline": mi,
        "phase": series.phase_figure(LIGHT, _TIME_LABEL),
        "usable": series.usable_figure(LIGHT, _TIME_LABEL),
    }
    for plot in over_time.values():
        plot.min_border_left = _TIMELINE_LEFT_PX
    plots = {
        **over_time,
        "histogram": phase.histogram_figure(LIGHT),
        "waveform": phase.waveform_figure(LIGHT),
        "spectrum": series.spectrum_figure(LIGHT),
        "trace": series.trace_figure(LIGHT),
    }
    if any(each.tallies.meta.slow_hz for each in recordings):
        plots |= {mode: maps.figure(LIGHT, mode) for mode in ("evidence", *_MAP_MODES)}
        plots["fast"] = phase.by_fast_figure(LIGHT)
    if any(head.places(tuple(each.tallies.channels)) for each in recordings):
        plots["head"] = head.figure(LIGHT)
    if any(each.tallies.meta.settings["trigger"]["target"] for each in recordings):
        plots["rose"] = phase.rose_figure(LIGHT)
    for plot in plots.values():
        plot.output_backend = "svg"  # So that they print sharply, and can be saved as they are.
    return plots


def _script(plots: dict[str, Plot], views: Sequence[_View]) -> Markup:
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


def _draw(view: _View) -> Frame:
    data, channels = view.data, view.data.tallies.channels
    by_channel = {name: data.summary.evidence.get((name, view.target, WHOLE)) for name in channels}
    key, whole = (view.channel, view.target), view.evidence[WHOLE]
    cycles = [data.summary.cycles.get((*key, name), _NO_CYCLE) for name in view.evidence]
    preview, triggers_t = view.preview, (each.t for each in data.triggers)
    window_s = data.tallies.signals[view.channel].window_s or view.meta.window_s
    return {
        **_draw_maps(view),
        **phase.draw_histogram([each.amplitude for each in cycles], view.colours, whole),
        **phase.draw_waveform([each.waveform for each in cycles], view.colours, whole),
        **_draw_over_time(view),
        **series.draw_trace(preview, view.bands.slow_hz, window_s, triggers_t),
        **series.draw_spectrum(preview, view.bands, view.meta),
        **head.draw(by_channel, view.channel),
        **phase.draw_rose([each for each in data.triggers if isinstance(each, Landing)]),
    }


def _draw_maps(view: _View) -> Frame:
    """The evidence map, and the paper's maps of single windows, averaged over the recording."""
    mean_map, evidence = view.tallies.mean_map, view.data.summary.maps.get(view.channel)
    raw, cleaned = mean_map.pairs(cleaned=False), mean_map.pairs(cleaned=True)
    top_mi = max([0.1, *(float(np.ceil(10 * pair.mi)) / 10 for pair in raw)])
    cells = maps.cells_of(evidence)
    frame = maps.draw(evidence or view.meta, cells, "evidence", view.bands, name="evidence")
    for mode, pairs in zip(_MAP_MODES, (raw, cleaned, raw), strict=True):
        frame |= maps.draw(view.meta, pairs, mode, top_mi=top_mi, name=mode)
    del frame["discriminator-rejected"]  # The marks would hide the signs.
    by_fast = phase.draw_by_fast(mean_map.phase_by_fast(), phase.axis_start(view.evidence[WHOLE]))
    return frame | by_fast | {"fast-y": frame["raw-y"]}


def _draw_over_time(view: _View) -> Frame:
    meta, tallies = view.meta, view.tallies
    course = Course.from_rows(np.array(tallies.rows), list(meta.targets).index(view.target))
    if (view.channel, view.target) != (meta.feedback_channel, meta.feedback_target):
        course = course.without_feedback()
    extent_s = float(course.t.min()) - meta.window_s, float(course.t.max()) + meta.hop_s
    rejection = view.data.summary.rejections.get((view.channel, view.target, WHOLE))
    start, end = np.reshape(rejection.stretches if rejection else (), (-1, 2)).T.round(2)
    return {
        "timeline-rejected": columns(start=start, end=end, y=[series.top_mi(course)] * len(end)),
        **series.draw_mi(course, extent_s, tallies.stride * meta.hop_s),
        **series.draw_phase_and_usable(course, extent_s, phase.axis_start(view.evidence[WHOLE])),
    }


def _settings(meta: Meta) -> str:
    """The text of a settings file that gives the same results again."""
    used = {name: value for name, value in meta.settings.items() if name not in _LIVE_ONLY}
    written = {name: f"{b.slow_hz}x{b.fast_hz}" for name, b in meta.targets.items()}
    fitted = {
        "fs": meta.fs_hz,
        "slow": meta.slow_hz or None,
        "fast": meta.fast_hz or None,
        "targets": used["targets"] or ({} if used["preset"] else written),
    }
    if not meta.feedback_target:
        del used["feedback"]
    return settings_toml(Settings.model_validate(used | fitted))


def _rows(view: _View) -> Iterator[dict[str, Any]]:
    """The table of evidence, by condition. `bar` is the MI in its interval, in % of the scale."""
    summary = view.data.summary
    top_mi = round_up(max(0.1, *(each.mi_high or 0 for each in summary.evidence.values())))
    for index, (condition, found) in enumerate(view.evidence.items()):
        key, bar = (view.channel, view.target, condition), (found.mi_low, found.mi, found.mi_high)
        q, rejection = summary.q.get(key), summary.rejections.get(key)
        yield {
            "name": condition,
            "colour": view.colours[index],
            "evidence": found,
            "text": describe(found, precise=True),
            "q": "" if q is None else f"{q:.2g}",
            "bar": [round(100 * each / top_mi, 1) for each in bar if each is not None],
            "usable": f"{found.seconds / summary.length_s:.0%}",
            "rejection": rejection,
            "stretches": rejection and _stretches(rejection.stretches),
        }


def _stretches(stretches: Sequence[tuple[float, float]]) -> str:
    """Their total length, and the times of the longest."""
    longest = sorted(sorted(stretches, key=lambda each: each[0] - each[1])[:_MOST_STRETCHES])
    times = ", ".join(f"{start:z.0f}\u2013{end:z.0f} s" for start, end in longest)
    more = f", and {len(stretches) - len(longest)} shorter" if len(longest) < len(stretches) else ""
    return f"{sum(end - start for start, end in stretches):.0f} s in all: {times}{more}"


def _triggers(data: ReportData) -> dict[str, str]:
    landings = [each for each in data.triggers if isinstance(each, Landing)]
    per_minute, bias_deg, spread_deg = summarize(
        landings, len(data.triggers), data.summary.length_s
    )
    n_measured = sum(each.echo_t is not None for each in landings)
    kinds = {
        "measured by the echo": n_measured,
        "only inferred: without an echo, delays in the rig do not show": len(landings) - n_measured,
    }
    return {
        "Triggers": str(len(data.triggers)),
        "Landings": "; ".join(f"{n} {kind}" for kind, n in kinds.items() if n) or "none",
        "Rate": f"{per_minute:.1f} a minute",
        "Bias": degrees(bias_deg, 1),
        "Spread": degrees(spread_deg, 1),
    }


def _windows(view: _View) -> dict[str, Any]:
    qualities, tally = view.tallies.qualities, view.tallies.targets[view.target]
    n_valid = tally.verdicts.total()
    return {
        "valid": f"{n_valid} of {qualities.total()}",
        "faults": ", ".join(f"{n} {cause}" for cause, n in qualities.items() if cause != "ok"),
        "shares": [
            number(100 * tally.verdicts[verdict] / n_valid if n_valid else None, unit="%")
            for verdict in ("coupled", "harmonic", "intermodulation")
        ],
        "mi": number(tally.mi / n_valid if n_valid else None, 3),
        "phase": degrees(angle_deg(tally.coupled_direction) if tally.coupled_mi else None),
    }
