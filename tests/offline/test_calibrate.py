import subprocess
import tomllib

import numpy as np
import pytest

from streampac import StreampacError, Tracker, analyze
from streampac.simulate import simulate
from tests.support.commands import command, printed_updates
from tests.support.lab import Amplifier, unique_name
from tests.support.processes import STREAMPAC
from tests.support.signals import theta_gamma


def written(path):
    """The settings in a file, as the library takes them."""
    settings = tomllib.loads(path.read_text("utf-8"))
    del settings["version"]
    return settings


def bands(target):
    """The lowest and highest frequency of the slow band and of the fast one."""
    edges = [list(map(float, band.split("-"))) for band in target.split("x")]
    return [(band[0], band[-1]) for band in edges]


def holds(band, hz):
    return band[0] <= hz <= band[1]


def test_the_settings_it_writes_find_the_coupling(tmp_path):
    path, out = tmp_path / "rest.npy", tmp_path / "subject.toml"
    np.save(path, [theta_gamma(30, mi=0, seed=1), theta_gamma(30), np.zeros(7500)])
    said = command("calibrate", path, fs=250, out=out)
    assert "Found theta_gamma" in said
    assert "Too few valid windows to search: 'ch3'" in said
    assert "# On 'ch2': coupled in" in out.read_text("utf-8")
    ((slow, fast),) = map(bands, written(out)["targets"].values())
    assert holds(slow, 6.5)
    assert holds(fast, 57.5)
    updates = printed_updates(path, config=out, hop=5)
    assert {(u["channel"], u["targets"]["theta_gamma"]["verdict"]) for u in updates} == {
        ("ch2", "coupled")
    }


@pytest.mark.parametrize(
    ("channel", "name", "fast_hz"),
    [("lfpHG", "theta_high_gamma", 80), ("lfpHFO", "theta_hfo", 140)],
)
def test_the_rat_recordings(shared, tmp_path, channel, name, fast_hz):
    path, out = shared / "data/recordings/LFP_HG_HFO.mat", tmp_path / "rat.toml"
    command("calibrate", path, fs=1000, channels=channel, duration=60, out=out)
    first, target = next(iter(written(out)["targets"].items()))
    slow, fast = bands(target)
    assert (first, holds(slow, 8), holds(fast, fast_hz)) == (name, True, True)


@pytest.mark.parametrize("kind", ["noise", "sawtooth", "sharp-edge"])
def test_it_says_so_when_there_is_nothing(tmp_path, kind):
    np.save(tmp_path / "rest.npy", simulate(kind, duration_s=60, fs_hz=500, n_channels=2).samples)
    said = command("calibrate", tmp_path / "rest.npy", fs=500, out=tmp_path / "subject.toml")
    assert "No coupling found" in said
    assert ("harmonics" in said) == ("--preset parkinson" in said) == (kind != "noise")
    assert not (tmp_path / "subject.toml").exists()


def test_a_baseline_from_a_stream(tmp_path):
    name, out = unique_name(), tmp_path / "subject.toml"
    amplifier = Amplifier(name, 1)
    amplifier.samples = theta_gamma(60, snr=10)[None]
    options = ["--stream", name, "--duration", "6", "--window", "2", "--out", out]
    with subprocess.Popen([*STREAMPAC, "calibrate", *options]) as process:
        try:
            amplifier.send_until(lambda: process.poll() is not None, "calibration", 200)
        finally:
            process.kill()
            amplifier.close()
    settings = written(out)
    assert (settings["stream"], settings.get("duration")) == (name, None)
    assert holds(bands(next(iter(settings["targets"].values())))[1], 57.5)


@pytest.mark.parametrize(
    ("settings", "out", "message"),
    [
        ({}, "new.toml", "6 s is too short"),
        ({"window": "all"}, "new.toml", "in seconds"),
        ({"window": 2, "slow": "20,30", "fast": "30,35"}, "new.toml", "nothing to search"),
        ({"window": 2}, "coupled.npy", "never overwrites"),
        ({"window": 2}, "missing/new.toml", "folder is missing"),
    ],
)
def test_bad_requests_are_refused(recording, tmp_path, settings, out, message):
    with pytest.raises(StreampacError, match=message):
        command("calibrate", recording, out=tmp_path / out, fs=250, **settings)


def test_it_needs_a_source_with_valid_data(tmp_path):
    with pytest.raises(StreampacError, match="Give a FILE, or --stream"):
        command("calibrate", out=tmp_path / "new.toml")
    np.save(tmp_path / "dead.npy", np.zeros(5000))
    with pytest.raises(StreampacError, match="No channel has 3 valid windows"):
        command("calibrate", tmp_path / "dead.npy", out=tmp_path / "new.toml", fs=250)


@pytest.mark.parametrize(
    ("kind", "duration_s", "is_found"), [("sigmoid", 60, True), ("sawtooth", 20, False)]
)
def test_a_locked_tone_is_found_and_a_short_sawtooth_is_not(tmp_path, kind, duration_s, is_found):
    np.save(tmp_path / "x.npy", simulate(kind, duration_s=duration_s, fs_hz=500).samples)
    command("calibrate", tmp_path / "x.npy", out=tmp_path / "x.toml", fs=500)
    assert (tmp_path / "x.toml").exists() == is_found


@pytest.mark.parametrize(
    "given", [{}, {"preset": "anaesthesia"}, {"slow": "0.3,1", "fast": "8,14"}]
)
def test_slow_waves_get_a_window_that_suits_them(tmp_path, given):
    t, rng = np.arange(12_000) / 100, np.random.default_rng(0)
    wave = np.cos(2 * np.pi * 0.4 * t + np.cumsum(rng.normal(0, 0.02, t.size)))
    fast = (1 + 0.8 * wave) * np.cos(2 * np.pi * 9 * t + np.cumsum(rng.normal(0, 0.1, t.size)))
    np.save(tmp_path / "x.npy", 4 * wave + fast + rng.normal(size=t.size))
    command("calibrate", tmp_path / "x.npy", out=tmp_path / "x.toml", fs=100, **given)
    settings = written(tmp_path / "x.toml")
    ((slow, fast),) = map(bands, settings["targets"].values())
    assert holds(fast, 9)
    assert np.mean(slow) == pytest.approx(0.4, abs=0.11)
    first, *_ = Tracker(settings.pop("fs"), ["ch1"], **settings).feed(
        np.load(tmp_path / "x.npy")[:4000]
    )
    assert first.t >= 19.99
    assert first.mapped


def test_the_sleep_recording(shared, tmp_path):
    path = shared / "data/people/sleep.npz"
    command("calibrate", path, out=tmp_path / "x.toml", preset="sleep")
    summary = analyze(path, **written(tmp_path / "x.toml") | {"hop": 20}).summary
    assert (summary["target"], summary["verdict"]) == (["slow_spindle"], ["coupled"])
    assert abs(summary["phase_deg"][0]) < 30


def test_a_band_that_was_filtered_out_is_not_proposed(tmp_path):
    samples = simulate("linear", duration_s=60, fs_hz=500, fast_hz=120, mi=0.45).samples
    hz = np.fft.rfftfreq(samples.shape[-1], 1 / 500)
    np.save(tmp_path / "x.npy", np.fft.irfft(np.fft.rfft(samples) * np.where(hz < 45, 1, 1e-5)))
    said = command("calibrate", tmp_path / "x.npy", fs=500, out=tmp_path / "x.toml")
    assert "No signal above about" in said
    assert not (tmp_path / "x.toml").exists()
