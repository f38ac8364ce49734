import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streampac import StreampacError
from streampac.pipeline.windows import Ring
from streampac.stream import Chunk
from tests.support.signals import chunk_of, pipeline_of


def counter(n, fs_hz=250):
    return chunk_of(np.arange(n, dtype=float), fs_hz)


@given(st.integers(1, 20), st.lists(st.integers(0, 50), max_size=20))
def test_a_ring_holds_the_newest_values(capacity, sizes):
    ring, everything = Ring(2, capacity), np.empty((2, 0))
    for size in sizes:
        values = everything.shape[1] + np.arange(size) + np.array([[0], [0.5]])
        everything = np.hstack([everything, values])
        ring.write(values)
        np.testing.assert_array_equal(ring.read(), everything[:, -capacity:])


@pytest.mark.parametrize(("n", "seqs"), [(499, []), (500, [0]), (561, [0]), (562, [0, 1])])
def test_the_first_window_ends_with_its_last_sample(n, seqs):
    windows = list(pipeline_of().push(counter(n)))
    assert [window.seq for window in windows] == seqs
    assert all(window.t == window.samples[0, -1] / 250 for window in windows)


def test_fractional_hops_do_not_drift():
    for window in pipeline_of(hop=0.25).push(counter(250 * 600)):
        assert abs(window.samples[0, -1] - (499 + 62.5 * window.seq)) <= 0.5
    assert window.seq == 4 * 598


def test_a_hop_may_be_longer_than_the_window():
    windows = list(pipeline_of(hop=3).push(counter(2000)))
    assert [window.samples[0, 0] for window in windows] == [0, 750, 1500]


def test_skipping_gives_the_newest_window_and_keeps_the_clock():
    pipeline, chunk = pipeline_of(), counter(1200)
    every = list(pipeline_of().push(chunk))
    head = Chunk(chunk.samples[:, :1010], chunk.times_s[:1010])
    (newest,) = pipeline.push(head, newest_only=True)
    later = list(pipeline.push(Chunk(chunk.samples[:, 1010:], chunk.times_s[1010:])))
    assert [window.seq for window in (newest, *later)] == [8, 9, 10, 11]
    for window in (newest, *later):
        np.testing.assert_array_equal(window.samples, every[window.seq].samples)


def test_nothing_is_spliced_across_an_interruption():
    pipeline = pipeline_of()
    assert len(list(pipeline.push(counter(600)))) == 2
    pipeline.interrupt()
    assert list(pipeline.push(chunk_of(-np.ones(499), start_s=9))) == []
    (window,) = pipeline.push(chunk_of(-np.ones(1), start_s=9 + 499 / 250))
    assert (window.seq, window.left_out, window.samples.max()) == (2, None, -1)


def test_a_chunk_of_the_wrong_shape_is_refused():
    with pytest.raises(StreampacError, match=r"Give \(2, n\) samples"):
        pipeline_of("ab").feed(Chunk(np.zeros((10, 2)), np.arange(10.0)))
