"""`streampac.analyze`: what the command writes as tables, for a program to use."""

import os
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from streampac.errors import StreampacError
from streampac.messages import Update
from streampac.offline import tidy
from streampac.offline.analysis import Input, Signal, open_input
from streampac.offline.export import Forms, Part, export
from streampac.offline.progress import lines_warned_once
from streampac.settings.load import make_settings
from streampac.sources.files import in_memory
from streampac.text import printable

Columns: TypeAlias = dict[str, list[Any]]


@dataclass(frozen=True, repr=False)
class Tables:
    """Each is a list of values by column, as `pandas.DataFrame` takes it. None is missing."""

    table: Columns
    """As `--out`: one row per hop, channel and target."""
    summary: Columns
    """As `--summary`: one row per channel, target and condition."""
    triggers: Columns
    """As `--trigger-table`."""

    def __repr__(self) -> str:
        sizes = (f"{name}: {len(columns['file'])} rows" for name, columns in vars(self).items())
        return f"<Tables with {', '.join(sizes)}>"


def analyze(
    data: Any,
    fs_hz: float | None = None,
    *,
    labels: Sequence[str] | None = None,
    markers: Iterable[tuple[float, object] | tuple[float, object, float]] | None = None,
    **settings: Any,
) -> Tables:
    """The coupling in a whole recording, window by window and summed up.

    `data` is the path of a file or recorded run, an MNE `Raw` or `Epochs`, or an array of shape
    (n,), (channels, n) or (trials, channels, n). An array needs `fs_hz`, and may have `labels`,
    and `markers` as pairs of seconds and text. The other keywords are those of a settings file.
    """
    chosen = make_settings(**settings if fs_hz is None else settings | {"fs": fs_hz})
    is_path, is_from_mne = isinstance(data, str | os.PathLike), in_memory.is_from_mne(data)
    if (is_path or is_from_mne) and not (labels is None and markers is None):
        raise StreampacError("Only an array takes labels and markers. This has its own: omit them.")
    opened: AbstractContextManager[Input]
    if is_path:
        name, opened = printable(Path(data)), open_input(Path(data), chosen)
    else:
        recording = (
            in_memory.from_mne(data, chosen)
            if is_from_mne
            else in_memory.from_array(data, chosen, labels, () if markers is None else markers)
        )
        name = recording.info.name
        opened = nullcontext(Signal(f"The {name}", recording, chosen))
    keeper = _TableKeeper()
    with opened as source, ThreadPoolExecutor(os.cpu_count()) as pool, lines_warned_once():
        export(source, name, Forms(frozenset(("table", "summary", "triggers"))), keeper, pool)
    return Tables(**keeper.tables)


class _TableKeeper:
    """A `Writer` that keeps the rows."""

    def __init__(self) -> None:
        self.tables: dict[str, Columns] = {
            part: {name: [] for name in names} for part, names in tidy.COLUMNS.items()
        }

    def lines(self, updates: Sequence[Update]) -> None:
        """None are asked for."""

    def rows(self, part: Part, rows: Iterable[tidy.Row]) -> None:
        for row in rows:
            for column, value in zip(self.tables[part].values(), row, strict=True):
                column.append(value)
