import numpy as np
import pytest

from streampac import StreampacError
from streampac.pipeline.montage import make_montage, needed_labels
from streampac.settings import Settings
from streampac.stream import StreamInfo
from tests.support.signals import band_noise, channels, chunk_of, pipeline_of

X = channels(4, 2)
A, B, C, TRIGGER = X


def assess(samples=X, **settings):
    pipeline = pipeline_of(["a", "b", "c", "trig"], auxiliary=["trig"], **settings)
    (window,) = pipeline.push(chunk_of(samples))
    return pipeline.assess(window)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, {"a": A, "b": B, "c": C}),
        ({"channels": "trig,a"}, {"trig": TRIGGER, "a": A}),
        ({"reference": "b"}, {"a": A - B, "c": C - B}),
        ({"reference": "average", "channels": "c"}, {"c": C - (A + B + C) / 3}),
        ({"bipolar": {"x": ("c", "a")}, "reference": "b"}, {"x": C - A}),
        ({"bipolar": {"x": ("c", "a")}, "channels": "b,x"}, {"b": B, "x": C - A}),
        ({"channels": "c", "targets": {"t": "7x57@a"}}, {"c": C}),
    ],
)
def test_channels_are_chosen_and_subtracted(settings, expected):
    hop = assess(**settings)
    assert [update.channel for update in hop.updates] == list(expected)
    np.testing.assert_allclose(hop.window.samples, list(expected.values()), atol=1e-12)


@pytest.mark.parametrize(
    ("dead", "cause"), [(0 * B, "flat"), (np.nan * B, "gap"), (B.clip(-0.5, 0.5), "clipped")]
)
def test_a_dead_channel_spoils_only_what_cannot_do_without_it(dead, cause):
    samples = np.array([A, dead, C, TRIGGER])
    hop = assess(samples, reference="average")
    assert [update.quality for update in hop.updates] == ["ok", cause, "ok"]
    np.testing.assert_allclose(hop.window.samples[0], A - (A + C) / 2, atol=1e-12)
    pairs = {"ab": ("a", "b"), "ac": ("a", "c")}
    assert [update.quality for update in assess(samples, bipolar=pairs).updates] == [cause, "ok"]
    assert {update.quality for update in assess(samples, reference="b").updates} == {cause}


def test_bridged_electrodes_are_flat():
    (update,) = assess(np.array([A, A, C, TRIGGER]), bipolar={"x": ("a", "b")}).updates
    assert update.quality == "flat"


@pytest.mark.parametrize(
    ("touching", "quality"), [(slice(100, 150), "ok"), (slice(350, 500), "flat")]
)
def test_the_time_for_which_electrodes_touch_is_left_out(touching, quality):
    samples = X.copy()
    samples[1, touching] = A[touching]
    hop = assess(samples, bipolar={"x": ("a", "b")})
    assert hop.updates[0].quality == quality
    assert np.flatnonzero(hop.window.holes[0]).tolist() == list(range(500)[touching])


def test_an_artefact_that_the_reference_removes_does_no_harm():
    samples = X + 50 * (np.arange(500) > 320)
    assert assess(samples).updates[0].usable < 1
    assert assess(samples, reference="b").updates[0].usable == 1


def test_a_target_takes_its_phase_from_another_channel():
    rng = np.random.default_rng(0)
    theta = band_noise(rng, 1250, 6, 7)
    gamma = (1 - 0.6 * theta) * band_noise(rng, 1250, 55, 60)
    samples = np.array([theta, gamma, gamma, gamma]) + rng.normal(0, 0.1, (4, 1250))
    settings = {"window": 5, "channels": "b", "targets": {"x": "6-7x55-60@a", "own": "6-7x55-60"}}
    targets = assess(samples, **settings).updates[0].targets
    assert (targets["x"].verdict, targets["own"].verdict) == ("coupled", "none")
    assert abs(targets["x"].phase_deg) > 160

    samples[0, -100:] = np.nan
    (update,) = assess(samples, **settings).updates
    assert (update.quality, update.targets["x"].verdict) == ("ok", "invalid")
    assert update.targets["own"] == targets["own"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"channels": "A"}, "no channel 'A'. Did you mean 'a'"),
        ({"channels": "a,a"}, "chosen twice"),
        ({"reference": "z"}, "no reference channel 'z'"),
        ({"reference": "a", "channels": "a"}, "subtracted from itself"),
        ({"bipolar": {"x": ("a", "z")}}, "no channel 'z'"),
        ({"targets": {"t": "7x57@z"}}, "no phase channel 'z'"),
        ({"feedback": {"target": "t", "channel": "z"}}, "no feedback channel 'z'"),
        ({"auxiliary": "ab"}, "no signal channel"),
        ({"auxiliary": "b", "reference": "average"}, "two signal channels"),
    ],
)
def test_bad_montages_are_refused(settings, message):
    with pytest.raises(StreampacError, match=message):
        pipeline_of("ab", **settings)


def test_a_reader_is_told_every_label_in_use():
    settings = Settings(bipolar={"x": ("a", "b")}, reference="r", targets={"t": "7x63@p"})
    assert needed_labels(settings) == ("a", "b", "p", "r")
    assert needed_labels(Settings(channels="a", reference="average")) == ()


def test_a_site_is_found_without_its_devices_prefix():
    info = StreamInfo("s", 128, ("EEG.T7", "EEG.AF3", "Pz", "RAW_Pz"))
    assert make_montage(Settings(channels="AF3,Pz"), info).source_rows == (1, 2)
    assert list(make_montage(Settings(reference="T7"), info).channels) == list(info.labels[1:])
