"""A file's own timestamps, through the timebase and into windows."""

import numpy as np
import pytest

from streampac.stream import Chunk, Marker
from tests.support.signals import pipeline_of


def bursts(fs_hz, size, jitter_s, spacing_s=0.0):
    """Each burst is stamped on arrival, and its earlier samples `spacing_s` apart before that."""
    count = int(30 * fs_hz) // size
    arrivals_s = np.arange(count) * size / fs_hz
    arrivals_s += np.random.default_rng(size).uniform(0, jitter_s, count)
    return 1e5 + (arrivals_s[:, None] - spacing_s * np.arange(size)[::-1]).ravel()


def shifted(where, by_s):
    times_s = np.arange(7500) / 250
    times_s[where] += by_s
    return times_s


STAMPS = {  # times, declared rate, and the samples in a packet that must be missed
    "exact": (np.arange(30_000) / 1000, 1000, 1),
    "slight jitter": (bursts(1000, 20, 0.0002, 1 / 1000), 1000, 4),
    "30 kHz": (bursts(30_000, 300, 0.001, 1 / 30_000), 30_000, 300),
    "whole milliseconds": (np.round(np.arange(27_000) / 900, 3), 900, 9),
    "repeats": (bursts(256, 12, 0.003), 256, 12),
    "half-second bursts": (bursts(250, 125, 0.005), 250, 125),
    "one-second chunks": (bursts(250, 250, 0.01, 1 / 250), 250, 250),
    "steps back": (shifted(slice(100, None, 437), -0.01), 250, 12),
    "a lasting step back": (shifted(slice(2000, None), -0.02), 250, 3),
    "early and late": (
        np.arange(7500) / 250 + np.random.default_rng(0).normal(0, 1e-3, 7500),
        250,
        12,
    ),
    "wrong rate": (np.arange(6000) / 200, 256, 2),
    "wrong rate in chunks": (bursts(200, 32, 0.001, 1 / 256), 256, 32),
}


def gaps(times_s, fs_hz):
    """For each window: its last sample's number, and whether it is said to span a gap."""
    pipeline = pipeline_of(fs_hz=fs_hz, window=5, hop=0.23, map=False)
    chunk = Chunk(np.arange(times_s.size, dtype=float)[None], times_s)
    windows = pipeline.push(chunk, is_last=True)
    return np.array([(each.samples[0, -1], each.left_out is not None) for each in windows], int).T


def check_only_gap_is_at(first_after, times_s, fs_hz, false_share=0.0):
    last, said = gaps(times_s, fs_hz)
    spans = (last >= first_after) & (last - 5 * fs_hz + 1 < first_after)
    assert spans.any()
    assert said[spans].all()
    assert said[~spans].mean() <= false_share


@pytest.mark.parametrize("kind", STAMPS)
def test_a_lost_packet_is_a_gap_and_jitter_is_not(kind):
    times_s, fs_hz, packet = STAMPS[kind]
    start = times_s.size // 2 // packet * packet
    # After a whole second of exact stamps, the first jitter passes for one lost sample.
    false_share = 0.07 * (kind == "one-second chunks")
    times_s = np.delete(times_s, np.s_[start : start + packet])
    check_only_gap_is_at(start, times_s, fs_hz, false_share)


@pytest.mark.parametrize("jump_s", [0.3, -0.3, 86_400, -86_400])
@pytest.mark.parametrize("kind", ["exact", "repeats"])
def test_a_clock_jump_is_a_gap(kind, jump_s):
    times_s, fs_hz, _ = STAMPS[kind]
    check_only_gap_is_at(3600, times_s + jump_s * (np.arange(times_s.size) >= 3600), fs_hz)


@pytest.mark.parametrize("missing", [np.nan, np.inf])
def test_a_missing_stamp_loses_nothing(missing):
    assert not gaps(shifted(3000, missing), 250)[1].any()


def test_a_loss_every_second_does_not_pass_for_jitter():
    times_s = bursts(256, 12, 0.003, 1 / 256).reshape(-1, 12)
    assert gaps(np.delete(times_s, np.s_[::21], axis=0).ravel(), 256)[1].all()


def test_a_delay_that_is_made_up_is_no_gap():
    times_s = np.arange(7500) / 250
    times_s[3000:3100] = times_s[3099]
    assert not gaps(times_s, 250)[1].any()


