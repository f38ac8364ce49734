"""Markers and triggers in a run. `version_2` is simulated, and is never made afresh."""

import contextlib
from pathlib import Path

import numpy as np

from streampac.messages import Event
from streampac.offline.analysis import open_input
from streampac.settings import Settings
from streampac.stored.runs import Run
from streampac.stream import Marker
from tests.support.runs import recording

VERSION_2 = Path(__file__).with_name("version_2")
BLANK = {"markers": ["1"], "span": [-0.01, 0.03]}
TRIGGER = {"target": "t", "phase": 90, "min_interval": 0.5}


def again(folder, **settings):
    with open_input(folder, Settings(**settings)) as run:
        return [each for step in run.steps() for each in step.updates]


def listed(updates):
    return [[each for u in updates for each in getattr(u, key)] for key in ("triggers", "landings")]


def mark(session, t):
    session.pipeline.mark(Marker(t, "1"))
    session.recorder.on_event(Event(t=float(t), kind="marker", text="1"))


@contextlib.contextmanager
def stimulating(folder, **settings):
    """As the monitor does it, with every third trigger dropped."""
    with recording(folder, blank=BLANK, trigger=TRIGGER, **settings) as session:
        decider, push = session.pipeline.triggers, session.pipeline.push

        def send_and_push(chunk, **_):
            for due in decider.push(chunk, age_s=0.0):
                on_time = (decider.outcomes.n_sent + decider.outcomes.n_dropped) % 3 != 1
                state = "sent" if decider.settle(due, on_time=on_time) else "dropped"
                session.recorder.on_trigger(due.trigger, state)
                session.pipeline.blank(due.trigger.t)
                session.recorder.on_trigger(due.trigger, "decided")
            # Each chunk is shorter than a hop, and skipping keeps the pipeline from deciding too.
            return push(chunk, newest_only=True)

        session.pipeline.push = send_and_push
        yield session


def test_a_late_marker_blanks_from_the_same_hop_again_also_after_a_reconnection(tmp_path):
    with recording(tmp_path, blank=BLANK, map=False) as session:
        late_s = session.play(3).times_s[-1] - 0.6
        mark(session, late_s)
        session.play(0.5)
        session.connect()
        mark(session, session.play(1).times_s[100])
        session.play(1.25)
    on_a = [update for update in session.updates if update.channel == "a"]
    assert [update.usable < 1 for update in on_a] == [False] * 5 + [True] * 4
    assert on_a[4].t > late_s
    assert again(tmp_path) == session.updates


def test_triggers_are_listed_and_blanked_as_they_were_though_some_were_dropped(tmp_path):
    with stimulating(tmp_path, map=False) as session:
        for _ in range(70):
            session.play(0.2, mi=0.4)
    steps = list(Run(tmp_path).triggers())
    triggers, landings = listed(session.updates)
    assert len(landings) > 2
    assert (dropped := {each.t for each in steps if each.state == "dropped"})
    assert not dropped & {each.t for each in triggers}
    assert again(tmp_path) == session.updates

    longer = again(tmp_path, window=3)
    assert listed(longer) == [triggers, landings]
    assert longer[-1].usable < 0.95
    other, _ = listed(again(tmp_path, trigger={"phase": -90}))
    assert {each.phase_deg for each in other} == {-90}


def test_version_2_opens_whole(caplog):
    run = Run(VERSION_2)
    assert (run.header.version, run.settings.rules, run.settings.trigger.phase) == (2, 2, 90)
    (segment,) = run.segments
    assert np.isnan(segment.read(0, segment.n_samples).samples).sum() == 10
    assert [(each.text, each.seq) for each in run.taken_markers()] == [("1", 17)]
    assert {each.state for each in run.triggers()} == {"decided", "sent", "dropped"}
    updates = list(run.updates())
    assert [update.seq for update in updates] == list(range(49))
    assert any(update.feedback.reward for update in updates)
    assert updates[-1].targets["t"].evidence.seconds > 13
    assert all(listed(updates))
    assert not caplog.text

    def outline(updates):
        return [(each.t, each.usable < 1, each.triggers, each.landings) for each in updates]

    assert outline(again(VERSION_2, alpha=0.05)) == outline(updates)
