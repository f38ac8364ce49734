"""Read settings from a file, flags or keywords, however they are spelt, and explain any mistake."""

import difflib
import logging
import re
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from streampac.errors import StreampacError, listing
from streampac.settings.fields import Table
from streampac.settings.model import LONGEST_CODE, MOST_PHASES, Settings
from streampac.text import open_text

log = logging.getLogger(__name__)

VERSION = 1
"""The version of the settings file's format."""

_MOST_CHARACTERS = 2**20
_CONTROL = re.compile(r"[\x00-\x1f]")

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
_CODE_FORM = f"write a byte from 0 to 255, or a list of 1 to {LONGEST_CODE} such"
_ALTERNATIVES = {
    "phase": f'write degrees from -360 to 360, a list of 1 to {MOST_PHASES} such, "preferred" or '
    '"random"',
    "delay": 'write 0 to 4 seconds, or "auto"',
    "lead": 'write 0 to 1 second, or "auto"',
    "code": _CODE_FORM,
    "end_code": _CODE_FORM,
}
"""Settings that take several types have one remedy, whatever is wrong with the value."""
_PLAIN_WORDS = {
    "greater than or equal to": "at least",
    "less than or equal to": "at most",
    "a valid integer": "a whole number",
    "a valid boolean": "true or false",
    "a valid string": "text in quotes",
    "a valid tuple": "a list",
    "a valid ": "a ",
}

USER_VARIABLE = "STREAMPAC_MQTT_USER"
PASSWORD_VARIABLE = "STREAMPAC_MQTT_PASSWORD"


def make_settings(**values: Any) -> Settings:
    """Settings from keywords, which are named and written as in a settings file."""
    return _validated(_respelled(values), ".".join)


def load_settings(path: Path | None, overrides: Mapping[str, Any]) -> Settings:
    """The file's settings, with the flags winning, key by key within tables too."""
    stored = _read(path) if path else {}
    flags = _respelled(overrides)
    merged = stored | flags
    for key in Settings.tables():
        if isinstance(stored.get(key), dict):
            merged[key] = stored[key] | flags.get(key, {})

    def place(keys: tuple[str, ...]) -> str:
        is_in_table = keys[0] in Settings.tables() and len(keys) > 1
        if not (keys[1] in flags.get(keys[0], {}) if is_in_table else keys[0] in flags):
            return f"{'.'.join(keys)} in {path}"
        if keys[0] == "targets":
            return " ".join(["--target", *keys[1:2]])
        return "--" + (keys[0] if keys[-1] == "target" else keys[-1]).replace("_", "-")

    return _validated(merged, place)


def refuse_login(url: str) -> None:
    """Keep the broker's login out of the settings. The message does not repeat the URL."""
    if "@" in url or "?" in url:
        raise StreampacError(
            "Credentials do not belong in the broker's URL, which is published and recorded. "
            f"Give mqtt://HOST:PORT alone, and set {USER_VARIABLE} and {PASSWORD_VARIABLE}."
        )


def _validated(values: dict[str, Any], place: Callable[[tuple[str, ...]], str]) -> Settings:
    refuse_login(str(values.get("mqtt")))
    try:
        return Settings.model_validate(values)
    except ValidationError as error:
        raise _explain(error, place) from None


def _read(path: Path) -> dict[str, Any]:
    try:
        with open_text(path) as file:
            text = file.read(_MOST_CHARACTERS + 1)
        if len(text) > _MOST_CHARACTERS:
            raise StreampacError("It is too large for a settings file. Check --config.")
        if not text.strip():
            log.warning("The settings file %s is empty, so it changes nothing.", path)
        values = _respelled(_parse(text))
        _check_version(values.pop("version", VERSION))
        _anchor_paths(values, Settings, path.parent)
    except OSError as error:
        raise StreampacError(f"Cannot read the settings file {path}: {error.strerror}.") from error
    except StreampacError as error:
        raise StreampacError(f"{path}: {error}") from None
    return values


def _parse(text: str) -> dict[str, Any]:
    text = text.rstrip("\0\x1a\n") + "\n"
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise StreampacError("It is not valid TOML: its brackets nest too deeply.") from None
    except ValueError as error:
        number = re.search(r"at line (\d+)", str(error))
        lines = text.split("\n")
        line = lines[int(number[1]) - 1] if number else text.rstrip().rpartition("\n")[2]
        raise StreampacError(
            f"It is not valid TOML: {error}, in {line.strip()[:80]!r}. {_syntax_hint(line, error)}"
        ) from None


