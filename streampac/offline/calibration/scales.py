"""Where calibration looks, and with what window: fast rhythms and slow waves need their own."""

import math
from dataclasses import replace

from streampac.errors import StreampacError
from streampac.settings import Band, FeedbackSettings, Plan, Settings, make_plan
from streampac.settings.bands import parse_axis
from streampac.settings.plan import highest_fast_hz
from streampac.settings.presets import PRESETS
from streampac.settings.trigger import TriggerSettings

FEWEST_WINDOWS = 3

_RHYTHMS = Band(2.0, 30.0), Band(30.0, 200.0)
_SLOW_WAVES = Band(0.3, 2.1), Band(8.0, 20.0)
MOST_SLOW, MOST_FAST = 60, 200


def scales(given: Settings, length_s: float) -> list[Settings]:
    """The settings to search with, whose `slow` and `fast` hold only the ends of each span.

    They are the given ones or the preset's. Left to itself, it tries both usual scales.
    """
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
    is_long = length_s >= FEWEST_WINDOWS * PRESETS["sleep"].values["window"]
    return [rhythms, slow_waves] if is_free and is_long else [rhythms]


def search_plan(scale: Settings, fs_hz: float, alpha: float) -> Plan | None:
    """A map over the scale's spans. None if the rate can carry no part of it."""
    slow, fast = scale.slow or _RHYTHMS[0], scale.fast or _RHYTHMS[1]
    slow_hz = steps(slow, slow_step_hz(scale), MOST_SLOW)
    top_hz = min(fast[-1], highest_fast_hz(scale, fs_hz, slow_hz[0]))
    low_hz = max(fast[0], math.floor(2 * slow_hz[0]) + 1)
    if low_hz > top_hz:
        return None
    corner = {"slow": slow_hz[0], "fast": low_hz}
    plan = target_plan(scale.model_copy(update={"alpha": alpha}), fs_hz, {"corner": corner})
    # The fastest carriers fit below the Nyquist frequency only with the slowest rhythms.
    fast_hz = steps((low_hz, top_hz), 0.5 if top_hz <= 30 else 2, MOST_FAST)
    return replace(plan, slow_hz=slow_hz, fast_hz=fast_hz)


def target_plan(scale: Settings, fs_hz: float, targets: dict[str, object]) -> Plan:
    """These targets, and nothing that the given settings ask for besides."""
    changes = {
        "targets": Settings.model_validate({"targets": targets}).targets,
        "map": False,
        "feedback": FeedbackSettings(),
        "trigger": TriggerSettings(),
    }
    return make_plan(scale.model_copy(update=changes), fs_hz)


def slow_step_hz(scale: Settings) -> float:
    return max(scale.slow_bandwidth / 2, 0.2)


def steps(span: tuple[float, ...], step_hz: float, most: int) -> tuple[float, ...]:
    """From the span's first frequency towards its last, in longer steps if there are too many."""
    step_hz *= math.ceil((span[-1] - span[0]) / step_hz / most) or 1
    count = int((span[-1] - span[0]) / step_hz + 1e-9) + 1
    return tuple(round(span[0] + number * step_hz, 6) for number in range(count))


def check_length(length_s: float, scale: Settings) -> None:
    if scale.window == "all":
        raise StreampacError("Calibration compares windows, so give --window in seconds.")
    if length_s < FEWEST_WINDOWS * scale.window:
        raise StreampacError(
            f"A baseline of {length_s:g} s is too short: calibration needs {FEWEST_WINDOWS} "
            f"windows of {scale.window:g} s. Use a longer one, or a shorter --window."
        )


def _spanning(given: Settings, slow: tuple[float, ...], fast: tuple[float, ...]) -> Settings:
    slow, fast = given.slow or slow, given.fast or fast
    return given.model_copy(update={"slow": (slow[0], slow[-1]), "fast": (fast[0], fast[-1])})
