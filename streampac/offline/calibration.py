"""`streampac calibrate`: which couplings a baseline holds, in words and as a settings file.

They are the peaks of its evidence maps, each then tried as a target. Fast rhythms and slow waves
need different windows, so each is searched on its own *scale*: settings whose `slow` and `fast`
hold only the ends of the two spans of frequencies.
"""

import math
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
from scipy.signal import find_peaks

from streampac.arrays import Floats
from streampac.build_pipeline import make_pipeline
from streampac.errors import StreampacError, listing
from streampac.messages import Evidence, EvidenceMap, Verdict
from streampac.offline.driver import Progress, several_passes
from streampac.offline.summary import Sweep
from streampac.pipeline.montage import make_montage, needed_labels
from streampac.settings import Band, Plan, Settings, TargetSettings, make_plan
from streampac.settings.fields import parse_axis
from streampac.settings.model import PRESETS
from streampac.settings.plan import highest_fast_hz
from streampac.settings.save import settings_toml
from streampac.sources.files import Recording, open_as_set
from streampac.stream import Chunk, joined

_FALSE_FINDING_RATE = 0.01
"""The chance of any finding in a baseline without coupling, over all channels and maps."""
_FEWEST_WINDOWS = 3
_MOST_SLOW, _MOST_FAST = 60, 200
"""The most frequencies on each axis of a map."""

_RHYTHMS = Band(2.0, 30.0), Band(30.0, 200.0)
_SLOW_WAVES = Band(0.3, 2.1), Band(8.0, 20.0)
_MOST_TRIED, _MOST_FINDINGS = 16, 4
_LEAST_WINDOWS = 2.5
"""A channel is searched if it has this many windows' length of usable signal."""
_WEAKEST_SIDE_PEAK = 0.25
"""A further peak must reach this share of the channel's main one."""
_LEAST_PROMINENCE = 0.3
"""A peak must stand out by this share of its own height."""
_SLOW_EDGE, _FAST_EDGE = 0.5, 0.6
"""A band reaches as far as the MI stays above this share of the peak's."""

_STREAM_BASELINE_S = 60.0
_SLOW_NAMES = {1.5: "slow", 4: "delta", 10: "theta", 13: "alpha", math.inf: "beta"}
_FAST_NAMES = {11.5: "alpha", 17: "spindle", 30: "beta", 60: "gamma", 110: "high_gamma"}
"""A band's name, by the frequency that its centre lies below. Faster bands are `hfo`."""
_USEFUL_SHARE = 0.5
"""With fewer of its windows coupled, a target is too weak to follow window by window."""
_FAST_MARGIN_HZ = 15


class _Peak(NamedTuple):
    """A peak of one channel's map. Its MI and verdict are those of its highest cell."""

    channel: str
    mi: float
    verdict: Verdict
    slow: Band
    fast: Band


@dataclass(frozen=True)
class _FoundCoupling:
    """One coupling. The numbers are those of its first channel."""

    target: TargetSettings
    channels: tuple[str, ...]
    """All that have it, strongest first."""
    evidence: Evidence
    coupled_share: float
    """The share of the valid windows whose own verdict is `coupled`."""

    @property
    def strength(self) -> float:
        return self.evidence.mi_low or 0


@dataclass(frozen=True)
class _Outcome:
    """The findings at one scale, strongest first, and what else a user should know."""

    scale: Settings
    plan: Plan
    findings: list[_FoundCoupling]
    searched: tuple[str, ...]
    unusable: tuple[str, ...]
    spurious: tuple[str, ...]
    """Channels on which a waveform's harmonics imitate coupling."""
    empty_from_hz: dict[str, float]
    """For the channels that hold no signal at the top of the map, where that begins."""


