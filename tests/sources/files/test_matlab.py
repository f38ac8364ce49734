"""MATLAB files as other programs save them, in version 5 and in version 7.3."""

import h5py
import numpy as np
import pytest
import scipy.io

from streampac import StreampacError
from tests.support.recordings import jumps, noise, read, write_mat5, write_mat73

X = noise(2, 1000)


@pytest.fixture(params=[write_mat5, write_mat73])
def save(request, tmp_path):
    def write(name="a.mat", **variables):
        request.param(tmp_path / name, variables)
        return tmp_path / name

    return write


def eeglab(data, n_channels=2, n_trials=1, **events):
    labels = {"labels": ["Fz", "Cz"][:n_channels]}
    sizes = {"nbchan": n_channels, "pnts": 1000 // n_trials, "trials": n_trials}
    return sizes | {"data": data, "srate": 250, "chanlocs": labels, "event": events or 0}


@pytest.mark.parametrize("n_channels", [1, 2])
def test_eeglab_epochs(save, n_channels):
    data = X[:n_channels].reshape(n_channels, 2, 500).transpose(0, 2, 1)
    got = read(save("a.set", EEG=eeglab(data, n_channels, 2, type=["go", 7], latency=[251, 751])))
    assert got.labels == ["Fz", "Cz"][:n_channels]
    np.testing.assert_allclose(got.samples, X[:n_channels] * 1e-6)
    assert got.markers == [(0, "trial 1"), (1, "go"), (4, "trial 2"), (5, "7")]


def test_eeglab_with_a_boundary_and_a_renamed_fdt(save, tmp_path):
    path = save("a.set", **eeglab("old.fdt", type=["boundary", "go"], latency=[500.5, 751]))
    with pytest.raises(StreampacError, match=r"missing \(.*old.fdt\)"):
        read(path)
    X.T.astype("<f4").tofile(tmp_path / "a.fdt")
    got = read(tmp_path / "a.fdt")
    np.testing.assert_allclose(got.samples, X * 1e-6, rtol=1e-6)
    assert (jumps(got.times_s, 250), got.markers[-1]) == ({500: 2.004}, (5, "go"))


@pytest.mark.parametrize("labels", [["A"], ["A", "B"]])
def test_fieldtrip_trials_of_any_length(save, labels):
    x = X[: len(labels)]
    times = [np.arange(n) / 250 - 1 for n in (250, 750)]
    fields = {"label": labels, "trial": [x[:, :250], x[:, 250:]], "time": times}
    got = read(save(data=fields | {"elec": {"chanpos": noise(128, 3)}}))
    assert (got.fs_hz, got.labels) == (250, labels)
    np.testing.assert_array_equal(got.samples, x)
    assert got.markers == [(0, "trial 1"), (3, "trial 2")]


LABCHART = {
    "data": np.hstack([X[0, :400], X[1, :400], noise(40), X[0, 400:], X[1, 400:]]),
    "datastart": np.array([[1, 841], [401, 1441], [801, -1]], float),
    "dataend": np.array([[400, 1440], [800, 2040], [840, -1]], float),
    "samplerate": np.array([[500, 500], [500, 500], [50, 0]], float),
    "tickrate": np.array([500.0, 500.0]),
    "blocktimes": np.array([738_000, 738_000.125]),
    "com": np.array([[-1, 1, 100, 1, 2], [-1, 2, 250, 1, 1]], float),
    "titles": ["CA1", "PFC", "Slow"],
    "comtext": ["off", "on"],
}


def assert_labchart(got):
    assert (got.fs_hz, got.labels) == (500, ["CA1", "PFC"])
    np.testing.assert_array_equal(got.samples, X)
    assert got.markers == [(0, "block 1"), (0.2, "on"), (10_800, "block 2"), (10_800.5, "off")]


def test_labchart(save):
    assert_labchart(read(save(**LABCHART)))
    slow = read(save(**LABCHART), channels=["Slow"])
    assert (slow.fs_hz, slow.samples.shape) == (50, (1, 40))


def test_labchart_in_version_4_with_padded_titles(tmp_path):
    padded = {"titles": np.array(["CA1 ", "PFC ", "Slow"]), "comtext": np.array(["off", "on "])}
    scipy.io.savemat(tmp_path / "a.mat", LABCHART | padded, format="4")
    assert_labchart(read(tmp_path / "a.mat"))


def test_labchart_with_a_matrix_for_each_block(save):
    block = {"data": X, "titles": ["CA1", "PFC"], "ticktimes": np.arange(1000) / 500}
    got = read(save(**{f"{key}_block{n}": value for key, value in block.items() for n in (1, 2)}))
    assert (got.labels, jumps(got.times_s, 500)) == (["CA1", "PFC"], {1000: 2.002})
    np.testing.assert_array_equal(got.samples, np.tile(X, 2))


def test_spike2(save):
    def wave(title, values, start_s, interval_s=0.002):
        about = {"title": title, "interval": interval_s, "start": start_s, "units": "mV"}
        return about | {"values": values[:, None], "scale": 0.5, "offset": 1.0}

    counts = X[1].astype("i2")
    keys = {"title": "Keyboard", "times": np.array([10.5, 11]), "codes": np.eye(2, 4) * 0}
    keys["codes"][:, 0] = [97, 98]
    path = save(
        a_Ch1=wave("CA1", X[0], 10.0),
        a_Ch2=wave("PFC", counts[:-1], 10.001),
        a_Ch3=wave("Temp", noise(100), 10.0, 0.02),
        a_Ch31=keys,
    )
    got = read(path)
    assert (got.fs_hz, got.labels, got.markers) == (500, ["CA1", "PFC"], [(0.5, "a"), (1, "b")])
    np.testing.assert_array_equal(got.samples, [X[0, :-1], counts[:-1] / 2 + 1])


def test_biopac(save):
    got = read(save(data=X.T, labels=["Fz", "Cz"], isi=0.5, isi_units="ms"))
    assert (got.fs_hz, got.labels) == (2000, ["Fz", "Cz"])


def test_a_matlab_table_is_named_as_the_cause(tmp_path):
    write_mat73(tmp_path / "a.mat", {"T": np.arange(6), "#subsystem#": {}})
    with h5py.File(tmp_path / "a.mat", "r+") as file:
        file["T"].attrs["MATLAB_object_decode"] = 3
    with pytest.raises(StreampacError, match="MATLAB objects"):
        read(tmp_path / "a.mat", fs_hz=250)
