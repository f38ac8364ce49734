import pytest

from streampac import StreampacError, Tracker
from streampac.settings import Settings, make_plan


def test_the_default_grid():
    plan = make_plan(Settings(), 250)
    assert (plan.slow_hz, plan.fast_hz) == (tuple(range(4, 13)), tuple(range(30, 101)))
    assert (plan.window_samples, plan.window_s, list(plan.targets)) == (1250, 5, ["theta_gamma"])


@pytest.mark.parametrize("fs_hz", [100, 128, 160, 200])
def test_defaults_shrink_so_that_no_sideband_aliases(fs_hz):
    plan = make_plan(Settings(), fs_hz)
    target = plan.targets["theta_gamma"]
    assert fs_hz / 2 - 3 < plan.fast_hz[-1] + plan.slow_hz[-1] < fs_hz / 2
    assert target.fast.high_hz + target.slow.high_hz < fs_hz / 2


def test_a_window_of_all_is_the_whole_file():
    assert make_plan(Settings(window="all"), 250, 12_345).window_samples == 12_345


def test_without_the_map_the_grid_is_empty():
    plan = make_plan(Settings(map=False, fast="400"), 250)
    assert (plan.slow_hz, plan.fast_hz) == ((), ())


def test_common_measures_join_each_targets_own():
    targets = {"a": {"slow": 7, "fast": 63, "measures": "penny,tort"}}
    plan = make_plan(Settings(measures="tort", targets=targets), 250)
    assert plan.targets["a"].measures == ("tort", "penny")


@pytest.mark.parametrize(
    ("values", "fs_hz", "message"),
    [
        ({"fast": "30:120:1"}, 250, "Nyquist.*at or below 111 Hz"),
        ({"targets": {"hfo": "8x140"}}, 250, "'hfo'.*Nyquist"),
        ({}, 10, "higher rate"),
        ({"window": "all"}, 250, "needs a file"),
        ({"slow": "1", "window": 1}, 250, "--window 2"),
        ({"slow": "40", "fast": "8"}, 250, "Swap"),
        ({"slow": "1:20:0.1", "fast": "50:400:1"}, 1000, "limit of 20000"),
        ({"trigger": {"target": "theta"}}, 250, "no target 'theta'"),
        ({"feedback": {"target": "theta_gamma", "inhibit": {"a": "9-126"}}}, 250, "'a'.*Nyquist"),
        ({"feedback": {"target": "theta_gamma", "score": "evidence"}, "horizon": "all"}, 250, "60"),
        (
            {"feedback": {"target": "theta_gamma", "score": "evidence"}, "rules": 1},
            250,
            "rules = 2",
        ),
        ({"feedback": {"target": "theta"}}, 250, "no target 'theta'.*theta_gamma"),
    ],
)
def test_what_cannot_be_computed_is_refused(values, fs_hz, message):
    with pytest.raises(StreampacError, match=message):
        Tracker(fs_hz, **values)


@pytest.mark.parametrize(("window_s", "fs_hz", "n"), [(1, 250.3, 251), (3600, 250.0002, 900_000)])
def test_rounding_takes_no_window_past_a_limit(window_s, fs_hz, n):
    assert make_plan(Settings(window=window_s), fs_hz).window_samples == n
