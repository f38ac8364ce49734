"""One recording's results, as tidy tables and arrays, for the command and for the library.

A missing value is None in a table, and NaN in an array.
"""

import logging
import os
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from msgspec import UNSET
from numpy.typing import NDArray

from streampac.build_pipeline import make_pipeline
from streampac.errors import StreampacError, listing
from streampac.messages import Evidence, Feedback, Trigger
from streampac.offline.conditions import Condition
from streampac.offline.driver import Input, Progress, Step, several_passes
from streampac.offline.report.data import ReportData, Tallies
from streampac.offline.runs import RecordedRun
from streampac.offline.summary import Summary, Sweep, summarize
from streampac.pipeline.montage import needed_labels
from streampac.settings import Measure, Settings, make_plan
from streampac.settings.load import make_settings
from streampac.sources.files import Recording, from_array, from_mne, is_from_mne, open_as_set
from streampac.stored.runs import is_run
from streampac.text import printable

log = logging.getLogger(__name__)

Output: TypeAlias = Literal["updates", "table", "summary", "triggers", "maps", "report"]
Emit: TypeAlias = Callable[[Output, Any], object]
"""Takes results as they come, so that memory need not grow with the recording: a hop's updates,
some rows of a table, the maps' arrays, or the report's data."""
Row: TypeAlias = tuple[object, ...]
Columns: TypeAlias = dict[str, list[Any]]
Arrays: TypeAlias = dict[str, NDArray[Any]]

_MEASURES = get_args(Measure)
_EVIDENCE = Evidence.__struct_fields__
_LANDING = ("t", "phase_deg", "sd_deg", "landed_deg")
COLUMNS: dict[Output, tuple[str, ...]] = {
    "table": (
        *("file", "seq", "t", "channel", "quality", "target"),
        *("mi", "phase_deg", "p", "type", "verdict", *_MEASURES),
        *("feedback_state", "z", "reward", "true_z", "true_reward"),
        *("usable", "waveform", *(f"evidence_{name}" for name in _EVIDENCE), "inhibited"),
    ),
    "summary": ("file", "channel", "target", "condition", *_EVIDENCE, "q"),
    "triggers": ("file", "channel", *_LANDING),
}
EMPTY_CELL = {"mi": np.nan, "phase_deg": np.nan, "p": np.nan, "verdict": "invalid"}
"""What a map holds for each cell, and what that is where there is no result."""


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
    maps: Arrays | None = None

    def __repr__(self) -> str:
        sizes = [f"{name}: {len(getattr(self, name)['file'])} rows" for name in COLUMNS]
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
    is_path, is_mne = isinstance(data, str | os.PathLike), is_from_mne(data)
    if (is_path or is_mne) and not (labels is None and markers is None):
        raise StreampacError("Only an array takes labels and markers. This has its own: omit them.")
    if is_mne:
        data = from_mne(data, chosen)
    elif not is_path:
        data = from_array(data, chosen, labels, () if markers is None else markers)
    name = printable(Path(data)) if is_path else data.info.name
    found: dict[str, Any] = {table: {name: [] for name in COLUMNS[table]} for table in COLUMNS}

    def keep(output: Output, result: Any) -> None:
        if output == "maps":
            found[output] = result
            return
        for row in result:
            for column, value in zip(found[output].values(), row, strict=True):
                column.append(value)

    with open_input(Path(data) if is_path else data, chosen) as source, several_passes() as pool:
        wanted: list[Output] = [*COLUMNS, "maps"] if source.settings.map else [*COLUMNS]
        analyze_input(source, name, wanted, keep, pool)
    return Tables(**found)


@contextmanager
def open_input(data: Path | Recording, settings: Settings) -> Iterator[Input]:
    """Samples in memory, a recorded run, or the part of a file that the settings ask for."""
    if not isinstance(data, Path):
        yield Input(f"The {data.info.name}", data, settings)
    elif is_run(data):
        yield RecordedRun(data, settings)
    else:
        with open_as_set(data, settings, needed_labels(settings)) as recording:
            yield Input(data.name, recording, settings)


