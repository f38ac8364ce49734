import datetime as dt

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streampac import StreampacError
from tests.support.recordings import jumps, noise, read

N = 700
X = noise(2, N) * [[1], [50]]
ROWS = [f"{i / 250:.3f},{a:.3f},{b:.3f}" for i, (a, b) in enumerate(X.T)]
UNTIMED = [row.partition(",")[2] for row in ROWS]
HEADER = "time,Fz,Cz"


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "a.csv"

    def write_and_read(*lines, end="\n", encoding="utf-8", **options):
        path.write_bytes(("\n".join(lines) + end).encode(encoding))
        return read(path, **options)

    return write_and_read


def assert_clean(got, labels=("Fz", "Cz")):
    assert (got.fs_hz, got.signals) == (250, list(labels))
    np.testing.assert_allclose(got.samples, X[: len(labels)], atol=1e-9)
    np.testing.assert_allclose(got.times_s, np.arange(N) / 250, atol=1e-6)


@settings(max_examples=150)
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"]),
    marks=st.sampled_from([(d, m) for d in [",", ", ", ";", "\t", "  ", "|"] for m in ".,"]),
    preamble=st.lists(
        st.sampled_from(
            ["", "# note, 1", "% é", "Subject: 12, run 3", "sep=;", "Séance 2024-01-02"]
        ),
        max_size=3,
    ),
    time_label=st.sampled_from([None, "time", "TIME", "Timestamp", "t"]),
    quoted=st.booleans(),
    empty_rows=st.lists(st.integers(0, N), max_size=3),
    last_newline=st.booleans(),
    trailing=st.booleans(),
)
def test_any_way_of_saving_gives_the_same(
    table,
    encoding,
    newline,
    marks,
    preamble,
    time_label,
    quoted,
    empty_rows,
    last_newline,
    trailing,
):
    delimiter, decimal = marks
    quote = '"' if quoted or decimal in delimiter else ""

    def line(row):
        cells = (quote + cell.replace(".", decimal) + quote for cell in row.split(","))
        return delimiter.join(cells) + delimiter * trailing

    lines = [line(row) for row in ROWS]
    for place in empty_rows:
        lines.insert(place, delimiter * 2 * (place % 2))
    above = [*preamble, line(f"{time_label},Fz,Réf")] if time_label else ["# Séance"]
    text = newline.join(above + lines) + newline * last_newline
    got = table(text, end="", encoding=encoding)
    assert_clean(got, ("Fz", "Réf") if time_label else ("ch1", "ch2"))


@given(cut=st.integers(1, len(ROWS[-1]) - 1))
def test_a_truncated_last_line_loses_that_line_only(table, cut):
    got = table(HEADER, *ROWS[:-1], ROWS[-1][:cut], end="")
    np.testing.assert_allclose(got.samples, X[:, :-1])


def test_a_cut_number_shows_among_numbers_of_varying_length(table):
    rows = [f"{a / np.pi},{b / np.pi}" for a, b in X.T]
    assert table(*rows, end="", fs_hz=250).samples.shape == (2, N)
    assert table(*rows[:-1], rows[-1][:-12], end="", fs_hz=250).samples.shape == (2, N - 1)


@given(
    holes=st.sets(st.tuples(st.integers(0, 1), st.integers(0, N - 1)), max_size=6),
    token=st.sampled_from(["", " ", "NaN", "n/a", "NA", "#N/A", "#DIV/0!", "inf"]),
)
def test_an_empty_cell_is_a_gap_in_its_channel(table, holes, token):
    cells, expected = [row.split(",") for row in ROWS], X.copy()
    for channel, sample in holes:
        cells[sample][channel + 1], expected[channel, sample] = token, np.nan
    np.testing.assert_allclose(table(HEADER, *map(",".join, cells)).samples, expected)


@given(st.lists(st.text('0123456789.,;\t "#-:eat', max_size=12), max_size=8))
def test_any_text_is_read_or_refused_with_its_cause(table, lines):
    try:
        outcome = table(*lines, fs_hz=250).labels[0]
    except StreampacError as error:
        outcome = str(error)
    assert "damaged" not in outcome


@pytest.mark.parametrize(
    "above",
    [
        ["Recording 3,,", ",,", HEADER],
        ["Subject,A", "Gain,0.195", "", HEADER],
        [HEADER, "s,µV,µV"],
        [HEADER, "-,-,-"],
        [HEADER, "# eyes closed"],
        ["# " + HEADER],
        [" time , Fz ,Cz "],
        ["X_Value,Fz,Cz"],
    ],
    ids=str,
)
def test_rows_above_the_data(table, above):
    assert_clean(table(*above, *ROWS))


def test_rows_within_and_below_the_data(table):
    assert_clean(table(HEADER, *ROWS[:650], "# pause", HEADER, *ROWS[650:], "End of export"))


@pytest.mark.parametrize(
    "comment",
    ["# fs=250", "%Sample Rate = 250 Hz", "Sampling frequency (Hz),250", "Rate: 0.25 kHz"],
)
def test_the_rate_from_a_comment(table, comment):
    assert_clean(table(comment, "Fz,Cz", *UNTIMED))


@pytest.mark.parametrize("rate", ["1.000000e+03", "1e3", "1 000 Hz", "1'000 Hz", "1 kS/s"])
def test_ways_to_write_a_rate(table, rate):
    assert table(f"# fs = {rate}", "Fz,Cz", *UNTIMED).fs_hz == 1000


def test_only_the_data_may_end_in_a_comma(table):
    assert_clean(table(HEADER, *(f"{row}," for row in ROWS)))


