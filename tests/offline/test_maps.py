import numpy as np
import pytest

from streampac import StreampacError, analyze
from tests.support.commands import command
from tests.support.signals import theta_gamma

CELLS = ("mi", "phase_deg", "p", "verdict")


def test_the_command_and_the_library_give_the_same_arrays(tmp_path):
    path, out = tmp_path / "x.npy", tmp_path / "maps.npz"
    np.save(path, [theta_gamma(30), np.zeros(7500)])
    for _ in range(2):  # The second replaces the first.
        assert command("analyze", path, fs=250, maps=out) == ""
    maps = analyze(path, 250, hop=5).maps
    np.testing.assert_equal(dict(np.load(out)), maps)

    assert list(maps["channel"]) == ["ch1", "ch2"]
    assert {maps[name].shape for name in CELLS} == {(2, maps["slow_hz"].size, maps["fast_hz"].size)}
    slow, fast = np.unravel_index(np.nanargmin(maps["p"][0]), maps["p"][0].shape)
    assert (maps["slow_hz"][slow], maps["fast_hz"][fast]) == pytest.approx((6.5, 57.5), abs=3)
    assert maps["verdict"][0, slow, fast] == "coupled"
    assert maps["mi"][0, slow, fast] > 0.2
    assert list(maps["seconds"]) == [30, 0]
    assert np.isnan(maps["mi"][1]).all()
    assert set(maps["verdict"][1].flat) == {"invalid"}


@pytest.mark.slow
def test_files_of_different_rates_share_one_grid(tmp_path):
    paths = [tmp_path / "slow.npz", tmp_path / "fast.npz"]
    for path, fs_hz in zip(paths, (160, 250), strict=True):
        np.savez(path, data=theta_gamma(12), fs=fs_hz)
    command("analyze", *paths, maps=tmp_path / "maps.npz")
    both, alone = np.load(tmp_path / "maps.npz"), analyze(paths[0], hop=5).maps
    n_fast = alone["fast_hz"].size
    assert list(both["recording"]) == list(map(str, paths))
    for name in CELLS:
        np.testing.assert_equal(both[name][:1, :, :n_fast], alone[name])
    assert set(both["verdict"][0, :, n_fast:].flat) == {"invalid"}
    assert np.isfinite(both["mi"][1, :, n_fast:]).all()


def test_maps_need_the_map_and_overwrite_no_recording(recording, tmp_path):
    np.savez(tmp_path / "other.npz", data=np.ones(9))
    with pytest.raises(StreampacError, match="not an earlier result"):
        command("analyze", recording, fs=250, maps=tmp_path / "other.npz")
    with pytest.raises(StreampacError, match="needs the map"):
        command("analyze", recording, fs=250, map=False, maps=tmp_path / "maps.npz")
    assert analyze(recording, 250, map=False).maps is None
