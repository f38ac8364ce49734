"""What one tab of the operator's page is looking at, and what each figure is given to draw."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar, TypeVarTuple

from bokeh.events import Tap
from bokeh.models import CustomJS, Plot, TapTool

from streampac import messages
from streampac.dashboard.link import TabChoice, Text
from streampac.dashboard.state import AVERAGE_OVER_S, Monitor
from streampac.pipeline.triggers.outcomes import summarize
from streampac.plots import head, maps, phase, series
from streampac.plots.frames import DARK, Frame
from streampac.plots.labels import NO_VALUE, degrees, frequencies, number, seconds

_MAP_MODES = ("evidence", "raw", "cleaned", "discriminator", "average")
_OLDEST_SHOWN_S = 30.0
"""Maps and previews may come less often than updates. They are shown with their age, up to this."""
_OLDEST_EVIDENCE_WINDOWS = 6

_Arguments = TypeVarTuple("_Arguments")
_Drawn = TypeVar("_Drawn")
_Timed = TypeVar("_Timed", messages.Update, messages.Preview, messages.EvidenceMap)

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
_MOST_DROPPED_SHARE = 0.1


class PageView:
    """One channel and target of a monitor, as they stand now.

    Until the user clicks, they are the ones that drive the feedback or the triggers.
    """

    def __init__(self, monitor: Monitor, meta: messages.Meta, selection: TabChoice) -> None:
        self.monitor, self.meta, self.selection, self.now = monitor, meta, selection, monitor.now
        trigger = monitor.trigger_settings or {}
        wanted = selection.channel, meta.feedback_channel, trigger.get("channel")
        self.channel = channel = monitor.channels[_first_known(wanted, meta.channels)]
        wanted = selection.target, meta.feedback_target, trigger.get("target")
        self.target_name = name = _first_known(wanted, tuple(meta.targets))
        self.bands = meta.targets[name]
        self.is_trained = (channel.name, name) == (meta.feedback_channel, meta.feedback_target)
        # The first release, which gathered no evidence, named no rules in its settings.
        self.has_evidence = bool(meta.settings.get("rules", 1) != 1)

        self.current = monitor.current()
        self.update = self.current.get(channel.name)
        self.target = self.update.targets.get(name) if self.update else None
        self.mapped = self._unless_old(channel.mapped, _OLDEST_SHOWN_S)
        self.preview = self._unless_old(monitor.preview_of(channel), _OLDEST_SHOWN_S)
        oldest_s = max(_OLDEST_SHOWN_S, _OLDEST_EVIDENCE_WINDOWS * meta.window_s)
        self.evidence_map = self._unless_old(channel.evidence_map, oldest_s)

    def _unless_old(self, message: _Timed | None, oldest_s: float) -> _Timed | None:
        """Nothing is shown of a channel that has no current update."""
        return message if self.update and message and abs(self.now - message.t) < oldest_s else None


def _first_known(wanted: Iterable[str | None], known: Sequence[str]) -> str:
    return next((name for name in wanted if name is not None and name in known), known[0])


def figures() -> dict[str, Plot]:
    """Empty, by the id of the element that shows each."""
    comodulogram, scalp = maps.figure(DARK), head.figure(DARK)
    comodulogram.js_on_event(Tap, CustomJS(code=_PIN_PAIR))
    discs = scalp.hover.renderers
    scalp.add_tools(TapTool(renderers=discs, behavior="inspect", callback=CustomJS(code=_SELECT)))
    return {
        "map": comodulogram,
        "timeline": series.mi_figure(DARK, "Time before now (s)"),
        "polar": phase.polar_figure(DARK),
        "waveform": phase.model_figure(DARK),
        "trace": series.trace_figure(DARK),
        "spectrum": series.spectrum_figure(DARK),
        "head": scalp,
        "rose": phase.rose_figure(DARK),
    }


def draw(view: PageView) -> Frame:
    """All the figures, with the text that stands in their panels."""
    return _map(view) | _over_time(view) | _signal(view) | _head(view) | _triggers(view)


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


_draw_map, _cells_of = _remembered(maps.draw), _remembered(maps.cells_of)


def _map(view: PageView) -> Frame:
    """The comodulogram, and the model waveform of the pair that is chosen on it."""
    is_gathered = view.has_evidence and view.meta.settings.get("profile") != "paper"
    modes = _MAP_MODES if is_gathered else _MAP_MODES[1:]
    mode = view.selection.mode if view.selection.mode in modes else "cleaned"
    of_evidence = mode == "evidence"
    evidence = view.evidence_map if of_evidence else None
    if of_evidence:
        pairs, has_map = _cells_of(evidence), evidence is not None
        is_old, note = _evidence_caveat(view)
        span = f"over {seconds(evidence.seconds)} of signal" if evidence else ""
    else:
        pairs, has_map = view.mapped.pairs if view.mapped else (), view.mapped is not None
        (is_old, note), span = _window_caveat(view), "of one window"
    grid = evidence or view.meta
    chosen = _chosen_pair(pairs, grid, view.selection.pair_hz)
    waveform = _model_waveform(view, chosen, has_map=has_map, is_old=is_old)
    if mode == "average":
        pairs = tuple(view.channel.history.mean_pairs(view.now))
        is_old, note, span = False, "", f"cleaned, over the last {AVERAGE_OVER_S:g} s"
    tone = f"{'gathered' * of_evidence} {'old' * is_old}".strip()
    if not view.meta.slow_hz:
        tone, note, span = "off", "The map is switched off.", ""
    return {
        **_draw_map(grid, pairs, mode, view.bands, 1, "map"),
        **maps.draw_chosen(chosen),
        **waveform,
        "#modes": [Text(name, "selected" if name == mode else "") for name in modes],
        "#map-panel": Text(tone=tone),
        "#map-span": Text(span),
        "#map-note": Text(note),
    }


def _evidence_caveat(view: PageView) -> tuple[bool, str]:
    """Whether the map is old, and a note to put on it."""
    if view.evidence_map is None:
        return False, "Gathering evidence" if view.update else ""
    age_s = view.now - view.evidence_map.t
    is_old = age_s > _OLD_AFTER_WINDOWS * view.meta.window_s
    return is_old, f"This map is {seconds(age_s)} old" if is_old else ""


def _window_caveat(view: PageView) -> tuple[bool, str]:
    """Whether the map is old, and a note unless it is this window's and has something on it."""
    if view.update is None:
        return False, ""
    if view.update.quality != "ok":
        return False, f"No map of invalid data ({view.update.quality})"
    if view.mapped is None:
        return True, "Map put off under load"
    if not view.update.mapped:
        return True, f"Map put off under load: this one is {seconds(view.now - view.mapped.t)} old"
    return False, "" if view.mapped.pairs else "No pair found in this window"


