"""docs/update.schema.json and docs/messages.md against what is really sent."""

import json
import re
from pathlib import Path

import jsonschema
import pytest

from streampac import messages
from streampac.sinks.base import withdrawn
from streampac.stored.runs import Run
from tests.support.runs import recording

DOCS = Path(__file__).parents[1] / "docs"
MANUAL = (DOCS / "messages.md").read_text(encoding="utf-8")
SCHEMA = json.loads((DOCS / "update.schema.json").read_text(encoding="utf-8"))
VALIDATOR = jsonschema.Draft202012Validator(SCHEMA)


def example():
    return json.loads(re.search(r"```json\n(.*?)```", MANUAL, re.DOTALL)[1])


def check(updates):
    for update in updates:
        VALIDATOR.validate(json.loads(messages.encode(update)))


def test_the_manuals_example_is_valid():
    VALIDATOR.check_schema(SCHEMA)
    VALIDATOR.validate(example())


def test_the_updates_of_true_and_sham_feedback_are_valid(tmp_path):
    feedback = {"target": "t", "baseline": 8}
    for name, sham in [("true", None), ("sham", tmp_path / "true")]:
        with recording(tmp_path / name, feedback=feedback | {"sham": sham}) as session:
            session.play(11, rows=[0])
            session.play(4, mi=0.45)
            session.command("pause")
            session.play(0.5, mi=0.45)
            session.command("resume")
            session.play(0.5, mi=float("nan"))
        updates = session.updates
        assert {update.quality for update in updates} == {"ok", "gap"}
        assert any(update.pairs and update.feedback.reward for update in updates)
        check(updates)
        check(map(withdrawn, updates))


@pytest.mark.parametrize(
    "settings",
    [
        {"profile": "paper", "surrogates": 3},
        {"measures": "tort,canolty,ozkurt,penny", "map": False},
    ],
)
def test_the_updates_of_other_settings_are_valid(tmp_path, settings):
    with recording(tmp_path, **settings) as session:
        session.play(2.5, mi=0.45)
        session.play(2.5)
    assert session.updates
    check(session.updates)


def test_updates_with_triggers_and_holes_are_valid():
    check(Run(DOCS.parent / "tests/stored/runs/version_2").updates())


@pytest.mark.parametrize(
    "spoil",
    [
        lambda update: update.update(quality="gap"),
        lambda update: update.update(mapped=False),
        lambda update: update.update(surprise=1),
        lambda update: update["targets"]["theta_gamma"].update(verdict="invalid"),
        lambda update: update["targets"]["theta_gamma"].update(mi=None),
        lambda update: update["pairs"][0].update(phase_deg=270),
        lambda update: update["feedback"].update(state="baseline"),
        lambda update: update["feedback"].update(paused=True),
        lambda update: update["feedback"].update(inhibited=["muscle"]),
        lambda update: update["targets"]["theta_gamma"]["evidence"].update(verdict="invalid"),
        lambda update: update.update(landings=[{"t": 1, "phase_deg": 0, "sd_deg": 9}]),
    ],
)
def test_a_contradictory_update_is_not_valid(spoil):
    update = example()
    spoil(update)
    assert not VALIDATOR.is_valid(update)


@pytest.mark.parametrize("kind", messages.Message.__subclasses__())
def test_the_manual_names_every_field(kind):
    assert not [field for field in kind.__struct_fields__ if f"`{field}`" not in MANUAL]