def calibrate(file: Path | None, settings: Settings, out: Path) -> None:
    """Search a file or, without one, the stream that the settings name. Print what was found."""
    # Checked first, so that nobody sits through a baseline for nothing.
    if os.path.lexists(out):
        raise StreampacError(f"{out} exists, and calibrate never overwrites. Choose another --out.")
    if not os.access(out.parent, os.W_OK):
        raise StreampacError(
            f"Cannot write {out}: its folder is missing or read-only. Choose another --out."
        )
    with _from_file(file, settings) if file else _from_stream(settings) as recording:
        outcomes = _search(recording, settings)
    print(_description(outcomes))
    if not outcomes[0].findings:
        return
    text = _proposed_toml(outcomes[0], recording.info.name)
    try:
        with out.open("x", encoding="utf-8") as written:
            written.write(text)
    except OSError as error:
        print(text)
        raise StreampacError(
            f"Cannot write {out}: {error.strerror}. Copy the settings from above."
        ) from None
    print(f"Wrote {out}. Use it with: streampac monitor --config {out}")


def _from_file(path: Path, settings: Settings) -> Recording:
    recording = open_as_set(path, settings, needed_labels(settings))
    wanted = round((settings.duration or 0) * recording.info.fs_hz) or recording.n_samples
    return replace(recording, n_samples=min(recording.n_samples, wanted))


def _from_stream(settings: Settings) -> Recording:
    from streampac.sources.lsl import collect

    if not (settings.stream or settings.source_id or settings.host):
        raise StreampacError("Calibrate needs a baseline. Give a FILE, or --stream NAME.")
    first, *_ = _scales(settings, 0)
    # Samples may be lost, and the last chunk may fall short.
    least_s = 0 if first.window == "all" else (_FEWEST_WINDOWS + 1) * first.window
    duration_s = settings.duration or max(_STREAM_BASELINE_S, least_s)
    _check_length(duration_s, first)
    info, chunks = collect(settings, duration_s)
    received = joined([Chunk(chunk.samples, chunk.times_s) for chunk in chunks])
    info = replace(info, fs_hz=settings.fs or info.fs_hz)
    return Recording(info, received.times_s.size, received.part)


def _search(recording: Recording, settings: Settings) -> list[_Outcome]:
    """One outcome for each scale, that with the strongest finding first."""
    fs_hz = recording.info.fs_hz
    wanted = _scales(settings, recording.n_samples / fs_hz)
    _check_length(recording.n_samples / fs_hz, wanted[0])
    n_maps = len(wanted) * len(make_montage(settings, recording.info).channels)
    plans = [(s, p) for s in wanted if (p := _map_plan(s, fs_hz, _FALSE_FINDING_RATE / n_maps))]
    if not plans:
        raise StreampacError(
            f"There is nothing to search: at {fs_hz:g} Hz no fast band lies above twice a slow one "
            "and below the Nyquist frequency. Change --slow or --fast, or record at a higher rate."
        )
    # This says which channels are left out.
    make_pipeline(plans[0][1].settings, recording.info, recording.n_samples)
    with several_passes() as pool:
        outcomes = [_search_scale(recording, scale, plan, pool) for scale, plan in plans]
    if not any(outcome.searched for outcome in outcomes):
        raise StreampacError(
            f"No channel has {_FEWEST_WINDOWS} valid windows: the baseline is flat, clipped, or "
            "full of gaps or artefacts. `streampac analyze` or the dashboard shows which."
        )
    return sorted(outcomes, key=lambda each: -each.findings[0].strength if each.findings else 1)


def _scales(given: Settings, length_s: float) -> list[Settings]:
    """The scale that the settings or their preset ask for, or else both of the usual ones."""
    if given.preset:
        preset = PRESETS[given.preset]
        return [_spanning(given, parse_axis(preset.slow), parse_axis(preset.fast))]
    times = {k: v for k, v in PRESETS["sleep"].values.items() if k not in given.model_fields_set}
    rhythms = _spanning(given, *_RHYTHMS)
    slow_waves = _spanning(given.model_copy(update=times), *_SLOW_WAVES)
    if given.slow and given.slow[-1] > 2 * _SLOW_WAVES[0].high_hz:
        return [rhythms]
    if given.slow:
        return [slow_waves if given.slow[0] < 1 else rhythms]
    if given.fast:
        return [slow_waves if given.fast[-1] <= _RHYTHMS[1].low_hz else rhythms]
    is_free = "window" in times and "slow_bandwidth" in times
    is_long = length_s >= _FEWEST_WINDOWS * PRESETS["sleep"].values["window"]
    return [rhythms, slow_waves] if is_free and is_long else [rhythms]


