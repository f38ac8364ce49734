"""The command line. Heavy imports wait inside the commands, so that `--help` is quick."""

import io
import logging
import os
import sys
from typing import Annotated

import typer

from streampac.cli.files import analyze, calibrate, export, simulate
from streampac.cli.live import demo, monitor, replay, streams, view
from streampac.errors import StreampacError, enough_memory
from streampac.version import __version__

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # Plain help takes half as long to appear.
    epilog="Example: streampac demo",
)
for _command in (demo, streams, monitor, replay, view, analyze, calibrate, export, simulate):
    app.command()(_command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"streampac {__version__}")
        raise typer.Exit


@app.callback()
def _streampac(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Real-time phase-amplitude coupling from EEG and LFP, with NARX-PAC."""


def main() -> None:
    """Run a command. Bad input ends in one message on stderr and exit status 1."""
    log = logging.getLogger("streampac")
    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    log.propagate = False
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Redirected on Windows, it is not UTF-8.
    # Threads across channels do the parallel work; BLAS threads would only fight them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        with enough_memory():
            app(prog_name="streampac")
    except StreampacError as error:
        sys.exit(f"Error: {error}")
