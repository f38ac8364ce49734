"""The rules of a reward, hop by hop, on scores that are given by hand."""

import math
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import replace

from streampac import StreampacError, Update
from streampac.build_pipeline import make_pipeline
from streampac.messages import INVALID_TARGET, Command, Feedback, Target
from streampac.pipeline.feedback.levels import muscle_bands
from streampac.pipeline.feedback.reward import BaselineCollector
from streampac.pipeline.feedback.trainer import Trainer
from streampac.settings import Settings, TargetSettings, make_plan
from streampac.stored.baselines import (
    Baseline,
    Conditions,
    Level,
    Rest,
    load_baseline,
)
from streampac.stream import StreamInfo
from tests.pipeline.test_rewards import Person
from tests.support.signals import chunk_of, pipeline_of

UNIT = Baseline(
    version=1, conditions=Conditions("7x63", 5, None, {}, 2), channels={"a": Rest(0, 1)}
)
"""With this baseline, z is MI."""


def target(mi, verdict="coupled", phase_deg=0):
    return Target(mi=mi, phase_deg=phase_deg, p=0.01, type="monophasic", verdict=verdict)


class Session:
    """One channel's trainer, given targets (or their MI) by hand. A hop is 0.25 s."""

    def __init__(self, baseline=UNIT, sham=None, baseline_s=60, **options):
        feedback = {"target": "t", "threshold": 2, "dwell": 0, "hysteresis": 0} | options
        feedback["baseline"] = baseline_s
        plan = make_plan(Settings(targets={"t": "7x63"}, feedback=feedback), 250)
        self.trainer = Trainer(plan, ("a",), baseline, sham)
        self.seq = 0

    def updates(self, *targets):
        updates = []
        for found in targets:
            named = {"t": found if isinstance(found, Target) else target(found)}
            fields = {"schema": 1, "channel": "a", "t": 0, "quality": "ok", "pairs": ()}
            updates += self.trainer.apply([Update(seq=self.seq, targets=named, **fields)])
            self.seq += 1
        return updates

    def rewards(self, *targets):
        return "".join(".R"[update.feedback.reward] for update in self.updates(*targets))

    def command(self, action):
        self.trainer.command(Command(action=action))


@pytest.mark.parametrize(
    ("options", "scores", "rewards"),
    [
        ({}, [1.9, 2.1, 1.9, 3], ".R.R"),
        ({"direction": "down"}, [3, -1.9, -2.1], "..R"),
        ({"hysteresis": 0.5}, [1.6, 2.1, 1.6, 1.4, 1.6], ".RR.."),
        ({"dwell": 0.5}, [3, 3, 0, 3, 3, 3, 3], ".....RR"),
        ({"refractory": 1}, [3, 3, 0, 3, 3, 3, 3], "RR....R"),
        ({"dwell": 0.25}, [3, 3, INVALID_TARGET, 3, 3], ".R..R"),
        ({}, [target(9, "harmonic"), target(9, "intermodulation"), target(9, "none")], "..R"),
        ({"phase_range": (150, -150)}, [target(3, phase_deg=d) for d in (0, 170, -160)], ".RR"),
        ({"phase_range": (-180, 180)}, [target(3, phase_deg=d) for d in (0, 170)], "RR"),
    ],
)
def test_reward_rules(options, scores, rewards):
    assert Session(**options).rewards(*scores) == rewards


def test_training_down_reports_a_signed_threshold():
    (update,) = Session(direction="down").updates(0)
    assert (update.feedback.threshold, update.feedback.threshold_mi) == (-2, -2)


def test_a_stall_or_a_pause_ends_the_reward():
    session = Session(dwell=0.25)
    assert session.rewards(3, 3) == ".R"
    session.trainer.withdraw()
    assert session.rewards(3, 3) == ".R"
    session.command("pause")
    assert [(u.feedback.reward, u.feedback.paused) for u in session.updates(3, 3)] == [(0, 1)] * 2
    session.command("resume")
    assert session.rewards(3, 3) == ".R"


def test_skipped_hops_count_as_time():
    session = Session(dwell=1)
    session.updates(3)
    session.seq += 3
    assert session.rewards(3) == "R"


def test_an_adaptive_threshold_holds_the_reward_rate():
    session, scores = Session(reward_rate=0.3, adapt_over=30), np.random.default_rng(0).random(600)
    for level in (0, 5):
        assert session.rewards(*scores + level)[200:].count("R") == pytest.approx(120, abs=20)


def test_the_baseline_counts_only_valid_unpaused_data():
    session = Session(None)
    session.updates(*[INVALID_TARGET] * 300)
    session.command("pause")
    session.updates(*[9] * 300)
    session.command("resume")
    shown = [update.feedback for update in session.updates(*[0.1, 0.3] * 120, 0.2)]
    assert {(each.state, each.z, each.reward) for each in shown[:-1]} == {("baseline", None, False)}
    assert (shown[119].progress, shown[-1].state) == (0.5, "running")
    assert shown[-1].z == pytest.approx(0)
    assert session.trainer.baseline.channels["a"].mean == pytest.approx(0.2)

    session.command("restart_baseline")
    assert session.trainer.baseline is None
    assert session.updates(9)[0].feedback.state == "baseline"


def test_spurious_coupling_stays_out_of_the_baseline():
    session = Session(None, baseline_s=1)
    session.updates(0.1, target(0.9, "harmonic"), 0.2, target(0.9, "intermodulation"), 0.1, 0.2)
    assert session.trainer.baseline.channels["a"].mean == pytest.approx(0.15)