def _spanning(given: Settings, slow: tuple[float, ...], fast: tuple[float, ...]) -> Settings:
    slow, fast = given.slow or slow, given.fast or fast
    return given.model_copy(update={"slow": (slow[0], slow[-1]), "fast": (fast[0], fast[-1])})


def _check_length(length_s: float, scale: Settings) -> None:
    if scale.window == "all":
        raise StreampacError("Calibration compares windows, so give --window in seconds.")
    if length_s < _FEWEST_WINDOWS * scale.window:
        raise StreampacError(
            f"A baseline of {length_s:g} s is too short: calibration needs {_FEWEST_WINDOWS} "
            f"windows of {scale.window:g} s. Use a longer one, or a shorter --window."
        )


def _map_plan(scale: Settings, fs_hz: float, alpha: float) -> Plan | None:
    """A map over the scale's spans. None if the rate can carry no part of it."""
    slow, fast = scale.slow or _RHYTHMS[0], scale.fast or _RHYTHMS[1]
    slow_hz = _steps(slow, _slow_step_hz(scale), _MOST_SLOW)
    top_hz = min(fast[-1], highest_fast_hz(scale, fs_hz, slow_hz[0]))
    low_hz = max(fast[0], math.floor(2 * slow_hz[0]) + 1)
    if low_hz > top_hz:
        return None
    corner = {"slow": slow_hz[0], "fast": low_hz}
    plan = _target_plan(scale.model_copy(update={"alpha": alpha}), fs_hz, {"corner": corner})
    # The fastest carriers fit below the Nyquist frequency only with the slowest rhythms.
    fast_hz = _steps((low_hz, top_hz), 0.5 if top_hz <= 30 else 2, _MOST_FAST)
    return replace(plan, slow_hz=slow_hz, fast_hz=fast_hz)


def _target_plan(scale: Settings, fs_hz: float, targets: object) -> Plan:
    """These targets, and nothing that the given settings ask for besides."""
    bare = Settings.model_validate({"targets": targets, "map": False})
    changes = {key: getattr(bare, key) for key in ("targets", "map", "feedback", "trigger")}
    return make_plan(scale.model_copy(update=changes), fs_hz)


def _slow_step_hz(scale: Settings) -> float:
    return max(scale.slow_bandwidth / 2, 0.2)


def _steps(span: tuple[float, ...], step_hz: float, most: int) -> tuple[float, ...]:
    """From the span's first frequency towards its last, in longer steps if there are too many."""
    step_hz *= math.ceil((span[-1] - span[0]) / step_hz / most) or 1
    count = int((span[-1] - span[0]) / step_hz + 1e-9) + 1
    return tuple(round(span[0] + number * step_hz, 6) for number in range(count))


def _search_scale(recording: Recording, scale: Settings, plan: Plan, pool: Executor) -> _Outcome:
    """Find the peaks in each channel's map by `plan`, and keep those that hold up as targets."""
    sweep = Sweep(recording, plan, with_maps=True)
    for _ in sweep.hops(Progress("Searching"), pool):
        pass
    least_s = _LEAST_WINDOWS * sweep.plan.window_s
    maps = {name: each for name, each in sweep.maps().items() if each and each.seconds >= least_s}
    found = [peak for each in maps.values() for peak in _peaks(each, plan)]
    # A preset may ask for the coupling that a sharp waveform makes.
    reject = not scale.preset or bool(PRESETS[scale.preset].target.get("reject", True))
    accepted = [peak for peak in found if peak.verdict == "coupled" or not reject]
    groups = _groups(accepted, scale.slow_bandwidth)[:_MOST_TRIED]
    tried = _try_as_targets(groups, recording, scale, reject, pool) if groups else []
    findings = [each for each in tried if each.evidence.verdict == "coupled"]
    spurious = [peak.channel for peak in found if peak.verdict == "harmonic"]
    spurious += [each.channels[0] for each in tried if each.evidence.verdict == "harmonic"]
    return _Outcome(
        scale,
        plan,
        sorted(findings, key=lambda each: -each.strength)[:_MOST_FINDINGS],
        searched=tuple(maps),
        unusable=tuple(name for name in sweep.channels if name not in maps),
        spurious=tuple(dict.fromkeys(spurious)),
        empty_from_hz={name: hz for name, each in maps.items() if (hz := _empty_from_hz(each))},
    )


