"""Opens an output as a monitor does, from its settings."""

import contextlib

from streampac.settings import make_settings
from streampac.sinks import open_sinks
from tests.support.hosting import hosted


@contextlib.asynccontextmanager
async def only_output(name="s", on_command=print, **settings):
    """The one output that the settings ask for. MQTT is off unless they mention it."""
    mqtt = "embedded" if "mqtt_port" in settings else "off"
    async with open_sinks(make_settings(**{"mqtt": mqtt} | settings), name, on_command) as sinks:
        output, _terminal = sinks
        yield output


def output(*arguments, **settings):
    """The same, on an event loop in another thread."""
    return hosted(only_output(*arguments, **settings))
