"""The counters, flags and slow sensors that devices send among their electrodes.

Where labels and declared types say nothing, the values tell them apart.
"""

import logging
from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np

from streampac.arrays import Floats
from streampac.errors import listing
from streampac.sources.channels import names_electrode, role, unique_labels, words
from streampac.stream import StreamInfo
from streampac.timebase.counters import sample_steps

log = logging.getLogger(__name__)

FEWEST_SAMPLES = 64
MOST_CHANNELS = 80
"""Devices that send counters and sensors unlabelled have few channels."""

_INTERPOLATED = ("interpolate", "interpolated", "eeg interpolated")
_Pattern: TypeAlias = Literal["varying", "constant", "stepwise", "climbing"]
_CHANGES_IN_A_ROW = 4
"""An electrode's value changes this many times in a row, even if it is clipped at both ends."""
_LEAST_BUSY = 0.02
"""The share of samples at which a packet number or a coarse signal moves."""
_UNICORN = ["EEG"] * 8 + ["motion"] * 6 + ["battery", "counter", "validation", "misc", "misc"]


def counter_rows(labels: Sequence[str], types: Sequence[str]) -> list[int]:
    """The rows that hold a sample counter."""
    roles = map(role, labels, types or [""] * len(labels))
    return [row for row, found in enumerate(roles) if found == "index"]


class Interpolation:
    """Emotiv makes up the samples that it loses, and flags them. They are missing values."""

    def __init__(self, info: StreamInfo) -> None:
        flags = (row for row, label in enumerate(info.labels) if words(label) in _INTERPOLATED)
        self._flag = next(flags, None)
        self._is_signal = np.array([[label not in info.auxiliary] for label in info.labels])

    def removed(self, samples: Floats) -> Floats:
        if self._flag is None:
            return samples
        return np.where(self._is_signal & (samples[self._flag] > 0), np.nan, samples)


def infer_types(
    name: str, labels: Sequence[str], types: Sequence[str], samples: Floats
) -> list[str]:
    """The declared types, completed from samples of shape (channels, n). Warns of each it adds.

    A broken electrode can be as still as a sensor. So a still channel is kept if a varying one
    follows it, or if nothing shows that the source holds more than electrodes.
    """
    rows = [row for row, label in enumerate(labels) if role(label, types[row]) == "signal"]
    unknown = [row for row in rows if not (types[row] or names_electrode(labels[row]))]
    if not unknown or samples.shape[1] < FEWEST_SAMPLES:
        return list(types)
    if _is_unicorn(samples):
        found = dict(enumerate(_UNICORN))
    else:
        found = {rows[place]: kind for place, kind in _other_rows(samples[rows]).items()}
    found = {row: found[row] for row in unknown if found.get(row, "EEG") != "EEG"}
    if found:
        names = unique_labels(labels)
        log.warning(
            "%s: these channels behave like counters, flags or sensors, and are left "
            "out: %s. If one is an electrode, name it in --channels.",
            *(name, listing(names[row] for row in found)),
        )
    return [found.get(row, kind) for row, kind in enumerate(types)]


def _is_unicorn(samples: Floats) -> bool:
    """Its motion sensors are as fast as its electrodes, so only their places give them away."""
    if len(samples) not in (17, 18, 19):
        return False
    battery, counter, validation = map(_pattern, samples[14:17])
    return counter == "climbing" and "varying" not in (battery, validation)


def _other_rows(samples: Floats) -> dict[int, str]:
    """The type of each row that is no electrode. Devices put those before or after the others."""
    patterns = [_pattern(values) for values in samples]
    varying = [row for row, pattern in enumerate(patterns) if pattern == "varying"]
    if not varying:
        return {}
    found = {row: "counter" for row, pattern in enumerate(patterns) if pattern == "climbing"}
    peaks = np.abs(np.nan_to_num(samples)).max(axis=1)
    rest = list(range(varying[-1] + 1, len(patterns)))
    while rest and patterns[rest[0]] != "climbing" and peaks[rest[0]] >= peaks[varying].max():
        if patterns[rest[0]] == "stepwise" and _is_whole_and_small(samples[rest[0]]):
            break
        rest.pop(0)  # An electrode at its rail.
    if any(patterns[row] != "constant" for row in rest) or (found and len(rest) > 2):
        found = dict.fromkeys(rest, "misc") | found
    for row in range(varying[0]):
        if patterns[row] == "stepwise" and _is_whole_and_small(samples[row]):
            found[row] = "misc"
    return found


def _pattern(values: Floats) -> _Pattern:
    values = values[np.isfinite(values)]
    steps = np.diff(values)
    if not steps.any():
        return "constant"
    is_even = steps.min() > 0 and np.mean(np.abs(steps / np.median(steps) - 1) < 0.01) > 0.9
    is_clock = values[0] > 1e8 and np.mean(steps >= 0) > 0.98
    numbers_packets = steps.min() == 0 and np.count_nonzero(steps == 1) > _LEAST_BUSY * len(steps)
    if is_even or is_clock or numbers_packets or sample_steps(values) is not None:
        return "climbing"
    if np.isin(values, (0, 1)).all():
        return "stepwise"
    runs = np.convolve(steps != 0, np.ones(_CHANGES_IN_A_ROW), "valid")
    varies = runs.max() == _CHANGES_IN_A_ROW or _swings_between_rails(values) or _is_coarse(values)
    return "varying" if varies else "stepwise"


def _swings_between_rails(values: Floats) -> bool:
    """A digital line does too, but not evenly about 0, nor through values between them."""
    low, high = values.min(), values.max()
    shares = np.mean(values == low), np.mean(values == high)
    is_analog = min(shares) > 0.2 and not np.array_equal(values, np.rint(values))
    is_clipped = is_analog and len(np.unique(values)) > 2
    return bool(sum(shares) > 0.5 and (is_clipped or abs(low + high) < 0.01 * high))


def _is_coarse(values: Floats) -> bool:
    """A smooth signal of a few levels often moves, and nearly always to the next level."""
    levels, places = np.unique(values, return_inverse=True)
    moves = np.diff(places)[np.diff(places) != 0]
    is_busy = min(np.sum(moves == 1), np.sum(moves == -1)) > _LEAST_BUSY * len(values) / 2
    return bool(len(levels) > 2 and is_busy and np.mean(np.abs(moves) == 1) > 0.9)


def _is_whole_and_small(values: Floats) -> bool:
    """As codes, flags and percentages are."""
    return bool(np.isin(values[np.isfinite(values)], np.arange(256)).all())
