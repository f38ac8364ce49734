"""Simulations as files, and the ones that ship in replay_data/."""

import re
from pathlib import Path

import numpy as np
import pytest

from streampac import StreampacError
from streampac.simulate import simulate, write_simulation
from streampac.sources.files import open_recording
from tests.support.commands import command

FOLDER = Path(__file__).parents[2] / "replay_data"
ROWS = re.findall(r"\| `streampac (.*?)` \| (.*?) \|", (FOLDER / "README.md").read_text("utf-8"))


def read(path, fs_hz=None):
    with open_recording(path, fs_hz=fs_hz) as recording:
        (chunk,) = recording.chunks(recording.n_samples)
        return recording.info, np.array(chunk.samples)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".csv", ".edf", ".mat"])
def test_every_format_reads_back(tmp_path, suffix):
    signal = simulate("linear", duration_s=2, fs_hz=250, n_channels=2)
    write_simulation(signal, tmp_path / f"x{suffix}")
    info, samples = read(tmp_path / f"x{suffix}", 250 if suffix == ".npy" else None)
    assert (info.fs_hz, info.labels) == (250, signal.labels)
    assert samples == pytest.approx(signal.samples, abs=1e-4)


def test_nothing_is_overwritten_or_left_half_written(tmp_path):
    signal, precious = simulate("noise", duration_s=1.5), tmp_path / "x.npy"
    precious.write_text("precious")
    with pytest.raises(StreampacError, match="never overwrites"):
        write_simulation(signal, precious)
    with pytest.raises(StreampacError, match="whole number"):
        write_simulation(signal, tmp_path / "x.edf")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["precious"]


def test_every_shipped_recording_is_listed():
    listed = {line.split()[-1] for line, _ in ROWS}
    assert listed | {"README.md"} == {path.name for path in FOLDER.iterdir()}


@pytest.mark.parametrize(("line", "truth"), ROWS, ids=[row[0].split()[-1] for row in ROWS])
def test_a_shipped_recording_is_what_its_command_makes(tmp_path, line, truth):
    *words, name = line.split()
    assert command(*words, tmp_path / name).splitlines() == truth.split("<br>")
    np.testing.assert_allclose(read(tmp_path / name)[1], read(FOLDER / name)[1], atol=1e-4)
