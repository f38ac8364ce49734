import numpy as np
import pytest

from streampac.sources.channels import TriggerChannels
from streampac.stream import Chunk, Marker, StreamInfo


@pytest.mark.parametrize("size", [1, 7, 600])
def test_each_new_code_is_a_marker_however_the_samples_are_cut(size):
    codes = np.repeat([0, 5, np.nan, 5, 2, 0], 100)
    samples, times_s = np.array([np.arange(600.0), codes]), np.arange(600) / 100
    channels = TriggerChannels(StreamInfo("a", 100, ("Cz", "ch2"), types=("EEG", "stim")))
    chunks = [Chunk(samples[:, n : n + size], times_s[n : n + size]) for n in range(0, 600, size)]
    assert [m for chunk in chunks for m in channels.markers(chunk)] == [
        *(Marker(1, "5"), Marker(4, "2"))
    ]


def test_a_channel_that_never_rests_is_given_up():
    channels = TriggerChannels(StreamInfo("a", 100, ("Trigger",)))
    restless = Chunk(np.arange(1.0, 501)[None], np.arange(500) / 100)
    assert len(channels.markers(restless)) == 100
    assert channels.rows == channels.markers(restless) == []
