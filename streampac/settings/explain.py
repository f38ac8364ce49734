"""pydantic's list of errors as one short message."""

import difflib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from streampac.errors import StreampacError, listing
from streampac.settings.model import Settings
from streampac.settings.table import Table

_LONGEST_VALUE = 60
_FORMS = {
    "targets": 'write targets as NAME = "6-7x55-60" under [targets]',
    "bipolar": 'write each pair as NAME = ["A", "B"] under [bipolar]',
    "conditions": 'write each as NAME = { marker = "1", span = [0, 1.5] } under [conditions]',
    "inhibit": 'write each band as NAME = "20-30" under [feedback.inhibit]',
    "feedback": "give a target's name, or a [feedback] table",
    "trigger": "give a target's name, or a [trigger] table",
    "blank": "write a [blank] table, with markers and span",
    "phase_range": "write two angles in degrees, such as [150, -150]",
    "span": "write from and to in seconds, such as [0, 0.025]",
    "marker": 'write the marker\'s text in quotes, such as "1", or a list such as ["N2", "N3"]',
    "channels": "write labels separated by commas, none of them empty",
}
_PLAIN_WORDS = {
    "greater than or equal to": "at least",
    "less than or equal to": "at most",
    "a valid integer": "a whole number",
    "a valid boolean": "true or false",
    "a valid string": "text in quotes",
    "a valid tuple": "a list",
    "a valid ": "a ",
}


class _Setting(NamedTuple):
    """What a fault is about."""

    keys: tuple[str, ...]
    """The path to it, without list positions and the branches of unions."""
    table: type[Table]
    key: str
    """Its key in `table`. The path goes on from there only to an entry's name."""


def explain(error: ValidationError, place: Callable[[tuple[str, ...]], str]) -> StreampacError:
    """The first fault. `place` says where a setting, given as its path of keys, came from."""
    faults = error.errors()
    fault = next((each for each in faults if each["type"] == "extra_forbidden"), faults[0])
    setting = _setting(fault)
    keys = setting.keys
    if fault["type"] == "extra_forbidden":
        hint = _suggestion(setting, fault["input"])
        return StreampacError(f"Unknown setting {place(keys)}. {hint}")
    if fault["type"] == "missing" and isinstance(fault["input"], dict):
        needed = [key for key, field in setting.table.model_fields.items() if field.is_required()]
        return StreampacError(f"Missing setting {place(keys)}. Give {' and '.join(needed)}.")
    remedy = _remedy([each for each in faults if _setting(each) == setting])
    if keys[-1] != setting.key and keys[-1] in Settings.model_fields:
        remedy += f". If it is the setting {keys[-1]}, move it above [{keys[0]}]"
    shown = repr(fault["input"])
    shown = shown if len(shown) <= _LONGEST_VALUE else shown[:_LONGEST_VALUE] + "..."
    return StreampacError(f"Bad value {shown} for {place(keys)}: {remedy}.")


def flag(keys: tuple[str, ...]) -> str:
    """The flag that stands for a setting."""
    if keys[0] == "targets":
        return " ".join(["--target", *keys[1:2]])
    return "--" + (keys[0] if keys[-1] == "target" else keys[-1]).replace("_", "-")


def is_within(keys: tuple[str, ...], values: Mapping[str, Any]) -> bool:
    """Whether these values give the setting."""
    if keys[0] in Settings.tables() and len(keys) > 1:
        return keys[1] in values.get(keys[0], {})
    return keys[0] in values


def _setting(fault: ErrorDetails) -> _Setting:
    path = tuple(str(key) for key in fault["loc"] if key != "[key]")
    table: type[Table] = Settings
    start = 0
    while True:
        key = path[start]
        end = start + 1 + (key in table.named())
        inner = table.tables().get(key) or table.named().get(key)
        if inner is None or end >= len(path):
            return _Setting(path[:end], table, key)
        table, start = inner, end


def _remedy(faults: list[ErrorDetails]) -> str:
    """For the faults of one setting: a union has one for each of its branches."""
    fault, key = faults[0], _setting(faults[0]).key
    if fault["type"] == "value_error":
        return str(fault["ctx"]["error"])
    if fault["type"] == "too_long" and fault["loc"][-1] == key and isinstance(fault["input"], dict):
        return f"the limit is {fault['ctx']['max_length']} {key}"
    if fault["type"] == "string_too_short" and key not in ("channels", "marker"):
        return "a name cannot be empty"
    return _FORMS.get(key) or "it should be " + ", or ".join(dict.fromkeys(map(_wanted, faults)))


def _wanted(fault: ErrorDetails) -> str:
    if fault["type"] == "path_type":
        return "a path in quotes"
    wanted = fault["msg"].removeprefix("Input should be ")
    if fault["type"] != "literal_error":
        wanted = wanted.partition(", ")[0]
    for formal, plain in _PLAIN_WORDS.items():
        wanted = wanted.replace(formal, plain)
    return wanted


def _suggestion(setting: _Setting, value: Any) -> str:
    key, own, on_top = setting.key, list(setting.table.model_fields), setting.table is Settings
    if not on_top and key in Settings.model_fields:
        return "Move it above the first [table]."
    homes: dict[str, str] = {}
    for name, table in Settings.tables().items():
        if (plain := key.removeprefix(f"{name}_")) in table.model_fields:
            return f"Write it as {plain} under [{name}]."
        homes = dict.fromkeys(table.model_fields.keys() - {"target", *own}, name) | homes
    if isinstance(value, dict) and any(inner in Settings.model_fields for inner in value):
        return f"Remove the line [{key}], and put its settings above the first [table]."
    for nearest in difflib.get_close_matches(key, [*own, *homes] if on_top else own, n=1):
        return f"Did you mean {nearest!r}{'' if nearest in own else f' under [{homes[nearest]}]'}?"
    return "See docs/settings.md for all." if on_top else f"Choose from: {listing(own)}."
