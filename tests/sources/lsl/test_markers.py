import contextlib
import queue
import threading
import time

import pytest

from streampac import liblsl
from streampac.sources.lsl import discovery, markers
from tests.support.lab import outlet, unique_name
from tests.support.processes import wait_until


@contextlib.contextmanager
def following(name):
    heard, stop = queue.Queue(), threading.Event()
    thread = threading.Thread(target=lambda: [*map(heard.put, markers.follow_markers(name, stop))])
    thread.start()
    try:
        yield heard
    finally:
        stop.set()
        thread.join()


@pytest.mark.parametrize("silence_s", [0, 0.6], ids=["just connected", "while searching"])
def test_the_last_marker_of_a_task_that_exits_is_not_lost(monkeypatch, silence_s):
    monkeypatch.setattr(markers, "_SEARCH_AFTER_S", 0.0)
    monkeypatch.setattr(discovery.look, "__defaults__", (0.6,))
    name = unique_name()
    task = outlet(name, fs_hz=0, kind="string")
    with following(name) as heard:
        wait_until(task.have_consumers, "the consumer")
        time.sleep(silence_s)
        task.push_sample(["end"], sent_s := liblsl.load().local_clock() - 3)
        time.sleep(0.25)  # liblsl itself sends nothing more once an outlet is closed.
        del task
        marker = heard.get(timeout=10)
    assert (marker.text, marker.t) == ("end", pytest.approx(sent_s, abs=0.01))
