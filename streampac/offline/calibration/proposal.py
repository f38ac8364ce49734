"""Findings as a settings file, and in words."""

import math
from collections.abc import Sequence
from datetime import date
from statistics import median

from streampac.errors import listing
from streampac.offline.calibration.scales import MOST_FAST, MOST_SLOW, slow_step_hz, steps
from streampac.offline.calibration.search import FALSE_FINDING_RATE, FoundCoupling, Outcome
from streampac.settings import Settings, TargetSettings
from streampac.settings.plan import highest_fast_hz
from streampac.settings.save import settings_toml

_SLOW_NAMES = {1.5: "slow", 4: "delta", 10: "theta", 13: "alpha", math.inf: "beta"}
_FAST_NAMES = {
    11.5: "alpha",
    17: "spindle",
    30: "beta",
    60: "gamma",
    110: "high_gamma",
    math.inf: "hfo",
}
"""By the frequency that a band's centre lies below."""
_USEFUL_SHARE = 0.5
_FAST_MARGIN_HZ = 15


def named(findings: Sequence[FoundCoupling]) -> dict[str, FoundCoupling]:
    """By names such as `theta_high_gamma`."""
    names: dict[str, FoundCoupling] = {}
    for number, finding in enumerate(findings, 1):
        bands = finding.target
        slow = next(name for top, name in _SLOW_NAMES.items() if bands.slow.centre_hz < top)
        fast = next(name for top, name in _FAST_NAMES.items() if bands.fast.centre_hz < top)
        name = f"{slow}_{fast}"
        names[f"{name}_{number}" if name in names else name] = finding
    return names


def proposed_toml(outcome: Outcome, name: str) -> str:
    """The settings that were given, with the channels, grid and targets that were found."""
    settings, findings, fs_hz = outcome.scale, outcome.findings, outcome.plan.fs_hz
    by_name = named(findings)
    targets = {target: finding.target for target, finding in by_name.items()}
    slow_hz, fast_hz = _grid(list(targets.values()), settings, fs_hz)
    channels = dict.fromkeys(channel for finding in findings for channel in finding.channels)
    changes: dict[str, object] = {
        "channels": tuple(channels),
        "slow": slow_hz,
        "fast": fast_hz,
        "targets": targets,
        **dict.fromkeys(("duration", "events", "start", "stop")),
    }
    first = {"target": next(iter(targets)), "channel": None}
    for key, table in (("feedback", settings.feedback), ("trigger", settings.trigger)):
        if table.target:
            changes[key] = table.model_copy(update=first)
    comments = {
        "": f"Calibrated on {name} at {fs_hz:g} Hz, {date.today()}.\n"
        f"Use: streampac monitor --config THIS_FILE --feedback {next(iter(targets))}",
        "fs": "Overrides the source's own rate. Remove it for a source that has another.",
        "channels": "Where coupling was found, strongest first. Feedback follows the first.",
        "slow": "The comodulogram's grid in Hz, round the targets.",
        "targets": "SLOWxFAST in Hz, strongest first. Phase 0 is the slow peak, 180 its trough.",
        **{f"targets.{target}": _evidence(finding) for target, finding in by_name.items()},
    }
    return settings_toml(settings.model_copy(update=changes), comments)


def description(outcomes: Sequence[Outcome]) -> str:
    """What was searched, and what came of it. Settings are written for the first outcome."""
    best, *others = outcomes
    lines = [f"Searched {', and '.join(_spans(each) for each in outcomes)}."]
    if best.unusable:
        lines.append(f"Too few valid windows to search: {_names(best.unusable)}.")
    for empty in (each.empty_from_hz for each in outcomes if each.empty_from_hz):
        lines.append(
            f"No signal above about {median(empty.values()):.0f} Hz, so nothing is proposed there: "
            f"{_names(list(empty))}. What is left is rounding noise, as after a low-pass filter."
        )
    for name, finding in named(best.findings).items():
        lines += [f"Found {name} = {finding.target}", f"  {_evidence(finding)}"]
    for other in (each for each in others if each.findings):
        (slow_low, *_, slow_high), (fast_low, *_, fast_high) = (
            other.plan.slow_hz,
            other.plan.fast_hz,
        )
        lines.append(
            f"There is also {other.findings[0].target}, which needs another window. For that, "
            f"calibrate with --slow {slow_low:g},{slow_high:g} --fast {fast_low:g},{fast_high:g}."
        )
    if best.findings:
        return "\n".join(lines)
    if spurious := dict.fromkeys(name for each in outcomes for name in each.spurious):
        lines.append(
            f"Rejected as harmonics of a sharp waveform: {_names(list(spurious))}. "
            "If sharp beta waves are what you are after, use --preset parkinson."
        )
    lines.append(
        f"No coupling found: nothing stands out from chance at {FALSE_FINDING_RATE:.0%}, so no "
        "settings were written. A longer baseline or another reference may show weaker coupling."
    )
    return "\n".join(lines)


def _spans(outcome: Outcome) -> str:
    axes = outcome.plan.slow_hz, outcome.plan.fast_hz
    return " x ".join(f"{axis[0]:g}-{axis[-1]:g} Hz" for axis in axes)


def _evidence(finding: FoundCoupling) -> str:
    found, (channel, *others) = finding.evidence, finding.channels
    p = "p < 1e-12" if (found.p or 0) < 1e-12 else f"p = {found.p:.1g}"
    text = (
        f"On {channel!r}: coupled in {finding.coupled_share:.0%} of windows. Over "
        f"{found.seconds:.0f} s, MI {found.mi:.2f} ({found.mi_low:.2f} to {found.mi_high:.2f}), "
        f"phase {found.phase_deg:.0f} deg, {p}."
    )
    if not finding.target.reject:
        text += f" The waveform accounts for {found.waveform:.0%} of it."
    if others:
        text += f" Also on {_names(others)}."
    if finding.coupled_share < _USEFUL_SHARE:
        text += " Too weak to follow window by window: go by its evidence."
    return text


def _names(channels: Sequence[str]) -> str:
    return listing(map(repr, channels))


def _grid(
    targets: Sequence[TargetSettings], settings: Settings, fs_hz: float
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Round the targets, as far as window and rate allow."""
    step_hz = slow_step_hz(settings)
    lowest_hz = min(target.slow.low_hz for target in targets)
    highest_hz = max(target.slow.high_hz for target in targets)
    floor_hz = max(2 / float(settings.window), 1.5 * step_hz) - 1e-9
    below_hz = (lowest_hz - n * step_hz for n in (2, 1))
    start_hz = next((hz for hz in below_hz if hz >= floor_hz), lowest_hz)
    slow_hz = steps((start_hz, highest_hz + 2 * step_hz), step_hz, MOST_SLOW)
    low_hz = min(target.fast.low_hz for target in targets)
    high_hz = max(target.fast.high_hz for target in targets)
    margin_hz = min(_FAST_MARGIN_HZ, low_hz / 3)
    high_hz = min(high_hz + margin_hz, highest_fast_hz(settings, fs_hz, slow_hz[-1]))
    low_hz = math.floor(min(max(low_hz - margin_hz, 2 * slow_hz[0]), high_hz))
    return slow_hz, steps((low_hz, high_hz), 0.5 if high_hz <= 30 else 1, MOST_FAST)
