"""What `streampac analyze` does with its files and outputs."""

import logging
import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path

from streampac.errors import StreampacError, listing
from streampac.offline import tidy
from streampac.offline.analysis import open_input
from streampac.offline.batch import analyze_many, unpack
from streampac.offline.destinations import OutputFile, ReaderGoneError, StandardOutput
from streampac.offline.export import Encoder, Forms, Part, Write, export
from streampac.offline.progress import lines_warned_once
from streampac.offline.report.data import ReportData
from streampac.settings import Settings
from streampac.text import printable

log = logging.getLogger(__name__)

_REPORT_OPENING = b"<!DOCTYPE html>\n<!-- streampac report -->\n"


def analyze_files(
    paths: Sequence[Path],
    settings: Settings,
    *,
    out: Path | None = None,
    summary: Path | None = None,
    trigger_table: Path | None = None,
    report: Path | None = None,
    scheduler: str | None = None,
) -> None:
    """Print the updates and write the files. If a recording failed, raise once all are done."""
    wanted: dict[Part, Path | None] = {"table": out, "summary": summary, "triggers": trigger_table}
    _check_distinct([path for path in (*wanted.values(), report) if path])
    tables = {
        part: OutputFile(path, tidy.header(part), paths) for part, path in wanted.items() if path
    }
    page = OutputFile(report, _REPORT_OPENING, paths) if report else None
    files = [file for file in (*tables.values(), page) if file]
    if settings.conditions and not (summary or report):
        log.warning("Without --summary or --report, [conditions] has no effect.")
    # Updates cost far more than a summary does, so they have to be asked for beside one.
    only_summary = summary and len(files) == 1 and "hop" not in settings.model_fields_set
    writers: dict[Part, Callable[[bytes], None]] = {part: f.write for part, f in tables.items()}
    if not (files and sys.stdout.isatty()):
        if only_summary:
            log.info("With --summary alone no updates are printed. For those too, give --hop.")
        else:
            writers["lines"] = StandardOutput(is_only_output=not files).write
    forms = Forms(frozenset(writers), report=bool(page), file_in_lines=len(paths) > 1)
    work = _Work(settings, forms, lambda part, data: writers[part](data))
    with ExitStack() as stack, suppress(ReaderGoneError):
        for file in files:
            stack.enter_context(file)
        if len(paths) > 1 or scheduler:
            work.many(paths, scheduler)
        else:
            work.one(paths[0])
        if page and work.reports:
            from streampac.offline.report.page import render

            page.write(render(work.reports, work.failures).encode())
    if work.failures:
        raise StreampacError(
            f"{len(work.failures)} of {len(paths)} files could not be analysed: "
            f"{listing(work.failures)}. The reasons are above. Any other results are complete."
        )


def _check_distinct(paths: Sequence[Path]) -> None:
    resolved = [path.resolve() for path in paths]
    for path in paths:
        if resolved.count(path.resolve()) > 1:
            raise StreampacError(f"Two outputs are both {path}. Give each its own name.")


class _Work:
    """Passes results on as they come, and keeps what the report needs."""

    def __init__(self, settings: Settings, forms: Forms, write: Write) -> None:
        self._settings = settings
        self._forms = forms
        self._write = write
        self.reports: list[ReportData] = []
        self.failures: dict[str, str] = {}

    def one(self, path: Path) -> None:
        file, forms = printable(path), replace(self._forms, progress=True)
        with (
            open_input(path, self._settings) as source,
            ThreadPoolExecutor(os.cpu_count()) as pool,
            lines_warned_once(),
        ):
            if report_data := export(source, file, forms, Encoder(file, forms, self._write), pool):
                self.reports.append(report_data)

    def many(self, paths: Sequence[Path], scheduler: str | None) -> None:
        with closing(analyze_many(paths, self._settings, self._forms, scheduler)) as results:
            for number, result in enumerate(results, 1):
                for warning in dict.fromkeys(result.warnings):
                    log.warning("%s: %s", result.file, warning)
                if result.error:
                    self.failures[result.file] = result.error
                    log.error(
                        "[%d/%d] %s failed. %s", number, len(paths), result.file, result.error
                    )
                    continue
                unpack(result, self._write)
                if result.report_data:
                    self.reports.append(result.report_data)
                log.info("[%d/%d] %s", number, len(paths), result.file)
