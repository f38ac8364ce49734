"""A run that release 0.1 recorded, with every kind of fault, a pause, a stall and rewards."""

from pathlib import Path

import msgspec
import pytest

from streampac import Update, __version__, analyze
from tests.support.commands import command, read_table

FOLDER = Path(__file__).parents[1] / "stored" / "runs" / "version_1_training"


def decoded(lines):
    return msgspec.json.Decoder(Update).decode_lines(lines)


def recorded_updates(folder):
    return decoded((folder / "updates.jsonl").read_bytes())


def test_it_holds_what_it_is_kept_for():
    recorded = recorded_updates(FOLDER)
    assert {each.quality for each in recorded} == {"ok", "gap", "flat", "clipped", "artefact"}
    assert {each.targets["t"].verdict for each in recorded} >= {"coupled", "none", "harmonic"}
    assert sum(each.feedback.reward for each in recorded) == 44
    assert any(each.feedback.paused for each in recorded)
    assert any(each.pairs for each in recorded)


@pytest.mark.parametrize("name", ["version_1", "version_1_training", "version_2"])
def test_alone_it_gives_its_recorded_lines(name, caplog):
    folder = FOLDER.with_name(name)
    assert command("analyze", folder).encode() == (folder / "updates.jsonl").read_bytes()
    assert "the recorded ones, read from the file" in caplog.text


def test_the_library_gives_the_recorded_rewards_and_a_computed_summary(caplog):
    result = analyze(FOLDER)
    assert sum(result.table["reward"]) == 44
    assert min(result.summary["seconds"]) > 10
    assert result.summary == analyze(FOLDER, alpha=0.05).summary
    assert "A summary or evidence map is computed from its samples" in caplog.text


def test_any_setting_has_it_computed_again_with_a_note(caplog):
    assert all(each is not None for each in analyze(FOLDER, alpha=0.05).table["evidence_seconds"])
    assert f"analysed by this version ({__version__})" in caplog.text
    assert set(analyze(FOLDER, rules=1).table["evidence_seconds"]) == {None}


def test_every_output_works_on_it(tmp_path):
    names = {"out": "t.csv", "summary": "s.csv", "report": "r.html"}
    command("analyze", FOLDER, **{key: tmp_path / name for key, name in names.items()})
    n_updates = len(recorded_updates(FOLDER))
    assert len((tmp_path / "t.csv").read_text().splitlines()) == 1 + n_updates
    assert len((tmp_path / "s.csv").read_text().splitlines()) == 3
    assert "read from the file" in (tmp_path / "r.html").read_text()


def test_a_summary_that_cannot_be_made_leaves_no_earlier_one_standing(tmp_path):
    files = {"out": tmp_path / "t.csv", "summary": tmp_path / "s.csv"}
    command("analyze", FOLDER, **files)
    command("analyze", FOLDER.with_name("version_1"), **files)
    assert read_table(files["summary"]) == []


def test_its_updates_stand_without_enough_samples_for_a_summary(caplog):
    folder = FOLDER.with_name("version_1")
    result = analyze(folder)
    assert result.table["t"] == [update.t for update in recorded_updates(folder)]
    assert not result.summary["file"]
    assert "The run has no summary" in caplog.text
