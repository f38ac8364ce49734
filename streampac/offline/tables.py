"""Results as tidy tables, and maps as arrays.

A missing value is None in a table, an empty cell in CSV, and NaN in an array.
"""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeAlias, get_args

import numpy as np
from msgspec import UNSET
from numpy.typing import NDArray

from streampac.messages import Evidence, Feedback, Trigger
from streampac.offline.driver import Step
from streampac.offline.summary import Summary
from streampac.settings import Measure

Row: TypeAlias = tuple[object, ...]
Arrays: TypeAlias = dict[str, NDArray[Any]]

_MEASURES = get_args(Measure)
_EVIDENCE = Evidence.__struct_fields__
_LANDING = ("t", "phase_deg", "sd_deg", "landed_deg")
COLUMNS = {
    "table": (
        *("file", "seq", "t", "channel", "quality", "target"),
        *("mi", "phase_deg", "p", "type", "verdict", *_MEASURES),
        *("feedback_state", "z", "reward", "true_z", "true_reward"),
        *("usable", "waveform", *(f"evidence_{name}" for name in _EVIDENCE), "inhibited"),
    ),
    "summary": ("file", "channel", "target", "condition", *_EVIDENCE, "q"),
    "triggers": ("file", "channel", *_LANDING),
}
_AXES = ("slow_hz", "fast_hz")
_EMPTY_CELL = {"mi": np.nan, "phase_deg": np.nan, "p": np.nan, "verdict": "invalid"}
"""What a map holds for each cell, and what that is where there is no result."""
_FORMULA_STARTS = ("=", "+", "-", "@")


def header(table: str) -> bytes:
    return as_csv([COLUMNS[table]])


def table_rows(file: str, step: Step) -> Iterator[Row]:
    """By channel and target. Feedback is on the rows of the target that it follows."""
    for update in step.updates:
        for name, target in update.targets.items():
            is_followed = name == step.meta.feedback_target
            shown, true = (update.feedback, update.true_feedback) if is_followed else (None, None)
            yield (
                *(file, update.seq, update.t, update.channel, update.quality),
                *(name, target.mi, target.phase_deg, target.p, target.type, target.verdict),
                *((target.measures or {}).get(measure) for measure in _MEASURES),
                *(shown.state if shown else None, *_outcome(shown), *_outcome(true)),
                float(update.usable),
                *_fields(target, ["waveform"]),
                *_fields(target.evidence, _EVIDENCE),
                ", ".join(shown.inhibited) if shown and shown.inhibited else None,
            )


def summary_rows(file: str, summary: Summary) -> Iterator[Row]:
    for key, evidence in summary.evidence.items():
        yield file, *key, *_fields(evidence, _EVIDENCE), summary.q[key]


def trigger_rows(file: str, triggers: Iterable[tuple[str, Trigger]]) -> Iterator[Row]:
    return ((file, channel, *_fields(trigger, _LANDING)) for channel, trigger in triggers)


def map_arrays(file: str, summary: Summary) -> Arrays:
    """Each channel's evidence map, with the axes."""
    maps, shape = summary.maps.values(), (len(summary.slow_hz), len(summary.fast_hz))
    arrays: Arrays = {
        "slow_hz": np.array(summary.slow_hz),
        "fast_hz": np.array(summary.fast_hz),
        "recording": np.array([file] * len(maps)),
        "channel": np.array(list(summary.maps)),
        "seconds": np.array([each.seconds if each else 0.0 for each in maps]),
    }
    for name, empty in _EMPTY_CELL.items():
        cells = [getattr(each, name) if each else np.full(shape, empty) for each in maps]
        arrays[name] = np.array(cells, dtype=type(empty))
    return arrays


def as_npz(files: Sequence[Arrays]) -> bytes:
    """Several files' maps, one after the other. A low rate leaves the top of the grid empty."""
    joined = {axis: np.unique(np.concatenate([each[axis] for each in files])) for axis in _AXES}

    def on_joined_grid(arrays: Arrays, name: str) -> NDArray[Any]:
        if name not in _EMPTY_CELL:
            return arrays[name]
        slow, fast = (np.searchsorted(joined[axis], arrays[axis]) for axis in _AXES)
        shape = len(arrays[name]), *(len(joined[axis]) for axis in _AXES)
        values = np.full(shape, _EMPTY_CELL[name], dtype=object)
        values[:, slow[:, None], fast] = arrays[name]
        return values.astype(type(_EMPTY_CELL[name]))

    for name in [name for name in files[0] if name not in joined]:
        joined[name] = np.concatenate([on_joined_grid(each, name) for each in files])
    packed = io.BytesIO()
    np.savez_compressed(packed, **joined)  # type: ignore[arg-type]
    return packed.getvalue()


def is_maps_file(opening: bytes) -> bool:
    """A recording may be an .npz too. A zip file names its first member from byte 30 on."""
    return opening.startswith(b"PK") and opening[30:].startswith(b"slow_hz.npy")


def as_csv(rows: Iterable[Row]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(
        [_harmless(cell) if isinstance(cell, str) else cell for cell in row] for row in rows
    )
    return text.getvalue().encode()


def _fields(message: object, names: Iterable[str]) -> list[object]:
    values = (getattr(message, name, None) for name in names)
    return [None if value is UNSET else value for value in values]


def _outcome(feedback: Feedback | None) -> tuple[float | None, int | None]:
    return (feedback.z, int(feedback.reward)) if feedback else (None, None)


def _harmless(name: str) -> str:
    """A leading apostrophe stops a spreadsheet from running a name as a formula."""
    is_risky = name.lstrip().startswith(_FORMULA_STARTS) or name.startswith(("\t", "\r"))
    return f"'{name}" if is_risky else name
