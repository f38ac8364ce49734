import math

import pytest

from streampac import StreampacError, limits


@pytest.mark.parametrize("size", [(384, 30_000, 5), (2048, 2500, 10), (1, 30_000, 3600)])
def test_what_labs_use_is_within_the_limits(size):
    assert limits.check_size(*size) is None


@pytest.mark.parametrize(
    ("size", "remedy"),
    [
        ((limits.MAX_CHANNELS + 1, 250, 5), "2049 channels.*--channels"),
        ((1, limits.MAX_RATE_HZ + 1, 5), "--fs"),
        ((1, 0, 5), "--fs"),
        ((1, math.nan, 5), "--fs"),
        ((1, 250, 0.5), "--window"),
        ((1, 250, limits.MAX_WINDOW_S + 1), "--window"),
        ((2048, 30_000, 5), "samples a window"),
    ],
)
def test_more_is_refused_with_the_remedy(size, remedy):
    with pytest.raises(StreampacError, match=remedy):
        limits.check_size(*size)
