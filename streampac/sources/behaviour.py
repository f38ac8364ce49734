"""Telling counters, flags and slow sensors from electrodes, where the labels say nothing."""

import logging
from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np

from streampac.arrays import Floats
from streampac.errors import listing
from streampac.sources.channels import names_electrode, role, unique_labels
from streampac.sources.counters import sample_steps

log = logging.getLogger(__name__)

FEWEST_SAMPLES = 64
MOST_CHANNELS = 80
"""Devices that send their housekeeping unlabelled have few channels."""

_Manner: TypeAlias = Literal["live", "constant", "stepwise", "climbing"]
_LIVE_RUN = 4
"""An electrode changes this many times in a row, if only on its way from rail to rail."""
_LEAST_BUSY = 0.02
"""The share of samples at which a packet number or a coarse signal moves."""
_UNICORN = ["EEG"] * 8 + ["motion"] * 6 + ["battery", "counter", "validation", "misc", "misc"]


def says_nothing(label: str, kind: str) -> bool:
    return not kind and role(label) == "signal" and not names_electrode(label)


def infer_types(
    name: str, labels: Sequence[str], types: Sequence[str], samples: Floats
) -> list[str]:
    """The declared types, completed from samples of shape (channels, n). Warns of each it adds.

    A broken electrode can be as still as a sensor. So a still channel is kept if a live one
    follows it, or if nothing shows that the source holds more than electrodes.
    """
    unknown = [
        row for row, both in enumerate(zip(labels, types, strict=True)) if says_nothing(*both)
    ]
    if not unknown or samples.shape[1] < FEWEST_SAMPLES:
        return list(types)
    if _is_unicorn(samples):
        found = dict(enumerate(_UNICORN))
    else:
        rows = [row for row, label in enumerate(labels) if role(label, types[row]) == "signal"]
        found = {rows[place]: kind for place, kind in _housekeeping(samples[rows]).items()}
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
    battery, counter, validation = map(_manner, samples[14:17])
    return counter == "climbing" and "live" not in (battery, validation)


def _housekeeping(samples: Floats) -> dict[int, str]:
    manners = [_manner(values) for values in samples]
    live = [row for row, manner in enumerate(manners) if manner == "live"]
    if not live:
        return {}
    found = {row: "counter" for row, manner in enumerate(manners) if manner == "climbing"}
    peaks = np.abs(np.nan_to_num(samples)).max(axis=1)
    rest = list(range(live[-1] + 1, len(manners)))
    while rest and manners[rest[0]] != "climbing" and peaks[rest[0]] >= peaks[live].max():
        if manners[rest[0]] == "stepwise" and _is_whole_and_small(samples[rest[0]]):
            break
        rest.pop(0)  # An electrode at its rail.
    if any(manners[row] != "constant" for row in rest) or (found and len(rest) > 2):
        found = dict.fromkeys(rest, "misc") | found
    for row in range(live[0]):
        if manners[row] == "stepwise" and _is_whole_and_small(samples[row]):
            found[row] = "misc"
    return found


def _manner(values: Floats) -> _Manner:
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
    runs = np.convolve(steps != 0, np.ones(_LIVE_RUN), "valid")
    is_live = runs.max() == _LIVE_RUN or _swings_between_rails(values) or _is_coarse(values)
    return "live" if is_live else "stepwise"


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
