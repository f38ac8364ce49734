import re
from pathlib import Path

import pytest
from pydantic import ValidationError

from streampac import limits
from streampac.cli import options
from streampac.settings import Band, FeedbackSettings, Settings, TargetSettings

MANUAL = Path(__file__).parents[2] / "docs/settings.md"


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


def test_a_sideband_may_not_fall_on_the_slow_band():
    with pytest.raises(ValidationError, match="above 8 Hz"):
        TargetSettings.model_validate("4-8x6-8")


def test_settings_are_frozen():
    with pytest.raises(ValidationError, match="frozen"):
        Settings().hop = 1


@pytest.mark.parametrize("model", [Settings, FeedbackSettings, TargetSettings])
def test_the_manual_has_a_row_for_every_setting(model):
    rows = re.findall(r"^\| `\[?(\w+)\]?` \|", MANUAL.read_text("utf-8"), re.MULTILINE)
    assert not set(model.model_fields) - set(rows)


def test_the_manual_has_every_flag_and_limit():
    manual = MANUAL.read_text("utf-8")
    groups = [value for name, value in vars(options).items() if name.isupper()]
    flags = [f"--{flag.name.replace('_', '-')}" for group in groups for flag in group]
    numbers = [f"{value:,.10g}" for name, value in vars(limits).items() if name.isupper()]
    assert [text for text in flags + numbers if text not in manual] == []
