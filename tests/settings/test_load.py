from pathlib import Path

import pytest

from streampac import StreampacError
from streampac.settings import Settings, load_settings, make_settings

VERSION_1 = Path(__file__).with_name("version_1.toml")


@pytest.fixture
def load(tmp_path):
    def write_and_load(text, encoding="utf-8", **flags):
        (tmp_path / "s.toml").write_bytes(text.encode(encoding))
        return load_settings(tmp_path / "s.toml", flags)

    return write_and_load


def test_a_login_in_the_url_is_refused_and_not_repeated(load):
    with pytest.raises(StreampacError, match="STREAMPAC_MQTT_PASSWORD") as refusal:
        load('mqtt = "mqtt://me:secret@127.0.0.1"')
    assert "secret" not in str(refusal.value)


def test_version_1_still_opens():
    settings = load_settings(VERSION_1, {})
    assert (settings.window, settings.slow, settings.mains) == (4, (4, 6, 8, 10), "50")
    assert [str(target) for target in settings.targets.values()] == [
        "7-9x60-100@CA3",
        "7-9x120-160@CA1",
    ]
    assert (settings.feedback.direction, settings.feedback.phase_range) == ("down", (150, -150))


def test_paths_are_relative_to_the_file_but_flags_are_not():
    settings = load_settings(VERSION_1, {})
    assert settings.record == VERSION_1.parent / "runs/one"
    assert settings.feedback.sham == VERSION_1.parent / "runs/zero"
    assert load_settings(VERSION_1, {"record": "here"}).record == Path("here")


def test_flags_win_key_by_key():
    settings = load_settings(VERSION_1, {"hop": "1", "feedback": {"baseline": "10"}})
    assert (settings.hop, settings.window) == (1, 4)
    assert (settings.feedback.baseline, settings.feedback.target) == (10, "Gamma")
    assert list(load_settings(VERSION_1, {"targets": {"a": "7x63"}}).targets) == ["a"]


def test_every_table_is_spelt_and_merged_alike(load):
    settings = load(
        '[Trigger]\nTarget = "a"\nMin-Interval = 2\n[BLANK]\nMarkers = 1\nSpan = [0, 0.1]\n'
        "[Conditions]\nGo = { Marker = 2, SPAN = [0, 1] }\n"
        '[Feedback.Inhibit]\nBeta = { Band = "20-30", Max-Ratio = 3 }',
        trigger="b",
    )
    assert (settings.trigger.target, settings.trigger.min_interval) == ("b", 2)
    assert (settings.blank.markers, settings.conditions["Go"].marker) == (("1",), "2")
    assert settings.feedback.inhibit["Beta"].max_ratio == 3


def test_nothing_given_is_the_defaults():
    assert load_settings(None, {"feedback": {}}) == make_settings() == Settings()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_endings(load, encoding, newline):
    settings = load(f'# µV{newline}stream = "Réf"{newline}hop = 1{newline}', encoding)
    assert (settings.stream, settings.hop) == ("Réf", 1)


def test_keys_in_any_case_and_with_dashes_but_names_as_written(load):
    settings = load(
        'Version = 1\nSlow-Bandwidth = 3\nPROFILE = "Paper"\n'
        "[Targets.My-Band]\nSLOW = 7\nFast = 63\n"
        '[BIPOLAR]\nA-B = ["A", "B"]\n[Feedback]\nReward-Rate = 0.3'
    )
    assert (settings.slow_bandwidth, settings.profile) == (3, "paper")
    assert (list(settings.targets), list(settings.bipolar)) == (["My-Band"], ["A-B"])
    assert settings.feedback.reward_rate == 0.3


