import re
from pathlib import Path

import pytest
from pydantic import ValidationError

from streampac import StreampacError, limits
from streampac.cli import options
from streampac.settings import Band, Settings, TargetSettings, make_plan, make_settings

MANUAL = Path(__file__).parents[2] / "docs/settings.md"
ENTRIES = {
    "targets": {"slow": 7, "fast": 63},
    "conditions": {"marker": "1", "span": [0, 1]},
    "inhibit": {"band": "4-8"},
}


def every_key(table=Settings, nest=lambda values: values):
    """Each key that holds a value, its field, and a function that gives it one in `Settings`."""
    for key, field in table.model_fields.items():
        if inner := table.tables().get(key):
            yield from every_key(inner, lambda values, key=key: nest({key: values}))
        elif inner := table.named().get(key):
            yield from every_key(inner, lambda v, key=key: nest({key: {"a": ENTRIES[key] | v}}))
        else:
            yield key, field, lambda value, key=key: nest({key: value})


NUMBERS = [
    pytest.param(given, id=key)
    for key, field, given in every_key()
    if re.search(r"\b(float|int|Band)\b", str(field.annotation))
]


def test_the_promised_defaults():
    settings = Settings()
    assert (settings.window, settings.hop, settings.slow_bandwidth) == (5, 0.25, 2)
    assert (settings.profile, settings.mains, settings.mqtt) == ("live", "auto", "embedded")
    assert (settings.dashboard, settings.bind, settings.mqtt_control) == (5006, "127.0.0.1", False)
    assert (settings.feedback.target, settings.feedback.baseline) == (None, 60)


def test_text_from_flags_becomes_values():
    settings = Settings(channels="Fz, Cz", window="ALL", mains=50, measures="Tort", dashboard="80")
    assert (settings.channels, settings.window, settings.mains) == (("Fz", "Cz"), "all", "50")
    assert (settings.measures, settings.dashboard) == (("tort",), 80)


def test_a_target_reads_and_prints_in_one_notation():
    target = TargetSettings.model_validate("6-7x55-60@CA3")
    assert (target.slow, target.fast, target.phase_channel) == (Band(6, 7), Band(55, 60), "CA3")
    assert str(target) == "6-7x55-60@CA3"


def test_a_target_needs_only_some_carrier_above_twice_its_slow_band():
    assert TargetSettings.model_validate("13-30x50-200").fast == Band(50, 200)
    with pytest.raises(ValidationError, match="above 8 Hz"):
        TargetSettings.model_validate("4-8x6-8")


@pytest.mark.parametrize("given", NUMBERS)
def test_every_number_has_a_limit(given):
    for value in (1e300, -1e300, 10**300, [1, 1e300], [-1e300, 1]):
        values = given(value)
        values["feedback"] = values.get("feedback", {}) | {"target": "a"}
        try:
            plan = make_plan(make_settings(**{"targets": {"a": "7x63"}} | values), 250)
        except StreampacError:
            continue
        assert not re.search(r"e\+?300|0{300}", plan.settings.model_dump_json())


@pytest.mark.parametrize("given", NUMBERS)
def test_true_is_no_number(given):
    for value in (True, [False, True]):
        with pytest.raises(StreampacError):
            make_settings(**given(value))


def test_a_huge_number_still_means_never():
    settings = make_settings(duration=1e99, feedback={"max_age": 1e99, "threshold": -1e99})
    assert settings.duration == settings.feedback.max_age == -settings.feedback.threshold == 1e12


def test_chosen_settings_override_others_key_by_key():
    stored = Settings(hop=1, trigger={"target": "a", "delay": 0.1}).model_dump(mode="json")
    both = Settings(**stored).overridden(make_settings(preset="sleep", trigger="b"))
    assert (both.hop, both.window, both.trigger.target, both.trigger.delay) == (1, 20, "b", 0.1)


def test_settings_are_frozen():
    with pytest.raises(ValidationError, match="frozen"):
        Settings().hop = 1


def test_the_manual_has_a_row_for_every_setting():
    rows = re.findall(r"^\| `\[?(\w+)\]?` \|", MANUAL.read_text("utf-8"), re.MULTILINE)
    assert not {*Settings.model_fields, *(key for key, _, _ in every_key())} - set(rows)


def test_the_manual_has_every_flag_and_limit():
    manual = MANUAL.read_text("utf-8")
    groups = [value for name, value in vars(options).items() if name.isupper()]
    flags = [f"--{flag.name.replace('_', '-')}" for group in groups for flag in group]
    numbers = [f"{value:,.10g}" for name, value in vars(limits).items() if name.isupper()]
    assert [text for text in flags + numbers if text not in manual] == []
