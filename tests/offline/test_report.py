import csv

import numpy as np
import pytest

from streampac.messages import INVALID_TARGET, Pair, Update
from streampac.offline.command import analyze_files
from streampac.offline.report.data import ChannelTallies
from streampac.settings import Settings
from tests.support.browser import chromium, open_tab
from tests.support.signals import theta_gamma

NAME = "</script><b>a/b+#</b>"
CELLS = """() => [...Bokeh.documents[0].all_models]
    .filter(model => model.name == "map-cells").map(model => model.data.fast_hz)"""

COLUMN = """([name, column]) => [...Bokeh.documents[0].get_model_by_name(name).data[column]]"""


def update(t, *pairs):
    fields = {"schema": 1, "seq": 0, "channel": "a", "quality": "ok"}
    return Update(t=t, targets={"t": INVALID_TARGET}, pairs=pairs, **fields)


def test_maps_are_averaged_over_windows():
    summary = ChannelTallies()
    for verdict, phase_deg in [("coupled", 170), ("coupled", -170), ("harmonic", 180)]:
        fields = {"slow_hz": 7, "fast_hz": 60, "type": "monophasic", "discriminator": 1}
        summary.add(update(0, Pair(mi=0.4, phase_deg=phase_deg, verdict=verdict, **fields)))
    summary.add(update(0))
    (raw,), (cleaned,) = summary.mean_pairs(cleaned=False), summary.mean_pairs(cleaned=True)
    assert (raw.mi, cleaned.mi, abs(cleaned.phase_deg)) == pytest.approx((0.3, 0.2, 180))
    for _ in range(50):
        summary.add(update(0))
    assert [len(summary.mean_pairs(cleaned=cleaned)) for cleaned in (False, True)] == [1, 0]


def test_a_long_time_course_is_thinned_evenly():
    summary = ChannelTallies()
    for t in range(10_000):
        summary.add(update(t))
    assert [t for t, _, _ in summary.course] == list(range(0, 10_000, 16))


def test_the_page_works_on_its_own_and_shows_names_as_text(tmp_path):
    samples = np.array([theta_gamma(20), np.zeros(5000)]).T
    np.savetxt(tmp_path / "in.csv", samples, delimiter=",", header=f"{NAME},dead", comments="")
    page = tmp_path / "report.html"
    settings = Settings(fs=250, hop=1, targets={NAME: "6-7x55-60"})
    analyze_files([tmp_path / "in.csv"], settings, report=page)
    with chromium() as browser:
        tab = open_tab(browser, page.as_uri())
        menu = tab.page.locator("select")
        menu.wait_for()
        assert menu.locator("option").all_inner_texts() == [NAME, "dead"]
        maps = tab.page.evaluate(CELLS)
        assert [57 in fast_hz for fast_hz in maps] == [True] * 3
        shown = tab.page.locator("[data-view]:visible")
        assert all(text in shown.inner_text() for text in (NAME, "coupled", "20 s (100%)"))
        assert "coupled" in tab.page.evaluate(COLUMN, ["evidence-cells", "verdict"])
        tops = tab.page.evaluate(COLUMN, ["histogram-bars", "top"])
        phases = tab.page.evaluate(COLUMN, ["histogram-bars", "phase"])
        assert abs(phases[np.argmax(tops)]) <= 10
        menu.select_option(index=1)
        tab.page.wait_for_function(f"({CELLS})().flat().length == 0")
        assert "invalid" in shown.inner_text()
        assert tab.page.evaluate(COLUMN, ["evidence-cells", "verdict"]) == []
        rows = tab.page.locator(".windows tr").all_inner_texts()
        assert all(text in rows[1] for text in (NAME, "16 of 16", "100%"))
        assert "16 flat" in rows[2]
        assert 'slow = "4:12:1"' in tab.page.locator("pre").inner_text()
        assert tab.problems == []


def test_a_report_without_a_map_leaves_out_what_it_lacks(recording, tmp_path):
    analyze_files([recording], Settings(fs=250, map=False), report=tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Preferred phase" in page
    for title in ("Raw comodulogram", "Evidence map", "by electrode", "triggers landed"):
        assert title not in page


def test_electrodes_get_a_head_and_triggers_a_rose_and_a_table(tmp_path):
    samples = np.array([theta_gamma(30, snr=10), theta_gamma(30, mi=0)]).T
    np.savetxt(tmp_path / "in.csv", samples, delimiter=",", header="Fz,Cz", comments="")
    trigger = {"target": "theta_gamma", "phase": 90}
    files = {"report": tmp_path / "report.html", "trigger_table": tmp_path / "triggers.csv"}
    analyze_files([tmp_path / "in.csv"], Settings(fs=250, map=False, trigger=trigger), **files)
    with files["trigger_table"].open(newline="") as table:
        rows = list(csv.DictReader(table))
    landed = [float(row["landed_deg"]) for row in rows if row["landed_deg"]]
    assert np.median(landed) == pytest.approx(90, abs=20)
    page = files["report"].read_text("utf-8")
    assert f"{len(rows)}, of which {len(landed)} were measured" in page
    assert "MI and phase by electrode" in page
