import datetime

import numpy as np
import openpyxl
import pytest

from streampac import StreampacError
from tests.support.recordings import jumps, noise, read


def write(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        sheet.cell(len(rows) + 50, 9).number_format = "0.00"
    book.save(path)
    return path


def test_a_sheet_is_read_as_a_table(tmp_path):
    rows = [[i / 500 + (i >= 200), x, None] for i, x in enumerate(noise(400))]
    rows[100][2], rows[300][1] = "go, left", "#N/A"
    table = [["Rat 7"], [], ["time", "CA1", "marker"], *rows]
    got = read(write(tmp_path / "a.xlsx", Notes=[["weight", 310]], Data=table))
    assert (got.name, got.fs_hz, got.labels) == ("a", 500, ["CA1"])
    np.testing.assert_array_equal(
        got.samples[0], np.where(np.arange(400) == 300, np.nan, noise(400))
    )
    assert jumps(got.times_s, 500) == {200: 1.002}
    assert got.markers == [(0.2, "go, left")]


def test_dates_give_the_rate(tmp_path):
    start = datetime.datetime(2024, 1, 1, 23, 59, 59)
    rows = [[start + datetime.timedelta(milliseconds=4 * i), x] for i, x in enumerate(noise(400))]
    got = read(write(tmp_path / "a.xlsx", Data=[["time", "Cz"], *rows]))
    assert (got.fs_hz, jumps(got.times_s, 250)) == (250, {})


def test_several_sheets_are_listed(tmp_path):
    path = write(tmp_path / "a.xlsx", Pre=noise(200, 1).tolist(), Post=noise(300, 1).tolist())
    with pytest.raises(StreampacError, match=r"--select: .*Pre, Post"):
        read(path, fs_hz=250)
    assert read(path, fs_hz=250, select="Post").samples.shape == (1, 300)
