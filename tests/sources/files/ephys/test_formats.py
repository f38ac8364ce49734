"""Values, rates, gaps and events of each format."""

import datetime
import struct

import numpy as np
import pynwb
import pytest
from numpy.testing import assert_allclose

from streampac import StreampacError
from streampac.sources.files import open_recording
from tests.support import ephys
from tests.support.ephys import counts
from tests.support.recordings import jumps, read


def test_open_ephys_continuous(tmp_path):
    x = counts(3, 4096)
    stamps = 3000 + np.array([0, 1024, 5048, 6072])
    for label, row in zip(["CH2", "AUX1"], x[[0, 2]], strict=True):
        ephys.write_continuous(tmp_path / f"100_{label}.continuous", label, row, stamps)
    ephys.write_continuous(tmp_path / "100_CH10.continuous", "CH10", x[1, 1024:], stamps[1:])
    edges = [struct.pack("<qh4BH", 3600 + i, 0, 3, 100, 1 - i, 2, 0) for i in (0, 1)]
    (tmp_path / "all_channels.events").write_bytes(bytes(1024) + b"".join(edges))
    (tmp_path / "messages.events").write_text("5 Software time: 5@1000Hz\n9000 go left\n")
    expected = x * 0.195
    expected[1, :1024] = np.nan
    for path in (tmp_path, *tmp_path.iterdir()):
        got = read(path)
        assert (got.fs_hz, got.labels) == (30000, ["CH2", "CH10", "AUX1"])
        assert got.signals == ["CH2", "CH10"]
        assert_allclose(got.samples, expected)
        assert jumps(got.times_s, 30000) == {2048: 0.1}
        assert got.markers == [(0.02, "3"), (0.2, "go left")]


def test_open_ephys_experiments_follow_each_other_after_a_gap(tmp_path):
    x = counts(2, 2048)
    for ending, row in zip(["", "_2"], x, strict=True):
        path = tmp_path / f"100_Rhythm-Data_CH1{ending}.continuous"
        ephys.write_continuous(path, "CH1", row, [0, 1024])
    got = read(tmp_path)
    assert_allclose(got.samples, [x.ravel() * 0.195])
    assert jumps(got.times_s, 30000) == {2048: 1.0}


def test_open_ephys_binary(tmp_path):
    wide, lfp = counts(2, 60000), counts(3, 5000)
    lost_one = 2500 + np.delete(np.arange(5001), 4000)
    streams = {
        "PXI-100.ProbeA-AP": (
            30000,
            ["AP1", "AP2"],
            wide,
            30000 + np.delete(np.arange(60003), [9, 40000, 40001]),
        ),
        "PXI-100.ProbeA-LFP": (2500, ["LFP1", "LFP2", "ADC1"], lfp, lost_one),
    }
    first = tmp_path / "Record Node 101/experiment1/recording1"
    ephys.write_oebin(first, streams, [(45000, 2), (46000, -2)], [(60000, "café".encode())])
    for path in (
        tmp_path,
        first,
        first / "structure.oebin",
        first / "events/MessageCenter/text.npy",
    ):
        got = read(path)
        assert (got.fs_hz, got.signals) == (2500, ["LFP1", "LFP2"])
        assert_allclose(got.samples, lfp * 0.195)
        assert list(jumps(got.times_s, 2500)) == [4000]
        assert got.markers == [(0.5, "2"), (1.0, "café")]
    got = read(first / "continuous/PXI-100.ProbeA-AP/continuous.dat")
    assert_allclose(got.samples, wide * 0.195)
    assert list(jumps(got.times_s, 30000)) == [9, 39999]

    later = {name: (*stream[:3], stream[3] + 10 * stream[0]) for name, stream in streams.items()}
    ephys.write_oebin(first.with_name("recording2"), later, [(345000, 1)])
    got = read(tmp_path)
    assert jumps(got.times_s, 2500)[5000] == 8.0
    assert got.markers[-1] == (10.5, "1")


