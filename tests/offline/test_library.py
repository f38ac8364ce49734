import csv
import subprocess
import sys

import numpy as np
import pytest

from streampac import StreampacError, analyze
from tests.offline.test_conditions import ANY_SHAPE
from tests.support.commands import command
from tests.support.signals import channels, theta_gamma

QUICK = {"window": 2, "hop": 1, "targets": {"t": "6-7x55-60"}}
CUE = {"cue": {"marker": "cue", "span": [0, 1]}}


def test_a_path_and_an_array_give_the_commands_tables(recording, tmp_path):
    files = {"out": tmp_path / "out.csv", "summary": tmp_path / "summary.csv"}
    command("analyze", recording, fs=250, **QUICK, **files)
    result = analyze(recording, 250, **QUICK)
    for path, columns in zip(files.values(), (result.table, result.summary), strict=True):
        with path.open(newline="") as file:
            written = {name: cells for name, *cells in zip(*csv.reader(file), strict=True)}
        assert written == {k: ["" if x is None else str(x) for x in v] for k, v in columns.items()}
    assert result.table["evidence_verdict"][-1] == "coupled"
    for array in (np.load(recording), np.load(recording).T):
        assert analyze(array, 250, **QUICK).table == result.table | {"file": ["array"] * 10}


def test_an_array_takes_labels_and_markers():
    markers = [(t, "cue") for t in range(0, 12, 2)]
    settings = QUICK | {"targets": {"t": ANY_SHAPE}, "conditions": CUE}
    result = analyze(theta_gamma(12), 250, labels="=a", markers=markers, **settings)
    assert result.summary["channel"] == ["=a", "=a"]
    assert result.summary["seconds"] == pytest.approx([12, 6], abs=0.05)


def test_a_row_of_times_gives_the_rate_and_the_gaps_and_a_counter_is_left_out():
    index = np.arange(3000)
    rows = [index / 250 + 50 * (index >= 1500), theta_gamma(12), index % 256]
    table = analyze(rows, labels=["time", "Fz", ""], **QUICK).table
    assert (set(table["channel"]), table["t"][-1]) == ({"Fz"}, pytest.approx(61.996))


def test_raw_and_epochs_bring_their_markers_and_bad_channels():
    mne = pytest.importorskip("mne")
    info = mne.create_info(["Fz", "Cz", "heart"], 250, ["eeg", "eeg", "ecg"])
    info["bads"] = ["Cz"]
    raw = mne.io.RawArray(1e-5 * channels(3, 30), info, first_samp=1000, verbose="error")
    raw.set_annotations(mne.Annotations(np.arange(1, 28, 3), 0, "cue"))
    events, names = mne.events_from_annotations(raw, verbose="error")
    epochs = mne.Epochs(raw, events, names, -0.5, 1.496, baseline=None, verbose="error")
    for data, whole_s in ((raw, 30), (epochs, 18)):
        summary = analyze(data, conditions=CUE, **QUICK).summary
        assert (summary["channel"], summary["verdict"]) == (["Fz"] * 2, ["coupled"] * 2)
        assert summary["seconds"] == pytest.approx([whole_s, 9], abs=0.1)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.ones(999), {}, "Give it as fs_hz"),
        ({"a": 1}, {"fs_hz": 250}, "This dict cannot be analysed"),
        ([[1, 2], [3]], {"fs_hz": 250}, "This list cannot be analysed"),
        ([], {"fs_hz": 250}, "holds no samples"),
        (np.ones(999), {"fs_hz": 250}, "The array is too short"),
        (np.ones(9), {"fs_hz": 250, "labels": ["a", "b"]}, "2 labels for 1 channels"),
        (np.ones(9), {"fs_hz": 250, "markers": [1]}, "pairs of seconds and text"),
        ("x.edf", {"labels": ["a"]}, "Only an array"),
        ("a\0.edf", {}, "There is no file"),
        (np.ones((2, 9)), {"fs_hz": 250, "labels": 2}, "1 labels for 2 channels"),
        ("missing.edf", {}, "There is no file"),
    ],
)
def test_bad_input_is_explained(data, options, message):
    with pytest.raises(StreampacError, match=message):
        analyze(data, **options)


@pytest.mark.slow
def test_it_imports_neither_mne_nor_pandas():
    script = (
        "import sys, numpy; from streampac import analyze; "
        "analyze(numpy.random.default_rng(0).random(1250), 250); "
        "assert not {'mne', 'pandas', 'bokeh'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_blanked_markers_on_another_clock_are_pointed_out(caplog):
    blank = {"markers": ["tap"], "span": [0, 0.1]}
    analyze(theta_gamma(6), 250, markers=[(500, "tap")], blank=blank, **QUICK)
    assert "Check that both are on one clock" in caplog.text
