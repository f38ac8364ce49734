"""`streampac replay`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streampac.cli.options import DURATION, FILE, SIGNAL, with_settings
from streampac.errors import StreampacError

if TYPE_CHECKING:
    from streampac.settings import Settings

_SPEEDS = (0.01, 1000)
_LONGEST_WAIT_S = 1.0


@with_settings(FILE, SIGNAL, DURATION)
def replay(
    settings: "Settings",
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A recording, or a recorded run.")],
    name: Annotated[
        str | None,
        typer.Option("--name", metavar="NAME", help="The stream's name. Default: the file's."),
    ] = None,
    speed: Annotated[float, typer.Option(metavar="X", help="Times real time.")] = 1.0,
    loop: Annotated[bool, typer.Option("--loop", help="Start again at the end.")] = False,
    wait: Annotated[bool, typer.Option("--wait", help="Start once a consumer connects.")] = False,
    chunk: Annotated[
        float | None, typer.Option(metavar="S", help="Send chunks this long, stamped on sending.")
    ] = None,
    jitter: Annotated[
        float | None, typer.Option(metavar="S", help="Send each chunk this late, on average.")
    ] = None,
) -> None:
    """Send a stored recording as an LSL stream.

    Its annotations go out as the stream NAME-markers.

    Example: streampac replay session.edf --name EEG --loop
    """
    from streampac.service.stopping import until_stopped

    if not _SPEEDS[0] <= speed <= _SPEEDS[1]:
        raise StreampacError(f"--speed is {speed:g}. Give {_SPEEDS[0]} to {_SPEEDS[1]}.")
    for flag, seconds in (("--chunk", chunk), ("--jitter", jitter)):
        if seconds is not None and not 0 <= seconds <= _LONGEST_WAIT_S:
            raise StreampacError(f"{flag} is {seconds:g}. Give 0 to {_LONGEST_WAIT_S:g} seconds.")
    if name is not None and not name.strip():
        raise StreampacError("--name is empty. Give the stream a name, or leave the flag out.")
    with until_stopped():
        from streampac.replay import replay_file

        replay_file(
            file,
            settings,
            name=name,
            speed=speed,
            loop=loop,
            wait=wait,
            chunk_s=chunk,
            jitter_s=jitter,
        )
