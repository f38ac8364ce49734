"""Memory, damage and limits, in the formats that any program can write."""

import errno
import io
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

from streampac import StreampacError, limits
from streampac.sources.files import open_recording
from tests.support.formats import WRITERS
from tests.support.recordings import noise, read


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "v5.mat"])
def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch, name):
    monkeypatch.setattr("streampac.sources.files.recording.BLOCK_VALUES", 2**12)
    monkeypatch.setattr("streampac.sources.files.storage._SPOOL_IN_MEMORY_BYTES", 1)
    monkeypatch.setattr("streampac.sources.files.table.body._BATCH_CELLS", 2**12)

    def peak_bytes(n_samples):
        WRITERS[name](tmp_path / name, noise(64, n_samples))
        tracemalloc.start()
        with open_recording(tmp_path / name, fs_hz=250) as recording:
            assert sum(len(chunk.times_s) for chunk in recording.chunks(64)) == n_samples
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    peak_bytes(1000)
    assert peak_bytes(5000) - peak_bytes(1000) < 64 * 4000 * 8 / 4


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("content", [b"", b"<html>Not found</html>", bytes(range(256)) * 8])
def test_empty_and_wrong_files_are_named(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(StreampacError, match=rf"^{name}.*(empty|damaged|text file|No column)"):
        read(tmp_path / name, fs_hz=250)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("share", [0.01, 0.6])
def test_a_truncated_file_is_refused_or_gives_true_samples(tmp_path, name, share):
    path = tmp_path / name
    WRITERS[name](path, noise(3, 1000))
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    try:
        samples = read(path, fs_hz=250).samples
    except StreampacError as error:
        samples, message = None, str(error)
    if samples is None:
        assert message.startswith(name)
    else:
        np.testing.assert_allclose(samples, noise(3, 1000)[:, : samples.shape[1]], atol=0.01)


@pytest.mark.parametrize("name", ["a.npz", "a.xdf", "a.csv"])
@pytest.mark.parametrize("room_bytes", [0, 5000, 11_990])
def test_a_full_temporary_disk_is_named_and_cuts_nothing_short(
    tmp_path, monkeypatch, name, room_bytes
):
    class Small(io.FileIO):
        def write(self, data):
            if self.tell() + len(data) > room_bytes:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(data)

    WRITERS[name](tmp_path / name, noise(3, 1000))
    monkeypatch.setattr("streampac.sources.files.storage._SPOOL_IN_MEMORY_BYTES", 1)
    monkeypatch.setattr(
        "tempfile.TemporaryFile", lambda **_: io.BufferedRandom(Small(tmp_path / "spool", "w+"))
    )
    with pytest.raises(StreampacError, match=r"No space left.*not at fault.*TMPDIR"):
        read(tmp_path / name, fs_hz=250)


def test_missing_files_folders_and_unknown_types(tmp_path):
    (tmp_path / "a.docx").write_text("x")
    for name, cause in [("b.npy", "no file"), ("", "folder"), ("a.docx", r"formats are \.npy")]:
        with pytest.raises(StreampacError, match=cause):
            read(tmp_path / name)


def test_limits_are_checked_from_the_header_alone(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**9)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(StreampacError, match=f"limit of {limits.MAX_CHANNELS}"):
        read(tmp_path / "a.npy", fs_hz=250)
    with pytest.raises(StreampacError, match="cut short"):
        read(tmp_path / "a.npy", fs_hz=250, channels=["ch1"])


@pytest.mark.parametrize("fs_hz", [0, -1, np.nan, 1e9])
def test_impossible_rates(tmp_path, fs_hz):
    np.savez(tmp_path / "a.npz", data=noise(300), fs=fs_hz)
    with pytest.raises(StreampacError, match="--fs"):
        read(tmp_path / "a.npz")


def test_an_npy_needs_no_other_formats_library(tmp_path):
    np.save(tmp_path / "a.npy", noise(300))
    script = (
        "import sys; from streampac.sources.files import open_recording\n"
        "with open_recording(sys.argv[1], fs_hz=250): print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script, tmp_path / "a.npy"], text=True)
    assert not {"scipy", "h5py", "edfio", "pyxdf", "mne", "pylsl"} & set(loaded.split())
