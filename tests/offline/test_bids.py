"""What mne-bids reads back."""

import csv
import json
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import mne_bids
import msgspec
import numpy as np
import pytest
from numpy.testing import assert_allclose

from streampac import StreampacError, Update
from streampac.messages import Event, Feedback, Landing, Trigger
from streampac.stored import runs as layout
from streampac.stored.runs import Run
from streampac.stream import TIMING
from tests.support.commands import command
from tests.support.recordings import noise, read

RELEASED = Path(__file__).parents[1] / "stored/runs/version_1_training"
HEADER = "sub-01/eeg/sub-01_task-pac_run-01_eeg.vhdr"
NOON = datetime(2026, 3, 4, 12, tzinfo=UTC)
FIRST_FILES = (layout.HEADER, layout.SEGMENTS)


def write_run(folder, segments, events=(), updates=(), labels=("a", "b", "AccX")):
    """`segments` are (rate, times). Each holds `noise`."""
    folder.mkdir()
    (folder / "run.json").write_bytes((RELEASED / "run.json").read_bytes())
    headers = []
    for number, (fs_hz, times_s) in enumerate(segments, 1):
        fields = {"labels": labels, "auxiliary": labels[-1:], "feedback_channel": labels[0]}
        headers.append(
            layout.SegmentHeader(number=number, cause="stall", stream="s", fs_hz=fs_hz, **fields)
        )
        noise(len(labels), len(times_s)).T.tofile(folder / layout.samples_file(number))
        times_s.tofile(folder / layout.times_file(number))
    for name, lines in [("segments", headers), ("events", events), ("updates", updates)]:
        (folder / f"{name}.jsonl").write_bytes(msgspec.json.Encoder().encode_lines(lines))
    return folder


def write_version_3(folder, *, n_lost=(), hum_hz=0, mains="auto", **declared):
    """20 s that began at `NOON`, a minute after the monitor. `n_lost` is by sample."""
    labels = declared.pop("labels", ("a", "b", "AccX"))
    n_lost, timing = dict(n_lost), np.zeros(5000, TIMING)
    timing["n_lost"][list(n_lost)] = list(n_lost.values())
    times_s = times(100, 20) + np.cumsum(timing["n_lost"], dtype=float) / 250
    write_run(folder, [(250, times_s)], labels=labels)
    samples = noise(len(labels), 5000)
    hum = samples.std() * np.sin(2 * np.pi * hum_hz * times_s)
    (samples + hum).T.tofile(folder / layout.samples_file(1))
    timing.tofile(folder / layout.timing_file(1))
    header, segment = (json.loads((folder / each).read_bytes()) for each in FIRST_FILES)
    header |= {"version": 3, "started": (NOON - timedelta(minutes=1)).isoformat()}
    header["settings"]["mains"] = mains
    segment |= {"unix_offset_s": NOON.timestamp() - 100, **declared}
    for name, content in zip(FIRST_FILES, (header, segment), strict=True):
        (folder / name).write_text(json.dumps(content) + "\n")
    return folder


def export(folder, root, **options):
    command("export", folder, bids=root, **options)


def table(root, ending):
    (path,) = root.rglob(f"*{ending}.tsv")
    return list(csv.DictReader(path.read_text("utf-8-sig").splitlines(), delimiter="\t"))


def sidecar(root):
    (path,) = root.rglob("*run-01_*eeg.json")
    return json.loads(path.read_bytes())


def times(start_s, length_s, fs_hz=250):
    return start_s + np.arange(round(length_s * fs_hz)) / fs_hz


def update(t, reward, channel="a", **fields):
    feedback = Feedback(state="running", z=0.0, reward=reward)
    fields |= {"quality": "ok", "targets": {}, "pairs": (), "feedback": feedback}
    return Update(schema=1, seq=0, channel=channel, t=t, **fields)


def read_back(root, run=1, **entities):
    path = mne_bids.BIDSPath(
        **{"subject": "01", "task": "pac"} | entities, run=f"{run:02}", root=root
    )
    return mne_bids.read_raw_bids(path, verbose="error")


def events_of(raw):
    return [
        (round(a["onset"], 4), round(a["duration"], 4), a["description"]) for a in raw.annotations
    ]


