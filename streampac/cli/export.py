"""`streampac export`."""

from pathlib import Path
from typing import Annotated

import typer


def export(
    folder: Annotated[
        Path, typer.Argument(metavar="RUN", help="A folder that --record made.", readable=False)
    ],
    bids: Annotated[Path, typer.Option(metavar="DIR", help="A BIDS dataset, new or existing.")],
    subject: Annotated[str, typer.Option(metavar="LABEL", help="Who was recorded.")] = "01",
    session: Annotated[str | None, typer.Option(metavar="LABEL", help="Their session.")] = None,
    task: Annotated[str, typer.Option(metavar="LABEL", help="What they did.")] = "pac",
    run: Annotated[int, typer.Option(metavar="N", min=0, help="The run's number in BIDS.")] = 1,
    datatype: Annotated[str, typer.Option(metavar="eeg|ieeg", help="ieeg is for LFP too.")] = "eeg",
    unit: Annotated[
        str | None,
        typer.Option(metavar="uV|mV|V", help="What the source sent, if it did not say so rightly."),
    ] = None,
    mains: Annotated[
        str | None, typer.Option(metavar="50|60", help="In Hz, if the run does not show it.")
    ] = None,
) -> None:
    """Write a recorded run as BIDS, with its markers, rewards and triggers as events.

    Example: streampac export runs/s01 --bids study --subject 01 --task training
    """
    from streampac.offline.bids import Entities, export_bids

    export_bids(folder, bids, Entities(subject, session, task, run, datatype), unit, mains)
