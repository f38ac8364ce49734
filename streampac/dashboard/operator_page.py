"""The operator's page: how it is put together, and its text. `plot_panels` has its figures."""

import functools
import importlib
import math

import jinja2

from streampac import messages
from streampac.dashboard import plot_panels
from streampac.dashboard.link import Page, TabChoice, Text, load_template
from streampac.dashboard.plot_panels import PageView
from streampac.dashboard.state import LIVE, Board, Condition, Liveness, Monitor
from streampac.plots.frames import Frame
from streampac.plots.head import places
from streampac.plots.labels import NO_VALUE, Description, describe, frequencies, number, seconds

_LOCKED: Frame = {
    "#controls": Text(tone="disabled"),
    "#obstacle": Text("Controls need the address with the token, as printed at the start."),
}

_NO_MONITOR = Condition("Waiting", "warning", "No monitor is publishing to this broker yet.")
_LATE_S = 1.0
_CLOCKS = {"sender": "the stream's timestamps", "arrival": "arrival times"}
_INVALID_REASONS = {
    "ok": "empty band, or invalid phase channel",
    "gap": "gap: samples are missing",
    "flat": "flat: the signal is not moving",
    "clipped": "clipped: the signal is at its limit",
    "artefact": "artefact in the window",
}
_REJECTIONS = {
    "harmonic": "rejected for its shape",
    "intermodulation": "rejected: a sideband",
}


def operator_page(board: Board) -> Page:
    """Builds the figures, which takes a moment: call it before the first hop is due."""
    return Page(
        title="streampac",
        template=_template(),
        changes=board.changes,
        draw=functools.partial(draw, board),
        obey=functools.partial(_obey, board),
        locked=_LOCKED,
    )


def draw(board: Board, selection: TabChoice) -> Frame:
    """The whole page, as it should look now."""
    monitor = board.chosen(selection)
    view = None
    if monitor and monitor.meta and monitor.meta.channels and monitor.meta.targets:
        view = PageView(monitor, monitor.meta, selection)
    frame = _status(board, monitor) | _controls(monitor) | _overview(board, view)
    return frame | _readout(view) | plot_panels.draw(view) if view else frame


@functools.cache
def _template() -> jinja2.Template:
    for lazy in ("numpy.fft", "numpy.ma"):  # Or the first frame holds the loop to import them.
        importlib.import_module(lazy)
    return load_template("operator.html", plot_panels.figures())


def _obey(board: Board, command: messages.Command, selection: TabChoice) -> None:
    monitor = board.chosen(selection)
    if monitor and monitor.send:
        monitor.send(command)


def _status(board: Board, monitor: Monitor | None) -> Frame:
    """The status bars, and the banner that takes the place of the numbers when there are none."""
    condition = board.fault or (monitor.liveness.condition() if monitor else _NO_MONITOR)
    status = monitor.liveness.current_status if monitor else None
    meta = monitor.meta if monitor else None
    return {
        "#page": Text(tone=condition.tone if meta else f"{condition.tone} empty"),
        "#state": Text(condition.label, condition.tone),
        "#stream": Text(monitor.name if monitor else "streampac"),
        "#source": Text(f"{meta.fs_hz:g} Hz · {meta.window_s:.3g} s window" if meta else ""),
        "#age": _age(monitor.liveness) if monitor else Text(NO_VALUE),
        **_counters(status, is_live=condition is LIVE),
        **({"#broker": Text("lost", "alarm")} if board.fault else {}),
        "#warnings": [Text(text) for text in _warnings(board, monitor, status)],
        "#banner-label": Text("" if condition is LIVE else condition.label),
        "#banner-reason": Text(condition.reason),
        **_clock(status.clock if status else None),
        **_trigger_state(monitor, status.triggers if status else None),
    }


def _age(liveness: Liveness) -> Text:
    status = liveness.current_status
    trusted = status and liveness.condition().label != "Stale"
    age_s = status.data_age_s if status and trusted else liveness.value_age_s
    if age_s is None or age_s == math.inf:
        return Text(NO_VALUE)
    return Text(seconds(age_s), "alarm") if age_s > _LATE_S else Text(f"{1e3 * age_s:z.0f} ms")


