import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streampac import StreampacError
from tests.support.recordings import jumps, read

N = 20_000
INDEX = np.arange(N)


def rate_and_times(override_hz=None, **variables):
    """Those of an .npz file that holds these variables."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "a.npz"), **variables)
        found = read(Path(folder, "a.npz"), fs_hz=override_hz)
    return found.fs_hz, found.times_s


def clock_of(stamps, label="time", override_hz=None):
    return rate_and_times(override_hz, data=np.zeros(len(stamps)), **{label: stamps})


@pytest.mark.parametrize(
    ("label", "per_second", "origin_s"),
    [
        ("time", 1, 0),
        ("Time (ms)", 1e3, 5),
        ("time_us", 1e6, 5),
        ("t [µs]", 1e6, 5),
        ("Time (min)", 1 / 60, 0),
        ("timestamp", 1, 1.7e9),
        ("timestamp", 1e3, 1.7e9),
        ("timestamp", 1e9, 1.7e9),
    ],
)
def test_units(label, per_second, origin_s, caplog):
    fs_hz, times_s = clock_of((origin_s + INDEX / 250) * per_second, label)
    assert fs_hz == 250
    np.testing.assert_allclose(times_s, INDEX / 250, atol=1e-6)
    assert not caplog.text


def test_milliseconds_without_a_unit_are_announced(caplog):
    assert clock_of(INDEX * 4)[0] == 250
    assert "taken as milliseconds" in caplog.text


@pytest.mark.parametrize("stamps", [INDEX, INDEX * 4000, INDEX * 0])
def test_times_that_could_mean_anything_need_the_rate(stamps):
    with pytest.raises(StreampacError, match="--fs"):
        clock_of(stamps)
    np.testing.assert_allclose(clock_of(stamps, override_hz=250)[1], INDEX / 250)


@pytest.mark.parametrize("fs_hz", [128, 256, 512, 750, 976.5625, 1017.25, 2048, 30_000])
def test_rates_survive_rounding_to_milliseconds(fs_hz):
    assert clock_of((INDEX / fs_hz).round(3))[0] == pytest.approx(fs_hz, rel=2e-4)


@given(
    fs_hz=st.sampled_from([200, 256, 1000]),
    burst=st.sampled_from([1, 12, 32, 120]),
    jitter_s=st.sampled_from([0, 0.0003, 0.005]),
    gap_s=st.sampled_from([0, 0.5, 30, 3e5, -3e5]),
    at=st.integers(1000, N - 1000),
)
def test_the_rate_despite_bursts_jitter_and_a_gap(fs_hz, burst, jitter_s, gap_s, at):
    packet = INDEX // burst
    arrivals_s = packet * burst / fs_hz + np.random.default_rng(at).normal(0, jitter_s, N)[packet]
    stamps_s = arrivals_s + (INDEX % burst) * 1e-6 + gap_s * (packet >= at // burst)
    measured_hz, times_s = clock_of(stamps_s)
    assert measured_hz == pytest.approx(fs_hz, rel=5e-3)
    np.testing.assert_allclose(times_s, stamps_s - stamps_s[0], atol=1e-9)


@pytest.mark.parametrize("packet", [1, 12])
def test_frequent_losses_do_not_lower_the_rate(packet):
    kept = np.random.default_rng(1).random(N)[INDEX // packet] > 0.04
    assert clock_of(INDEX[kept] / 256)[0] == 256


@pytest.mark.parametrize("tick_s", [1, 0.1, 0.01])
@pytest.mark.parametrize("gap_s", [0, 5])
def test_coarse_times_show_true_gaps_only(tick_s, gap_s):
    true_s = 0.6113 + INDEX / 256 + gap_s * (INDEX >= 9000)
    fs_hz, times_s = clock_of(np.floor(true_s / tick_s) * tick_s, "time (s)")
    assert fs_hz == 256
    found = jumps(times_s, 256, periods=2.5)
    assert all(abs(sample - 9000) <= tick_s * 256 + 1 for sample in found)
    assert sum(found.values()) == pytest.approx(gap_s, abs=0.02)


def test_one_lost_sample_in_a_short_file_leaves_the_rate_alone():
    assert clock_of(np.delete(INDEX[:700], 350) / 250)[0] == 250


def test_times_follow_an_overriding_rate():
    np.testing.assert_allclose(clock_of(INDEX / 250, override_hz=500)[1], INDEX / 500)


def test_missing_stamps_are_filled():
    stamps = INDEX / 250
    stamps[[0, 77, 78, N - 1]] = np.nan
    np.testing.assert_allclose(clock_of(stamps)[1], INDEX / 250, atol=1e-9)


def test_a_wrapping_counter_shows_lost_samples():
    counts = np.delete(INDEX % 256, range(250, 260)).astype(float)
    _, times_s = rate_and_times(data=[0 * counts, counts], labels=["Cz", "counter"], fs=250)
    assert jumps(times_s, 250) == {250: 0.044}