def test_intan_files_that_carry_on_are_one_recording(tmp_path):
    x, digital = counts(2, 1024), np.zeros(1024)
    digital[[200, 201, 511, 512, 800]] = 4
    numbers = np.arange(1024) + 2000 * (np.arange(1024) >= 768)
    for minute, part in enumerate([slice(512), slice(512, None)]):
        path = tmp_path / f"rat_240101_120{minute}00.rhd"
        ephys.write_rhd(path, x[:, part], numbers[part], digital[part])
    ephys.write_rhd(tmp_path / "rat_240101_130000.rhd", x, np.arange(1024), digital)
    got = read(path)
    assert (got.fs_hz, got.signals) == (20000, ["A-000", "A-001"])
    assert_allclose(got.samples[:2], x * 0.195, atol=1e-9)
    assert_allclose(got.samples[2, :512], np.arange(512) // 4 * 37.4e-6)
    assert jumps(got.times_s, 20000) == {768: 0.1}
    assert got.markers == [(t, "DIGITAL-IN-02") for t in (0.01, 0.02555, 0.14)]
    with pytest.raises(StreampacError, match=r"--select: rat_240101_120000 .*rat_240101_130000"):
        read(tmp_path)


@pytest.mark.parametrize("by_channel", [False, True])
def test_intan_folders(tmp_path, by_channel):
    x, high = counts(2, 1000), np.arange(1000) >= 400
    (tmp_path / "info.rhd").write_bytes(ephys.rhd_header(2))
    np.arange(1000, dtype="<i4").tofile(tmp_path / "time.dat")
    files = {"amplifier": x.T, "auxiliary": np.arange(1000), "digitalin": high * 4}
    if by_channel:
        files = {"amp-A-000": x[0], "amp-A-001": x[1], "board-DIGITAL-IN-02": high}
    for name, values in files.items():
        values.astype("<i2").tofile(tmp_path / f"{name}.dat")
    for path in (tmp_path, *tmp_path.iterdir()):
        got = read(path)
        assert got.signals == ["A-000", "A-001"]
        assert_allclose(got.samples[:2], x * 0.195)
        assert got.markers == [(0.02, "DIGITAL-IN-02")]


def test_intan_stimulation_controller(tmp_path):
    ephys.write_rhs(tmp_path / "a.rhs", counts(2, 1280))
    got = read(tmp_path / "a.rhs")
    assert (got.fs_hz, got.labels) == (30000, ["A-000", "A-001"])
    assert_allclose(got.samples, counts(2, 1280) * 0.195, atol=1e-9)


def test_spikeglx(tmp_path):
    gate, lfp, word = tmp_path / "my rat_g0", counts(3, 5000), np.zeros((2, 10000))
    word[1, 2500:2600] = 1 << 9
    for trigger, start_s in enumerate([2, 7]):
        stem, part = f"my rat_g0_t{trigger}", lfp[:, 2500 * trigger :][:, :2500]
        probe = gate / "my rat_g0_imec0"
        ephys.write_spikeglx(probe / f"{stem}.imec0.lf.bin", part, 2500 * start_s)
        ephys.write_spikeglx(probe / f"{stem}.imec0.ap.bin", counts(3, 300), 30000 * start_s)
        ephys.write_spikeglx(gate / f"{stem}.nidq.bin", word, 10000 * start_s)
    for path in (tmp_path, gate, probe, gate / f"{stem}.nidq.meta", probe / f"{stem}.imec0.lf.bin"):
        got = read(path)
        assert (got.fs_hz, got.signals) == (2500, ["LF0", "LF1"])
        assert_allclose(got.samples[:2], lfp[:2] * 0.6e6 / 512 / 250)
        assert jumps(got.times_s, 2500) == {2500: 4.0}
        assert got.markers == [(0.25, "XD9"), (5.25, "XD9")]
    assert read(gate, select="ap").fs_hz == read(gate, channels=["AP1"]).fs_hz == 30000


def test_an_unknown_probe_gives_counts(tmp_path):
    ephys.write_spikeglx(tmp_path / "a_g0_t0.imec0.ap.bin", counts(3, 300), probe="NP9999")
    assert_allclose(read(tmp_path).samples, counts(3, 300))


def test_neuralynx(tmp_path):
    x = counts(2, 1636)
    stamps = 10**15 + np.array([0, 256_000, 1_000_000, 1_256_000])
    for label, row in zip(["CSC1", "CSC2"], x, strict=True):
        records = list(zip(stamps, np.split(row, [512, 612, 1124]), strict=True))
        ephys.write_ncs(tmp_path / f"{label}.ncs", label, records[:3])
        ephys.write_ncs(tmp_path / f"{label}_0001.ncs", label, records[3:])
    ephys.write_ncs(tmp_path / "CSC3.ncs", "CSC3", [])
    ephys.write_ncs(tmp_path / "Unit.ncs", "Unit", [(stamps[0], x[0, :512])], 32000)
    ttl = "TTL Input on AcqSystem1_0 board 0 port 1 value"
    events = [(10**15 + 100_000, 4, ttl), (10**15 + 200_000, 0, ttl), (stamps[3], 0, "tone")]
    ephys.write_neuralynx_events(tmp_path / "Events.nev", events)
    for path in (tmp_path, tmp_path / "CSC2.ncs", tmp_path / "Events.nev"):
        got = read(path)
        assert (got.fs_hz, got.labels) == (2000, ["CSC1", "CSC2"])
        assert_allclose(got.samples, x * -0.5)
        assert jumps(got.times_s, 2000) == {612: pytest.approx(0.6945, abs=1e-3)}
        assert got.markers == [(0.1, "4"), (1.256, "tone")]
    (tmp_path / "sorted.nex").write_bytes(b"NEX1")
    assert read(tmp_path).labels == ["CSC1", "CSC2"]
    assert read(tmp_path / "Unit.ncs").fs_hz == 32000


def test_neuralynx_whose_true_rate_is_not_the_stated_one(tmp_path):
    records = [(i * 512 * 31, row) for i, row in enumerate(counts(8, 512))]
    ephys.write_ncs(tmp_path / "CSC1.ncs", "CSC1", records, 32000)
    got = read(tmp_path)
    assert got.fs_hz == pytest.approx(1e6 / 31)
    assert not jumps(got.times_s, got.fs_hz)


def test_a_neuralynx_channel_with_other_records_keeps_its_place(tmp_path):
    x = counts(2, 1536)
    for label, row, late in (("CSC1", x[0], 0), ("CSC2", x[1], 100)):
        records = [((late + 512 * n) * 500, part) for n, part in enumerate(np.split(row, 3))]
        ephys.write_ncs(tmp_path / f"{label}.ncs", label, records)
    assert_allclose(read(tmp_path).samples[1], np.append(np.full(100, np.nan), x[1] * -0.5))


def test_blackrock(tmp_path):
    x = counts(3, 2000)
    packets = [(0, x[:, :1000]), (90000, x[:, 1000:])]
    ephys.write_nsx(tmp_path / "a.ns2", ["elec1", "elec2", "ainp1"], 30, packets)
    ephys.write_nsx(tmp_path / "a.ns5", ["elec1"], 1, [(0, counts(1, 3000))])
    ephys.write_blackrock_events(tmp_path / "a.nev", [(15000, 7), (15300, 0), (105000, 9)])
    for path in (tmp_path, tmp_path / "a.nev", tmp_path / "a.ns2"):
        got = read(path)
        assert (got.fs_hz, got.signals) == (1000, ["elec1", "elec2"])
        assert_allclose(got.samples, x * 0.25)
        assert jumps(got.times_s, 1000) == {1000: 2.001}
        assert got.markers == [(0.5, "7"), (3.5, "9")]
    assert read(tmp_path / "a.ns5").fs_hz == 30000


def test_blackrock_with_a_time_for_each_sample(tmp_path):
    ticks_ns = 17 * 10**17 + np.delete(np.arange(1100), range(600, 700)) * 10**6
    ephys.write_gemini(tmp_path / "a.ns2", counts(2, 1000), ticks_ns, [(ticks_ns[800], 5)])
    got = read(tmp_path)
    assert (got.fs_hz, got.signals) == (1000, ["elec0", "elec1"])
    assert_allclose(got.samples, counts(2, 1000) * 0.25)
    assert jumps(got.times_s, 1000) == {600: 0.101}
    assert got.markers == [(0.9, "5")]


def test_spike2(tmp_path):
    x = counts(2, 1500)

    def blocks(row, lag):
        return list(zip(np.array([0, 50_000, 300_000]) + lag, np.split(row, 3), strict=True))

    waves = {"CA1": (100, 6553.6, blocks(x[0], 0)), "PFC": (100, 13107.2, blocks(x[1], 10))}
    waves["Unit"] = (5, 1, [(0, x[0]), (300_000, x[1])])
    ephys.write_smr(tmp_path / "a.smr", waves, [(25_000, "k"), (310_000, "7")])
    got = read(tmp_path / "a.smr")
    assert (got.fs_hz, got.labels) == (1000, ["CA1", "PFC"])
    assert_allclose(got.samples, x * [[1], [2]], rtol=1e-6)
    assert jumps(got.times_s, 1000) == {1000: 2.001}
    assert got.markers == [(0.25, "k"), (3.1, "7")]
    assert read(tmp_path, channels=["Unit"]).fs_hz == 20000


@pytest.mark.parametrize("order", [1, -1])
def test_spike2_channels_that_pause_apart_are_not_spliced(tmp_path, order):
    x = counts(1, 500)[0]
    waves = [("a", (100, 1, [(0, x)])), ("b", (100, 1, [(0, x), (300_000, x)]))]
    ephys.write_smr(tmp_path / "a.smr", dict(waves[::order]))
    with pytest.raises(StreampacError, match=r"not supported.*pause"):
        read(tmp_path / "a.smr")


def test_neuroscope(tmp_path):
    ephys.write_neuroscope_header(tmp_path / "ec.13.xml", 3, skip=[1])
    for suffix in ("eeg", "dat"):
        counts(3, 500).T.astype("<i2").tofile(tmp_path / f"ec.13.{suffix}")
    (tmp_path / "ec.13.rip.evt").write_text("120.5\tRipple peak\r\n")
    for name in ("", "ec.13.xml", "ec.13.eeg", "ec.13.rip.evt"):
        got = read(tmp_path / name)
        assert (got.fs_hz, got.signals) == (1250, ["ch0", "ch2"])
        assert_allclose(got.samples, counts(3, 500) * 20e6 / 2**16 / 1000)
        assert got.markers == [(0.1205, "Ripple peak")]
    assert read(tmp_path / "ec.13.dat").fs_hz == 30000
    assert read(tmp_path, fs_hz=2500, select="eeg").markers == [(0.06025, "Ripple peak")]


@pytest.mark.filterwarnings("ignore:AnnotationSeries is deprecated")
def test_nwb(tmp_path):
    session = pynwb.NWBFile("d", "i", datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC))
    group = session.create_electrode_group("g", "d", "CA1", session.create_device("d"))
    session.add_electrode_column("label", "d")
    for label in "abc":
        session.add_electrode(group=group, location="CA1", label=label)

    def series(**options):
        electrodes = session.create_electrode_table_region([2, 0], "d")
        data = counts(2, 2000).T.astype("i2")
        return pynwb.ecephys.ElectricalSeries(
            name="Series", data=data, electrodes=electrodes, **options
        )

    session.add_acquisition(series(rate=30000.0))
    lfp = pynwb.ecephys.LFP()
    session.create_processing_module("ecephys", "d").add(lfp)
    stamps_s = 5 + np.arange(2000) / 1000 + (np.arange(2000) >= 1500)
    lfp.add_electrical_series(
        series(timestamps=stamps_s, conversion=1e-6, channel_conversion=[1.0, 2.0])
    )
    session.add_trial(5.5, 6.0)
    session.add_invalid_time_interval(5.0995, 5.1995)
    session.add_acquisition(
        pynwb.misc.AnnotationSeries(name="notes", data=["lick"], timestamps=[6.0])
    )
    with pynwb.NWBHDF5IO(tmp_path / "a.nwb", "w") as io:
        io.write(session)
    got = read(tmp_path / "a.nwb")
    assert (got.fs_hz, got.labels) == (1000, ["c", "a"])
    valid = np.where(np.arange(2000) // 100 == 1, np.nan, counts(2, 2000))
    assert_allclose(got.samples, valid * [[1], [2]], rtol=1e-6)
    assert jumps(got.times_s, 1000) == {1500: 1.001}
    assert got.markers == [(0.0995, "invalid_times"), (0.5, "trials"), (1.0, "lick")]
    assert read(tmp_path / "a.nwb", select="Series").fs_hz == 30000
    with open_recording(tmp_path / "a.nwb") as recording:
        assert [round(marker.duration_s, 6) for marker in recording.markers] == [0.1, 0.5, 0]


@pytest.mark.parametrize(
    ("name", "fs_hz", "n_signals", "n_samples"),
    [
        ("formats/percept", 250, 6, 6 * 5288),
        ("exports/neuroscope/rat.lfp", 1250, 4, 7500),
        ("exports/lfp.nwb", 1250, 2, 7500),
        ("exports/lfp.xlsx", 500, 1, 3000),
    ],
)
def test_other_peoples_files(shared, name, fs_hz, n_signals, n_samples):
    got = read(shared / "data" / name)
    assert (got.fs_hz, len(got.signals), len(got.times_s)) == (fs_hz, n_signals, n_samples)
