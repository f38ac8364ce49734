"""The report's figures. There is one set, which the menu fills with a channel and a target."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from bokeh.model import Model
from bokeh.models import CustomJS, Plot
from bokeh.models.widgets.inputs import Select

from streampac.messages import NO_EVIDENCE, Evidence, Landing
from streampac.offline.report import courses, cycles, window_maps
from streampac.offline.report.axes import titled
from streampac.offline.report.data import ReportData
from streampac.offline.summary import WHOLE
from streampac.plots import evidence_map, head, rose
from streampac.plots.comodulogram import Grid
from streampac.plots.electrodes import places
from streampac.plots.figures import columns
from streampac.plots.frame import TIMES, Frame

_Changes: TypeAlias = list[tuple[Any, Any]]

_MENU_STYLE = """select.bk-input:not([size]):not([multiple]) {
    background: var(--panel); color: var(--ink); appearance: auto;
}"""
_SHOW = """
for (const part of views[Number(cb_obj.value)])
    for (const [model, values] of parts[part]) model.setv(values)
for (const each of document.querySelectorAll("[data-view]"))
    each.hidden = each.dataset.view != cb_obj.value
"""


@dataclass(frozen=True)
class View:
    """An entry of the menu."""

    portrait: ReportData
    channel: str
    target: str

    @property
    def evidence(self) -> dict[str, Evidence]:
        """By condition. A channel that only another part of a run has gets none."""
        summary, key = self.portrait.summary, (self.channel, self.target)
        names = dict.fromkeys(condition for _, _, condition in summary)
        return {name: summary.get((*key, name), NO_EVIDENCE) for name in names}


def views_of(portrait: ReportData) -> list[View]:
    tallies = portrait.tallies
    return [View(portrait, c, target) for c in tallies.channels for target in tallies.meta.targets]


def figures(views: Sequence[View]) -> dict[str, Model]:
    """By their names in the page, which leaves out what is not here. They start on the first."""
    plots = _plots([view.portrait for view in views])
    parts: list[_Changes] = []
    known: dict[object, int] = {}
    needs = []
    for view in views:
        # What a channel's targets share, or a file's channels, is stored once.
        frames = {
            id(view.portrait): _of_file(view),
            (id(view.portrait), view.channel): _of_channel(view),
            id(view): _of_target(view),
        }
        for key in frames:
            if key not in known:
                known[key] = len(parts)
                parts.append(_changes(plots, frames[key]))
        needs.append([known[key] for key in frames])
    for model, values in (change for part in needs[0] for change in parts[part]):
        model.update(**values)
    n_files = len({id(view.portrait) for view in views})
    options: list[Any] = [(str(n), _name(view, n_files)) for n, view in enumerate(views)]
    menu = Select(value="0", options=options, min_width=240, stylesheets=[_MENU_STYLE])
    menu.js_on_change("value", CustomJS(args={"views": needs, "parts": parts}, code=_SHOW))
    return {"menu": menu, **plots}


def _plots(portraits: Sequence[ReportData]) -> dict[str, Plot]:
    plots = {
        "histogram": cycles.histogram_figure(),
        "waveform": cycles.waveform_figure(),
        **{f"course{number}": plot for number, plot in enumerate(courses.figures())},
    }
    if any(each.tallies.meta.slow_hz for each in portraits):
        plots["evidence"] = titled(evidence_map.figure(), "Evidence map")
        plots |= {f"map{number}": plot for number, plot in enumerate(window_maps.figures())}
    if any(places(tuple(each.tallies.channels)) for each in portraits):
        plots["head"] = titled(head.figure(), "MI and phase by electrode")
    if any(each.tallies.meta.settings["trigger"]["target"] for each in portraits):
        plots["rose"] = titled(rose.figure(), "Where triggers landed")
    return plots


def _of_file(view: View) -> Iterator[tuple[str, Frame]]:
    yield "rose", rose.draw([each for each in view.portrait.triggers if isinstance(each, Landing)])


def _of_channel(view: View) -> Iterator[tuple[str, Frame]]:
    tallies = view.portrait.tallies
    yield "evidence", evidence_map.draw(_grid(view), view.portrait.maps.get(view.channel))
    for number, frame in enumerate(window_maps.draw(tallies.meta, tallies.channels[view.channel])):
        yield f"map{number}", frame


def _of_target(view: View) -> Iterator[tuple[str, Frame]]:
    portrait, channel, target = view.portrait, view.channel, view.target
    meta, channels, evidence = portrait.tallies.meta, portrait.tallies.channels, view.evidence
    yield "evidence", {"evidence-target": columns(**_grid(view).target_box(meta.targets[target]))}
    shown = [portrait.cycles.get((channel, target, name), cycles.NONE) for name in evidence]
    yield "histogram", cycles.draw_histogram(shown, evidence[WHOLE])
    yield "waveform", cycles.draw_waveform(shown, evidence[WHOLE])
    by_channel = {name: portrait.summary.get((name, target, WHOLE)) for name in channels}
    yield "head", head.draw(by_channel, channel)
    for number, frame in enumerate(courses.draw(meta, channels[channel], target)):
        yield f"course{number}", frame


def _grid(view: View) -> Grid:
    meta = view.portrait.tallies.meta
    return Grid(meta.slow_hz or (1.0,), meta.fast_hz or (1.0,))


def _changes(plots: dict[str, Plot], frames: Iterable[tuple[str, Frame]]) -> _Changes:
    return [
        (model, values)
        for plot, frame in frames
        if plot in plots
        for name, values in frame.items()
        for model in plots[plot].select(name=name)
    ]


def bands(view: View) -> str:
    target = view.portrait.tallies.meta.targets[view.target]
    return f"{target.slow_hz} {TIMES} {target.fast_hz} Hz"


def _name(view: View, n_files: int) -> str:
    tallies = view.portrait.tallies
    name = f"{view.channel}: {view.target}" if len(tallies.meta.targets) > 1 else view.channel
    return f"{tallies.file}: {name}" if n_files > 1 else name
