"""Files of further markers: a BIDS `_events.tsv`, or an EDF+ hypnogram."""

import logging
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from streampac.errors import StreampacError
from streampac.sources.channels import words
from streampac.sources.files.libraries import reading
from streampac.sources.files.table import cells
from streampac.stream import Marker
from streampac.text import open_text

log = logging.getLogger(__name__)

_BIDS_RECORDING = re.compile(r"(.+?)(_split-0*1)?_(eeg|ieeg|meg|emg)", re.IGNORECASE)
_TIME_UNITS = ("", "s", "sec", "secs", "seconds")
_TEXT_COLUMNS = ("trial type", "value")
_NOT_A_TEXT = re.compile(r"onset|duration|offset|.*sample|response time|stim file|channel|hed|")
_EXPECTED = "Give it the columns onset, duration and trial_type, with times in seconds."


def find_events(events: Path | None, recording: Path | None) -> list[Marker]:
    """The markers of an events file, and of the `_events.tsv` that lies beside a recording.

    They are in seconds from the recording's first sample. Both files may list the same marker.
    """
    markers = _read_events(events, recording) if events else []
    if not (recording and recording.name):
        return markers
    named = _BIDS_RECORDING.fullmatch(recording.stem)
    own = recording.with_name(f"{named[1] if named else recording.stem}_events.tsv")
    if own.is_file() and not (events and own.samefile(events)):
        try:
            markers += _read_events(own, recording)
        except StreampacError as error:
            log.warning("The recording is read without its events. %s", error)
    return markers


def _read_events(path: Path, recording: Path | None) -> list[Marker]:
    if not path.is_file():
        raise StreampacError(f"There is no events file {path}. Check --events.")
    with reading(path):
        if path.suffix.lower() in (".edf", ".bdf"):
            from streampac.sources.files.edf import read_annotations

            markers = read_annotations(path, recording)
        else:
            with open_text(path) as file:
                markers = list(_table_markers([cells.clean(line) for line in file]))
    if not markers:
        log.warning("%s lists no events.", path.name)
    return markers


def _table_markers(lines: list[str]) -> Iterator[Marker]:
    header_line, delimiter, names = _header(lines)
    table = {
        number: dict(zip(names, _cells(line, number, delimiter, len(names)), strict=False))
        for number, line in enumerate(lines, 1)
        if number > header_line and line.strip(f' \t"{delimiter}') and not cells.is_comment(line)
        if line != lines[header_line - 1]
    }
    times = [row.get(name, "") for row in table.values() for name in ("onset", "duration")]
    thousands = cells.thousands_mark([times])
    # Beside decimal commas, or between semicolons, 1.400 could be either of two numbers.
    has_commas = delimiter == ";" or any("," in cell for cell in times)
    doubtful = ",." if has_commas and not thousands else ""
    others = [name for name in names if not _NOT_A_TEXT.fullmatch(name)]
    text_columns = [name for name in _TEXT_COLUMNS if name in names] or others[:1]
    for number, row in table.items():
        onset_s, duration_s = (
            _seconds(row.get(name, ""), name, number, thousands, doubtful)
            for name in ("onset", "duration")
        )
        texts = (row[name] for name in text_columns if row.get(name, "").lower() not in ("", "n/a"))
        if not math.isnan(onset_s):
            yield Marker(onset_s, next(texts, "event"), duration_s if duration_s > 0 else 0.0)


def _header(lines: Sequence[str]) -> tuple[int, str, list[str]]:
    """The number, the delimiter and the column names of the first line that names `onset`."""
    for number, line in enumerate(lines, 1):
        if "onset" not in line.lower():
            continue
        for delimiter in ("\t", ";", ",", "|", cells.BLANKS):
            names = [
                words(cell.lower()) for cell in cells.split(cells.uncommented(line), delimiter)
            ]
            for time in ("onset", "duration"):
                spellings = [f"{time} {unit}".strip() for unit in _TIME_UNITS]
                names = [time if name in spellings else name for name in names]
            if "onset" in names and (delimiter != cells.BLANKS or "duration" in names):
                if "duration" not in names and any(n.startswith("duration ") for n in names):
                    raise StreampacError(f"Its durations are not in seconds. {_EXPECTED}")
                return number, delimiter, names
    raise StreampacError(f"It has no column 'onset', and is not an EDF+ file. {_EXPECTED}")


def _cells(line: str, number: int, delimiter: str, width: int) -> list[str]:
    row = [cell.strip() for cell in cells.split(line, delimiter)]
    if any(row[width:]) or (len(row) == 1 and width > 1):
        raise StreampacError(
            f"Line {number} has {len(row)} cells, but the header has {width}. "
            "Correct the line, and put tabs between its cells."
        )
    return row


def _seconds(cell: str, column: str, line_number: int, thousands: str, doubtful: str) -> float:
    """NaN where the time is missing. `doubtful` marks could stand for decimals or thousands."""
    value = cells.number(cell, thousands)
    is_ambiguous = doubtful and re.fullmatch(rf"[1-9]\d{{0,2}}[{doubtful}]\d{{3}}", cell)
    if value is None or math.isinf(value) or is_ambiguous or (column == "duration" and value < 0):
        raise StreampacError(
            f"Line {line_number} has {cell[:40]!r} as its {column}. Write seconds as a plain "
            "number, such as 1230.5, or n/a."
        )
    return value
