"""The phase forecast, through the trigger path alone, with an analysis that always agrees."""

import math

import numpy as np
import pytest
from scipy import signal

from streampac.messages import Landing
from streampac.pipeline.triggers.forecaster import BAD_TIME, BAD_VALUE, SOUND, Ticker
from streampac.pipeline.triggers.gates import Gates, Permit
from streampac.pipeline.triggers.outcomes import summarize
from streampac.pipeline.triggers.phase_model import ExpectedError
from streampac.stream import Chunk, Marker
from streampac.timebase.sample_times import Timebase
from tests.support.signals import band_noise, pipeline_of

FS = 500
SPAN = {"markers": ["1"], "span": [-0.005, 0.025]}


@pytest.fixture(autouse=True)
def _agreeing_analysis(monkeypatch):
    monkeypatch.setattr(Gates, "at", lambda _, t: Permit(t, None))


def rhythm(seconds=16, hz=8, fs=FS, seed=0):
    rng, n = np.random.default_rng(seed), int(seconds * fs)
    wave = band_noise(rng, n, 0.9 * hz, 1.1 * hz, fs)
    return wave / wave.std() + 0.03 * math.sqrt(fs / hz) * rng.standard_normal(n)


def path_of(hz=8, fs=FS, labels="a", trigger=(), **settings):
    trigger = {"target": "t", "phase": 90, "delay": 0.1 / hz, "min_interval": 2 / hz} | dict(
        trigger
    )
    target = {"slow": [0.75 * hz, 1.25 * hz], "fast": 3 * hz} | settings.pop("target", {})
    chosen = {"targets": {"t": target}, "trigger": trigger, "map": False, "window": 6}
    return pipeline_of(labels, fs, **chosen | settings).triggers


def fire(path, samples, fs=FS, times_s=None):
    samples = np.atleast_2d(samples)
    times_s = np.arange(samples.shape[1]) / fs if times_s is None else times_s
    timed = Timebase(fs).push(Chunk(samples, times_s), is_last=True)
    return [due.trigger for due in path.push(timed)]


def true_deg(triggers, samples, hz=8, fs=FS):
    band = signal.butter(2, [0.75 * hz, 1.25 * hz], "band", fs=fs, output="sos")
    wave = signal.hilbert(signal.sosfiltfilt(band, samples))
    at = np.interp([each.t for each in triggers], np.arange(wave.size) / fs, wave)
    return np.angle(at, deg=True)


def assert_on_target(triggers, samples, hz=8, fs=FS, fewest=15):
    triggers = [each for each in triggers if each.t < samples.size / fs - 4 / hz]
    errors = np.radians(true_deg(triggers, samples, hz, fs) - [t.phase_deg for t in triggers])
    mean = np.exp(1j * errors).mean()
    spread = np.degrees(np.sqrt(-2 * np.log(abs(mean))))
    assert len(triggers) >= fewest
    assert abs(np.angle(mean, deg=True)) < 10
    assert spread < 30
    assert 0.5 < spread / np.sqrt(np.mean([each.sd_deg**2 for each in triggers])) < 1.5


def landings_of(path):
    return [each for _, each in path.outcomes._to_list if isinstance(each, Landing)]


@pytest.mark.parametrize(("hz", "fs"), [(0.5, 100), (8, 100), (8, 30_000), (30, 300)])
def test_any_rhythm_at_any_rate_is_learnt_within_eighty_cycles(hz, fs):
    samples = rhythm(130 / hz, hz, fs)
    triggers = fire(path_of(hz, fs), samples, fs)
    assert triggers[0].t < 80 / hz
    assert_on_target(triggers, samples, hz, fs)


def test_a_pure_tone_is_hit_exactly():
    triggers = fire(path_of(), np.cos(2 * np.pi * 7.3 * np.arange(12 * FS) / FS))
    assert len(triggers) > 10
    assert [360 * (7.3 * each.t % 1) for each in triggers] == pytest.approx(
        [90] * len(triggers), abs=1
    )


