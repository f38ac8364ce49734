"""The ways in which settings may be spelt, brought to the model's one."""

import re
from collections.abc import Mapping
from typing import Any

from streampac.errors import StreampacError
from streampac.settings.model import Settings
from streampac.settings.table import Table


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