def _syntax_hint(line: str, error: ValueError) -> str:
    if re.search("overwrite|twice", str(error)):
        return "Give each key and each table once."
    if "\\" in line:
        return r"Put a Windows path in single quotes: 'C:\data\run'."
    if re.search("[\u2018\u2019\u201c\u201d\u201e\u00a0]", line):
        return "Retype its curly quotes and special spaces as plain ones."
    if re.search(r"=\s*-?\d+,\d+\s*(#|$)", line):
        return 'Write decimals with a point, and a list as [56, 63] or "56,63".'
    return 'Write key = value, with text in quotes, as in slow = "4:12:1", hop = 0.5 or map = true.'


def _check_version(version: object) -> None:
    if not str(version).isdecimal() or int(str(version)) < 1:
        raise StreampacError(f"The version is {version!r}. Write version = {VERSION}, or omit it.")
    if int(str(version)) > VERSION:
        raise StreampacError(
            f"These settings are of version {version}, and this streampac reads up to version "
            f"{VERSION}. Upgrade streampac."
        )


def _anchor_paths(values: dict[str, Any], model: type[Table], folder: Path) -> None:
    """Paths in a file are relative to that file."""
    for key, field in model.model_fields.items():
        value = values.get(key)
        if key in model.tables() and isinstance(value, dict):
            _anchor_paths(value, model.tables()[key], folder)
        elif Path in get_args(field.annotation) and isinstance(value, str):
            if not value or _CONTROL.search(value):
                raise StreampacError(
                    f"{key} = {value!r} is not a path. "
                    r"Put a Windows path in single quotes: 'C:\data\run'."
                )
            values[key] = folder / (Path(value).expanduser() if value[:2] == "~/" else value)


def _respelled(values: Mapping[str, Any]) -> dict[str, Any]:
    """Accept keys in any case and with dashes, and the flags' forms of targets and tables.

    The names that users give to entries, such as targets, are left as they are.
    """
    values = dict(_plain(values, Settings))
    if "target" in values:
        _move(values.pop("target"), values, "targets")
    if "targets" in values:
        values["targets"] = _entries(_targets(values["targets"]), Settings.named()["targets"])
    if "baseline" in values and isinstance(values.setdefault("feedback", {}), dict):
        _move(values.pop("baseline"), values["feedback"], "baseline")
    return values


def _plain(values: Any, table: type[Table]) -> Any:
    """Put a table's keys in lower case, with underscores. Anything else is left to validation."""
    if not isinstance(values, Mapping):
        return values
    plain: dict[str, Any] = {}
    for written, value in values.items():
        key = re.sub(r"[-\s]+", "_", str(written).strip().lstrip("-")).lower()
        if inner := table.tables().get(key):
            if isinstance(value, str) and "target" in inner.model_fields:
                _move({"target": value}, plain, key)
            elif value not in (None, {}):
                _move(_plain(value, inner), plain, key)
        else:
            _move(_entries(value, table.named().get(key)), plain, key)
    return plain


def _entries(value: Any, table: type[Table] | None) -> Any:
    if table and isinstance(value, Mapping):
        return {name: _plain(entry, table) for name, entry in value.items()}
    return value


def _move(value: Any, table: dict[str, Any], key: str) -> None:
    if key in table:
        raise StreampacError(f"The setting {key!r} is given twice, in two spellings. Keep one.")
    table[key] = value


def _targets(value: Any) -> Any:
    texts = [value] if isinstance(value, str) else value
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        return value
    targets: dict[str, str] = {}
    for text in texts:
        name, _, bands = text.rpartition("=")
        name = name.strip() or bands
        if name in targets:
            raise StreampacError(f"Two targets are called {name!r}. Give each its own name.")
        targets[name] = bands
    return targets


class _Setting(NamedTuple):
    """What a fault is about."""

    keys: tuple[str, ...]
    """The path to it, without list positions and the branches of unions."""
    table: type[Table]
    key: str
    """Its key in `table`. The path goes on from there only to an entry's name."""


def _explain(error: ValidationError, place: Callable[[tuple[str, ...]], str]) -> StreampacError:
    """Word the first fault. `place` says where a setting, given as its path of keys, came from."""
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
    """Say how to mend one setting. A union has a fault for each of its branches."""
    fault, key = faults[0], _setting(faults[0]).key
    if key in _ALTERNATIVES:
        return _ALTERNATIVES[key]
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
