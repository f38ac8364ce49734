"""Settings from a file, from flags and from Python, however they are spelt."""

import logging
import re
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import ValidationError

from streampac.errors import StreampacError
from streampac.settings.explain import explain, flag, is_within
from streampac.settings.login import refuse_login
from streampac.settings.model import Settings
from streampac.settings.table import Table
from streampac.text import open_text

log = logging.getLogger(__name__)

VERSION = 1
"""Of the settings file's format."""

_MOST_CHARACTERS = 2**20
_CONTROL = re.compile(r"[\x00-\x1f]")


def make_settings(**values: Any) -> Settings:
    """Settings from keywords, which are named and written as in a settings file."""
    return _validated(respelled(values), ".".join)


def load_settings(path: Path | None, overrides: Mapping[str, Any]) -> Settings:
    """The file's settings, with the flags winning, key by key within tables too."""
    stored = _read(path) if path else {}
    flags = respelled(overrides)
    merged = stored | flags
    for key in Settings.tables():
        if isinstance(stored.get(key), dict):
            merged[key] = stored[key] | flags.get(key, {})

    def place(keys: tuple[str, ...]) -> str:
        return flag(keys) if is_within(keys, flags) else f"{'.'.join(keys)} in {path}"

    return _validated(merged, place)


def _validated(values: dict[str, Any], place: Callable[[tuple[str, ...]], str]) -> Settings:
    refuse_login(str(values.get("mqtt")))
    try:
        return Settings.model_validate(values)
    except ValidationError as error:
        raise explain(error, place) from None


def _read(path: Path) -> dict[str, Any]:
    try:
        with open_text(path) as file:
            text = file.read(_MOST_CHARACTERS + 1)
        if len(text) > _MOST_CHARACTERS:
            raise StreampacError("It is too large for a settings file. Check --config.")
        if not text.strip():
            log.warning("The settings file %s is empty, so it changes nothing.", path)
        values = respelled(_parse(text))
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


def respelled(values: Mapping[str, Any]) -> dict[str, Any]:
    """Keys in any case and with dashes, and the flags' forms of targets and tables.

    The names that users give to entries, such as targets, are left as they are.
    """
    values = _plain(values, Settings)
    if "target" in values:
        _move(values.pop("target"), values, "targets")
    if "targets" in values:
        values["targets"] = _entries(_targets(values["targets"]), Settings.named()["targets"])
    if "baseline" in values and isinstance(values.setdefault("feedback", {}), dict):
        _move(values.pop("baseline"), values["feedback"], "baseline")
    return values


def _plain(values: Mapping[str, Any], table: type[Table]) -> dict[str, Any]:
    plain: dict[str, Any] = {}
    for written, value in values.items():
        key = re.sub(r"[-\s]+", "_", str(written).strip().lstrip("-")).lower()
        if inner := table.tables().get(key):
            if isinstance(value, str) and "target" in inner.model_fields:
                _move({"target": value}, plain, key)
            elif value not in (None, {}):
                _move(_entry(value, inner), plain, key)
        else:
            _move(_entries(value, table.named().get(key)), plain, key)
    return plain


def _entries(value: Any, table: type[Table] | None) -> Any:
    if table and isinstance(value, Mapping):
        return {name: _entry(entry, table) for name, entry in value.items()}
    return value


def _entry(value: Any, table: type[Table]) -> Any:
    return _plain(value, table) if isinstance(value, Mapping) else value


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
