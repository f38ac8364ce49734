"""One recording's results, for the command and for the library."""

import logging
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeAlias

from streampac.errors import StreampacError, listing
from streampac.experiment import make_pipeline
from streampac.messages import Trigger, encode
from streampac.offline import tables
from streampac.offline.conditions import Condition
from streampac.offline.driver import Progress, Step, warnings_once
from streampac.offline.inputs import Input, open_for
from streampac.offline.report.data import ReportData, Tallies
from streampac.offline.runs import RecordedRun
from streampac.offline.summary import Sweep, summarize
from streampac.settings import Settings, make_plan
from streampac.settings.load import make_settings
from streampac.sources.files import in_memory
from streampac.stored.runs import is_run
from streampac.text import printable

log = logging.getLogger(__name__)

Columns: TypeAlias = dict[str, list[Any]]

Output: TypeAlias = Literal["lines", "table", "triggers", "summary"]
"""What is written as it comes."""
Emit: TypeAlias = Callable[[Output, Iterable[Any]], object]
"""Takes updates or a table's rows as they come, so that memory need not grow with the recording."""
Write: TypeAlias = Callable[[Output, bytes], object]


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


@dataclass(frozen=True)
class Wanted:
    """The forms that results are to take."""

    outputs: frozenset[Output]
    report: bool = False
    maps: bool = False
    file_in_lines: bool = False
    """Whether each JSON line starts with a `file` field."""
    progress: bool = False


@dataclass(frozen=True)
class Kept:
    """What can be written only once all files are done. Each is None unless it was wanted."""

    report: ReportData | None = None
    maps: tables.Arrays | None = None


@contextmanager
def open_input(path: Path, settings: Settings) -> Iterator[Input]:
    if is_run(path):
        yield RecordedRun(path, settings)
    else:
        with open_for(path, settings) as recording:
            yield Input(path.name, recording, settings)


def analyze_path(path: Path, settings: Settings, pool: Executor | None = None) -> Iterator[Step]:
    """A file's or a run's updates, a hop at a time."""
    with open_input(path, settings) as source:
        yield from source.steps(pool)


def analyze_file(
    path: Path,
    file: str,
    settings: Settings,
    wanted: Wanted,
    write: Write,
    pool: Executor | None = None,
) -> Kept:
    """Write JSON lines and CSV, in which `file` stands for the path."""
    opening = b'{"file":%s,' % encode(file) if wanted.file_in_lines else b"{"

    def emit(output: Output, items: Iterable[Any]) -> None:
        if output == "lines":
            write(output, b"".join(b"%s%s\n" % (opening, encode(each)[1:]) for each in items))
        else:
            write(output, tables.as_csv(items))

    with open_input(path, settings) as source:
        return analyze_input(source, file, wanted, emit, pool)


def analyze_input(
    source: Input, file: str, wanted: Wanted, emit: Emit, pool: Executor | None = None
) -> Kept:
    """One pass gives the updates and another the summary, so that it does not depend on the hop."""
    settings, outputs = source.settings, wanted.outputs
    if wanted.maps and not settings.map:
        raise StreampacError("--maps needs the map, which is turned off. Give --map.")
    _check_blanked_markers(source)
    has_rows = wanted.report or "summary" in outputs
    conditions = {
        name: Condition(name, condition, source.recording.markers)
        for name, condition in (settings.conditions if has_rows else {}).items()
    }
    tallies = None
    triggers: dict[float, tuple[str, Trigger]] = {}
    has_effects = settings.trigger.target or settings.feedback.save_baseline
    if wanted.report or outputs - {"summary"} or has_effects:
        tallies, triggers = _write_updates(source, file, wanted, emit, pool)
    else:  # This checks the settings all the same, and says which channels are left out.
        make_pipeline(settings, source.recording.info, source.recording.n_samples)
    if "triggers" in outputs:
        emit("triggers", tables.trigger_rows(file, triggers.values()))
    if not (has_rows or wanted.maps):
        return Kept()

    recording = source.recording
    plan = make_plan(settings, recording.info.fs_hz, recording.n_samples)
    stimuli_s = {*triggers, *source.stimuli_s}
    try:
        sweep = Sweep(recording, plan, stimuli_s, with_maps=wanted.report or wanted.maps)
    except StreampacError as error:
        # Recorded updates stand even where too few of the run's samples were kept.
        if wanted.report or not (source.is_read_back and "table" in outputs):
            raise
        log.warning("The run has no summary. %s", error)
        return Kept()
    show = None
    if tallies:
        show = partial(tallies.add_window, channels=sweep.channels, fs_hz=plan.fs_hz)
    progress = Progress(f"{file}, summary", is_quiet=not wanted.progress)
    summary = summarize(sweep, conditions, progress, pool, show)
    if "summary" in outputs:
        emit("summary", tables.summary_rows(file, summary))
    sent = [trigger for _, trigger in triggers.values()]
    return Kept(
        ReportData(tallies, summary, sent, source.note) if tallies else None,
        tables.map_arrays(file, summary) if wanted.maps else None,
    )


def _write_updates(
    source: Input, file: str, wanted: Wanted, emit: Emit, pool: Executor | None
) -> tuple[Tallies | None, dict[float, tuple[str, Trigger]]]:
    """Also gives each trigger by its time, with its channel. One that landed is a `Landing`."""
    tallies, triggers = None, {}
    progress = Progress(file, is_quiet=not wanted.progress)
    for step in source.steps(pool, maps=wanted.report or "lines" in wanted.outputs):
        if "lines" in wanted.outputs:
            emit("lines", step.updates)
        if "table" in wanted.outputs:
            emit("table", tables.table_rows(file, step))
        if wanted.report:
            tallies = tallies or Tallies(file, step.meta)
            tallies.add(step.updates)
        for update in step.updates:
            for trigger in (*update.triggers, *update.landings):
                triggers[trigger.t] = update.channel, trigger
        progress.reach(step.share_done)
    return tallies, triggers


def _check_blanked_markers(source: Input) -> None:
    """Point out a text under `[blank]` that blanks nothing, which may be a slip."""
    blanked = source.settings.blank.markers
    texts = dict.fromkeys(marker.text for marker in source.markers) if blanked else {}
    for text in blanked:
        if text not in texts:
            log.warning(
                "The recording has no marker %r, so nothing is blanked for it. Its markers: %s. "
                "Check markers under [blank].",
                text,
                listing(map(printable, texts)) or "none",
            )
            continue
        from_s, to_s = source.extent_s
        times_s = [marker.t for marker in source.markers if marker.text == text]
        if not any(from_s <= t <= to_s for t in times_s):
            log.warning(
                "The markers %r lie at %g to %g s and the samples at %g to %g s, so they blank "
                "nothing. Check that both are on one clock.",
                *(text, min(times_s), max(times_s), from_s, to_s),
            )
