"""Settings as the text of a settings file."""

import re
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.container import Container
from tomlkit.items import Item

from streampac.settings.fields import Table, parse_axis
from streampac.settings.load import VERSION
from streampac.settings.model import PRESETS, Settings, TargetSettings

_HEADING = "Settings for streampac: use them with --config. Times are in s, frequencies in Hz."
_COMMENT_WIDTH = 98
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f]")


def settings_toml(settings: Settings, comments: Mapping[str, str] | None = None) -> str:
    """The settings that were chosen, as TOML that `load_settings` reads back the same.

    Each comment goes above its key, such as `channels`, `targets`, `targets.NAME` or
    `feedback.target`. The comment for `""` heads the file. Paths are written in full.
    """
    comments = {"": _HEADING, **(comments or {})}
    document = tomlkit.document()
    _comment(document, comments[""])
    document.add("version", tomlkit.item(VERSION))
    chosen = _chosen(settings)
    implied = PRESETS[settings.preset].values if settings.preset else {}
    _fill(document, {k: v for k, v in chosen.items() if implied.get(k) != v}, comments)
    return tomlkit.dumps(document)


def _fill(
    container: Container, values: Mapping[str, Any], comments: Mapping[str, str], path: str = ""
) -> None:
    """Add the plain values first, as TOML wants, and then the tables."""
    tables = {key: value for key, value in values.items() if isinstance(value, dict)}
    for key, value in values.items():
        if key in tables:
            continue
        if key in comments and not path:
            container.add(tomlkit.nl())
        _comment(container, comments.get(path + key, ""))
        is_axis = not path and key in ("slow", "fast")
        container.add(key, _item(_axis(value) if is_axis else value))
    for key, entries in tables.items():
        table = tomlkit.table()
        _comment(table.value, comments.get(path + key, ""))
        _fill(table.value, entries, comments, f"{path}{key}.")
        container.add(key, table)


def _chosen(table: Table) -> dict[str, Any]:
    """The values that were given, without empty ones and tables that hold only defaults."""
    chosen = {key: value for key, value in table if key in table.model_fields_set}
    for key, inner in table.tables().items():
        if key in chosen:
            chosen[key] = {} if chosen[key] == inner() else _chosen(chosen[key])
    return {key: value for key, value in chosen.items() if value not in (None, (), {})}


def _comment(container: Container, text: str) -> None:
    for paragraph in text.splitlines():
        for line in textwrap.wrap(_UNPRINTABLE.sub(" ", paragraph), _COMMENT_WIDTH) or [""]:
            container.add(tomlkit.comment(line))


def _item(value: Any) -> Item:
    if isinstance(value, Table):
        return _entry(value)
    if isinstance(value, Path):
        return _item(str(value.absolute()))
    if isinstance(value, tuple):
        array = tomlkit.array()
        array.extend(map(_item, value))
        return array.multiline(len(array.as_string()) > _COMMENT_WIDTH)
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e15
    item: Item = tomlkit.item(int(value) if is_whole else value)
    return item


def _entry(entry: Table) -> Item:
    """A target is in the flag's notation, where that says it all."""
    if isinstance(entry, TargetSettings) and TargetSettings.model_validate(str(entry)) == entry:
        return _item(str(entry))
    table = tomlkit.inline_table()
    table.update({key: _item(value) for key, value in _chosen(entry).items()})
    return table


def _axis(axis: tuple[float, ...]) -> str | tuple[float, ...]:
    """Write an axis as a range, where that gives exactly these frequencies."""
    if len(axis) < 4:
        return axis
    step = (axis[-1] - axis[0]) / (len(axis) - 1)
    text = f"{axis[0]:g}:{axis[-1]:g}:{step:g}"
    return text if parse_axis(text) == axis else axis
