"""A run that release 0.1 recorded, with every kind of fault, a pause, a stall and rewards."""

from pathlib import Path

from streampac.offline.analysis import analyze_path
from streampac.settings import Settings
from streampac.stored.runs import Run

FOLDER = Path(__file__).parents[1] / "stored" / "runs" / "version_1_training"


def test_it_holds_what_it_is_kept_for():
    recorded = list(Run(FOLDER).updates())
    assert {each.quality for each in recorded} == {"ok", "gap", "flat", "clipped", "artefact"}
    assert {each.targets["t"].verdict for each in recorded} >= {"coupled", "none", "harmonic"}
    assert sum(each.feedback.reward for each in recorded) == 44
    assert any(each.feedback.paused for each in recorded)
    assert any(each.pairs for each in recorded)


def test_it_gives_its_recorded_updates_and_rewards():
    again = [update for step in analyze_path(FOLDER, Settings()) for update in step.updates]
    assert again == list(Run(FOLDER).updates())
