"""The devices whose tables have no labels, and are known by the order of their columns."""

import re
from collections.abc import Sequence

from streampac.sources.files.table import cells

_OPENBCI_COUNT = re.compile(r"%Number of channels = (\d+)")
_BRAINFLOW_ELECTRODES = {15: 4, 24: 8, 32: 16}
"""By the number of columns, for the Ganglion, the Cyton and the Cyton with its Daisy."""
_UNICORN_COUNTER = 15
_UNICORN_ELECTRODES = 8


def electrode_count(kinds: Sequence[str], above: list[str]) -> int:
    """How many of the columns of numbers are electrodes, which come first. 0 if unknown."""
    for found in filter(None, map(_OPENBCI_COUNT.match, above)):
        return int(found[1])
    if _is_unicorn(kinds):
        return _UNICORN_ELECTRODES
    return _BRAINFLOW_ELECTRODES.get(len(kinds), 0) if is_brainflow(kinds, above) else 0


def is_brainflow(kinds: Sequence[str], above: list[str]) -> bool:
    """It writes nothing above the data, and ends each row with a time and a marker."""
    has_counter = kinds[0] == "index" or _is_unicorn(kinds)
    return not above and len(kinds) > 3 and has_counter and kinds[-2] == "time"


def is_biopac_count(row: list[str], above: list[str]) -> bool:
    """Under its header, AcqKnowledge says how many samples each column has."""
    counts = [cell.strip() for cell in row if cell.strip()]
    is_biopac = any(line.rstrip().endswith("sec/sample") for line in above)
    return is_biopac and "CH" in above[-1] and all(map(str.isdigit, counts))


def is_code(cell: str) -> bool:
    return (cells.number(cell) or 0.0).is_integer()


def _is_unicorn(kinds: Sequence[str]) -> bool:
    begins_so = list(kinds[: _UNICORN_COUNTER + 1]) == ["number"] * _UNICORN_COUNTER + ["index"]
    return begins_so and len(kinds) in (17, 18, 19)
