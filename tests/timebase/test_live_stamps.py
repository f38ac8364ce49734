"""The timebase behind simulated amplifiers, whose samples' true times are known."""

import itertools
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streampac import to_json
from streampac.stream import Chunk, joined
from streampac.timebase.sample_times import Timebase
from tests.support.senders import AMPLIFIERS, START_S, UNIX_S, Sender


def timed(sender, seconds=30, seed=0, **options):
    """The timebase, and all that it gave. The rows are each sample's true number and time."""
    timebase = Timebase(sender.fs_hz, **{"timestamps": "auto"} | options)
    parts = [timebase.push(each.chunk(), each.arrived_s) for each in sender.send(seconds, seed)]
    return timebase, joined([part for part in [*parts, timebase.finish()] if part])


def settled_errors_s(chunk):
    return (chunk.times_s - chunk.samples[1])[chunk.samples[1] > START_S + 8]


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("name", AMPLIFIERS)
def test_times_are_true_and_only_losses_are_gaps(name, seed):
    _, chunk = timed(AMPLIFIERS[name], seed=seed)
    errors_s = np.abs(settled_errors_s(chunk))
    assert np.median(errors_s) < 0.0015
    assert np.quantile(errors_s, 0.99) < 0.006
    n_lost = np.diff(chunk.samples[0], prepend=-1) - 1
    assert np.abs(chunk.timing["n_lost"] - n_lost).max() <= 2


@pytest.mark.parametrize(
    ("name", "source", "detail"),
    [
        ("exact", "sender", ""),
        ("bluetooth", "sender", ""),
        ("true stamps over a jittery link", "sender", ""),
        ("ahead once", "sender", ""),
        ("ahead", "arrival", "later than"),
        ("fast counter", "arrival", "later than"),
        ("slow counter", "arrival", "from a counter"),
        ("milliseconds", "arrival", "not in seconds"),
    ],
)
def test_the_status_says_which_clock_is_in_use_and_why(name, source, detail):
    status = timed(AMPLIFIERS[name])[0].status()
    assert json.loads(to_json(status))["source"] == source
    assert detail in status.detail if detail else status.detail is None


@pytest.mark.parametrize("name", ["bluetooth", "true stamps over a jittery link"])
def test_the_stated_jitter_is_the_links(name):
    assert 4 < timed(AMPLIFIERS[name])[0].status().jitter_ms < 20


def test_the_stated_error_is_honest():
    _, chunk = timed(AMPLIFIERS["bluetooth"], 120)
    stated_s = np.sqrt(np.mean(chunk.timing["sd_s"][2560:] ** 2))
    assert 0.2 < np.sqrt(np.mean(settled_errors_s(chunk) ** 2)) / stated_s < 1.5


def test_a_sender_that_allows_for_its_latency_is_believed_and_reported():
    timebase, chunk = timed(Sender(latency_s=0.04))
    assert np.abs(settled_errors_s(chunk)).max() < 1e-9
    assert "at least 40 ms earlier" in timebase.status().detail


@pytest.mark.parametrize(
    ("options", "error_s"),
    [
        ({"timestamps": "sender"}, 0.1),
        ({"timestamps": "arrival"}, 0.04),
        ({"latency_s": 0.04}, 0.0),
    ],
)
def test_the_settings_choose_the_clock_and_take_the_latency_off(options, error_s):
    _, chunk = timed(Sender(latency_s=0.04, error_s=lambda _: 0.1), 12, **options)
    assert settled_errors_s(chunk) == pytest.approx(error_s, abs=0.001)


@pytest.mark.parametrize("jump_s", [86_400, -86_400])
def test_a_clock_that_jumps_is_a_gap_and_the_times_stay_on_this_machines(jump_s):
    _, chunk = timed(Sender(error_s=lambda t: jump_s * (t > 10)), 20)
    assert np.abs(settled_errors_s(chunk)).max() < 0.001
    assert np.isinf(chunk.timing["n_lost"]).sum() == 1


@pytest.mark.parametrize("interval_ms", [15, 30, 45, 46, 47.5, 48, 48.75, 100])
def test_a_radio_with_a_pace_of_its_own_does_not_pass_for_the_clock(interval_ms):
    timebase, chunk = timed(Sender(256, 12, "sending", interval_s=interval_ms / 1000), 40)
    later = chunk.samples[1] > START_S + 15
    assert np.median(np.abs(chunk.times_s - chunk.samples[1])[later]) < 0.003
    assert not chunk.timing["n_lost"][later].any()
    assert timebase.rate_warning is None


