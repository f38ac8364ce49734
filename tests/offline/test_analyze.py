import json
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from streampac import StreampacError, Tracker, to_json
from streampac.cli import app
from tests.support.commands import command, printed_updates, read_table
from tests.support.processes import STREAMPAC, analyze
from tests.support.signals import SMALL, channels

SETTINGS = {"fs": 250, **SMALL}


def test_the_command_prints_what_a_tracker_gives(recording):
    options = ["--window", 2, "--slow", "6,7", "--fast", "56:58", "--target", "t=6-7x55-60"]
    expected = Tracker(250, ["ch1", "ch2"], **SMALL).feed(np.load(recording))
    assert analyze(recording, "--fs", 250, *options) == [json.loads(to_json(u)) for u in expected]


def test_plain_analysis_needs_no_live_library(recording):
    script = (
        "import sys; from streampac.cli import app; app(sys.argv[1:], standalone_mode=False); "
        "assert not {'bokeh', 'pylsl', 'paho', 'dask'} & set(sys.modules)"
    )
    words = [sys.executable, "-c", script, "analyze", recording, "--fs", "250", "--no-map"]
    subprocess.run(words, check=True, stdout=subprocess.DEVNULL)


@pytest.mark.parametrize("window", [6, "all"])
def test_a_file_one_window_long_gives_one_update(recording, window):
    updates = printed_updates(recording, fs=250, window=window, channels="ch2")
    assert [(u["seq"], u["t"], u["channel"]) for u in updates] == [(0, 5.996, "ch2")]


def test_a_short_file_gets_cause_and_remedy_and_spoils_no_earlier_table(recording, tmp_path):
    out = tmp_path / "out.csv"
    command("analyze", recording, out=out, **SETTINGS)
    earlier = out.read_bytes()
    with pytest.raises(StreampacError, match=r"too short: 6 s .* is 10 s\. Use --window all"):
        command("analyze", recording, fs=250, window=10, out=out)
    assert out.read_bytes() == earlier


@pytest.mark.parametrize("with_table", [False, True])
def test_a_closed_pipe_is_quiet_and_files_are_still_finished(tmp_path, with_table):
    np.save(tmp_path / "long.npy", channels(4, 100))
    words = [*STREAMPAC, "analyze", "long.npy", "--fs", "250", "--no-map"]
    words += ["--out", "out.csv"] if with_table else []
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(words, cwd=tmp_path, **pipes) as process:
        assert json.loads(process.stdout.readline())["seq"] == 0
        process.stdout.close()
        assert all(line.endswith(b"s left") for line in process.stderr.read().splitlines())
    assert process.returncode == 0
    if with_table:
        assert len(read_table(tmp_path / "out.csv")) == 4 * 381


def test_the_table_is_tidy_and_holds_no_formula(tmp_path):
    samples = channels(2, 6)
    samples[1, -50:] = np.nan
    np.savetxt(tmp_path / "in.csv", samples.T, delimiter=",", header="=1+1,b", comments="")
    options = {"targets": {"@t": "6-7x55-60", "u": "7x90"}, "feedback": {"target": "u"}}
    updates = printed_updates(tmp_path / "in.csv", out=tmp_path / "out.csv", **SETTINGS | options)
    rows = read_table(tmp_path / "out.csv")
    assert [(row["channel"], row["target"], row["feedback_state"]) for row in rows[:3]] == [
        ("'=1+1", "'@t", ""),
        ("'=1+1", "u", "baseline"),
        ("b", "'@t", ""),
    ]
    expected = [target["mi"] for update in updates for target in update["targets"].values()]
    assert [float(row["mi"]) if row["mi"] else None for row in rows] == expected
    assert (rows[-1]["quality"], rows[-1]["verdict"]) == ("gap", "invalid")


def test_an_interrupted_run_keeps_the_earlier_table(recording, tmp_path, monkeypatch, caplog):
    def write(lines):
        if b'"seq":3,' in lines:
            raise KeyboardInterrupt

    out = tmp_path / "out.csv"
    command("analyze", recording, fs=250, hop=0.2, out=out)
    before = out.read_bytes()
    monkeypatch.setattr(sys.stdout.buffer, "write", write)
    flags = ["--fs=250", "--hop=0.2", f"--out={out}"]
    assert app(["analyze", str(recording), *flags], standalone_mode=False) == 130
    monkeypatch.undo()
    assert out.read_bytes() == before != (tmp_path / "out.csv.partial").read_bytes()
    assert "incomplete" in caplog.text


@pytest.mark.parametrize("flag", ["out", "report"])
def test_outputs_overwrite_no_data(recording, tmp_path, flag):
    before = recording.read_bytes()
    (tmp_path / "link").hardlink_to(recording)
    (tmp_path / "other.csv").write_text("1,2\n")
    for name, message in [
        (recording.name, "also an input"),
        ("link", "also an input"),
        ("other.csv", "not an earlier result"),
        ("missing/new", "folder is missing"),
        (".", "is a folder"),
    ]:
        with pytest.raises(StreampacError, match=message):
            command("analyze", recording, **{flag: tmp_path / name}, **SETTINGS)
    assert recording.read_bytes() == before


def test_a_baseline_is_saved_or_its_absence_explained(recording, tmp_path, caplog):
    for length_s, is_saved in [(60, False), (3, True)]:
        feedback = {"target": "t", "baseline": length_s, "save_baseline": tmp_path / "rest.json"}
        command("analyze", recording, fs=250, feedback=feedback, **SMALL)
        assert (tmp_path / "rest.json").exists() == is_saved
    assert caplog.text.count("ended before its baseline") == 1


def test_only_long_work_shows_progress(recording, caplog, monkeypatch):
    caplog.set_level("INFO", "streampac")
    clock = SimpleNamespace(monotonic=iter([0, 1, 3.1, 4, 5.8, 9]).__next__)
    monkeypatch.setattr("streampac.offline.driver.time", clock)
    command("analyze", recording, hop=1, **SETTINGS)
    said = [message.removeprefix(f"{recording}: ") for message in caplog.messages]
    assert said == ["50%, about 6 s left", "83%, about 2 s left"]
