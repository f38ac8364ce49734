import numpy as np
import pytest

from streampac import StreampacError
from streampac.settings import Band, make_settings


def target_of(value):
    return make_settings(targets={"a": value}).targets["a"]


def band_of(value):
    return target_of({"slow": value, "fast": 63}).slow


@pytest.mark.parametrize("value", ["6-7", " 6 - 7 ", "6\u20137", [6, 7], (6.0, "7")])
def test_a_band(value):
    band = band_of(value)
    assert (band, band.centre_hz, str(band)) == (Band(6, 7), 6.5, "6-7")


def test_one_frequency_is_a_band():
    assert (band_of(7), str(band_of("7"))) == (Band(7, 7), "7")


@pytest.mark.parametrize("value", ["7-6", "", "0-4", "-4", "1-2-3", "nan", "6-inf", "theta", []])
def test_bad_bands(value):
    with pytest.raises(StreampacError, match="such as 6-7"):
        band_of(value)


@pytest.mark.parametrize(
    ("value", "axis"),
    [
        ("4:7:1", (4, 5, 6, 7)),
        ("4:6", (4, 5, 6)),
        ("4:7:2", (4, 6)),
        ("0.1:0.3:0.1", (0.1, 0.2, 0.3)),
        ("70, 56,63,56", (56, 63, 70)),
        (7, (7,)),
        (np.array([8, 4]), (4, 8)),
    ],
)
def test_an_axis_is_inclusive_and_ascending(value, axis):
    assert make_settings(slow=value).slow == axis


@pytest.mark.parametrize("value", ["7:4:1", "4:7:0", "4:7:1:1", "4-7", "", "0,4", []])
def test_bad_axes(value):
    with pytest.raises(StreampacError, match="START:STOP:STEP"):
        make_settings(slow=value)


@pytest.mark.parametrize("value", ["1:1e300:1e-300", "1:1001:1", range(1, 1002)])
def test_a_huge_axis_is_refused_before_it_is_built(value):
    with pytest.raises(StreampacError, match="limit"):
        make_settings(slow=value)


def test_targets():
    assert target_of("6-7\u00d755-60") == target_of({"slow": "6-7", "fast": "55-60"})
    assert target_of("7X63@ Cx1").phase_channel == "Cx1"
    with pytest.raises(StreampacError, match="SLOWxFAST"):
        target_of("6-7")
