"""Choices, causes and memory."""

import sys

import h5py
import numpy as np
import psutil
import pytest

from streampac import StreampacError
from streampac.sources.files import open_recording
from tests.support import ephys
from tests.support.ephys import counts
from tests.support.recordings import read


def test_errors_list_the_choices(tmp_path):
    for probe in (0, 1):
        ephys.write_spikeglx(tmp_path / f"a_g0_t0.imec{probe}.lf.bin", counts(3, 300))
    for select in (None, "nidq"):
        with pytest.raises(StreampacError, match=r"--select: imec0.lf \(3 .* 2500 Hz\), imec1.lf"):
            read(tmp_path, select=select)
    ephys.write_spikeglx(tmp_path / "b_g0_t0.imec0.lf.bin", counts(3, 300))
    with pytest.raises(StreampacError, match=r"several recordings.*a_g0.*b_g0"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.smrx", b"x", "64-bit"),
        ("a.pl2", b"x", "PlexUtil"),
        ("a.set", b"trial_date Monday", r"only the raw a\.bin"),
        ("a.tev", b"x", r"missing.*a\.tsq"),
        ("a.nrd", b"x", "not supported"),
        ("a.ns5", ephys.nsx_header(["a"], 1, (4, 0)), "Version 4.0"),
        ("a.xls", b"x", "Save it as .xlsx"),
        ("a.xlsx", b"\xd0\xcf\x11\xe0", "password"),
        ("a.lfp", b"xx", r"missing.*a\.xml"),
        ("a_g0_t0.imec0.lf.bin", b"xx", r"missing.*lf\.meta"),
        ("continuous.dat", b"xx", "structure.oebin"),
        ("Events.nev", b"########", "no continuous signal"),
        ("a.json", b"{}", "Percept"),
    ],
)
def test_true_causes(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(StreampacError, match=cause) as caught:
        read(tmp_path / name)
    assert "damaged" not in str(caught.value)


@pytest.mark.parametrize(
    "suffix",
    ["rhd", "ncs", "ns5", "smr", "nwb", "continuous", "xlsx", "json", "abf", "trc", "nex", "plx"],
)
def test_files_of_another_kind_are_named(tmp_path, suffix):
    (tmp_path / f"a.{suffix}").write_bytes(b"<html>Not found</html>" * 2000)
    with pytest.raises(StreampacError, match=rf"^a\.{suffix} is damaged, or is not what"):
        read(tmp_path / f"a.{suffix}")


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    ephys.write_rhs(tmp_path / "a.rhs", counts(1, 128))
    ephys.write_nsx(tmp_path / "a.ns2", ["a"], 30, [(0, counts(1, 100))])
    ephys.write_blackrock_events(tmp_path / "a.nev", [(1, 1)])
    ephys.write_smr(tmp_path / "a.smr", {"a": (100, 1, [(0, counts(1, 100)[0])])})
    ephys.write_ncs(tmp_path / "a.ncs", "a", [(0, counts(1, 512)[0])])
    ephys.write_spikeglx(tmp_path / "a_g0_t0.imec0.lf.bin", counts(2, 100))
    h5py.File(tmp_path / "a.nwb", "w").close()
    (tmp_path / "a.xlsx").write_bytes(b"PK")
    for package in ("neo", "pynwb", "openpyxl"):
        for module in {package, *(name for name in sys.modules if name.startswith(f"{package}."))}:
            monkeypatch.setitem(sys.modules, module, None)
    for path in tmp_path.iterdir():
        with pytest.raises(StreampacError, match=r"pip install \"streampac\[ephys\]\""):
            read(path)


def test_a_file_that_is_cut_short_gives_its_whole_records(tmp_path, caplog):
    path = tmp_path / "a.rhs"
    ephys.write_rhs(path, counts(2, 1280))
    path.write_bytes(path.read_bytes()[:-100])
    np.testing.assert_allclose(read(path).samples, counts(2, 1280)[:, :-128] * 0.195, atol=1e-9)
    assert "cut short" in caplog.text


def test_a_channel_that_is_mostly_missing_is_named(tmp_path, caplog):
    stamps = 1024 * np.arange(10)
    ephys.write_continuous(tmp_path / "100_CH1.continuous", "CH1", counts(1, 10240), stamps)
    ephys.write_continuous(tmp_path / "100_CH2.continuous", "CH2", counts(1, 1024), stamps[:1])
    assert np.isnan(read(tmp_path).samples).mean(axis=1).tolist() == [0, 0.9]
    assert "missing for most of the recording" in caplog.text
    assert ": CH2." in caplog.text


def test_a_list_of_streams_counts_channels_without_labels(tmp_path):
    ephys.write_nwb(tmp_path / "a.nwb", 250, left=counts(1, 300), right=counts(2, 300))
    with pytest.raises(StreampacError, match=r"left \(1 channel at 250 Hz\), right \(2 channels"):
        read(tmp_path / "a.nwb")


def sparse(path, start, n_bytes):
    with path.open("ab") as file:
        file.write(start)
        file.truncate(len(start) + n_bytes)
    return path


@pytest.mark.parametrize("suffix", ["dat", "ns5"])
def test_resident_memory_stays_flat(tmp_path, suffix):
    """Resident memory counts mapped pages. The file holds 77 MB."""
    n_samples, labels = 20 * 30000, [f"elec{i}" for i in range(64)]
    ephys.write_neuroscope_header(tmp_path / "a.xml", 64)
    packet = b"\1" + np.array([0, n_samples], "<u4").tobytes()
    header = ephys.nsx_header(labels, 1) + packet if suffix == "ns5" else b""
    with open_recording(sparse(tmp_path / f"a.{suffix}", header, n_samples * 128)) as recording:
        resident = [psutil.Process().memory_info().rss for _ in recording.chunks(4096)]
    assert len(resident) == 147
    assert max(resident) - resident[5] < 20e6
