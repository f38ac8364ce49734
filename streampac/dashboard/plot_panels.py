"""The figures of the operator's page: what each is given to draw, and what a click on it does."""

from bisect import bisect_left
from collections import deque
from collections.abc import Callable
from typing import Any, TypeVar, TypeVarTuple

import numpy as np
from bokeh.events import Tap
from bokeh.models import CustomJS, Plot, TapTool

from streampac.dashboard.history import AVERAGE_OVER_S
from streampac.dashboard.link import Text
from streampac.dashboard.view import PageView
from streampac.messages import (
    Evidence,
    EvidenceMap,
    Landing,
    Pair,
    Target,
    TriggerStatus,
    Update,
    coupling_type,
)
from streampac.pipeline.triggers.outcomes import summarize
from streampac.plots import cycles, dials, head, maps, signals, timeline
from streampac.plots.labels import NO_VALUE, degrees, frequencies, number, seconds
from streampac.plots.style import DARK, Frame

_Arguments = TypeVarTuple("_Arguments")
_Drawn = TypeVar("_Drawn")

_REMEMBERED = 8
_PIN_PAIR = "link.select({pair_hz: [cb_obj.x, cb_obj.y]})"
_SELECT = "link.select({channel: cb_data.source.data.channel[cb_data.source.inspected.indices[0]]})"
_CLICK_REACH = 0.04
"""Cells can be too thin to hit, so a click reaches this share of the fast axis up and down."""
_OLD_AFTER_WINDOWS = 2.0
"""A map takes in a new window after half its length."""
_PAIR_NOTES = {"coupled": "", "none": "Not significant"}
_LEAST_TRAIL_S = 20.0
_TRAIL_WINDOWS = 4


def figures() -> dict[str, Plot]:
    """Empty, by the id of the element that shows each."""
    pair_map, evidence_map = maps.pair_figure(DARK), maps.evidence_figure()
    for plot in (pair_map, evidence_map):
        plot.js_on_event(Tap, CustomJS(code=_PIN_PAIR))
    scalp = head.figure(DARK)
    discs = scalp.hover.renderers
    scalp.add_tools(TapTool(renderers=discs, behavior="inspect", callback=CustomJS(code=_SELECT)))
    return {
        "map": pair_map,
        "evidence-map": evidence_map,
        "timeline": timeline.mi_figure(DARK, "Time before now (s)"),
        "polar": dials.polar_figure(DARK),
        "waveform": cycles.model_figure(DARK),
        "trace": signals.trace_figure(DARK),
        "spectrum": signals.spectrum_figure(DARK),
        "head": scalp,
        "rose": dials.rose_figure(DARK),
    }


def draw(view: PageView) -> Frame:
    """All the figures, with the text that stands in their panels."""
    panels = (_map, _model_waveform, _over_time, _signal, _head, _triggers)
    return {key: value for panel in panels for key, value in panel(view).items()}


def _remembered(draw: Callable[[*_Arguments], _Drawn]) -> Callable[[*_Arguments], _Drawn]:
    """Gives the very same result for equal arguments, which the link then need not encode.

    Unlike a cache it hashes nothing, so a large message that has not changed costs no time.
    """
    recent: deque[tuple[tuple[*_Arguments], _Drawn]] = deque(maxlen=_REMEMBERED)

    def drawn(*arguments: *_Arguments) -> _Drawn:
        for known, result in recent:
            if known == arguments:
                return result
        recent.appendleft((arguments, draw(*arguments)))
        return recent[0][1]

    return drawn


_draw_evidence = _remembered(maps.draw_evidence)


def _map(view: PageView) -> Frame:
    if not view.meta.slow_hz:
        return {
            "#map-panel": Text(tone="off"),
            "#map-span": Text(),
            "#map-note": Text("The map is switched off."),
        }
    mode, modes = view.map_mode, view.map_modes
    switch = {"#modes": [Text(name, "selected" if name == mode else "") for name in modes]}
    return switch | (_evidence_map(view) if mode == "evidence" else _window_map(view, mode))


def _evidence_map(view: PageView) -> Frame:
    evidence = view.evidence_map
    tone, note = "gathered", "Gathering evidence" if view.update and not evidence else ""
    if evidence and _is_old(view):
        tone, note = "gathered old", f"This map is {seconds(view.now - evidence.t)} old"
    grid = maps.Grid(view.meta.slow_hz, view.meta.fast_hz)
    return {
        **_draw_evidence(grid, evidence, view.bands),
        **maps.draw_chosen_cell(_chosen_cell(evidence, view.selection.pair_hz)),
        "#map-panel": Text(tone=tone),
        "#map-span": Text(f"over {seconds(evidence.seconds)} of signal" if evidence else ""),
        "#map-note": Text(note),
    }


