import errno
import shutil
import subprocess
import sys
import threading

import numpy as np
import pytest

from streampac import StreampacError
from streampac.offline.analysis import open_input
from streampac.settings import Settings
from streampac.sinks import recorder
from streampac.sinks.recorder import RunWriter
from streampac.sources.files import open_recording
from streampac.stored.baselines import save_baseline
from streampac.stored.runs import Run
from tests.support.processes import wait_until
from tests.support.runs import recording

FEEDBACK = {"target": "t", "baseline": 8}


def reanalysed(folder):
    with open_input(folder, Settings()) as run:
        return [update for step in run.steps() for update in step.updates]


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.is_file()}


def test_samples_updates_events_and_settings_come_back_exactly(tmp_path):
    with recording(tmp_path, hop=0.5) as session:
        chunks = [session.play(1.5), session.play(1.1, mi=0.4)]
        session.command("note", 'say "é"\n')
    run = Run(tmp_path)
    (segment,) = run.segments
    stored = segment.read(0, segment.n_samples)
    np.testing.assert_array_equal(stored.samples, np.hstack([each.samples for each in chunks]))
    np.testing.assert_array_equal(stored.times_s, np.hstack([each.times_s for each in chunks]))
    assert list(run.updates()) == session.updates != []
    assert [event.text for event in run.events()] == ['say "é"\n']
    assert run.settings.hop == 0.5


def test_analyze_reproduces_an_eventful_run(tmp_path):
    with recording(tmp_path, feedback=FEEDBACK) as session:
        session.play(4.1)
        session.command("restart_baseline")
        session.play(10.3)
        session.play(3.1, mi=0.45, rows=[1])
        session.command("pause")
        session.play(1.3, mi=0.45, late=True)
        session.command("resume")
        session.play(2.2, mi=0.45)
        session.stall()
        session.play(3.1, mi=0.45)
        session.stall()
        session.connect("abc", 500.0)
        session.play(3.3, mi=0.45)
    assert {update.feedback.reward for update in session.updates} == {True, False}
    assert [segment.cause for segment in Run(tmp_path).segments] == ["connect", "stall", "connect"]
    assert reanalysed(tmp_path) == session.updates


def test_a_run_keeps_the_baseline_and_the_sham_that_it_loaded(tmp_path):
    earlier = tmp_path / "earlier"
    with recording(earlier, feedback=FEEDBACK) as session:
        session.play(11)
        session.play(4, mi=0.45)
        baseline = save_baseline(earlier / "rest.json", session.pipeline.baseline)
    loading = {"target": "t", "load_baseline": baseline, "sham": earlier}
    with recording(tmp_path / "sham", feedback=loading) as session:
        session.play(8)
    shutil.rmtree(earlier)
    assert any(each.feedback.reward != each.true_feedback.reward for each in session.updates)
    assert reanalysed(tmp_path / "sham") == session.updates


def test_a_second_run_goes_beside_the_first(tmp_path):
    with recording(tmp_path / "s01") as session:
        session.play(1)
    before = contents(tmp_path / "s01")
    for name in ("s01-2", "s01-3"):
        with recording(tmp_path / "s01") as session:
            assert session.recorder.folder == tmp_path / name
    assert contents(tmp_path / "s01") == before


def test_a_folder_of_other_files_gets_numbered_runs_inside(tmp_path):
    (tmp_path / "updates.jsonl").write_text("mine")
    for name in ("run-1", "run-2"):
        with recording(tmp_path) as session:
            assert session.recorder.folder == tmp_path / name
    assert contents(tmp_path) == {"updates.jsonl": b"mine"}


def test_a_file_in_the_folders_place_is_refused(tmp_path):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(StreampacError, match="Cannot record in"), recording(tmp_path / "file"):
        pass


def test_nothing_is_held_back_from_a_killed_process(tmp_path):
    script = f"""
from pathlib import Path
from tests.support.runs import recording
with recording(Path({str(tmp_path)!r})) as session:
    session.play(2.01)
    input()
"""
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE) as process:
        updates = tmp_path / "updates.jsonl"
        wait_until(lambda: updates.exists() and updates.stat().st_size, "the updates", 240)
        process.kill()
    assert Run(tmp_path).segments[0].n_samples == 502
    assert len(list(Run(tmp_path).updates())) == 2


def check_recovery(session, folder):
    wait_until(
        lambda: session.play(0.1) and session.recorder.health() == {"record": "recording"},
        "the recovery",
    )
    run = Run(folder)
    assert run.segments[1].cause == "loss"
    assert "loss of data" in list(run.events())[-1].text
    with open_recording(folder) as whole:
        assert np.diff(whole.read(0, whole.n_samples).times_s).max() > 0.09


def test_a_full_disk_is_reported_and_leaves_a_gap(tmp_path, monkeypatch, caplog):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(recorder, "RETRY_S", 0.02)
    with recording(tmp_path) as session:
        session.play(1)
        wait_until(lambda: Run(tmp_path).segments, "the first samples")
        with monkeypatch.context() as disk:
            disk.setattr(RunWriter, "append", refuse)
            session.play(2)
            wait_until(lambda: session.recorder.health() == {"record": "disk full"}, "the report")
        check_recovery(session, tmp_path)
    assert caplog.text.count("is losing data: disk full") == 1


def test_a_hanging_disk_holds_up_nothing_and_leaves_a_gap(tmp_path, monkeypatch):
    disk, append = threading.Event(), RunWriter.append
    monkeypatch.setattr(RunWriter, "append", lambda *call: disk.wait() and append(*call))
    monkeypatch.setattr(recorder, "RETRY_S", 0.02)
    monkeypatch.setattr(recorder, "MAX_QUEUED_BYTES", 10_000)
    with recording(tmp_path) as session:
        for _ in range(8):
            session.play(0.5)
        assert session.recorder.health() == {"record": "disk too slow"}
        disk.set()
        check_recovery(session, tmp_path)