def test_a_baseline_that_harmonics_hold_up_says_so_once(caplog):
    session = Session(None)
    session.updates(*[target(0.9, "harmonic")] * 60)
    assert not caplog.text
    session.updates(*[target(0.9, "harmonic")] * 60)
    assert caplog.text.count("reject = false") == 1


def test_the_spread_allows_for_overlapping_windows():
    """Means of 20 values of unit variance, in a baseline so short that a plain SD is 12% low."""
    rng, variances = np.random.default_rng(0), []
    for _ in range(1500):
        collector = BaselineCollector(20, 5)
        for value in np.convolve(rng.standard_normal(99), np.ones(20), "valid") / math.sqrt(20):
            collector.add(value, 0.25)
        variances.append(collector.rest().sd ** 2)
    assert np.mean(variances) == pytest.approx(1, abs=0.06)


def test_a_sham_run_replays_what_it_safely_can():
    waiting = Feedback(state="baseline", z=None, reward=False)
    earlier = [waiting, *(Feedback(state="running", z=z, reward=z > 2) for z in (3, 4, 0))]
    earlier.insert(2, Feedback(state="running", z=None, reward=False))
    session = Session(sham=earlier)
    updates = session.updates(0, 0, 5, 0)
    assert [update.feedback.z for update in updates] == [3, 4, 0, 3]
    assert [update.true_feedback.reward for update in updates] == [False, False, True, False]
    assert session.rewards(INVALID_TARGET, 0, 0) == "..R"
    session.command("pause")
    assert session.rewards(0, 0, 0) == "..."
    assert Session(None, sham=earlier).rewards(*[0.1, 0.2] * 120, 0) == "." * 240 + "R"
    with pytest.raises(StreampacError, match="no feedback to replay"):
        Session(sham=[waiting])


def test_the_feedback_channel_outlasts_a_reconnection():
    pipeline = pipeline_of("ab", feedback={"target": "t"})
    pipeline.reconnect(StreamInfo("test", 250, ("b", "a")))
    assert pipeline.meta().feedback_channel == "a"
    with pytest.raises(StreampacError, match="no feedback channel 'a'"):
        pipeline.reconnect(StreamInfo("test", 250, ("b", "c")))


@pytest.mark.parametrize(
    ("values", "warning"),
    [
        ({"feedback": {"baseline": 60}}, "baseline under [feedback] has no effect. Add --feedback"),
        ({"trigger": {"delay": 0.1}}, "delay under [trigger] has no effect. Add --trigger"),
        ({"feedback": {"baseline": 60, "target": "theta_gamma"}}, ""),
        (Settings().model_dump(mode="json"), ""),
    ],
)
def test_a_table_without_its_target_is_not_passed_in_silence(caplog, values, warning):
    make_pipeline(Settings(**values | {"map": False}), StreamInfo("s", 250, ("a",)))
    assert warning in caplog.text if warning else not caplog.text


def test_a_sham_reward_is_withheld_by_the_participants_own_muscle_only():
    person = Person()
    rewarded = Feedback(state="running", z=3, reward=True, threshold=2)
    earlier = [rewarded, replace(rewarded, reward=False, inhibited=("muscle",))]
    samples = person.brain(0) + person.muscle() * (person.t < 75)
    updates = pipeline_of(sham=earlier, **person.settings(dwell=3)).feed(chunk_of(samples))
    assert [u.feedback.inhibited for u in updates] == [u.true_feedback.inhibited for u in updates]
    states = "".join("m" if u.feedback.inhibited else ".R"[u.feedback.reward] for u in updates[42:])
    assert states.strip("R").lstrip("m") == "..."
    assert states[0] == states[-1] == "R"
    assert states.count("m") >= 18


@pytest.mark.parametrize(
    ("target", "fs_hz", "bands"),
    [
        ("7-9x60-100", 1000, "20-45 115-215"),
        ("4-9x35-90", 250, "108-120"),
        ("0.4-1.5x11-16", 250, "20-120"),
        ("13-30x50-200", 1000, "253-352"),
        ("4-9x22-55", 128, ""),
    ],
)
def test_where_muscle_is_watched(target, fs_hz, bands):
    sides, _ = muscle_bands(TargetSettings.model_validate(target), fs_hz)
    assert " ".join(map(str, sides)) == bands


def test_a_baseline_of_version_1_opens():
    """The file holds made-up values. It must open for ever, so it is never made afresh."""
    baseline = load_baseline(Path(__file__).with_name("baseline_version_1.json"))
    assert baseline.conditions == Conditions("7x63", 5, "M1", {"STN": ("DBS1", "DBS2")}, 2)
    assert baseline.channels == {"STN": Rest(0.125, 0.0625), "Cz": None}


def test_a_baseline_of_version_2_opens():
    """The file holds made-up values. It must open for ever, so it is never made afresh."""
    baseline = load_baseline(Path(__file__).with_name("baseline_version_2.json"))
    levels = {"fast": Level(2, 0.25), "noise": Level(0.5, 0.125)}
    levels["muscle 20-54,72-120"] = Level(0.25, 0.0625)
    assert baseline.channels == {"STN": Rest(0.125, 0.0625, levels), "Cz": None}
    with pytest.raises(StreampacError, match='taken with score = "evidence"'):
        baseline.check_applies(replace(baseline.conditions, horizon_s=None), ("STN",))
