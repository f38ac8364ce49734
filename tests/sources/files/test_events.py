"""Durations, events files, and the part of a file between `start` and `stop`."""

import datetime

import edfio
import numpy as np
import pytest

from streampac import StreampacError
from streampac.sources.files import open_recording
from tests.support.recordings import noise, read, write_mat5

HEADER = "onset\tduration\ttrial_type\n"
STAGES = [(0, "W", 10), (10, "N2", 20.5)]


def lasting(path, **options):
    with open_recording(path, **options) as recording:
        return [(round(m.t, 6), m.text, round(m.duration_s, 6)) for m in recording.markers]


def write_edf(path, markers=(), *, signals=True, start=None):
    edf = edfio.Edf(
        [edfio.EdfSignal(noise(4000), 100, label="Cz")] if signals else [],
        annotations=[edfio.EdfAnnotation(t, lasts or None, text) for t, text, lasts in markers],
        recording=edfio.Recording(startdate=datetime.date(2020, 1, 2)) if start else None,
        starttime=start,
    )
    edf.write(path)
    return path


@pytest.fixture
def night(tmp_path):
    return write_edf(tmp_path / "sub-1_task-sleep_eeg.edf", [(5, "Comment/off", 0), (10, "N2", 0)])


def test_edf_keeps_durations_and_stretches_them_with_the_rate(tmp_path):
    path = write_edf(tmp_path / "a.edf", STAGES)
    assert lasting(path) == STAGES
    assert lasting(path, fs_hz=200) == [(0, "W", 5), (5, "N2", 10.25)]


def test_mne_keeps_durations_and_events_follow_their_samples_past_a_cut(tmp_path):
    mne = pytest.importorskip("mne")
    raw = mne.io.RawArray(noise(1, 4000), mne.create_info(["Cz"], 100, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations([1, 5, 20], [9, 0, 0.01], ["W", "boundary", "cue"]))
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    (tmp_path / "a_raw_events.tsv").write_text(HEADER + "2\t3\tearly\n30\t5\tlate\n")
    assert lasting(tmp_path / "a_raw.fif") == [
        *((1, "W", 11), (2, "early", 3), (7, "boundary", 0), (22, "cue", 0), (32, "late", 5))
    ]


def test_eeglab_keeps_durations(tmp_path):
    events = {"type": ["N2", "cue"], "latency": [101.0, 301.0], "duration": [150.0, 1.0]}
    eeg = {"data": noise(2, 400), "pnts": 400, "nbchan": 2, "srate": 100, "event": events}
    write_mat5(tmp_path / "a.set", {"EEG": eeg})
    assert lasting(tmp_path / "a.set") == [(1, "N2", 1.5), (3, "cue", 0)]


def test_openvibe_keeps_durations(tmp_path):
    rows = [f"{n / 100},{x},,," for n, x in enumerate(noise(400))]
    rows[100] = "1.0,0.5,33025,1.0,2.5"
    header = "Time:100Hz,Cz,Event Id,Event Date,Event Duration"
    (tmp_path / "a.csv").write_text("\n".join([header, *rows, ""]))
    assert lasting(tmp_path / "a.csv") == [(1, "33025", 2.5)]


def test_own_events_are_found_and_no_marker_is_doubled(night):
    events = night.with_name("sub-1_task-sleep_events.tsv")
    events.write_text(HEADER + "0\t10\tW\n5\t0\toff\n10.004\t20.5\tN2\nn/a\t1\tlost\n")
    expected = [(0, "W", 10), (5, "Comment/off", 0), (10, "N2", 20.5)]
    assert lasting(night) == lasting(night, events=events) == expected


def test_a_recording_opens_although_its_own_events_do_not(night, caplog):
    night.with_name("sub-1_task-sleep_events.tsv").write_text(HEADER + "soon\t1\tW\n")
    assert len(lasting(night)) == 2
    assert "without its events" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        HEADER + "0\t10\tW\n10\t20.5\tN2\n",
        "Scored by A\r\n\r\nOnset (s);Duration;Trial Type\r\n0;10;W\r\n;;\r\n10;20,5;N2\r\n",
        "onset,duration,sample,value,trial_type\n0,10,0,W,n/a\n10,20.5,1000,2,N2\n",
        "onset\tduration\tsample\tstage\n0\t10\t0\tW\n10\t20.5\t1000\tN2",
        "onset,duration,begsample,endsample,offset,stage\n0,10,1,9,0,W\n10,20.5,10,30,0,N2",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_events_table_reads_alike_however_it_was_saved(tmp_path, text, encoding):
    (tmp_path / "e.tsv").write_bytes(text.encode(encoding))
    assert lasting(write_edf(tmp_path / "a.edf"), events=tmp_path / "e.tsv") == STAGES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time\tstage\n0\tW\n", "no column 'onset'"),
        ("onset\tduration (ms)\n0\t300\n", "not in seconds"),
        (HEADER + "0\t10\tW\n00:10\t5\tN2\n", "Line 3 has '00:10' as its onset"),
        (HEADER + "1,200\t10\tW\n", "Line 2 has '1,200'"),
        ("onset;duration\n1.200;10\n", "Line 2 has '1.200'"),
        (HEADER + "0,5\t2.25\tW\n1.400\t1\tW\n", "Line 3 has '1.400'"),
        (HEADER + "1\t-3\tW\n", "'-3' as its duration"),
        (HEADER + "1\t3\tW\textra\n", "Line 2 has 4 cells"),
    ],
)
def test_a_doubtful_events_table_is_refused(night, text, message):
    night.with_name("e.tsv").write_text(text)
    with pytest.raises(StreampacError, match=rf"^e\.tsv: .*{message}"):
        lasting(night, events=night.with_name("e.tsv"))


