"""`streampac view`."""

import enum
from typing import Annotated

import typer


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
