"""Rewards cannot be had without the brain. Something changes 10 s after the baseline's end."""

import json

import numpy as np
import pytest

from streampac import Tracker, to_json
from tests.support.signals import band_noise, channels

CHANGE_S = 55


class Person:
    """The parts of a recording. `after` is 1 from the change on."""

    def __init__(self, fs_hz=250, fast_hz=(60, 100), duration_s=100):
        self.fs_hz, self.fast_hz, self.n = fs_hz, fast_hz, duration_s * fs_hz
        self.rng = np.random.default_rng(0)
        self.t = np.arange(self.n) / fs_hz
        self.after = self.t >= CHANGE_S

    def noise(self, low_hz, high_hz):
        return band_noise(self.rng, self.n, low_hz, high_hz, self.fs_hz)

    def theta(self):
        return np.cos(2 * np.pi * np.cumsum(8 + 0.3 * self.noise(0.05, 1)) / self.fs_hz)

    def brain(self, depth, gamma=1):
        theta = self.theta()
        fast = 0.5 * gamma * (1 + depth * theta) * self.noise(*self.fast_hz)
        return 2 * theta + fast + self.noise(0.5, self.fs_hz / 2)

    def muscle(self):
        """White, and as strong in the fast band as the gamma."""
        share = (self.fast_hz[1] - self.fast_hz[0]) / (self.fs_hz / 2)
        return self.after * 0.5 * self.rng.standard_normal(self.n) / np.sqrt(share)

    def bursts(self):
        return self.after * 0.7 * np.exp(0.6 * self.noise(0.5, 20)) * self.noise(*self.fast_hz)

    def train(self, *rows, settings=None, **feedback):
        """Each row's updates."""
        labels = list("abcdef"[: len(rows)])
        tracker = Tracker(self.fs_hz, labels, **self.settings(**feedback) | (settings or {}))
        updates = tracker.feed(rows)
        return [updates[row :: len(rows)] for row in range(len(rows))]

    def settings(self, **feedback):
        options = {"window": 5, "hop": 1, "map": False}
        options["targets"] = {"t": {"slow": "7-9", "fast": self.fast_hz}}
        options["feedback"] = {"target": "t", "baseline": 40} | feedback
        return options


def share(updates, what, from_s=CHANGE_S + 6, to_s=np.inf):
    return np.mean([bool(getattr(u.feedback, what)) for u in updates if from_s <= u.t < to_s])


@pytest.mark.parametrize(
    ("fs_hz", "fast_hz"), [(500, (60, 100)), (250, (60, 100)), (128, (30, 45))]
)
def test_muscle_is_told_from_mains_and_from_the_targets_own_band(fs_hz, fast_hz):
    person = Person(fs_hz, fast_hz)
    mains = (1 + 5 * person.after) * np.sin(2 * np.pi * 50 * person.t)
    tense, humming, stronger, ended = person.train(
        person.brain(0.7) + mains + person.muscle(),
        person.brain(0.7) + mains,
        person.brain(0.7, gamma=1 + 2 * person.after),
        person.brain(0.7 * ~person.after),
        direction="down",
    )
    assert share(tense, "inhibited") > 0.9
    assert {u.feedback.inhibited for u in tense} == {(), ("muscle",)}
    assert share(tense, "reward") == 0
    assert max(share(each, "inhibited") for each in (humming, stronger, ended)) < 0.1
    assert share(ended, "reward") > 0.6


@pytest.mark.parametrize(
    ("options", "rewarded"),
    [({}, 0), ({"muscle": False}, 1), ({"settings": {"rules": 1}}, 1)],
)
def test_a_trembling_jaw_earns_nothing_unless_the_check_is_off(options, rewarded):
    person = Person()
    chewing = person.theta()
    jaw = 2 * person.after * chewing + (1 + chewing) * person.muscle()
    (updates,) = person.train(person.noise(0.5, 125) + jaw, **options)
    assert share(updates, "reward") == pytest.approx(rewarded, abs=0.1)


@pytest.mark.parametrize(("direction", "depth", "trained"), [("up", 0, 0.7), ("down", 0.7, 0)])
def test_uncoupled_bursts_do_not_move_the_score_but_coupling_does(direction, depth, trained):
    person = Person()
    bursting, changed = person.train(
        person.brain(depth) + person.bursts(),
        person.brain(np.where(person.after, trained, depth)),
        direction=direction,
    )
    assert share(bursting, "reward") < 0.1
    assert abs(np.mean([u.feedback.z for u in bursting[-35:]])) < 1.2
    assert share(changed, "reward") > 0.85
    for update in bursting[-35:]:
        shown, mi = update.feedback, update.targets["t"].mi
        assert (shown.z > shown.threshold) == (mi > shown.threshold_mi)


