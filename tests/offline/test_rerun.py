import shutil

import pytest

from streampac import StreampacError, analyze
from streampac.messages import Event
from tests.offline.test_released_run import FOLDER as RELEASED
from tests.offline.test_released_run import decoded, recorded_updates
from tests.support.commands import command
from tests.support.runs import recording

FEEDBACK = {"target": "t", "baseline": 3}


def again(folder, **settings):
    return decoded(command("analyze", folder, **settings))


@pytest.fixture(scope="module")
def eventful(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "eventful"
    with recording(folder, feedback=FEEDBACK) as session:
        session.play(3)
        session.play(1.1, late=True)
        session.play(3, rows=[1])
        session.play(4, mi=0.45)
        session.command("pause")
        session.play(1, mi=0.45)
        session.command("resume")
        session.play(2, mi=0.45)
        session.stall()
        session.play(3, mi=0.45)
        session.connect(("b", "c", "a"), 500.0)
        session.play(3, mi=0.45)
        session.command("restart_baseline")
        session.play(3)
    return folder


def test_a_run_is_reproduced_exactly(eventful):
    recorded = recorded_updates(eventful)
    assert again(eventful) == recorded
    assert any(update.feedback.reward for update in recorded)
    assert any(update.feedback.paused for update in recorded)


def test_flags_win_over_the_recorded_settings(eventful):
    recorded = [update for update in recorded_updates(eventful) if update.channel == "b"]
    updates = again(eventful, channels="b", feedback={"threshold": 1e6})
    assert [u.feedback.z for u in updates] == [u.feedback.z for u in recorded]
    assert not any(update.feedback.reward for update in updates)
    assert all(update.mapped for update in updates)


def test_with_another_hop_commands_keep_their_times(eventful):
    updates = again(eventful, hop=0.1, channels="b")
    assert [update.seq for update in updates] == list(range(len(updates)))
    paused_s = [update.t for update in updates if update.feedback.paused]
    assert (min(paused_s), max(paused_s)) == pytest.approx((1011.2, 1012.1), abs=0.11)


def test_a_sham_run_is_reproduced_without_the_run_it_replayed(eventful, tmp_path):
    shutil.copytree(eventful, tmp_path / "earlier")
    with recording(
        tmp_path / "sham", feedback=FEEDBACK | {"sham": tmp_path / "earlier"}
    ) as session:
        session.play(12)
    shutil.rmtree(tmp_path / "earlier")
    assert again(tmp_path / "sham") == session.updates
    assert any(u.feedback.reward and not u.true_feedback.reward for u in session.updates)


@pytest.mark.parametrize(("duration_s", "message"), [(0, "holds no samples"), (1, "too short")])
def test_a_run_without_a_window_is_explained(tmp_path, duration_s, message):
    with recording(tmp_path / "run") as session:
        session.play(duration_s)
    with pytest.raises(StreampacError, match=message):
        again(tmp_path / "run")


def test_the_summary_leaves_out_real_stimuli_under_other_triggers():
    folder, blank = RELEASED.with_name("version_2"), {"span": [0, 0.1]}
    as_recorded = analyze(folder, blank=blank)
    without = analyze(folder, blank=blank, trigger={"target": None})
    assert as_recorded.triggers["t"]
    assert not without.triggers["t"]
    assert without.summary == as_recorded.summary


def test_start_and_stop_choose_the_hops_and_a_pause_before_them_holds(eventful):
    updates = again(eventful, channels="b", start=9.3, stop=13)
    assert (updates[0].t, updates[-1].t) == pytest.approx((1011.5, 1013), abs=0.01)
    assert updates[0].feedback.paused


def test_markers_from_an_events_file_are_blanked_beside_the_runs_own(tmp_path):
    with recording(tmp_path / "run", map=False) as session:
        session.play(6)
        session.recorder.on_event(Event(t=1005.5, kind="marker", text="late"))
        session.play(1)
    (tmp_path / "events.tsv").write_text("onset\tduration\ttrial_type\n0.5\t0\ttap\n")
    blank = {"markers": ["tap"], "span": [0, 0.2]}
    updates = again(tmp_path / "run", events=tmp_path / "events.tsv", blank=blank, channels="a")
    assert updates[0].usable < 0.91
    assert updates[-1].usable == 1