def _counters(status: messages.Status | None, *, is_live: bool) -> Frame:
    if status is None:
        return dict.fromkeys(("#latency", "#skipped", "#broker"), Text(NO_VALUE))
    latency_ms, broker = status.latency_ms if is_live else None, status.outputs.get("mqtt", "off")
    is_late = (latency_ms or 0) > 1e3 * _LATE_S
    return {
        "#latency": Text(number(latency_ms, unit=" ms"), "alarm" if is_late else ""),
        "#skipped": Text(str(status.skipped), "warning" if status.skipped else ""),
        "#broker": Text(broker, "" if broker in ("connected", "off") else "alarm"),
    }


def _warnings(board: Board, shown: Monitor | None, status: messages.Status | None) -> list[str]:
    """What is amiss although the numbers on show may be good."""
    if board.fault:
        return []
    others = [(m.name, m.liveness.condition()) for m in board.monitors.values() if m is not shown]
    warnings = [f"{name}: {c.label.lower()}" for name, c in others if c is not LIVE]
    if status is None:
        return warnings
    if status.state == "running" and (status.detail or status.overloaded):
        warnings.append(status.detail or "Overloaded")
    return warnings + [
        f"{output}: {state}"
        for output, state in status.outputs.items()
        if output != "mqtt" and state not in messages.HEALTHY_OUTPUTS
    ]


def _clock(clock: messages.ClockStatus | None) -> Frame:
    if clock is None:
        return {"#clock": Text(NO_VALUE), "#clock-detail": Text()}
    source = _CLOCKS[clock.source]
    facts = f"{source} · jitter {clock.jitter_ms:.1f} ms · error ± {clock.sd_ms:.1f} ms"
    return {"#clock": Text(facts), "#clock-detail": Text(clock.detail or "")}


def _trigger_state(monitor: Monitor | None, triggers: messages.TriggerStatus | None) -> Frame:
    """The lead, how landings are known, and why no trigger is being sent."""
    is_on = triggers or (monitor and monitor.trigger_settings)
    facts, held = NO_VALUE, ""
    if triggers:
        landings = "inferred, without an echo"
        if triggers.landings == "measured":
            landings = "measured by the echo"
        facts = f"lead {number(triggers.lead_ms, unit=' ms')} · landings {landings}"
        reason = triggers.held or ("They are paused." if triggers.paused else "")
        held = reason and f"Held: {reason}"
    return {
        "#trigger-state": Text(tone="" if is_on else "off"),
        "#lead": Text(facts),
        "#held": Text(held),
    }


def _controls(monitor: Monitor | None) -> Frame:
    """While only the triggers are paused, both Pause and Resume are on offer."""
    status = monitor.liveness.current_status if monitor else None
    obstacle = "Controls need a running monitor."
    if monitor and status and status.state != "offline":
        obstacle = "" if monitor.send else "Controls need --mqtt-control."
    pauses = monitor.pauses if monitor else []
    has_feedback = monitor and monitor.meta and monitor.meta.feedback_target
    log = reversed(monitor.events.log.values()) if monitor else ()
    return {
        "#controls": Text(tone="disabled" if obstacle else ""),
        "#obstacle": Text(obstacle),
        "#feedback-controls": Text(tone="" if has_feedback else "pause-only" if pauses else "off"),
        "#pause": Text("Pause", "off" if all(pauses) else ""),
        "#resume": Text("Resume", "" if any(pauses) else "off"),
        "#log": [Text(line) for _, line in log],
    }


def _overview(board: Board, view: PageView | None) -> Frame:
    """Every channel by target. They are only listed here; web/overview.js lays the tiles out."""
    monitors = [board.monitors[name] for name in sorted(board.monitors)]
    conditions = [board.fault or monitor.liveness.condition() for monitor in monitors]
    layout, cells = [], []
    for monitor in monitors:
        channels, current = tuple(monitor.channels), monitor.current()
        targets = list(monitor.meta.targets) if monitor.meta else []
        tiles = {"name": monitor.name, "channels": channels, "targets": targets}
        layout.append(tiles | {"has_head": bool(places(channels))})
        cells += [_cell(current.get(name), target) for name in channels for target in targets]
    return {
        "overview-layout": layout,
        "overview-states": [Text(condition.label, condition.tone) for condition in conditions],
        "overview-cells": cells,
        "overview-selected": view and (view.monitor.name, view.channel.name, view.target_name),
        "#targets": [
            Text(name, "selected" if view and name == view.target_name else "")
            for name in (view.meta.targets if view else ())
        ],
    }


