"""`streampac calibrate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streampac.cli.options import ANALYSIS, DURATION, FILE, SIGNAL, STREAM, with_settings

if TYPE_CHECKING:
    from streampac.settings import Settings

_SEARCH_FLAGS = (
    "preset",
    "reference",
    "stimulation_rate",
    "window",
    "slow",
    "fast",
    "slow_bandwidth",
    "mains",
)
_SEARCH = [flag for flag in ANALYSIS if flag.name in _SEARCH_FLAGS]


@with_settings(STREAM, FILE, SIGNAL, _SEARCH, DURATION)
def calibrate(
    settings: "Settings",
    file: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FILE]", help="A recorded baseline; or use --stream.", readable=False
        ),
    ] = None,
    out: Annotated[
        Path, typer.Option(metavar="FILE.toml", help="The settings file to write.")
    ] = Path("calibration.toml"),
) -> None:
    """Find a baseline's coupling, and write it as a settings file.

    Without --preset, --slow and --fast it searches 2-30 x 30-200 Hz, and 0.3-2 x 8-20 Hz.

    Without --duration it takes all of a file, or 60 s of a stream.

    Example: streampac calibrate --stream EEG --duration 120 --out subject.toml
    """
    from streampac.offline.calibration import command

    command.calibrate(file, settings, out)
