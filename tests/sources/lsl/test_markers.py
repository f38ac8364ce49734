import contextlib
import queue
import threading
import time
from concurrent.futures import ThreadPoolExecutor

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


def test_markers_that_wait_outlast_their_task_and_its_successor_is_found(monkeypatch):
    monkeypatch.setattr(markers, "_SEARCH_AFTER_S", 600.0)
    name, stop = unique_name(), threading.Event()
    tasks = [outlet(name, fs_hz=0, kind="string", source_id="first")]
    heard = markers.follow_markers(name, stop)

    def send(*texts):
        wait_until(tasks[0].have_consumers, "the consumer")
        for text in texts:
            tasks[0].push_sample([text])

    with ThreadPoolExecutor(1) as pool:
        try:
            first = pool.submit(next, heard)
            send("trial", "response", "end")
            assert first.result(60).text == "trial"
            time.sleep(0.25)
            tasks.clear()
            tasks.append(outlet(name, fs_hz=0, kind="string", source_id="second"))
            time.sleep(0.1)  # For liblsl to notice.
            rest = pool.submit(lambda: [next(heard).text for _ in range(3)])
            send("again")
            assert rest.result(60) == ["response", "end", "again"]
        finally:
            stop.set()


@pytest.mark.parametrize(
    ("labels", "sample", "text", "t"),
    [
        (["MarkerTime", "MarkerValue", "CurrentTime"], [1.7e9 + 0.25, 4.0, 1.7e9 + 0.5], "4", 9.75),
        (["", "", ""], [1.7e9 + 0.25, 4.0, 1.7e9 + 0.5], "4", 10),
        (["", ""], [b"cue", b"left"], "cue, left", 10),
        (["Time"], [1.7e9 + 0.25], "1700000000.25", 10),
    ],
)
def test_columns_that_hold_times_are_no_part_of_the_text(labels, sample, text, t):
    marker = markers.marker_from(sample, labels, 10.0)
    assert (marker.text, marker.t) == (text, t)