def _empty_from_hz(found: EvidenceMap) -> float | None:
    """Where the signal ends. In the slowest row, the top cells are invalid only for lack of it."""
    n_valid = len(np.trim_zeros(np.array(found.verdict[0]) != "invalid", "b"))
    return found.fast_hz[n_valid] if n_valid < len(found.fast_hz) else None


def _groups(found: Sequence[_Peak], slack_hz: float) -> list[list[_Peak]]:
    """Peaks at the same frequencies on different channels, strongest first.

    Slow bands `slack_hz` apart can hold one rhythm, as the slow filter reaches beyond each.
    """
    groups: list[list[_Peak]] = []
    for peak in sorted(found, key=lambda peak: -peak.mi):
        for group in groups:
            if _overlap(group[0].slow, peak.slow, slack_hz) and _overlap(group[0].fast, peak.fast):
                group.append(peak)
                break
        else:
            groups.append([peak])
    return groups


def _overlap(first: Band, second: Band, slack_hz: float = 0) -> bool:
    return max(first.low_hz, second.low_hz) - min(first.high_hz, second.high_hz) <= slack_hz


def _try_as_targets(
    groups: list[list[_Peak]], recording: Recording, scale: Settings, reject: bool, pool: Executor
) -> list[_FoundCoupling]:
    """Analyse each group's first peak as a target, just as the monitor would."""
    rule = {} if reject else {"reject": False}
    firsts = {str(number): group[0] for number, group in enumerate(groups)}
    targets = {name: {"slow": p.slow, "fast": p.fast, **rule} for name, p in firsts.items()}
    plan = _target_plan(scale, recording.info.fs_hz, targets)
    sweep = Sweep(recording, plan)
    rows = {name: sweep.channels.index(peak.channel) for name, peak in firsts.items()}
    verdicts = {name: Counter[str]() for name in targets}
    for hop in sweep.hops(Progress("Trying what was found"), pool):
        for name, row in rows.items():
            verdicts[name][hop.updates[row].targets[name].verdict] += 1
    evidence = sweep.gatherer.evidence()
    return [
        _FoundCoupling(
            plan.settings.targets[name],
            tuple(dict.fromkeys(peak.channel for peak in group)),
            evidence[name][rows[name]],
            counts["coupled"] / max(1, counts.total() - counts["invalid"]),
        )
        for (name, counts), group in zip(verdicts.items(), groups, strict=True)
    ]


def _peaks(found: EvidenceMap, plan: Plan) -> Iterator[_Peak]:
    """One for each fast rhythm. A rejected peak's flank is no peak, whatever its own verdict."""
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


def _extent(mi: Floats, peak: int, edge: float) -> range:
    """The cells on both sides of the peak that stay above this share of its MI."""
    outside = np.flatnonzero(mi < edge * mi[peak])
    before, after = outside[outside < peak], outside[outside > peak]
    return range(before.max(initial=-1) + 1, after.min(initial=len(mi)))