def _cell(update: messages.Update | None, target_name: str) -> tuple[str, str]:
    """A verdict, and the MI or why there is none."""
    if update is None or (target := update.targets.get(target_name)) is None:
        return "absent", ""
    if target.mi is None:
        return target.verdict, "" if update.quality == "ok" else update.quality
    return target.verdict, number(target.mi, 2)


def _readout(view: PageView) -> Frame:
    """The selected channel's verdict, MI, phase and feedback, in text that reads across a room."""
    target = view.target
    text = describe(target or messages.INVALID_TARGET)
    trained = view.current.get(view.meta.feedback_channel or "")
    if target and view.update and target.verdict == "invalid":
        grounds = _INVALID_REASONS[view.update.quality]
    elif target:
        kind = target.type if target.verdict == "coupled" else None
        grounds = _with_waveform(text, kind, _REJECTIONS.get(target.verdict, text.p))
    return {
        "#channel": Text(view.channel.name),
        "#target": Text(view.target_name),
        "#bands": Text(frequencies(view.bands)),
        "#readout": Text(tone=target.verdict if target else "absent"),
        "#verdict": Text(text.verdict if target else "No update"),
        "#evidence": Text(grounds if target else ""),
        "#mi": Text(text.mi),
        "#phase": Text(text.phase),
        "#feedback-source": Text(f"Feedback: {view.meta.feedback_channel}"),
        **(_gathered(target) if view.has_evidence else {"#gathered": Text(tone="off")}),
        **_feedback(trained.feedback if trained else None),
    }


def _with_waveform(text: Description, *parts: str | None) -> str:
    """The parts, and the share of the coupling that the slow wave's shape accounts for."""
    return ", ".join(filter(None, [*parts, text.waveform and f"waveform {text.waveform}"]))


def _gathered(target: messages.Target | None) -> Frame:
    """The row of the evidence, below the window's."""
    current = target.evidence if target else None
    evidence = current or messages.NO_EVIDENCE
    text, has_result = describe(evidence), evidence.mi is not None
    no_result = "No result yet" if current else NO_VALUE
    return {
        "#gathered": Text(tone=evidence.verdict),
        "#gathered-span": Text(
            f"Evidence, {seconds(evidence.seconds)}" if has_result else "Evidence"
        ),
        "#gathered-verdict": Text(text.verdict if has_result else no_result),
        "#gathered-grounds": Text(_with_waveform(text, text.p)),
        "#gathered-mi": Text(text.mi if has_result else ""),
        "#gathered-mi-range": Text(text.mi_range),
        "#gathered-phase": Text(text.phase if has_result else ""),
        "#gathered-phase-range": Text(text.phase_range),
    }


def _feedback(feedback: messages.Feedback | None) -> Frame:
    """What the participant gets now, whichever channel is in view."""
    if feedback is None:
        return {"#feedback": Text(tone="off"), "#reward": Text(), "#score": Text()}
    if feedback.paused:
        tone, label, detail = "paused", "Paused", "no rewards"
    elif feedback.state == "baseline":
        tone, label, detail = "baseline", "Baseline", f"{feedback.progress or 0:.0%} collected"
    elif feedback.inhibited:
        tone, label, detail = "inhibited", "Withheld", f"{', '.join(feedback.inhibited)} too high"
    else:
        tone, label = ("reward", "Reward") if feedback.reward else ("rest", "No reward")
        detail = f"z {number(feedback.z, 1)}"
        if feedback.threshold is not None:
            detail += f", threshold {number(feedback.threshold, 1)}"
    return {
        "#feedback": Text(tone=tone, level=feedback.progress or 0.0),
        "#reward": Text(label),
        "#score": Text(detail),
    }
