"""The apps in dashboards/, as processes, between real mosquitto and Chromium."""

import contextlib
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from msgspec.structs import replace

from streampac.messages import Command, encode
from streampac.settings import Settings
from streampac.sinks.mqtt import MqttSink
from tests.support.browser import OTHER_NAME, open_tab
from tests.support.dashboards import Rig, shows
from tests.support.mosquitto import Mosquitto
from tests.support.processes import free_port, wait_until
from tests.support.reports import COUPLED, REWARD, make_meta, status

APPS = Path(__file__).parents[2] / "dashboards"
MARKUP = "<b>a/b+#</b>"


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture
def launch(tmp_path):
    """Starts an app with `python` or `bokeh serve`, and gives its address and its log's path."""
    processes, log = [], tmp_path / "app.log"

    def listening(port):
        assert processes[-1].poll() is None, log.read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    def launch(app, *arguments, bokeh=False):
        port = free_port()
        command = [APPS / f"{app}.py", "--port", str(port)]
        if app in ("operator", "participant"):
            command = ["-m", "streampac", "view", app, "--port", str(port)]
        if bokeh:
            command = ["-m", "bokeh", "serve", *command, "--address", "127.0.0.1", "--args"]
        with log.open("w") as output:
            processes.append(
                subprocess.Popen([sys.executable, *command, *arguments], stderr=output)
            )
        wait_until(lambda: listening(port), "the app to listen")
        return f"http://localhost:{port}/{app if bokeh else ''}", log

    yield launch
    for process in processes:
        while_running = log.read_text()
        process.terminate()
        assert process.wait(60) == 0
        # Bokeh 3.10's own server logs a traceback if a tab closes just as it stops.
        assert "Traceback" not in (while_running if "bokeh" in process.args else log.read_text())


def monitor(broker, name, channels=("CA1",), *, control=False):
    settings = Settings(mqtt=broker.url, mqtt_control=control)
    meta = make_meta(channels, settings=settings.model_dump(mode="json"))
    return Rig(lambda on_command: MqttSink(settings, name, on_command), meta)


def test_operator_follows_monitors_that_split_an_array(broker, launch, visit):
    with monitor(broker, "left", control=True) as left, monitor(broker, MARKUP, [MARKUP]) as right:
        right.changes = {"target": replace(COUPLED, mi=0.63)}
        tab = visit(launch("operator_view", "--mqtt", broker.url)[0])
        page = tab.page
        page.locator(".tile .name", has_text=MARKUP).click()
        shows(page, "#mi", "0.63")
        shows(page, "#stream", MARKUP)
        shows(page, "#obstacle", "Controls need --mqtt-control.")
        assert page.locator("#pause").is_disabled()
        page.wait_for_function("""() => Bokeh.documents.some(
            (doc) => doc.get_model_by_name("trace-data")?.data.value.length)""")

        right.sends_maps = True
        shows(page, "#map-span", "over 58 s of signal")

        page.locator(".tile .name", has_text="CA1").click()
        page.get_by_role("button", name="Pause").click()
        assert wait_until(lambda: left.commands, "the command") == [Command(action="pause")]
        assert right.commands == []

        right.stop()
        shows(page, "#warnings li", f"{MARKUP}: offline")
        assert "0.63" not in page.locator("body").inner_text()
        broker.stop()
        shows(page, "#banner-label", "No broker")
        assert "0.42" not in page.locator("body").inner_text()
        broker.start()
        shows(page, "#mi", "0.42")
        assert tab.problems == []


def test_under_bokeh_serve_another_name_neither_sees_nor_steers(broker, launch, visit, browser):
    with monitor(broker, "rig", control=True) as running:
        url, log = launch("operator_view", "--mqtt", broker.url, bokeh=True)
        own = visit(url).page
        shows(own, "#mi", "0.42")
        other = open_tab(browser, url.replace("localhost", OTHER_NAME)).page
        wait_until(lambda: "host name" in log.read_text() or "403" in log.read_text(), "a refusal")
        other.evaluate("link.command('restart_baseline')")
        own.get_by_role("button", name="Pause").click()
        assert wait_until(lambda: running.commands, "the command") == [Command(action="pause")]
        assert "0.42" not in other.locator("body").inner_text()
        other.context.close()


def test_leftovers_and_rubbish_on_the_broker_do_not_look_live(broker, launch, visit):
    with broker.subscribe() as client:
        client.publish("streampac/dead/meta", encode(make_meta()), retain=True)
        client.publish("streampac/dead/status", encode(status()), retain=True)
        client.publish("streampac/old/status", encode(status("offline")), retain=True)
        client.publish("streampac/new/meta", encode(make_meta(schema=2)), retain=True)
        client.publish("streampac/odd/status", b"\xff{", retain=True)
    url, log = launch("operator_view", "--mqtt", broker.url, bokeh=True)
    for _ in range(2):
        tab = visit(url)
        shows(tab.page, "#banner-label", "Silent")
        shows(tab.page, "#stream", "dead")
        assert tab.page.locator(".monitor").count() == 0
        assert tab.problems == []
    wait_until(lambda: "its schema, 2, is newer" in log.read_text(), "the warning")


def test_participant_loses_a_reward_with_the_stream_the_monitor_or_the_broker(
    broker, launch, visit
):
    def wait_for(tone):
        tab.page.wait_for_selector(f"[data-link=open] #scene[data-tone={tone}]")

    with monitor(broker, "rig") as running, monitor(broker, "another"):
        running.changes = {"true_feedback": replace(REWARD, z=-7.7, reward=False)}
        tab = visit(launch("participant", "--mqtt", broker.url, "--name", "rig")[0])
        wait_for("reward")
        assert tab.page.locator("body").inner_text().strip() == ""
        running.state = "stalled"
        wait_for("waiting")
        running.state = "running"
        wait_for("reward")
        with running.hung():
            wait_for("waiting")
        wait_for("reward")
        broker.stop()
        wait_for("waiting")
        assert tab.page.evaluate("getComputedStyle(glow).opacity") == "0"
        assert tab.problems == []


@pytest.mark.parametrize("fault", ["port", "broker"])
def test_bad_input(fault):
    with contextlib.closing(socket.create_server(("127.0.0.1", 0))) as taken:
        port = taken.getsockname()[1]
        url = f"mqtt://127.0.0.1:{free_port()}" if fault == "port" else "nonsense"
        command = [sys.executable, APPS / "participant_view.py", "--port", str(port), "--mqtt", url]
        done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 1
    assert ("--port PORT" if fault == "port" else "mqtt://HOST:PORT") in done.stderr
    assert "Traceback" not in done.stderr