def test_the_medial_septum_is_not_milliseconds(table):
    assert_clean(table("time,MS,CA1", *ROWS), ("MS", "CA1"))


def test_numbered_channels_in_a_column_are_refused(table):
    with pytest.raises(StreampacError, match="lists the channels"):
        table("time,channel,value", *(f"{i // 2},{1 + i % 2},{x}" for i, x in enumerate(X[0])))


@pytest.mark.parametrize(
    "comment",
    [
        "# high-pass at 250 Hz",
        "# heart rate 70",
        "Baud rate: 9600",
        "# Accelerometer sample rate: 50 Hz\n# EEG sample rate: 250 Hz",
    ],
)
def test_without_a_rate_it_asks(table, comment):
    with pytest.raises(StreampacError, match="--fs"):
        table(comment, "Fz,Cz", *UNTIMED)


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%dT%H:%M:%S.%f+02:00", "%Y-%m-%d %H:%M:%S.%f", "%d.%m.%Y %H:%M:%S.%f", "%H:%M:%S.%f",
     "%m/%d/%Y %I:%M:%S.%f %p", "%d/%m/%Y,%H:%M:%S.%f"],
)  # fmt: skip
def test_dates_across_midnight(table, form):
    start = dt.datetime(2024, 3, 4, 23, 59, 59)
    stamps = [(start + dt.timedelta(milliseconds=4 * i)).strftime(form) for i in range(N)]
    header = "date," * form.count(",") + HEADER
    assert_clean(table(header, *map(",".join, zip(stamps, UNTIMED, strict=True))))


@pytest.mark.parametrize(("header", "labels"), [(",Fz,Cz", ["Fz", "Cz"]), (",0,1", ["0", "1"])])
def test_pandas_index_and_column_numbers(table, header, labels):
    rows = [f"{i},{row}" for i, row in enumerate(UNTIMED)]
    assert_clean(table(header, *rows, fs_hz=250), labels)


def test_r_row_names(table):
    assert_clean(
        table('"time" "Fz" "Cz"', *(f'"{i}" {r.replace(",", " ")}' for i, r in enumerate(ROWS, 1)))
    )


@pytest.mark.parametrize("decimal", ".,")
@pytest.mark.parametrize("header", [[], ["Fz"]])
def test_one_column(table, decimal, header):
    got = table(*header, *(f"{x:.3f}".replace(".", decimal) for x in X[0]), fs_hz=250)
    assert_clean(got, header or ["ch1"])


def test_two_columns_of_integers_are_not_decimals(table):
    whole = abs(X).astype(int)
    got = table("My recording", *(f"{a},{b}" for a, b in whole.T), fs_hz=250)
    np.testing.assert_array_equal(got.samples, whole)


@pytest.mark.parametrize("marks", [",.", ".,", " ,", "'."])
def test_thousands_marks(table, marks):
    swap = str.maketrans(",.", marks)
    rows = [f"{a:,.3f};{b:,.3f}".translate(swap) for a, b in X.T]
    assert_clean(table("Fz;Cz", *rows, fs_hz=250))


@pytest.mark.parametrize("labels", [["", ""], ["Fz,", "Cz,"]])
def test_channels_in_rows(table, labels):
    rows = [label + ",".join(f"{x:.3f}" for x in row) for label, row in zip(labels, X, strict=True)]
    assert_clean(table("# fs = 250", *rows), ("Fz", "Cz") if labels[0] else ("ch1", "ch2"))


def test_missing_rows_are_a_gap_in_time(table):
    got = table(HEADER, *ROWS[:300], *ROWS[400:])
    assert (got.fs_hz, jumps(got.times_s, 250)) == (250, {300: 0.404})


@pytest.mark.parametrize(("rows", "empty"), [(UNTIMED, ","), ([f"{x}" for x in X[0]], "")])
def test_without_times_a_row_of_empty_cells_is_a_gap(table, rows, empty, caplog):
    got = table(*rows[:300], empty, *rows[301:], empty, fs_hz=250)
    assert np.flatnonzero(np.isnan(got.samples[0])).tolist() == [300]
    assert "line 301" in caplog.text


def test_marker_columns(table):
    codes, notes = ["0"] * N, [""] * N
    codes[25:30], notes[650] = ["3.0"] * 5, '"eyes, closed"'
    got = table(HEADER + ",Trigger,Event", *map(",".join, zip(ROWS, codes, notes, strict=True)))
    assert_clean(got)
    assert got.markers == [(0.1, "3"), (2.6, "eyes, closed")]


@pytest.mark.parametrize("row", [0, 1, 650])
@pytest.mark.parametrize("spoilt", ["0.5,oops,1.5", "0.5,1_0,1.5"])
def test_a_bad_cell_is_named(table, row, spoilt):
    with pytest.raises(StreampacError, match=rf"Line {row + 2} has '.*' in column 'Fz'"):
        table(HEADER, *ROWS[:row], spoilt, *ROWS[row:])


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ([",".join(["1.5"] * 2100)] * 610, "limit of 2048"),
        ([HEADER], "No column of numbers"),
        (["Dear all,", "the data follow."], "No column of numbers"),
        ([HEADER, *ROWS, "9,1,2,3"], "Line 702 has 4 cells"),
        (["time", *(f"{i / 250}" for i in range(N))], "no column of samples"),
        (
            ["time,channel,value", *(f"{i // 2},{'AB'[i % 2]},1.5" for i in range(N))],
            "one column a",
        ),
    ],
)
def test_tables_that_are_refused(table, lines, cause):
    with pytest.raises(StreampacError, match=cause):
        table(*lines, fs_hz=250)
