import shutil
import sys

import mne
import numpy as np
import pytest

from streampac import StreampacError
from tests.support.recordings import jumps, noise, read


@pytest.fixture
def fif(tmp_path):
    info = mne.create_info(["Fz", "Cz", "Oz", "x"], 250, ["eeg", "eeg", "eeg", "resp"])
    info["bads"] = ["Oz"]
    raw = mne.io.RawArray(noise(4, 2500), info, first_samp=1000, verbose="error")
    raw.set_annotations(mne.Annotations([1, 5, 8], [0, 1, 0], ["go", "BAD_ACQ_SKIP", "boundary"]))
    raw.save(tmp_path / "a_raw.fif", fmt="double", verbose="error")
    return tmp_path / "a_raw.fif"


def test_types_bad_channels_and_annotations(fif, capsys):
    got = read(fif)
    assert (got.fs_hz, got.signals, got.markers[0]) == (250, ["Fz", "Cz"], (1, "go"))
    np.testing.assert_array_equal(got.samples[:, :1250], noise(4, 2500)[:, :1250])
    assert capsys.readouterr().out == ""


def test_skips_and_splices_are_gaps(fif):
    got = read(fif)
    assert np.flatnonzero(np.isnan(got.samples[0])).tolist() == [*range(1250, 1500)]
    assert jumps(got.times_s, 250) == {2000: 2.004}
    assert got.markers[-1] == (10, "boundary")


def test_epochs_have_gaps_between_them(tmp_path):
    events = np.array([[100, 0, 1], [900, 0, 2]])
    info, names = mne.create_info(["Fz"], 250, "eeg"), {"go": 1, "stop": 2}
    epochs = mne.EpochsArray(noise(2, 1, 500), info, events, -1, names, verbose="error")
    epochs.save(tmp_path / "a-epo.fif", fmt="double", verbose="error")
    got = read(tmp_path / "a-epo.fif")
    np.testing.assert_array_equal(got.samples, noise(1, 1000))
    assert got.markers == [(0, "trial 1"), (1, "go"), (4, "trial 2"), (5, "stop")]


def test_renamed_brainvision_files_are_followed(tmp_path, caplog):
    (tmp_path / "new.vhdr").write_text(
        "Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\nDataFile=old.eeg\n"
        "MarkerFile=old.vmrk\nDataFormat=BINARY\nDataOrientation=MULTIPLEXED\nNumberOfChannels=1\n"
        "SamplingInterval=4000\n[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n"
        "[Channel Infos]\nCh1=Fz,,1,uV\n"
    )
    (tmp_path / "new.vmrk").write_text(
        "Brain Vision Data Exchange Marker File, Version 1.0\n[Common Infos]\nDataFile=old.eeg\n"
        "[Marker Infos]\nMk1=Stimulus,S  1,251,1,0\n"
    )
    noise(500).astype("<f4").tofile(tmp_path / "new.eeg")
    got = read(tmp_path / "new.vhdr")
    np.testing.assert_allclose(got.samples, noise(1, 500) * 1e-6, rtol=1e-6)
    assert got.markers == [(1, "Stimulus/S  1")]
    assert "old.eeg, which is missing; reading new.eeg" in caplog.text


@pytest.mark.parametrize(
    ("name", "start", "cause"),
    [
        ("a.cnt", b"RIFF", "needs another package.*antio"),
        ("a.eeg", b"", r"no a\.vhdr beside it"),
        ("a.bin", b"", r"none of the \.bin formats"),
        ("a.mat", b"# Created by Octave 9", "Octave's text format"),
    ],
)
def test_sound_files_are_not_called_damaged(tmp_path, monkeypatch, name, start, cause):
    monkeypatch.setitem(sys.modules, "antio", None)
    (tmp_path / name).write_bytes(start + noise(500).tobytes())
    with pytest.raises(StreampacError, match=cause):
        read(tmp_path / name)


def test_without_mne_the_extra_is_named(fif, monkeypatch):
    monkeypatch.setitem(sys.modules, "mne", None)
    with pytest.raises(StreampacError, match=r"streampac\[mne\]"):
        read(fif)


def test_a_header_without_its_data(shared, tmp_path):
    shutil.copy(shared / "data/formats/mne/test.vhdr", tmp_path)
    with pytest.raises(StreampacError, match=r"missing.*test\.eeg"):
        read(tmp_path / "test.vhdr")
