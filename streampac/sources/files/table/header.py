"""What the lines above a table state: its rate, and the labels and units of its channels.

Some devices state little, and are known by the order of their columns.
"""

import json
import re
from collections.abc import Sequence

from streampac.sources.files.table import cells

RATE = re.compile(
    r"(?:sampl(?:e|ing)[ _-]*(?:rate|freq(?:uency)?)|\b(?:fs|srate|sfreq|abtastrate)|^\W*rate"
    r"|\bsampling(?=:))"
    r"(?:[ _]*[(\[]?(k?)hz[)\]]?)?[\s\"=:;,]*(?:of |is |eeg_)?"
    r"(\d(?:[\d.,]|[ '](?=\d{3}\b))*(?:e[+-]?\d+)?)\s*(khz|ks/s|ksps)?",
    re.IGNORECASE,
)
_PERIOD = r"(\d[\d.,]*(?:e[+-]?\d+)?)\s*([mµμu]?)s(?:ec(?:onds?)?)?\b"
_INTERVALS = (
    re.compile(rf"(?:^\W*|sampl(?:e|ing)[ _-]*)(?:interval|period|dt)[\s\"=:;,]+{_PERIOD}", re.I),
    re.compile(rf"^\W*{_PERIOD}/sample", re.I),
)
_LABELS = re.compile(
    r"(?:^|[^\w\s])\s*(?:labels|channel[ _]?(?:names|labels|titles?)|channels|columns?)\"?\s*[:=]",
    re.I,
)
STATEMENT = re.compile(r" = |^OpenBCI Raw")
"""Such a line is no header, however many words it has."""
_UNITS = re.compile(r"\b(?:units|unitname)\s*[:=]", re.I)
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


def rate_hz(above: list[str]) -> float | None:
    """None unless the lines that state a rate agree. An interval counts where none does."""
    rates_hz = set()
    for found in filter(None, map(RATE.search, above)):
        text = re.sub("[ ']", "", found[2].rstrip(".,"))
        if stated := cells.number(text, "," if "," in text else ""):
            rates_hz.add(stated * (1000 if found[1] or found[3] else 1))
    rates_hz = rates_hz or set(filter(None, map(rate_of_interval_hz, above)))
    return rates_hz.pop() if len(rates_hz) == 1 else None


def rate_of_interval_hz(line: str) -> float | None:
    for found in filter(None, (pattern.search(line) for pattern in _INTERVALS)):
        if interval := cells.number(found[1]):
            rate = {"": 1, "m": 1e3}.get(found[2].lower(), 1e6) / interval
            return float(round(rate) if abs(rate - round(rate)) < 1e-5 * rate else rate)
    return None


def listed_labels(above: list[str], width: int) -> list[str]:
    """From a line such as `labels: Fz Cz`, which need not name the time columns in front."""
    if biopac := _biopac_labels(above, width):
        return biopac
    labels = _listed(_LABELS, above, width)
    is_last = (
        bool(above) and _LABELS.search(next(filter(str.strip, reversed(above)), "")) is not None
    )
    has_header = any(
        len(re.split(r"[\t,;]", line)) >= width and not re.search(r"[:=]", line)
        for line in above[-2:]
        if line.strip()
    )
    return labels if is_last or not has_header else []


def listed_units(above: list[str], width: int) -> list[str]:
    return _listed(_UNITS, above, width)


def _biopac_labels(above: list[str], width: int) -> list[str]:
    """After `2 channels`, a line for each name and a line for its unit; then the time's unit."""
    for place, line in enumerate(above):
        if (found := re.fullmatch(r"(\d+) channels?", line.strip())) and "CH" in above[-1]:
            names = [name.strip() for name in above[place + 1 : -1 : 2]]
            if len(names) == int(found[1]) and width - len(names) in (0, 1):
                return [f"time ({re.split(r'[^a-zA-Z]', above[-1])[0]})"] * (
                    width - len(names)
                ) + names
    return []


def _listed(key: re.Pattern[str], above: list[str], width: int) -> list[str]:
    for found in (found for line in above for found in key.finditer(line)):
        rest = found.string[found.end() :]
        if rest.startswith("\t"):
            names = rest[1:].rstrip("\t").split("\t")
        else:
            # The list ends at its bracket, or where the line's next `key:` begins.
            rest = re.split(r"\]|,[^,]*:", rest)[0].strip(" [,")
            names = re.split(r"[,;\t]" if re.search(r"[,;\t]", rest) else r"\s+", rest)
        names = [name.strip(" \"'") for name in names]
        is_count = len(names) == 1 and not rest.startswith("\t") and names[0][:1].isdigit()
        if max(1, width - 2) <= len(names) <= width and any(names) and not is_count:
            return [""] * (width - len(names)) + names
    return []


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
