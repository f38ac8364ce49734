"""The selected channel's verdict, MI, phase and feedback, in text that reads across a room."""

from streampac.dashboard.view import PageView
from streampac.messages import NO_EVIDENCE, Evidence, Feedback, Target
from streampac.plots.frame import NO_VALUE, TIMES, Frame, Text, seconds, signed

_VERDICT_LABELS = {
    "coupled": "Coupled",
    "none": "Not coupled",
    "harmonic": "Harmonic",
    "intermodulation": "Intermodulation",
    "invalid": "Invalid",
}
_INVALID_REASONS = {
    "ok": "the phase channel is invalid",
    "gap": "gap: samples are missing",
    "flat": "flat: the signal is not moving",
    "clipped": "clipped: the signal is at its limit",
    "artefact": "artefact in the window",
}
_REJECTIONS = {
    "harmonic": "rejected for its shape",
    "intermodulation": "rejected: a sideband",
}
_SMALLEST_P = 0.001


def draw(view: PageView) -> Frame:
    target = view.target
    mi, phase_deg = (target.mi, target.phase_deg) if target else (None, None)
    tone = target.verdict if target else "absent"
    return {
        "#channel": Text(view.channel.name),
        "#target": Text(view.target_name),
        "#bands": Text(f"{view.bands.slow_hz} {TIMES} {view.bands.fast_hz} Hz"),
        "#readout": Text(tone=tone),
        "#verdict": Text(_VERDICT_LABELS[target.verdict] if target else "No update"),
        "#evidence": Text(_grounds(target, view.update.quality) if view.update and target else ""),
        "#mi": Text(NO_VALUE if mi is None else f"{mi:.2f}"),
        "#phase": Text(NO_VALUE if phase_deg is None else f"{signed(phase_deg)}°"),
        "#feedback-source": Text(f"Feedback: {view.meta.feedback_channel}"),
        **(_gathered(view.evidence) if view.has_evidence else {"#gathered": Text(tone="off")}),
        **_feedback(view.feedback),
    }


def _grounds(target: Target, quality: str) -> str:
    if target.verdict == "invalid":
        return _INVALID_REASONS[quality]
    if target.verdict in _REJECTIONS or target.p is None:
        return _REJECTIONS.get(target.verdict, "") + _share(target)
    kind = f"{target.type}, " if target.verdict == "coupled" else ""
    return kind + _p(target.p) + _share(target)


def _p(p: float) -> str:
    return f"p < {_SMALLEST_P}" if p < _SMALLEST_P else f"p = {p:.3f}"


def _share(of: Target | Evidence) -> str:
    """Of the coupling, that the slow wave's shape accounts for."""
    return f", waveform {of.waveform:.0%}" if isinstance(of.waveform, int | float) else ""


def _gathered(current: Evidence | None) -> Frame:
    evidence = current or NO_EVIDENCE
    span, verdict, grounds = "Evidence", "Too little yet" if current else NO_VALUE, ""
    mi = mi_range = phase = phase_range = ""
    if evidence.mi is not None and evidence.p is not None:
        span, verdict = (
            f"Evidence, {seconds(evidence.seconds)}",
            _VERDICT_LABELS[evidence.verdict],
        )
        grounds = _p(evidence.p) + _share(evidence)
        mi, mi_range = f"{evidence.mi:.2f}", f"{evidence.mi_low:.2f}\u2013{evidence.mi_high:.2f}"
    if evidence.phase_deg is not None and evidence.phase_ci_deg is not None:
        is_known = evidence.phase_ci_deg < 180
        phase = f"{signed(evidence.phase_deg)}°" if is_known else NO_VALUE
        phase_range = f"± {evidence.phase_ci_deg:.0f}°" if is_known else "any phase"
    return {
        "#gathered": Text(tone=evidence.verdict),
        "#gathered-span": Text(span),
        "#gathered-verdict": Text(verdict),
        "#gathered-grounds": Text(grounds),
        "#gathered-mi": Text(mi),
        "#gathered-mi-range": Text(mi_range),
        "#gathered-phase": Text(phase),
        "#gathered-phase-range": Text(phase_range),
    }


def _feedback(feedback: Feedback | None) -> Frame:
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
        detail = "z " + (NO_VALUE if feedback.z is None else signed(feedback.z, 1))
        if feedback.threshold is not None:
            detail += f", threshold {signed(feedback.threshold, 1)}"
    return {
        "#feedback": Text(tone=tone, level=feedback.progress or 0.0),
        "#reward": Text(label),
        "#score": Text(detail),
    }
