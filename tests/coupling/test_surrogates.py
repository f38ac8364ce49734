import numpy as np
import pytest

from streampac.coupling.significance import SurrogateTest, phase_randomised
from streampac.messages import Pair
from streampac.settings import Settings

PAIR = Pair(
    slow_hz=7,
    fast_hz=63,
    mi=0.4,
    phase_deg=0,
    type="monophasic",
    verdict="coupled",
    discriminator=1,
)


@pytest.mark.parametrize("n_samples", [100, 101])
def test_a_surrogate_keeps_the_mean_and_the_spectrum(n_samples):
    samples = np.random.default_rng(0).random(n_samples)
    first, second = phase_randomised(samples, 2, seed=1)
    assert np.abs(np.fft.rfft(first)) == pytest.approx(np.abs(np.fft.rfft(samples)))
    assert first.mean() == pytest.approx(samples.mean())
    assert not np.allclose(first, second)


def test_p_is_the_share_of_windows_that_reach_the_statistic():
    spike = np.eye(100)[0]
    judge = SurrogateTest(Settings(surrogates=19))
    found = judge([PAIR] * 3, spike, lambda x, _: np.array([x.max(), -x.max(), np.nan]))
    assert [(p.p, p.verdict) for p in found] == [(0.05, "coupled"), (1, "none"), (1, "none")]


def test_too_few_surrogates_are_pointed_out(caplog):
    SurrogateTest(Settings(surrogates=10))
    assert "--surrogates 19 or more" in caplog.text
