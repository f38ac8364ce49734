"""One recording's results, in each of the forms that were asked for."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Literal, Protocol, TypeAlias

from streampac.messages import Trigger, Update, encode
from streampac.offline import tidy
from streampac.offline.analysis import Input, check_source
from streampac.offline.markers import Condition, check_markers
from streampac.offline.progress import Progress
from streampac.offline.report.data import ReportData, Tallies
from streampac.offline.summary import Summarizer
from streampac.offline.sweep import Sweep
from streampac.settings import make_plan

Part: TypeAlias = Literal["lines", "table", "triggers", "summary"]
Write: TypeAlias = Callable[[Part, bytes], object]


@dataclass(frozen=True)
class Forms:
    """What is wanted."""

    parts: frozenset[Part]
    report: bool = False
    file_in_lines: bool = False
    """Whether each JSON line starts with a `file` field."""
    progress: bool = False


class Writer(Protocol):
    """Takes results as they come, so that memory need not grow with the recording."""

    def lines(self, updates: Sequence[Update]) -> None: ...

    def rows(self, part: Part, rows: Iterable[tidy.Row]) -> None: ...


class Encoder:
    """A `Writer` of JSON lines and CSV."""

    def __init__(self, file: str, forms: Forms, write: Write) -> None:
        self._write = write
        self._opening = b'{"file":%s,' % encode(file) if forms.file_in_lines else b"{"

    def lines(self, updates: Sequence[Update]) -> None:
        lines = [b"%s%s\n" % (self._opening, encode(update)[1:]) for update in updates]
        self._write("lines", b"".join(lines))

    def rows(self, part: Part, rows: Iterable[tidy.Row]) -> None:
        self._write(part, tidy.as_csv(rows))


def export(
    source: Input, file: str, forms: Forms, writer: Writer, pool: Executor | None = None
) -> ReportData | None:
    """One pass gives the updates, and another the summary, which so does not depend on the hop."""
    settings, sums_up = source.settings, forms.report or "summary" in forms.parts
    if settings.blank.markers:
        check_markers(source.markers, settings)
    conditions = {
        name: Condition(name, condition, source.recording.markers)
        for name, condition in (settings.conditions if sums_up else {}).items()
    }
    tallies = None
    triggers: dict[float, tuple[str, Trigger]] = {}
    has_effects = settings.trigger.target or settings.feedback.save_baseline
    if forms.report or forms.parts - {"summary"} or has_effects:
        tallies, triggers = _export_updates(source, file, forms, writer, pool)
    else:
        check_source(source.recording, settings)
    if "triggers" in forms.parts:
        writer.rows("triggers", tidy.trigger_rows(file, triggers.values()))
    if not sums_up:
        return None

    recording = source.recording
    plan = make_plan(settings, recording.info.fs_hz, recording.n_samples)
    sweep = Sweep(recording, plan, {*triggers, *source.stimuli_s}, with_maps=forms.report)
    summarizer = Summarizer(sweep, conditions, with_cycles=forms.report)
    progress = Progress(f"{file}, summary", is_quiet=not forms.progress)
    for hop in sweep.hops(progress, pool):
        summarizer.add(hop)
        if tallies:
            tallies.add_window(hop.window, sweep.channels, plan.fs_hz)
    summary = summarizer.summary()
    if "summary" in forms.parts:
        writer.rows("summary", tidy.summary_rows(file, summary))
    if not tallies:
        return None
    length_s = recording.n_samples / plan.fs_hz
    sent = [trigger for _, trigger in triggers.values()]
    return ReportData(tallies, length_s, summary, summarizer.cycles(), sweep.maps(), sent)


def _export_updates(
    source: Input, file: str, forms: Forms, writer: Writer, pool: Executor | None
) -> tuple[Tallies | None, dict[float, tuple[str, Trigger]]]:
    """Gives each trigger by its time, with its channel. One that landed is a `Landing`."""
    tallies, triggers = None, {}
    progress = Progress(file, is_quiet=not forms.progress)
    for step in source.steps(pool, maps=forms.report or "lines" in forms.parts):
        if "lines" in forms.parts:
            writer.lines(step.updates)
        if "table" in forms.parts:
            writer.rows("table", tidy.table_rows(file, step))
        if forms.report:
            tallies = tallies or Tallies(file, step.meta, source.note)
            tallies.add(step.updates)
        for update in step.updates:
            for trigger in (*update.triggers, *update.landings):
                triggers[trigger.t] = update.channel, trigger
        progress.reach(step.share_done)
    return tallies, triggers