def test_offset_drift_and_mains_do_no_harm():
    samples = rhythm()
    t = np.arange(samples.size) / FS
    spoilt = 1e-6 * (samples + 1e5 + 20 * t + 20 * np.sin(2 * np.pi * 50.03 * t))
    assert_on_target(fire(path_of(), spoilt), samples)


@pytest.mark.parametrize("kind", ["jittery", "bursty"])
def test_uneven_stamps_do_no_harm(kind):
    samples = rhythm()
    index, jitter = (
        np.arange(samples.size),
        np.random.default_rng(1).exponential(0.002, samples.size),
    )
    stamps = index / FS + jitter if kind == "jittery" else (index | 15) / FS + jitter[index | 15]
    assert_on_target(fire(path_of(), samples, times_s=stamps), samples)


@pytest.mark.parametrize(
    ("settings", "mix"),
    [
        ({"reference": "b"}, [1, -1, 0]),
        ({"bipolar": {"x": ["c", "a"]}}, [-1, 0, 1]),
        ({"reference": "average", "trigger": {"channel": "b"}}, [-1 / 3, 2 / 3, -1 / 3]),
        ({"channels": ["a"], "target": {"phase_channel": "c"}}, [0, 0, 1]),
    ],
)
def test_the_montage_gives_the_slow_wave(settings, mix):
    rows = np.array([rhythm(seed=seed) for seed in range(3)])
    assert_on_target(fire(path_of(labels="abc", **settings), rows), np.dot(mix, rows))


@pytest.mark.parametrize("spoiler", [1e4, np.nan])
def test_what_is_blanked_changes_nothing(spoiler):
    samples, marked_s = rhythm(), np.arange(0.5, 15, 0.71)
    t = np.arange(samples.size) / FS

    def run(samples):
        path = path_of(blank=SPAN)
        for time_s in marked_s:
            path.mark(Marker(time_s, "1"))
        return fire(path, samples), landings_of(path)

    triggers, landings = run(samples)
    spoilt = samples.copy()
    for time_s in [*marked_s, *(each.t for each in triggers)]:
        spoilt[(t > time_s - 0.004) & (t < time_s + 0.024)] = spoiler
    assert run(spoilt) == (triggers, landings)
    assert_on_target(triggers, samples)
    assert len(landings) >= len(triggers) - 3
    errors = (true_deg(landings, samples) - [each.landed_deg for each in landings] + 180) % 360
    assert np.median(np.abs(errors - 180)) < 5


def test_a_marker_that_comes_after_its_samples_still_blanks_them():
    samples, path, triggers = rhythm(), path_of(blank=SPAN), []
    t = np.arange(samples.size) / FS
    spoilt = samples + 1e3 * (np.arange(samples.size) % FS == FS - 25)
    for second in range(16):
        span = slice(second * FS, (second + 1) * FS)
        triggers += fire(path, spoilt[span], times_s=t[span])
        path.mark(Marker(second + 0.95, "1"))
    assert_on_target(triggers, samples, fewest=10)


def test_landings_are_the_zero_phase_truth():
    samples, path = rhythm(), path_of()
    fire(path, samples)
    landings = landings_of(path)
    errors = (true_deg(landings, samples) - [each.landed_deg for each in landings] + 180) % 360
    assert len(landings) > 15
    assert np.abs(errors - 180).max() < 4


FAULTS = {
    "missing": lambda x: np.nan,
    "flat": lambda x: x[0],
    "clipped": lambda x: np.clip(x, -0.4, 0.4),
    "pulses": lambda x: x + 50 * (np.arange(x.size) % 100 == 0),
    "muscle": lambda x: x + 8 * np.random.default_rng(0).standard_normal(x.size),
    "blinks": lambda x: x + 20 * np.sin(np.pi * np.arange(x.size) / 250) ** 2,
}


