"""The monitor's own dashboard, in Chromium."""

from urllib.parse import urlsplit

import pytest
from msgspec.structs import replace

from streampac.dashboard.server import Dashboard
from streampac.messages import Command, Event, Landing
from streampac.settings import Settings
from tests.support.dashboards import Rig, shows
from tests.support.processes import wait_until
from tests.support.reports import COUPLED, EVIDENCE, REWARD, gathering_meta, make_meta

MARKUP = "<b>a/b+#</b>"
MATHS = "$$x$$"
MODEL = "(name) => Bokeh.documents.map((doc) => doc.get_model_by_name(name)).find(Boolean)"


def rig(meta=None, name="rig", port=0):
    settings = Settings(dashboard=port)
    return Rig(lambda on_command: Dashboard(settings, name, on_command), meta or make_meta())


def wait_for_column(page, source, column, expected):
    page.wait_for_function(
        f"([name, column, expected]) => String(({MODEL})(name).data[column]) === expected",
        arg=[source, column, expected],
    )


def point_at(page, plot, x, y):
    """Where a point of a plot's data lies on the screen."""
    return page.evaluate(
        """([plot, x, y]) => {
            const view = Bokeh.index.roots.find((it) => it.model.x_range?.name === `${plot}-x`)
            const {left, top} = view.el.getBoundingClientRect()
            return [left + view.frame.x_scale.compute(x), top + view.frame.y_scale.compute(y)]
        }""",
        [plot, x, y],
    )


def hover_text(page, plot, x, y):
    def look():
        page.mouse.move(0, 0)
        page.mouse.move(*point_at(page, plot, x() if callable(x) else x, y))
        page.wait_for_timeout(100)
        return " ".join(page.locator(".bk-tooltip-content").all_inner_texts()).strip()

    return wait_until(look, "a tooltip")


def cut_off(page):
    return page.evaluate("""() => [...document.querySelectorAll(
        "html, .panel, #readout strong, #readout small, #modes button, .tile, #gathered p")]
        .filter((it) => it.scrollWidth > it.clientWidth + 1
            || it.getBoundingClientRect().bottom > innerHeight)
        .map((it) => it.id || it.textContent)""")


def test_values_change_and_tabs_choose_for_themselves(visit):
    with rig(make_meta(targets=("theta", "beta"))) as running:
        running.by_channel["CA3"] = {"target": replace(COUPLED, mi=0.11, verdict="harmonic")}
        first = visit(running.output.url)
        second = visit(running.output.url.replace("127.0.0.1", "localhost"))
        shows(first.page, "#mi", "0.42")
        shows(first.page, "#phase", "175°")
        assert not any(map(first.page.is_visible, ("#head-panel", "#rose-panel", "#gathered")))
        second.page.locator(".tile", has_text="CA3").get_by_text("beta").click()
        shows(second.page, "#verdict", "Harmonic")
        shows(second.page, "#target", "beta")
        running.changes = {"target": replace(COUPLED, mi=0.63)}
        shows(first.page, "#mi", "0.63")
        second.page.reload()
        shows(second.page, "#mi", "0.11")
        assert first.problems == second.problems == []


def test_map_switches_hovers_and_gives_the_clicked_waveform(visit):
    with rig() as running:
        tab = visit(running.output.url)
        page = tab.page
        shows(page, "#pair", "7 \u00d7 63 Hz, MI 0.40 at 175°")
        for mode, values in [("discriminator", "1,-1,1"), ("raw", "0.4,0.8,0.6")]:
            page.get_by_role("button", name=mode).click()
            wait_for_column(page, "map-cells", "value", values)
        details = hover_text(page, "map", 10, 40)
        assert all(part in details for part in ("40 Hz", "harmonic", "0.60", "0° peak"))
        page.mouse.click(*point_at(page, "map", 10, 41))
        shows(page, "#pair", "10 \u00d7 40 Hz, MI 0.60 at \u221290°")
        shows(page, "#waveform-note", "Rejected: harmonic")
        page.get_by_role("button", name="Unpin").click()
        shows(page, "#pair", "7 \u00d7 63 Hz, MI 0.40 at 175°")
        page.get_by_role("button", name="average").click()
        wait_for_column(page, "map-cells", "fast_hz", "63")
        assert tab.problems == []


def test_evidence_comes_first_and_head_and_rose_fit_a_small_screen(visit):
    meta = gathering_meta(("C3", "C4"), trigger={"target": "theta", "phase": 90})
    with rig(meta) as running:
        running.sends_maps = True
        running.changes = {
            "target": replace(COUPLED, evidence=replace(EVIDENCE, phase_deg=-178.0)),
            "landings": (Landing(t=0, phase_deg=90, sd_deg=9, landed_deg=100),),
        }
        tab = visit(running.output.url, (1024, 600))
        page = tab.page
        shows(page, "#gathered-mi-range", "0.21\u20130.27")
        shows(page, "#bias", "10°")
        shows(page, "#pair", "7 \u00d7 60 Hz, MI 0.24 at 178°")
        assert "coupled" in hover_text(page, "map", 8, 65)
        page.mouse.click(*point_at(page, "map", 11, 40))
        shows(page, "#waveform-note", "Not significant")
        page.mouse.click(
            *page.evaluate("""() => {
            const view = Bokeh.index.roots.find((it) => it.el.parentNode.id === "head")
            const {left, top} = view.el.getBoundingClientRect()
            return [left + view.frame.x_scale.compute(0.4), top + view.frame.y_scale.compute(0)]
        }""")
        )
        shows(page, "#channel", "C4")
        assert cut_off(page) == []
        page.get_by_role("button", name="cleaned").click()
        shows(page, "#map-span", "of one window")
        wait_for_column(page, "map-coupled", "x0", "")
        running.state = "stalled"
        shows(page, "#banner strong", "Stalled")
        assert "0.24" not in page.locator("body").inner_text()
        assert tab.problems == []