@pytest.mark.parametrize(
    "targets", ['target = ["a=6-7x55-60"]', 'target = "a=6-7x55-60"', 'targets = ["a = 6-7x55-60"]']
)
def test_the_flags_spellings(load, targets):
    expected = Settings(targets={"a": "6-7x55-60"}, feedback={"target": "a", "baseline": 30})
    assert load(f'{targets}\nfeedback = "a"\nbaseline = 30') == expected
    assert make_settings(target="a=6-7x55-60", feedback="a", baseline=30) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("windw = 5", r"windw in .*s\.toml\. Did you mean 'window'"),
        ("[feedback]\nthreshhold = 1", r"feedback\.threshhold .* Did you mean 'threshold'"),
        ("[targets.a]\nslwo = 7\nfast = 63", "Did you mean 'slow'"),
        ("[targets.a]\nslow = 7", r"Missing setting targets\.a\.fast"),
        ("threshold = 1", r"under \[feedback\]"),
        ("treshold = 1", r"'threshold' under \[feedback\]"),
        ("[feedback]\nwindow = 2", "Move it above"),
        ('[targets]\na = "7x63"\nwindow = 2', r"move it above \[targets\]"),
        ("[analysis]\nwindow = 2", r"Remove the line \[analysis\]"),
        ("zzz = 1", "docs/settings.md"),
        ("hop = -1", r"-1 for hop in .*s\.toml: it should be at least 0\.01"),
        ("hop = nan", "finite"),
        ("hop = true", "a number"),
        ('map = "perhaps"', "true or false"),
        ("feedback = true", "a target's name"),
        ("targets = 5", "NAME = "),
        ('[bipolar]\na = "A-B"', r'NAME = \["A", "B"\]'),
        ("[feedback]\nphase_range = [1]", "two angles"),
        ('target = ["a=7x63", "a=8x63"]', "Two targets"),
        (f"target = {[f'7x{50 + n}' for n in range(65)]}", "limit is 64 targets"),
        ('preset = "slep"', "for preset .*'theta-gamma', 'sleep', 'anaesthesia' or 'parkinson'"),
        ("preset = [1]", "'theta-gamma', 'sleep'"),
        ("horizon = 0", "for horizon .* at least 1, or 'all'"),
        ('horizon = "ever"', "a number, or 'all'"),
        ("[feedback]\ndwell = 1e308", r"feedback\.dwell .* at most 1000000000000"),
        ("trigger = 5", r"a target's name, or a \[trigger\] table"),
        ("[trigger]\ndealy = 1", "Did you mean 'delay'"),
        ("min_interval = 1", r"under \[trigger\]"),
        ('[blank]\nmarkers = ["1"]', r"for blank .* span = \["),
        ("[blank]\nspan = [0.1, 0]", r"blank\.span .* earlier time first"),
        ("[blank]\nspan = [-5, 250]", "in seconds.* within 60 s"),
        ("[blank]\nspan = [1]", "from and to"),
        ('[conditions]\na = "1"', "NAME = { marker"),
        ("[conditions.a]\nspan = [0, 1]", r"Missing setting conditions\.a\.marker .* Give marker"),
        ("[conditions.a]\nmarker = []", "or a list such as"),
        ('[conditions.a]\nmarker = ""\nspan = [0, 1]', "the marker's text"),
        ("[conditions.All]\nmarker = 1\nspan = [0, 1]", "the whole file"),
        ("[conditions.a]\nmarkr = 1", "Did you mean 'marker'"),
        ('[feedback.inhibit]\nmuscle = "20-30"', "choose another"),
        ('[feedback.inhibit]\na = "30-20"', r"feedback\.inhibit\.a\.band .* low to high"),
        ("[feedback.inhibit.a]\nband = 5\nmax_ratio = 3\nmax_power = 1", "not both"),
        ("hop = 1\nHOP = 2", "twice"),
        ("hop = 1\nhop = 2", "line 2.*once"),
        ("version = 2\nnew_thing = 1", "version 2.*Upgrade"),
        ('version = "one"', "version = 1"),
        ("hop = 1\nprofile = paper", "line 2.*'profile = paper'.*in quotes"),
        ("hop = 0,5", "with a point"),
        ("stream = \u201cAmp\u201d", "curly quotes"),
        (r'record = "C:\data"', "single quotes"),
        (r'record = "C:\new\trial"', "single quotes"),
        ("slow = " + "[" * 5000, "not valid TOML"),
        ("#" * 2**21, "too large"),
    ],
    ids=lambda text: text[:30],
)
def test_faults_in_a_file(load, text, message):
    with pytest.raises(StreampacError, match=message) as caught:
        load(text)
    assert "\n" not in str(caught.value)
    assert "s.toml" in str(caught.value)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"window": "0.5"}, "'0.5' for --window: it should be at least 1, or 'all'"),
        ({"slow_bandwidth": "wide"}, "'wide' for --slow-bandwidth: it should be a number"),
        ({"targets": {"a": "6-7"}}, "'6-7' for --target a: write a target as"),
        ({"feedback": {"baseline": "0"}}, "'0' for --baseline"),
        ({"trigger": ""}, "for --trigger: a name cannot be empty"),
        ({"measures": "tort,foo"}, "'foo' for --measures: it should be 'tort', 'canolty'"),
    ],
)
def test_faults_in_flags_name_the_flag(flags, message):
    with pytest.raises(StreampacError, match=message):
        load_settings(VERSION_1, flags)


def test_faults_in_keywords_name_the_keyword():
    with pytest.raises(StreampacError, match="for hop: it should be at least"):
        make_settings(hop=0)
    with pytest.raises(StreampacError, match="Did you mean 'window'"):
        make_settings(window_s=2)


def test_files_that_cannot_be_read(tmp_path):
    (tmp_path / "a.npy").write_bytes(bytes(range(256)) * 9)
    for name, cause in [("none.toml", "Cannot read"), ("", "Cannot read"), ("a.npy", "not a text")]:
        with pytest.raises(StreampacError, match=cause):
            load_settings(tmp_path / name, {})