def test_a_hypnogram_is_aligned_by_the_two_start_times(tmp_path):
    signals = write_edf(tmp_path / "psg.edf", start=datetime.time(22, 0, 0))
    undated = write_edf(tmp_path / "undated.edf", STAGES, signals=False)
    later = write_edf(tmp_path / "later.edf", STAGES, signals=False, start=datetime.time(22, 0, 4))
    assert lasting(signals, events=undated) == STAGES
    assert lasting(signals, events=later) == [(4, "W", 10), (14, "N2", 20.5)]
    with pytest.raises(StreampacError, match="give this one as --events"):
        read(later)


def test_a_hypnogram_of_another_day_is_not_moved_and_brings_a_warning(tmp_path, caplog):
    signals = write_edf(tmp_path / "psg.edf", start=datetime.time(22, 0, 0))
    other = write_edf(tmp_path / "h.edf", STAGES, signals=False, start=datetime.time(22, 0, 4))
    other.write_bytes(other.read_bytes().replace(b"02.01.20", b"09.01.20"))
    assert lasting(signals, events=other) == STAGES
    assert "belong to one night" in caplog.text


def test_onsets_in_milliseconds_bring_a_warning_though_the_first_is_0(night, caplog):
    night.with_name("e.tsv").write_text(HEADER + "0\t0\tW\n10000\t0\tN2\n30000\t0\tN3\n")
    lasting(night, events=night.with_name("e.tsv"))
    assert "2 of the 3 events lie after the recording's end" in caplog.text


@pytest.mark.parametrize(("split", "expected"), [("01", STAGES), ("02", [])])
def test_own_events_count_from_the_first_file_of_a_split_recording(tmp_path, split, expected):
    (tmp_path / "sub-1_events.tsv").write_text(HEADER + "0\t10\tW\n10\t20.5\tN2\n")
    assert lasting(write_edf(tmp_path / f"sub-1_split-{split}_eeg.edf")) == expected


def test_an_excerpt_keeps_its_times_and_the_markers_that_reach_into_it(tmp_path):
    path = write_edf(tmp_path / "a.edf", [*STAGES, (11, "cue", 0), (35, "cue", 0)])
    whole, part = read(path), read(path, start_s=12, stop_s=35)
    np.testing.assert_array_equal(part.samples, whole.samples[:, 1200:3500])
    np.testing.assert_array_equal(part.times_s, whole.times_s[1200:3500])
    assert part.markers == [(10, "N2")]
    assert read(path, start_s=10, stop_s=99).markers == [(10, "N2"), (11, "cue"), (35, "cue")]


def test_an_excerpt_that_begins_within_a_trigger_code_gives_no_marker_for_it(tmp_path):
    codes = np.repeat([0, 7, 0, 3], 100)
    np.savez(tmp_path / "a.npz", lfp=noise(400), trigger=codes, fs=100)
    assert read(tmp_path / "a.npz", start_s=1.5).markers == [(3, "3")]


@pytest.mark.parametrize(
    ("span", "message"),
    [((40, None), "It lasts 40 s"), ((20, 10), "not after --start"), ((None, 0), "not after")],
)
def test_an_empty_excerpt_is_refused(night, span, message):
    with pytest.raises(StreampacError, match=message):
        read(night, start_s=span[0], stop_s=span[1])
