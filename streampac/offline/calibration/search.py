"""Which couplings a baseline holds: the peaks of its evidence maps, each then tried as a target."""

from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.signal import find_peaks

from streampac.arrays import Floats
from streampac.messages import Evidence, EvidenceMap, Verdict
from streampac.offline.calibration.scales import target_plan
from streampac.offline.driver import Progress
from streampac.offline.summary import Sweep
from streampac.settings import Band, Plan, Settings, TargetSettings
from streampac.settings.plan import highest_fast_hz
from streampac.settings.presets import PRESETS
from streampac.sources.files import Recording

FALSE_FINDING_RATE = 0.01
"""The chance of any finding in a baseline without coupling, over all channels and maps."""

_MOST_TRIED, _MOST_FINDINGS = 16, 4
_LEAST_WINDOWS = 2.5
"""Of usable signal, for a channel to be searched."""
_WEAKEST_SIDE_PEAK = 0.25
"""As a share of the channel's main peak."""
_LEAST_PROMINENCE = 0.3
"""As a share of the peak's own height."""
_SLOW_EDGE, _FAST_EDGE = 0.5, 0.6
"""A band reaches as far as the MI stays above this share of the peak's."""


class _Peak(NamedTuple):
    """Its MI and verdict are those of its highest cell."""

    channel: str
    mi: float
    verdict: Verdict
    slow: Band
    fast: Band


@dataclass(frozen=True)
class FoundCoupling:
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
    findings: list[FoundCoupling]
    searched: tuple[str, ...]
    unusable: tuple[str, ...]
    spurious: tuple[str, ...]
    """Channels on which a waveform's harmonics imitate coupling."""
    empty_from_hz: dict[str, float]
    """For the channels that hold no signal at the top of the map, where that begins."""


def search(recording: Recording, scale: Settings, plan: Plan, pool: Executor | None) -> Outcome:
    """`plan` is the scale's map."""
    sweep = Sweep(recording, plan, with_maps=True)
    for _ in sweep.hops(Progress("Searching"), pool):
        pass
    least_s = _LEAST_WINDOWS * sweep.plan.window_s
    maps = {name: each for name, each in sweep.maps().items() if each and each.seconds >= least_s}
    found = [peak for each in maps.values() for peak in _peaks(each, plan)]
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
        empty_from_hz={name: hz for name, each in maps.items() if (hz := _empty_from_hz(each))},
    )


def strength(finding: FoundCoupling) -> float:
    return finding.evidence.mi_low or 0


def _empty_from_hz(found: EvidenceMap) -> float | None:
    """Of the cells with the slowest rhythm, only those in an empty band are invalid at the top."""
    n_valid = len(np.trim_zeros(np.array(found.verdict[0]) != "invalid", "b"))
    return found.fast_hz[n_valid] if n_valid < len(found.fast_hz) else None


def _groups(found: Sequence[_Peak], slack_hz: float) -> list[list[_Peak]]:
    """Peaks at the same frequencies on different channels, strongest first."""
    groups: list[list[_Peak]] = []
    for peak in sorted(found, key=lambda peak: -peak.mi):
        if group := next((g for g in groups if _is_same_coupling(g[0], peak, slack_hz)), None):
            group.append(peak)
        else:
            groups.append([peak])
    return groups


def _try(
    groups: Sequence[Sequence[_Peak]],
    recording: Recording,
    scale: Settings,
    reject: bool,
    pool: Executor | None,
) -> list[FoundCoupling]:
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
        FoundCoupling(
            plan.settings.targets[name],
            tuple(dict.fromkeys(peak.channel for peak in group)),
            evidence[name][rows[name]],
            counts["coupled"] / max(1, counts.total() - counts["invalid"]),
        )
        for (name, counts), group in zip(verdicts.items(), groups, strict=True)
    ]


def _peaks(found: EvidenceMap, plan: Plan) -> Iterator[_Peak]:
    """One for each fast rhythm. The flank of a rejected peak is none, whatever its own verdict."""
    fast_hz = np.array(found.fast_hz)
    top_hz = np.array([highest_fast_hz(plan.settings, plan.fs_hz, hz) for hz in found.slow_hz])
    mi = np.nan_to_num(np.array(found.mi, float)) * (fast_hz <= top_hz[:, None])
    phase = np.radians(np.nan_to_num(np.array(found.phase_deg, float)))
    significant = mi * ~np.isin(np.array(found.verdict), ("none", "invalid"))
    ridge = significant.max(axis=0)
    columns, shapes = find_peaks(np.pad(ridge, 1), _WEAKEST_SIDE_PEAK * ridge.max(), prominence=0)
    columns = columns[shapes["prominences"] >= _LEAST_PROMINENCE * ridge[columns - 1]] - 1
    for column in columns.tolist():
        row = int(significant[:, column].argmax())
        # A target pools its cells, so each counts as far as it agrees with the peak's phase.
        agreeing = mi * np.cos(phase - phase[row, column])
        rows = _extent(agreeing[:, column], row, _SLOW_EDGE)
        cells = _extent(agreeing[row], column, _FAST_EDGE)
        if any(other in cells and ridge[other] > ridge[column] for other in columns.tolist()):
            continue
        if not cells.start and ridge[column] < ridge.max():
            continue  # A lesser rise at the map's foot is the last of the rhythm's own harmonics.
        verdict = found.verdict[row][column]
        # Spiky noise couples all the way down to twice the slow frequency, where the map ends.
        if cells.start and found.verdict[row][cells.start - 1] == "invalid":
            verdict = "harmonic"
        slow = Band(found.slow_hz[rows[0]], found.slow_hz[rows[-1]])
        fast = Band(*(float(min(fast_hz[cells[end]], top_hz[rows[-1]])) for end in (0, -1)))
        if fast.high_hz > 2 * slow.low_hz:
            yield _Peak(found.channel, ridge[column], verdict, slow, fast)


def _is_same_coupling(first: _Peak, second: _Peak, slack_hz: float) -> bool:
    """Slow bands `slack_hz` apart can hold one rhythm, as the slow filter reaches beyond each."""
    return (
        _apart_hz(first.slow, second.slow) <= slack_hz and _apart_hz(first.fast, second.fast) <= 0
    )


def _extent(mi: Floats, peak: int, edge: float) -> range:
    outside = np.flatnonzero(mi < edge * mi[peak])
    before, after = outside[outside < peak], outside[outside > peak]
    return range(before.max(initial=-1) + 1, after.min(initial=len(mi)))


def _apart_hz(first: Band, second: Band) -> float:
    return max(first.low_hz, second.low_hz) - min(first.high_hz, second.high_hz)
