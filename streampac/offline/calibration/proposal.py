"""Findings as a settings file, and in words."""

import math
from collections.abc import Sequence
from datetime import date

from streampac.errors import listing
from streampac.offline.calibration.search import FALSE_FINDING_RATE, Finding, Outcome
from streampac.offline.tallies import degrees
from streampac.settings import Settings, TargetSettings
from streampac.settings.plan import highest_fast_hz
from streampac.settings.save import settings_toml

_SLOW_NAMES = {4: "delta", 10: "theta", 13: "alpha", math.inf: "beta"}
_FAST_NAMES = {60: "gamma", 110: "high_gamma", math.inf: "hfo"}
"""By the frequency that a band's centre lies below."""
_USEFUL_SHARE = 0.5
_SLOW_MARGIN_HZ = 2
_FAST_MARGIN_HZ = 15


def named(findings: Sequence[Finding]) -> dict[str, Finding]:
    """By names such as `theta_high_gamma`."""
    names: dict[str, Finding] = {}
    for number, finding in enumerate(findings, 1):
        bands = finding.best.candidate
        slow = next(name for top, name in _SLOW_NAMES.items() if bands.slow.centre_hz < top)
        fast = next(name for top, name in _FAST_NAMES.items() if bands.fast.centre_hz < top)
        name = f"{slow}_{fast}"
        names[f"{name}_{number}" if name in names else name] = finding
    return names


def proposed_toml(settings: Settings, findings: Sequence[Finding], name: str, fs_hz: float) -> str:
    """The settings that were given, with the channels, grid and targets that were found."""
    by_name = named(findings)
    targets = {target: finding.best.candidate for target, finding in by_name.items()}
    slow_hz, fast_hz = _grid(list(targets.values()), settings, fs_hz)
    channels = dict.fromkeys(channel for finding in findings for channel in finding.channels)
    changes: dict[str, object] = {
        "channels": tuple(channels),
        "slow": slow_hz,
        "fast": fast_hz,
        "targets": targets,
        "duration": None,
    }
    if settings.feedback.target:
        first = {"target": next(iter(targets)), "channel": None}
        changes["feedback"] = settings.feedback.model_copy(update=first)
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


def description(outcome: Outcome) -> str:
    """What was searched, and what came of it."""
    slow = [edge for tile in outcome.tiles for edge in tile.slow]
    fast = [edge for tile in outcome.tiles for edge in tile.fast]
    lines = [f"Searched {min(slow):g}-{max(slow):g} Hz x {min(fast):g}-{max(fast):g} Hz."]
    if outcome.unusable:
        lines.append(f"Too few valid windows to search: {_names(outcome.unusable)}.")
    for name, finding in named(outcome.findings).items():
        lines += [f"Found {name} = {finding.best.candidate}", f"  {_evidence(finding)}"]
    if outcome.findings:
        return "\n".join(lines)
    if outcome.spurious:
        lines.append(f"Rejected as harmonics of a sharp waveform: {_names(outcome.spurious)}.")
    lines.append(
        f"No coupling found: nothing stands out from chance at {FALSE_FINDING_RATE:.0%}, so no "
        "settings were written. A longer baseline or another reference may show weaker coupling."
    )
    return "\n".join(lines)


def _evidence(finding: Finding) -> str:
    best = finding.best
    others = f" Also on {_names(finding.channels[1:])}." if finding.channels[1:] else ""
    p = "p < 1e-12" if finding.p < 1e-12 else f"p = {finding.p:.1g}"
    is_weak = best.share("coupled") < _USEFUL_SHARE
    caution = " Too weak to follow window by window; try a longer --window." if is_weak else ""
    return (
        f"On {best.channel!r}: coupled in {best.share('coupled'):.0%} of {best.n_windows} windows, "
        f"MI {best.tally.mi / best.n_windows:.2f}, "
        f"phase {degrees(best.tally.direction):.0f} deg, {p}.{others}{caution}"
    )


def _names(channels: Sequence[str]) -> str:
    return listing(map(repr, channels))


def _grid(
    targets: Sequence[TargetSettings], settings: Settings, fs_hz: float
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Whole frequencies round the targets, as far as window and rate allow."""
    lowest_hz = min(target.slow.low_hz for target in targets)
    highest_hz = max(target.slow.high_hz for target in targets)
    slow_hz = _whole(max(2, lowest_hz - _SLOW_MARGIN_HZ), highest_hz + _SLOW_MARGIN_HZ)
    top_hz = highest_fast_hz(settings, fs_hz, slow_hz[-1])
    low_hz = max(2 * slow_hz[0], min(target.fast.low_hz for target in targets) - _FAST_MARGIN_HZ)
    high_hz = min(top_hz, max(target.fast.high_hz for target in targets) + _FAST_MARGIN_HZ)
    return slow_hz, _whole(min(low_hz, high_hz), high_hz)


def _whole(low_hz: float, high_hz: float) -> tuple[float, ...]:
    return tuple(map(float, range(math.floor(low_hz), math.floor(high_hz) + 1)))
