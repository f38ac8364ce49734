import pickle
import tomllib

import pytest

from streampac.settings import Settings, make_plan, make_settings
from streampac.settings.save import settings_toml


def test_theta_gamma_is_the_defaults():
    assert Settings(preset="theta-gamma").model_copy(update={"preset": None}) == Settings()


def test_other_settings_win():
    plan = make_plan(make_settings(preset="Sleep", window=30, target="t=1x12", slow="1,2"), 250)
    assert (plan.window_s, list(plan.targets), plan.slow_hz) == (30, ["t"], (1, 2))
    assert (plan.settings.horizon, plan.fast_hz[0]) == (300, 8)


@pytest.mark.parametrize("name", ["theta-gamma", "sleep", "anaesthesia", "parkinson"])
@pytest.mark.parametrize("fs_hz", [200, 1000])
def test_a_preset_fits_the_rate(name, fs_hz):
    plan = make_plan(Settings(preset=name), fs_hz)
    (target,) = plan.targets.values()
    assert target.fast.high_hz + target.slow.high_hz < fs_hz / 2
    assert plan.fast_hz[-1] + plan.slow_hz[-1] < fs_hz / 2
    assert target.reject == (name != "parkinson")


@pytest.mark.parametrize("window", [{}, {"window": 5}])
def test_a_preset_survives_being_stored_saved_and_sent(window):
    settings = make_settings(preset="anesthesia", **window)
    saved = tomllib.loads(settings_toml(settings))
    assert saved == {"version": 1, "preset": "anaesthesia"} | window
    assert Settings(**settings.model_dump(mode="json")) == settings
    assert Settings().overridden(pickle.loads(pickle.dumps(settings))) == settings