@pytest.mark.parametrize("fault", [*FAULTS, "lost samples"])
def test_no_trigger_on_a_fault(fault):
    samples = rhythm(16)
    times_s, span = np.arange(samples.size) / FS, slice(12 * FS, 13 * FS)
    if fault in FAULTS:
        samples[span] = FAULTS[fault](samples[span])
    else:
        kept = (np.arange(samples.size) // FS != 12) | (np.arange(samples.size) % 100 > 2)
        samples, times_s = samples[kept], times_s[kept]
    path = path_of(trigger={"min_interval": 0.05, "max_sd": 90})
    times = np.array([each.t for each in fire(path, samples, times_s=times_s)])
    assert not ((times > 12.1) & (times < 13.2)).any()
    assert (times < 12).sum() > 20
    assert (times > 14).sum() > 5


def test_phases_are_drawn_from_the_seed():
    def aims(phase, seed):
        triggers = fire(path_of(trigger={"phase": phase}, seed=seed), samples)
        assert_on_target(triggers, samples)
        return [each.phase_deg for each in triggers][:15]

    samples = rhythm()
    assert set(aims([0, 270], 0)) == {0, -90}
    assert aims("random", 1) == aims("random", 1) != aims("random", 2)


def test_interval_and_count_outlast_a_clock_that_jumps():
    samples, path = rhythm(24), path_of(trigger={"min_interval": 5, "max_count": 3})
    t = np.arange(samples.size) / FS
    first = fire(path, samples[: 8 * FS], times_s=t[: 8 * FS])
    path.interrupt()
    later = fire(path, samples[8 * FS :], times_s=t[8 * FS :] + 1000)
    assert (len(first), len(later)) == (1, 2)
    assert later[0].t - 1000 - first[0].t > 4.99


def test_ticks_match_their_slow_twin():
    rows = np.random.default_rng(0).standard_normal((3, 600))
    rows[0, 101], rows[1, 201], rows[0, 300:310] = np.nan, np.nan, 0.5
    times_s = np.arange(600) / FS + 0.05 * (np.arange(600) >= 501)
    ticker = Ticker([0, 1, 2], FS, 4)
    cuts = [1, 2, 7, 300, 303]
    timed = Timebase(FS).push(Chunk(rows, times_s))
    pieces = (timed.part(*edges) for edges in zip([0, *cuts], [*cuts, None], strict=True))
    values, stamps, states = np.array([tick for each in pieces for tick in ticker.push(each)]).T

    derived = rows[0] - np.nanmean(rows[1:], axis=0)
    expected = np.full(150, SOUND)
    expected[[25, 75, 76, 77]], expected[125] = BAD_VALUE, BAD_TIME
    np.testing.assert_allclose(values, derived.reshape(-1, 4).mean(axis=1))
    np.testing.assert_allclose(stamps, times_s[3::4])
    np.testing.assert_array_equal(states[1:], expected[1:])


def test_the_summary_is_circular():
    landings = [Landing(t=0, phase_deg=175, sd_deg=9, landed_deg=deg) for deg in (175, -165)]
    assert summarize(landings, 3, 30) == pytest.approx((6, 10, 10.03), abs=0.01)
    assert summarize([], 0, 0) == (0, None, None)


def test_the_stated_error_follows_the_phase():
    rng, calibration = np.random.default_rng(0), ExpectedError(24, 30)
    for _ in range(300):
        phases = rng.uniform(-np.pi, np.pi, 32)
        errors = np.radians(np.where(np.cos(phases) > 0, 12, 40)) * rng.standard_normal(32)
        calibration.learn(np.exp(1j * phases), np.exp(1j * (phases + errors)))
    assert calibration.sd_deg(1, 180) == pytest.approx(44, abs=5)
    assert calibration.sd_deg(1, 0) == calibration.sd_deg(1) == pytest.approx(32, abs=4)


def test_sharp_beta_is_fired_on_only_where_it_can_be_foretold(shared, caplog):
    def fired(phase):
        trigger = {"phase": phase, "delay": 0.02}
        target = {"slow": "13-30", "fast": 100}
        return fire(path_of(21.5, fs, trigger=trigger, target=target), samples, fs)

    stored = np.load(shared / "data" / "people" / "sharp_beta.npz")
    samples, fs = stored["data"].astype(float), float(stored["fs"])
    assert len(fired(-45)) > 40
    assert len(fired("random")) > 15
    assert len(fired(180)) < 5
    assert "forecast of 180 degrees has not been within max_sd = 30" in caplog.text
