import numpy as np
import pytest

from streampac.settings.fields import Band, parse_axis, parse_band, parse_target


@pytest.mark.parametrize("value", ["6-7", " 6 - 7 ", "6\u20137", [6, 7], (6.0, "7")])
def test_a_band(value):
    band = parse_band(value)
    assert (band, band.centre_hz, str(band)) == (Band(6, 7), 6.5, "6-7")


def test_one_frequency_is_a_band():
    assert (parse_band(7), str(parse_band("7"))) == (Band(7, 7), "7")


@pytest.mark.parametrize("value", ["7-6", "", "0-4", "-4", "1-2-3", "nan", "6-inf", "theta", []])
def test_bad_bands(value):
    with pytest.raises(ValueError, match="such as 6-7"):
        parse_band(value)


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
    assert parse_axis(value) == axis


@pytest.mark.parametrize("value", ["7:4:1", "4:7:0", "4:7:1:1", "4-7", "", "0,4", []])
def test_bad_axes(value):
    with pytest.raises(ValueError, match="START:STOP:STEP"):
        parse_axis(value)


@pytest.mark.parametrize("value", ["1:1e300:1e-300", "1:1001:1", range(1, 1002)])
def test_a_huge_axis_is_refused_before_it_is_built(value):
    with pytest.raises(ValueError, match="limit"):
        parse_axis(value)


def test_targets():
    assert parse_target("6-7\u00d755-60") == {"slow": "6-7", "fast": "55-60"}
    assert parse_target("7X63@ Cx1")["phase_channel"] == "Cx1"
    with pytest.raises(ValueError, match="SLOWxFAST"):
        parse_target("6-7")