def analyze_input(
    source: Input,
    file: str,
    wanted: Collection[Output],
    emit: Emit,
    pool: Executor | None,
    *,
    is_quiet: bool = True,
) -> None:
    """Emit the wanted results, in which `file` names the recording.

    One pass gives the updates and another the summary, which thus does not depend on the hop.
    """
    settings, has_report = source.settings, "report" in wanted
    _check_request(source, wanted)
    has_evidence = has_report or "summary" in wanted
    has_maps = has_report or "maps" in wanted
    conditions = {
        name: Condition(name, condition, source.recording.markers)
        for name, condition in (settings.conditions if has_evidence else {}).items()
    }
    tallies = None
    triggers: dict[float, tuple[str, Trigger]] = {}
    has_effects = settings.trigger.target or settings.feedback.save_baseline
    if has_effects or set(wanted) - {"summary", "maps"}:
        progress = Progress(file, is_quiet=is_quiet)
        tallies, triggers = _emit_updates(source, file, wanted, emit, pool, progress)
    else:  # This checks the settings all the same, and says which channels are left out.
        make_pipeline(settings, source.recording.info, source.recording.n_samples)
    if "triggers" in wanted:
        emit("triggers", ((file, name, *_fields(t, _LANDING)) for name, t in triggers.values()))
    if not (has_evidence or has_maps):
        return

    recording = source.recording
    plan = make_plan(settings, recording.info.fs_hz, recording.n_samples)
    try:
        sweep = Sweep(recording, plan, {*triggers, *source.stimuli_s}, with_maps=has_maps)
    except StreampacError as error:
        # Recorded updates stand even where too few of the run's samples were kept.
        if has_report or not (source.is_read_back and "table" in wanted):
            raise
        log.warning("The run has no summary. %s", error)
        return
    show = None
    if tallies:
        show = partial(tallies.add_window, channels=sweep.channels, fs_hz=plan.fs_hz)
    progress = Progress(f"{file}, summary", is_quiet=is_quiet)
    summary = summarize(sweep, conditions, progress, pool, show)
    if "summary" in wanted:
        rows = summary.evidence.items()
        emit("summary", ((file, *key, *_fields(e, _EVIDENCE), summary.q[key]) for key, e in rows))
    if "maps" in wanted:
        emit("maps", _map_arrays(file, summary))
    if tallies:
        sent = [trigger for _, trigger in triggers.values()]
        emit("report", ReportData(tallies, summary, sent, source.note))


def _emit_updates(
    source: Input,
    file: str,
    wanted: Collection[Output],
    emit: Emit,
    pool: Executor | None,
    progress: Progress,
) -> tuple[Tallies | None, dict[float, tuple[str, Trigger]]]:
    """Return the report's tallies, and each trigger or its landing by time, with its channel."""
    tallies, triggers = None, {}
    for step in source.steps(pool, maps="report" in wanted or "updates" in wanted):
        if "updates" in wanted:
            emit("updates", step.updates)
        if "table" in wanted:
            emit("table", _table_rows(file, step))
        if "report" in wanted:
            tallies = tallies or Tallies(file, step.meta)
            tallies.add(step.updates)
        for update in step.updates:
            for trigger in (*update.triggers, *update.landings):
                triggers[trigger.t] = update.channel, trigger
        progress.reach(step.share_done)
    return tallies, triggers


def _check_request(source: Input, wanted: Collection[Output]) -> None:
    """Refuse maps that are off, and point out a text under `[blank]` that blanks nothing."""
    if "maps" in wanted and not source.settings.map:
        raise StreampacError("--maps needs the map, which is turned off. Give --map.")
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


def _table_rows(file: str, step: Step) -> Iterator[Row]:
    """A row for each channel and target. Feedback is on the rows of the target that it follows."""
    for update in step.updates:
        for name, target in update.targets.items():
            is_followed = name == step.meta.feedback_target
            shown, true = (update.feedback, update.true_feedback) if is_followed else (None, None)
            yield (
                *(file, update.seq, update.t, update.channel, update.quality),
                *(name, target.mi, target.phase_deg, target.p, target.type, target.verdict),
                *((target.measures or {}).get(measure) for measure in _MEASURES),
                *(shown.state if shown else None, *_outcome(shown), *_outcome(true)),
                float(update.usable),
                *_fields(target, ["waveform"]),
                *_fields(target.evidence, _EVIDENCE),
                ", ".join(shown.inhibited) if shown and shown.inhibited else None,
            )


def _map_arrays(file: str, summary: Summary) -> Arrays:
    """Each channel's evidence map, with the axes."""
    maps, shape = summary.maps.values(), (len(summary.slow_hz), len(summary.fast_hz))
    arrays: Arrays = {
        "slow_hz": np.array(summary.slow_hz),
        "fast_hz": np.array(summary.fast_hz),
        "recording": np.array([file] * len(maps)),
        "channel": np.array(list(summary.maps)),
        "seconds": np.array([each.seconds if each else 0.0 for each in maps]),
    }
    for name, empty in EMPTY_CELL.items():
        cells = [getattr(each, name) if each else np.full(shape, empty) for each in maps]
        arrays[name] = np.array(cells, dtype=type(empty))
    return arrays


def _fields(message: object, names: Iterable[str]) -> list[object]:
    values = (getattr(message, name, None) for name in names)
    return [None if value is UNSET else value for value in values]


def _outcome(feedback: Feedback | None) -> tuple[float | None, int | None]:
    return (feedback.z, int(feedback.reward)) if feedback else (None, None)
