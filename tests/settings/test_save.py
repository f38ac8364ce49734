import tomllib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streampac.settings import Settings, TargetSettings, load_settings, make_settings
from streampac.settings.save import settings_toml

NAMES = st.text(min_size=1) | st.sampled_from(['a"b', "a.b", "a,b", " a@x ", "x\\", "\x1b", "#\n"])


@pytest.fixture(scope="module")
def reloaded(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "s.toml"

    def save_and_load(settings, comments=None):
        path.write_text(settings_toml(settings, comments), "utf-8")
        return load_settings(path, {})

    return save_and_load


def test_every_setting_comes_back(reloaded):
    settings = load_settings(Path(__file__).with_name("version_1.toml"), {})
    assert reloaded(settings) == settings


@given(
    names=st.lists(NAMES, min_size=1, max_size=3),
    comment=st.text(),
    hz=st.lists(st.floats(0.001, 12), min_size=1, max_size=6),
)
def test_any_names_numbers_and_comments_come_back(reloaded, names, comment, hz):
    settings = Settings(
        stream=names[0],
        channels=names,
        slow=hz,
        bipolar={name: (name, names[0]) for name in names},
        targets={name: TargetSettings(slow=hz[0], fast=63, phase_channel=name) for name in names},
        feedback={"target": names[0]},
    )
    comments = dict.fromkeys(["", "channels", "targets", f"targets.{names[0]}"], comment)
    assert reloaded(settings, comments) == settings


def test_every_table_comes_back(reloaded):
    settings = make_settings(
        target={"a": {"slow": "13-30", "fast": "50-200", "reject": False}},
        conditions={"go": {"marker": "1", "span": [0, 1.5]}},
        blank={"markers": "1,2", "span": [-0.005, 0.025]},
        trigger={"target": "a", "phase": [0, 180]},
        feedback={"inhibit": {"x": "4-8", "y": {"band": 9, "max_power": 3}}, "sham": Path.cwd()},
    )
    assert reloaded(settings) == settings
    assert reloaded(Settings(**settings.model_dump(mode="json"))) == settings


def test_it_reads_as_a_person_would_write_it():
    settings = make_settings(slow="4:12:0.5", window=4, target="a=6-7x55-60")
    text = settings_toml(settings, {"": "For Ann.", "slow": "Theta.", "targets.a": "MI 0.4"})
    assert text.startswith("# For Ann.\nversion = 1\nwindow = 4\n")
    assert '# Theta.\nslow = "4:12:0.5"\n' in text
    assert '# MI 0.4\na = "6-7x55-60"\n' in text


def test_defaults_are_left_out():
    assert tomllib.loads(settings_toml(Settings())) == {"version": 1}


def test_a_relative_path_still_means_the_same_place(reloaded):
    assert reloaded(make_settings(record="run")).record == Path.cwd() / "run"
