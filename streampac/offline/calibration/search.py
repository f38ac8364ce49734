"""Which couplings a baseline holds: the peaks of its evidence maps, each then tried as a target."""

from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

from streampac.messages import Evidence
from streampac.offline.calibration.peaks import Peak, is_same_coupling, peaks
from streampac.offline.calibration.scales import target_plan
from streampac.offline.driver import Progress
from streampac.offline.summary import Sweep
from streampac.settings import Plan, Settings, TargetSettings
from streampac.settings.presets import PRESETS
from streampac.sources.files import Recording

FALSE_FINDING_RATE = 0.01
"""The chance of any finding in a baseline without coupling, over all channels and maps."""

_MOST_TRIED, _MOST_FINDINGS = 16, 4
_LEAST_WINDOWS = 2.5
"""Of usable signal, for a channel to be searched."""


@dataclass(frozen=True)
class Finding:
    """One coupling. The numbers are those of its first channel."""

    target: TargetSettings
    channels: tuple[str, ...]
    """All that have it, strongest first."""
    evidence: Evidence
    coupled_share: float
    """Of the single windows."""


@dataclass(frozen=True)
class Outcome:
    """The findings at one scale, strongest first, and what else a user should know."""

    scale: Settings
    plan: Plan
    findings: list[Finding]
    searched: tuple[str, ...]
    unusable: tuple[str, ...]
    spurious: tuple[str, ...]
    """Channels on which a waveform's harmonics imitate coupling."""


def search(recording: Recording, scale: Settings, plan: Plan, pool: Executor | None) -> Outcome:
    """`plan` is the scale's map."""
    sweep = Sweep(recording, plan, with_maps=True)
    for _ in sweep.hops(Progress("Searching"), pool):
        pass
    least_s = _LEAST_WINDOWS * sweep.plan.window_s
    maps = {name: each for name, each in sweep.maps().items() if each and each.seconds >= least_s}
    found = [peak for each in maps.values() for peak in peaks(each, plan)]
    # A preset may be after the waveform itself.
    reject = not scale.preset or bool(PRESETS[scale.preset].target.get("reject", True))
    accepted = [peak for peak in found if peak.verdict == "coupled" or not reject]
    groups = _groups(accepted, scale.slow_bandwidth)[:_MOST_TRIED]
    tried = _try(groups, recording, scale, reject, pool) if groups else []
    findings = [each for each in tried if each.evidence.verdict == "coupled"]
    spurious = [peak.channel for peak in found if peak.verdict == "harmonic"]
    spurious += [each.channels[0] for each in tried if each.evidence.verdict == "harmonic"]
    return Outcome(
        scale,
        plan,
        sorted(findings, key=strength, reverse=True)[:_MOST_FINDINGS],
        searched=tuple(maps),
        unusable=tuple(name for name in sweep.channels if name not in maps),
        spurious=tuple(dict.fromkeys(spurious)),
    )


def strength(finding: Finding) -> float:
    return finding.evidence.mi_low or 0


def _groups(found: Sequence[Peak], slack_hz: float) -> list[list[Peak]]:
    """Peaks at the same frequencies on different channels, strongest first."""
    groups: list[list[Peak]] = []
    for peak in sorted(found, key=lambda peak: -peak.mi):
        if group := next((g for g in groups if is_same_coupling(g[0], peak, slack_hz)), None):
            group.append(peak)
        else:
            groups.append([peak])
    return groups


def _try(
    groups: Sequence[Sequence[Peak]],
    recording: Recording,
    scale: Settings,
    reject: bool,
    pool: Executor | None,
) -> list[Finding]:
    """Each group's first peak as a target, just as the monitor would take it."""
    rule = {} if reject else {"reject": False}
    targets: dict[str, object] = {
        str(number): {"slow": group[0].slow, "fast": group[0].fast, **rule}
        for number, group in enumerate(groups)
    }
    plan = target_plan(scale, recording.info.fs_hz, targets)
    sweep = Sweep(recording, plan)
    rows = {
        name: sweep.channels.index(g[0].channel) for name, g in zip(targets, groups, strict=True)
    }
    verdicts = {name: Counter[str]() for name in targets}
    for hop in sweep.hops(Progress("Trying what was found"), pool):
        for name, row in rows.items():
            verdicts[name][hop.updates[row].targets[name].verdict] += 1
    evidence = sweep.gatherer.evidence()
    return [
        Finding(
            plan.settings.targets[name],
            tuple(dict.fromkeys(peak.channel for peak in group)),
            evidence[name][rows[name]],
            counts["coupled"] / max(1, counts.total() - counts["invalid"]),
        )
        for (name, counts), group in zip(verdicts.items(), groups, strict=True)
    ]
