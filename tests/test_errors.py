import numpy as np
import pytest

from streampac import StreampacError, analyze


def refusal(channel, labels):
    with pytest.raises(StreampacError) as caught:
        analyze(np.ones((len(labels), 1250)), 250, labels=labels, channels=channel)
    return str(caught.value)


def test_a_long_listing_is_cut_short():
    assert refusal("x", ["a", "b", "c"]).endswith("a, b, c.")
    assert refusal("x", [f"e{n}" for n in range(500)]).endswith("e18, e19 and 480 more.")


def test_an_unknown_name_gets_the_nearest_and_the_choices():
    assert refusal("czz", ["Fz", "Cz"]) == (
        "There is no channel 'czz'. Did you mean 'Cz'? Choose from: Fz, Cz."
    )


def test_nothing_is_suggested_when_nothing_is_near():
    assert "Did you mean" not in refusal("hippocampus", ["Fz", "Cz"])
