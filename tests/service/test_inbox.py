import numpy as np
import pytest

from streampac.pipeline.pipeline import Pipeline
from streampac.service.inbox import Arrival, Batches, Freshness, Inbox
from streampac.settings import Settings
from streampac.stream import Chunk, StreamInfo

FRESH = Freshness(0.0, False, None, None)


def chunk(start, n, fs_hz):
    return Chunk(np.zeros((1, n)), np.arange(start, start + n) / fs_hz)


@pytest.mark.parametrize(("fs_hz", "hop_s"), [(250, 0.25), (256, 0.1), (499.7, 0.013), (250, 3)])
def test_the_analysis_is_woken_on_the_very_sample_that_ends_a_window(fs_hz, hop_s):
    pipeline = Pipeline(Settings(window=2, hop=hop_s), StreamInfo("test", fs_hz, ("ch1",)))
    batches = Batches(pipeline.plan, inbox := Inbox())
    for start in range(0, 5000, 37):
        batches.add(chunk(start, 37, fs_hz), 0.0, FRESH)
    arrivals = inbox.take(Arrival)
    assert len(arrivals) > 5
    for arrival in arrivals:
        (window,) = pipeline.push(arrival.chunk)
        assert arrival.ends_window
        assert window.t == arrival.chunk.times_s[-1]


def test_of_a_long_backlog_only_the_last_windows_are_offered():
    plan = Pipeline(Settings(window=2), StreamInfo("test", 200, ("ch1",))).plan
    Batches(plan, inbox := Inbox()).add(chunk(0, 4000, 200), 0.0, FRESH)
    arrivals = inbox.take(Arrival)
    assert [each.freshness.age_s for each in arrivals] == [1.5, 1.25, 1, 0.75, 0.5, 0.25, 0]
    assert sum(each.chunk.times_s.size for each in arrivals) == 4000
