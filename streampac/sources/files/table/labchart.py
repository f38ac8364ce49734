"""LabChart's text export: blocks under headers of `Key=` lines, and comments beside the samples."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from streampac.errors import StreampacError
from streampac.sources.files.blocks import UNKNOWN_GAP_S
from streampac.sources.files.table import cells, preamble, rows

_KEY = re.compile(r'"?([A-Za-z]+)="?(?:[\t,; ]|$)')
_COMMENT = re.compile(r'[\t,; ]"?#(?:\*|\d+) ')
_MUST_STAY = ("Interval", "ChannelTitle")


def is_export(head: list[str]) -> bool:
    keys = {found[1] for line in head[:20] if (found := _KEY.match(rows.clean(line)))}
    return "Interval" in keys and len(keys) > 1


@dataclass
class _Block:
    first_sample: int
    header: dict[str, str] = field(default_factory=dict)
    first_row: str = ""

    @property
    def onset_s(self) -> float:
        """NaN if the header has no date."""
        days = _first_number(self.header.get("ExcelDateTime", ""))
        is_relative = "StartOfBlock" in self.header.get("TimeFormat", "")
        has_times = (
            self.first_row.count("\t") >= self.header.get("ChannelTitle", "").count("\t") + 1
        )
        into_block_s = _first_number(self.first_row) if is_relative and has_times else 0
        return days * cells.SECONDS_PER_DAY + into_block_s


class Export:
    """Collects blocks and comments while the lines pass. Of any other table it has none."""

    def __init__(self) -> None:
        self.comments: list[tuple[int, str]] = []
        self._blocks: list[_Block] = []

    @property
    def starts(self) -> list[int]:
        """The first sample of each block but the first."""
        return [block.first_sample for block in self._blocks[1:]]

    def gaps_s(self) -> list[float]:
        """Before each of `starts`, going by the blocks' dates."""
        gaps_s = []
        for before, after in zip(self._blocks, self._blocks[1:], strict=False):
            fs_hz = preamble.rate_of_interval_hz(f"Interval={before.header.get('Interval')}") or 1
            length_s = (after.first_sample - before.first_sample) / fs_hz
            gap_s = after.onset_s - before.onset_s - length_s
            gaps_s.append(gap_s if gap_s > UNKNOWN_GAP_S else UNKNOWN_GAP_S)
        return gaps_s

    def as_table(self, lines: Iterable[str]) -> Iterator[str]:
        """The same lines, with the headers as comments and without the comments."""
        n_samples = 0
        for number, line in enumerate(lines, 1):
            if key := _KEY.match(rows.clean(line)):
                if not self._blocks or self._blocks[-1].first_row:
                    self._blocks.append(_Block(n_samples))
                value = rows.clean(line)[key.end() :].rstrip("\t,; ")
                self._note(key[1], value, number)
                yield f"# {key[1]}={key[0][-1] if value else ''}{value}\n"
                continue
            row, *comments = _COMMENT.split(line) if "#" in line else [line]
            self.comments += [(n_samples, text.strip('\n\t "')) for text in comments]
            if self._blocks and row.strip('\n\t,; "') and not rows.is_comment(row):
                self._blocks[-1].first_row = self._blocks[-1].first_row or row.rstrip()
                n_samples += 1
            yield f"{row}\n" if comments else row

    def _note(self, key: str, value: str, line_number: int) -> None:
        self._blocks[-1].header[key] = value
        if key in _MUST_STAY and value != self._blocks[0].header.get(key, value):
            raise StreampacError(
                f"The block at line {line_number} has another {key} than the first. "
                "Export blocks of one rate and one set of channels at a time."
            )


def _first_number(text: str) -> float:
    found = cells.number(re.split(r"[\t; ]", text.strip())[0])
    return float("nan") if found is None else found
