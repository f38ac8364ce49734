"""The devices whose tables say little, and are known by the order of their columns."""

import json
import re
from collections.abc import Sequence

from streampac.sources.files.table import cells

_OPENBCI_COUNT = re.compile(r"%Number of channels = (\d+)")
_OPENBCI_TITLE = "%OpenBCI Raw"
_OPENBCI_ELECTRODES = (16, 8, 4)
_BRAINFLOW_ELECTRODES = {8: 4, 12: 8, 15: 4, 20: 16, 24: 8, 25: 4, 32: 16, 36: 32, 68: 64}
"""By the number of columns, for the boards that have more than electrodes."""
_BRAINBIT_COLUMNS = 12
_BRAINBIT_RESISTANCES = slice(5, 9)
_UNICORN_COUNTER = 15
_UNICORN_ELECTRODES = 8
_OPENSIGNALS_TYPES = {"EEG": "EEG", "RAW": "", "CUSTOM": ""}


def electrode_count(kinds: Sequence[str], by_column: list[list[str]], above: list[str]) -> int:
    """How many of the columns of numbers are electrodes, which come first. 0 if unknown."""
    for found in filter(None, map(_OPENBCI_COUNT.match, above)):
        return int(found[1])
    if any(line.startswith(_OPENBCI_TITLE) for line in above):
        return next((n for n in _OPENBCI_ELECTRODES if 0 <= kinds.count("number") - n <= 3), 0)
    if _is_unicorn(kinds):
        return _UNICORN_ELECTRODES
    if not is_brainflow(kinds, by_column, above):
        return 0
    are_still = all(len(set(column)) == 1 for column in by_column[_BRAINBIT_RESISTANCES])
    is_brainbit = len(kinds) == _BRAINBIT_COLUMNS and are_still
    return 4 if is_brainbit else _BRAINFLOW_ELECTRODES.get(len(kinds), 0)


def is_brainflow(kinds: Sequence[str], by_column: list[list[str]], above: list[str]) -> bool:
    """With nothing above, a row has a sample's or a packet's number, and a time and a marker."""
    if above or len(kinds) < 4 or kinds[-2] != "time":
        return False
    first = by_column[0]
    numbers_packets = all(map(_is_code, first)) and len(set(first)) < 0.6 * len(first)
    is_numbered = kinds[0] == "index" or numbers_packets or _is_unicorn(kinds)
    marks = [cell for cell in by_column[-1] if cells.number(cell)]
    return is_numbered and (all(map(_is_code, marks)) or len(marks) < len(first) / 10)


def opensignals_columns(above: list[str]) -> list[tuple[str, str]]:
    """Each column's label and type, from the header's JSON. Its devices stand side by side."""
    if len(above) < 2 or "OpenSignals" not in above[0]:
        return []
    try:
        header = json.loads(above[1].lstrip("# "))
        found: list[tuple[str, str]] = []
        for device in sorted(header.values(), key=lambda device: device.get("position", 0)):
            labels, sensors = device["column"], device["sensor"]
            types = [_OPENSIGNALS_TYPES.get(re.split(r"\W|BIT", s)[0], "aux") for s in sensors]
            found += zip(labels, ["digital"] * (len(labels) - len(types)) + types, strict=True)
    except (AttributeError, KeyError, TypeError, ValueError):
        return []
    return found


def is_biopac_count(row: list[str], above: list[str]) -> bool:
    """Under its header, AcqKnowledge says how many samples each column has."""
    counts = [cell.strip() for cell in row if cell.strip()]
    is_biopac = any(line.rstrip().endswith("sec/sample") for line in above)
    return is_biopac and "CH" in above[-1] and all(map(str.isdigit, counts))


def _is_code(cell: str) -> bool:
    return (cells.number(cell) or 0.0).is_integer()


def _is_unicorn(kinds: Sequence[str]) -> bool:
    begins_so = list(kinds[: _UNICORN_COUNTER + 1]) == ["number"] * _UNICORN_COUNTER + ["index"]
    return begins_so and len(kinds) in (17, 18, 19)
