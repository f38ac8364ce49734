"""The numbers and dates in a table's cells."""

import math
import re
from collections.abc import Iterable
from datetime import UTC, datetime

SECONDS_PER_DAY = 86_400
SPREADSHEET_ERROR = r"#(?:N/A|NV\b|[A-Z/0]+[!?])"

_PLAIN = re.compile(r" ?-?[0-9]+\.?[0-9]*")
_MISSING = re.compile(rf"|n/?a|-?nan|null|none|--?|\?|{SPREADSHEET_ERROR}", re.IGNORECASE)
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " "})
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+([.,]\d+)?")
    for mark in ",. '\u2019"
}
_CLOCK_TIME = re.compile(
    r"(?:.*[\sT_])?(?:(\d{1,2}):)?(\d{1,2}):(\d\d)(?:[.,:](\d+))?\s*([ap]m)?"
    r"\s*(?:z|utc|gmt|[+-]\d\d:?\d\d)?",
    re.IGNORECASE,
)
_ISO_DATE_TIME = re.compile(r"\d{4}-?\d\d-?\d\d[T ]\d\d")


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell.strip()) is not None


def number(cell: str, thousands: str = "") -> float | None:
    """NaN if it is missing, None if it is no number.

    A comma or a point marks the decimals, unless it is the table's `thousands` mark.
    """
    if thousands != "." and _PLAIN.fullmatch(cell):
        return float(cell)
    if is_missing(cell):
        return math.nan
    cell = cell.translate(_TYPOGRAPHY).strip().removeprefix("'")
    if cell.endswith("-") and cell[:1].isdigit():
        cell = f"-{cell[:-1]}"
    for mark, grouped in _GROUPED.items():
        may_group = mark == thousands or mark not in ",." or cell.count(",") + cell.count(".") > 1
        if mark in cell and may_group and grouped.fullmatch(cell):
            cell = cell.replace(mark, "")
            break
    try:
        return None if "_" in cell else float(cell.replace(",", "."))
    except ValueError:
        return None


def thousands_mark(columns: Iterable[Iterable[str]]) -> str:
    """The comma or the point, if these cells show that the other one marks the decimals."""
    cells = [cell.strip() for column in columns for cell in column if number(cell) is not None]
    decimal = {
        mark
        for mark in ",."
        for cell in cells
        if re.search(rf"{re.escape(mark)}\d+([eE].*)?$", cell)
        and not _GROUPED[mark].fullmatch(cell)
    } | {max(",.", key=cell.rfind) for cell in cells if "," in cell and "." in cell}
    return {".": ",", ",": "."}.get("".join(decimal), "")


def instant_s(cell: str) -> float | None:
    """NaN if it is missing, None if it is no time.

    Only an ISO date counts towards the seconds. In other forms day and month can be confused,
    and the time of day is enough.
    """
    if is_missing(cell):
        return math.nan
    cell = cell.translate(_TYPOGRAPHY).strip().removeprefix("'").strip("[]")
    if _ISO_DATE_TIME.match(cell):
        try:
            moment = datetime.fromisoformat(cell)
        except ValueError:
            pass
        else:
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    if not (clock := _CLOCK_TIME.fullmatch(cell)):
        return None
    hours, minutes, seconds, fraction, half = clock.groups("")
    hour = int(hours or 0) % 12 + 12 * (half.lower() == "pm") if half else int(hours or 0)
    return 3600 * hour + 60 * int(minutes) + float(f"{seconds}.{fraction}0")
