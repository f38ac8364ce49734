"""`version_1` holds made-up values. It must open for ever, so it is never made afresh."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from streampac import StreampacError
from streampac.sources.files import open_recording
from streampac.stored.runs import Run, is_run, load_sham
from streampac.stream import Marker

VERSION_1 = Path(__file__).with_name("version_1")


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(VERSION_1, tmp_path / "run")


def change_header(folder, **fields):
    header = folder / "run.json"
    header.write_text(json.dumps(json.loads(header.read_text()) | fields))


def test_version_1_opens():
    assert is_run(VERSION_1)
    run = Run(VERSION_1 / "run.json")
    assert str(run.settings.targets["t"]) == "7x63"
    assert [(each.cause, each.n_samples, each.info.fs_hz) for each in run.segments] == [
        ("connect", 6, 250),
        ("stall", 4, 250),
        ("connect", 3, 500),
    ]
    first, second = run.segments[0].chunks(4)
    np.testing.assert_array_equal(second.samples, [[4, 5], [104, 105]])
    np.testing.assert_allclose(first.times_s, [1, 1.004, 1.008, 1.012])
    assert next(run.updates()).pairs[0].mi == 0.4
    assert run.hops() == {0: {"a", "b"}, 2: set()}
    assert [(each.action, each.seq) for each in run.commands()] == [("pause", 1)]


def test_files_that_were_cut_short_lose_only_their_ends(copy, caplog):
    for name in ("samples-001.f64", "times-002.f64", "updates.jsonl"):
        (copy / name).write_bytes((copy / name).read_bytes()[:-5])
    (copy / "times-003.f64").unlink()
    assert [segment.n_samples for segment in Run(copy).segments] == [5, 3]
    assert len(list(Run(copy).updates())) == 3
    assert not caplog.text


@pytest.mark.parametrize("damage", [b"\0\0\0", b'{"t":1,"kind":"note","text":"\xff"}'])
def test_a_damaged_line_is_named_and_left_out(copy, caplog, damage):
    (copy / "events.jsonl").write_bytes(damage + b"\n" + (copy / "events.jsonl").read_bytes())
    assert len(list(Run(copy).events())) == 2
    assert "Line 1 of" in caplog.text


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"version": 4, "settings": None}, "Upgrade streampac"),
        ({"format": "other"}, "is not a recorded run"),
        ({"settings": {"novel": 1}}, "'novel'"),
    ],
)
def test_a_header_that_is_not_understood_is_refused(copy, fields, message):
    change_header(copy, **fields)
    with pytest.raises(StreampacError, match=message):
        _ = Run(copy).settings


def test_a_sham_feed_holds_over_skipped_hops():
    assert [shown.reward for shown in load_sham(VERSION_1, 0.25)] == [True, True, False]


def test_the_sham_feed_that_a_version_1_run_keeps_opens():
    feed = load_sham(VERSION_1.with_name("sham_version_1") / "sham.jsonl", 0.25)
    assert [(each.z, each.reward) for each in feed] == [(None, False), (2.75, True)]


def test_a_sham_of_another_hop_is_refused():
    with pytest.raises(StreampacError, match=r"Use --hop 0\.25"):
        load_sham(VERSION_1, 1)


def test_a_run_without_feedback_is_no_sham(copy):
    (copy / "updates.jsonl").unlink()
    with pytest.raises(StreampacError, match="holds no feedback"):
        load_sham(copy, 0.25)


def test_as_a_recording_segments_are_joined_with_their_gaps():
    with open_recording(VERSION_1, select="1") as recording:
        assert (recording.n_samples, recording.markers) == (10, (Marker(1.01, "go"),))
        across = recording.read(5, 7)
    np.testing.assert_array_equal(across.samples, [[5, 0], [105, 100]])
    np.testing.assert_array_equal(across.times_s, [1.02, 5])


@pytest.mark.parametrize("select", [None, "3"])
def test_parts_of_different_layouts_are_listed(select):
    with pytest.raises(StreampacError, match=r"--select: 1 \(2 channels.*2 \(3 channels at 500 Hz"):
        open_recording(VERSION_1, select=select)


def test_the_manuals_example_reads_a_run(capsys):
    manual = (Path(__file__).parents[3] / "docs" / "recording.md").read_text(encoding="utf-8")
    (example,) = re.findall(r"```python\n(.*?)```", manual, re.DOTALL)
    exec(example.replace('"runs/s01"', repr(str(VERSION_1))), {})
    assert "(6, 2)" in capsys.readouterr().out
