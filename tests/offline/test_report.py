import re
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest

from streampac.messages import Landing
from streampac.offline.report.data import ChannelTallies
from streampac.offline.report.page import render
from streampac.plots.tallies import Course
from tests.support.browser import chromium, open_tab
from tests.support.commands import command, read_table
from tests.support.reports import make_meta, make_update
from tests.support.signals import theta_gamma

NAME = "</script><b>a/b+#</b>"
MAPS = ("raw-cells", "cleaned-cells", "discriminator-cells")
COLUMN = """([name, column]) => [...Bokeh.documents
    .map((doc) => doc.get_model_by_name(name)).find(Boolean).data[column]]"""


def test_a_long_time_course_is_thinned_evenly():
    tallies, meta = ChannelTallies(), make_meta(window_s=0.0, hop_s=1.0)
    for seq in range(10_000):
        tallies.add(make_update(meta, seq, "CA1"), meta.targets)
    assert list(Course.from_rows(np.array(tallies.rows), 0).t) == list(range(0, 10_000, 16))


def test_the_page_works_on_its_own_and_shows_names_as_text(tmp_path):
    samples = np.array([theta_gamma(20), np.zeros(5000)]).T
    np.savetxt(tmp_path / "in.csv", samples, delimiter=",", header=f"{NAME},dead", comments="")
    page = tmp_path / "report.html"
    command("analyze", tmp_path / "in.csv", fs=250, hop=1, target=f"{NAME}=6-7x55-60", report=page)
    with chromium() as browser:
        tab = open_tab(browser, page.as_uri())
        menu = tab.page.locator("select")
        tab.page.wait_for_selector("body[data-ready]")
        assert menu.locator("option").all_inner_texts() == [NAME, "dead"]
        maps = [tab.page.evaluate(COLUMN, [name, "fast_hz"]) for name in MAPS]
        assert [57 in fast_hz for fast_hz in maps] == [True] * 3
        shown = tab.page.locator("div[data-view]:visible")
        assert all(text in shown.inner_text() for text in (NAME, "coupled", "20 s (100%)"))
        assert "coupled" in tab.page.evaluate(COLUMN, ["evidence-cells", "verdict"])
        tops = tab.page.evaluate(COLUMN, ["histogram-bars", "top"])
        phases = tab.page.evaluate(COLUMN, ["histogram-bars", "phase"])
        assert abs(phases[np.argmax(tops)]) <= 10
        hz, db = (tab.page.evaluate(COLUMN, ["spectrum-data", name]) for name in ("hz", "db"))
        assert 6 <= hz[np.argmax(db)] <= 7
        assert len(tab.page.evaluate(COLUMN, ["trace-data", "value"])) == 1000
        assert_prints_on_white_and_saves_svg(tab.page)
        menu.select_option(index=1)
        assert [tab.page.evaluate(COLUMN, [name, "fast_hz"]) for name in MAPS] == [[]] * 3
        assert "invalid" in shown.inner_text()
        assert tab.page.evaluate(COLUMN, ["evidence-cells", "verdict"]) == []
        rows = tab.page.locator(".windows tr").all_inner_texts()
        assert all(text in rows[1] for text in (NAME, "16 of 16", "100%"))
        assert "16 flat" in rows[2]
        assert 'slow = "4:12:1"' in tab.page.locator("pre").inner_text()
        assert tab.problems == []


def assert_prints_on_white_and_saves_svg(page):
    with page.expect_download() as saving:
        page.locator("figure", has_text="Evidence map").get_by_role("button").click()
    assert saving.value.suggested_filename == "script-b-a-b-b-evidence.svg"
    svg = ElementTree.parse(saving.value.path()).getroot()
    assert "Slow frequency (Hz)" in "".join(svg.itertext())
    assert len(svg.findall(".//{*}path")) > 500
    page.emulate_media(media="print")
    assert page.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(255, 255, 255)"
    assert page.locator("button:visible").count() == 0
    page.emulate_media(media="screen")


def test_a_report_without_a_map_leaves_out_what_it_lacks(recording, tmp_path):
    command("analyze", recording, fs=250, map=False, report=tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Preferred phase" in page
    for title in ("Raw comodulogram", "Evidence map", "by electrode", "triggers landed"):
        assert title not in page


def test_electrodes_get_a_head_and_triggers_a_rose_and_a_table(tmp_path):
    samples = np.array([theta_gamma(30, snr=10), theta_gamma(30, mi=0)]).T
    np.savetxt(tmp_path / "in.csv", samples, delimiter=",", header="Fz,Cz", comments="")
    trigger = {"target": "theta_gamma", "phase": 90}
    files = {"report": tmp_path / "report.html", "trigger_table": tmp_path / "triggers.csv"}
    command("analyze", tmp_path / "in.csv", fs=250, map=False, trigger=trigger, **files)
    rows = read_table(files["trigger_table"])
    landed = [float(row["landed_deg"]) for row in rows if row["landed_deg"]]
    assert np.median(landed) == pytest.approx(90, abs=20)
    page = files["report"].read_text("utf-8")
    assert f">{len(rows)}<" in page
    assert f"{len(landed)} only inferred" in page
    assert "MI and phase by electrode" in page


def test_landings_with_an_echo_count_as_measured(recording, tmp_path, monkeypatch):
    inferred = Landing(t=1, phase_deg=90, sd_deg=9, landed_deg=95)
    landings = [inferred, *[Landing(t=2, phase_deg=90, sd_deg=9, landed_deg=85, echo_t=2.01)] * 2]
    monkeypatch.setattr(
        "streampac.offline.report.page.render",
        lambda found, failures: render([replace(found[0], triggers=landings)], failures),
    )
    command(
        "analyze",
        recording,
        fs=250,
        map=False,
        trigger="theta_gamma",
        report=tmp_path / "report.html",
    )
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "2 measured by the echo; 1 only inferred" in page


def test_a_rejection_names_its_test_and_its_stretches(tmp_path):
    t = np.arange(40 * 250) / 250
    sharp = sum(np.sin(2 * np.pi * 7 * k * t) / k for k in range(1, 15))
    np.save(tmp_path / "in.npy", sharp + np.random.default_rng(0).normal(0, 0.02, t.size))
    command("analyze", tmp_path / "in.npy", fs=250, map=False, report=tmp_path / "out.html")
    page = (tmp_path / "out.html").read_text("utf-8")
    assert "Decided by the waveform test." in page
    total_s, start_s, end_s = re.search(r"(\d+) s in all: (\d+).(\d+) s", page).groups()
    assert [int(total_s), int(start_s), int(end_s)] == pytest.approx([40, 0, 40], abs=3)
