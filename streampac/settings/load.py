"""Settings from a file, from flags and from Python."""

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
from streampac.settings.spelling import respelled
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