def test_evidence_rewards_coupling_too_weak_for_one_window():
    person = Person(duration_s=140)
    rows = [person.brain(depth * person.after) for depth in (0.18, 0.18, 0.18, 0, 0)]
    by_window = person.train(*rows[:3], settings={"hop": 2})
    found = person.train(*rows, score="evidence", settings={"hop": 2})
    rewarded = [share(updates, "reward", CHANGE_S + 60) for updates in by_window + found]
    assert np.mean(rewarded[:3]) < 0.5 < np.mean(rewarded[3:6])
    assert max(rewarded[6:]) < 0.15


def test_a_jaw_earns_nothing_while_it_is_still_in_the_evidence():
    person = Person()
    chewing = person.theta()
    jaw = (person.t < 70) * (2 * person.after * chewing + (1 + chewing) * person.muscle())
    (updates,) = person.train(
        person.noise(0.5, 125) + jaw, score="evidence", settings={"horizon": 20}
    )
    assert share(updates, "inhibited", 76, 84) == 1
    assert share(updates, "reward", CHANGE_S + 3) == 0
    assert not updates[-1].feedback.inhibited


def test_the_phase_may_come_from_another_channel():
    person = Person()
    theta = person.theta()
    gamma = (1 + 0.7 * person.after * theta) * person.noise(60, 100) + person.noise(0.5, 125)
    targets = {"other": "7x70@a", "t": "7-9x60-100@b"}
    updates, _ = person.train(gamma, theta + person.noise(1, 125), settings={"targets": targets})
    assert share(updates, "reward") > 0.85


def test_an_inhibit_band_is_held_to_its_baseline_or_to_a_power():
    person = Person()
    beta = 2 * person.after * np.sin(2 * np.pi * 22 * person.t)
    inhibit = {
        "beta": "20-25",
        "lenient": {"band": "20-25", "max_ratio": 1000},
        "below 2": {"band": "20-25", "max_power": 1.7},
        "above 2": {"band": "20-25", "max_power": 2.3},
    }
    (updates,) = person.train(person.brain(0.7) + beta, inhibit=inhibit, threshold=-99)
    assert share(updates, "reward", 48, CHANGE_S) == 1
    assert {(u.feedback.inhibited, u.feedback.reward) for u in updates[-35:]} == {
        (("beta", "below 2"), False)
    }


def test_an_old_baseline_scores_at_once_and_learns_muscle(tmp_path, caplog):
    person = Person()
    samples = person.brain(0.7) + person.muscle()
    path = tmp_path / "old.json"
    (released,) = person.train(samples, settings={"rules": 1}, save_baseline=path)
    stored = json.loads(path.read_text()) | {"version": 1}
    del stored["channels"]["a"]["levels"]
    path.write_text(json.dumps(stored))
    assert "learnt" not in caplog.text

    (updates,) = person.train(samples, load_baseline=path)
    assert caplog.text.count("learnt from the next 10 s") == 1
    scores = [u.feedback.z for u in updates[:40]]
    assert abs(np.mean(scores)) < 0.5
    assert 0.6 < np.std(scores) < 1.3
    assert share(updates, "inhibited", 0, CHANGE_S) < 0.1
    assert share(updates, "inhibited") > 0.9
    assert not any("inhibited" in to_json(update) for update in released)


def test_a_saved_baseline_knows_muscle_from_the_first_window(tmp_path):
    person = Person()
    samples = person.brain(0.7) + person.muscle()
    person.train(samples, save_baseline=(path := tmp_path / "new.json"))
    (updates,) = person.train(samples[CHANGE_S * 250 :], load_baseline=path)
    assert json.loads(path.read_text())["version"] == 2
    assert updates[0].feedback.inhibited == ("muscle",)


def test_a_target_that_leaves_no_room_for_muscle_says_so(caplog):
    Tracker(128, map=False, targets={"t": "4-5x22-57"}, feedback={"target": "t"})
    assert "muscle = false" in caplog.text


@pytest.mark.parametrize(
    ("bands", "fast_hz"),
    [("6-7x55-60", (55, 60)), ("4-9x35-90", (55, 60)), ("6-8x60-100", (60, 100))],
)
def test_by_default_a_step_in_coupling_is_rewarded_and_rest_is_not(bands, fast_hz):
    samples = channels(6, 170, mi=lambda t: 0.45 * (t >= 125), fast_hz=fast_hz)
    options = {"window": 5, "map": False, "targets": {"t": bands}, "feedback": {"target": "t"}}
    updates = Tracker(250, 6, **options).feed(samples)
    t = np.array([update.t for update in updates[::6]])
    rewards = np.array([update.feedback.reward for update in updates]).reshape(-1, 6)
    assert not rewards[t < 65].any()
    assert rewards[(t > 65) & (t < 125)].mean(axis=0).max() <= 0.15
    assert rewards[t > 130].mean(axis=0).min() >= 0.9
