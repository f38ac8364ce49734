"""NumPy and MATLAB files, which share their rules for variables."""

import itertools
import logging

import h5py
import numpy as np
import pytest
import scipy.io

from streampac import StreampacError
from streampac.sources.files import open_recording
from tests.support.recordings import jumps, noise, read, write_mat5, write_mat73

X = noise(3, 1200)


WRITERS = {
    "a.npz": lambda path, variables: np.savez(path, **variables),
    "compressed.npz": lambda path, variables: np.savez_compressed(path, **variables),
    "v5.mat": write_mat5,
    "v73.mat": write_mat73,
}


@pytest.fixture(params=WRITERS)
def save(request, tmp_path):
    def write(**variables):
        WRITERS[request.param](tmp_path / request.param, variables)
        return tmp_path / request.param

    return write


@pytest.mark.parametrize("dtype", ["<f8", ">f4", "f2", "i1", "i2", ">i4", "i8", "u2"])
@pytest.mark.parametrize(
    "lay", [np.asarray, np.transpose, np.asfortranarray, lambda x: x.T.copy(), lambda x: x[None]]
)
def test_the_longer_axis_is_time_in_any_order_and_number_type(tmp_path, dtype, lay):
    stored = abs(X).astype(dtype)
    np.save(tmp_path / "a.npy", lay(stored))
    got = read(tmp_path / "a.npy", fs_hz=500)
    assert (got.name, got.labels, got.samples.dtype) == ("a", ["ch1", "ch2", "ch3"], np.float64)
    np.testing.assert_array_equal(got.samples, stored)
    np.testing.assert_array_equal(got.times_s, np.arange(1200) / 500)


@pytest.mark.parametrize("rate", ["fs", "Fs", "srate", "sampling_rate", "SampleRate", "fs_hz"])
def test_rate_and_labels_come_from_variables(save, rate):
    got = read(save(data=X, labels=["Fz", "Cz", "Trigger"], gains=[1.0, 2.0], **{rate: 512}))
    assert (got.fs_hz, got.labels, got.signals) == (512, ["Fz", "Cz", "Trigger"], ["Fz", "Cz"])
    np.testing.assert_array_equal(got.samples, X)


def test_the_rate_is_never_guessed_and_can_be_overridden(save):
    with pytest.raises(StreampacError, match="--fs"):
        read(save(data=X, gain=250))
    assert read(save(data=X, fs=250), fs_hz=1000).times_s[-1] == 1.199


def test_of_several_rates_only_one_named_after_the_signal_is_taken(save):
    assert read(save(lfp=X, fs=2000, lfp_fs=1000)).fs_hz == 1000
    with pytest.raises(StreampacError, match=r"several sampling rates.*srate = 1000"):
        read(save(lfp=X, fs=2000, srate=1000))
    assert read(save(lfp=X, fs=2000, srate=1000), fs_hz=500).fs_hz == 500


def test_vectors_of_one_length_are_channels(save, caplog):
    caplog.set_level(logging.INFO)
    path = save(deep=X[0], shallow=X[1], fs=250)
    assert read(path).labels == ["deep", "shallow"]
    assert "deep, shallow" in caplog.text
    assert "--select" in caplog.text
    chosen = read(path, select="shallow")
    assert chosen.labels == ["shallow"]
    np.testing.assert_array_equal(chosen.samples, X[1:2])


def test_a_true_ambiguity_lists_the_choices(save):
    path = save(first=X[0], second=X[1, :900], fs=250)
    with pytest.raises(StreampacError, match=r"--select: first \(1200\), second \(900\)"):
        read(path)
    assert read(path, channels=["second"]).samples.shape == (1, 900)
    with pytest.raises(StreampacError, match="Did you mean 'second'"):
        read(path, select="secnd")


