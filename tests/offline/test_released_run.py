"""A run that release 0.1 recorded, with every kind of fault, a pause, a stall and rewards."""

from pathlib import Path

import msgspec
import pytest

from streampac.offline.analysis import analyze_path
from streampac.runs import Run
from streampac.settings import Settings

FOLDER = Path(__file__).parents[1] / "runs" / "version_1_training"


def leaves(value, place=()):
    if not isinstance(value, dict | list | tuple):
        return {place: value}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {at: leaf for key, each in items for at, leaf in leaves(each, (*place, key)).items()}


def test_it_holds_what_it_is_kept_for():
    recorded = list(Run(FOLDER).updates())
    assert {each.quality for each in recorded} == {"ok", "gap", "flat", "clipped", "artefact"}
    assert {each.targets["t"].verdict for each in recorded} >= {"coupled", "none", "harmonic"}
    assert sum(each.feedback.reward for each in recorded) == 44
    assert any(each.feedback.paused for each in recorded)
    assert any(each.pairs for each in recorded)


def test_it_gives_its_recorded_updates_and_rewards():
    again = [update for step in analyze_path(FOLDER, Settings()) for update in step.updates]
    recorded = list(Run(FOLDER).updates())
    assert leaves(msgspec.to_builtins(again)) == pytest.approx(
        leaves(msgspec.to_builtins(recorded)), rel=1e-9
    )
