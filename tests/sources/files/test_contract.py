"""The one test that every reader inherits. A new format adds a line to `WRITTEN` or `REAL`."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from streampac.sources.files import formats, open_recording
from tests.support import ephys
from tests.support.formats import WRITERS
from tests.support.recordings import noise, write_mat5, write_mat73

X = noise(3, 1000)


def write_fdt(path, x):
    header = {"data": path.name, "pnts": x.shape[1], "nbchan": len(x), "srate": 250}
    write_mat5(path.with_suffix(".set"), {"EEG": header})
    (x.T * 1e6).astype("<f4").tofile(path)


WRITTEN = WRITERS | {
    "a.h5": lambda path, x: write_mat73(path, {"data": x}),
    "a.fdt": write_fdt,
    "a.nwb": lambda path, x: ephys.write_nwb(path, 250, lfp=x),
}
REAL = {
    "devices/axon/File_axon_3.abf": None,
    "devices/axona/axona_raw.set": None,
    "devices/blackrock/segment/ResetCorrect/reset.ns2": None,
    "devices/edf/test_edf_overlapping_annotations.edf": None,
    "devices/intan/intan_fps_test_231117_052500/info.rhd": None,
    "devices/micromed/File_micromed_1.TRC": None,
    "devices/neuralynx/BML_unfilledsplit": None,
    "devices/neuroexplorer/File_neuroexplorer_2.nex": None,
    "devices/neuroscan/scan41_short.cnt": None,
    "devices/openephys/OpenEphys_SampleData_2_(multiple_starts)": None,
    "devices/openephysbinary/v0.6.x_neuropixels_multiexp_multistream": "ProbeB",
    "devices/plexon/File_plexon_3.plx": None,
    "devices/spike2/File_spike2_1.smr": None,
    "devices/spikeglx/Noise4Sam_g0": "nidq",
    "devices/tdt/dataset_1_single_block": "Wav5",
    "exports/epoched.set": None,
    "exports/labchart_export.mat": None,
    "exports/lfp.xlsx": None,
    "exports/neuroscope/rat.lfp": None,
    "formats/percept/Report_Json_Session_Report_MOCK13.json": None,
}
"""With what to select."""


def check_contract(path, **options):
    """Returns all samples."""
    with open_recording(path, **options) as recording:
        info, n_samples, markers = recording.info, recording.n_samples, recording.markers
        whole = recording.read(0, n_samples)
        assert whole.samples.shape == (len(set(info.labels)), n_samples)
        assert whole.samples.dtype == whole.times_s.dtype == np.float64
        assert {len(info.types), len(info.units)} <= {0, len(info.labels)}
        assert whole.times_s[0] == 0
        assert np.diff(whole.times_s).min() == pytest.approx(1 / info.fs_hz, rel=1e-3)
        assert [marker.t for marker in markers] == sorted(marker.t for marker in markers)
        assert all(marker.text and marker.duration_s >= 0 for marker in markers)

        # Any part, in any order, is that part of the whole, even if an earlier one was changed.
        spans = np.sort(np.random.default_rng(0).integers(0, n_samples, (12, 2))).tolist()
        for first, last in [*spans, (n_samples - 1, n_samples - 1), (0, 0), (0, 0)]:
            part = recording.read(first, last + 1)
            assert_array_equal(part.samples, whole.samples[:, first : last + 1])
            assert_array_equal(part.times_s, whole.times_s[first : last + 1])
            part.samples[:], part.times_s[:] = -1, -1
        chunks = list(recording.chunks(77))
        assert max(len(chunk.times_s) for chunk in chunks) == 77
        assert_array_equal(np.hstack([chunk.samples for chunk in chunks]), whole.samples)

    # Under another rate, each marker stays with its sample.
    with open_recording(path, **options | {"fs_hz": info.fs_hz / 2}) as slower:
        assert slower.info.fs_hz == info.fs_hz / 2
        pairs = [(markers, whole.times_s), (slower.markers, slower.read(0, n_samples).times_s)]
        places = [np.searchsorted(times_s, [m.t for m in each]) for each, times_s in pairs]
        assert_allclose(*places, atol=1)
    return whole.samples


@pytest.mark.parametrize("name", WRITTEN)
def test_a_written_file(tmp_path, monkeypatch, name):
    monkeypatch.setattr("streampac.sources.files.recording.BLOCK_VALUES", 700)
    WRITTEN[name](tmp_path / name, X)
    assert_allclose(check_contract(tmp_path / name, fs_hz=250), X, atol=0.01)


@pytest.mark.parametrize("name", REAL)
def test_a_real_file(shared, name):
    assert np.isfinite(check_contract(shared / "data" / name, select=REAL[name])).any()


def test_no_ending_is_left_out():
    endings = {Path(name).suffix.lower() for name in (*WRITTEN, *REAL)}
    readers = formats._BY_ENDING | formats._EPHYS_BY_ENDING
    assert [name for name, own in readers.items() if not endings.intersection(own)] == []


@pytest.mark.parametrize(
    ("name", "kind", "unit", "manufacturer"),
    [
        ("devices/edf/test_edf_overlapping_annotations.edf", "", "uV", ""),
        ("devices/micromed/File_micromed_1.TRC", "", "uV", "Micromed"),
        ("formats/mne/duplicate_channel_labels.edf", "EEG", "uV", ""),
        ("formats/mne/test.vhdr", "EEG", "V", ""),
        ("formats/percept", "LFP", "uV", "Medtronic"),
    ],
)
def test_what_a_file_declares_is_passed_on(shared, name, kind, unit, manufacturer):
    with open_recording(shared / "data" / name) as recording:
        info = recording.info
    assert ((*info.types, "")[0], info.units[0], info.manufacturer) == (kind, unit, manufacturer)
