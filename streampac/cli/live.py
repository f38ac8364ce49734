"""The commands that work with live streams."""

import enum
import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streampac.cli.options import (
    ANALYSIS,
    DURATION,
    FEEDBACK,
    FILE,
    OUTPUTS,
    SIGNAL,
    STREAM,
    with_settings,
)
from streampac.errors import StreampacError
from streampac.text import printable

if TYPE_CHECKING:
    from streampac.settings import Settings
    from streampac.sources.lsl.discovery import Listing

log = logging.getLogger(__name__)

_HEADINGS = ("name", "type", "channels", "rate", "format", "host", "source id", "usable")
_LONGEST_LOOK_S = 60
_SPEEDS = (0.01, 1000)
_LONGEST_CHUNK_S = 1.0


@with_settings(SIGNAL, ANALYSIS, FEEDBACK, OUTPUTS, DURATION)
def demo(settings: "Settings") -> None:
    """Monitor a simulated recording, with broker and dashboard.

    Example: streampac demo --feedback theta_gamma --baseline 20
    """
    from streampac.service.stopping import until_stopped

    with until_stopped():
        from streampac.demo import run_demo

        run_demo(settings)


def streams(
    wait: Annotated[float, typer.Option(metavar="S", help="How long to look.")] = 1.5,
) -> None:
    """List the LSL streams, and say which can be analysed.

    Example: streampac streams
    """
    from rich.cells import cell_len, set_cell_size

    from streampac.sources.lsl.discovery import WHAT_TO_CHECK, look

    if not 0 < wait <= _LONGEST_LOOK_S:
        raise StreampacError(f"--wait is {wait:g}. Give a time of up to {_LONGEST_LOOK_S} s.")
    if not (found := look(wait)):
        log.warning("No LSL stream is visible. %s", WHAT_TO_CHECK)
        return
    rows = [_HEADINGS, *map(_row, found)]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(set_cell_size, row, widths)).rstrip())


def _row(stream: "Listing") -> tuple[str, ...]:
    rate = f"{stream.fs_hz:g} Hz" if stream.fs_hz else "irregular"
    usable = f"no: {problem}" if (problem := stream.problem()) else "yes"
    cells = (stream.name, stream.type, str(stream.n_channels), rate, stream.format)
    return tuple(map(printable, (*cells, stream.host, stream.source_id, usable)))


@with_settings(STREAM, SIGNAL, ANALYSIS, FEEDBACK, OUTPUTS, DURATION)
def monitor(settings: "Settings") -> None:
    """Analyse a live LSL stream, for MQTT and a dashboard.

    Without --stream it takes the only stream of signals that there is.

    Example: streampac monitor --stream EEG --target theta_gamma=7-9x60-100
    """
    from streampac.service.stopping import until_stopped

    with until_stopped():
        from streampac.service.monitor import run_monitor

        run_monitor(settings)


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
        if seconds is not None and not 0 <= seconds <= _LONGEST_CHUNK_S:
            raise StreampacError(f"{flag} is {seconds:g}. Give 0 to {_LONGEST_CHUNK_S:g} seconds.")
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


class Viewer(enum.StrEnum):
    OPERATOR = "operator"
    PARTICIPANT = "participant"


def view(
    viewer: Annotated[Viewer, typer.Argument(metavar="WHOSE", help="The page to serve.")],
    mqtt: Annotated[str, typer.Option(metavar="URL", help="The broker.")] = "mqtt://127.0.0.1:1883",
    name: Annotated[
        list[str] | None,
        typer.Option(
            "--name", metavar="NAME", help="A monitor to follow; repeatable. Default: all."
        ),
    ] = None,
    port: Annotated[
        int | None,
        typer.Option(
            "--port",
            metavar="PORT",
            min=0,
            max=65535,
            help="0 picks a free one. Default: 5007, or 5008 for the participant.",
        ),
    ] = None,
    bind: Annotated[
        str, typer.Option(metavar="ADDRESS", help="Where the page is served.")
    ] = "127.0.0.1",
) -> None:
    """Serve the operator's or the participant's page, fed by MQTT.

    Example: streampac view participant --mqtt mqtt://127.0.0.1:1883
    """
    from streampac.dashboard.participant import participant_page
    from streampac.dashboard.remote import remote_operator_page
    from streampac.dashboard.standalone import App

    apps = {
        Viewer.OPERATOR: App(remote_operator_page, port=5007),
        Viewer.PARTICIPANT: App(participant_page, port=5008),
    }
    apps[viewer].serve(mqtt, name or (), bind, apps[viewer].port if port is None else port)