def test_a_time_vector_gives_rate_and_gaps_and_a_trigger_vector_markers(save):
    times_s = 7 + np.arange(1200) / 400 + 2 * (np.arange(1200) >= 600)
    got = read(save(eeg=X, t=times_s, trigger=5 * (np.arange(1200) // 10 == 4)))
    assert (got.fs_hz, got.signals) == (400, ["ch1", "ch2", "ch3"])
    assert list(jumps(got.times_s, 400)) == [600]
    assert got.markers == [(0.1, "5")]


@pytest.mark.parametrize("shape", [(1200,), (1, 1200), (2, 1200), (1200, 3), (2048, 2100)])
def test_a_trigger_vector_marks_each_onset_beside_any_number_of_channels(tmp_path, shape):
    trigger = np.arange(max(shape)) % 500 // 3 == 0
    np.savez(tmp_path / "a.npz", data=np.ones(shape, "i1"), fs=1000.0, trigger=trigger * 1)
    with open_recording(tmp_path / "a.npz") as recording:
        assert recording.info.labels[0] == "ch1"
        assert recording.info.auxiliary == {"trigger"}
        assert [(m.t, m.text) for m in recording.markers[:3]] == [(0, "1"), (0.5, "1"), (1, "1")]


TRIALS = noise(4, 2, 300)


def assert_trials(got, trials=TRIALS):
    np.testing.assert_array_equal(got.samples, np.hstack(list(trials)))
    assert jumps(got.times_s, 250) == {300: 2.004, 600: 2.004, 900: 2.004}
    assert got.markers == [(round(3.2 * n, 6), f"trial {n + 1}") for n in range(4)]


@pytest.mark.parametrize("axes", list(itertools.permutations(range(3))))
def test_labels_tell_the_channels_of_three_axes_in_any_order(save, axes):
    got = read(save(data=TRIALS.transpose(axes), labels=["Fz", "Cz"], fs=250))
    assert got.labels == ["Fz", "Cz"]
    assert_trials(got)


@pytest.mark.parametrize("n_channels", [1, 2])
def test_without_labels_custom_decides_and_is_announced(tmp_path, n_channels, caplog):
    trials = TRIALS[:, :n_channels]
    np.save(tmp_path / "a.npy", np.asfortranarray(trials))
    assert_trials(read(tmp_path / "a.npy", fs_hz=250), trials)
    assert f"4 trials of {n_channels} channels" in caplog.text
    write_mat73(tmp_path / "a.mat", {"x": trials.transpose(1, 2, 0)})
    assert_trials(read(tmp_path / "a.mat", fs_hz=250), trials)


@pytest.mark.parametrize("name", ["v5.mat", "v73.mat"])
def test_one_fieldtrip_trial_can_be_chosen(tmp_path, name):
    fields = {"label": ["A", "B", "C"], "fsample": 300.0}
    WRITERS[name](tmp_path / name, {"data": fields | {"trial": [X, -X]}})
    got = read(tmp_path / name, select="data.trial{2}")
    assert (got.fs_hz, got.labels) == (300, ["A", "B", "C"])
    np.testing.assert_array_equal(got.samples, -X)


def test_eeglab_structs(tmp_path):
    places = np.array([("Fz", 1.0), ("Cz", 2.0), ("Pz", 3.0)], [("labels", "O"), ("X", "O")])
    eeg = {"data": X, "srate": 200, "times": np.arange(1200) * 5.0, "chanlocs": places}
    scipy.io.savemat(tmp_path / "a.mat", {"EEG": eeg})
    got = read(tmp_path / "a.mat")
    assert (got.fs_hz, got.labels) == (200, ["Fz", "Cz", "Pz"])
    np.testing.assert_allclose(got.times_s, np.arange(1200) / 200)


def test_each_struct_has_its_own_rate(tmp_path):
    structs = {"a": {"x": X[0], "fs": 250}, "b": {"x": X[1], "fs": 500}}
    scipy.io.savemat(tmp_path / "a.mat", structs)
    with pytest.raises(StreampacError, match="several"):
        read(tmp_path / "a.mat")
    assert read(tmp_path / "a.mat", select="b.x").fs_hz == 500


def test_plain_hdf5_with_the_rate_as_an_attribute(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("lfp", data=X.T).attrs["fs"] = 1250
        file["channels"] = ["a", "b", "c"]
    got = read(tmp_path / "a.h5")
    assert (got.fs_hz, got.labels) == (1250, ["a", "b", "c"])


class _Trap:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


def test_pickles_are_never_loaded(tmp_path):
    objects = np.array([_Trap(), _Trap()])
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", data=objects)
    for name in ("a.npy", "a.npz"):
        with pytest.raises(StreampacError, match="never unpickled"):
            read(tmp_path / name, fs_hz=250)
    np.savez(tmp_path / "b.npz", data=X, notes=objects)
    assert read(tmp_path / "b.npz", fs_hz=250).samples.shape == X.shape


@pytest.mark.parametrize("array", [np.zeros((2, 2, 3, 400)), np.zeros(0), np.float64(3), X + 1j])
def test_arrays_that_are_no_recording(save, array):
    with pytest.raises(StreampacError, match=r"real numbers|no samples"):
        read(save(data=array), fs_hz=250)


def test_a_counter_among_the_rows_shows_lost_samples(tmp_path):
    numbers = np.delete(np.arange(1202), [500, 501])
    np.save(tmp_path / "a.npy", np.vstack([numbers % 256, X]))
    got = read(tmp_path / "a.npy", fs_hz=250)
    assert (got.signals, jumps(got.times_s, 250)) == (["ch2", "ch3", "ch4"], {500: 0.012})
