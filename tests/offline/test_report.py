import numpy as np
import pytest

from streampac.messages import INVALID_TARGET, Pair, Update
from streampac.offline.command import analyze_files
from streampac.offline.tallies import ChannelTallies
from streampac.settings import Settings
from tests.support.browser import chromium, open_tab
from tests.support.signals import theta_gamma

NAME = "</script><b>a/b+#</b>"
CELLS = """() => [...Bokeh.documents[0].all_models]
    .filter(model => model.name == "map-cells").map(model => model.data.fast_hz)"""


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
    assert [t for t, _ in summary.course] == list(range(0, 10_000, 16))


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
        menu.select_option(index=1)
        tab.page.wait_for_function(f"({CELLS})().flat().length == 0")
        rows = tab.page.locator("tr").all_inner_texts()
        assert all(text in rows[1] for text in (NAME, "16 of 16", "100%"))
        assert "16 flat" in rows[2]
        assert 'slow = "4:12:1"' in tab.page.locator("pre").inner_text()
        assert tab.problems == []


def test_a_report_without_a_map_has_only_time_courses(recording, tmp_path):
    analyze_files([recording], Settings(fs=250, map=False), report=tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Targets: MI" in page
    assert "Raw comodulogram" not in page