def _named(findings: Sequence[_FoundCoupling]) -> dict[str, _FoundCoupling]:
    """The findings by names such as `theta_high_gamma`."""
    names: dict[str, _FoundCoupling] = {}
    for number, finding in enumerate(findings, 1):
        slow_hz, fast_hz = finding.target.slow.centre_hz, finding.target.fast.centre_hz
        slow = next(name for top, name in _SLOW_NAMES.items() if slow_hz < top)
        fast = next((name for top, name in _FAST_NAMES.items() if fast_hz < top), "hfo")
        name = f"{slow}_{fast}"
        names[f"{name}_{number}" if name in names else name] = finding
    return names


def _proposed_toml(outcome: _Outcome, name: str) -> str:
    """The settings that were given, with the channels, grid and targets that were found."""
    settings, findings, fs_hz = outcome.scale, outcome.findings, outcome.plan.fs_hz
    by_name = _named(findings)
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


def _description(outcomes: Sequence[_Outcome]) -> str:
    """What was searched, and what came of it. Settings are written for the first outcome."""
    best, *others = outcomes
    lines = [f"Searched {', and '.join(_spans(each) for each in outcomes)}."]
    if best.unusable:
        lines.append(f"Too few valid windows to search: {_names(best.unusable)}.")
    for empty in (each.empty_from_hz for each in outcomes if each.empty_from_hz):
        lines.append(
            f"No signal above about {median(empty.values()):.0f} Hz, so nothing is proposed there: "
            f"{_names(empty)}. What is left is rounding noise, as after a low-pass filter."
        )
    for name, finding in _named(best.findings).items():
        lines += [f"Found {name} = {finding.target}", f"  {_evidence(finding)}"]
    for other in (each for each in others if each.findings):
        slow, fast = (f"{hz[0]:g},{hz[-1]:g}" for hz in (other.plan.slow_hz, other.plan.fast_hz))
        lines.append(
            f"There is also {other.findings[0].target}, which needs another window. For that, "
            f"calibrate with --slow {slow} --fast {fast}."
        )
    if best.findings:
        return "\n".join(lines)
    if spurious := dict.fromkeys(name for each in outcomes for name in each.spurious):
        lines.append(
            f"Rejected as harmonics of a sharp waveform: {_names(spurious)}. "
            "If sharp beta waves are what you are after, use --preset parkinson."
        )
    lines.append(
        f"No coupling found: nothing stands out from chance at {_FALSE_FINDING_RATE:.0%}, so no "
        "settings were written. A longer baseline or another reference may show weaker coupling."
    )
    return "\n".join(lines)


def _spans(outcome: _Outcome) -> str:
    axes = outcome.plan.slow_hz, outcome.plan.fast_hz
    return " x ".join(f"{axis[0]:g}-{axis[-1]:g} Hz" for axis in axes)


def _evidence(finding: _FoundCoupling) -> str:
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


def _names(channels: Iterable[str]) -> str:
    return listing(map(repr, channels))


def _grid(
    targets: Sequence[TargetSettings], settings: Settings, fs_hz: float
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Slow and fast frequencies around the targets, as far as the window and the rate allow."""
    step_hz = _slow_step_hz(settings)
    lowest_hz = min(target.slow.low_hz for target in targets)
    highest_hz = max(target.slow.high_hz for target in targets)
    floor_hz = max(2 / float(settings.window), 1.5 * step_hz) - 1e-9
    below_hz = (lowest_hz - n * step_hz for n in (2, 1))
    start_hz = next((hz for hz in below_hz if hz >= floor_hz), lowest_hz)
    slow_hz = _steps((start_hz, highest_hz + 2 * step_hz), step_hz, _MOST_SLOW)
    low_hz = min(target.fast.low_hz for target in targets)
    high_hz = max(target.fast.high_hz for target in targets)
    margin_hz = min(_FAST_MARGIN_HZ, low_hz / 3)
    high_hz = min(high_hz + margin_hz, highest_fast_hz(settings, fs_hz, slow_hz[-1]))
    low_hz = math.floor(min(max(low_hz - margin_hz, 2 * slow_hz[0]), high_hz))
    return slow_hz, _steps((low_hz, high_hz), 0.5 if high_hz <= 30 else 1, _MOST_FAST)
