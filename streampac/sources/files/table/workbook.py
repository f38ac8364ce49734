"""Excel workbooks. One sheet is written out as text, and read as any other table is."""

import datetime
import tempfile
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from streampac.errors import StreampacError
from streampac.sources.files.choosing import Stream, choose
from streampac.sources.files.contract import Contents, Request
from streampac.sources.files.libraries import library
from streampac.sources.files.storage import first_bytes, no_room
from streampac.sources.files.table.reader import read_table

_COMPOUND_FILE = b"\xd0\xcf\x11\xe0"
_SNIFFED_ROWS = 200
_FEWEST_NUMBERS = 100
"""In those rows, for a sheet to hold samples rather than notes."""


def read_workbook(request: Request) -> Contents:
    is_compound = first_bytes(request.path).startswith(_COMPOUND_FILE)
    if is_compound or request.path.suffix.lower() not in (".xlsx", ".xlsm"):
        raise StreampacError(
            "Workbooks with a password, and .xls, .xlsb and .ods files, are not supported. "
            "Save it as .xlsx without a password, or as CSV."
        )
    load = partial(library("openpyxl").load_workbook, read_only=True, data_only=True)
    with request.path.open("rb") as file, closing(load(file)) as book:
        sheets = []
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs state a wrong size, which cuts rows off.
            write = partial(_as_text, sheet, request)
            sheets.append(Stream(sheet.title, write, rank=(_holds_samples(sheet),)))
        text = choose(request, sheets, "sheet")[0]
    return read_table(replace(request, path=text, select=None))


def _as_text(sheet: Any, request: Request) -> Path:
    """Under the workbook's own name, which the table reader's messages give."""
    try:
        folder = request.resources.enter_context(tempfile.TemporaryDirectory())
        with Path(folder, request.path.name).open("w", encoding="utf-8") as table:
            table.writelines(_lines(sheet))
    except OSError as error:
        raise no_room(error) from error
    return Path(table.name)


def _holds_samples(sheet: Any) -> bool:
    cells = (cell for row in islice(sheet.values, _SNIFFED_ROWS) for cell in row)
    return sum(map(_is_number, cells)) >= _FEWEST_NUMBERS


def _is_number(cell: object) -> bool:
    is_numeral = isinstance(cell, str) and cell.strip().lstrip("-")[:1].isdigit()
    return is_numeral or isinstance(cell, int | float)


def _lines(sheet: Any) -> Iterator[str]:
    """Empty rows at the end are only formatting, and are left out."""
    width, n_empty = 0, 0
    for row in sheet.values:
        cells = [_text(cell) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if not cells:
            n_empty += 1
            continue
        width = max(width, len(cells))
        yield from ["\t" * (width - 1) + "\n"] * n_empty
        yield "\t".join(cells + [""] * (width - len(cells))) + "\n"
        n_empty = 0


def _text(cell: object) -> str:
    if isinstance(cell, datetime.datetime | datetime.time):
        return cell.isoformat(timespec="microseconds")
    if isinstance(cell, datetime.timedelta):
        return repr(cell.total_seconds())
    if isinstance(cell, bool):
        return str(int(cell))
    return "" if cell is None else " ".join(str(cell).split())
