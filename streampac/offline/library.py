"""`streampac.analyze`: what the command writes as tables and arrays, for a program to use."""

import os
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from streampac.errors import StreampacError
from streampac.offline import tables
from streampac.offline.analysis import Output, Wanted, analyze_input, open_input
from streampac.offline.driver import warnings_once
from streampac.offline.inputs import Input
from streampac.settings.load import make_settings
from streampac.sources.files import in_memory
from streampac.text import printable

Columns: TypeAlias = dict[str, list[Any]]


@dataclass(frozen=True, repr=False)
class Tables:
    """What `analyze` finds.

    Each table is a list of values by column, as `pandas.DataFrame` takes it. None is missing.

    Attributes
    ----------
    table : dict of list
        As ``--out``: one row per hop, channel and target.
    summary : dict of list
        As ``--summary``: one row per channel, target and condition.
    triggers : dict of list
        As ``--trigger-table``: one row per trigger.
    maps : dict of ndarray, or None
        As ``--maps``: the whole recording's comodulograms. ``mi``, ``phase_deg``, ``p`` and
        ``verdict`` have the shape (channels, slow, fast), and the axes ``channel``, ``slow_hz`` and
        ``fast_hz``. None with ``map=False``.
    """

    table: Columns
    summary: Columns
    triggers: Columns
    maps: tables.Arrays | None = None

    def __repr__(self) -> str:
        sizes = [f"{name}: {len(getattr(self, name)['file'])} rows" for name in tables.COLUMNS]
        sizes += [f"maps: {self.maps['mi'].shape}"] if self.maps else []
        return f"<Tables with {', '.join(sizes)}>"


def analyze(
    data: Any,
    fs_hz: float | None = None,
    *,
    labels: Sequence[str] | None = None,
    markers: Iterable[tuple[float, object] | tuple[float, object, float]] | None = None,
    **settings: Any,
) -> Tables:
    """Find the coupling in a whole recording, window by window and summed up.

    Parameters
    ----------
    data : path, mne.io.Raw, mne.Epochs or array
        A file or recorded run, one of MNE's objects, or samples of shape (n,), (channels, n) or
        (trials, channels, n). They may be in any unit, with NaN for a missing value.
    fs_hz : float, optional
        The sampling rate. An array needs it, and it overrides a file's own.
    labels : sequence of str, optional
        An array's channel names. A row labelled ``time`` gives the rate and the gaps.
    markers : iterable of tuple, optional
        An array's markers, each ``(seconds, text)`` or ``(seconds, text, duration)``.
    **settings
        Any key of a settings file, such as ``targets={"theta": "6-7x55-60"}`` or ``hop=1``.

    Returns
    -------
    Tables
        With the attributes ``table``, ``summary``, ``triggers`` and ``maps``.

    Raises
    ------
    StreampacError
        If the data or a setting cannot be used. The message names the cause and the remedy.

    Examples
    --------
    >>> result = analyze("rat.edf", targets={"hg": "7-9x60-100"})
    >>> pandas.DataFrame(result.summary)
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
        opened = nullcontext(Input(f"The {name}", recording, chosen))
    found: dict[str, Columns] = {
        output: {name: [] for name in names} for output, names in tables.COLUMNS.items()
    }

    def keep(output: Output, rows: Iterable[tables.Row]) -> None:
        for row in rows:
            for column, value in zip(found[output].values(), row, strict=True):
                column.append(value)

    with opened as source, ThreadPoolExecutor(os.cpu_count()) as pool, warnings_once():
        wanted = Wanted(frozenset(("table", "summary", "triggers")), maps=source.settings.map)
        kept = analyze_input(source, name, wanted, keep, pool)
    return Tables(**found, maps=kept.maps)
