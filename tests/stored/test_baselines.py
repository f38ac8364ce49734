"""Saving a baseline, and loading it for a later session."""

import json

import numpy as np
import pytest

from streampac import StreampacError, Tracker
from tests.support.signals import SMALL, channels


def tracker_of(labels, settings=(), **feedback):
    return Tracker(250, list(labels), **SMALL | dict(settings), feedback={"target": "t"} | feedback)


def test_a_saved_baseline_gives_the_same_z_at_once(tmp_path):
    samples, path = channels(3, 12), tmp_path / "rest.json"
    samples[2] = 0
    updates = tracker_of("abc", baseline=8, save_baseline=path).feed(samples)
    again = tracker_of("abc", load_baseline=path).feed(samples)
    assert [update.feedback.state for update in again[:3]] == ["running", "running", "baseline"]
    assert [u.feedback.z for u in again[-3:]] == [u.feedback.z for u in updates[-3:]]


def test_only_a_collected_baseline_is_saved_and_only_once(tmp_path):
    saving = {"target": "theta_gamma", "baseline": 2, "save_baseline": tmp_path / "rest.json"}
    for feedback in (saving, saving | {"load_baseline": tmp_path / "rest.json"}):
        tracker = Tracker(250, feedback=feedback, map=False)
        for chunk in np.array_split(channels(1, 10), 10, axis=1):
            tracker.feed(chunk)
        assert [path.name for path in tmp_path.iterdir()] == ["rest.json"]


def test_saving_never_overwrites(tmp_path, caplog):
    (path := tmp_path / "rest.json").write_text("precious")
    tracker_of("a", baseline=2, save_baseline=path).feed(channels(1, 6))
    assert path.read_text() == "precious"
    assert list(json.loads((tmp_path / "rest-2.json").read_text())["channels"]) == ["a"]
    assert "rest-2.json" in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"targets": {"t": "7x70"}}, "target 6-7x55-60, and this run has 7x70"),
        ({"window": 4}, "window_s 5"),
        ({"reference": "b"}, "reference None"),
        ({"bipolar": {"x": ("a", "b")}}, "bipolar {}"),
        ({"slow_bandwidth": 4}, "slow_bandwidth_hz 2"),
        ({"channels": "a,b"}, "no channel b"),
    ],
)
def test_a_baseline_of_something_else_is_refused(tmp_path, options, message):
    matching, path = {"window": 5, "channels": "a"}, tmp_path / "rest.json"
    tracker_of("ab", matching, baseline=1, save_baseline=path).feed(channels(2, 8))
    with pytest.raises(StreampacError, match=message):
        tracker_of("ab", matching | options, load_baseline=path)


@pytest.mark.parametrize(
    ("text", "message"),
    [(None, "No such file"), (b"\xff", "Cannot load"), (b'{"version": 3}', "Upgrade")],
)
def test_a_bad_baseline_file_is_refused(tmp_path, text, message):
    if text:
        (tmp_path / "rest.json").write_bytes(text)
    with pytest.raises(StreampacError, match=message):
        tracker_of("a", load_baseline=tmp_path / "rest.json")


def test_a_baseline_that_could_not_be_saved_is_not_started(tmp_path):
    with pytest.raises(StreampacError, match="Cannot save the baseline"):
        tracker_of("a", save_baseline=tmp_path / "missing/rest.json")
