"""Settings fitted to a sampling rate: defaults shrink, and what would alias is refused."""

import math
from dataclasses import dataclass

from streampac import limits
from streampac.errors import StreampacError, unknown
from streampac.settings.fields import Band, parse_axis
from streampac.settings.model import DEFAULT_PRESET, PRESETS, Settings, TargetSettings

_FAST_HALF_WIDTH_HZ = 0.5


@dataclass(frozen=True)
class Plan:
    """What will be computed for each window. The grid is empty while the map is off."""

    settings: Settings
    fs_hz: float
    window_samples: int
    slow_hz: tuple[float, ...]
    fast_hz: tuple[float, ...]
    targets: dict[str, TargetSettings]
    """Each with the measures asked for on all targets added to its own."""
    is_live: bool = True
    """Whether a window stands for the present, so that a fault at its end makes it stale."""

    @property
    def window_s(self) -> float:
        return self.window_samples / self.fs_hz

    @property
    def has_newer_fields(self) -> bool:
        """Whether to send `usable`, `waveform` and evidence, which the first release lacked."""
        return self.settings.rules > 1

    def window_end(self, n_hops: int) -> int:
        """Where a window ends, in samples. Rounding anew keeps fractional hops from drifting."""
        return self.window_samples + round(n_hops * max(1.0, self.settings.hop * self.fs_hz))


def make_plan(settings: Settings, fs_hz: float, total_samples: int | None = None) -> Plan:
    """Fit the settings to a rate. A window of `all` needs `total_samples`, the file's length."""
    if settings.rules == 1:  # Strict windows and no muscle check, besides `has_newer_fields`.
        feedback = settings.feedback.model_copy(update={"muscle": False})
        settings = settings.model_copy(update={"min_usable": 1.0, "feedback": feedback})
    if settings.window != "all":
        window_s = settings.window
    elif total_samples is not None:
        window_s = total_samples / fs_hz
    else:
        raise StreampacError("--window all needs a file. For a stream, give the window in seconds.")
    limits.check_size(1, fs_hz, window_s)
    slow_hz, fast_hz = _grid(settings, fs_hz) if settings.map else ((), ())
    targets = _targets(settings, fs_hz)
    slowest_hz = min([*slow_hz, *(target.slow.low_hz for target in targets.values())])
    if slowest_hz * window_s < 2:
        raise StreampacError(
            f"A {window_s:g} s window holds less than two cycles of {slowest_hz:g} Hz. "
            f"Use --window {2 / slowest_hz:g} or more, or a higher slow frequency."
        )
    for wanted in (settings.feedback.target, settings.trigger.target):
        if wanted and wanted not in targets:
            raise unknown("target", wanted, targets)
    if settings.feedback.target:
        _check_feedback(settings, fs_hz)
    # At a fractional rate, rounding could take a window past a limit.
    fewest, most = math.ceil(limits.MIN_WINDOW_S * fs_hz), math.floor(limits.MAX_WINDOW_S * fs_hz)
    window_samples = min(max(round(window_s * fs_hz), fewest), most)
    return Plan(
        settings, fs_hz, window_samples, slow_hz, fast_hz, targets, settings.window != "all"
    )


def highest_fast_hz(settings: Settings, fs_hz: float, slow_hz: float) -> float:
    """The highest carrier whose upper sideband stays below the Nyquist frequency."""
    return math.floor(fs_hz / 2 - slow_hz - settings.slow_bandwidth / 2 - _FAST_HALF_WIDTH_HZ)


def _grid(settings: Settings, fs_hz: float) -> tuple[tuple[float, ...], tuple[float, ...]]:
    preset = PRESETS[settings.preset or DEFAULT_PRESET]
    slow_hz, usual_hz = settings.slow or parse_axis(preset.slow), parse_axis(preset.fast)
    top_hz = highest_fast_hz(settings, fs_hz, slow_hz[-1])
    fast_hz = settings.fast or tuple(hz for hz in usual_hz if hz <= top_hz) or usual_hz[:1]
    _check_carried("The grid (--fast)", fast_hz[-1], top_hz, fs_hz)
    if slow_hz[0] >= fast_hz[-1]:
        raise StreampacError("No --slow frequency lies below a --fast one. Swap or change them.")
    if len(slow_hz) * len(fast_hz) > limits.MAX_GRID_PAIRS:
        raise StreampacError(
            f"A grid of {len(slow_hz)} x {len(fast_hz)} pairs is more than the limit of "
            f"{limits.MAX_GRID_PAIRS}. Use larger steps in --slow or --fast."
        )
    return slow_hz, fast_hz


def _targets(settings: Settings, fs_hz: float) -> dict[str, TargetSettings]:
    targets = {}
    for name, target in (settings.targets or _default_targets(settings, fs_hz)).items():
        top_hz = highest_fast_hz(settings, fs_hz, target.slow.high_hz)
        _check_carried(f"Target {name!r} (--target)", target.fast.high_hz, top_hz, fs_hz)
        measures = tuple(dict.fromkeys(settings.measures + target.measures))
        targets[name] = target.model_copy(update={"measures": measures})
    return targets


def _default_targets(settings: Settings, fs_hz: float) -> dict[str, TargetSettings]:
    preset = PRESETS[settings.preset or DEFAULT_PRESET]
    target = TargetSettings.model_validate(preset.target)
    low_hz, high_hz = target.fast
    top_hz = highest_fast_hz(settings, fs_hz, target.slow.high_hz)
    fast = Band(low_hz, max(low_hz, min(high_hz, top_hz)))
    return {preset.target_name: target.model_copy(update={"fast": fast})}


def _check_feedback(settings: Settings, fs_hz: float) -> None:
    feedback = settings.feedback
    if settings.rules == 1 and (feedback.inhibit or feedback.score == "evidence"):
        raise StreampacError(
            'Inhibit bands and score = "evidence" are newer than rules = 1. Set rules = 2.'
        )
    if feedback.score == "evidence" and (
        settings.horizon == "all" or settings.horizon > limits.MAX_WINDOW_S
    ):
        raise StreampacError(
            f"Feedback cannot follow evidence over a horizon of {settings.horizon!r}: it would "
            f"hardly move. Use a --horizon such as 60, and at most {limits.MAX_WINDOW_S:g}."
        )
    for name, inhibit in feedback.inhibit.items():
        if inhibit.band.high_hz > fs_hz / 2:
            raise StreampacError(
                f"The inhibit band {name!r} reaches {inhibit.band.high_hz:g} Hz, above the Nyquist "
                f"frequency. Keep it at or below {fs_hz / 2:g} Hz, or record at a higher rate."
            )


def _check_carried(what: str, fast_hz: float, top_hz: float, fs_hz: float) -> None:
    if fast_hz > top_hz:
        remedy = f"Keep it at or below {top_hz:g} Hz, or record" if top_hz > 0 else "Record"
        raise StreampacError(
            f"{what} reaches {fast_hz:g} Hz. With its upper sideband that is above the Nyquist "
            f"frequency, {fs_hz / 2:g} Hz at a rate of {fs_hz:g} Hz. {remedy} at a higher rate. "
            "If that is not the true rate, give --fs."
        )
