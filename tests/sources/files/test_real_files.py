"""Other people's files: each opens with the right rate, length and signal channels."""

import numpy as np
import pytest

from streampac import StreampacError
from tests.support.recordings import jumps, read

BIDS = "formats/py_neuromodulation/sub-testsub_ses-EphysMedOff_task-gripforce_run-0"
BIDS_SIGNALS = [f"LFP_RIGHT_{n}" for n in range(3)] + [f"ECOG_RIGHT_{n}" for n in range(6)]
BIOSEMI = [f"{bank}{n}" for bank in "ABCDEFGHI" for n in range(1, 17)][:136]
BRAINVISION = (
    "FP1 FP2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 P7 P8 Fz FCz Cz CPz Pz POz FC1 FC2 CP1 CP2 FC5 FC6 "
    "CP5 CP6"
)
MUSE = "formats/muse/data_2017-09-13-15.30.01.csv"
OPENBCI = "formats/openbci/OpenBCI_GUI-v6-blinks-jawClench-alpha.txt"
DUPLICATES = ["EEG F1-Ref", "EEG F2-Ref", "EEG F1-Ref-2"]
FILES = {
    "formats/mne/duplicate_channel_labels.edf": (250, 2500, DUPLICATES, 0),
    "formats/mne/test.edf": (512, 3072, BIOSEMI, 19),
    "formats/mne/test_uneven_samp.edf": (100, 11_000, ["3Hz +5/-5 V"], 0),
    "formats/mne/test.vhdr": (1000, 7900, BRAINVISION.split(), 13),
    "formats/mne/test.eeg": (1000, 7900, BRAINVISION.split(), 13),
    "formats/mne/test.vmrk": (1000, 7900, BRAINVISION.split(), 13),
    "formats/mne/test_bin_raw.fif": (1000, 7900, [f"EEG {n:03}" for n in range(1, 33)], 10),
    MUSE: (256, 30_732, ["TP9", "AF7", "AF8", "TP10"], 197),
    OPENBCI: (250, 22_490, [f"EXG Channel {n}" for n in range(8)], 0),
    f"{BIDS}_ieeg.vhdr": (1000, 19_001, BIDS_SIGNALS, 0),
    "formats/xdf/clock_resets.xdf": (100, 27_815, [f"ch{n}" for n in range(1, 9)], 175),
    "formats/xdf/empty_streams.xdf": (1, 10, ["ch:00"], 1),
    "formats/xdf/minimal.xdf": (10, 9, ["ch1", "ch2", "ch3"], 9),
}


@pytest.mark.parametrize("name", FILES)
def test_formats(shared, name):
    got = read(shared / "data" / name)
    assert (got.fs_hz, len(got.times_s), got.signals, len(got.markers)) == FILES[name]
    assert got.times_s[0] == 0
    assert np.isfinite(got.samples).all()


@pytest.mark.parametrize(
    ("name", "fs_hz", "labels", "length_s"),
    [
        ("LFP_HG_HFO.mat", 1000, ["lfpHFO", "lfpHG"], 300),
        ("rat_ec3.npy", 1250, ["ch1"], 60),
        ("parkinson_m1.npy", 1000, ["ch1"], 10),
    ],
)
def test_recordings_need_their_rate(shared, name, fs_hz, labels, length_s):
    path = shared / "data/recordings" / name
    with pytest.raises(StreampacError, match="--fs"):
        read(path)
    got = read(path, fs_hz=fs_hz)
    assert (got.signals, len(got.times_s)) == (labels, length_s * fs_hz)


@pytest.mark.parametrize("ending", ["_channels.tsv", "_ieeg.json"])
def test_bids_sidecars_point_to_the_data(shared, ending):
    with pytest.raises(StreampacError, match="only describes a recording"):
        read(shared / "data" / f"{BIDS}{ending}")


def test_the_slow_edf_channel_has_its_own_rate(shared):
    got = read(shared / "data/formats/mne/test_uneven_samp.edf", channels=["0.2Hz Blk 1/0uV"])
    assert (got.fs_hz, got.samples.shape) == (12.8, (1, 1408))


def test_a_clock_reset_is_one_gap(shared):
    got = read(shared / "data/formats/xdf/clock_resets.xdf")
    assert list(jumps(got.times_s, 100, periods=10).values()) == [273.556]


def test_openbci_bursts_give_the_rate_without_the_comment(shared, tmp_path):
    lines = (shared / "data" / OPENBCI).read_text().splitlines(keepends=True)
    (tmp_path / "a.txt").write_text("".join(lines[4:]))
    got = read(tmp_path / "a.txt")
    assert got.fs_hz == pytest.approx(250, rel=2e-3)
    assert got.samples[0, 0] == 61379.36


MUSE_RAW = ["RAW_TP9", "RAW_AF7", "RAW_AF8", "RAW_TP10"]
TRIAL_GAPS = dict.fromkeys([1500, 3000, 4500], 2.004)
EXPORTS = {
    "mindmonitor_blink_rows.csv": (256, 3584, MUSE_RAW, {}),
    "mindmonitor_bands.csv": (256, 1587, MUSE_RAW, {}),
    "emotivpro.csv": (256, 1664, ["EEG.AF3", "EEG.T7", "EEG.Pz"], {}),
    "openbci_v4_accel.txt": (250, 1500, ["ch1", "ch2", "ch3", "ch4"], {}),
    "openbci_v5_zero_row.txt": (250, 1500, ["ch1", "ch2", "ch3", "ch4"], {}),
    "brainflow_raw.csv": (250, 1500, [f"ch{n}" for n in range(1, 9)], {}),
    "counter_skip.txt": (250, 5997, ["EXG Channel 0"], {3010: 0.016}),
    "even_bursts_ms.csv": (256, 3584, ["RAW_TP9"], {}),
    "trailing_minus.csv": (250, 1500, ["ch1"], {}),
    "labchart.txt": (500, 3500, ["CA1", "PFC"], {}),
    "labchart_comment.txt": (500, 3500, ["CA1", "PFC"], {}),
    "labchart_blocks.txt": (500, 7000, ["CA1", "PFC"], {3500: 2.002}),
    "labchart_export.mat": (1000, 7000, ["CA1", "PFC"], {}),
    "biosemi_pause.bdf": (512, 10_240, ["Cz"], {5120: 2.002}),
    "bv_renamed/sub01.vhdr": (250, 2000, ["Fz", "Cz"], {}),
    "v73.set": (250, 2000, ["Fz", "Cz"], {}),
    "epoched.set": (250, 6000, ["Fz", "Cz"], TRIAL_GAPS),
    "epochs_3d.npy": (250, 6000, ["ch1", "ch2"], TRIAL_GAPS),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_exports(shared, name):
    got = read(shared / "data/exports" / name, fs_hz=250 if name.endswith(".npy") else None)
    jitter_periods = 12 if name.startswith("mindmonitor") else 1.5
    gaps = jumps(got.times_s, got.fs_hz, jitter_periods)
    assert (got.fs_hz, len(got.times_s), got.signals, gaps) == EXPORTS[name]
    assert np.isfinite(got.samples[[got.labels.index(label) for label in got.signals]]).all()
