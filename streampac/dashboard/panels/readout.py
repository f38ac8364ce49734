"""The selected channel's verdict, MI, phase and feedback, in text that reads across a room."""

from streampac.dashboard.view import PageView
from streampac.messages import Feedback, Target
from streampac.plots.frame import NO_VALUE, TIMES, Frame, Text, signed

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
    "harmonic": "rejected: the slow wave's shape",
    "intermodulation": "rejected: another rhythm's sideband",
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
        "#evidence": Text(_evidence(target, view.update.quality) if view.update and target else ""),
        "#mi": Text(NO_VALUE if mi is None else f"{mi:.2f}"),
        "#phase": Text(NO_VALUE if phase_deg is None else f"{signed(phase_deg)}°"),
        "#feedback-source": Text(f"Feedback: {view.meta.feedback_channel}"),
        **_feedback(view.feedback),
    }


def _evidence(target: Target, quality: str) -> str:
    if target.verdict == "invalid":
        return _INVALID_REASONS[quality]
    if target.verdict in _REJECTIONS or target.p is None:
        return _REJECTIONS.get(target.verdict, "")
    p = f"p < {_SMALLEST_P}" if target.p < _SMALLEST_P else f"p = {target.p:.3f}"
    return f"{target.type}, {p}" if target.verdict == "coupled" else p


def _feedback(feedback: Feedback | None) -> Frame:
    if feedback is None:
        return {"#feedback": Text(tone="off"), "#reward": Text(), "#score": Text()}
    if feedback.paused:
        tone, label, detail = "paused", "Paused", "no rewards"
    elif feedback.state == "baseline":
        tone, label, detail = "baseline", "Baseline", f"{feedback.progress or 0:.0%} collected"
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
