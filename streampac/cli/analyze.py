"""`streampac analyze`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streampac.cli.options import ANALYSIS, FEEDBACK, FILE, SIGNAL, with_settings

if TYPE_CHECKING:
    from streampac.settings import Settings


@with_settings(FILE, SIGNAL, ANALYSIS, FEEDBACK)
def analyze(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE", help="Recordings, or folders that --record made.", readable=False
        ),
    ],
    settings: "Settings",
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Write the targets as a tidy table.")
    ] = None,
    summary: Annotated[
        Path | None,
        typer.Option(metavar="FILE.csv", help="Write the evidence of each file and condition."),
    ] = None,
    trigger_table: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Write each trigger and its landing.")
    ] = None,
    maps: Annotated[
        Path | None, typer.Option(metavar="FILE.npz", help="Write the comodulograms as arrays.")
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Write a self-contained report.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Spread the files over a Dask cluster.")
    ] = None,
) -> None:
    """Analyse recordings, printing one JSON update per line.

    Example: streampac analyze rat.edf --target hg=7-9x60-100 --report rat.html
    """
    from streampac.offline.command import analyze_files

    analyze_files(
        files,
        settings,
        out=out,
        summary=summary,
        trigger_table=trigger_table,
        maps=maps,
        report=report,
        scheduler=scheduler,
    )