def test_names_stay_text(visit):
    with rig(make_meta((MARKUP, MATHS), (MATHS, MARKUP)), name=MARKUP) as running:
        note = f"{MARKUP} {MATHS} @mi </script>"
        running.call(running.output.on_event, Event(t=2.0, kind="note", text=note))
        tab = visit(running.output.url)
        page = tab.page
        shows(page, "#stream", MARKUP)
        shows(page, "#channel", MARKUP)
        shows(page, "#target", MATHS)
        page.locator("#targets").get_by_text(MARKUP).click()
        shows(page, "#target", MARKUP)
        page.locator(".tile .name", has_text=MATHS).click()
        shows(page, "#channel", MATHS)
        assert page.locator(".cell").first.get_attribute("title").startswith(f"{MARKUP}\n{MATHS}")
        assert page.locator("#log").inner_text().endswith(note)

        def note_x():
            return page.evaluate(f"({MODEL})('timeline-events').data.t[0]")

        assert note in hover_text(page, "timeline", note_x, 0.1)
        assert page.locator("b").count() == 0
        assert tab.problems == []


def test_controls(visit):
    with rig() as running:
        page = visit(running.output.url).page
        page.get_by_role("button", name="Pause").click()
        running.changes = {"feedback": replace(REWARD, reward=False, paused=True)}
        page.get_by_role("button", name="Resume").click()
        page.get_by_role("button", name="Restart baseline").click()
        for _ in range(2):
            page.get_by_label("Note").fill("moved")
            page.get_by_label("Note").press("Enter")
        wait_until(lambda: len(running.commands) == 4, "the commands")
        page.wait_for_selector("#restart[data-tone='']")
        page.locator("#restart").dblclick()
        wait_until(lambda: len(running.commands) == 5, "the confirmed restart")
        assert running.commands == [
            Command(action="pause"),
            Command(action="resume"),
            *[Command(action="note", text="moved")] * 2,
            Command(action="restart_baseline"),
        ]


def test_no_number_outlives_its_data_or_its_service(visit):
    def assert_banner(label):
        shows(page, "#banner strong", label)
        assert "0.42" not in page.locator("body").inner_text()

    with rig() as running:
        tab = visit(running.output.url)
        page = tab.page
        running.changes = {"quality": "flat"}
        shows(page, "#verdict", "Invalid")
        running.changes, running.state = {}, "stalled"
        assert_banner("Stalled")
        running.state = "running"
        shows(page, "#mi", "0.42")
        with running.hung():
            assert_banner("No contact")
        shows(page, "#mi", "0.42")
        assert tab.problems == []
    assert_banner("No contact")
    with rig(make_meta(("back",)), port=urlsplit(running.output.url).port):
        shows(page, "#channel", "back")


def test_a_frozen_tab_is_sent_nothing_more_and_delays_no_other(visit):
    with rig() as running:
        frozen, other = visit(running.output.url).page, visit(running.output.url).page
        devtools = frozen.context.new_cdp_session(frozen)
        patches = []
        devtools.on("Network.webSocketFrameReceived", lambda event: patches.append(str(event)))
        devtools.send("Network.enable")
        frozen.evaluate("""() => {
            window.thaw = window.requestAnimationFrame.bind(window)
            window.held = []
            window.requestAnimationFrame = (callback) => held.push(callback)
        }""")
        shows(frozen, "#banner strong", "No contact")
        patches.clear()
        for mi in (0.61, 0.62, 0.63):
            running.changes = {"target": replace(COUPLED, mi=mi)}
            shows(other, "#mi", str(mi))
        assert patches == []
        frozen.evaluate("() => { requestAnimationFrame = thaw; held.forEach((it) => thaw(it)) }")
        shows(frozen, "#mi", "0.63")
        assert patches


@pytest.mark.parametrize(("n_channels", "n_targets"), [(4, 3), (64, 3), (384, 1)])
def test_everything_fits_the_screen(visit, n_channels, n_targets):
    channels = [f"ch{number + 1}" for number in range(n_channels)]
    with rig(make_meta(channels, ("theta_gamma", "theta_hfo", "beta")[:n_targets])) as running:
        running.changes = {"target": replace(COUPLED, phase_deg=-178.0, verdict="intermodulation")}
        tab = visit(running.output.url)
        tab.page.locator(".tile").last.click()
        shows(tab.page, "#channel", channels[-1])
        for width, height in [(1366, 768), (1920, 1080)]:
            tab.page.set_viewport_size({"width": width, "height": height})
            assert cut_off(tab.page) == []
        assert tab.problems == []
