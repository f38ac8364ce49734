import asyncio

import pytest

from streampac import StreampacError
from streampac.settings import Settings
from streampac.sinks import open_sinks
from tests.support.lab import unique_name
from tests.support.processes import free_port


def opened(**settings):
    async def names():
        async with open_sinks(Settings(**settings), unique_name(), print) as sinks:
            return [name for sink in sinks for name in sink.health()]

    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        return runner.run(names())


def test_only_what_is_asked_for_is_opened(tmp_path):
    assert opened(mqtt="off") == []
    everything = {"osc": f"127.0.0.1:{free_port()}", "lsl_out": True, "record": tmp_path}
    assert opened(mqtt_port=0, **everything) == ["mqtt", "osc", "lsl", "record"]


@pytest.mark.parametrize("mistake", [{"osc": "nowhere"}, {"mqtt": "mqtt://me:secret@127.0.0.1"}])
def test_a_mistake_leaves_no_run_behind(tmp_path, mistake):
    with pytest.raises(StreampacError):
        opened(mqtt_port=0, record=tmp_path, **mistake)
    assert not any(tmp_path.iterdir())
