import logging

import edfio
import numpy as np
import pytest

from streampac import StreampacError
from tests.support.recordings import jumps, noise, read


def write_edf(path, rates_hz, annotations=None):
    signals = [
        edfio.EdfSignal(noise(round(10 * hz)), hz, label=label) for label, hz in rates_hz.items()
    ]
    edfio.Edf(signals, annotations=annotations).write(path)
    return path


def test_samples_are_those_that_edfio_reads_whole(tmp_path, monkeypatch):
    monkeypatch.setattr("streampac.sources.files.recording.BLOCK_VALUES", 1)
    path = write_edf(tmp_path / "a.edf", {"Fz": 256, "Cz": 256})
    got = read(path)
    assert (got.fs_hz, got.labels) == (256, ["Fz", "Cz"])
    whole = edfio.read_edf(path.read_bytes())
    np.testing.assert_array_equal(got.samples, [signal.data for signal in whole.signals])


def test_bdf_with_triggers_in_the_low_bits_of_status(tmp_path):
    status = np.full(2560, 1 << 20, np.int32)
    status[512:520] += 7
    signals = [
        edfio.BdfSignal(noise(2560), 256, label="A1"),
        edfio.BdfSignal.from_digital(status, 256, label="Status"),
    ]
    annotations = [edfio.EdfAnnotation(1.5, None, "go")]
    edfio.Bdf(signals, annotations=annotations).write(tmp_path / "a.bdf")
    got = read(tmp_path / "a.bdf")
    assert (got.signals, got.markers) == (["A1"], [(1.5, "go"), (2.0, "7")])
    np.testing.assert_allclose(got.samples[0], noise(2560), atol=1e-4)


def test_channels_of_different_rates_are_each_read_at_their_own(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    rates_hz = {"Mic": 1000, "Fz": 200, "Cz": 200, "a": 1, "b": 1, "c": 1, "SpO2": 1}
    path = write_edf(tmp_path / "a.edf", rates_hz)
    assert read(path).labels == ["Fz", "Cz"]
    assert "Mic (1000 Hz)" in caplog.text
    fast = read(path, channels=["Mic"])
    assert (fast.fs_hz, fast.samples.shape) == (1000, (1, 10_000))
    with pytest.raises(StreampacError, match=r"Mic \(1000 Hz\), Fz \(200 Hz\)"):
        read(path, channels=["Mic", "Fz"])


def test_times_and_annotations_follow_an_overriding_rate(tmp_path):
    path = write_edf(tmp_path / "a.edf", {"Fz": 250}, [edfio.EdfAnnotation(4, 1, "Augen zu é")])
    got = read(path, fs_hz=500)
    assert (got.times_s[1000], got.markers) == (2, [(2, "Augen zu é")])


def test_a_discontinuous_file_keeps_its_gap(tmp_path):
    path = write_edf(tmp_path / "a.edf", {"Fz": 250}, [edfio.EdfAnnotation(0, None, "start")])
    data = path.read_bytes().replace(b"EDF+C", b"EDF+D")
    for second in (9, 8, 7):
        data = data.replace(b"+%d\x14\x14\0\0" % second, b"+%d\x14\x14\0" % (second + 30))
    path.write_bytes(data)
    assert jumps(read(path).times_s, 250) == {1750: 30.004}


def test_a_file_cut_short_gives_its_whole_records(tmp_path, caplog):
    path = write_edf(tmp_path / "a.edf", {"Fz": 250})
    path.write_bytes(path.read_bytes()[:-700])
    assert read(path).samples.shape == (1, 2000)
    assert "cut short" in caplog.text


def test_a_header_left_unfinished_in_a_windows_code_page(tmp_path):
    path = write_edf(tmp_path / "a.edf", {"Ref": 250})
    data = path.read_bytes().replace(b"Ref", b"R\xe9f", 1)
    path.write_bytes(data[:236] + b"-1      " + data[244:])
    got = read(path)
    assert (got.labels, got.samples.shape) == (["Réf"], (1, 2500))


def test_annotations_alone_are_no_recording(tmp_path):
    edfio.Edf([], annotations=[edfio.EdfAnnotation(0, 30, "W")]).write(tmp_path / "a.edf")
    with pytest.raises(StreampacError, match="annotations only"):
        read(tmp_path / "a.edf")


def test_a_biosemi_pause_is_a_gap(tmp_path):
    status = np.full(1024, 0x100000, np.int32)
    status[:256] |= 1 << 16
    status[512:768] |= 1 << 16
    status[896:900] |= 7
    signals = [
        edfio.BdfSignal(np.sin(np.arange(1024.0)), 256, label="Cz"),
        edfio.BdfSignal(
            status.astype(float), 256, label="Status", physical_range=(-8388608, 8388607)
        ),
    ]
    edfio.Bdf(signals).write(tmp_path / "a.bdf")
    got = read(tmp_path / "a.bdf")
    assert jumps(got.times_s, 256) == {512: 2.004}
    assert got.markers == [(0, "block 1"), (4, "block 2"), (5.5, "7")]
