"""Tables as devices and their programs write them."""

import json

import numpy as np
import pytest

from streampac import StreampacError
from tests.support.recordings import jumps, noise, read, unicorn

N = 1500
INDEX = np.arange(N)
X = noise(8, N)


@pytest.fixture
def table(tmp_path):
    def write_and_read(above, *columns, delimiter=",", **options):
        rows = [delimiter.join(map(str, row)) for row in zip(*columns, strict=True)]
        (tmp_path / "a.txt").write_text("\n".join([*above, *rows]) + "\n")
        return read(tmp_path / "a.txt", **options)

    return write_and_read


def arrivals_s(index, burst, fs_hz=250):
    late_s = np.random.default_rng(1).exponential(0.004, index.max() + 1)[index // burst]
    return 1.7e9 + (index // burst + 1) * burst / fs_hz + late_s + index % burst * 1e-5


COUNTERS = {
    "plain": lambda n: n % 256,
    "endless": lambda n: n + 70_000,
    "daisy": lambda n: 2 * n % 256,
    "packets": lambda n: n // 2 % 100,
    "ganglion": lambda n: np.where(n % 201, 100 + (n % 201 + 1) // 2, 0),
}


@pytest.mark.parametrize("counter", COUNTERS)
@pytest.mark.parametrize("burst", [1, 12, 120])
def test_a_counter_shows_losses_that_the_times_hide(table, counter, burst):
    kept = np.delete(INDEX, [*range(254, 258), 700, 701])
    counts, stamps_s = COUNTERS[counter](kept), arrivals_s(kept, burst)
    got = table(["Sample Index,Fz,Timestamp"], counts, X[0, kept], stamps_s)
    assert got.fs_hz == 250
    assert sorted(jumps(got.times_s, 250).values()) == [0.012, 0.02]


def test_the_times_show_a_loss_of_whole_turns_of_the_counter(table):
    index = INDEX + 512 * (INDEX >= 720)
    got = table(["Counter,Fz,Timestamp"], index % 256, X[0], arrivals_s(index, 12))
    assert jumps(got.times_s, 250) == {720: pytest.approx(2.052, abs=0.02)}


def test_row_numbers_hide_no_gap(table):
    got = table([",time,Fz"], INDEX, (INDEX + (INDEX >= 700)) / 250, X[0])
    assert jumps(got.times_s, 250) == {700: 0.008}


@pytest.mark.parametrize("seed", range(4))
def test_brainflow_keeps_all_eight_electrodes_and_only_those(table, seed):
    electrodes = np.vstack([X[:7], 0 * X[7]])
    stamps_s = arrivals_s(INDEX + 37 * seed, 120)
    marker = 3.0 * (INDEX == 500)
    got = table([], INDEX % 256, *electrodes, *noise(13, N), stamps_s, marker, delimiter="\t")
    assert (got.fs_hz, got.signals) == (250, [f"ch{n}" for n in range(1, 9)])
    assert (got.markers, jumps(got.times_s, 250)) == ([(2, "3")], {})


@pytest.mark.parametrize(
    ("first", "others"),
    [(INDEX // 12, X[4:5]), (0 * INDEX, X[4:5]), (INDEX % 256, np.zeros((5, N)))],
    ids=["muse", "unnumbered", "brainbit"],
)
def test_brainflow_headbands_have_four_electrodes(table, first, others):
    got = table([], first, *X[:4], *others, arrivals_s(INDEX, 12), 0.5 * (INDEX == 500))
    assert (got.signals, got.markers[0][1]) == (["ch1", "ch2", "ch3", "ch4"], "0.5")
    np.testing.assert_array_equal(got.samples[:4], X[:4])


def test_an_old_openbci_file_has_still_accelerometers_after_its_electrodes(table):
    above = ["%OpenBCI Raw EEG Data", "%", "%Sample Rate = 250.0 Hz"]
    assert len(table(above, INDEX % 256, *X[:7], *np.zeros((4, N))).signals) == 8


def test_opensignals_says_which_sensor_each_port_has(table):
    one = {"sensor": ["EEG", "LUX"], "column": ["nSeq", "I1", "A1", "A2"], "sampling rate": 1000}
    other = one | {"sensor": ["RAW"], "column": ["nSeq", "DI", "CH1"], "position": 1}
    above = ["# OpenSignals Text File Format", f"# {json.dumps({'b': other, 'a': one})}", "# End"]
    got = table(above, INDEX % 16, 0 * INDEX, *X[:2], INDEX, 0 * INDEX, X[2], delimiter="\t")
    assert (got.fs_hz, got.signals) == (1000, ["A1", "CH1"])
    np.testing.assert_array_equal(got.samples[[1, 4]], X[[0, 2]])


def test_what_emotiv_interpolated_is_missing(table):
    got = table(["EEG.Interpolated,EEG.AF3"], (INDEX // 2 == 350) * 1, X[0], fs_hz=128)
    assert np.argwhere(np.isnan(got.samples)).tolist() == [[1, 700], [1, 701]]


@pytest.mark.parametrize("case", [str.lower, str.upper])
def test_emotivs_own_figures_in_any_letter_case(table, case):
    header = "EEG.AF3,EEG.RawCq,EEG.BatteryPercent,EEG.MarkerHardware,MarkerType,EQ.AF3,MOT.Q0"
    assert table([case(header)], *X[:7], fs_hz=128).signals == [case("EEG.AF3")]


def test_an_infinite_time_is_a_missing_one(table):
    got = table(["time,Fz"], np.where(INDEX == 1, np.inf, INDEX / 250), X[0])
    assert (jumps(got.times_s, 250), got.markers) == ({}, [])


def test_an_event_after_too_few_empty_cells(table):
    rows = [f"{i / 250},{x},{x},{x}" for i, x in enumerate(X[0])]
    rows.insert(1000, "4.0,,/Marker/1")
    got = table(["TimeStamp,RAW_TP9,RAW_AF7,AUX,Marker"], rows)
    assert (got.markers, got.samples.shape) == ([(4, "/Marker/1")], (3, N))


def test_a_slower_channel_may_be_filled_with_nan(table):
    assert table(["Fz,BP"], X[0], np.where(INDEX % 10, np.nan, X[1]), fs_hz=250).signals == ["Fz"]


def test_a_sawtooth_is_no_time_column(table):
    got = table([], X[0], INDEX * 0.006 % 1, fs_hz=1000)
    assert (got.signals, got.markers) == (["ch1", "ch2"], [])


def test_a_unicorn_table_without_a_header(table):
    assert table([], *unicorn(N), fs_hz=250).signals == [f"ch{n}" for n in range(1, 9)]


def test_biopac_names_its_channels_above_a_row_of_counts(table):
    above = ["a.acq", "2 msec/sample", "2 channels", "Fz", "mV", "Resp", "Volts"]
    got = table([*above, "sec,CH1,CH2,", f",{N},{N},"], INDEX / 500, *X[:2], [""] * N)
    assert (got.fs_hz, got.labels, got.signals) == (500, ["Fz", "Resp"], ["Fz"])
    np.testing.assert_array_equal(got.samples, X[:2])


def test_listed_labels_are_not_shifted_by_a_last_delimiter(table):
    line = '# {"column": ["nSeq", "A1", "A2"], "sampling rate": 1000, "channels": [1, 2]}'
    got = table([line], INDEX % 16, *X[:2], [""] * N, delimiter="\t")
    assert (got.fs_hz, got.labels) == (1000, ["A1", "A2"])
    np.testing.assert_array_equal(got.samples, X[:2])


def test_only_the_event_is_a_marker_in_its_row(table):
    rows = [f"{i / 250},{x},,fine" for i, x in enumerate(X[0])]
    rows.insert(250, "1.0,,blink,fine")
    assert table(["time,Fz,Event,Check"], rows).markers == [(1, "blink")]


@pytest.mark.parametrize("zero", ["0.0", "1970-01-01 01:00:00.000"])
def test_openbci_states_its_channels_and_begins_with_zeros(table, zero):
    above = ["%Number of channels = 2", "%Sample Rate = 250 Hz", f"0.0,0.0,0.0,0.0,{zero}"]
    got = table(above, INDEX % 256, *X[:3], [f"12:00:{i / 250:06.3f}" for i in INDEX])
    assert got.signals == ["ch1", "ch2"]
    np.testing.assert_array_equal(got.samples, X[:3])


def test_emotiv_lists_labels_and_rate_in_one_line(table):
    line = "title:a, sampling:128, subject:b, labels:COUNTER INTERPOLATED AF3 T7 RAW_CQ, chan:5"
    got = table([line], INDEX % 129, 0 * INDEX, *X[:3])
    assert (got.fs_hz, got.signals, jumps(got.times_s, 128)) == (128, ["AF3", "T7"], {})


@pytest.mark.parametrize(
    "line", ["title:a, sampling rate:eeg_500;mot_64", "2 msec/sample", "Sampling interval: 0.002 s"]
)
def test_rates_in_preambles(table, line):
    assert table([line, "Fz,Cz"], *X[:2]).fs_hz == 500


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("numbered", [True, False])
def test_rows_of_events_and_slow_values_are_no_samples(table, timed, numbered):
    rows = []
    for i in range(N):
        stamp = f"{i / 250}," * timed
        rows += [f"{stamp},,,blink"] * 2 * (i in (250, 1000)) + [f"{stamp},,0.{i},"] * (i % 25 == 5)
        rows.append(f"{stamp}{X[0, i]},{X[1, i]},,")
    numbers = [range(len(rows))] * (numbered and timed)
    header = "," * len(numbers) + "time," * timed + "Fz,Cz,tilt,Event"
    got = table([header], *numbers, rows, fs_hz=250)
    assert (got.signals, jumps(got.times_s, 250)) == (["Fz", "Cz"], {})
    np.testing.assert_array_equal(got.samples[:2], X[:2])
    assert got.markers == [(1, "blink")] * 2 + [(4, "blink")] * 2


def test_a_lost_sample_among_filled_columns_is_still_lost(table):
    cells = ["" if i == 700 else x for i, x in enumerate(X[0])]
    got = table(["Fz,Battery,Condition"], cells, [90] * N, ["rest"] * N, fs_hz=250)
    assert np.flatnonzero(np.isnan(got.samples[0])).tolist() == [700]


@pytest.mark.parametrize(
    ("label", "column"), [("time", INDEX % 500 / 250 - 1), ("trial", INDEX // 500)]
)
def test_trials_in_a_table(table, label, column):
    got = table([f"{label},Fz"], column, X[0], fs_hz=250)
    assert jumps(got.times_s, 250) == {500: 2.004, 1000: 2.004}
    assert got.markers == [(0, "block 1"), (4, "block 2"), (8, "block 3")]


def test_bursts_that_straddle_a_millisecond_are_even(table):
    stamps_s = ((INDEX // 12 + 1) * 12 / 256 + INDEX % 12 * 5e-5).round(3)
    got = table(["time (s),Fz"], stamps_s, X[0])
    assert (got.fs_hz, jumps(got.times_s, 256)) == (256, {})


def test_a_trailing_minus(table):
    got = table(["Fz"], [f"{abs(x)}{'-' * bool(x < 0)}" for x in X[0]], fs_hz=250)
    np.testing.assert_array_equal(got.samples, X[:1])


def labchart_block(day, timed=True, titles="CA1\tBP"):
    header = (
        f"Interval=\t2 ms\nExcelDateTime=\t{day:.12e}\t15/03/2023 12:00:00\n"
        f"TimeFormat=\tStartOfBlock\nDateFormat=\t\nChannelTitle=\t{titles}\n"
        "Range=\t2.000 mV\t10.000 V\nUnitName=\t*\tmmHg\nTopValue=\t*\t56.44"
    )
    rows = [f"{i / 500}\t" * timed + f"{X[0, i]}\t{X[1, i]}" for i in range(500)]
    rows[100] += "\t#* drug on \t#1 dose 2 "
    return header.split("\n") + rows


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("decimal", ".,")
def test_labchart(table, timed, decimal):
    lines = labchart_block(45_000, timed) + labchart_block(45_000.125, timed)
    got = table([line.replace(".", decimal) for line in lines])
    assert (got.fs_hz, got.labels, got.signals) == (500, ["CA1", "BP"], ["CA1"])
    np.testing.assert_array_equal(got.samples, np.tile(X[:2, :500], 2))
    assert jumps(got.times_s, 500) == {500: 10_799.002}
    assert got.markers[3:] == [(10_800, "block 2"), (10_800.2, "drug on"), (10_800.2, "dose 2")]


def test_labchart_blocks_of_other_channels_are_refused(table):
    with pytest.raises(StreampacError, match="line 513 has another ChannelTitle"):
        table(labchart_block(1) + labchart_block(2, titles="BP\tCA1"))


@pytest.mark.parametrize("delimiter", "\t,")
def test_spike2(table, delimiter):
    def wave(number, title, start_s, values):
        lines = [
            f'"CHANNEL"|"{number}"',
            '"Waveform"',
            '"No comment"',
            f'"{title}"',
            "",
            '"mV"|256',
        ]
        lines += [f'"START"|{start_s}|0.00391', *values[:512], '"GAP"|2|3']
        return [*lines, f'"START"|{start_s + 5}|0.00391', *values[512:], ""]

    lines = ['"INFORMATION"', '"a.smr"', '""', "", '"SUMMARY"']
    lines += [f'"{n}"|"Waveform"|"x"|"mV"|250|256|1|0' for n in (1, 2)]
    lines += wave(1, "CA1", 0, X[0]) + wave(2, "PFC", 0.002, X[1])
    lines += ['"CHANNEL"|"31"', '"Marker"', '""', '"Keyboard"', "", '5.5|"a???"|97|0|0|0']
    got = table([str(line).replace("|", delimiter) for line in lines])
    assert (got.fs_hz, got.signals) == (256, ["CA1", "PFC"])
    np.testing.assert_array_equal(got.samples, X[:2])
    assert got.markers == [(0, "block 1"), (5, "block 2"), (5.5, "a")]
    assert got.times_s[512] == 5
