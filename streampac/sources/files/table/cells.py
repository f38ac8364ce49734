"""Splitting a table's lines into cells, and reading the numbers and dates in them."""

import csv
import math
import re
import shlex
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import UTC, datetime

SECONDS_PER_DAY = 86_400
_SPREADSHEET_ERROR = r"#(?:N/A|NV\b|[A-Z/0]+[!?])"

_PLAIN = re.compile(r" ?-?[0-9]+\.?[0-9]*")
_MISSING = re.compile(rf"|n/?a|-?nan|null|none|--?|\?|{_SPREADSHEET_ERROR}", re.IGNORECASE)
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
BLANKS = " "
"""As a delimiter: any run of spaces and tabs."""
ONE_COLUMN = "\n"
"""A delimiter that no line holds."""

_COMMENT = re.compile(rf'[\s"]*(?!{_SPREADSHEET_ERROR})(#|%|//)+')
_DATE_AND_TIME = re.compile(r"(\d[-/.]\d+) (\d{1,2}:\d\d)")
_SNIFFED_LINES = 40
_SNIFFED_CHARACTERS = 400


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
        with suppress(ValueError):
            moment = datetime.fromisoformat(cell)
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    if not (clock := _CLOCK_TIME.fullmatch(cell)):
        return None
    hours, minutes, seconds, fraction, half = clock.groups("")
    hour = int(hours or 0) % 12 + 12 * (half.lower() == "pm") if half else int(hours or 0)
    return 3600 * hour + 60 * int(minutes) + float(f"{seconds}.{fraction}0")


def clean(line: str) -> str:
    """Without its ending, and without what crashes, DOS and joined files leave behind."""
    return line.strip("\n\0\x1a\ufeff")


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def uncommented(line: str) -> str:
    return line if line.startswith('"') or not is_comment(line) else _COMMENT.sub("", line, 1)


def split(line: str, delimiter: str) -> list[str]:
    """One line is one row, so that a stray quote cannot swallow the rest of the file."""
    if delimiter == BLANKS:
        if '"' in line and line.count('"') % 2 == 0:
            return [cell.strip('"') for cell in shlex.split(line, posix=False)]
        return (_DATE_AND_TIME.sub(r"\1T\2", line) if ":" in line else line).split()
    if '"' not in line:
        return line.split(delimiter)
    if delimiter == ONE_COLUMN:
        return [line.strip().strip('"')]
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def find_delimiter(lines: Sequence[str]) -> str:
    """The one that turns the most of the last lines into numbers and times."""
    lines = [line for line in lines if line.strip() and not is_comment(line)]
    if _has_decimal_commas_only(lines):
        return ONE_COLUMN
    sample = [line[:_SNIFFED_CHARACTERS] for line in lines[-_SNIFFED_LINES:]]
    return max(["\t", ";", "|", ",", BLANKS, ONE_COLUMN], key=lambda d: _share_of_values(sample, d))


def usual_width(rows: Sequence[Sequence[str]]) -> int:
    widths = Counter(map(len, rows))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def is_value(cell: str) -> bool:
    """Whether it is a number or a time, and not missing."""
    return not is_missing(cell) and (number(cell) is not None or instant_s(cell) is not None)


def _share_of_values(lines: list[str], delimiter: str) -> float:
    rows = [split(line, delimiter) for line in lines]
    if usual_width(rows) < 2 and delimiter != ONE_COLUMN:
        return -1
    cells = [cell for row in rows for cell in row if not is_missing(cell)]
    return sum(map(is_value, cells)) / max(1, len(cells))


def _has_decimal_commas_only(lines: list[str]) -> bool:
    """`-1,05` is one number, not two, if the header or its digits say so."""
    numbers = [line.strip() for line in lines if re.search(r"^\s*-?\d", line)]
    if not numbers or not all(re.fullmatch(r"-?\d+(,\d+([eE][-+]?\d+)?)?", n) for n in numbers):
        return False
    above = lines[: [line.strip() for line in lines].index(numbers[0])]
    unsigned_second = any(re.search(r"^-0,|,0\d", line) for line in numbers)
    # A title alone does not tell decimals from two columns of whole numbers.
    has_whole = any("," not in line for line in numbers)
    is_trimmed = has_whole or not any(line.endswith("0") for line in numbers)
    return unsigned_second or (bool(above) and "," not in above[-1] and is_trimmed)