@pytest.mark.parametrize("dropout_s", [0.048, 0.6, 3])
def test_a_dropout_that_a_counter_hides_is_found_in_its_place(dropout_s):
    timebase, parts = Timebase(1000, timestamps="auto"), []
    for sent in Sender().send(20):
        if not 10_000 <= sent.numbers[0] < 10_000 + 1000 * dropout_s:
            stamps_s = sent.stamps_s - dropout_s * (sent.numbers[0] > 10_000)
            parts.append(timebase.push(Chunk(sent.chunk().samples, stamps_s), sent.arrived_s))
    chunk = joined([part for part in parts if part])
    assert np.flatnonzero(chunk.timing["n_lost"]).tolist() == [10_000]
    assert np.abs(settled_errors_s(chunk)).max() < 0.001


def test_stamps_that_allow_for_a_latency_outlast_a_change_in_the_link():
    timebase = Timebase(1000, timestamps="auto")
    for sent in Sender(latency_s=0.03).send(15):
        timebase.push(sent.chunk(), sent.arrived_s + 0.005 * (sent.numbers[0] > 8000))
    assert timebase.status().source == "sender"


def test_a_sender_that_falls_behind_keeps_its_stamps_and_shows_its_age():
    timebase = Timebase(1000, timestamps="auto")
    for sent in Sender().send(20):
        now_s = sent.arrived_s + 0.2 * max(0, sent.arrived_s - START_S - 10)
        timebase.push(sent.chunk(), now_s)
    assert timebase.status().source == "sender"
    assert timebase.age_s(now_s) == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize("stamps", ["true", "sending", "unix"])
def test_a_backlog_loses_nothing(stamps):
    timebase, parts = Timebase(1000, timestamps="auto"), []
    for sent in Sender(stamps=stamps).send(20):
        held_s = max(0, START_S + 14 - sent.arrived_s) * (sent.arrived_s > START_S + 10)
        stamps_s = sent.stamps_s + held_s * (stamps == "sending")
        parts.append(timebase.push(Chunk(sent.chunk().samples, stamps_s), sent.arrived_s + held_s))
    chunk = joined([part for part in parts if part])
    assert not chunk.timing["n_lost"].any()
    assert np.abs(settled_errors_s(chunk)).max() < 0.001


@pytest.mark.parametrize("ahead_s", [UNIX_S, 3])
def test_markers_are_moved_from_the_senders_own_clock(ahead_s):
    timebase, now_s = timed(Sender(error_s=lambda _: ahead_s), 5)[0], START_S + 5
    assert timebase.marker_time_s(now_s - 0.1, now_s) == now_s - 0.1
    assert timebase.marker_time_s(now_s - 0.1 + ahead_s, now_s) == pytest.approx(
        now_s - 0.1, abs=1e-3
    )
    assert timebase.marker_time_s(3.0, now_s) is None


STEPS = st.lists(
    st.tuples(
        st.sampled_from([0, 0.004, -0.013, 0.017, 0.3, -2, 1e9, np.nan]), st.integers(0, 999)
    ),
    max_size=12,
)


@given(STEPS, st.sampled_from([0, 0.003]), st.lists(st.integers(0, 1000), max_size=8))
def test_any_stamps_give_every_sample_once_however_they_are_cut(steps, jitter_s, cuts):
    stamps_s = np.arange(1000) / 250 + np.random.default_rng(0).exponential(jitter_s, 1000)
    for step_s, at in steps:
        stamps_s[at : at + 1 if np.isnan(step_s) else None] += step_s
    chunk, timebase = Chunk(np.arange(1000.0)[None], stamps_s), Timebase(250)
    edges = [0, *sorted(cuts), 1000]
    parts = [timebase.push(chunk.part(*each)) for each in itertools.pairwise(edges)]
    pieced = joined([part for part in [*parts, timebase.finish()] if part])
    whole = Timebase(250).push(chunk, is_last=True)
    np.testing.assert_array_equal(whole.samples, chunk.samples)
    assert np.isfinite(whole.times_s).all()
    has_nan = np.isnan(stamps_s).any()
    np.testing.assert_allclose(pieced.times_s, whole.times_s, rtol=0, atol=1e-5 * has_nan)
    np.testing.assert_array_equal(pieced.timing["n_lost"], whole.timing["n_lost"])


@given(st.integers(0, 1000), st.floats(-1e6, 1e9))
def test_the_origin_of_the_senders_clock_does_not_matter(seed, origin_s):
    sender = Sender(256, 12, "sending", jitter_s=0.005, error_s=lambda _: origin_s)
    _, chunk = timed(sender, 3, seed, timestamps="arrival")
    assert np.abs(chunk.times_s - chunk.samples[1]).max() < 0.02
    assert (np.diff(chunk.times_s) > 0).all()