def _is_old(view: PageView) -> bool:
    evidence = view.evidence_map
    return evidence is not None and view.now - evidence.t > _OLD_AFTER_WINDOWS * view.meta.window_s


@_remembered
def _chosen_cell(evidence: EvidenceMap | None, click_hz: tuple[float, float] | None) -> Pair | None:
    """The cell at the click. Without a click, the coupled cell with the largest MI."""
    if evidence is None:
        return None
    if click_hz:
        slow = np.abs(np.subtract(evidence.slow_hz, click_hz[0])).argmin()
        fast = np.abs(np.subtract(evidence.fast_hz, click_hz[1])).argmin()
    elif (coupled := np.array(evidence.verdict) == "coupled").any():
        strongest = np.where(coupled, np.array(evidence.mi, float), -1).argmax()
        slow, fast = np.unravel_index(strongest, coupled.shape)
    else:
        return None
    mi, phase_deg = evidence.mi[slow][fast], evidence.phase_deg[slow][fast]
    if mi is None or phase_deg is None:
        return None
    return Pair(
        slow_hz=evidence.slow_hz[slow],
        fast_hz=evidence.fast_hz[fast],
        mi=mi,
        phase_deg=phase_deg,
        type=coupling_type(mi),
        verdict=evidence.verdict[slow][fast],
        discriminator=0,
    )


def _window_map(view: PageView, mode: str) -> Frame:
    if mode == "average":
        pairs = tuple(view.channel.history.mean_pairs(view.now))
        tone, note, span = "", "", f"cleaned, over the last {AVERAGE_OVER_S:g} s"
    else:
        pairs = view.mapped.pairs if view.mapped else ()
        (tone, note), span = _caveat(view), "of one window"
    grid = maps.Grid(view.meta.slow_hz, view.meta.fast_hz)
    return {
        **maps.draw_pairs(grid, pairs, mode, view.bands, _chosen_pair(view)),
        "#map-span": Text(span),
        "#map-panel": Text(tone=tone),
        "#map-note": Text(note),
    }


def _chosen_pair(view: PageView) -> Pair | None:
    """The pair at the click. Without a click, the coupled pair with the largest MI."""
    pairs = view.mapped.pairs if view.mapped else ()
    if view.selection.pair_hz is None:
        return max((p for p in pairs if p.verdict == "coupled"), key=lambda p: p.mi, default=None)
    if not pairs:
        return None
    slow_hz = _nearest(view.meta.slow_hz, view.selection.pair_hz[0])
    fast_hz = _nearest(view.meta.fast_hz, view.selection.pair_hz[1])
    reach_hz = _CLICK_REACH * (view.meta.fast_hz[-1] - view.meta.fast_hz[0])
    near = [p for p in pairs if p.slow_hz == slow_hz and abs(p.fast_hz - fast_hz) <= reach_hz]
    return min(near, key=lambda pair: abs(pair.fast_hz - fast_hz), default=None)


def _nearest(axis: tuple[float, ...], hz: float) -> float:
    above = bisect_left(axis, hz)
    return min(axis[max(0, above - 1) : above + 1], key=lambda point: abs(point - hz))


def _caveat(view: PageView) -> tuple[str, str]:
    """A tone and a note, unless the map is this window's and has something on it."""
    if view.update is None:
        return "", ""
    if view.update.quality != "ok":
        return "", f"No map of invalid data ({view.update.quality})"
    if view.mapped is None:
        return "old", "Map put off under load"
    if not view.update.mapped:
        return "old", f"Map put off under load: this one is {seconds(view.now - view.mapped.t)} old"
    return "", "" if view.mapped.pairs else "No pair found in this window"


def _model_waveform(view: PageView) -> Frame:
    if view.map_mode == "evidence":
        pair = _chosen_cell(view.evidence_map, view.selection.pair_hz)
        has_map, old, where = bool(view.evidence_map), _is_old(view), ""
    else:
        pair, has_map, where = _chosen_pair(view), bool(view.mapped), " in this window"
        old = view.update is not None and not view.update.mapped
    clicked = view.selection.pair_hz is not None
    if pair:
        title = f"{frequencies(pair)}, MI {pair.mi:.2f} at {degrees(pair.phase_deg)}"
        note = _PAIR_NOTES.get(pair.verdict, f"Rejected: {pair.verdict}")
    elif has_map:
        title, note = "", f"No pair there{where}" if clicked else "No coupled pair"
    else:
        title, note = "", "Needs a map" if view.update else ""
    return {
        **cycles.draw_model(pair),
        "#waveform-panel": Text(tone="old" if old else ""),
        "#pair": Text(title),
        "#unpin": Text("Unpin", "" if clicked else "off"),
        "#waveform-note": Text(note),
    }


