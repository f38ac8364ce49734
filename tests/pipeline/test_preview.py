import json

import numpy as np
import pytest

from streampac import to_json
from streampac.pipeline.preview import preview
from streampac.pipeline.windows import Window


def preview_of(samples, fs_hz):
    rows = np.stack([np.zeros_like(samples), samples])
    return preview(Window(3, 9.0, rows), 1, "b", fs_hz)


@pytest.mark.parametrize("fs_hz", [128, 1000, 30_000])
@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_rhythm_shows_at_any_rate_offset_and_units(fs_hz, scale):
    shown = preview_of(scale * (4200 + np.cos(2 * np.pi * 8 * np.arange(5 * fs_hz) / fs_hz)), fs_hz)
    assert len(shown.trace) <= 1000
    assert (min(shown.trace), max(shown.trace)) == pytest.approx((-scale, scale), rel=0.01)
    assert shown.spectrum_hz[np.argmax(shown.spectrum_db)] == pytest.approx(8, abs=0.5)
    assert len(to_json(shown)) < 20_000


def test_white_noise_has_its_known_density():
    shown = preview_of(np.random.default_rng(0).normal(0, 10, 50_000), 1000)
    assert np.median(shown.spectrum_db) == pytest.approx(10 * np.log10(100 / 500), abs=0.5)


def test_thinning_keeps_a_spike_in_its_place():
    samples = np.zeros(150_000)
    samples[30_001] = 1
    assert np.argmax(preview_of(samples, 30_000).trace) == pytest.approx(200, abs=2)


@pytest.mark.parametrize("missing", [np.nan, np.inf])
def test_missing_samples_are_null_and_give_no_spectrum(missing):
    samples = np.sin(np.arange(5000.0))
    samples[1000:1500] = missing
    shown = json.loads(to_json(preview_of(samples, 1000)))
    nulls = [index for index, value in enumerate(shown["trace"]) if value is None]
    assert nulls == list(range(200, 300))
    assert shown["spectrum_db"] == []


@pytest.mark.parametrize(("value", "expected"), [(7.0, 0.0), (np.nan, None)])
def test_dead_channel(value, expected):
    shown = preview_of(np.full(1250, value), 250)
    assert set(shown.trace) == {expected}
    assert shown.spectrum_db == ()


def test_holes_are_listed_and_kept_out_of_the_spectrum():
    clean = np.random.default_rng(0).normal(0, 10, 20_000)
    holes = np.zeros(20_000, bool)
    holes[4000:4020] = holes[9000:12_000] = True
    samples = np.where(holes, 1e6, clean)
    samples[9000:9500] = np.nan
    shown = preview(Window(3, 20.0, samples[None], holes={0: holes}), 0, "a", 1000)
    assert shown.holes == ((-16, -15.98), (-11, -8))
    fast_db = np.array(shown.spectrum_db)[np.array(shown.spectrum_hz) > 30]
    assert np.median(fast_db) == pytest.approx(10 * np.log10(100 / 500), abs=0.5)


def test_a_long_window_resolves_a_slow_oscillation():
    shown = preview_of(np.cos(2 * np.pi * 0.3 * np.arange(5000) / 250), 250)
    assert shown.spectrum_hz[0] < 0.3
    assert shown.spectrum_hz[np.argmax(shown.spectrum_db)] == pytest.approx(0.3, abs=0.05)
