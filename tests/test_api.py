import json

import numpy as np
import pytest

import streampac
from streampac import StreampacError, Tracker, analyze_window, to_json
from streampac.simulate import simulate
from tests.support.processes import analyze
from tests.support.signals import theta_gamma

TARGETS = {"t": "7x63"}


@pytest.fixture(scope="module")
def samples():
    return simulate("linear", fast_hz=63, phase_deg=90, duration_s=6, fs_hz=250).samples[0]


def test_the_public_names_stay():
    names = {"analyze", "analyze_window", "Tracker", "fit_pair", "PairModel", "Update", "to_json"}
    assert names | {"StreampacError", "__version__"} == set(dir(streampac))
    assert all(getattr(streampac, name) for name in dir(streampac))


def test_a_window_a_tracker_and_the_command_agree(samples, tmp_path):
    np.save(tmp_path / "x.npy", samples)
    printed = analyze(tmp_path / "x.npy", "--fs", 250, "--target", "t=7x63")
    tracker = Tracker(250, targets=TARGETS)
    tracked = [u for chunk in np.array_split(samples, 37) for u in tracker.feed(chunk)]
    assert len(printed) == 5
    for update, line in zip(tracked, printed, strict=True):
        assert json.loads(to_json(update)) == line | {"t": pytest.approx(line["t"])}
    assert json.loads(to_json(analyze_window(samples[:1250], 250, targets=TARGETS))) == printed[0]


def test_times_reveal_dropped_samples(samples):
    times = np.arange(1500) / 250 + 0.2 * (np.arange(1500) > 700)
    updates = Tracker(250, ["CA1"], min_usable=1).feed(samples, times)
    assert {(u.channel, u.quality) for u in updates} == {("CA1", "gap")}


@pytest.mark.parametrize("missing", [np.nan, np.inf, np.ma.masked])
def test_a_window_of_mostly_missing_values_gives_no_number(samples, missing):
    window = np.ma.array(samples, copy=True)
    window[100:-100] = missing
    target = analyze_window(window, 250, targets=TARGETS).targets["t"]
    assert (target.verdict, target.mi, target.phase_deg) == ("invalid", None, None)


def test_the_callers_array_is_left_alone(samples):
    window = samples.copy()
    analyze_window(window, 250)
    assert np.array_equal(window, samples)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: analyze_window(np.zeros((2, 2000)), 250), "one channel"),
        (lambda: analyze_window(np.zeros(10), 250), "window"),
        (lambda: analyze_window(["a"], 250), "real numbers"),
        (lambda: analyze_window(np.zeros(2000, complex), 250), "real numbers"),
        (lambda: analyze_window(np.zeros(2000), -1), "fs"),
        (lambda: analyze_window(np.zeros(2000), 250, window=2), "are the window"),
        (lambda: analyze_window(np.zeros(2000), 250, targets={"t": "7x200"}), "Nyquist"),
        (lambda: Tracker(250, windwo=2), "Did you mean"),
        (lambda: Tracker(250, 2).feed(np.zeros((100, 2))), "Transpose"),
        (lambda: Tracker(250).feed(np.zeros(3), [0, 1]), "3 finite times"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(StreampacError, match=message):
        call()


def test_a_tracker_may_be_fed_from_one_buffer_with_jittery_times():
    samples = theta_gamma(8)
    times_s = np.arange(2000) / 250 + np.random.default_rng(0).exponential(0.005, 200).repeat(10)
    whole, buffer, updates = (
        streampac.Tracker(250, map=False).feed(samples, times_s),
        np.zeros(10),
        [],
    )
    tracker = streampac.Tracker(250, map=False)
    for start in range(0, 2000, 10):
        buffer[:] = samples[start : start + 10]
        updates += tracker.feed(buffer, times_s[start : start + 10])
    assert [each.targets for each in updates] == [each.targets for each in whole] != []