def _over_time(view: PageView) -> Frame:
    """The timeline and the polar plot, which share their scale of MI."""
    course, history, events = view.course, view.channel.history, view.monitor.events.on_timeline
    extent_s = -history.span_s, 0.01 * history.span_s
    trail_s = max(_LEAST_TRAIL_S, _TRAIL_WINDOWS * view.meta.window_s)
    return {
        **timeline.draw_mi(course, extent_s, history.step_s, zero_t=view.now, events=events),
        **dials.draw_polar(view.target, course, view.now, trail_s, timeline.top_mi(course)),
        "#timeline-panel": Text(tone="trained" if view.is_trained else ""),
        "#trail": Text(f"last {seconds(trail_s)}"),
    }


def _signal(view: PageView) -> Frame:
    """The trace and the spectrum. A stimulus reaches every channel, so each shows the triggers."""
    preview, note = view.preview, _preview_note(view)
    triggers_t = (each.t for each in view.monitor.triggers.sent)
    share = view.update.usable if view.update else None
    return {
        **signals.draw_trace(preview, view.bands.slow_hz, view.meta.window_s, triggers_t),
        **signals.draw_spectrum(preview, view.bands, view.meta),
        "#usable": Text("" if share is None else f"{int(100 * share + 1e-6)}% usable"),
        "#trace-note": note,
        "#spectrum-note": Text("No spectrum") if preview and not preview.spectrum_hz else note,
    }


def _preview_note(view: PageView) -> Text:
    """Over MQTT the channels take turns to send a preview, so it may lag or be missing."""
    preview = view.preview
    if preview is None:
        return Text("Waiting for this channel's turn" if view.update else "")
    age_s = view.now - preview.t
    return Text(f"{seconds(age_s)} old" if age_s > 2.5 * view.meta.hop_s else "")


def _head(view: PageView) -> Frame:
    if not head.places(view.meta.channels):
        return {"#head-panel": Text(tone="off")}
    current = view.monitor.current()
    values = {name: _value(current.get(name), view.target_name) for name in view.meta.channels}
    return {
        **head.draw(values, view.channel.name),
        "#head-panel": Text(),
        "#head-of": Text("evidence" if view.has_evidence else "this window"),
    }


def _value(update: Update | None, target_name: str) -> Evidence | Target | None:
    target = update.targets.get(target_name) if update else None
    return target and (target.evidence or target)


def _triggers(view: PageView) -> Frame:
    """Where the monitor's triggers landed, how many there are, and the rig's delay."""
    settings = view.monitor.trigger_settings
    if settings is None:
        return {"#rose-panel": Text(tone="off")}
    triggers = view.monitor.triggers
    rate = triggers.per_minute(view.now)
    is_paused, status = view.monitor.triggers_paused, view.monitor.liveness.current_status
    channel = triggers.channel or settings.get("channel") or view.meta.channels[0]
    return {
        **_accuracy(triggers.landings),
        **_counts(status.triggers if status else None),
        "#rose-panel": Text(),
        "#rose-of": Text(f"{channel}, {settings['target']}"),
        "#aim": Text(_aim(settings.get("phase"), triggers.sent[-1].phase_deg if rate else None)),
        "#rate": Text("Paused", "warning") if is_paused else Text(number(rate, unit="/min")),
    }


def _aim(setting: Any, latest_deg: float | None) -> str:
    if isinstance(setting, int | float):
        return degrees(setting)
    if setting == "preferred":
        return "preferred" if latest_deg is None else degrees(latest_deg)
    return "random" if setting == "random" else "a list"


@_remembered
def _accuracy(landings: tuple[Landing, ...]) -> Frame:
    _, bias_deg, spread_deg = summarize(landings, 0, 0)
    return {
        **dials.draw_rose(landings),
        "#landed": Text(str(len(landings))),
        "#bias": Text(degrees(bias_deg)),
        "#spread": Text(degrees(spread_deg) if len(landings) > 1 else NO_VALUE),
    }


def _counts(counts: TriggerStatus | None) -> Frame:
    """The rig's delay is the echo's, or else that of the stimulator's markers."""
    if counts is None:
        return {"#sent": Text(NO_VALUE), "#dropped": Text(NO_VALUE), "#delay": Text(NO_VALUE)}
    delay = number(counts.echo_delay_ms, unit=" ms")
    if counts.echo_delay_ms is None and counts.delay_ms is not None:
        delay = f"{number(counts.delay_ms)} ± {counts.jitter_ms or 0:.1f} ms"
    return {
        "#sent": Text(str(counts.sent)),
        "#dropped": Text(str(counts.dropped), "warning" if counts.dropped else ""),
        "#delay": Text(delay),
    }
