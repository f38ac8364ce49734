"""The `paper` profile, against the models that the authors' own routines select."""

import json

import numpy as np
import pytest

from streampac import StreampacError, analyze_window, fit_pair
from streampac.narx.filters import band_pass
from streampac.simulate import simulate


@pytest.fixture(scope="module")
def reference(shared):
    folder = shared / "data" / "reference"
    with np.load(folder / "signals.npz") as signals:
        return dict(signals), json.loads((folder / "models.json").read_text("utf-8"))


@pytest.fixture(scope="module")
def tones():
    return simulate("sigmoid", duration_s=5, fs_hz=250, delay_s=0.016)


def paper_pairs(samples, fs_hz=250, **settings):
    settings = {"slow": "7", "slow_bandwidth": 0.5} | settings
    pairs = analyze_window(samples, fs_hz, profile="paper", **settings).pairs
    return {pair.fast_hz: pair for pair in pairs}


@pytest.mark.parametrize("index", range(13))
def test_the_authors_models_are_found(reference, index):
    signals, models = reference
    wanted = models[index]
    samples, bandwidth_hz = signals[wanted["signal"]], wanted["slow_bandwidth_hz"]
    slow_hz, fast_hz = wanted["slow_hz"], wanted["fast_hz"]
    for name, hz, half_hz in [("u1_std", slow_hz, bandwidth_hz / 2), ("u2_std", fast_hz, 0.5)]:
        filtered = band_pass(samples - samples.mean(), 250, [(hz, half_hz)]).samples[1]
        assert filtered.std() == pytest.approx(wanted[name], rel=1e-3)

    model = fit_pair(samples, 250, slow_hz, fast_hz, slow_bandwidth_hz=bandwidth_hz)
    if wanted["narx"] is None:
        assert model is None
        return
    theta = dict(zip(wanted["narx"]["terms"], wanted["narx"]["theta"], strict=True))
    assert dict(zip(model.terms, model.coefficients, strict=True)) == pytest.approx(theta, rel=1e-4)
    assert model.press == pytest.approx(wanted["narx"]["press"])
    assert model.mi == pytest.approx(wanted["mi"], rel=1e-4)
    assert model.phase_deg == pytest.approx(wanted["phase_deg"], abs=2)


def test_a_map_keeps_the_authors_pairs(reference):
    signals, models = reference
    for wanted in models:
        row = {"slow": [wanted["slow_hz"]], "slow_bandwidth": wanted["slow_bandwidth_hz"]}
        pair = paper_pairs(signals[wanted["signal"]], **row).get(wanted["fast_hz"])
        if wanted["narx"] and wanted["mi"] > 0.2:
            assert pair.mi == pytest.approx(wanted["mi"], abs=1e-4)
        else:
            assert pair is None


def test_the_discriminator_tells_the_carrier_from_its_sidebands(tones):
    pairs = paper_pairs(tones.samples[0])
    found = [(pairs[hz].verdict, pairs[hz].discriminator) for hz in (56, 63, 70)]
    assert found == [("intermodulation", -1), ("coupled", 1), ("intermodulation", -1)]


def test_a_non_sinusoidal_wave_fails_the_harmonic_test(reference, tones):
    assert fit_pair(reference[0]["non_sinusoidal"], 250, 7, 35, slow_bandwidth_hz=1).harmonic
    assert not fit_pair(tones.samples[0], 250, 7, 63).harmonic


def test_a_faster_rate_gives_the_same_map():
    samples = simulate("sigmoid", duration_s=5, fs_hz=1000, snr=10).samples[0]
    slower = np.fft.irfft(np.fft.rfft(samples)[:625], 1250) / 4
    assert paper_pairs(samples, 1000) == paper_pairs(slower, 250) != {}


def test_a_model_gives_its_parts_and_its_histogram(tones):
    model, (truth,) = fit_pair(tones.samples[0], 250, 7, 63), tones.couplings
    assert (model.type, model.within_bounds) == ("monophasic", True)
    assert model.mi == pytest.approx(truth.mi, rel=0.15)
    assert model.phase_deg == pytest.approx(truth.phase_deg, abs=8)

    parts = model.simulate(duration_s=1)
    assert np.abs(np.fft.rfft(parts.slow)).argmax() == 7
    assert np.flatnonzero(np.abs(np.fft.rfft(parts.fast)) > 1e-6).tolist() == [56, 63, 70]
    assert parts.slow.max() == pytest.approx(0.5, rel=0.1)
    histogram = model.histogram(36)
    assert histogram.amplitude.sum() == pytest.approx(1)
    peak_deg = histogram.phase_deg[histogram.amplitude.argmax()]
    assert peak_deg == pytest.approx(model.phase_deg, abs=10)


@pytest.mark.parametrize(("scale", "words"), [(1e-3, "little passes"), (30, "noise passes")])
def test_a_threshold_out_of_scale_is_pointed_out(tones, caplog, scale, words):
    usual = paper_pairs(tones.samples[0], fast="63")
    assert (
        paper_pairs(scale * tones.samples[0], fast="63", paper_threshold=1e-3 * scale**2) == usual
    )
    assert not caplog.text
    paper_pairs(scale * tones.samples[0], fast="63")
    assert words in caplog.text
    assert "--paper-threshold" in caplog.text


def test_surrogates_are_seeded_and_keep_true_coupling(tones):
    first, again = (paper_pairs(tones.samples[0], fast="63", surrogates=39) for _ in range(2))
    assert first == again
    assert first[63].p <= 0.1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones((2, 1250)), 250, 7, 63), "one channel"),
        ((np.full(1250, np.nan), 250, 7, 63), "NaN"),
        ((np.ones(1250), 0, 7, 63), "positive"),
        ((np.ones(1250), 250, 63, 7), "Swap"),
        ((np.ones(1250), 250, 7, 120), "Nyquist"),
        ((np.ones(100), 250, 7, 63), "too few"),
    ],
)
def test_bad_input_is_explained(arguments, message):
    with pytest.raises(StreampacError, match=message):
        fit_pair(*arguments)


def test_a_flat_signal_has_no_model():
    assert fit_pair(np.ones(1250), 250, 7, 63) is None