@pytest.mark.parametrize(
    ("name", "skip", "column", "unit_s", "fs_hz"),
    [("muse", 1, 0, 1, 256), ("openbci", 5, 22, 0.001, 250)],
)
def test_real_bluetooth_stamps(shared, name, skip, column, unit_s, fs_hz):
    (path,) = (shared / "data/formats" / name).iterdir()
    times_s = unit_s * np.loadtxt(path, delimiter=",", skiprows=skip, usecols=column)
    check_only_gap_is_at(9600, np.delete(times_s, np.s_[9600:9612]), fs_hz, false_share=0.01)


@pytest.mark.parametrize("kind", STAMPS)
def test_only_a_wrong_rate_draws_a_warning(kind):
    times_s, fs_hz, _ = STAMPS[kind]
    pipeline = pipeline_of(fs_hz=fs_hz, map=False)
    assert pipeline.timebase.measured_fs_hz is None
    times_s = times_s + 0.5 * (np.arange(times_s.size) > 0.9 * times_s.size)
    list(pipeline.push(Chunk(np.zeros((1, times_s.size)), times_s), newest_only=True))
    if kind.startswith("wrong"):
        assert "--fs 200." in pipeline.timebase.rate_warning
    else:
        assert pipeline.timebase.measured_fs_hz == pytest.approx(fs_hz, rel=0.005)
        assert pipeline.timebase.rate_warning is None


def window_after_losing(times_s, fs_hz, lost):
    """A window that ends 2 s after the last loss. Its samples are their own true numbers."""
    numbers = np.delete(np.arange(times_s.size), lost)
    numbers = numbers[numbers < max(lost) + 2 * fs_hz]
    pipeline = pipeline_of(fs_hz=fs_hz, window=5, hop=0.01, map=False)
    (window,) = pipeline.push(
        Chunk(numbers[None] * 1.0, times_s[numbers]), newest_only=True, is_last=True
    )
    return window


@pytest.mark.parametrize("kind", STAMPS)
def test_lost_packets_get_their_place_back(kind):
    times_s, fs_hz, packet = STAMPS[kind]
    starts = [(times_s.size // 2 + round(s * fs_hz)) // packet * packet for s in (0, 1.3)]
    starts = starts[: 1 if packet > fs_hz / 4 else 2]
    lost = [start + i for start in starts for i in range(packet)]
    window = window_after_losing(times_s, fs_hz, lost)
    numbers, usable = window.samples[0], window.left_out == 0
    assert np.isnan(numbers).sum() == pytest.approx(len(lost), abs=0.004 * fs_hz * len(starts))
    assert set(np.diff(numbers)[usable[1:] & usable[:-1]]) == {1}
    assert np.mean(~usable) < len(lost) / numbers.size + 0.03


@pytest.mark.parametrize("jump_s", [-0.3, 86_400, -86_400])
def test_nothing_from_before_a_clock_jump_is_used(jump_s):
    numbers = np.arange(2000.0)
    pipeline = pipeline_of(window=5, map=False)
    chunk = Chunk(numbers[None], 1e5 + numbers / 250 + jump_s * (numbers >= 1100))
    (window,) = pipeline.push(chunk, newest_only=True)
    assert np.nanmin(window.samples) == 1100


@pytest.mark.parametrize("kind", ["exact", "repeats", "one-second chunks"])
def test_a_marker_on_a_files_own_stamps_blanks_its_sample(kind):
    times_s, fs_hz, _ = STAMPS[kind]
    pipeline = pipeline_of(fs_hz=fs_hz, map=False, blank={"markers": ["1"], "span": [0, 0.001]})
    number = 20 * fs_hz + 7
    pipeline.mark(Marker(times_s[number], "1"))
    windows = pipeline.push(Chunk(np.arange(times_s.size, dtype=float)[None], times_s))
    holding = [each for each in windows if number in each.samples]
    assert holding
    assert all(each.left_out[each.samples[0] == number].all() for each in holding)


@pytest.mark.parametrize(("t", "n_warnings"), [(1003.0, 0), (1500.0, 0), (3.0, 1), (1.7e9, 1)])
def test_a_marker_on_another_clock_is_pointed_out_once(caplog, t, n_warnings):
    pipeline = pipeline_of(map=False, blank={"markers": ["1"], "span": [0, 0.02]})
    for second in range(3):
        pipeline.mark(Marker(t + second, "1"))
    list(pipeline.push(Chunk(np.zeros((1, 1500)), 1000 + np.arange(1500) / 250)))
    assert caplog.text.count("lies outside the signal") == n_warnings
