"""Triggers as the library gives them."""

import numpy as np
import pytest

from streampac import StreampacError, Tracker
from tests.support.signals import SMALL, theta_gamma

FS = 250
SAMPLES = theta_gamma(24, fs_hz=FS)
TIMES_S = np.arange(SAMPLES.size) / FS
DELAY_S = 0.02


def settings(**trigger):
    trigger = {"target": "t", "phase": 0, "delay": DELAY_S, "min_interval": 0.4} | trigger
    blank = {"markers": ["1"], "span": [-0.005, 0.02]}
    return {"targets": {"t": "6-7x55-60"}, "map": False, "trigger": trigger, "blank": blank}


def tracker_of(on_trigger=None, **trigger):
    return Tracker(FS, ["a"], on_trigger=on_trigger, **SMALL | settings(**trigger))


def feed(tracker, size=10_000, samples=SAMPLES):
    parts = np.split(np.arange(samples.size), range(size, samples.size, size))
    return [update for part in parts for update in tracker.feed(samples[part], TIMES_S[part])]


def listed(updates, field="triggers"):
    return [each for update in updates for each in getattr(update, field)]


@pytest.fixture(scope="module")
def updates():
    return feed(tracker_of())


def test_the_next_update_lists_each_trigger_and_a_later_one_its_landing(updates):
    triggers, landings = listed(updates), listed(updates, "landings")
    assert len(triggers) > 15
    assert np.diff([each.t for each in triggers]).min() >= 0.4 - 1e-9
    assert all(0 <= u.t - (each.t - DELAY_S) < 0.26 for u in updates for each in u.triggers)
    assert [each.t for each in landings] == [each.t for each in triggers][: len(landings)]
    assert len(landings) >= len(triggers) - 3
    assert np.median([abs(each.landed_deg) for each in landings]) < 20


@pytest.mark.parametrize("size", [3, 1001])
def test_chunking_changes_nothing(updates, size):
    assert feed(tracker_of(), size) == updates


def test_a_trigger_needs_no_sample_after_its_decision(updates):
    trigger, decided = listed(updates)[5], []
    shorter = tracker_of(decided.append)
    feed(shorter, samples=SAMPLES[trigger.t - DELAY_S - 0.005 >= TIMES_S])
    assert decided[-1] == trigger


@pytest.mark.parametrize(
    "trigger", [{"phase": "preferred"}, {"when": "coupled"}, {"when": "evidence"}]
)
def test_uncoupled_signal_is_not_stimulated(trigger):
    assert len(listed(feed(tracker_of(**trigger), samples=theta_gamma(24, mi=0, fs_hz=FS)))) <= 2


def test_when_evidence_follows_the_horizon_and_when_coupled_the_window():
    def n_late(when):
        return sum(each.t > 20.5 for each in listed(feed(tracker_of(when=when), samples=ending)))

    ending = theta_gamma(24, mi=lambda t: 0.4 * (t < 15), fs_hz=FS)
    assert n_late("coupled") <= 2 < 5 <= n_late("evidence")


def test_when_reward_follows_the_reward_that_is_shown():
    feedback = {"target": "t", "baseline": 8, "channel": "b"}
    trained = theta_gamma(24, mi=lambda t: 0.4 * (t > 18), fs_hz=FS, seed=1)
    both = Tracker(FS, ["a", "b"], **SMALL | settings(when="reward"), feedback=feedback)
    updates = both.feed([SAMPLES, trained])
    rewarded_s = [update.t for update in updates[1::2] if update.feedback.reward]
    assert listed(updates)
    assert all(any(0.3 < each.t - t < 0.6 for t in rewarded_s) for each in listed(updates))


def test_the_tracker_calls_back_in_time_and_takes_markers():
    decided, updates, spoilt = [], [], SAMPLES + 1e3 * (np.arange(SAMPLES.size) % FS == 100)
    tracker = Tracker(FS, on_trigger=lambda each: decided.append((each, now_s)), **settings())
    for second in range(24):
        tracker.mark(second + 100 / FS, "1")
    for start in range(0, spoilt.size, 2):
        now_s = TIMES_S[start + 1]
        updates += tracker.feed(spoilt[start : start + 2])
    assert len(decided) > 10
    assert all(0 < each.t - DELAY_S - now_s < 0.03 for each, now_s in decided)
    with pytest.raises(StreampacError, match="finite number"):
        tracker.mark(np.nan, "1")


@pytest.mark.parametrize(
    ("trigger", "message"),
    [
        ({"target": "u"}, "no target 'u'"),
        ({"channel": "b"}, "no trigger channel 'b'"),
        ({"phase": []}, "a list of 1 to 360"),
        ({"phase": "peak"}, '"preferred" or "random"'),
        ({"phase": 1000}, "from -360 to 360"),
        ({"delay": 0.5}, "too long to forecast 6-7 Hz"),
        ({"min_interval": 0}, "at least 0.01"),
        ({"delay": "auto"}, "needs echo"),
        ({"lead": "soon"}, 'or "auto"'),
        ({"echo": "mic"}, "no echo channel 'mic'"),
        ({"when": "reward"}, "need feedback"),
    ],
)
def test_bad_settings_are_explained(trigger, message):
    with pytest.raises(StreampacError, match=message):
        Tracker(FS, **settings(**trigger))
