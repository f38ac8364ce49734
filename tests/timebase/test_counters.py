import numpy as np
import pytest

from streampac.stream import Chunk
from streampac.timebase.counters import LiveCounter

INDEX = np.arange(3000)
COUNTERS = {
    "wrapping": INDEX % 256,
    "endless": INDEX + 70_000,
    "daisy": 2 * INDEX % 256,
    "ganglion": np.where(INDEX % 201, 100 + (INDEX % 201 + 1) // 2, 0),
}


def filled(counts, kept, size):
    counter, samples = LiveCounter(0, 250), np.array([counts, INDEX], float)
    parts = np.array_split(kept, len(kept) // size)
    chunks = [counter.filled(Chunk(samples[:, part], part / 250)) for part in parts]
    return np.hstack([c.samples[1] for c in chunks]), np.hstack([c.times_s for c in chunks])


@pytest.mark.parametrize("size", [2, 125])
@pytest.mark.parametrize("counter", COUNTERS)
def test_each_lost_sample_is_a_missing_value_at_its_time(counter, size):
    lost = [1534, 1535, 1536, 1537, 2501, 2502]
    values, times_s = filled(COUNTERS[counter], np.delete(INDEX, lost), size)
    assert np.flatnonzero(values != INDEX).tolist() == lost
    np.testing.assert_allclose(times_s, INDEX / 250)


@pytest.mark.parametrize(
    "counts", [np.float32(2**24 - 1500 + INDEX), INDEX // 700 * 5, INDEX + 9000 * (INDEX > 999)]
)
def test_rounding_trial_numbers_and_leaps_add_nothing(counts):
    np.testing.assert_array_equal(filled(counts, INDEX, 25)[0], INDEX)
