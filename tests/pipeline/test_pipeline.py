import functools
import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streampac import StreampacError
from streampac.pipeline.pipeline import Pipeline
from streampac.settings import Settings
from streampac.simulate import simulate
from streampac.stream import Chunk, StreamInfo
from tests.support.signals import channels, chunk_of, pipeline_of

FEEDBACK = {"target": "t", "baseline": 2}


@functools.cache
def troubled():
    """Jitter, a lost packet, a NaN and a flat stretch."""
    samples = channels(3, 12)
    samples[1, 700], samples[2, 2200:2300] = np.nan, 0
    times_s = np.arange(3000) / 250 + np.random.default_rng(0).uniform(0, 0.006, 3000)
    times_s[1500:] += 0.1
    return samples, times_s


@functools.cache
def updates_when_cut_at(cuts):
    samples, times_s = troubled()
    pipeline = pipeline_of("abc", reference="average", feedback=FEEDBACK)
    parts = itertools.starmap(slice, itertools.pairwise([0, *sorted(cuts), None]))
    return [u for part in parts for u in pipeline.feed(Chunk(samples[:, part], times_s[part]))]


@settings(max_examples=15)
@given(st.lists(st.integers(0, 3000), min_size=1, max_size=40).map(tuple))
def test_chunking_changes_nothing(cuts):
    assert updates_when_cut_at(cuts) == updates_when_cut_at(())


def test_one_sample_at_a_time_changes_nothing():
    whole = updates_when_cut_at(())
    assert updates_when_cut_at(tuple(range(3000))) == whole
    assert {update.quality for update in whole} == {"ok", "flat"}
    assert any(update.quality == "ok" and update.usable < 1 for update in whole)
    assert any(update.pairs for update in whole)


@pytest.mark.parametrize("reference", [None, "average"])
def test_a_pool_changes_nothing(reference):
    samples = channels(40, 2.5, fs_hz=5000)
    samples[17] = 0
    options = {"labels": [f"c{row}" for row in range(40)], "fs_hz": 5000, "reference": reference}
    pipeline, chunk = pipeline_of(**options), chunk_of(samples, 5000)
    with ThreadPoolExecutor(3) as pool:
        hops = [pipeline.assess(window, pool) for window in pipeline.push(chunk)]
        updates = [update for hop in hops for update in pipeline.complete(hop, pool=pool)]
    assert updates == pipeline_of(**options).feed(chunk)
    assert {update.channel for update in updates if update.quality != "ok"} == {"c17"}


def test_threads_do_not_change_a_whole_map():
    rows = simulate("linear", duration_s=60, fs_hz=500, slow_hz="6-7", fast_hz="62-67").samples
    chunk, info = chunk_of(rows.reshape(12, -1), 500), StreamInfo("s", 500, tuple("abcdefghijkl"))
    chosen = Settings(targets={"t": "6-7x62-67"}, window=5, artefact_scale=100)
    pipeline = Pipeline(chosen, info)
    (window,) = pipeline.push(chunk)
    with ThreadPoolExecutor(3) as pool:
        updates = pipeline.complete(pipeline.assess(window, pool), pool=pool)
    assert updates == Pipeline(chosen, info).feed(chunk)


def test_maps_come_only_for_the_rows_asked_for():
    pipeline = pipeline_of("abc", window=5)
    (window,) = pipeline.push(chunk_of(channels(3, 5)))
    hop = pipeline.assess(window)
    updates = pipeline.complete(hop, [1])
    assert [(u.mapped, bool(u.pairs)) for u in updates] == [(0, 0), (1, 1), (0, 0)]
    assert [update.targets for update in updates] == [update.targets for update in hop.updates]


def test_a_source_may_come_back_with_another_rate_and_channels():
    pipeline = pipeline_of("ab", feedback=FEEDBACK)
    before = pipeline.feed(chunk_of(channels(2, 5)))
    pipeline.reconnect(StreamInfo("test", 500, ("new", "a")))
    after = pipeline.feed(chunk_of(channels(2, 2, fs_hz=500), 500))
    assert [(u.seq, u.channel, u.feedback.state) for u in after] == [
        (before[-1].seq + 1, "new", "baseline"),
        (before[-1].seq + 1, "a", "running"),
    ]
    assert (pipeline.meta().fs_hz, pipeline.meta().feedback_channel) == (500, "a")


def test_a_source_that_does_not_fit_leaves_the_old_one_in_place():
    pipeline = pipeline_of("ab", feedback=FEEDBACK | {"channel": "b"})
    meta = pipeline.meta()
    with pytest.raises(StreampacError, match="no feedback channel 'b'"):
        pipeline.reconnect(StreamInfo("other", 500, ("a",)))
    assert pipeline.meta() == meta
    assert len(pipeline.feed(chunk_of(channels(2, 2)))) == 2


def test_too_much_is_refused_before_it_is_allocated():
    with pytest.raises(StreampacError, match="samples a window"):
        pipeline_of([f"c{row}" for row in range(2000)], fs_hz=100_000, window=3600)
