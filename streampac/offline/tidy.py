"""Results as tidy tables. A missing value is None, and in CSV an empty cell."""

import csv
import io
from collections.abc import Iterable, Iterator
from typing import TypeAlias, get_args

from msgspec import UNSET

from streampac.messages import Evidence, Feedback, Trigger
from streampac.offline.analysis import Step
from streampac.offline.summary import Summary
from streampac.settings import Measure

Row: TypeAlias = tuple[object, ...]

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
    "summary": ("file", "channel", "target", "condition", *_EVIDENCE),
    "triggers": ("file", "channel", *_LANDING),
}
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
    return ((file, *key, *_fields(evidence, _EVIDENCE)) for key, evidence in summary.items())


def trigger_rows(file: str, triggers: Iterable[tuple[str, Trigger]]) -> Iterator[Row]:
    return ((file, channel, *_fields(trigger, _LANDING)) for channel, trigger in triggers)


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
