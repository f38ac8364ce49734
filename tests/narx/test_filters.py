import numpy as np
import pytest

from streampac.narx.filters import band_pass, resample


def tone(hz, n_samples, duration_s=5):
    return np.cos(2 * np.pi * hz * duration_s * np.arange(n_samples) / n_samples + 0.4)


@pytest.mark.parametrize(("hz", "gain"), [(7, 1), (7.8, 1), (8, 0.5), (6, 0.5), (8.2, 0), (30, 0)])
def test_the_band_filter_scales_a_tone_and_keeps_its_phase(hz, gain):
    assert band_pass(tone(hz, 1250), 250, [(7, 1)]).samples[1] == pytest.approx(
        gain * tone(hz, 1250)
    )


@pytest.mark.parametrize("n_samples", [640, 1250, 1251, 7000])
def test_resampling_keeps_what_the_rate_carries_and_folds_nothing_back(n_samples):
    too_fast = tone(900, 10_000)
    assert resample(tone(7, 10_000) + too_fast, n_samples) == pytest.approx(tone(7, n_samples))