def _chosen_pair(
    pairs: Sequence[messages.Pair],
    grid: messages.Meta | messages.EvidenceMap,
    click_hz: tuple[float, float] | None,
) -> messages.Pair | None:
    """The pair at the click. Without a click, the coupled pair with the largest MI."""
    if click_hz is None or not pairs:
        return max((p for p in pairs if p.verdict == "coupled"), key=lambda p: p.mi, default=None)
    slow_hz = min(grid.slow_hz, key=lambda hz: abs(hz - click_hz[0]))
    fast_hz = min(grid.fast_hz, key=lambda hz: abs(hz - click_hz[1]))
    reach_hz = _CLICK_REACH * (grid.fast_hz[-1] - grid.fast_hz[0])
    near = [p for p in pairs if p.slow_hz == slow_hz and abs(p.fast_hz - fast_hz) <= reach_hz]
    return min(near, key=lambda pair: abs(pair.fast_hz - fast_hz), default=None)


def _model_waveform(
    view: PageView, pair: messages.Pair | None, *, has_map: bool, is_old: bool
) -> Frame:
    clicked = view.selection.pair_hz is not None
    if pair:
        title = f"{frequencies(pair)}, MI {pair.mi:.2f} at {degrees(pair.phase_deg)}"
        note = _PAIR_NOTES.get(pair.verdict, f"Rejected: {pair.verdict}")
    elif has_map:
        title, note = "", "No pair there" if clicked else "No coupled pair"
    else:
        title, note = "", "Needs a map" if view.update else ""
    return {
        **phase.draw_model(pair),
        "#waveform-panel": Text(tone="old" if is_old else ""),
        "#pair": Text(title),
        "#unpin": Text("Unpin", "" if clicked else "off"),
        "#waveform-note": Text(note),
    }