def test_signal_and_events_read_back_equal(tmp_path, caplog):
    aim = {"t": 102.501, "phase_deg": 180.0, "sd_deg": 12.0}
    updates = [
        update(101, False),
        update(101, True, "b"),
        update(102, True, triggers=(Trigger(**aim),)),
        update(102.5, True),
        update(103, False, landings=(Landing(**aim, landed_deg=171.0),)),
        update(104, True),
        update(104.8, True),
        update(108, True),
    ]
    events = [
        Event(t=90, kind="state", text="waiting"),
        Event(t=95, kind="marker", text="early"),
        Event(t=100.4, kind="marker", text="1"),
        Event(t=104.2, kind="pause"),
        Event(t=106, kind="note", text="cable"),
    ]
    segments = [(250, np.delete(times(100, 5), [300, 301])), (250, times(107, 2))]
    run = write_run(tmp_path / "run", segments, events, updates)
    last = [(108.5, "sent"), (108.7, "decided"), (108.7, "dropped")]
    steps = [layout.TriggerStep(**aim | {"t": t}, state=state, seq=9) for t, state in last]
    (run / layout.TRIGGERS).write_bytes(msgspec.json.Encoder().encode_lines(steps))
    export(run, tmp_path / "bids")
    raw = read_back(tmp_path / "bids")
    assert (raw.info["sfreq"], raw.ch_names) == (250, ["a", "b", "AccX"])
    assert raw.get_channel_types() == ["eeg", "eeg", "misc"]
    first = np.insert(noise(3, 1248), [300, 300], np.nan, axis=1)
    expected = np.hstack([first, np.full((3, 500), np.nan), noise(3, 500)])
    assert_allclose(raw.get_data(), expected * [[1e-6], [1e-6], [1]], rtol=1e-7)
    assert events_of(raw) == [
        (0, 0, "state/waiting"),
        (0.4, 0, "1"),
        (1.2, 0.008, "BAD_ACQ_SKIP"),
        (2, 1, "reward"),
        (2.5, 0, "trigger"),
        (4, 0.2, "reward"),
        (4.2, 0, "pause"),
        (4.8, 0.196, "reward"),
        (5, 2, "BAD_ACQ_SKIP"),
        (6, 0, "note/cable"),
        (8, 0.996, "reward"),
        (8.5, 0, "trigger"),
    ]
    extras = raw.annotations[4]["extras"]
    assert [float(extras[key]) for key in ("lsl_time", "phase_deg", "landed_deg")] == [
        102.501,
        180,
        171,
    ]
    assert "left out: 1." in caplog.text
    again = read(tmp_path / "bids" / HEADER)
    assert again.signals == ["a", "b"]
    assert (0.4, "Comment/1") in again.markers


def test_a_released_run(tmp_path):
    export(RELEASED, tmp_path, unit="V")
    run, raw = Run(RELEASED), read_back(tmp_path)
    samples = raw.get_data()
    recorded = np.hstack([segment.read(0, segment.n_samples).samples for segment in run.segments])
    assert_allclose(
        samples[:, ~np.isnan(samples).all(axis=0)],
        recorded[:, ~np.isnan(recorded).all(axis=0)],
        rtol=1e-7,
    )
    assert "reward" in raw.annotations.description


def test_another_rate_a_long_gap_and_a_step_back_begin_new_runs(tmp_path):
    segments = [(250, times(100, 2)), (512.3, times(103, 2, 512.3)), (250, times(900, 2))]
    segments.append((250, np.concatenate([times(903, 1), times(5, 2)])))
    run = write_run(tmp_path / "run", segments, [Event(t=901, kind="marker", text="x")])
    entities = {"subject": "rat7", "session": "2", "task": "maze", "datatype": "ieeg"}
    export(run, tmp_path / "bids", run=4, unit="mV", **entities)
    raws = [read_back(tmp_path / "bids", run, **entities) for run in (4, 5, 6, 7)]
    assert [raw.info["sfreq"] for raw in raws] == pytest.approx([250, 512.3, 250, 250])
    assert [raw.n_times for raw in raws] == [500, 1025, 1000, 500]
    assert events_of(raws[2]) == [(1, 0, "x"), (2, 1, "BAD_ACQ_SKIP")]
    assert_allclose(raws[1].get_data()[0], noise(3, 1025)[0] * 1e-3, rtol=1e-7)