def _over_time(view: PageView) -> Frame:
    """The timeline and the polar plot, which share their scale of MI."""
    history, events = view.channel.history, view.monitor.events.on_timeline
    course = history.course(view.target_name)
    if not view.is_trained:
        course = course.without_feedback()
    extent_s = -history.span_s, 0.01 * history.span_s
    trail_s = max(_LEAST_TRAIL_S, _TRAIL_WINDOWS * view.meta.window_s)
    return {
        **series.draw_mi(course, extent_s, history.step_s, zero_t=view.now, events=events),
        **phase.draw_polar(view.target, course, view.now, trail_s, series.top_mi(course)),
        "#timeline-panel": Text(tone="trained" if view.is_trained else ""),
        "#trail": Text(f"last {seconds(trail_s)}"),
    }


def _signal(view: PageView) -> Frame:
    """The trace and the spectrum. A stimulus reaches every channel, so each shows the triggers."""
    preview = view.preview
    # Over MQTT the channels take turns to send a preview, so it may lag or be missing.
    note = Text("Waiting for this channel's turn" if view.update and not preview else "")
    if preview and (age_s := view.now - preview.t) > 2.5 * view.meta.hop_s:
        note = Text(f"{seconds(age_s)} old")
    triggers_t = (each.t for each in view.monitor.triggers.sent)
    share = view.update.usable if view.update else None
    return {
        **series.draw_trace(preview, view.bands.slow_hz, view.meta.window_s, triggers_t),
        **series.draw_spectrum(preview, view.bands, view.meta),
        "#usable": Text("" if share is None else f"{int(100 * share + 1e-6)}% usable"),
        "#trace-note": note,
        "#spectrum-note": Text("No spectrum") if preview and not preview.spectrum_hz else note,
    }


def _head(view: PageView) -> Frame:
    if not head.places(view.meta.channels):
        return {"#head-panel": Text(tone="off")}
    targets = {name: update.targets.get(view.target_name) for name, update in view.current.items()}
    values = dict.fromkeys(view.meta.channels) | {
        name: target.evidence or target for name, target in targets.items() if target
    }
    return {
        **head.draw(values, view.channel.name),
        "#head-panel": Text(),
        "#head-of": Text("evidence" if view.has_evidence else "this window"),
    }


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
def _accuracy(landings: tuple[messages.Landing, ...]) -> Frame:
    _, bias_deg, spread_deg = summarize(landings, 0, 0)
    return {
        **phase.draw_rose(landings),
        "#landed": Text(str(len(landings))),
        "#bias": Text(degrees(bias_deg)),
        "#spread": Text(degrees(spread_deg) if len(landings) > 1 else NO_VALUE),
    }


def _counts(counts: messages.TriggerStatus | None) -> Frame:
    """The rig's delay is the echo's, or else that of the stimulator's markers."""
    if counts is None:
        return {"#sent": Text(NO_VALUE), "#dropped": Text(NO_VALUE), "#delay": Text(NO_VALUE)}
    delay = number(counts.echo_delay_ms, unit=" ms")
    if counts.echo_delay_ms is None and counts.delay_ms is not None:
        delay = f"{number(counts.delay_ms)} ± {counts.jitter_ms or 0:.1f} ms"
    is_often = counts.dropped > _MOST_DROPPED_SHARE * (counts.sent + counts.dropped)
    return {
        "#sent": Text(str(counts.sent)),
        "#dropped": Text(str(counts.dropped), "warning" if is_often else ""),
        "#delay": Text(delay),
    }