@pytest.mark.parametrize("true_hz", [250, 249.9, 200])
@pytest.mark.parametrize(("burst", "jitter_s"), [(1, 0), (1, 0.005), (10, 0.01)])
def test_jitter_and_a_wrong_rate_are_not_gaps_but_a_loss_is(tmp_path, true_hz, burst, jitter_s):
    late_s = np.random.default_rng(1).uniform(0, jitter_s, 10000 // burst)
    stamps_s = np.repeat(times(100, 10000 / true_hz, true_hz)[::burst] + late_s, burst)
    run = write_run(tmp_path / "run", [(250, np.delete(stamps_s, range(5000, 5050)))])
    export(run, tmp_path / "bids")
    (gap,) = table(tmp_path / "bids", "events")
    assert (gap["trial_type"], gap["sample"]) == ("BAD_ACQ_SKIP", "5000")
    assert 250 * float(gap["duration"]) == pytest.approx(50, abs=3)


@pytest.mark.parametrize("datatype", ["eeg", "ieeg"])
def test_what_the_stream_declared_is_written(tmp_path, datatype):
    own = {"eeg": "EEG", "ieeg": "SEEG"}[datatype]
    # The label, the declared type and unit, and then the type and unit in BIDS.
    channels = [
        ("Cz", "EEG", "millivolts", own, "mV"),
        ("Pz", "eeg", "0", own, "V"),
        ("left", "EOG", "microvolts", "EOG", "µV"),
        ("HEOG", "EEG", "μV", "EOG", "µV"),
        ("chest", "ECG", "mV", "ECG", "mV"),
        ("chin", "EMG", "-6", "EMG", "µV"),
        ("AccX", "", "g", "MISC", "g"),
        ("TRG", "stim", "0", "TRIG", "n/a"),
        ("Fz", "misc", "", "MISC", "n/a"),
    ]
    labels, types, units, *_ = zip(*channels, strict=True)
    declared = {"types": types, "units": units, "auxiliary": labels[2:], "manufacturer": "Äcme"}
    run, root = write_version_3(tmp_path / "run", labels=labels, **declared), tmp_path / "bids"
    export(run, root, datatype=datatype)
    rows = table(root, "channels")
    assert [(row["type"], row["units"]) for row in rows] == [each[3:] for each in channels]
    assert [row["name"] for row in rows if row["status"] == "bad"] == ["Fz"]
    assert {row["high_cutoff"] for row in rows} == {"n/a"}
    fields = sidecar(root)
    counts = [fields[f"{kind}ChannelCount"] for kind in (own, "EOG", "ECG", "EMG")]
    assert (fields["Manufacturer"], counts) == ("Äcme", [2, 2, 1, 1])
    raw, scales = read_back(root, datatype=datatype), np.c_[[1e-3, 1, 1e-6, 1e-6, 1e-3, 1e-6, 1]]
    assert_allclose(raw.get_data()[:7], noise(9, 5000)[:7] * scales, rtol=1e-6)
    assert raw.info["meas_date"] == NOON
    if datatype == "ieeg":
        assert [row["name"] for row in table(root, "electrodes")] == ["Cz", "Pz"]


@pytest.mark.parametrize(
    ("declared", "given", "written"),
    [("", None, "µV"), ("counts", None, "counts"), ("counts", "mV", "mV"), ("V", "uV", "µV")],
)
def test_no_unit_is_taken_for_a_voltage_against_the_streams_word(
    tmp_path, declared, given, written
):
    run = write_version_3(tmp_path / "run", units=(declared, declared, ""))
    export(run, tmp_path / "bids", unit=given)
    assert [row["units"] for row in table(tmp_path, "channels")] == [written, written, "n/a"]


@pytest.mark.parametrize(
    ("hum_hz", "setting", "given", "written"),
    [
        (50, "auto", None, 50),
        (60.05, "auto", None, 60),
        (0, "auto", None, "n/a"),
        (60, "off", None, "n/a"),
        (0, "60", None, 60),
        (0, "auto", "50", 50),
    ],
)
def test_mains_is_what_was_given_set_or_seen(tmp_path, hum_hz, setting, given, written):
    run = write_version_3(tmp_path / "run", hum_hz=hum_hz, mains=setting)
    export(run, tmp_path / "bids", mains=given)
    assert sidecar(tmp_path / "bids")["PowerLineFrequency"] == written


def test_stated_losses_are_believed_and_each_part_has_its_own_start(tmp_path):
    run = write_version_3(tmp_path / "run", n_lost={1000: 3, 2500: 250 * 90})
    export(run, tmp_path / "bids")
    first, second = (read_back(tmp_path / "bids", number) for number in (1, 2))
    assert events_of(first) == [(4, 0.012, "BAD_ACQ_SKIP")]
    assert (second.info["meas_date"] - NOON).total_seconds() == pytest.approx(100.012, abs=1e-3)


@pytest.mark.parametrize("run", sorted(RELEASED.parent.glob("version_*")), ids=lambda run: run.name)
def test_a_run_of_any_version_exports_with_a_start_and_no_invented_maker(tmp_path, run):
    export(run, tmp_path)
    first = Run(run).segments[0]
    start_s = datetime.fromisoformat(Run(run).header.started).timestamp()
    if first.unix_offset_s is not None:
        start_s = first.read(0, 1).times_s[0] + first.unix_offset_s
    assert read_back(tmp_path).info["meas_date"].timestamp() == pytest.approx(start_s, abs=0.01)
    assert sidecar(tmp_path)["Manufacturer"] == (first.info.manufacturer or "n/a")


def test_an_old_runs_labels_give_types_and_an_event_has_one_value_in_every_run(tmp_path):
    values, root = [], tmp_path / "bids"
    for number, texts in enumerate([["7", "go"], ["a", "go", "07", "7"]], 1):
        events = [Event(t=100 + i / 10, kind="marker", text=text) for i, text in enumerate(texts)]
        run = write_run(tmp_path / f"{number}", [(250, times(100, 2))], events, labels=("a", "ECG"))
        export(run, root, run=number)
        values.append({row["trial_type"]: row["value"] for row in table(root, f"{number}_events")})
    assert values[0].items() < values[1].items()
    assert (values[0]["7"], len(set(values[1].values()))) == ("7", 4)
    assert read_back(root).get_channel_types() == ["eeg", "ecg"]


def test_a_sleep_labs_sensors_have_their_types_and_trigger_codes_are_not_scaled(tmp_path):
    kinds = {"C3": "eeg", "LOC": "eog", "ROC-M1": "eog", "E1-M2": "eog", "LEOG": "eog"}
    kinds |= {"ECGII": "ecg", "EMGCHIN": "emg", "Trigger": "stim"}
    labels, n = tuple(kinds), len(kinds)
    # Many amplifiers' programs declare one type and unit for every channel.
    declared = {"types": ["EEG"] * n, "units": ["microvolts"] * n, "auxiliary": labels[1:]}
    run = write_version_3(tmp_path / "run", labels=labels, **declared)
    export(run, tmp_path / "bids")
    raw = read_back(tmp_path / "bids")
    assert dict(zip(raw.ch_names, raw.get_channel_types(), strict=True)) == kinds
    assert_allclose(raw.get_data()[-1], noise(n, 5000)[-1], rtol=1e-6)


def test_awkward_text_stays_text(tmp_path):
    labels = ("=1+1", "a,b; 5%", "a\tb", "1,2", "Ωµ", "n/a", "AccX")
    texts = ["=cmd()", "a\tb\nc", "left, right", "-1", "n/a", "", '"quoted', "größe; 5%"]
    events = [Event(t=100 + i / 10, kind="marker", text=text) for i, text in enumerate(texts)]
    run = write_run(tmp_path / "run", [(250, times(100, 2))], events, labels=labels)
    export(run, tmp_path / "bids")
    raw = read_back(tmp_path / "bids")
    assert raw.ch_names == ["'=1+1", "a,b; 5%", r"a\tb", "1, 2", "Ωµ", "'n/a", "AccX"]
    changed = ["'=cmd()", r"a\tb\nc", "left, right", "-1", "'n/a", "marker", "'\"quoted"]
    assert list(raw.annotations.description) == [*changed, "größe; 5%"]


def test_an_existing_dataset_only_gains(tmp_path):
    run, root = write_run(tmp_path / "run", [(250, times(100, 2))]), tmp_path / "bids"
    export(run, root)
    (root / "participants.tsv").write_bytes(b"participant_id\tgroup\r\nsub-01\tsham")
    (root / "README").write_text("Ours")

    def files():
        return {path: path.read_bytes() for path in root.rglob("*") if path.is_file()}

    before = files()
    with pytest.raises(StreampacError, match=r"not overwritten. Give --run 2"):
        export(run, root)
    assert files() == before
    export(run, root, run=2)
    export(run, root, subject="02")
    after = files()
    changed = {
        path.name: after[path].removeprefix(old)
        for path, old in before.items()
        if after[path] != old
    }
    assert changed.pop("sub-01_scans.tsv").startswith(b"eeg/sub-01_task-pac_run-02_eeg.vhdr\t20")
    assert changed == {"participants.tsv": b"\r\nsub-02\tn/a\r\n"}
    assert read_back(root, 2).n_times == read_back(root, subject="02").n_times == 500
    assert not list(root.glob(".streampac*"))


def test_refusals(tmp_path, monkeypatch):
    run = write_run(tmp_path / "run", [(250, times(100, 2))])
    for folder, options, cause in [
        (tmp_path, {}, "not a recorded run"),
        (write_run(tmp_path / "empty", []), {}, "no samples"),
        (run, {"root": run}, "not a BIDS dataset"),
        (run, {"root": run / "run.json"}, "Cannot write"),
        (run, {"unit": "kV"}, "uV, mV, V"),
        (run, {"mains": "55"}, "50, 60"),
        (run, {"subject": "../x"}, "only letters and digits"),
    ]:
        with pytest.raises(StreampacError, match=cause):
            export(folder, **{"root": tmp_path / "bids"} | options)
    monkeypatch.setitem(sys.modules, "mne_bids", None)
    with pytest.raises(StreampacError, match=r"streampac\[bids\]"):
        export(run, tmp_path / "bids")
    assert not (tmp_path / "bids").exists()
